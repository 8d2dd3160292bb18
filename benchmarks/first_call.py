"""What a fresh process costs: one vine beside pyvinecopulib, and the first call of every verb of the tour."""

import os
import tempfile
import time
import warnings

import numpy as np

from benchmarks.harness import CORES, factor_ranks, in_process, median_process, record, run_chosen, stock_returns


def our_vine(cache):
    import jaxcop as jc

    jc.setup(cache=cache)
    return {"aic": float(jc.VineEstimator().fit(factor_ranks(500, 5)).aic)}


def their_vine():
    import pyvinecopulib as pv

    names = ("indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe")
    families = [getattr(pv.BicopFamily, name) for name in names]
    controls = pv.FitControlsVinecop(family_set=families, selection_criterion="aic", num_threads=CORES)
    return {"aic": pv.Vinecop.from_data(factor_ranks(500, 5), controls=controls).aic()}


def only_jax():
    import jax

    return {"devices": len(jax.devices())}


def one_vine():
    with tempfile.TemporaryDirectory() as cache:
        empty = in_process(our_vine, cache)
        filled = median_process(5, our_vine, cache)
    peer = median_process(5, their_vine)
    if not empty["aic"] == filled["aic"] < peer["aic"] + 0.01:
        raise SystemExit("one vine: the two sides disagree.")
    ours = {"empty": empty["process"], "filled": filled["process"]}
    record(
        "one 5-d vine in a fresh process",
        peer_s=peer["process"],
        starting_jax_s=median_process(5, only_jax)["process"],
        **{f"{cache}_s": seconds for cache, seconds in ours.items()},
        **{f"{cache}_times_as_long": seconds / peer["process"] for cache, seconds in ours.items()},
    )


class Stopwatch:
    def __init__(self):
        self.seconds = {}

    def __call__(self, name, function):
        import jax

        began = time.perf_counter()
        result = jax.block_until_ready(function())
        self.seconds[name] = time.perf_counter() - began
        return result


def fit_and_then(cache, verb):
    import jaxcop as jc

    jc.setup(cache=cache)
    u = factor_ranks(500, 5)
    watch = Stopwatch()
    fit = watch("fit", lambda: jc.VineEstimator().fit(u))
    verbs = {
        "covariance": lambda: jc.covariance(fit, u).stderr,
        "bootstrap": lambda: jc.bootstrap(0, jc.SequentialEstimator(fit.model), u, 200).stderr,
        "rosenblatt": lambda: jc.gof.rosenblatt(fit, u, replicates=99).pvalue,
        "white": lambda: jc.gof.white(fit, u, replicates=19).pvalue,
    }
    watch(verb, verbs[verb])
    return watch.seconds


def inference():
    """Each verb follows the fit in a process of its own, so that it gains nothing from the others."""
    for verb in ("covariance", "bootstrap", "rosenblatt", "white"):
        with tempfile.TemporaryDirectory() as cache:
            empty, filled = (in_process(fit_and_then, cache, verb) for _ in range(2))
        times = {"fit_s": empty["fit"], "empty_s": empty[verb], "filled_s": filled[verb]}
        record(f"first {verb}", **times, times_the_fit=empty[verb] / empty["fit"])


def joint_once(cache):
    import jaxcop as jc

    jc.setup(cache=cache)
    u = jc.pseudo_obs(stock_returns()[-1000:])
    vine = jc.VineEstimator().fit(u).model
    watch = Stopwatch()
    watch("a joint fit with covariance", lambda: jc.covariance(jc.JointEstimator(vine).fit(u), u).stderr)
    watch('with fixed="df"', lambda: jc.covariance(jc.JointEstimator(vine, fixed="df").fit(u), u).stderr)
    return watch.seconds


def table_once(cache):
    import pandas as pd

    import jaxcop as jc

    jc.setup(cache=cache)
    u = factor_ranks(1000, 8)
    counts = {f"count {j}": np.floor(-3 * np.log(u[:, j])).astype(int) for j in range(3)}
    table = pd.DataFrame(counts | {f"size {j}": -np.log(u[:, j]) for j in range(3, 8)})
    watch = Stopwatch()
    watch("a mixed table and its draws", lambda: jc.DistributionEstimator().fit(table).model.sample(0, 1000))
    watch("a smaller one", lambda: jc.DistributionEstimator().fit(table.iloc[:700, 1:]).model.sample(0, 1000))
    return watch.seconds


def morning_once(cache):
    import pandas as pd

    from benchmarks.morning import command

    os.environ["XDG_CACHE_HOME"] = cache
    returns = stock_returns()[-1100:]
    watch = Stopwatch()
    with tempfile.TemporaryDirectory() as folder:
        (100 * np.exp(returns.cumsum() / 100)).to_csv(f"{folder}/prices.csv")
        pd.Series(1e6, returns.columns, name="amount").to_csv(f"{folder}/book.csv", index_label="asset")
        watch("a morning, with ten days and a stress", lambda: command(folder, "--horizon=1,10", "--stress=JPM=-10%"))
    return watch.seconds


def first_and_second(job, heading=""):
    with tempfile.TemporaryDirectory() as cache:
        empty, filled = (in_process(job, cache) for _ in range(2))
    for name in empty:
        record(heading + name, empty_s=empty[name], filled_s=filled[name])


def large_jobs():
    """The joint fit and the morning are on 20 stocks. The table has three discrete columns of eight."""
    for job in (joint_once, table_once, morning_once):
        first_and_second(job)


def tour_once(cache):
    import jax
    import matplotlib

    import jaxcop as jc

    matplotlib.use("Agg")
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    jc.setup(cache=cache)
    watch = Stopwatch()
    copula = jc.Clayton(2.0, rotation=90)
    watch("a pair's pdf, tau and draws", lambda: (copula.pdf([0.2, 0.7]), copula.kendall_tau(), copula.sample(0, 500)))
    watch("its gradient", lambda: jax.grad(lambda pair: pair.logpdf([0.2, 0.7]))(copula))
    watch("plots.contour", lambda: jc.plots.contour(copula))
    returns = watch("example_prices and log_returns", lambda: jc.log_returns(jc.example_prices(), percent=True))
    margins = watch("GarchEstimator.fit", lambda: jc.GarchEstimator().fit(returns[-500:]))
    watch("diagnostics", margins.diagnostics)
    u = watch("pseudo_obs", lambda: jc.pseudo_obs(margins.residual_frame()))
    watch("plots.pairs", lambda: jc.plots.pairs(u))
    fit = watch("VineEstimator.fit", lambda: jc.VineEstimator().fit(u))
    watch("plots.trees and the summary", lambda: (jc.plots.trees(fit.model), repr(fit)))
    watch("sample_conditional", lambda: fit.model.sample_conditional(0, 10_000, {"WTI": 0.01}))
    samples = watch("sample", lambda: fit.model.sample(1, 20 * 500).reshape(20, 500, 3))
    watch("a batch of 20 vine fits", lambda: jc.VineEstimator().fit(jc.pseudo_obs(samples)))
    forecast = watch("forecast_risk, 50 days", lambda: jc.forecast_risk(returns, days=50))
    watch("plots.forecast", lambda: jc.plots.forecast(forecast))
    watch("backtest", lambda: jc.backtest(forecast))
    return watch.seconds


def tour():
    first_and_second(tour_once, "tour: ")


def under_own_jit():
    """A user's ``jit`` lacks the options that jaxcop compiles with, and runs on one core."""
    import jax

    import jaxcop as jc
    from benchmarks.harness import timed

    jc.setup()
    u = factor_ranks(500, 5)
    many = factor_ranks(10**6, 2)
    for name, function, data in (
        ("vine fit", lambda rows: jc.VineEstimator().fit(rows).loglik, u),
        ("Student h-function at 10^6 rows", jc.StudentT(0.5, 5.0).hfunc1, many),
    ):
        jitted = jax.jit(function)
        ways = {"plain_s": function, "own_jit_s": jitted}
        record(name, **{way: timed(lambda call=call, data=data: call(data), 9)[0] for way, call in ways.items()})


if __name__ == "__main__":
    run_chosen(one_vine, inference, large_jobs, tour, under_own_jit)

"""What a fresh process costs: one vine beside pyvinecopulib, and the first call of every verb of the tour."""

import tempfile
import time
import warnings

from benchmarks.harness import CORES, factor_ranks, in_process, median_process, record, run_chosen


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
    with tempfile.TemporaryDirectory() as cache:
        empty, filled = (in_process(tour_once, cache) for _ in range(2))
    for name in empty:
        record(f"tour: {name}", empty_s=empty[name], filled_s=filled[name])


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
    run_chosen(one_vine, inference, tour, under_own_jit)

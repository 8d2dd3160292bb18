"""A 5-dimensional Bernstein vine with m = 13, beside NumPy and SciPy with an exact quadratic programme."""

from functools import partial

import numpy as np

from benchmarks import plain
from benchmarks.harness import ratio, record, run_chosen, time_peer, timed


def samples(count):
    from benchmarks.models import MIXED, ranked_samples, vine_of

    return ranked_samples(vine_of(MIXED, 5), count, 500)


def fits():
    u = samples(1000)
    ours, fit = timed(lambda: jc.VineEstimator(jc.BernsteinEstimator(13)).fit(u))
    peer, logliks = time_peer(plain.bernstein_vine, u)
    same = float(np.mean(np.abs(fit.loglik - np.array(logliks)) < 1e-6))
    ratio("1,000 Bernstein vines", ours, peer, 20, same > 0.99, same_loglik=same)


def smooth():
    """The plain code has no such method, so these are times alone."""
    pair = np.asarray(samples(1)[0])[:, :2]
    for name, m in (("m = 13", 13), ("m by cross-validation", "lscv")):
        estimator = jc.BernsteinEstimator(m, "smooth")
        ours, _ = timed(partial(estimator.fit, pair))
        record(f"one smooth Bernstein pair, {name}", jaxcop_s=ours)


def draws():
    vine = jc.VineEstimator(jc.BernsteinEstimator(13)).fit(samples(1)[0]).model
    edges = [(pair, given, np.asarray(copula.table)) for pair, given, copula in vine.edges()]
    ours, u = timed(lambda: vine.sample(0, 10**6))
    peer, correlations = time_peer(
        plain.bernstein_draws, [(edges, vine.structure.order.tolist(), 4000, seed) for seed in range(250)]
    )
    gap = float(np.abs(np.corrcoef(np.transpose(u)) - np.mean(correlations, axis=0)).max())
    ratio("10^6 Bernstein vine draws", ours, peer, 20, gap < 0.006, correlation_gap=gap)


if __name__ == "__main__":
    import jaxcop as jc

    jc.setup()
    run_chosen(fits, smooth, draws)

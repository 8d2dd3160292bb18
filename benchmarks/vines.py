"""Parametric vines beside pyvinecopulib: selection, draws and densities, and the cost of a first fit."""

import tempfile
import time
from functools import partial

import numpy as np

from benchmarks.harness import CORES, in_process, ratio, real_windows, record, run_chosen, time_peer, timed


def selection():
    from benchmarks import peers

    u = np.array([peers.ranks(window) for window in real_windows(50, 5)])
    for name, families, peer_families in (
        ("7", jc.ParametricEstimator().families, peers.SEVEN),
        ("12", "all", peers.TWELVE),
    ):
        ours, fits = timed(partial(jc.VineEstimator(jc.ParametricEstimator(families)).fit, u))
        peer, aic = time_peer(partial(peers.vine_aic, families=peer_families), u)
        gap = float(np.mean(fits.aic - aic))
        ratio(f"selection among {name} families", ours, peer, 15, gap <= 0, mean_aic_gap=gap)


def draws_and_density():
    import pyvinecopulib as pv

    from benchmarks.models import BB, MIXED, vine_of

    for name, vine, n, target in (("mixed 10-d", vine_of(MIXED, 10), 10**6, 20), ("BB 5-d", vine_of(BB, 5), 10**6, 15)):
        other = pv.Vinecop.from_json(jc.to_pyvinecopulib(vine))
        ours, u = timed(partial(vine.sample, 0, n))
        peer, theirs = timed(partial(other.sample, n, num_threads=CORES, seeds=[1]), 1, warm=False)
        gap = float(np.abs(np.corrcoef(np.transpose(u)) - np.corrcoef(theirs.T)).max())
        ratio(f"10^6 draws, {name}", ours, peer, target, gap < 0.006, correlation_gap=gap)
        if vine.dim == 10:
            (ours, logs), (peer, expected) = (
                timed(partial(vine.logpdf, theirs)),
                timed(partial(other.logpdf, theirs, num_threads=CORES), 1, warm=False),
            )
            gap = float(np.quantile(np.abs(logs - expected), 0.99))
            ratio(f"density at 10^6 rows, {name}", ours, peer, 8, gap < 1e-6, gap=gap)


def factor_ranks(n, dim):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(n, 3)) @ rng.uniform(0, 1, (3, dim)) + rng.normal(size=(n, dim))) / np.sqrt(
        rng.chisquare(8, (n, 1))
    )
    return (x.argsort(axis=0).argsort(axis=0) + 1) / (n + 1)


def fifty_variables():
    from benchmarks import peers

    u = factor_ranks(1000, 50)
    ours, fit = timed(lambda: jc.VineEstimator().fit(u))
    peer, aic = timed(lambda: peers.vine_aic(u, num_threads=CORES), 1, warm=False)
    ratio("one selection at d = 50", ours, peer, 10, fit.aic < aic + 0.002 * abs(aic), aic=float(fit.aic), peer_aic=aic)


def fit_once(cache, n, dim, again):
    import jaxcop as jc

    jc.setup(cache=cache)
    seconds = []
    for _ in range(1 + again):
        began = time.perf_counter()
        float(jc.VineEstimator().fit(factor_ranks(n, dim)).aic)
        seconds.append(time.perf_counter() - began)
    return {"compile": seconds[0] - seconds[-1]}


def peer_once():
    from benchmarks import peers

    return {"aic": peers.vine_aic(factor_ranks(500, 5), num_threads=CORES)}


def first_fit():
    with tempfile.TemporaryDirectory() as cache:
        empty, filled = (in_process(fit_once, cache, 500, 5, False)["process"] for _ in range(2))
    record(
        "one 5-d fit in a fresh process",
        empty_cache_s=empty,
        filled_cache_s=filled,
        peer_s=in_process(peer_once)["process"],
    )
    record("compile seconds", **{f"d{dim}": in_process(fit_once, False, 500, dim, True)["compile"] for dim in (5, 50)})


if __name__ == "__main__":
    import jaxcop as jc

    jc.setup()
    run_chosen(selection, draws_and_density, fifty_variables, first_fit)

"""Parametric vines beside pyvinecopulib: selection, draws and densities."""

from functools import partial

import numpy as np

from benchmarks.harness import CORES, factor_ranks, peak_gigabytes, ratio, real_windows, run_chosen, time_peer, timed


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

    n = 10**6
    elliptical = vine_of((jc.Gaussian(0.4), jc.StudentT(0.5, 5.3)), 5)
    for name, vine, target in (
        ("mixed 10-d", vine_of(MIXED, 10), 20),
        ("BB 5-d", vine_of(BB, 5), 15),
        ("Gaussian and Student 5-d", elliptical, 1),
        ("Gaussian 5-d", vine_of((jc.Gaussian(0.4),), 5), 4),
    ):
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
            ratio(f"density at 10^6 rows, {name}", ours, peer, 15, gap < 1e-6, gap=gap)


def fifty_variables():
    from benchmarks import peers

    u = factor_ranks(1000, 50)
    ours, fit = timed(lambda: jc.VineEstimator().fit(u))
    peer, aic = timed(lambda: peers.vine_aic(u, num_threads=CORES), 1, warm=False)
    ratio("one selection at d = 50", ours, peer, 10, fit.aic < aic + 0.002 * abs(aic), aic=float(fit.aic), peer_aic=aic)


def tall_data(n=400_000, dim=61, part=500):
    """The peer would take ten hours, so its time is scaled up from some rows. On those, both must agree."""
    from benchmarks import peers

    u = factor_ranks(n, dim)
    ours, fit = timed(lambda: jc.VineEstimator().fit(u), 1, warm=False)
    gigabytes = peak_gigabytes()
    few = peers.ranks(u[:part])
    peer, aic = timed(lambda: peers.vine_aic(few, num_threads=CORES), 1, warm=False)
    own = float(jc.VineEstimator().fit(few).aic)
    agrees = fit.converged and own < aic + 0.002 * abs(aic)
    ratio(f"a vine of {n:,} x {dim}", ours, peer * n / part, 40, agrees, gigabytes=gigabytes, aic=own, peer_aic=aic)


if __name__ == "__main__":
    import jaxcop as jc

    jc.setup()
    run_chosen(selection, draws_and_density, fifty_variables, tall_data)

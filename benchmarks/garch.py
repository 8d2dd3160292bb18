"""GARCH(1,1)-t beside arch: speed, the height of the optimum, and whether the corner optima forecast well."""

from unittest import mock

import numpy as np

from benchmarks import peers
from benchmarks.harness import ratio, real_windows, record, run_chosen, stock_returns, time_peer, timed


def speed():
    windows = real_windows(6000, 1)
    ours, fit = timed(lambda: jc.GarchEstimator().fit(windows))
    peer, logliks = time_peer(peers.garch_loglik, windows[..., 0])
    gain = np.asarray(fit.loglik)[:, 0] - logliks
    share = {f"at_least_arch_of_{n}": float(np.mean(gain[:n] >= -0.01)) for n in (260, 6000)}
    evidence = {"higher_by_0.01": float(np.mean(gain > 0.01)), "not_converged": int(np.sum(~fit.converged))}
    ratio("6,000 GARCH windows", ours, peer, 30, min(share.values()) >= 0.99, **share, **evidence)


def corner():
    """Out-of-sample quantile loss on the days when a variance that ignores shocks beats the usual optimum."""
    import jax

    from jaxcop.margins import likelihood

    def forecasts():
        jax.clear_caches()
        jc.core.programs.program_for.cache_clear()
        return [
            jc.forecast_risk(series, sampler="sobol", draws=4096) for _, series in stock_returns().iloc[2000:].items()
        ]

    best = forecasts()
    with mock.patch.object(likelihood, "_STARTS", likelihood._STARTS[:1]):
        usual = forecasts()
    moved = np.concatenate(
        [(a.status == jc.Status.IGNORES_SHOCKS) & (b.status == 0) for a, b in zip(best, usual, strict=True)]
    )
    losses = np.concatenate([forecast.losses for forecast in best])[moved]
    for i, level in enumerate((0.01, 0.05)):
        var = [np.concatenate([forecast.var[:, i] for forecast in side])[moved] for side in (best, usual)]
        scores = [jc.backtests.quantile_loss(losses, each, level) for each in var]
        test = jc.backtests.diebold_mariano(*scores)
        record(
            f"corner policy at {level}",
            days=int(moved.sum()),
            of=len(moved),
            corner=float(scores[0].mean()),
            usual=float(scores[1].mean()),
            pvalue=float(test.pvalue),
        )


if __name__ == "__main__":
    import jaxcop as jc

    jc.setup()
    run_chosen(speed, corner)

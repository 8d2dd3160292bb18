"""GARCH models beside arch: speed, the height of the optimum, and whether the corner optima forecast well."""

from functools import partial
from unittest import mock

import numpy as np
from scipy.special import stdtrit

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


# jaxcop's options, then arch's. arch has no MA term, so its AR(1) stands in for the ARMA(1,1), with an easier job.
MODELS = {
    "GJR, t": ({"o": 1}, {"o": 1}),
    "GJR, skewed t": ({"o": 1, "innovations": "skew-t"}, {"o": 1, "dist": "skewt"}),
    "GARCH(2,2), t": ({"p": 2, "q": 2}, {"p": 2, "q": 2}),
    "ARMA mean, t": ({"mean": "arma"}, {"mean": "AR", "lags": 1}),
}


def other_models():
    windows = real_windows(1000, 1)
    for name, (options, theirs) in MODELS.items():
        ours, fit = timed(partial(jc.GarchEstimator(**options).fit, windows))
        peer, estimates = time_peer(partial(peers.garch_estimate, **theirs), windows[..., 0])
        gain = np.asarray(fit.loglik)[:, 0] - list(map(peer_loglik, estimates, windows[..., 0]))
        evidence = {"at_least_arch": np.mean(gain >= -0.01), "higher_by_0.01": np.mean(gain > 0.01)}
        evidence |= {"mean_gain": gain.mean(), "not_converged": int(np.sum(~fit.converged))}
        ratio(f"1,000 windows of {name}", ours, peer, 20, evidence["at_least_arch"] >= 0.99, **evidence)


def other_families():
    """Optima are compared where arch's lies in the box that jaxcop searches: alpha >= 0, and delta >= 0.25."""
    windows = real_windows(1000, 1)
    for name, estimator in {"EGARCH": jc.EgarchEstimator(), "APARCH": jc.AparchEstimator()}.items():
        ours, fit = timed(partial(estimator.fit, windows))
        peer, estimates = time_peer(partial(peers.garch_estimate, vol=name, o=1), windows[..., 0])
        gain = np.asarray(fit.loglik)[:, 0] - [loglik for loglik, _ in estimates]
        inside = np.array([own["alpha[1]"] >= 0 and own.get("delta", 1) >= 0.25 for _, own in estimates])
        evidence = {"at_least_arch": np.mean(gain[inside] >= -0.01), "higher_by_0.01": np.mean(gain[inside] > 0.01)}
        evidence |= {"lower_by_1": np.mean(gain[inside] < -1), "arch_outside": int(np.sum(~inside))}
        evidence |= {"not_converged": int(np.sum(~fit.converged))}
        ratio(f"1,000 windows of {name}, t", ours, peer, 15, np.median(gain[inside]) >= -0.01, **evidence)


def peer_loglik(estimate, returns):
    """arch leaves the first day out of an AR model's likelihood, so that estimate is scored on every day here."""
    loglik, values = estimate
    if "y[1]" not in values:
        return loglik
    constant, ar, omega, alpha, beta, df = values.values()
    model = jc.Garch(omega, alpha, min(beta, 1), mu=constant / (1 - ar), ar=ar, ma=0.0, df=df)
    return float(model.filter(returns).loglik)


def corner():
    """Out-of-sample quantile loss on the days when a variance that ignores shocks beats the usual optimum."""
    import jax

    from jaxcop.margins.garch import search
    from jaxcop.runtime.programs import programs_for

    returns, levels = stock_returns().to_numpy()[1000:], (0.01, 0.05)
    windows = np.lib.stride_tricks.sliding_window_view(returns, 500, axis=0)[:-1:2].reshape(-1, 500, 1)
    best = jc.GarchEstimator().fit(windows)
    jax.clear_caches()
    programs_for.cache_clear()
    with mock.patch.object(search, "_STARTS", ((0.08, 0.89, 0), (0.15, 0.35, 0))):
        usual = jc.GarchEstimator().fit(windows)
    moved = np.ravel((best.status == jc.Status.IGNORES_SHOCKS) & (usual.status < jc.Status.IGNORES_SHOCKS))
    losses = -returns[500::2].ravel()[moved]

    def score(fit, level):
        df = np.ravel(fit.model.df)
        quantile = np.ravel(fit.next_mean) + np.ravel(fit.next_volatility) * (1 - 2 / df) ** 0.5 * stdtrit(df, level)
        return jc.backtests.quantile_loss(losses, -quantile[moved], level)

    for level in levels:
        scores = {"corner": score(best, level), "usual": score(usual, level)}
        means = {name: float(daily.mean()) for name, daily in scores.items()}
        pvalue = float(jc.backtests.diebold_mariano(*scores.values()).pvalue)
        record(f"corner policy at {level}", days=len(losses), of=len(moved), **means, pvalue=pvalue)


if __name__ == "__main__":
    import jaxcop as jc

    jc.setup()
    run_chosen(speed, other_models, other_families, corner)

"""Time-varying dependence beside plain code, and the default forecast beside the papers' plain one."""

from functools import partial

import numpy as np
from scipy.stats import rankdata

from benchmarks import plain
from benchmarks.harness import ratio, record, run_chosen, stock_returns, time_peer, timed


def return_windows(count):
    """Windows of 1,000 days and five stocks, at random dates since 1998."""
    returns, rng = stock_returns().to_numpy()[2000:], np.random.default_rng(0)
    starts = rng.integers(len(returns) - 1000, size=count)
    return np.array([returns[start : start + 1000, rng.choice(20, 5, replace=False)] for start in starts])


def residual_ranks(count):
    return rankdata(jc.EwmaEstimator().fit(return_windows(count)).residuals, "ordinal", axis=1)


def dcc():
    ranks = residual_ranks(200)
    ours, fit = timed(partial(jc.DccEstimator().fit, ranks / 1001))
    peer, logliks = time_peer(plain.dcc_t_loglik, ranks)
    gain = np.asarray(fit.loglik) - logliks
    evidence = {"at_least_peer": np.mean(gain >= -0.01), "higher_by_0.01": np.mean(gain > 0.01), "worst": gain.min()}
    ratio("200 DCC-t fits, d = 5, n = 1,000", ours, peer, 15, evidence["at_least_peer"] >= 0.95, **evidence)


def multiarch_correlations(returns):
    import multiarch

    return multiarch.DCC(returns, dist="t", copula="t").fit(se=None).conditional_correlation[-1]


def beside_multiarch():
    """It fits no copula alone, so both sides begin with GARCH(1,1) margins with t innovations."""
    windows = return_windows(50)

    def last_correlations():
        u = jc.pseudo_obs(jc.GarchEstimator().fit(windows).residuals)
        return correlation(jc.DccEstimator().fit(u).model, u[:, :-1])

    correlation = jc.batched(lambda model, u: model.copula_after(u).corr)
    ours, found = timed(last_correlations)
    peer, expected = time_peer(multiarch_correlations, windows)
    gap = float(np.median(np.abs(found - np.array(expected)).max(axis=(1, 2))))
    ratio("50 GARCH and DCC-t fits, d = 5, n = 1,000", ours, peer, 1, gap < 0.01, correlation_gap=gap)


def without_a_peer():
    u = residual_ranks(200) / 1001
    estimators = {
        "Gaussian DCC": jc.DccEstimator("gaussian"),
        "cDCC-t": jc.DccEstimator(corrected=True),
        "score-driven vine": jc.VineEstimator(jc.GasEstimator(), gaussian_after=1),
    }
    for name, estimator in estimators.items():
        seconds, fit = timed(partial(estimator.fit, u))
        record(f"200 fits of a {name}", jaxcop_s=seconds, not_converged=int(np.sum(~fit.converged)))


def recommended():
    from benchmarks.models import plain_model

    forecast = partial(jc.forecast_risk, stock_returns().iloc[:, :5], days=299)
    (ours, aimed), (plain_s, plain_draws) = (timed(partial(forecast, **own)) for own in ({}, plain_model()))
    errors = {
        f"{name}_error_{sampler}": float(np.mean(getattr(own, f"{name}_stderr")[:, 0] / getattr(own, name)[:, 0]))
        for name in ("var", "es")
        for sampler, own in (("importance", aimed), ("random", plain_draws))
    }
    record("the main job, recommended", jaxcop_s=ours, plain_s=plain_s, times_as_long=ours / plain_s, **errors)


if __name__ == "__main__":
    import jaxcop as jc

    jc.setup()
    run_chosen(dcc, beside_multiarch, without_a_peer, recommended)

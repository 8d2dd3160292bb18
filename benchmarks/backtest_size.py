"""How often each backtest rejects at 5%, where it is defined: under a true model, and under false ones."""

import numpy as np
from scipy import stats

import jaxcop as jc
from benchmarks.harness import record
from jaxcop import backtests

SAMPLES, GROUPS = 4000, 100
ON_HITS = (
    backtests.kupiec,
    backtests.independence,
    backtests.conditional_coverage,
    backtests.weibull_duration,
    backtests.eacd_duration,
)
CLUSTERING = (backtests.independence, backtests.weibull_duration, backtests.eacd_duration)


def rejected(pvalues):
    return round(float(np.mean(np.asarray(pvalues)[np.isfinite(pvalues)] <= 0.05)), 4)


def simulated_per_series(test, series, *more):
    """These tests simulate a null for each series, so they take few replicates here, and a new seed for each group."""
    groups = enumerate(zip(*(np.split(each, GROUPS) for each in series), strict=True))
    return np.concatenate([test(*group, *more, seed=seed, replicates=199).pvalue for seed, group in groups])


def size(rng, days, level):
    z, scale = rng.normal(size=(SAMPLES, days)), np.exp(0.03 * rng.normal(size=(SAMPLES, days)).cumsum(axis=1))
    var, es = scale * stats.norm.isf(level), scale * stats.norm.pdf(stats.norm.isf(level)) / level
    losses, hits = scale * z, scale * z > var
    pvalues = {test.__name__: test(hits, level).pvalue for test in (*ON_HITS, backtests.traffic_light)} | {
        "dynamic_quantile": simulated_per_series(backtests.dynamic_quantile, (hits, var), level),
        "wong": backtests.wong(stats.norm.sf(z), level).pvalue,
        "mcneil_frey": simulated_per_series(backtests.mcneil_frey, (losses, var, es, scale)),
        "acerbi_szekely": simulated_per_series(backtests.acerbi_szekely, (losses, var, es), level),
        "weibull_chi_square": backtests.weibull_duration(hits, level).pvalue_asymptotic,
    }
    record(f"size at T = {days}, level {level}", **{name: rejected(each) for name, each in pvalues.items()})


def size_at_wrong_rates(rng, days, level):
    """A test of clustering must not reject independent hits, whatever their rate."""
    for factor in (0.5, 2, 4):
        hits = rng.random((SAMPLES, days)) < factor * level
        found = {test.__name__: rejected(test(hits, level).pvalue) for test in CLUSTERING}
        record(f"size at T = {days}, level {level}, {factor} times the rate", **found)


def power(rng):
    coins = rng.random((SAMPLES, 1000))
    clustered = coins < 0.05
    for day in range(1, 1000):
        clustered[:, day] = coins[:, day] < np.where(clustered[:, day - 1], 0.35, 0.05 * 0.65 / 0.95)
    for name, hits in (("a doubled hit rate", coins < 0.1), ("clustered hits", clustered)):
        record(f"power against {name}", **{test.__name__: rejected(test(hits, 0.05).pvalue) for test in ON_HITS})
    record(
        "power against t(4)",
        wong=rejected(backtests.wong(stats.norm.cdf(rng.standard_t(4, coins.shape) / 2**0.5), 0.05).pvalue),
    )


if __name__ == "__main__":
    jc.setup()
    generator = np.random.default_rng(0)
    cases = ((250, 0.01), (250, 0.05), (1000, 0.01), (1000, 0.05))
    for case in cases:
        size(generator, *case)
    power(generator)
    for case in cases:
        size_at_wrong_rates(generator, *case)

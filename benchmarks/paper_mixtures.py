"""Weiß and Scheffer's (2015) simulation: in-sample VaR of mixture vines against AIC selection among twelve families.

Each case has 100 random vines with random GARCH(1,1)-t margins. An in-sample copula is the same on every day, so one
set of 10,000 innovations per sample serves all its days. The paper does not state its parameter ranges.
"""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np

import jaxcop as jc
from benchmarks.harness import record, timed
from benchmarks.models import random_vine

SAMPLES, DRAWS, LEVELS = 100, 10_000, np.array([0.001, 0.025, 0.05])
METHODS = {"aic": jc.ParametricEstimator("all"), "mixture": jc.MixtureEstimator(penalty=0)}


def random_returns(rng, structure):
    u = jc.stack([random_vine(rng, structure) for _ in range(SAMPLES)]).sample(rng.integers(2**31), 1000)
    alpha, df = rng.uniform([0.03, 4], [0.12, 10], (SAMPLES, structure.dim, 2)).transpose(2, 0, 1)
    margins = jax.vmap(jax.vmap(lambda alpha, df: jc.Garch(0.03, alpha, 0.97 - alpha, mu=0.03, df=df)))(alpha, df)
    return np.asarray(margins.simulate(u))[:, 500:]


def beyond_var(key, vine, margins, residuals, volatility):
    """Whether each day's portfolio return lies beyond the VaR at each level, on the long and on the short side."""
    z = jax.vmap(jc.Garch.innovation_quantile)(margins, vine.sample(key, DRAWS).T)
    rank = jnp.sum(volatility @ z < jnp.sum(volatility * residuals, axis=1, keepdims=True), axis=1)
    return (jnp.stack([rank, DRAWS - rank])[:, None] + 1) / (DRAWS + 1) <= LEVELS[:, None]


def report(case, hits):
    for side, (i, level) in product(range(2), enumerate(LEVELS)):
        figures = {"expected": level * hits["aic"].shape[-1]}
        for name, each in hits.items():
            series = np.asarray(each)[:, side, i]
            tests = jc.backtests.conditional_coverage(series, level), jc.backtests.weibull_duration(series, level)
            figures[f"{name}_hits"] = float(series.sum(axis=1).mean())
            figures[f"{name}_cc_weibull_rejections"] = [int(np.sum(test.pvalue <= 0.05)) for test in tests]
        record(f"{case}, {('long', 'short')[side]}, level {level}", **figures)


if __name__ == "__main__":
    jc.setup()
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), SAMPLES)
    for dim, kind, days in product((3, 5), ("cvine", "dvine"), (300, 500)):
        structure, case = getattr(jc.Structure, kind)(range(dim)), f"{kind}, d = {dim}, T = {days}"
        margins = jc.GarchEstimator().fit(random_returns(rng, structure)[:, :days])
        # Rows of weight 0 give both lengths one shape, which compiles once.
        u = np.pad(jc.pseudo_obs(margins.residuals), ((0, 0), (0, 500 - days), (0, 0)), constant_values=0.5)
        hits, weights = {}, np.arange(500) < days
        for name, pairs in METHODS.items():
            estimator = jc.VineEstimator(pairs, structure)
            seconds, fit = timed(lambda: estimator.fit(u, weights), 1, warm=False)  # noqa: B023
            record(f"{case}, {name}", seconds=seconds, not_converged=int(np.sum(~fit.converged)))
            hits[name] = jc.batched(beyond_var)(keys, fit.model, margins.model, margins.residuals, margins.volatility)
        report(case, hits)

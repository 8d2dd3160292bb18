"""Tests with closed-form p-values: of independence, and of one model against another."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.core.intervals import Intervals
from jaxcop.core.significance import TestResult, normal_tail
from jaxcop.dependence.concordance import kendall_tau
from jaxcop.dependence.ranks import as_observations, tie_sizes
from jaxcop.dependence.sample import Sample
from jaxcop.inference.gof.null import Tested, copula_and_sample
from jaxcop.runtime.messages import check_choice

Correction = Literal["akaike", "schwarz"] | None
_SAME = "the two models have the same density"


def independence(x: ArrayLike) -> TestResult:
    """Run the two-sided test of Kendall's tau, for data of shape (..., n, 2); more columns give a matrix of tests.

    The variance allows for ties.
    """
    tau = kendall_tau(x)
    statistic = jnp.abs(tau) * _tau_precision(as_observations(x))
    statistic = statistic[..., 0, 1] if tau.shape[-1] == 2 else statistic
    pvalue = 2 * normal_tail(statistic)
    return TestResult(statistic, pvalue, pvalue)


def vuong(first: Tested, second: Tested, u: ArrayLike, correction: Correction = None) -> TestResult:
    """Run Vuong's two-sided test of two copulas or fits that are not nested. A positive statistic favours the first.

    ``correction``, "akaike" or "schwarz", charges each model for its parameters.
    """
    gaps, cost = _gaps(first, second, u, correction)
    spread = jnp.std(gaps, ddof=1)
    statistic = jnp.where(spread > 0, len(gaps) ** 0.5 * (gaps.mean() - cost) / spread, jnp.nan)
    pvalue = 2 * normal_tail(jnp.abs(statistic))
    return TestResult(statistic, pvalue, pvalue, _SAME)


def clarke(first: Tested, second: Tested, u: ArrayLike, correction: Correction = None) -> TestResult:
    """Run Clarke's sign test, as `vuong`.

    The statistic counts the rows that favour the first model; ties are left out.
    """
    gaps, cost = _gaps(first, second, u, correction)
    wins, losses = (jnp.sum(side).astype(gaps.dtype) for side in (gaps > cost, gaps < cost))
    wins = jnp.where(jnp.any(gaps != 0) & ~jnp.isnan(gaps).any(), wins, jnp.nan)
    exact = jnp.minimum(2 * betainc(jnp.maximum(wins, losses), jnp.minimum(wins, losses) + 1, 0.5), 1)
    return TestResult(wins, exact, 2 * normal_tail(jnp.abs(wins - losses) / jnp.sqrt(wins + losses)), _SAME)


def _gaps(first: Tested, second: Tested, u: ArrayLike, correction: Correction) -> tuple[Array, Array | float]:
    check_choice(correction, "correction", (None, "akaike", "schwarz"))
    samples = [copula_and_sample(tested, u) for tested in (first, second)]
    ours, theirs = (_logliks(*own) for own in samples)
    rate = {None: 0, "akaike": 1, "schwarz": float(np.log(len(ours))) / 2}[correction] / len(ours)
    return ours - theirs, rate and rate * (first.n_parameters - second.n_parameters).astype(ours.dtype)


def _logliks(model: Copula, sample: Sample) -> Array:
    upper, lower = sample.columns.ends
    return model.logpdf(upper.T if sample.is_plain else Intervals(upper.T, lower.T))


def _tau_precision(x: Float[Array, "*batch n d"]) -> Float[Array, "*batch d d"]:
    """Return one over the standard deviation of tau-b under independence (Kendall 1970), for each two columns."""
    n = float(x.shape[-2])
    tied = tie_sizes(x)
    # A sum over the groups of tied rows is one over the rows, with each term divided by the size of its group.
    pairs, triples, spread = (((tied - 1) * factor).sum(axis=-2) for factor in (1, tied - 2, 2 * tied + 5))

    def both(sums: Array) -> Array:
        return sums[..., :, None] * sums[..., None, :]

    variance = (n * (n - 1) * (2 * n + 5) - spread[..., :, None] - spread[..., None, :]) / 18
    variance += both(triples) / (9 * n * (n - 1) * max(n - 2, 1)) + both(pairs) / (2 * n * (n - 1))
    return (both(((n * (n - 1) - pairs) / 2) ** 0.5) / variance**0.5).astype(x.dtype)

"""Tests with closed-form p-values: of independence, and of one model against another."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc
from numpy.typing import ArrayLike

from jaxcop.core.significance import TestResult, normal_tail
from jaxcop.dependence.concordance import kendall_tau
from jaxcop.inference.gof.null import Tested, copula_and_rows
from jaxcop.runtime.messages import check_choice

Correction = Literal["akaike", "schwarz"] | None
_SAME = "the two models have the same density"


def independence(x: ArrayLike) -> TestResult:
    """Run the two-sided test of Kendall's tau, for data of shape (..., n, 2); more columns give a matrix of tests."""
    tau = kendall_tau(x)
    n, dim = np.shape(x)[-2:]
    statistic = jnp.abs(tau[..., 0, 1] if dim == 2 else tau) * (9 * n * (n - 1) / (2 * (2 * n + 5))) ** 0.5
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
    one, rows = copula_and_rows(first, u)
    other, _ = copula_and_rows(second, u)
    rate = {None: 0, "akaike": 1, "schwarz": float(np.log(len(rows))) / 2}[correction] / len(rows)
    cost = rate and rate * (first.n_parameters - second.n_parameters).astype(rows.dtype)
    return one.logpdf(rows) - other.logpdf(rows), cost

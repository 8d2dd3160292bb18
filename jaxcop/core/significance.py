"""The outcome of a hypothesis test."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc

from jaxcop.core.module import Module, show
from jaxcop.numerics.elementary import eps
from jaxcop.runtime.tracing import is_concrete


@final
class TestResult(Module):
    """A `TestResult` holds a statistic and its p-values, for one sample or for many.

    Attributes
    ----------
    pvalue
        The one to use: exact, or by simulation, wherever the test's documentation offers that.
    pvalue_asymptotic
        From the limiting distribution; NaN if there is none.
    """

    __test__ = False

    statistic: Array
    pvalue: Array
    pvalue_asymptotic: Array
    requirement: str = eqx.field(static=True, default="the input has missing values")

    @property
    def reason(self) -> str:
        """Tell why the test is undefined for at least one sample, whose results are NaN; otherwise empty."""
        return f"undefined: {self.requirement}" if np.isnan(self.statistic).any() else ""

    def __repr__(self) -> str:
        fields = [f"{name}={show(getattr(self, name))}" for name in ("statistic", "pvalue", "pvalue_asymptotic")]
        return f"TestResult({', '.join(fields + ([self.reason] if is_concrete(self) and self.reason else []))})"


def chi_square_tail(statistic: Array, df: int | Array | np.ndarray) -> Array:
    if isinstance(df, int) and df <= 2:
        return lax.erfc(jnp.sqrt(statistic / 2)) if df == 1 else jnp.exp(-statistic / 2)
    return gammaincc(jnp.asarray(df, statistic.dtype) / 2, statistic / 2)


def normal_tail(z: Array) -> Array:
    return 0.5 * lax.erfc(z * 0.5**0.5)


def tie_margin(statistic: Array) -> Array:
    """Statistics closer than this differ by rounding only."""
    return eps(statistic.dtype) ** 0.5 * (1 + jnp.abs(jnp.where(jnp.isinf(statistic), 0, statistic)))


def simulated_pvalue(statistic: Array, null: Array) -> Array:
    """Return ``(1 + k) / (1 + n)`` for k of the n defined null values at least as large.

    Ties count against rejection.
    """
    defined = jnp.sum(~jnp.isnan(null))
    threshold = statistic - tie_margin(statistic)
    as_large = defined - jnp.searchsorted(jnp.sort(null), threshold) if statistic.ndim else jnp.sum(null >= threshold)
    return jnp.where(jnp.isnan(statistic), jnp.nan, (1 + as_large) / (1 + defined)).astype(statistic.dtype)

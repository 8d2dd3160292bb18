"""Tests of whether standardised residuals are free of structure. Their p-values are asymptotic."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.core.inputs import Names
from jaxcop.core.significance import chi_square_tail
from jaxcop.numerics.elementary import matmul
from jaxcop.runtime.batching import run

if TYPE_CHECKING:
    import pandas as pd

_TESTS = ("ljung_box", "ljung_box_squares", "jarque_bera", "sign_bias")


def diagnostics_table(residuals: np.ndarray, lags: int, arma_terms: int, names: Names) -> "pd.DataFrame":
    import pandas as pd

    if residuals.ndim > 2 or not lags < len(residuals):
        raise ValueError("diagnostics() takes the fit to one table of returns, with fewer lags than rows.")
    columns = residuals.reshape(len(residuals), -1).T
    statistics, pvalues = run(Partial(_all_tests, lags, arma_terms), columns)
    index = pd.MultiIndex.from_product([names or range(len(columns)), _TESTS], names=["series", "test"])
    return pd.DataFrame({"statistic": statistics.ravel(), "pvalue": pvalues.ravel()}, index)


def _all_tests(lags: int, arma_terms: int, z: Array) -> tuple[Array, Array]:
    statistics = jnp.stack([_ljung_box(z, lags), _ljung_box(z * z, lags), _jarque_bera(z), _sign_bias(z)])
    return statistics, chi_square_tail(statistics, np.array([lags - arma_terms, lags, 2, 3]))


def _ljung_box(x: Array, lags: int) -> Array:
    x, n = x - x.mean(), len(x)
    return n * (n + 2.0) * sum((jnp.sum(x[k:] * x[:-k]) / jnp.sum(x * x)) ** 2 / (n - k) for k in range(1, lags + 1))  # type: ignore[return-value]


def _jarque_bera(x: Array) -> Array:
    x = (x - x.mean()) / x.std()
    return len(x) / 6 * (jnp.mean(x**3) ** 2 + (jnp.mean(x**4) - 3) ** 2 / 4)


def _sign_bias(z: Array) -> Array:
    """Run Engle and Ng's (1993) joint test: n R**2 of z**2 on yesterday's sign and its size on each side."""
    regressors = jnp.stack([z[:-1] < 0, jnp.minimum(z[:-1], 0), jnp.maximum(z[:-1], 0)])
    regressors = regressors - regressors.mean(axis=1, keepdims=True)
    target = z[1:] ** 2 - jnp.mean(z[1:] ** 2)
    moments = matmul(regressors, target)
    return matmul(moments, jnp.linalg.solve(matmul(regressors, regressors.T), moments)) / jnp.mean(target**2)

"""The result of fitting a volatility model."""

from typing import TYPE_CHECKING, Protocol, Self, TypeVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Int

from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.module import replace
from jaxcop.core.significance import chi_square_tail
from jaxcop.margins.process import Process, by_column, names_at
from jaxcop.numerics.elementary import matmul
from jaxcop.runtime.batching import run
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import Index

if TYPE_CHECKING:
    import pandas as pd

P = TypeVar("P", bound=Process, covariant=True)
_TESTS = ("ljung_box", "ljung_box_squares", "jarque_bera", "sign_bias")


class History(Protocol):
    """A `History` finds the returns that one of a forecast's margins was fitted to."""

    def series(self, day: int, column: int) -> Float[Array, " n"]: ...


@final
class MarginFit(Fit[P]):
    """A `MarginFit` is a `Fit` of volatility models, with the filtered series in the layout of the data.

    Attributes
    ----------
    residuals, volatility
        The standardised residuals and the conditional volatility. The margins of a forecast do not store them, and
        work the residuals out for `residual_frame` and `diagnostics`.
    next_mean, next_volatility
        The forecast for the day after the data.
    order
        The (p, o, q) that a `GarchEstimator` chose. Coefficients of lags beyond it are 0.
    """

    residuals: Float[Array, "*batch n d"] | None = None
    volatility: Float[Array, "*batch n d"] | None = None
    next_mean: Float[Array, "*batch d"] | None = None
    next_volatility: Float[Array, "*batch d"] | None = None
    order: Int[Array, "*batch d 3"] | None = None
    _place: Int[Array, "*batch d 2"] | None = None
    _history: History | None = eqx.field(static=True, default=None)

    __init__ = Fit.__init__

    def __getitem__(self, index: Index) -> Self:
        member = Fit.__getitem__(self.swapped(), index).swapped()
        return replace(member, names=names_at(self.names, index, self.batch_shape))

    def residual_frame(self) -> "pd.DataFrame":
        """Return the residuals of one sample as a DataFrame, so that its column names go on to the copula."""
        import pandas as pd

        return pd.DataFrame(self._one_samples_residuals(), columns=self.names)

    def diagnostics(self, lags: int = 10) -> "pd.DataFrame":
        """Tabulate Ljung-Box tests on the residuals and their squares, Jarque-Bera, and Engle-Ng sign bias."""
        terms = self.padded_model.arma_terms
        residuals = self._one_samples_residuals()
        gaps = np.isnan(residuals.reshape(len(residuals), -1))
        residuals = residuals[~gaps[:, ~gaps.all(axis=0)].any(axis=1)]
        return diagnostics_table(residuals, check_count(lags, "lags", 1 + terms), terms, self.names)

    def swapped(self) -> Self:
        """Change between the data's layout (..., n, d) and a batch's (..., d, n)."""
        if not self.batch_shape or self.residuals is None:
            return self
        residuals, volatility = by_column((self.residuals, self.volatility), 0)
        return replace(self, residuals=residuals, volatility=volatility)

    def remembering(self, history: History, days: Int[np.ndarray, " days"]) -> Self:
        """Let a batch of shape (days, columns) find its data again. Each row was fitted on its entry of ``days``."""
        places = np.broadcast_arrays(days[:, None], np.arange(self.batch_shape[1])[None])
        return replace(self, _place=np.stack(places, axis=-1).astype(np.int32), _history=history)

    def forgetting(self) -> Self:
        """Undo `remembering`, and drop the estimator and the names."""
        return replace(self, _place=None, _history=None, estimator=None, names=None)

    def _one_samples_residuals(self) -> np.ndarray:
        places = np.zeros((1, 2)) if self._place is None else np.reshape(self._place, (-1, 2))
        if len(self.batch_shape) > 1 or np.ptp(places[:, 0]):
            raise ValueError(f"This is a batch of shape {self.batch_shape}, with several samples. Index it first.")
        if self._history is None:
            return np.asarray(self.residuals)
        returns = np.stack([self._history.series(day, column) for day, column in places], axis=1)
        if not np.isnan(returns).any():
            residuals = self.padded_model.filter(returns if self.batch_shape else returns[:, 0]).residuals
            return np.asarray(residuals)[: int(np.min(self.nobs))]
        for j in np.flatnonzero(np.isfinite(returns).any(axis=0)):
            own = np.isfinite(returns[:, j])
            model = self.padded_model[j] if self.batch_shape else self.padded_model
            returns[own, j] = model.filter(returns[own, j]).residuals
        return returns if self.batch_shape else returns[:, 0]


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

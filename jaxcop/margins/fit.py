"""The result of fitting a volatility model."""

from typing import TYPE_CHECKING, Protocol, Self, TypeVar, final

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.margins.diagnostics import diagnostics_table
from jaxcop.margins.process import Process, by_column, names_at
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import Index

if TYPE_CHECKING:
    import pandas as pd

P = TypeVar("P", bound=Process, covariant=True)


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

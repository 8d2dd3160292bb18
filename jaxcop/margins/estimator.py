"""What the estimators of volatility models share."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Int, PyTree
from numpy.typing import ArrayLike

from jaxcop.core.door import arranged
from jaxcop.core.estimator import Estimator, checked_fit, finished, fitted
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, as_floats, check_finite, is_labelled
from jaxcop.core.module import replace
from jaxcop.core.screens import screen_returns
from jaxcop.core.status import Status, flagged
from jaxcop.margins.fit import MarginFit, P
from jaxcop.margins.process import Process, Series, series_of
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import warn
from jaxcop.runtime.room import is_room_free, room_for_rows
from jaxcop.runtime.tracing import cast, host, is_concrete, poisoned, take

if TYPE_CHECKING:
    import pandas as pd

MIN_RETURNS = 30
_FEW_SERIES = 64
_STALE_RUN = 10
_LATEST_DAYS = 20
_LEAST_VOLATILITY = 1e-4
_MOST_VOLATILITY = 5
"""A forecast outside these multiples of the largest return comes from a filter that has run away."""


class MarginEstimator(Estimator[Series, P]):
    """An estimator of a volatility model defines `fit_one`, a pure function from a `Series` to a `Fit` of a `Process`.

    `fit` then checks users' data, fits each column, filters it and reports stale or degenerate series. The series
    holds the real days only, unless the subclass sets ``honours_weights = True``.
    """

    @abstractmethod
    def fit_one(self, series: Series, /) -> Fit[P]:
        """Fit one sound series."""

    takes_ranks = False
    fits_pairs = False
    rows_are_ordered = True

    @property
    def regressors(self) -> Float[Array, "k n+1"] | None:
        """Return any outside variables that it reads, on the eve of each day and of the next."""
        return None

    def aligned(self, index: "pd.Index | None", rows: int) -> Self:
        """Match those to returns with this index."""
        return self

    def of_columns(self, columns: ArrayLike) -> Self:
        """Return the estimator of one column of a forecast, or of some, if it treats them differently."""
        return self

    def fit(self, data: ArrayLike, weights: ArrayLike | None = None) -> MarginFit[P]:
        """Fit returns of shape (n,), or each column of returns of shape (..., n, d), oldest first.

        Dated rows are sorted, and the residuals follow that order. ``weights`` scale each day's term.
        """
        data, weights = arranged(data, "returns", "time", weights)
        labels = Labels.of(data)
        returns = as_floats(data, "returns")
        rows = returns.shape[:-1] or returns.shape
        if not rows or rows[-1] < MIN_RETURNS:
            raise ValueError(
                f"returns has shape {returns.shape}, but needs (n,) or (..., n, d) with n >= {MIN_RETURNS}."
            )
        if 0 in returns.shape:
            raise ValueError(f"returns has shape {returns.shape}, which holds no series.")
        n = rows[-1]
        if is_concrete(returns) and returns.ndim <= 2:
            check_returns(returns.reshape(n, -1), data)
        estimator = self.aligned(labels.index, n)
        fit = _fit_all(estimator.prepared(n, 1, None), series_of(returns, weights))
        residuals, volatility = take((fit.residuals, fit.volatility), np.s_[..., :n])
        fit = finished(replace(fit, residuals=residuals, volatility=volatility).swapped(), estimator, labels.names)
        if is_concrete(fit) and returns.ndim <= 2:
            _warn_if_shocks_matter(fit, labels)
        return fit


class HostMargins(ABC):
    """A subclass fits the margins of a forecast outside compiled code, for one-day, out-of-sample forecasts."""

    @abstractmethod
    def fit_windows(
        self, windows: Float[Array, "days d n"], lengths: Int[Array, " days"], refit_every: int
    ) -> MarginFit:
        """Return a fit for each day and asset. Between refits, the last parameters filter each new window.

        If the model leaves out a window's first days, ``nobs`` says so, and the residuals begin after them.
        """

    @abstractmethod
    def description(self) -> str:
        """Say what is fitted, so that a checkpoint of other models is refused."""


def _fit_all(estimator: MarginEstimator[P], series: Series) -> MarginFit[P]:
    """A few series are padded generously, so that one program serves them at any ordinary length."""
    batch = series.batch_shape
    fit_one = Partial(_fit_series, estimator)
    if not (estimator.traits.honours_weights and is_room_free() and math.prod(batch) <= _FEW_SERIES):
        return fitted(estimator, series, fit_one)
    return run_over(batch, fit_one, series.padded(room_for_rows(series.rows)), chunk_size=_FEW_SERIES)


@compiled()
def _fit_series(estimator: MarginEstimator[P], series: Series) -> MarginFit[P]:
    return fit_with_states(estimator, jnp.asarray(series.length), series.values, series.weights)[0]


@compiled()
def fit_with_states(
    estimator: MarginEstimator[P],
    length: Int[Array, ""],
    returns: Float[Array, " n"],
    weights: Float[Array, " n"],
    regressors: Float[Array, "k n+1"] | None = None,
) -> tuple[MarginFit[P], PyTree]:
    """Fit the first ``length`` returns. Give the fit, and the filter's state before each day and after the last."""
    day = jnp.arange(len(returns))
    real = day < length
    returns = jnp.where(real, returns, 0)
    scale = jnp.std(returns, where=real)
    usable = jnp.isfinite(scale) & (scale > 1e-6 * jnp.max(jnp.abs(returns)))
    # Harmless returns stand in for bad ones, so that the search still ends early.
    stand_in = jnp.where(day % 3 == 0, 1.4, -0.7).astype(returns.dtype)
    counts = jnp.where(real, weights, 0)
    series = Series(jnp.where(usable, returns, stand_in), counts, length, jnp.where(usable, scale, 1), regressors)
    found = checked_fit(cast(estimator, returns.dtype), series)
    if not isinstance(found.padded_model, Process):
        raise ValueError(f"{estimator!r} must fit a jc.Process, not a {type(found.padded_model).__name__}.")
    model = cast(found.padded_model, returns.dtype)
    filtered, states = model.filtered(Series(returns, counts, length, None, regressors))

    still = real & (returns == 0)
    stale = (2 * jnp.sum(still) > length) | (jnp.sum(still & (day >= length - _STALE_RUN)) == _STALE_RUN)
    status = flagged(found.status_code, stale | (filtered.next_volatility < 0.02 * scale), Status.STALE)
    status = flagged(status, ~usable & ~(stale & jnp.isfinite(scale)), Status.DEGENERATE)
    status = flagged_if_run_away(status, filtered.next_volatility, returns)
    fit = replace(
        MarginFit(model, found.loglik, found.nobs, found.n_parameters, status),
        residuals=filtered.residuals,
        volatility=filtered.volatility,
        next_mean=filtered.next_mean,
        next_volatility=filtered.next_volatility,
        order=found.order if isinstance(found, MarginFit) else None,
    )
    return poisoned((fit, states), ~usable | (status == Status.DEGENERATE.value))


def flagged_if_run_away(status: Int[Array, "*d"], volatility: Float[Array, "*d"], returns: Array) -> Int[Array, "*d"]:
    largest = jnp.max(jnp.abs(returns), axis=-1)
    in_proportion = (volatility < _MOST_VOLATILITY * largest) & (volatility > _LEAST_VOLATILITY * largest)
    return flagged(status, (status < Status.STALE.value) & ~in_proportion, Status.UNSTABLE)


def _warn_if_shocks_matter(fit: MarginFit, labels: Labels) -> None:
    """Warn about a variance that ignores shocks, if the latest ones have been much larger than it expects."""
    latest = np.reshape(np.asarray(fit.residuals)[-_LATEST_DAYS:], (_LATEST_DAYS, -1))
    for j in np.flatnonzero((np.ravel(fit.status_code) == Status.IGNORES_SHOCKS) & (np.mean(latest**2, axis=0) > 2)):
        warn(f"The fit to {labels.column(j)} {Status.IGNORES_SHOCKS.message}.")


def check_returns(returns: Float[Array, "n d"], data: object, with_gaps: bool = False) -> None:
    """Check and screen the values of users' ``data``."""
    labels = Labels.of(data)
    check_finite(host(np.where(np.isnan(returns), 0, returns)) if with_gaps else returns, labels, "returns")
    for j in np.flatnonzero(~(returns <= 0).any(axis=0) & ((returns > 0).sum(axis=0) >= MIN_RETURNS)):
        raise ValueError(
            f"Every value of {labels.column(j)} is positive, so it looks like prices and not returns. "
            "Convert prices with jc.log_returns."
        )
    screen_returns(returns, labels, data.attrs.get("screened", ()) if is_labelled(data) else ())

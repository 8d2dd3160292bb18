"""Fitting GARCH models."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.core.description import Description
from jaxcop.core.estimator import finished
from jaxcop.core.fit import CRITERIA, Fit
from jaxcop.core.inputs import Labels, as_floats, as_weights, check_finite
from jaxcop.core.model import assemble, replace
from jaxcop.core.status import Status, flagged, status_of
from jaxcop.margins.diagnostics import diagnostics_table
from jaxcop.margins.garch.model import State, by_column
from jaxcop.margins.garch.search import MEANS, SHAPES, Search
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.runtime.tracing import is_concrete, pad_rows, padded_length, poisoned, take
from jaxcop.runtime.xla import compiled, on_host

MIN_RETURNS = 30
_STALE_RUN = 10


class GarchFit(Fit):
    """A `Fit` of GARCH models, with the filtered series in the layout of the data.

    Attributes
    ----------
    residuals, volatility
        The standardised residuals and the conditional volatility.
    next_mean, next_volatility
        The forecast for the day after the data.
    order
        The chosen (p, o, q). Coefficients of lags beyond it are 0.
    """

    residuals: Array = None  # type: ignore[assignment]
    volatility: Array = None  # type: ignore[assignment]
    next_mean: Array = None  # type: ignore[assignment]
    next_volatility: Array = None  # type: ignore[assignment]
    order: Array = None  # type: ignore[assignment]

    def __getitem__(self, index: Any) -> "GarchFit":
        member = Fit.__getitem__(self._swapped(), index)._swapped()
        index = index if isinstance(index, tuple) else (index,)
        if self.names and len(index) == len(self.batch_shape):
            member = replace(member, names=tuple(np.atleast_1d(np.array(self.names)[index[-1]]).tolist()))
        return member

    def residual_frame(self) -> Any:
        """The residuals of one sample as a DataFrame, so that its column names go on to the copula."""
        import pandas as pd

        if len(self.batch_shape) > 1:
            raise ValueError(f"This is a batch of {self.batch_shape[:-1]} samples. Index it first.")
        return pd.DataFrame(np.asarray(self.residuals), columns=self.names)

    def diagnostics(self, lags: int = 10) -> Any:
        """A DataFrame of Ljung-Box tests on the residuals and their squares, Jarque-Bera, and Engle-Ng sign bias."""
        arma = 2 * (self.padded_model.ar is not None)
        return diagnostics_table(np.asarray(self.residuals), check_count(lags, "lags", 1 + arma), arma, self.names)

    def _swapped(self) -> "GarchFit":
        """Between the data's (..., n, d) and a batch's (..., d, n)."""
        if not self.batch_shape or self.residuals is None:
            return self
        residuals, volatility = by_column((self.residuals, self.volatility), 0)
        return replace(self, residuals=residuals, volatility=volatility)


class GarchEstimator(Description):
    """Maximum likelihood for `Garch`, from several starts. The result does not depend on the units of the returns.

    Parameters
    ----------
    p, q, o
        The lags of squared shocks, of variances, and of negative squared shocks (GJR). Give several, as in
        ``p=(1, 2)``, to choose for each series by ``criterion``.
    mean
        "constant", "zero", "arma" for ARMA(1,1), "in-mean" for a term in the volatility, or "arma-in-mean".
    innovations
        "normal", "t" or "skew-t", each with variance 1.
    start
        "backcast" begins the variance recursion as arch does, and "sample" as rugarch does.
    """

    p: int | tuple[int, ...] = eqx.field(static=True)
    q: int | tuple[int, ...] = eqx.field(static=True)
    o: int | tuple[int, ...] = eqx.field(static=True)
    mean: str = eqx.field(static=True)
    innovations: str = eqx.field(static=True)
    criterion: str = eqx.field(static=True)
    start: str = eqx.field(static=True)

    def __init__(
        self,
        p: int | Sequence[int] = 1,
        q: int | Sequence[int] = 1,
        o: int | Sequence[int] = 0,
        mean: str = "constant",
        innovations: str = "t",
        criterion: str = "bic",
        start: str = "backcast",
    ) -> None:
        check_choice(mean, "mean", MEANS)
        check_choice(innovations, "innovations", SHAPES)
        check_choice(criterion, "criterion", CRITERIA)
        check_choice(start, "start", ("backcast", "sample"))
        self.p, self.q, self.o = _orders(p, "p", 1), _orders(q, "q", 0), _orders(o, "o", 0)
        self.mean, self.innovations, self.criterion, self.start = mean, innovations, criterion, start

    @property
    def _search(self) -> Search:
        p, o, q = (orders if isinstance(orders, tuple) else (orders,) for orders in (self.p, self.o, self.q))
        return Search(p, o, q, self.mean, self.innovations, self.start, self.criterion)

    @property
    def _likelihood(self) -> str | None:
        return "joint"

    def fit(self, data: Any, weights: Any = None) -> GarchFit:
        """Fit returns of shape (n,), or each column of returns of shape (..., n, d), oldest first.

        ``weights`` scale each day's term of the likelihood.
        """
        labels, returns = Labels.of(data), as_floats(data, "returns")
        rows = returns.shape[:-1] or returns.shape
        if not rows or rows[-1] < MIN_RETURNS:
            raise ValueError(
                f"returns has shape {returns.shape}, but needs (n,) or (..., n, d) with n >= {MIN_RETURNS}."
            )
        if 0 in returns.shape:
            raise ValueError(f"returns has shape {returns.shape}, which holds no series.")
        if is_concrete(returns) and returns.ndim <= 2:
            check_returns(returns.reshape(len(returns), -1), labels)
        n, weights = rows[-1], as_weights(weights, rows, returns.dtype)
        if returns.ndim > 1:
            returns = returns.swapaxes(-1, -2)
            weights = weights[..., None, :] + np.zeros((returns.shape[-2], 1), returns.dtype)
        if on_host():
            returns, weights = (pad_rows(part, padded_length(n, returns.ndim > 1), -1) for part in (returns, weights))
        function, batch = Partial(fit_series, self, np.int32(n)), returns.shape[:-1]
        fit = run_over(batch, function, returns, weights, progress=None) if batch else function(returns, weights)
        residuals, volatility = take((fit.residuals, fit.volatility), np.s_[..., :n])
        fit = replace(fit, residuals=residuals, volatility=volatility)
        return finished(fit._swapped(), self, labels.names)  # type: ignore[return-value]


@compiled()
def fit_series(estimator: GarchEstimator, length: Array, returns: Array, weights: Array) -> GarchFit:
    """One series, of which the first ``length`` returns are real."""
    return fit_with_states(estimator, length, returns, weights)[0]


@compiled()
def fit_with_states(estimator: GarchEstimator, length: Array, returns: Array, weights: Array) -> tuple[GarchFit, State]:
    """`fit_series`, and the filter's state before each day and after the last."""
    day = jnp.arange(len(returns))
    real = day < length
    returns, weights = jnp.where(real, returns, 0), jnp.where(real, weights, 0)
    scale, still = jnp.std(returns, where=real), real & (returns == 0)
    usable = jnp.isfinite(scale) & (scale > 1e-6 * jnp.max(jnp.abs(returns)))
    standard = jnp.where(usable, returns / scale, jnp.where(day % 3 == 0, 1.4, -0.7).astype(returns.dtype))
    optimum, count, order = estimator._search.best(standard, weights, length)
    model = estimator._search.model(optimum.x, scale)
    filtered, states = model._filtered(returns, length)

    drifts = (model.alpha.sum() + model.gamma.sum() / 2 < 0.005) & (model.persistence > 0.98)
    stale = (2 * jnp.sum(still) > length) | (jnp.sum(still & (day >= length - _STALE_RUN)) == _STALE_RUN)
    status = flagged(status_of(optimum), drifts, Status.IGNORES_SHOCKS)
    status = flagged(status, stale | (filtered.next_volatility < 0.02 * scale), Status.STALE)
    status = flagged(status, ~usable & ~(stale & jnp.isfinite(scale)), Status.DEGENERATE)
    fit = assemble(
        GarchFit,
        padded_model=model,
        loglik=optimum.value - jnp.sum(weights) * jnp.log(scale),
        nobs=jnp.sum(weights),
        n_parameters=count,
        status_code=status,
        order=order,
        **{name: getattr(filtered, name) for name in ("residuals", "volatility", "next_mean", "next_volatility")},
    )
    return poisoned((fit, states), ~usable | (status == Status.DEGENERATE.value))


def check_returns(returns: np.ndarray, labels: Labels) -> None:
    check_finite(returns, labels, "returns")
    if getattr(labels.index, "inferred_type", "").startswith("date") and not labels.index.is_monotonic_increasing:
        raise ValueError("The returns are not in order of date. Sort them, oldest first, with .sort_index().")
    for j in np.flatnonzero((returns > 0).all(axis=0)):
        raise ValueError(
            f"Every value of {labels.column(j)} is positive, so it looks like prices and not returns. "
            "Convert prices with jc.log_returns."
        )


def _orders(value: Any, name: str, least: int) -> int | tuple[int, ...]:
    orders = {check_count(order, name, least, 10) for order in (value if np.ndim(value) else [value])}
    if not orders:
        raise ValueError(f"{name} needs at least one order.")
    return tuple(sorted(orders)) if len(orders) > 1 else orders.pop()

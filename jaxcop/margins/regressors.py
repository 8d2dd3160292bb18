"""Outside variables in the mean and the variance of any volatility model."""

from typing import TYPE_CHECKING, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, PyTree
from numpy.typing import ArrayLike

from jaxcop.core.door import dates_of, in_date_order, keys_of, on_common_days
from jaxcop.core.estimator import Traits, checked_fit
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, as_floats, check_finite
from jaxcop.core.module import assemble, replace, show
from jaxcop.core.slots import Slots
from jaxcop.core.status import Status, flagged
from jaxcop.distributions.base import Distribution
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.process import Process, Series
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.newton import Quadratic, by_forward_mode, maximize, solve_ascent
from jaxcop.runtime.tracing import host, library

if TYPE_CHECKING:
    import pandas as pd

_REACH = 10.0
"""The bound on a coefficient, in standard deviations of its regressor and of the returns."""
_TOLERANCE = 1e-4
"""Gains below this count as none, since an inner search that rounds a kink is only so exact."""


class _Moved(NamedTuple):
    inner: PyTree
    shift: Array
    stretch: Array


@final
class Regression(Process[_Moved]):
    """A `Regression` models ``r[t] = sum(b x) + exp(sum(c v) / 2) y[t]``, where y follows ``process``.

    x and v are the regressors of the day before, less their ``centres``. On simulated days they keep their last values,
    and `simulate` holds them at their centres.

    Attributes
    ----------
    coefficients
        b, and then c.
    eves
        The regressors on the eve of each day that was fitted, and of the next. The models of a forecast have none.
    """

    process: Process
    coefficients: Float[Array, " k"]
    centres: Float[Array, " k"]
    eves: Float[Array, "k n+1"] | None
    in_mean: tuple[str, ...] = eqx.field(static=True)
    in_variance: tuple[str, ...] = eqx.field(static=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.coefficients)[:-1]

    @property  # type: ignore[misc]
    def innovation(self) -> Distribution:  # type: ignore[override]
        return self.process.innovation

    @property
    def long_run_variance(self) -> Array | float:
        return self.process.long_run_variance

    @property
    def arma_terms(self) -> int:
        return self.process.arma_terms

    def first_state(self, variance: Array) -> _Moved:
        return _Moved(self.process.first_state(variance), jnp.zeros_like(variance), jnp.ones_like(variance))

    def moments(self, state: _Moved) -> tuple[Array, Array]:
        mean, volatility = self.process.moments(state.inner)
        return state.shift + state.stretch * mean, state.stretch * volatility

    def advance(self, state: _Moved, observed: Array) -> _Moved:
        return state._replace(inner=self.process.advance(state.inner, (observed - state.shift) / state.stretch))

    def history(self, series: Series) -> _Moved:
        rest, shift, stretch = self.taken_out(series)
        return _Moved(self.process.history(rest), shift, stretch)

    def simulate_like(self, key: Array, data: Series) -> Series:
        rest, shift, stretch = self.taken_out(data)
        return replace(data, values=shift[:-1] + stretch[:-1] * self.process.simulate_like(key, rest).values)

    def taken_out(self, series: Series) -> tuple[Series, Array, Array]:
        """Return y, and the shift and the stretch of each day and of the next."""
        effects = self.coefficients[:, None] * (_eves_of(series, self.eves) - self.centres[:, None])
        shift = effects[: len(self.in_mean)].sum(axis=0)
        stretch = jnp.exp(effects[len(self.in_mean) :].sum(axis=0) / 2)
        rest = jnp.where(series.real, (series.values - shift[:-1]) / stretch[:-1], 0)
        return Series(rest, series.weights, series.length), shift, stretch

    def slots(self, dtype: DTypeLike) -> Slots:
        own = Slots.within(jnp.asarray(self.coefficients, dtype), (-np.inf, np.inf))
        return Slots.joined([own, self.process.slots(dtype)])

    def with_values(self, values: Array) -> Self:
        count = len(self.coefficients)
        return replace(self, coefficients=values[:count], process=self.process.with_values(values[count:]))

    def _on_bound(self, slots: Slots) -> Array:
        count = len(self.coefficients)
        inner = self.process._on_bound(Slots(*(column[count:] for column in slots)))
        return jnp.concatenate([jnp.zeros(count, bool), inner])

    def slot_names(self) -> list[str]:
        return self._own_names + self.process.slot_names()

    @property
    def _own_names(self) -> list[str]:
        return [f"mean[{name}]" for name in self.in_mean] + [f"variance[{name}]" for name in self.in_variance]

    def __repr__(self) -> str:
        return f"Regression({self.process!r}, {', '.join(self._own_names)} = {show(self.coefficients)})"


@final
class RegressionEstimator(MarginEstimator[Regression]):
    """Fit a `Regression` by maximum likelihood: a volatility model with outside variables in its mean and its variance.

    A row of regressors holds what is known at the end of its day, and acts on the next day's return, so a forecast
    cannot look ahead. Rows are matched to the returns by date, or else by position.

    Parameters
    ----------
    estimator
        Any `MarginEstimator`, such as a `GarchEstimator`.
    mean, variance
        A Series, a DataFrame or an array with a row per day. The variance is multiplied by the exponential of its
        regressors' effect, which keeps it positive, so give the log of a variable such as an implied variance.
    """

    estimator: MarginEstimator
    _table: Float[Array, "rows k"]
    _in_mean: tuple[str, ...] = eqx.field(static=True)
    _in_variance: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, estimator: MarginEstimator, mean: ArrayLike | None = None, variance: ArrayLike | None = None
    ) -> None:
        if not isinstance(estimator, MarginEstimator) or estimator.regressors is not None:
            raise ValueError(f"estimator must fit a volatility model, as jc.GarchEstimator() does, not {estimator!r}.")
        given = {name: data for name, data in (("mean", mean), ("variance", variance)) if data is not None}
        if not given:
            raise ValueError("Give regressors as mean=, as variance=, or as both.")
        given = on_common_days({name: in_date_order(data, name) for name, data in given.items()})
        tables = {name: np.column_stack([as_floats(data, name)]) for name, data in given.items()}
        if len(set(map(len, tables.values()))) > 1:
            raise ValueError("mean and variance have different numbers of rows. Give both a row per day, or dates.")
        labels = {name: Labels.of(data) for name, data in given.items()}
        names = {name: labels[name].names or tuple(map(str, range(tables[name].shape[1]))) for name in given}
        self.estimator = estimator
        self._table = host(np.hstack(list(tables.values())))
        self._in_mean = names.get("mean", ())
        self._in_variance = names.get("variance", ())
        # An index cannot be part of a pytree, so it is used up by `aligned` before any transformation.
        object.__setattr__(self, "_index", next((own.index for own in labels.values() if own.index is not None), None))

    def __repr__(self) -> str:
        return f"RegressionEstimator({self.estimator!r}, mean={self._in_mean}, variance={self._in_variance})"

    @property
    def traits(self) -> Traits:
        return self.estimator.traits

    @property
    def held_slots(self) -> Bool[Array, " slots"] | None:
        held = self.estimator.held_slots
        return None if held is None else jnp.pad(held, (self._table.shape[-1], 0))

    @property
    def regressors(self) -> Float[Array, "k n+1"]:
        """The first day has no eve, and takes its own row."""
        return library(self._table).concatenate([self._table[:1], self._table]).T

    def aligned(self, index: "pd.Index | None", rows: int) -> Self:
        own = vars(self).get("_index")
        table = self._table
        if own is not None and index is not None and dates_of(own, "regressors") is not None:
            wanted, given = keys_of(index, own, "regressors")
            places = given.get_indexer(wanted)
            if (places < 0).any():
                day = Labels(None, index).row(np.argmax(places < 0))
                raise ValueError(f"The regressors lack {day} of the returns. Fill it in, as with .reindex and .ffill.")
            table = table[places]
        if len(table) != rows:
            raise ValueError(f"The regressors have {len(table):,} rows and the returns {rows:,}. Give both dates.")
        if library(table) is np:
            labels = Labels(self._in_mean + self._in_variance, index)
            check_finite(table, labels, "The regressors")
            for j in np.flatnonzero(np.ptp(table, axis=0) == 0):
                raise ValueError(f"{labels.column(j)} of the regressors is constant. The model has its own constant.")
        return replace(self, _table=table)

    def fit_one(self, series: Series, /) -> Fit[Regression]:
        eves = _eves_of(series, self.regressors)
        known = series.real[None]
        centres = jnp.mean(eves[:, :-1], axis=1, where=known)
        spreads = jnp.std(eves[:, :-1], axis=1, where=known)
        varies = spreads > 1e3 * eps(eves.dtype) * jnp.abs(centres)
        in_mean = np.arange(len(eves)) < len(self._in_mean)
        units = jnp.where(in_mean, series.scale, 1) / jnp.where(varies, spreads, 1)
        kept = self.regressors if series.regressors is None else None
        names = {"in_mean": self._in_mean, "in_variance": self._in_variance}

        def fit_at(x: Array) -> Fit[Regression]:
            model = assemble(Regression, process=None, coefficients=x * units, centres=centres, eves=kept, **names)
            rest, _, stretch = model.taken_out(series)
            inner = checked_fit(self.estimator, rest)
            loglik = inner.loglik - jnp.sum(series.weights * jnp.log(stretch[:-1]))
            count = inner.n_parameters + jnp.sum(varies)
            return Fit(replace(model, process=inner.padded_model), loglik, inner.nobs, count, inner.status_code)

        def profile(x: Array) -> Quadratic:
            return _profiled(fit_at(x), series, units, self.held_slots)

        reach = jnp.where(varies, _REACH, 0).astype(eves.dtype)
        size = _TOLERANCE / eps(eves.dtype)
        optimum = maximize(profile, jnp.zeros_like(reach), -reach, reach, size=size, max_steps=30)
        fit = fit_at(optimum.x)
        status = flagged(fit.status_code, optimum.at_bound, Status.AT_BOUND)
        return replace(fit, status_code=flagged(status, ~optimum.converged, Status.STEP_LIMIT))


def _eves_of(series: Series, own: Float[Array, "k m"] | None) -> Float[Array, "k n+1"]:
    if series.regressors is not None:
        eves = series.regressors[:, : len(series.values) + 1]
        return jnp.where(jnp.arange(eves.shape[1])[None] <= series.length, eves, eves[:, :1])
    if own is None:
        raise ValueError("The models of a forecast do not keep their regressors. Fit the estimator to that window.")
    if isinstance(series.length, int) and series.length != own.shape[1] - 1:
        raise ValueError(
            f"This model knows its regressors on the {own.shape[1] - 1:,} days that it was fitted to only."
        )
    return jnp.pad(own, ((0, 0), (0, len(series.values) + 1 - own.shape[1])), mode="edge")


def _profiled(fit: Fit[Regression], series: Series, units: Array, held: Array | None) -> Quadratic:
    """Expand the likelihood in the coefficients, with the volatility model following them to its own maximum."""
    model = fit.padded_model
    slots = model.slots(units.dtype)
    count = len(units)

    def loglik(values: Array) -> Array:
        return jnp.sum(jnp.where(series.real, series.weights * model.with_values(values).row_logliks(series), 0))

    _, gradient, hessian = by_forward_mode(loglik, slots.values)
    fixed = model._on_bound(slots) | ~slots.used
    if held is not None:
        fixed |= jnp.pad(held, (0, len(fixed) - len(held)))
    inner = -hessian[count:, count:]
    across = jnp.where(fixed[None, count:], 0, hessian[:count, count:])
    scale = jnp.nan_to_num(jnp.abs(jnp.diagonal(inner))) + eps(units.dtype)
    responses = jax.vmap(lambda row: solve_ascent(inner, row, fixed[count:], scale)[0])(across)
    curvature = hessian[:count, :count] + matmul(across, responses.T)
    return fit.loglik, gradient[:count] * units, curvature * units[:, None] * units[None]

"""The contract of a volatility model, and the series that it is fitted to."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar, final

import jax
import jax.numpy as jnp
import numpy as np
from equinox import AbstractVar
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxcop.core.door import arranged, in_column_order
from jaxcop.core.inputs import Labels, Names, Seed, as_floats, as_key, as_weights, check_finite, check_unit_interval
from jaxcop.core.likelihood import Likelihood
from jaxcop.core.model import Parametric, dtype_of
from jaxcop.core.module import Module, replace
from jaxcop.core.slots import Slots
from jaxcop.distributions.base import Distribution
from jaxcop.numerics.elementary import log
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import Index, Tree, cast, host, is_concrete, library, pad_rows, take, to_device

State = TypeVar("State")
_BACKCAST_DAYS = 75
_BACKCAST_DECAY = 0.94


@final
class Series(Module):
    """`Series` holds one asset's returns, oldest first.

    Attributes
    ----------
    values
        Each day's return, and 0 in the padding.
    weights
        How much each day's term of the likelihood counts, and 0 in the padding.
    length
        How many of the first days are real.
    deviation
        Their standard deviation, where the caller already has it. Read `scale` instead.
    regressors
        In a forecast, the outside variables on the eve of each day and of the next.
    """

    values: Float[Array, " n"]
    weights: Float[Array, " n"]
    length: Int[Array, ""] | int
    deviation: Float[Array, ""] | None = None
    regressors: Float[Array, "k n+1"] | None = None

    @staticmethod
    def of(
        values: Float[Array, " n"], length: Int[Array, ""] | int | None = None, regressors: Array | None = None
    ) -> "Series":
        """Make a series whose first ``length`` days, by default all, count once each."""
        length = len(values) if length is None else length
        return Series(values, (jnp.arange(len(values)) < length).astype(values.dtype), length, None, regressors)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]

    @property
    def rows(self) -> int:
        return self.values.shape[-1]

    @property
    def table(self) -> Float[Array, " n"]:
        return self.values

    @property
    def row_weights(self) -> Float[Array, " n"]:
        return self.weights

    def weighted(self, weights: Float[Array, " n"]) -> "Series":
        return replace(self, weights=weights)

    def of_rows(self, rows: Int[Array, " m"]) -> "Series":
        return Series(*take((self.values, self.weights), rows), len(rows))

    def padded(self, length: int) -> "Series":
        return Series(pad_rows(self.values, length, -1), pad_rows(self.weights, length, -1), self.length)

    @property
    def real(self) -> Bool[Array, " n"]:
        """Mark the days that are not padding."""
        return jnp.arange(len(self.values)) < self.length

    @property
    def scale(self) -> Float[Array, ""]:
        """Return the standard deviation of the real days."""
        return jnp.std(self.values, where=self.real) if self.deviation is None else self.deviation

    @property
    def backcast(self) -> Float[Array, ""]:
        """Return arch's first variance: a mean of the first 75 squared deviations, with weights that decay by 0.94."""
        head = self.values[:_BACKCAST_DAYS] - jnp.mean(self.values, where=self.real)
        return weighted_head(head * head, self.real)


def series_of(returns: Float[Array, "*shape"], weights: ArrayLike | None) -> Series:
    """Lay out returns of shape (n,) as one series, and those of shape (..., n, d) as a batch of shape (..., d)."""
    counts = as_weights(weights, returns.shape[:-1] or returns.shape, returns.dtype)
    if returns.ndim > 1:
        returns = returns.swapaxes(-1, -2)
        counts = library(counts).broadcast_to(counts[..., None, :], returns.shape)
    return Series(returns, counts, host(np.full(returns.shape[:-1], returns.shape[-1], np.int32)))


def weighted_head(squares: Float[Array, " n"], real: Bool[Array, " n"]) -> Float[Array, ""]:
    head = squares[:_BACKCAST_DAYS]
    decay = (_BACKCAST_DECAY ** np.arange(len(head))).astype(head.dtype)
    weights = jnp.where(real[:_BACKCAST_DAYS], decay, 0)
    return jnp.sum(weights * head) / jnp.sum(weights)


class Filtered(NamedTuple):
    """A `Filtered` holds each day's conditional mean, volatility and standardised residual, and the next day's
    forecast.
    """

    mean: Array
    volatility: Array
    residuals: Array
    loglik: Array
    next_mean: Array
    next_volatility: Array


class Process(Likelihood[Series], Generic[State]):
    """A process makes each return from its state: ``return = mean + volatility * z``, with z from ``innovation``.

    A subclass gives `first_state`, `moments` and `advance`, and an ``innovation``, which is a `Distribution` with mean
    0 and variance 1. The filter, the likelihood and simulation follow. The state is any pytree of arrays, and the
    methods see one series on one day. `ParametricProcess` derives the slots from a list of parameters.

    A batch from a fit to (..., n, d) returns has shape (..., d), and takes data of that same layout.
    """

    _hooks: ClassVar[tuple[str, ...]] = (
        "first_state",
        "moments",
        "advance",
        "history",
        "scanned",
        "filtered",
        "arma_terms",
    )

    innovation: AbstractVar[Distribution]

    @abstractmethod
    def first_state(self, variance: Float[Array, ""]) -> State:
        """Return the state on the eve of the first day, when the days before it had this variance."""

    @abstractmethod
    def moments(self, state: State) -> tuple[Array, Array]:
        """Return the mean and the volatility of the next return."""

    @abstractmethod
    def advance(self, state: State, observed: Array) -> State:
        """Return the state after one more return."""

    def __getitem__(self, index: Index) -> Self:
        return super().__getitem__(index).named(names_at(self.names, index, self.batch_shape))

    @property
    def long_run_variance(self) -> Array | float:
        """Return the variance from which `simulate` starts."""
        return 1.0

    @property
    def arma_terms(self) -> int:
        """Count the fitted lags of the mean, which cost the Ljung-Box test a degree of freedom each."""
        return 0

    def history(self, series: Series) -> State:
        """Return the state before each day and after the last, along a first axis."""
        return self.scanned(self.first_state(series.backcast), series.values)

    def scanned(self, first: State, returns: Float[Array, " n"]) -> State:
        """Return `history` from a first state, one day after another."""

        def day(state: State, observed: Array) -> tuple[State, State]:
            return self.advance(state, observed), state

        last, states = lax.scan(day, cast(first, returns.dtype), returns, unroll=_days_per_kernel())
        return jax.tree.map(lambda earlier, final: jnp.concatenate([earlier, final[None]]), states, last)

    def filtered(self, series: Series) -> tuple[Filtered, State]:
        """Return what `filter` does with a log-likelihood per day, and the `history`."""
        states = self.history(series)
        days = len(series.values)
        mean, volatility = (
            jnp.broadcast_to(part, (days + 1,)) for part in jax.vmap(lambda state: self.moments(state))(states)
        )
        residuals = (series.values - mean[:-1]) / volatility[:-1]
        loglik = self.innovation.log_density(residuals) - log(volatility[:-1])
        tomorrow = mean[series.length], volatility[series.length]
        return Filtered(mean[:-1], volatility[:-1], residuals, loglik, *tomorrow), states

    def row_logliks(self, data: Series) -> Float[Array, " n"]:
        return self.filtered(data)[0].loglik

    def read(self, data: ArrayLike, weights: ArrayLike | None = None, gaps: bool = False) -> Series:
        data, weights = arranged(data, "data", "time", weights, self._columns_of_batch)
        returns = as_floats(data, "data")
        if is_concrete(returns) and returns.ndim <= 2:
            check_finite(returns.reshape(len(returns), -1), Labels.of(data), "The data")
        return series_of(returns[:, 0] if not self.batch_shape and returns.shape[1:] == (1,) else returns, weights)

    def simulate_like(self, key: Array, data: Series) -> Series:
        dtype = data.values.dtype
        noise = uniforms(key, jnp.arange(data.rows, dtype=jnp.int32), 1, dtype)[0]
        model = cast(self, dtype)
        return replace(data, values=_path(model, model.first_state(data.backcast), noise))

    def filter(self, returns: ArrayLike) -> Filtered:
        """Run the recursion over returns of shape (n,) or (..., n, d).

        Dated rows are sorted, and the results run oldest first, with the columns in the model's order.
        """
        returns, _ = arranged(returns, "returns", "time", columns=self._columns_of_batch)
        return _per_series(_filter, self, as_floats(returns, "returns"))

    def simulate(self, u: ArrayLike) -> Array:
        """Return the returns whose innovations have the probabilities ``u``, from the long-run variance.

        Draws of a copula, of shape (n, d), give d dependent series.
        """
        u = in_column_order(u, self._columns_of_batch, "u")
        values = as_floats(u, "u")
        check_unit_interval(values, Labels.of(u))
        return _per_series(_simulate, self, values)

    def sample(self, key: Seed, n: int, burn: int = 500) -> Array:
        """Simulate ``n`` returns, after ``burn`` that are thrown away."""
        batch = self.batch_shape
        length = check_count(n, "n") + check_count(burn, "burn", 0)
        u = jax.random.uniform(as_key(key), (*batch[:-1], length, *batch[-1:]), dtype_of(self), 1e-12)
        returns = self.simulate(u)
        return returns[..., burn:, :] if batch else returns[burn:]

    def innovation_quantile(self, p: ArrayLike) -> Array:
        """Return the quantiles of z, for one model."""
        levels = as_floats(p, "p")
        check_unit_interval(levels, Labels(), "p")
        return _innovation_quantile(self, levels)

    @property
    def _columns_of_batch(self) -> Names:
        return self.names if self.batch_shape else None


class ParametricProcess(Process[State], Parametric):
    """A subclass lists its ``parameters`` as a `Family` does. Those of its field ``innovation`` follow them."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return super().batch_shape if self.parameters else self.innovation.batch_shape

    def slots(self, dtype: DTypeLike) -> Slots:
        return Slots.joined([super().slots(dtype), self.innovation.slots(dtype)])

    def with_values(self, values: Float[Array, " slots"]) -> Self:
        innovation = self.innovation.with_values(values[len(self.parameters) :])
        return replace(super().with_values(values), innovation=innovation)

    def slot_names(self) -> list[str]:
        return with_innovation_names(super().slot_names(), self.innovation)


def with_innovation_names(names: list[str], innovation: Distribution) -> list[str]:
    return names + [f"innovation {name}" if name in names else name for name in innovation.slot_names()]


def by_column(tree: Tree, batch_axes: int) -> Tree:
    """Turn results that are laid out as (..., d, n) back to the (..., n, d) of the data."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(-1, -2) if leaf.ndim > batch_axes else leaf, tree)


def _days_per_kernel() -> int:
    return 8 if is_wide() else 1


def _per_series(function: Callable[[Process, Array], Tree], model: Process, data: Array) -> Tree:
    if data.ndim == 1 and not model.batch_shape:
        return function(model, data)
    batch = data.shape[:-2] + data.shape[-1:]
    if data.ndim < 2 or model.batch_shape not in (batch, batch[-1:], ()):
        raise ValueError(f"Models of batch shape {model.batch_shape} take (..., rows, series), not shape {data.shape}.")
    axes = len(model.batch_shape)
    models = jax.tree.map(lambda leaf: library(leaf).broadcast_to(leaf, batch + np.shape(leaf)[axes:]), model)
    return to_device(by_column(run_over(batch, Partial(function), models, data.swapaxes(-1, -2)), len(batch)))


def _path(model: Process[State], first: State, u: Probability) -> Float[Array, " n"]:
    def day(state: State, z: Array) -> tuple[State, Array]:
        mean, volatility = model.moments(state)
        observed = mean + volatility * z
        return model.advance(state, observed), observed

    return lax.scan(day, cast(first, u.signed.dtype), model.innovation.quantile(u), unroll=_days_per_kernel())[1]


@compiled()
def _filter(model: Process, returns: Float[Array, " n"]) -> Filtered:
    filtered, _ = cast(model, returns.dtype).filtered(Series.of(returns))
    return filtered._replace(loglik=filtered.loglik.sum())


@compiled()
def _simulate(model: Process, u: Float[Array, " n"]) -> Float[Array, " n"]:
    model = cast(model, u.dtype)
    return _path(model, model.first_state(jnp.asarray(model.long_run_variance, u.dtype)), Probability.of(u))


@compiled()
def _innovation_quantile(model: Process, p: Array) -> Array:
    return cast(model, p.dtype).innovation.quantile(Probability.of(p))


def names_at(names: Names, index: Index, batch: tuple[int, ...]) -> Names:
    """Return the names of the columns that an index picks from a batch, whose last axis they run along."""
    if not names or batch[-1:] != (len(names),) or not is_concrete(index):
        return None
    picked = np.broadcast_to(np.array(names), batch)[index]  # type: ignore[index]
    rows = np.atleast_1d(picked).reshape(-1, np.atleast_1d(picked).shape[-1])
    if np.all(rows == rows[:1, :1]):
        return (str(rows.flat[0]),) if rows.size else None
    return tuple(rows[0].tolist()) if np.all(rows == rows[:1]) else None

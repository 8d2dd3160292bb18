"""The GARCH model of one return series."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxcop.core.inputs import Labels, as_floats, as_key, as_parameter, check_unit_interval
from jaxcop.core.model import Model, Slots, dtype_of, replace, show
from jaxcop.distributions.innovations import innovation_of
from jaxcop.margins.garch.linear import Mean, Variance
from jaxcop.numerics.elementary import eps, log
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.recurrence import lagged
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import cast, is_concrete, library, to_device
from jaxcop.runtime.xla import compiled

BOXES = {
    "mu": (-np.inf, np.inf),
    "ar": (-0.999, 0.999),
    "ma": (-0.999, 0.999),
    "in_mean": (-10, 10),
    "omega": (0, np.inf),
    "alpha": (0, 2),
    "gamma": (-2, 2),
    "beta": (0, 1),
    "df": (2.05, 500),
    "skew": (-0.99, 0.99),
}


class State(NamedTuple):
    """What is known on the eve of a day. The lags are tuples, latest first."""

    variance: Array
    drift: Array
    squares: tuple
    negative_squares: tuple
    variances: tuple


class Filtered(NamedTuple):
    """Each day's conditional mean and volatility and standardised residual, then the forecast for the day after."""

    mean: Array
    volatility: Array
    residuals: Array
    loglik: Array
    next_mean: Array
    next_volatility: Array


class Garch(Model):
    """``r[t] = m[t] + e[t]`` with ``e[t] = s[t] z[t]``, where z has mean 0 and variance 1, and

    ``s[t]**2 = omega + sum((alpha + gamma (e < 0)) e**2) + sum(beta s**2)`` over the days before t,
    ``m[t] = c[t] + ar (r[t-1] - c[t-1]) + ma e[t-1]`` and ``c[t] = mu + in_mean s[t]``.

    ``alpha``, ``beta`` and ``gamma`` have an entry per lag. z is normal; or t, given ``df``; or Hansen's skewed t,
    given ``skew`` too. ``start`` is "backcast" to begin the variance as arch does, or "sample" as rugarch does.
    A batch from a fit to (..., n, d) returns has shape (..., d), and takes data of that same layout.
    """

    mu: Array | None
    ar: Array | None
    ma: Array | None
    in_mean: Array | None
    omega: Array
    alpha: Array
    gamma: Array
    beta: Array
    df: Array | None
    skew: Array | None
    start: str = eqx.field(static=True)

    def __init__(
        self,
        omega: Any,
        alpha: Any,
        beta: Any,
        gamma: Any = (),
        *,
        mu: Any = None,
        ar: Any = None,
        ma: Any = None,
        in_mean: Any = None,
        df: Any = None,
        skew: Any = None,
        start: str = "backcast",
    ) -> None:
        check_choice(start, "start", ("backcast", "sample"))
        if skew is not None and df is None:
            raise ValueError("skew belongs to the skewed t distribution, so give df too.")
        self.start = start
        for name, value in zip(BOXES, (mu, ar, ma, in_mean, omega, alpha, gamma, beta, df, skew), strict=True):
            if value is not None:
                per_lag, (low, high) = name in ("alpha", "gamma", "beta"), BOXES[name]
                value = as_parameter(library(value).atleast_1d(value) if per_lag else value, name, int(per_lag))
                if is_concrete(value) and not np.all((value >= low) & (value <= high) & np.isfinite(value)):
                    raise ValueError(f"{name} must lie in [{low}, {high}], not {value}.")
            setattr(self, name, value)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.omega)

    @property
    def persistence(self) -> Array:
        alpha, gamma, beta = (library(self).asarray(part).sum(axis=-1) for part in (self.alpha, self.gamma, self.beta))
        return alpha + gamma / 2 + beta

    def filter(self, returns: Any) -> Filtered:
        """Run the recursion over returns of shape (n,) or (..., n, d)."""
        return per_series(_filter, self, as_floats(returns, "returns"))

    def simulate(self, u: Any) -> Array:
        """The returns whose innovations have the probabilities ``u``, from the long-run variance.

        Draws of a copula, of shape (n, d), give d dependent series.
        """
        values = as_floats(u, "u")
        check_unit_interval(values, Labels.of(u))
        return per_series(_simulate, self, values)

    def sample(self, key: Any, n: int, burn: int = 500) -> Array:
        """``n`` simulated returns, after ``burn`` that are thrown away."""
        batch, length = self.batch_shape, check_count(n, "n") + check_count(burn, "burn", 0)
        returns = self.simulate(
            jax.random.uniform(as_key(key), (*batch[:-1], length, *batch[-1:]), dtype_of(self), 1e-12)
        )
        return returns[..., burn:, :] if batch else returns[burn:]

    def innovation_quantile(self, p: Any) -> Array:
        """The quantiles of z, for one model."""
        p = as_floats(p, "p")
        check_unit_interval(p, Labels(), "p")
        return _innovation_quantile(self, p)

    def __repr__(self) -> str:
        return f"Garch({', '.join(f'{name}={show(value)}' for name, value in self._present().items())})"

    @property
    def _innovation(self) -> Any:
        return innovation_of(self.df, self.skew)

    @property
    def _mean(self) -> Mean:
        return Mean(self.mu, self.ar, self.ma)

    @property
    def _variance(self) -> Variance:
        return Variance(self.omega, self.alpha, self.gamma, self.beta, self.start == "sample")

    def _moments(self, state: State) -> tuple[Array, Array]:
        """The day's mean and volatility."""
        return self._centre(state) + state.drift, jnp.sqrt(state.variance)

    def _centre(self, state: State) -> Any:
        level = 0 if self.mu is None else self.mu
        return level if self.in_mean is None else level + self.in_mean * jnp.sqrt(state.variance)

    def _advance(self, state: State, observed: Array) -> State:
        deviation = observed - self._centre(state)
        shock = deviation - state.drift
        drift = sum(c * x for c, x in ((self.ar, deviation), (self.ma, shock)) if c is not None)
        latest = (shock * shock, jnp.where(shock < 0, shock * shock, 0), state.variance)
        return self._state(
            drift + 0 * shock, *((new, *old)[: len(old)] for new, old in zip(latest, state[2:], strict=True))
        )

    def _state(self, drift: Array, *lags: tuple) -> State:
        weighted = zip((self.alpha, self.gamma, self.beta), lags, strict=True)
        return State(
            self.omega + 0 * drift + sum(c[i] * x for c, past in weighted for i, x in enumerate(past)), drift, *lags
        )

    def _steady(self, level: Array) -> State:
        return self._state(
            0 * level, (level,) * len(self.alpha), (level / 2,) * len(self.gamma), (level,) * len(self.beta)
        )

    def _history(self, returns: Array, length: Array) -> State:
        """The state before each day and after the last. Only the first ``length`` returns are real."""
        real = jnp.arange(len(returns)) < length
        extended = jnp.append(returns, jnp.zeros(1, returns.dtype))
        shocks = self._mean.shocks(extended)
        level = jnp.mean(shocks[:-1] ** 2, where=real) if self.start == "sample" else backcast(returns, real)
        if self.in_mean is not None:
            return self._scanned_history(returns, level)
        variances = self._variance.path(shocks, level)
        squares = shocks * shocks

        def past(series: Array, coefficients: Array, before: Array) -> tuple:
            return tuple(lagged(series, lag, before) for lag in range(1, len(coefficients) + 1))

        return State(
            variance=variances,
            drift=self._mean.deviations(extended) - shocks,
            squares=past(squares, self.alpha, level),
            negative_squares=past(jnp.where(shocks < 0, squares, 0), self.gamma, level / 2),
            variances=past(variances, self.beta, level),
        )

    def _scanned_history(self, returns: Array, level: Array) -> State:
        """Day by day, since a volatility in the mean makes the recursion nonlinear."""

        def day(state: State, observed: Array) -> tuple[State, State]:
            return self._advance(state, observed), state

        first = self._steady(level)
        first = first._replace(variance=level) if self.start == "sample" else first
        last, states = lax.scan(day, first, returns, unroll=_days_per_kernel())
        return jax.tree.map(jnp.append, states, last)

    def _filtered(self, returns: Array, length: Array) -> tuple[Filtered, State]:
        """With a log-likelihood per day."""
        states = self._history(returns, length)
        mean, volatility = self._moments(states)
        z = (returns - mean[:-1]) / volatility[:-1]
        loglik = self._innovation.logpdf(z) - log(volatility[:-1])
        return Filtered(mean[:-1], volatility[:-1], z, loglik, mean[length], volatility[length]), states

    def _present(self) -> dict[str, Array]:
        values = {name: getattr(self, name) for name in BOXES}
        return {name: value for name, value in values.items() if value is not None and np.size(value)}

    def _slots(self, dtype: Any) -> Slots:
        def of(name: str, values: Array) -> Slots:
            return Slots(  # type: ignore[call-arg]
                values, *(jnp.full_like(values, end) for end in BOXES[name]), jnp.full(len(values), name == "df")
            )

        return Slots.joined([of(name, jnp.asarray(value, dtype).ravel()) for name, value in self._present().items()])

    def _on_bound(self, slots: Slots) -> Array:
        names, slack = np.array([name.split("[")[0] for name in self._slot_names()]), 1e3 * eps(slots.values.dtype)
        integrated = np.isin(names, ("alpha", "gamma", "beta")) & (self.persistence > 1 - slack)
        gamma, alpha = (jnp.pad(part, (0, 10 - len(part))) for part in (self.gamma, self.alpha))
        one_sided = (
            jnp.zeros(len(names), bool)
            .at[np.flatnonzero(names == "gamma")]
            .set((alpha + gamma < slack)[: len(self.gamma)])
        )
        return super()._on_bound(slots) | integrated | one_sided

    def _with_values(self, values: Array) -> Self:
        present = self._present()
        parts = jnp.split(values, np.cumsum([np.size(value) for value in present.values()])[:-1])
        return replace(
            self, **{name: p.reshape(np.shape(present[name])) for name, p in zip(present, parts, strict=True)}
        )

    def _slot_names(self) -> list[str]:
        sizes = {name: np.size(value) for name, value in self._present().items()}
        return [f"{name}[{i + 1}]" if size > 1 else name for name, size in sizes.items() for i in range(size)]


def _days_per_kernel() -> int:
    return 8 if is_wide() else 1


def backcast(returns: Array, real: Array) -> Array:
    """arch's first variance: the squares of the first 75 demeaned returns, with weights that decay by 0.94."""
    head = returns[:75] - jnp.mean(returns, where=real)
    weights = jnp.where(real[:75], (0.94 ** np.arange(len(head))).astype(returns.dtype), 0)
    return jnp.sum(weights * head * head) / jnp.sum(weights)


def by_column(tree: Any, batch_axes: int) -> Any:
    """Results laid out as (..., d, n), turned back to the (..., n, d) of the data."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(-1, -2) if leaf.ndim > batch_axes else leaf, tree)


def per_series(function: Callable[..., Any], model: Garch, data: Any) -> Any:
    if data.ndim == 1 and not model.batch_shape:
        return function(model, data)
    batch = data.shape[:-2] + data.shape[-1:]
    if data.ndim < 2 or model.batch_shape not in (batch, batch[-1:], ()):
        raise ValueError(f"Models of batch shape {model.batch_shape} take (..., rows, series), not shape {data.shape}.")
    axes = len(model.batch_shape)
    models = jax.tree.map(lambda leaf: library(leaf).broadcast_to(leaf, batch + np.shape(leaf)[axes:]), model)
    return to_device(by_column(run_over(batch, Partial(function), models, data.swapaxes(-1, -2)), len(batch)))


@compiled()
def _filter(model: Garch, returns: Array) -> Filtered:
    filtered, _ = cast(model, returns.dtype)._filtered(returns, len(returns))  # type: ignore[arg-type]
    return filtered._replace(loglik=filtered.loglik.sum())


@compiled()
def _simulate(model: Garch, u: Array) -> Array:
    model = cast(model, u.dtype)

    def day(state: State, z: Array) -> tuple[State, Array]:
        mean, volatility = model._moments(state)
        return model._advance(state, mean + volatility * z), mean + volatility * z

    first = model._steady(model.omega / jnp.maximum(1 - model.persistence, 1e-3))
    return lax.scan(day, first, model._innovation.quantile(Probability.of(u)), unroll=_days_per_kernel())[1]


@compiled()
def _innovation_quantile(model: Garch, p: Array) -> Array:
    return cast(model, p.dtype)._innovation.quantile(Probability.of(p))

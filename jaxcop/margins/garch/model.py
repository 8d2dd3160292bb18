"""The GARCH model of one return series."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, Self, final, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import Requirement, enforce
from jaxcop.core.module import assemble, replace, show
from jaxcop.core.slots import Slots
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.normal import Normal
from jaxcop.distributions.student import DF, SKEW, SkewStudent, UnitStudent
from jaxcop.margins.garch.linear import Mean, Variance
from jaxcop.margins.process import Process, Series, with_innovation_names
from jaxcop.numerics.elementary import eps
from jaxcop.numerics.recurrence import lagged
from jaxcop.runtime.tracing import library, pad_rows

BOXES = {
    "mu": (-np.inf, np.inf),
    "ar": (-0.999, 0.999),
    "ma": (-0.999, 0.999),
    "in_mean": (-10, 10),
    "omega": (0, np.inf),
    "alpha": (0, 2),
    "gamma": (-2, 2),
    "beta": (0, 1),
    "df": DF.box,
    "skew": SKEW.box,
}
_PER_LAG = ("alpha", "gamma", "beta")
Start = Literal["backcast", "sample"]


class GarchState(NamedTuple):
    """A `GarchState` holds what is known on the eve of a day. The lags are tuples, latest first."""

    variance: Array
    drift: Array
    squares: tuple
    negative_squares: tuple
    variances: tuple


@final
class Garch(Process[GarchState]):
    """A `Garch` models ``r[t] = m[t] + e[t]`` with ``e[t] = s[t] z[t]``, where z has mean 0 and variance 1, and

    ``s[t]**2 = omega + sum((alpha + gamma (e < 0)) e**2) + sum(beta s**2)`` over the days before t,
    ``m[t] = c[t] + ar (r[t-1] - c[t-1]) + ma e[t-1]`` and ``c[t] = mu + in_mean s[t]``.

    ``alpha``, ``beta`` and ``gamma`` have an entry per lag. z is normal; or t, given ``df``; or Hansen's skewed t,
    given ``skew`` too; or any `Distribution`, given as ``law``. ``start`` is "backcast" to begin the variance as arch
    does, or "sample" as rugarch does.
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
    start: Start = eqx.field(static=True)
    law: Distribution | None = None

    def __init__(
        self,
        omega: ArrayLike,
        alpha: ArrayLike,
        beta: ArrayLike,
        gamma: ArrayLike = (),
        *,
        mu: ArrayLike | None = None,
        ar: ArrayLike | None = None,
        ma: ArrayLike | None = None,
        in_mean: ArrayLike | None = None,
        df: ArrayLike | None = None,
        skew: ArrayLike | None = None,
        start: Start = "backcast",
        law: Distribution | None = None,
    ) -> None:
        if skew is not None and df is None:
            raise ValueError("skew belongs to the skewed t distribution, so give df too.")
        if law is not None and (df is not None or not isinstance(law, Distribution)):
            raise ValueError(f"law is a jc.Distribution that stands in for df and skew, not {law!r} beside them.")
        self.start = start
        self.law = law
        for name, value in zip(BOXES, (mu, ar, ma, in_mean, omega, alpha, gamma, beta, df, skew), strict=True):
            if value is not None:
                per_lag = name in _PER_LAG
                value = as_parameter(library(value).atleast_1d(value) if per_lag else value, name, int(per_lag))
            setattr(self, name, value)
        enforce(self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.omega)

    @property
    def persistence(self) -> Array:
        alpha, gamma, beta = (library(self).asarray(part).sum(axis=-1) for part in (self.alpha, self.gamma, self.beta))
        return alpha + gamma / 2 + beta

    @property
    def response_to_falls(self) -> Array:
        """Return ``alpha + gamma`` at each lag of gamma."""
        lags = np.shape(self.gamma)[-1]
        alpha = library(self).asarray(self.alpha)[..., :lags]
        return pad_rows(alpha, lags, -1) + self.gamma

    def requirements(self) -> Iterator[Requirement]:
        yield self.start in get_args(Start), f"start must be one of {get_args(Start)}, not {self.start!r}."
        for name, value in self.present.items():
            low, high = BOXES[name]
            slack = 1e3 * eps(value.dtype) * (1 + abs(value))
            inside = (value + slack >= low) & (value - slack <= high) & (abs(value) < np.inf)
            yield (
                inside.all(axis=-1) if name in _PER_LAG else inside,
                f"{name} must lie in [{low}, {high}], not {show(value)}.",
            )
        falls = self.response_to_falls
        yield (
            (falls > -1e-6).all(axis=-1),
            f"alpha + gamma is {show(falls)}, so a fall could give a negative variance. Raise gamma.",
        )
        yield from super().requirements()

    @property
    def long_run_variance(self) -> Array:
        return self.omega / jnp.maximum(1 - self.persistence, 1e-3)

    @property
    def arma_terms(self) -> int:
        return 2 * (self.ar is not None)

    def __repr__(self) -> str:
        parts = [f"{name}={show(value)}" for name, value in self.present.items()]
        return f"Garch({', '.join(parts if self.law is None else [*parts, f'law={self.law!r}'])})"

    @property  # type: ignore[misc]
    def innovation(self) -> Distribution:  # type: ignore[override]
        if self.df is None:
            return Normal() if self.law is None else self.law
        if self.skew is None:
            return assemble(UnitStudent, df=self.df)
        return assemble(SkewStudent, df=self.df, skew=self.skew)

    @property
    def linear_mean(self) -> Mean:
        """Return the recursion of the shocks, which is linear unless the volatility enters the mean."""
        return Mean(self.mu, self.ar, self.ma)

    @property
    def linear_variance(self) -> Variance:
        """Return the recursion of the variance, which is linear in the squared shocks."""
        return Variance(self.omega, self.alpha, self.gamma, self.beta, self.start == "sample")

    def moments(self, state: GarchState) -> tuple[Array, Array]:
        return self._centre(state) + state.drift, jnp.sqrt(state.variance)

    def _centre(self, state: GarchState) -> Array | int:
        level = 0 if self.mu is None else self.mu
        return level if self.in_mean is None else level + self.in_mean * jnp.sqrt(state.variance)

    def advance(self, state: GarchState, observed: Array) -> GarchState:
        deviation = observed - self._centre(state)
        shock = deviation - state.drift
        drift = sum(c * x for c, x in ((self.ar, deviation), (self.ma, shock)) if c is not None)
        latest = (shock * shock, jnp.where(shock < 0, shock * shock, 0), state.variance)
        return self._state(
            drift + 0 * shock, *((new, *old)[: len(old)] for new, old in zip(latest, state[2:], strict=True))
        )

    def _state(self, drift: Array, *lags: tuple) -> GarchState:
        weighted = zip((self.alpha, self.gamma, self.beta), lags, strict=True)
        return GarchState(
            self.omega + 0 * drift + sum(c[i] * x for c, past in weighted for i, x in enumerate(past)), drift, *lags
        )

    def first_state(self, variance: Array) -> GarchState:
        squares = (variance,) * len(self.alpha)
        negative_squares = (variance / 2,) * len(self.gamma)
        return self._state(0 * variance, squares, negative_squares, (variance,) * len(self.beta))

    def history(self, series: Series) -> GarchState:
        returns = series.values
        extended = jnp.append(returns, jnp.zeros(1, returns.dtype))
        shocks = self.linear_mean.shocks(extended)
        level = jnp.mean(shocks[:-1] ** 2, where=series.real) if self.start == "sample" else series.backcast
        if self.in_mean is not None:  # the recursion is not linear
            first = self.first_state(level)
            return self.scanned(first._replace(variance=level) if self.start == "sample" else first, returns)
        variances = self.linear_variance.path(shocks, level)
        squares = shocks * shocks

        def past(daily: Array, coefficients: Array, before: Array) -> tuple:
            return tuple(lagged(daily, lag, before) for lag in range(1, len(coefficients) + 1))

        return GarchState(
            variance=variances,
            drift=self.linear_mean.deviations(extended) - shocks,
            squares=past(squares, self.alpha, level),
            negative_squares=past(jnp.where(shocks < 0, squares, 0), self.gamma, level / 2),
            variances=past(variances, self.beta, level),
        )

    @property
    def present(self) -> dict[str, Array]:
        """Return the parameters that this model has, by name."""
        values = {name: getattr(self, name) for name in BOXES}
        return {name: value for name, value in values.items() if value is not None and np.size(value)}

    def slots(self, dtype: DTypeLike) -> Slots:
        parts = [
            Slots.within(jnp.asarray(value, dtype).ravel(), BOXES[name], reciprocal=name == "df")
            for name, value in self.present.items()
        ]
        return Slots.joined(parts if self.law is None else [*parts, self.law.slots(dtype)])

    def _on_bound(self, slots: Slots) -> Array:
        names = np.array([name.split("[")[0] for name in self.slot_names()])
        slack = 1e3 * eps(slots.values.dtype)
        integrated = np.isin(names, ("alpha", "gamma", "beta")) & (self.persistence > 1 - slack)
        ignores_falls = self.response_to_falls < slack
        one_sided = jnp.zeros(len(names), bool).at[np.flatnonzero(names == "gamma")].set(ignores_falls)
        return super()._on_bound(slots) | integrated | one_sided

    def with_values(self, values: Array) -> Self:
        present = self.present
        *parts, of_law = jnp.split(values, np.cumsum([np.size(value) for value in present.values()]))
        fields = {name: part.reshape(np.shape(present[name])) for name, part in zip(present, parts, strict=True)}
        return replace(self, **fields, law=None if self.law is None else self.law.with_values(of_law))

    def slot_names(self) -> list[str]:
        sizes = {name: np.size(value) for name, value in self.present.items()}
        names = [f"{name}[{i + 1}]" if size > 1 else name for name, size in sizes.items() for i in range(size)]
        return names if self.law is None else with_innovation_names(names, self.law)

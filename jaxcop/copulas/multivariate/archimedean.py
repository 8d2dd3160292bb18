"""Archimedean copulas ``C(u) = psi(sum_j t(u_j))`` of any dimension, with t kept as its logarithm."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxcop.copulas.conditioning.walk import Atoms, Condition, Drawn, Needs, Role, Walk, level_of
from jaxcop.copulas.multivariate.base import Multivariate
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.clayton import Clayton
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.frank import Frank
from jaxcop.copulas.parametric.gumbel import Gumbel
from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import Requirement, enforce
from jaxcop.core.module import replace, show
from jaxcop.core.slots import Slots
from jaxcop.numerics.elementary import at_most, eps, expm1, log, log1mexp, log_expm1, logaddexp, softplus, tiny
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.roots import increasing_root
from jaxcop.runtime.messages import check_count

Slope = Callable[[int | Array, Array], Array]
"""From k and log t, the log of the size of psi's k-th derivative."""

_NOTHING = -1e30


class Archimedean(Multivariate):
    family: ClassVar[type[Family]]
    independent_at: ClassVar[float]

    theta: Array
    size: int = eqx.field(static=True)

    def __init__(self, theta: ArrayLike, dim: int) -> None:
        self.theta = as_parameter(theta, "theta")
        self.size = check_count(dim, "dim", 2, 1000)
        enforce(self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.theta)

    @property
    def dim(self) -> int:
        return self.size

    def __repr__(self) -> str:
        return f"{type(self).__name__}(theta={show(self.theta)}, dim={self.dim})"

    @abstractmethod
    def _log_generator(self, u: Probability) -> Array: ...

    @abstractmethod
    def _slopes(self) -> Slope: ...

    @abstractmethod
    def _psi(self, log_t: Array) -> Array: ...

    @property
    def _theta(self) -> Array:
        """Move theta a hair away from independence, where the generator degenerates."""
        return self.theta + eps(self.theta.dtype) ** 0.7 * jnp.exp(
            -100 * lax.stop_gradient(self.theta - self.independent_at)
        )

    def _pair(self, i: int | Array, j: int | Array) -> PairCopula:
        return self.family._unchecked([self.theta])

    def log_density(self, u: Probability) -> Array:
        logs = self._log_generator(u)
        slope = self._slopes()
        return slope(self.dim, logsumexp(logs, axis=0)) - slope(1, logs).sum(axis=0)

    def joint_cdf(self, u: Probability) -> Array:
        return self._psi(logsumexp(self._log_generator(u), axis=0))

    def to_independent(self, u: Probability) -> Probability:
        return self._in_turn(u, inverse=False)

    def from_independent(self, w: Probability) -> Probability:
        return self._in_turn(w, inverse=True)

    def _in_turn(self, points: Probability, inverse: bool) -> Probability:
        slope = self._slopes()

        def step(total: Array, row: tuple[Array, Probability]) -> tuple[Array, Array]:
            k, point = row
            point = self._next_quantile(slope, k, total, point) if inverse else point
            found = point if inverse else self._next_cdf(slope, k, total, point)
            return logaddexp(total, self._log_generator(point)), found.signed

        later = lax.scan(step, self._log_generator(points[0]), (jnp.arange(1, self.dim), points[1:]))[1]
        return Probability(jnp.concatenate([points.signed[:1], later]))

    def _next_cdf(self, slope: Slope, k: Array, total: Array, u: Probability) -> Probability:
        """Return a variable's cdf given k others, whose generators have this log of a sum."""
        logs = slope(k, logaddexp(total, self._log_generator(u))) - slope(k, total)
        return Probability.from_log(at_most(logs, -tiny(total.dtype)))

    def _next_quantile(self, slope: Slope, k: Array, total: Array, level: Probability) -> Probability:
        def excess(x: Array) -> Array:
            return self._next_cdf(slope, k, total, Probability.from_logit(x)).logit - level.logit

        reach = -np.log(tiny(total.dtype))
        start = Probability.of(self._psi(total)).logit / 2 + level.logit / 2
        return Probability.from_logit(increasing_root(excess, start, (-reach, reach)))

    def _of_variables(self, places: np.ndarray) -> Self:
        return replace(self, size=len(places))

    def _walk(self, condition: Condition, atoms: Atoms, needs: Needs) -> Walk:
        order = jnp.argsort(condition.roles, stable=True)
        roles, span = condition.reordered(order)
        is_fixed = roles == Role.FIXED.value
        slope = self._slopes()

        def step(state: tuple[Array, Array], row: tuple[Array, Probability]) -> tuple[tuple[Array, Array], Array]:
            total, log_weights = state
            k, noise = row
            level, log_chance = level_of(
                roles[k], span.row(k), jax.vmap(partial(self._next_cdf, slope, k, total)), noise
            )
            u = select(is_fixed[k], span.upper[k], self._next_quantile(slope, k, total, level))
            return (logaddexp(total, self._log_generator(u)), log_weights + log_chance), u.signed

        def draw(w: Probability) -> Drawn:
            first, log_weights = level_of(roles[0], span.row(0), lambda ends: ends, w[order[0]])
            first = select(is_fixed[0], span.upper[0], first)
            start = self._log_generator(first), log_weights
            (_, log_weights), later = lax.scan(step, start, (jnp.arange(1, self.dim), w[order[1:]]))
            return Drawn(Probability(jnp.concatenate([first.signed[None], later])[jnp.argsort(order)]), log_weights)

        return Walk(order, draw)

    def requirements(self) -> Iterator[Requirement]:
        yield self.size in range(2, 1001), "The dimension is out of range."
        yield (
            (self.theta >= self.independent_at) & (self.theta < np.inf),
            f"{type(self).__name__}'s theta must be at least {self.independent_at:g}, not {show(self.theta)}. "
            "For negative dependence use a pair-copula or a vine.",
        )

    def slots(self, dtype: DTypeLike) -> Slots:
        slots = self._pair(0, 1).slots(dtype)
        return slots._replace(lower=jnp.full(1, self.independent_at + eps(dtype) ** 0.25, dtype))

    def with_values(self, values: Array) -> Self:
        return replace(self, theta=values[0])

    def slot_names(self) -> list[str]:
        return ["theta"]


@final
class MultivariateClayton(Archimedean):
    """Clayton's generator is ``psi(t) = (1 + t)**(-1 / theta)`` for theta of at least 0, in ``dim`` dimensions."""

    family = Clayton
    independent_at = 0.0

    def _log_generator(self, u: Probability) -> Array:
        return log_expm1(-self._theta * u.log)

    def _psi(self, log_t: Array) -> Array:
        return jnp.exp(-softplus(log_t) / self._theta)

    def _slopes(self) -> Slope:
        rising = jnp.cumsum(jnp.log(1 / self._theta + np.arange(self.dim, dtype=self.theta.dtype)))
        return lambda k, log_t: rising[k - 1] - (1 / self._theta + jnp.asarray(k, log_t.dtype)) * softplus(log_t)


@final
class MultivariateGumbel(Archimedean):
    """Gumbel's generator is ``psi(t) = exp(-t**(1 / theta))`` for theta of at least 1, in ``dim`` dimensions."""

    family = Gumbel
    independent_at = 1.0

    @property
    def _theta(self) -> Array:
        return self.theta

    def _log_generator(self, u: Probability) -> Array:
        return self._theta * u.loglog

    def _psi(self, log_t: Array) -> Array:
        return jnp.exp(-jnp.exp(log_t / self._theta))

    def _slopes(self) -> Slope:
        # The k-th derivative is psi(t) t**-k times a polynomial in t**power, whose coefficients are all positive.
        power = 1 / self._theta
        i = np.arange(1, self.dim + 1, dtype=self.theta.dtype)
        excess = (self.theta - 1) * power + tiny(power.dtype) ** 0.4

        def following(logs: Array, k: Array) -> tuple[Array, Array]:
            raised = jnp.pad(logs[:-1], (1, 0), constant_values=_NOTHING) + jnp.log(power)
            return jnp.logaddexp(raised, logs + jnp.log(jnp.where(i <= k, k - i + i * excess, 1))), logs

        table = lax.scan(following, jnp.where(i == 1, jnp.log(power), _NOTHING), jnp.asarray(i))[1]

        def slope(k: int | Array, log_t: Array) -> Array:
            terms = _polynomial(table[k - 1], k, power * log_t)
            return terms + (power - jnp.asarray(k, log_t.dtype)) * log_t - jnp.exp(power * log_t)

        return slope


@final
class MultivariateFrank(Archimedean):
    """Frank's generator is ``psi(t) = -log(1 - (1 - exp(-theta)) exp(-t)) / theta`` for theta of at least 0, in ``dim``
    dimensions.
    """

    family = Frank
    independent_at = 0.0

    def _log_generator(self, u: Probability) -> Array:
        theta = self._theta
        upper = jnp.exp(-theta * u.value) * expm1(-theta * u.complement.value)
        return Probability.from_tails(expm1(-theta * u.value) / expm1(-theta), upper / expm1(-theta)).loglog

    def _psi(self, log_t: Array) -> Array:
        return -log1mexp(log1mexp(-self._theta) - jnp.exp(log_t)) / self._theta

    def _slopes(self) -> Slope:
        # The k-th derivative is a polylogarithm of order 1 - k, whose numerator has the Eulerian numbers.
        i = np.arange(self.dim)
        rows = [np.where(np.arange(self.dim) == 0, 0, _NOTHING)]
        for n in range(1, self.dim):
            raised = np.append(_NOTHING, rows[-1][:-1]) + np.where(i < n, np.log(np.maximum(n - i, 1)), _NOTHING)
            rows.append(np.logaddexp(rows[-1] + np.log(i + 1), raised))
        table = jnp.asarray(np.array(rows), self.theta.dtype)

        def slope(k: int | Array, log_t: Array) -> Array:
            log_z = log1mexp(-self._theta) - jnp.exp(log_t)
            return (
                log_z
                + _polynomial(table[k - 1], k, log_z)
                - jnp.asarray(k, log_t.dtype) * log1mexp(log_z)
                - log(self._theta)
            )

        return slope


def _polynomial(log_coefficients: Array, terms: int | Array, log_x: Array) -> Array:
    """Return the log of a polynomial with positive coefficients, lowest first."""
    logs = log_coefficients[:terms] if isinstance(terms, int) else log_coefficients
    powers = jnp.tensordot(np.arange(len(logs), dtype=log_x.dtype), log_x, 0, precision="highest")
    return logsumexp(logs.reshape(-1, *[1] * log_x.ndim) + powers, axis=0)

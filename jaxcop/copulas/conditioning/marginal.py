"""The copula of some of a copula's variables, whose density and conditional cdfs the sampler integrates."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from equinox import AbstractVar
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcop.copulas.conditioning import answers
from jaxcop.copulas.conditioning.pools import Conditions, Law
from jaxcop.copulas.conditioning.walk import Atoms, Role
from jaxcop.copulas.rows import Hook, evaluate
from jaxcop.core.inputs import Seed
from jaxcop.core.model import Model, Requirement, is_among
from jaxcop.core.module import replace
from jaxcop.core.slots import Slots
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.span import Span
from jaxcop.runtime.blocks import map_rows
from jaxcop.runtime.tracing import library, take, to_device


class Marginalising(Model):
    """These are the workings of `Marginal`, which every copula must be able to make."""

    whole: AbstractVar[Any]
    places: AbstractVar[tuple[int, ...]]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.whole.batch_shape

    @property
    def dim(self) -> int:
        return len(self.places)

    @property
    def noise_dim(self) -> int:
        return self.whole.noise_dim

    def __repr__(self) -> str:
        return f"Marginal of {', '.join(self.names or map(str, self.places))} in {self.whole!r}"

    def sample(self, key: Seed, n: int) -> Float[Array, "n d"]:
        drawn = self.whole.sample(key, n)
        return to_device(library(drawn).asarray(drawn)[..., self._places])

    def from_noise(self, w: Probability) -> Probability:
        return self.whole.from_noise(w)[self._places]

    def log_density(self, u: Probability) -> Float[Array, " n"]:
        return _log_density(self._law(), Span(u, u))

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        law = self._law() if data.columns.lower is None else self._law_with(jnp.full((self.dim, 2, 1), jnp.inf), 1)
        return data.if_complete(_log_density(law, data.spans))

    def joint_cdf(self, u: Probability) -> Float[Array, " n"]:
        return jnp.exp(_log_integrals(self._law(), _held(Role.RANGED, u.value.T, 0 * u.value.T)))

    def to_independent(self, u: Probability) -> Probability:
        return _to_independent(self._law(), u)

    def from_independent(self, w: Probability) -> Probability:
        return _from_independent(self._law(), w)

    def _spans_from_independent(self, w: Probability, atoms: Float[Array, "d 2 k"]) -> Span:
        return take(self.whole._spans_from_independent(w, self._law_with(atoms, 1).atoms), self._places)

    def _evaluate(self, hook: Hook, u: Float[Array, "... d"], *extra: Array) -> Array:
        return evaluate(self, hook, u, *extra, by=map_rows)

    def _is_exact(self, roles: np.ndarray) -> bool:
        """It has no walk of its own, and is conditioned through its law."""
        return False

    def _law(self, rows: int = 1) -> Law:
        return self.whole._law(rows).among(self._places)

    def _law_with(self, atoms: Atoms, rows: int) -> Law:
        """The whole copula may know the cells of all its variables."""
        law = self._law(rows)
        if law.atoms is not None or atoms is None:
            return law
        spread = law.spread(library(atoms).moveaxis(atoms, 0, -1), np.inf)
        return law._replace(atoms=library(atoms).moveaxis(spread, -1, 0))

    def _marginal(self, places: np.ndarray) -> Any:
        return self.whole._marginal(self._places[places])

    @property
    def _places(self) -> np.ndarray:
        return np.array(self.places)

    def requirements(self) -> Iterator[Requirement]:
        is_sound = bool(is_among(self.places, range(self.whole.dim)).all()) and len(set(self.places)) == self.dim
        yield is_sound, "A marginal's variables are not those of its copula."
        yield from super().requirements()

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        return self.whole.count_parameters(dtype)

    def slots(self, dtype: DTypeLike) -> Slots:
        return self.whole.slots(dtype)

    def with_values(self, values: Array) -> Self:
        return replace(self, whole=self.whole.with_values(values))

    def slot_names(self) -> list[str]:
        return self.whole.slot_names()


def _log_density(law: Law, u: Span) -> Float[Array, " n"]:
    """For an interval it is the mean over that, as `Copula.logpdf` has it."""
    conditions = _held(Role.FIXED, u.upper.value.T, u.lower.value.T)
    roles, ends = law.embedded(conditions)
    widths = jnp.where(roles == Role.RANGED.value, ends[:, 0] - ends[:, 1], 1)
    return _log_integrals(law, conditions) - jnp.log(widths).sum(axis=1)


def _to_independent(law: Law, u: Probability) -> Probability:
    """Each conditional cdf is the chance below the value, as a share of that below and that above."""
    points = u.value.T
    places = np.arange(points.shape[1])[None]

    def of_variable(j: Array) -> Array:
        roles = jnp.where(places == j, Role.RANGED.value, jnp.where(places < j, Role.FIXED.value, Role.FREE.value))
        below = jnp.stack([jnp.where(places <= j, points, 1), jnp.where(places < j, points, 0)], axis=1)
        above = jnp.stack([jnp.where(places < j, points, 1), jnp.where(places <= j, points, 0)], axis=1)
        both = Conditions(jnp.repeat(roles, 2 * len(points), axis=0), jnp.concatenate([below, above]))
        return jnp.subtract(*jnp.split(_log_integrals(law, both), 2))

    return Probability.from_logit(lax.map(of_variable, places[0]))


def _from_independent(law: Law, w: Probability) -> Probability:
    places = np.arange(len(w.signed))

    def of_row(levels: Array) -> Array:
        def step(u: Array, j: Array) -> tuple[Array, None]:
            roles = jnp.where(places < j, Role.FIXED.value, jnp.where(places == j, Role.ASKED.value, Role.FREE.value))
            ends = jnp.stack([jnp.where(places < j, u, 1), jnp.where(places < j, u, 0)])

            def quantile(pools: answers.Pool) -> Array:
                return answers.quantiles_of(pools.u[0, j], pools.weights[0], levels[j][None])[0]

            found = answers.averaged(law, Conditions(roles[None], ends[None]), answers.AVERAGE, 1, quantile)
            return u.at[j].set(found.results[0]), None

        return lax.scan(step, levels, jnp.asarray(places[1:]))[0]

    return Probability.of(lax.map(of_row, w.value.T).T)


def _held(role: Role, upper: Array, lower: Array) -> Conditions:
    return Conditions(jnp.full(upper.shape, role.value), jnp.stack([upper, lower], axis=1))


def _log_integrals(law: Law, conditions: Conditions) -> Array:
    found = answers.log_integrals(law, conditions)
    return jnp.where(found.log_mean == -jnp.inf, -jnp.inf, found.results[0])

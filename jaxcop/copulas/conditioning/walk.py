"""What a copula does with a condition: it walks through its variables, and draws each given the earlier ones.

A variable with a value is set to it, and one with a range is drawn inside that. Each of those weights the draw by its
chance, given the earlier ones. If they all come first, the weights are equal and the draws are exact.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import h_floor, log
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.span import Span

Atoms = Float[Array, "d 2 k"] | None
"""The intervals of each variable's discrete values, as `atoms_of` gives them."""


class Role(IntEnum):
    """A walk takes the roles in this order, as far as its copula allows."""

    FIXED = 0
    RANGED = 1
    ASKED = 2
    FREE = 3


class Condition(NamedTuple):
    roles: Int[Array, " d"]
    span: Span
    """Of shape (d, 1), or with a column for each draw. A fixed variable has a point, or a discrete value's cell."""

    @staticmethod
    def of(roles: Int[Array, " d"], ends: Float[Array, "2 d *n"]) -> "Condition":
        """Make one from the upper and the lower ends as plain numbers."""
        upper, lower = (Probability.of(end.reshape(len(roles), -1)) for end in ends)
        return Condition(roles, Span(upper, lower))

    @property
    def is_fixed(self) -> Bool[Array, " d"]:
        return self.roles == Role.FIXED.value

    @property
    def is_ranged(self) -> Bool[Array, " d"]:
        return self.roles == Role.RANGED.value

    @property
    def is_held(self) -> Bool[Array, " d"]:
        return self.roles <= Role.RANGED.value

    def reordered(self, order: Int[Array, " d"]) -> "Condition":
        return jax.tree.map(lambda part: part[order], self)

    def with_values(self, drawn: Probability) -> Probability:
        """Put the fixed values into some draws, free of the rounding that a walk may have given them."""
        return select(self.is_fixed[:, None], self.span.middle, drawn)


class Drawn(NamedTuple):
    u: Probability
    log_weights: Float[Array, " n"]


class Needs(NamedTuple):
    """`Needs` tells a walk what it may leave out."""

    densities: bool = True
    """Whether the fixed values must count in the weights."""
    gradients: bool = False
    draws: Bool[Array, ""] | bool = True
    """If not, it may stop once the weights are known."""


class Walk(NamedTuple):
    """Its weights may lack a factor that depends on the fixed values alone, if its copula's marginals are exact."""

    order: Int[Array, " d"]
    draw: Callable[[Probability], Drawn]
    """It takes a row of uniforms for each variable."""
    matters: Bool[np.ndarray, " d"] | bool = True
    """In that order, whose noise can change the weights of later ones."""


class Walker(Protocol):
    """These are members of `Copula`."""

    _reads_cells: ClassVar[bool]

    @property
    def dim(self) -> int: ...
    @property
    def batch_shape(self) -> tuple[int, ...]: ...
    def row_logliks(self, data: Sample) -> Float[Array, " n"]: ...
    def _walk(self, condition: Condition, atoms: Atoms, needs: Needs) -> Walk: ...
    def _is_exact(self, roles: np.ndarray) -> bool: ...


def is_exact_in(order: np.ndarray, roles: np.ndarray) -> bool:
    """Tell whether this order takes the roles in turn, with no range that a later one would weight."""
    return bool(np.all(np.diff(roles[order]) >= 0) and np.sum(roles == Role.RANGED) <= 1)


def inside(limits: Span, noise: Probability) -> tuple[Probability, Array]:
    """Move uniforms to between two conditional cdfs, and return the log of the chance that lies there."""
    width = limits.width
    is_possible = width > h_floor(width.dtype)
    log_chance = jnp.where(is_possible, log(jnp.where(is_possible, width, 1)), -jnp.inf)
    return limits.at(noise.value, noise.complement.value), log_chance


def level_of(
    role: Int[Array, ""], span: Span, cdf: Callable[[Probability], Probability], noise: Probability
) -> tuple[Probability, Array]:
    """Return the conditional cdf at which to draw one variable, and its log weight. ``cdf`` works elementwise."""

    def in_range() -> tuple[Probability, Array]:
        ends = Probability(jnp.broadcast_to(span.ends.signed, (2, *noise.signed.shape)))
        # A limit of 0 or 1 has that cdf, whatever is given.
        limits = select(is_open(ends), ends, cdf(Probability(jnp.where(is_open(ends), 0.5, ends.signed))))
        return inside(Span(limits[0], limits[1]), noise)

    return lax.cond(role == Role.RANGED.value, in_range, lambda: (noise, jnp.zeros_like(noise.signed)))


def is_open(end: Probability) -> Array:
    return jnp.abs(end.signed) <= h_floor(end.signed.dtype)


def by_rosenblatt(
    forward: Callable[[Probability], Probability], back: Callable[[Probability], Probability], condition: Condition
) -> Walk:
    """Walk in the variables' own order, with nothing but a copula's Rosenblatt transform and its inverse."""
    dim = len(condition.roles)

    def step(state: tuple[Array, Array, Array], j: Array) -> tuple[tuple[Array, Array, Array], None]:
        u, w, log_weights = state

        def cdf(value: Array) -> Array:
            return forward(Probability(u.at[j].set(value))).signed[j]

        def at_value() -> tuple[Array, Array]:
            value = jnp.broadcast_to(condition.span.upper.signed[j], w[j].shape)
            level, density = jax.jvp(cdf, (value,), (jnp.ones_like(value),))
            return level, jnp.where(density > 0, log(jnp.where(density > 0, density, 1)), -jnp.inf)

        def drawn() -> tuple[Array, Array]:
            def at_ends(ends: Probability) -> Probability:
                return Probability(lax.map(cdf, ends.signed))

            level, log_chance = level_of(condition.roles[j], condition.span.row(j), at_ends, Probability(w[j]))
            return level.signed, log_chance

        level, log_chance = lax.cond(condition.is_fixed[j], at_value, drawn)
        w = w.at[j].set(level)
        value = jnp.where(condition.is_fixed[j], condition.span.upper.signed[j], back(Probability(w)).signed[j])
        return (u.at[j].set(value), w, log_weights + log_chance), None

    def draw(w: Probability) -> Drawn:
        start = jnp.full_like(w.signed, 0.5), w.signed, jnp.zeros_like(w.signed[0])
        (u, _, log_weights), _ = lax.scan(step, start, jnp.arange(dim))
        return Drawn(Probability(u), log_weights)

    return Walk(jnp.arange(dim), draw)

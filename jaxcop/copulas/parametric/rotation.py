"""Quarter turns of a parametric family, whether the family and the turn are fixed or chosen by the data."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.numerics.elementary import eps
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.span import Span
from jaxcop.runtime.mapping import rarely
from jaxcop.runtime.tracing import Tree

ROTATIONS = (0, 90, 180, 270)
Turn = int | Array
Argument = TypeVar("Argument", Probability, Span)


class Formulas(Protocol):
    """A family describes its unrotated copula by these methods. See `Family`."""

    def base_logpdf(self, u: Probability, v: Probability) -> Array: ...
    def base_cdf(self, u: Probability, v: Probability) -> Array: ...
    def _base_quick_cdf(self, u: Probability, v: Probability) -> Array: ...
    def base_hfunc(self, given: Probability, other: Probability) -> Probability: ...
    def base_hinv(self, given: Probability, q: Probability) -> Probability: ...
    def base_tau(self) -> Array | float: ...
    def base_rho(self) -> Array | float: ...
    def base_corners(self) -> Sequence[Sequence[Array | float]]: ...
    def transposed_if(self, flag: Side) -> Self: ...


def reflections(rotation: Turn) -> tuple[Side, Side]:
    """Tell whether a turn reflects the first and the second argument. If it reflects just one, it also swaps them."""
    return (rotation == 90) | (rotation == 180), rotation >= 180


def unrotated(u: Argument, v: Argument, rotation: Turn) -> tuple[Argument, Argument]:
    """Tell where the unrotated density equals the rotated one at (u, v)."""
    first, second = reflections(rotation)
    u = u.reflected_if(first)
    v = v.reflected_if(second)
    return select(first != second, (v, u), (u, v))


def mirrored(rotation: Turn) -> Turn:
    """Return the turn of a copula whose arguments are swapped."""
    return (360 - rotation) % 360


class Rotated(PairCopula):
    """A `Rotated` turns a family's formulas counter-clockwise by the attribute ``rotation``."""

    @abstractmethod
    def _on_family(self, function: Callable[[Formulas], Tree]) -> Tree:
        """Apply ``function`` to the family instance."""

    @property
    def _turn(self) -> Turn:
        return self.rotation  # type: ignore[attr-defined]

    def pair_log_density(self, u: Probability, v: Probability) -> Array:
        u, v = unrotated(u, v, self._turn)
        return self._on_family(lambda family: family.base_logpdf(u, v))

    def conditional_cdf(self, given: Probability, other: Probability, first: Side) -> Probability:
        return self._one_sided(lambda family: family.base_hfunc, given, other, first)

    def conditional_quantile(self, given: Probability, q: Probability, first: Side) -> Probability:  # type: ignore[override]
        return self._one_sided(lambda family: family.base_hinv, given, q, first)

    def _one_sided(
        self,
        formula: Callable[[Formulas], Callable[..., Probability]],
        given: Probability,
        other: Probability,
        first: Side,
    ) -> Probability:
        reflect = reflections(self._turn)
        reflect_given, reflect_other = select(first, reflect, reflect[::-1])
        swap = first == (reflect[0] != reflect[1])
        given, other = (Probability(p) for p in jnp.broadcast_arrays(given.signed, other.signed))
        given = given.reflected_if(reflect_given)
        other = other.reflected_if(reflect_other)
        result = self._on_family(lambda family: formula(family.transposed_if(swap))(given, other))
        return result.reflected_if(reflect_other)

    def pair_cdf(self, u: Probability, v: Probability) -> Array:
        first, second = reflections(self._turn)
        base = self._on_family(lambda family: family.base_cdf(*unrotated(u, v, self._turn)))
        if isinstance(self._turn, int) and not self._turn:
            return base
        cdf = self._turned_cdf(base, u, v)
        cancelled = (first | second) & (cdf < eps(base.dtype) ** 0.3 * base)
        return rarely(jnp.any(cancelled), lambda: jnp.where(cancelled, PairCopula.pair_cdf(self, u, v), cdf), cdf)

    def _quick_cdf(self, u: Probability, v: Probability) -> Array:
        if isinstance(self._turn, int) and not self._turn:
            return self._on_family(lambda family: family._base_quick_cdf(u, v))
        arguments = unrotated(u, v, self._turn)
        return self._turned_cdf(self._on_family(lambda family: family._base_quick_cdf(*arguments)), u, v)

    def _turned_cdf(self, base: Array, u: Probability, v: Probability) -> Array:
        first, second = reflections(self._turn)
        both = u.value - v.complement.value + base
        return jnp.where(first, jnp.where(second, both, v.value - base), jnp.where(second, u.value - base, base))

    def compute_tau(self, dtype: DTypeLike) -> Array:
        return self._signed(self._on_family(lambda family: jnp.asarray(family.base_tau(), dtype)))

    def compute_rho(self, dtype: DTypeLike) -> Array:
        return self._signed(self._on_family(lambda family: jnp.asarray(family.base_rho(), dtype)))

    def _signed(self, concordance: Array) -> Array:
        return jnp.where(self._turn % 180 == 0, concordance, -concordance)

    def corner_tails(self, dtype: DTypeLike) -> Array:
        corners = self._on_family(lambda family: jnp.asarray(family.base_corners(), dtype))
        first, second = reflections(self._turn)
        corners = jnp.where(first, corners[::-1], corners)
        return jnp.where(second, corners[:, ::-1], corners)

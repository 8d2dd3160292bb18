"""Quarter turns of a parametric family, whether the family and the turn are fixed or chosen by the data."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.core.fit import Fit
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import eps
from jaxcop.numerics.probability import Probability, select
from jaxcop.runtime.mapping import rarely

ROTATIONS = (0, 90, 180, 270)


def reflections(rotation: Any) -> tuple[Any, Any]:
    """Whether a turn reflects the first and the second argument. If it reflects just one, it also swaps them."""
    return (rotation == 90) | (rotation == 180), rotation >= 180


def unrotated(u: Probability, v: Probability, rotation: Any) -> tuple[Probability, Probability]:
    """Where the unrotated density equals the rotated one at (u, v)."""
    first, second = reflections(rotation)
    u, v = u.reflected_if(first), v.reflected_if(second)
    return select(first != second, (v, u), (u, v))


def mirrored(rotation: Any) -> Any:
    """The turn of a copula whose arguments are swapped."""
    return (360 - rotation) % 360


class Rotated(PairCopula):
    """A family's formulas, turned counter-clockwise by the attribute ``rotation``."""

    @abstractmethod
    def _on_family(self, function: Callable[[Any], Any]) -> Any:
        """``function`` of the family instance."""

    @property
    def _turn(self) -> Any:
        return self.rotation  # type: ignore[attr-defined]

    def _density(self, u: Probability, v: Probability) -> Array:
        u, v = unrotated(u, v, self._turn)
        return self._on_family(lambda family: family.base_logpdf(u, v))

    def _conditional(self, given: Probability, other: Probability, first: Side) -> Probability:
        return self._one_sided("base_hfunc", given, other, first)

    def _quantile(self, given: Probability, q: Probability, first: Side) -> Probability:
        return self._one_sided("base_hinv", given, q, first)

    def _one_sided(self, hook: str, given: Probability, other: Probability, first: Side) -> Probability:
        reflect = reflections(self._turn)
        reflect_given, reflect_other = select(first, reflect, reflect[::-1])
        swap = first == (reflect[0] != reflect[1])
        given, other = (Probability(p) for p in jnp.broadcast_arrays(given.signed, other.signed))
        given, other = given.reflected_if(reflect_given), other.reflected_if(reflect_other)
        result = self._on_family(lambda family: getattr(family.transposed_if(swap), hook)(given, other))
        return result.reflected_if(reflect_other)

    def _joint(self, u: Probability, v: Probability) -> Array:
        first, second = reflections(self._turn)
        base = self._on_family(lambda family: family.base_cdf(*unrotated(u, v, self._turn)))
        if isinstance(self._turn, int) and not self._turn:
            return base
        both = u.value - v.complement.value + base
        cdf = jnp.where(first, jnp.where(second, both, v.value - base), jnp.where(second, u.value - base, base))
        cancelled = (first | second) & (cdf < eps(base.dtype) ** 0.3 * base)
        return rarely(jnp.any(cancelled), lambda: jnp.where(cancelled, PairCopula._joint(self, u, v), cdf), cdf)

    def _tau(self, dtype: Any) -> Array:
        return self._signed(self._on_family(lambda family: jnp.asarray(family.base_tau(), dtype)))

    def _rho(self, dtype: Any) -> Array:
        return self._signed(self._on_family(lambda family: jnp.asarray(family.base_rho(), dtype)))

    def _signed(self, concordance: Array) -> Array:
        return jnp.where(self._turn % 180 == 0, concordance, -concordance)

    def _corners(self, dtype: Any) -> Array:
        corners = self._on_family(lambda family: jnp.asarray(family.base_corners(), dtype))
        first, second = reflections(self._turn)
        corners = jnp.where(first, corners[::-1], corners)
        return jnp.where(second, corners[:, ::-1], corners)

    def _refit(self, sample: Sample) -> Fit:
        from jaxcop.copulas.parametric.likelihood import refit

        return refit(self, sample)

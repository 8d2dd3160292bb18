"""An edge whose parameter is a smooth function of its conditioning values, as ``simplified=False`` fits it."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NoReturn, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxcop.copulas.dynamic.links import link_of
from jaxcop.copulas.linked import LinkedPair
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.rotation import Rotated, mirrored
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.core.model import Place, Record, Requirement, is_among
from jaxcop.core.module import holds_numbers, replace, show
from jaxcop.core.slots import Slots
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import at_least, at_most
from jaxcop.runtime.tracing import Tree, cast, is_concrete, poisoned, take

DEGREES = 4
REACH = 20.0


@final
class SmoothPair(LinkedPair):
    """Its first parameter is that of ``pair``, moved on the scale of its link by a sum of terms.

    The links are those of `CovariateEstimator`. Each term is a slope times a Legendre polynomial of one conditioning
    variable, scaled to variance 1.

    Attributes
    ----------
    variables, degrees, slopes
        Each term's variable, by its position in the vine, its degree and its slope. A degree of 0 is a spare place.
    """

    pair: SelectedPair
    variables: Int[Array, " terms"]
    degrees: Int[Array, " terms"]
    slopes: Float[Array, " terms"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.pair.batch_shape

    def at(self, given: Mapping[int, float]) -> PairCopula:
        """Return the plain copula at a value of each conditioning variable, by its position in the vine."""
        self._require_single("at")
        needed = sorted(set(np.asarray(self.variables)[np.asarray(self.degrees) > 0].tolist()))
        if not isinstance(given, Mapping) or not given.keys() >= set(needed):
            raise ValueError(f"Give a dict with a value in (0, 1) for each of the variables {needed}.")
        values = np.array([[given.get(j, 0.5)] for j in np.asarray(self.variables).tolist()])
        family = self.pair._compacted()
        assert isinstance(family, Family)
        moved = moved_by(type(family), family.values, self._shifts(jnp.asarray(values))[0])
        return moved._turned(family.rotation)

    def flip(self) -> Self:
        if any(family.transposed_if is not Family.transposed_if for family in self.pair.families):
            raise ValueError("A varying pair of an asymmetric family cannot be flipped. Keep the order of its edge.")
        return replace(self, pair=self.pair.flip())

    def _shifts(self, values: Float[Array, "terms n"]) -> Float[Array, " n"]:
        return jnp.sum(self.slopes[:, None] * polynomials(self.degrees[:, None], values), axis=0)

    def _family_at(self, sample: Sample) -> PairCopula:
        if sample.variables is None:
            return self._alone
        return Shifted.of(self.pair, self._shifts(sample.variables.upper[self.variables].value))

    @property
    def _typical(self) -> PairCopula:
        return self.pair

    @property
    def _alone(self) -> NoReturn:
        raise ValueError("This pair depends on other variables. Use it in its vine, or call .at({variable: value}).")

    def _compacted(self) -> PairCopula:
        count = int(np.sum(np.asarray(self.degrees) > 0))
        if not count:
            return self.pair._compacted()
        terms = take((self.variables, self.degrees, self.slopes), slice(count))
        return SmoothPair(self.pair._among((self.pair.families[int(self.pair.index)],)), *terms)

    def requirements(self) -> Iterator[Requirement]:
        yield np.shape(self.variables) == np.shape(self.degrees) == np.shape(self.slopes), "A pair has the wrong shape."
        if is_concrete(self):
            yield is_among(self.degrees, range(DEGREES + 1)).all(axis=-1), "A degree is out of range."
        yield from super().requirements()

    def slots(self, dtype: DTypeLike) -> Slots:
        slopes = Slots.within(jnp.asarray(self.slopes, dtype), (-REACH, REACH)).used_if(self.degrees > 0)
        return Slots.joined([self.pair.slots(dtype), slopes])

    def with_values(self, values: Array) -> Self:
        own, slopes = jnp.split(values, [len(self.pair.values)])
        return replace(self, pair=self.pair.with_values(own), slopes=slopes)

    def slot_names(self) -> list[str]:
        return self._kind_at(())[1]

    def _kind_at(self, place: Place) -> tuple[Record, list[str]]:
        labels, names = self.pair._kind_at(place)
        terms = zip(self.variables[place], self.degrees[place], strict=True)
        return labels, names + [f"slope[{variable}^{degree}]" for variable, degree in terms if degree]

    def __repr__(self) -> str:
        if self.batch_shape or not holds_numbers(self.degrees, kinds="i") or not holds_numbers(self.slopes):
            return f"SmoothPair({self.pair!r}, slopes={show(self.slopes)})"
        terms = zip(self.variables, self.degrees, self.slopes, strict=True)
        return " ".join([repr(self.pair), *(f"{slope:+.3g} P{degree}(u{j})" for j, degree, slope in terms if degree)])


@final
class Shifted(Rotated):
    """`Shifted` is one of some families, whose first parameter has a shift of its own in each row."""

    families: tuple[type[Family], ...] = eqx.field(static=True)
    index: Array
    rotation: Array
    values: tuple[Array, ...]
    shifts: Float[Array, " n"]

    @staticmethod
    def of(pair: SelectedPair, shifts: Array) -> "Shifted":
        return Shifted(pair.families, pair.index, pair.rotation, tuple(cast(pair.values, shifts.dtype)), shifts)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def flip(self) -> Self:
        return replace(self, rotation=mirrored(self.rotation))

    def _on_family(self, function: Callable[[Family], Tree]) -> Tree:
        def branch(i: int, values: tuple[Array, ...], shifts: Array) -> Tree:
            family = self.families[i]
            own = [
                jnp.where(self.index == i, value, p.harmless)
                for p, value in zip(family.parameters, values, strict=False)
            ]
            return function(moved_by(family, own, jnp.where(self.index == i, shifts, 0)))

        branches = [jax.checkpoint(partial(branch, i)) for i in range(len(self.families))]
        return poisoned(lax.switch(self.index, branches, self.values, self.shifts), jnp.isnan(self.values[0]))


def moved_by(family: type[Family], values: list[Array], shifts: Array) -> Family:
    if not values:
        return family._unchecked([])
    link = link_of(family)
    low, high = (link.parameter_at(jnp.asarray(end, shifts.dtype)) for end in link.reach)
    centre = at_most(at_least(values[0], low), high)
    moved = link.parameter_at(at_most(at_least(link.state_at(centre) + shifts, link.reach[0]), link.reach[1]))
    # A parameter that lies on its bound, beyond the link's reach, stays there if nothing shifts it.
    return family._unchecked([jnp.where(shifts == 0, moved + (values[0] - centre), moved), *values[1:]])


def polynomials(degrees: Int[Array, "..."], u: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return Legendre's on the unit line, with variance 1. The degree 0 gives 0."""
    x = 2 * u - 1
    each = (
        3**0.5 * x,
        5**0.5 / 2 * (3 * x**2 - 1),
        7**0.5 / 2 * (5 * x**2 - 3) * x,
        3 / 8 * ((35 * x**2 - 30) * x**2 + 3),
    )
    return sum(jnp.where(degrees == k + 1, own, 0) for k, own in enumerate(each))  # type: ignore[return-value]

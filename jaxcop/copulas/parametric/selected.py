"""A pair-copula whose family and rotation are data, so that one compiled program serves every choice."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.catalogue import FamilyName, family_named
from jaxcop.copulas.parametric.family import Family, boxes
from jaxcop.copulas.parametric.rotation import ROTATIONS, Rotated, mirrored, reflections, unrotated
from jaxcop.core.model import Place, Record, Requirement, dtype_of, is_among, required_where
from jaxcop.core.module import holds_numbers, replace, show
from jaxcop.core.slots import Slots
from jaxcop.numerics.elementary import h_floor
from jaxcop.numerics.fusion import joined
from jaxcop.numerics.probability import Probability, select
from jaxcop.runtime.mapping import only_if
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import Tree, host, is_concrete, library, pad_rows, poisoned, take


def width_of(families: Sequence[type[Family]]) -> int:
    return max(1, *(len(family.parameters) for family in families))


@final
class SelectedPair(Rotated):
    """A `SelectedPair` is one of ``families``, as chosen in a batched or traced fit.

    Parameters can be read by name, as in ``.theta``.
    """

    families: tuple[type[Family], ...] = eqx.field(static=True)
    index: Array
    rotation: Array
    values: Array

    @staticmethod
    def of(pair: Family, families: tuple[type[Family], ...], dtype: DTypeLike) -> "SelectedPair":
        padding = [0.0] * (width_of(families) - len(pair.parameters))
        values = library(pair).asarray([*pair.values, *padding], dtype)
        return SelectedPair(families, host(np.int32(families.index(type(pair)))), host(np.int32(pair.rotation)), values)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.values)[:-1]

    @property
    def family(self) -> np.ndarray:
        """Return the name of each member's family."""
        return np.array([family.name for family in self.families])[np.asarray(self.index)]

    def __getattr__(self, name: str) -> Array:
        families = () if name.startswith("_") or name == "families" else self.families
        slots = np.array([[*(p.name for p in family.parameters), name].index(name) for family in families])
        present = slots < [len(family.parameters) for family in families]
        if not present.any():
            raise AttributeError(f"None of this pair's candidate families has a parameter {name!r}.")
        slot = jnp.asarray(slots * present)[self.index]
        values = jnp.take_along_axis(jnp.asarray(self.values), slot[..., None], axis=-1)[..., 0]
        return jnp.where(jnp.asarray(present)[self.index], values, jnp.nan)

    def flip(self) -> Self:
        def transposed(pair: SelectedPair) -> Array:
            return pair._on_family(
                lambda f: pair.values.at[: len(f.values)].set(
                    jnp.asarray(f.transposed_if(True).values, pair.values.dtype)
                )
            )

        for _ in self.batch_shape:
            transposed = jax.vmap(transposed)
        return replace(
            self, rotation=mirrored(self.rotation), values=transposed(jax.tree.map(jnp.asarray, self)), names=None
        )

    def _among(self, families: tuple[type[Family], ...]) -> Self:
        """Return the same pairs with another list of families, which holds all that are chosen."""
        xp = library(self)
        places = np.array([families.index(own) if own in families else 0 for own in self.families], np.int32)
        width = width_of(families)
        values = pad_rows(xp.asarray(self.values)[..., :width], width, -1)
        return replace(self, families=families, index=xp.asarray(places)[xp.asarray(self.index)], values=values)

    def _on_family(self, function: Callable[[Family], Tree]) -> Tree:
        def branch(i: int, values: Array) -> Tree:
            # Under vmap every branch runs, and another family's values would hold a root search for its whole cap.
            family = self.families[i]
            harmless = pad_rows(np.array([p.harmless for p in family.parameters], values.dtype), len(values), 0)
            return function(family._unchecked(jnp.where(self.index == i, values, harmless)))

        # Without the checkpoints, a gradient would fill in the intermediates of every branch that is not taken.
        branches = [jax.checkpoint(partial(branch, i)) for i in range(len(self.families))]
        return poisoned(lax.switch(self.index, branches, self.values), jnp.isnan(self.values[0]))

    def _density_and_conditionals(self, u: Probability, wanted: Bool[Array, "2"]) -> tuple[Array, Probability]:
        """Return `log_density` and the floored `_both_conditionals`, which share their transforms of u.

        A conditional cdf that is not wanted may be any probability.
        """
        floor = h_floor(u.signed.dtype)
        if is_wide():  # a GPU is faster with shorter kernels, although they repeat some work
            return self.log_density(u), select(wanted[:, None], self._both_conditionals(u).floored(floor), u)
        first, second = reflections(self.rotation)
        swap = first != second
        wanted = jnp.where(swap, wanted[::-1], wanted)
        plain = Probability(joined([own.signed[None] for own in unrotated(u[0], u[1], self.rotation)], 0))

        def of_family(family: Family) -> tuple[Array, Array]:
            table = family._tabulated(plain)

            def conditional(j: int) -> Array:
                h = family.transposed_if(j == 0).base_hfunc(take(table, 1 - j), take(table, j))
                return h.floored(floor).signed

            both = [only_if(wanted[j], partial(conditional, j), plain.signed[j])[None] for j in range(2)]
            return family.base_logpdf(take(table, 0), take(table, 1)), joined(both, 0)

        density, h = self._on_family(of_family)
        h = jnp.where(swap, h[::-1], h)
        return density, Probability(h).reflected_if(jnp.stack([first, second])[:, None])

    def _compacted(self) -> PairCopula:
        family = self.families[int(self.index)]
        values = library(self.values).asarray(self.values)
        if is_concrete(values) and np.isnan(values[0]) and not family.parameters:
            return self  # plain independence would hide the failure
        return family._unchecked([library(value).array(value) for value in values], int(self.rotation))

    def slots(self, dtype: DTypeLike) -> Slots:
        lower, upper, reciprocal = boxes(self.families, len(self.values), dtype)
        return Slots(jnp.asarray(self.values, dtype), lower[self.index], upper[self.index], reciprocal[self.index])

    def _slots_on_host(self) -> Slots:
        dtype = dtype_of(self)
        limits = boxes(self.families, self.values.shape[-1], dtype, np)
        return Slots(host(np.asarray(self.values, dtype)), *take(limits, np.asarray(self.index)))

    def with_values(self, values: Array) -> Self:
        return replace(self, values=values)

    def requirements(self) -> Iterator[Requirement]:
        yield np.shape(self.values) == (*np.shape(self.index), width_of(self.families)), "A pair has the wrong shape."
        if is_concrete(self):
            yield is_among(self.index, range(len(self.families))), "A family's number is out of range."
            yield is_among(self.rotation, ROTATIONS), "A rotation is out of range."
        values = library(self).moveaxis(library(self).asarray(self.values), -1, 0)
        for k, family in enumerate(self.families):
            yield from required_where(self.index == k, family._unchecked(values))

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        return jnp.stack([family._unchecked(self.values).count_parameters(dtype) for family in self.families])[
            self.index
        ]

    def slot_names(self) -> list[str]:
        return [parameter.name for parameter in self.families[int(self.index)].parameters]

    def _kind_at(self, place: Place) -> tuple[Record, list[str]]:
        family = self.families[int(self.index[place])]
        labels: Record = {"family": family.name, "rotation": int(self.rotation[place])}
        return labels, [parameter.name for parameter in family.parameters]

    def __repr__(self) -> str:
        readable = holds_numbers(self.index, self.rotation, kinds="i") and holds_numbers(self.values)
        if readable and not self.batch_shape and self._compacted() is not self:
            return repr(self._compacted())
        return f"SelectedPair({' | '.join(family.name for family in self.families)}, values={show(self.values)})"


def pair_from_tau(family: FamilyName, tau: ArrayLike, **others: ArrayLike) -> PairCopula:
    """Do what `Family.from_tau` does, also under ``jit`` and ``vmap``, where the sign of tau is not known yet.

    Examples
    --------
    >>> pairs = jax.vmap(lambda tau: jc.pair_from_tau("clayton", tau))(jax.numpy.array([-0.5, 0.5]))
    >>> pairs[0], pairs[1]
    (Clayton(theta=2, rotation=90), Clayton(theta=2))
    """
    kind = family_named(family)
    if is_concrete(tau) or not kind._rotatable():
        return kind.from_tau(tau, None, **others)
    signed = jnp.asarray(tau)
    plain = kind.from_tau(jnp.abs(signed), None, **others)
    return replace(SelectedPair.of(plain, (kind,), dtype_of(plain)), rotation=jnp.int32(90) * (signed < 0))

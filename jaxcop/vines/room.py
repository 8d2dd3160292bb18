"""A vine's pairs and points with room to spare, so that ordinary vines of every size and kind share their programs."""

import math

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.kernel.model import KernelCopula
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.catalogue import in_standard_order, with_the_usual
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.copulas.union import UnionPair
from jaxcop.core.module import replace
from jaxcop.runtime.room import room_for_variables
from jaxcop.runtime.tracing import host, library, pad_rows

_MOST_WORK = 2**25
"""Rows times the square of the variables. Beyond this, a program for the vine's own shape soon pays for itself."""
_FEWEST_ATOMS = 256


def is_ordinary(dim: int, rows: int) -> bool:
    return rows * room_for_variables(dim) ** 2 <= _MOST_WORK


def roomy_pairs(pairs: PairCopula) -> PairCopula | None:
    """Return the same concrete pairs in a form that many share, or None if their kind has none."""
    if isinstance(pairs, SelectedPair):
        return pairs._among(with_the_usual(pairs.families))
    if not isinstance(pairs, UnionPair):
        return pairs if isinstance(pairs, KernelCopula) else None
    options = tuple(map(roomy_pairs, pairs.options))
    if any(option is None for option in options):
        return None
    parametric = [option for option in options if isinstance(option, SelectedPair)]
    if len(parametric) < len(options):
        return replace(pairs, options=options)
    families = in_standard_order(family for option in parametric for family in option.families)
    return jax.tree.map(lambda *parts: pairs._picked(parts), *(option._among(families) for option in parametric))


def refitted_pairs(own: PairCopula, roomy: PairCopula) -> PairCopula:
    """Give pairs the parameters of a batch of the same shape that `roomy_pairs` made of them."""
    if isinstance(own, SelectedPair):
        return replace(own, values=roomy.values[..., : own.values.shape[-1]])  # type: ignore[attr-defined]
    if not isinstance(own, UnionPair):
        return roomy
    if isinstance(roomy, UnionPair):
        return replace(own, options=tuple(map(refitted_pairs, own.options, roomy.options)))
    values = roomy.values  # type: ignore[attr-defined]
    xp = library(own, values)

    def share_of(i: int) -> PairCopula:
        """An option that is not chosen holds zeros, or NaN after a failure."""
        return replace(roomy, values=xp.where((own.index == i)[..., None], values, 0 * values))

    return replace(own, options=tuple(refitted_pairs(option, share_of(i)) for i, option in enumerate(own.options)))


def widened(points: Float[Array, "... columns"], dim: int) -> Array:
    """Add the spare variables to each set of ``dim`` columns, such as the values and their left limits."""
    sets = np.reshape(np.asarray(points), (*points.shape[:-1], points.shape[-1] // dim, dim))
    wider = pad_rows(sets, room_for_variables(dim), -1, 0.5)
    return host(wider.reshape(*points.shape[:-1], math.prod(wider.shape[-2:])))


def narrowed(results: Array, dim: int, axes: int) -> Array:
    """Undo `widened` for results that have so many axes, and a column for each variable."""
    variables = room_for_variables(dim)
    if results.ndim < axes or results.shape[-1] < variables:
        return results
    is_real = np.arange(results.shape[-1]) % variables < dim
    return jax.device_put(np.compress(is_real, np.asarray(results), axis=-1))


def for_spare_variables(extra: Array) -> Array:
    """Lengthen the (d, 2, k) intervals of the variables, which end in infinities."""
    array = np.asarray(extra)
    most = int(np.isfinite(array).sum(axis=-1).max())
    size = max(_FEWEST_ATOMS, 1 << most.bit_length())
    return host(pad_rows(pad_rows(array[..., :size], size, -1, np.inf), room_for_variables(len(array)), 0, np.inf))

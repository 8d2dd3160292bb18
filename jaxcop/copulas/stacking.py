"""Putting pair-copulas of any types into one batch, as the edges of a vine are held."""

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxcop.copulas.bernstein.grid import GridCopula
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.catalogue import in_standard_order
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.copulas.union import UnionPair
from jaxcop.core.module import replace
from jaxcop.runtime.tracing import host, is_float, library, stack


def stacked(pairs: list[PairCopula], dtype: DTypeLike) -> PairCopula:
    """Make a batch that holds these pairs, whatever their types."""
    forms = [_stackable(pair, pairs, dtype) for pair in pairs]
    forms = jax.tree.map(lambda leaf: library(leaf).asarray(leaf, dtype if is_float(leaf) else None), forms)
    kinds = [(jax.tree.structure(form), tuple(map(np.shape, jax.tree.leaves(form)))) for form in forms]
    distinct = list(dict.fromkeys(kinds))
    if len(distinct) == 1:
        return stack(forms)
    options = [
        stack([form if own == kind else forms[kinds.index(kind)] for form, own in zip(forms, kinds, strict=True)])
        for kind in distinct
    ]
    return UnionPair(host(np.array([distinct.index(kind) for kind in kinds], np.int32)), tuple(options))


def _stackable(pair: PairCopula, others: list[PairCopula], dtype: DTypeLike) -> PairCopula:
    """Return an equal pair in a form that as many as possible of the others can take too."""
    if isinstance(pair, Family):
        families = in_standard_order(type(other) for other in others if isinstance(other, Family))
        return SelectedPair.of(pair, families, dtype)
    if isinstance(pair, GridCopula) and pair.cells is None:
        shapes = {other.shape for other in others if isinstance(other, type(pair)) and other.cells is None}
        if len(shapes) > 1:
            padded = pair.padded((max(map(max, shapes)),) * 2)
            return replace(padded, sizes=library(pair.sizes).asarray(pair.m, np.int32))
    return pair

"""Making one batch of copulas whose families differ."""

from collections.abc import Iterable

import numpy as np

from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.independence import Independence
from jaxcop.copulas.stacking import stacked
from jaxcop.core.model import anonymous, dtype_of
from jaxcop.runtime import tracing
from jaxcop.vines.structure import edge_mask
from jaxcop.vines.vine import Vine


def stack(copulas: Iterable[PairCopula] | Iterable[Vine]) -> PairCopula | Vine:
    """Make a batch of pair-copulas of any types, or of vines of one size with any structures and pairs.

    Examples
    --------
    >>> jc.stack([jc.Clayton(2.0, rotation=90), jc.StudentT(0.5, 4.0)]).kendall_tau().round(3).tolist()
    [-0.5, 0.333]
    """
    listed = list(copulas)
    pairs = [anonymous(each._presented()) for each in listed if isinstance(each, PairCopula) and each.dim == 2]
    vines = [each for each in listed if isinstance(each, Vine)]
    if not listed or len(listed) not in (len(pairs), len(vines)) or any(each.batch_shape for each in listed):
        raise ValueError("stack takes a list of single pair-copulas, or a list of single vines.")
    return stacked(pairs, dtype_of(pairs)) if pairs else _stacked_vines(vines)


def _stacked_vines(vines: list[Vine]) -> Vine:
    if len({(vine.dim, vine.structure.trees, vine.names) for vine in vines}) > 1:
        raise ValueError(
            "These vines differ in their variables or in the trees of their structures. Give each the same "
            "variables and all its trees; vine.truncate then drops the later ones."
        )
    first = vines[0]
    mask = edge_mask(first.structure.trees, first.dim)
    edges = [[edge.copula for edge in vine.edges()] for vine in vines]
    pairs = [pair for own in edges for pair in own] or [Independence()]
    starts = np.cumsum([0, *map(len, edges)])[:-1, None, None]
    # A slot that is not in use holds any valid pair.
    places = np.minimum(starts + np.cumsum(mask).reshape(mask.shape) - 1, len(pairs) - 1)
    structure, truncation = tracing.stack([(vine.structure, vine.truncation) for vine in vines])
    return Vine(structure, tracing.take(stacked(pairs, dtype_of(pairs)), places), truncation, names=first.names)

"""An order for categories that have none, in which a copula can best follow the other columns."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxcop.core.module import replace
from jaxcop.joint.table.columns import Column
from jaxcop.joint.table.features import Tally

_COMMONEST_LEVELS = 20
_PRIOR_ROWS = 5
"""They draw the means of a rare category to the centre."""


def with_orders(layout: Sequence[Column], x: np.ndarray, weights: np.ndarray) -> tuple[Column, ...]:
    """Order each column's categories along the direction in which their means of the other columns differ most."""
    if not any(column.is_unordered for column in layout):
        return tuple(layout)
    scores = [_scores(column, own, weights) for column, own in zip(layout, x.T, strict=True)]

    def ordered(j: int) -> Column:
        others = np.hstack([np.zeros((len(x), 1)), *scores[:j], *scores[j + 1 :]])
        known = ~np.isnan(x[:, j])
        codes, size = x[known, j].astype(int), len(layout[j].categories)
        counts = np.bincount(codes, weights[known], size)
        sums = np.column_stack([np.bincount(codes, (weights * own)[known], size) for own in others.T])
        means = sums / (counts + _PRIOR_ROWS)[:, None]
        direction = np.linalg.svd(means * np.sqrt(counts)[:, None], full_matrices=False)[2][0]
        places = means @ direction * np.sign(direction[np.abs(direction).argmax()])
        return replace(layout[j], order=tuple(np.argsort(places, kind="stable").tolist()))

    return tuple(ordered(j) if column.is_unordered else column for j, column in enumerate(layout))


def _scores(column: Column, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    tally = Tally.of(x, weights)
    if len(tally.values) < 2:
        return np.zeros((len(x), 0))
    if not column.is_unordered:
        return np.nan_to_num(special.ndtri(tally.midranks(x)[0]))[:, None]
    common = np.argsort(-tally.counts, kind="stable")[:_COMMONEST_LEVELS]
    shares = tally.counts[common] / tally.total
    return np.nan_to_num(((x[:, None] == tally.values[common]) - shares + 0 * x[:, None]) / np.sqrt(shares))

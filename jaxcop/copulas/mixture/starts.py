"""Where the search for a mixture begins."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxcop.copulas.parametric.family import Family


def starting_points(families: Sequence[type[Family]], starts: int, subsets: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give each start's weights, and each component's Kendall's tau along the sign of the data's: NaN for its fit
    alone.

    After the even start, each gives one component a small weight far from the others, since rival optima differ in
    which component takes up a small cluster of rows. With ``subsets``, every subset gets its share of these.
    """
    size = len(families)
    two_sided = [k for k, family in enumerate(families) if family.parameters and not family._rotatable()]
    movable = [k for k, family in enumerate(families) if family.parameters]
    outliers = [(k, -0.6) for k in two_sided] + [(k, 0.9) for k in movable] + [(k, 0.05) for k in movable]
    design = [(np.ones(size), np.full(size, np.nan))]
    for k, tau in outliers:
        alone = np.arange(size) == k
        design.append((np.where(alone, 0.4 if tau == 0.05 else 0.1, 1.0), np.where(alone, tau, np.nan)))
    for i in range(len(design), starts):
        spread = i * np.sqrt(np.arange(2 * size) * 4 + 2.0 + np.pi) % 1
        lowest = np.where(np.isin(np.arange(size), two_sided), -0.9, 0)
        design.append((0.05 + spread[:size] ** 2, lowest + (0.93 - lowest) * spread[size:]))
    masks = itertools.product((1, 0), repeat=size) if subsets else [(1,) * size]
    rows = {}
    for mask in map(np.array, masks):
        for weights, taus in design[: starts if mask.sum() > 1 else mask.sum()]:
            row = weights * mask / np.sum(weights * mask), np.where(mask, taus, np.nan)
            rows[np.array(row).tobytes()] = row
    return tuple(np.array(column) for column in zip(*rows.values(), strict=True))  # type: ignore[return-value]

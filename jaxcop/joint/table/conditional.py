"""The law of one column given all the others, by integrating the density over pieces of its margin."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcop.joint.table.margin import Margin

_EDGES = special.ndtr(np.linspace(-6, 6, 481))


class Pieces(NamedTuple):
    """`Pieces` cuts the unit line into a margin's wide values and short stretches between them, in order."""

    upper: np.ndarray
    lower: np.ndarray
    is_wide: np.ndarray

    @staticmethod
    def of(margin: Margin) -> "Pieces":
        upper, lower = margin.interval(margin.wide_values)
        is_inside = np.searchsorted(lower, _EDGES, "right") > np.searchsorted(upper, _EDGES, "left")
        ends = np.unique(np.r_[upper, lower, _EDGES[~is_inside]])
        ends = ends[np.r_[True, np.diff(ends) > 1e-12]]
        middles = (ends[1:] + ends[:-1]) / 2
        return Pieces(ends[1:], ends[:-1], np.searchsorted(lower, middles) > np.searchsorted(upper, middles))

    @property
    def middle(self) -> np.ndarray:
        is_inner = (self.lower > 0) & (self.upper < 1)
        scores = special.ndtri(np.where(is_inner, [self.lower, self.upper], 0.5)).mean(axis=0)
        return np.where(is_inner, special.ndtr(scores), (self.lower + self.upper) / 2)

    def for_copula(self) -> np.ndarray:
        return np.where(self.is_wide, [self.upper, self.lower], self.middle)

    def cdf(self, chances: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Give each row's chance of the unit line up to its own p."""
        passed = np.clip((p[:, None] - self.lower) / (self.upper - self.lower), 0, 1)
        return np.minimum(np.sum(chances * passed, axis=1), 1)

    def quantiles(self, chances: np.ndarray, levels: np.ndarray) -> np.ndarray:
        passed = np.cumsum(chances, axis=1)
        piece = np.stack([np.sum(passed[:, :-1] < level, axis=1) for level in levels], axis=1)
        unused = (np.take_along_axis(passed, piece, 1) - levels) / np.take_along_axis(chances, piece, 1)
        inside = self.upper[piece] - unused * (self.upper - self.lower)[piece]
        return np.where(self.is_wide[piece], self.middle[piece], inside)

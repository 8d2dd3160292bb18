"""What a column's values show before any smoothing: a grid, atoms and natural bounds."""

from typing import NamedTuple

import numpy as np
from scipy import stats

Bounds = tuple[float, float]

_ON_THE_GRID = 0.95
"""A few values with more digits, as a mean of three readings has, do not make the grid finer."""
_FEWEST_FOR_A_GRID = 6
_FEWEST_TIES = 5
_NEIGHBOURS = 30
_SIGNIFICANCE = 1e-3
_PASSES = 3
_LEAST_CAP = 0.01
_MOST_POINTS = 200_000


class Tally(NamedTuple):
    """A `Tally` holds a column's distinct values in order, and how often each counts."""

    values: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(x: np.ndarray, weights: np.ndarray) -> "Tally":
        used = ~np.isnan(x) & (weights > 0)
        values, places = np.unique(x[used], return_inverse=True)
        return Tally(values, np.bincount(places, weights[used], len(values)))

    @property
    def total(self) -> float:
        return float(self.counts.sum())

    def points(self, step: float) -> np.ndarray:
        """Return equally weighted points. Spread evenly over their cells, tied values do not shrink a kernel."""
        size = int(np.clip(round(self.total), len(self.values), max(_MOST_POINTS, len(self.values))))
        ends = np.cumsum(self.counts)
        places = (np.arange(size) + 0.5) * ends[-1] / size
        cells = np.searchsorted(ends, places)
        return self.values[cells] + step * (0.5 - (ends[cells] - places) / self.counts[cells])

    def midranks(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the middle of each x's share of the unit line, as `pseudo_obs` does, and half of that share."""
        places = np.minimum(np.searchsorted(self.values, x), len(self.values) - 1)
        counts = self.counts[places] + 0 * x
        return (np.cumsum(self.counts)[places] - counts / 2) / self.total, counts / 2 / self.total


def grid_of(tally: Tally) -> float:
    """Find the coarsest usual step that the values are multiples of, or 0."""
    values, counts = tally
    if not np.any(values % 1):
        return float(np.gcd.reduce(values.astype(np.int64)) or 1) if np.abs(values).max() < 2**53 else 0.0
    is_single = np.array_equal(values.astype(np.float32), values)
    tolerance = np.abs(values) * (2e-7 if is_single else 1e-14)
    weights = np.minimum(counts, np.quantile(counts, 0.9)) * (values != 0)
    for step in (factor / 10**digits for digits in range(12) for factor in (1, 0.5, 0.25, 0.2)):
        fits = (np.abs(values - np.rint(values / step) * step) <= tolerance) & (tolerance < 0.02 * step)
        if weights @ fits >= _ON_THE_GRID * weights.sum() and fits.sum() >= min(_FEWEST_FOR_A_GRID, len(values)):
            return step
    return 0.0


def surplus(tally: Tally, step: float) -> np.ndarray:
    """Return the part of each count that is an atom: what its neighbours on the grid do not explain, or a heavy tie."""
    values, counts = tally
    if not step:
        return np.where(counts >= _FEWEST_TIES * np.median(counts), counts, 0)
    found = np.zeros(len(values))
    for _ in range(_PASSES):
        rest = counts - found
        expected = np.fmax(_mean_before(values / step, rest), _mean_before(-values[::-1] / step, rest[::-1])[::-1])
        chances = stats.poisson.sf(np.ceil(counts) - 1, expected)
        found = np.where((chances < _SIGNIFICANCE) & (counts >= _FEWEST_TIES), counts - expected, 0)
    return found


def _mean_before(cells: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the mean count of the cells below each, back to where they hold enough rows."""
    before = np.cumsum(counts) - counts
    first = np.maximum(np.searchsorted(before, before - _NEIGHBOURS, "right") - 1, 0)
    return (before - before[first]) / np.where(cells > cells[first], cells - cells[first], np.nan)


def natural_bounds(tally: Tally, atoms: np.ndarray, step: float) -> Bounds:
    """A column keeps its sign, stays under 1 or 100 if it presses against that, and ends at an atom at its end."""
    values = tally.values
    mirrored = Tally(-values[::-1], tally.counts[::-1])
    low, high = -_upper_bound(mirrored, atoms[::-1], step), _upper_bound(tally, atoms, step)
    if values[0] >= 0 and len(values) > 3:
        reach = 2 * values[-3] - np.quantile(values, 0.9, weights=tally.counts, method="inverted_cdf")
        high = min([high, *(cap for cap in (1.0, 100.0) if values[-1] <= cap <= reach)])
    return low, high


def _upper_bound(tally: Tally, atoms: np.ndarray, step: float) -> float:
    largest = float(tally.values[-1])
    if atoms[-1] >= _LEAST_CAP * tally.total:
        return largest
    return np.inf if largest > 0 else -step if largest < 0 else 0.0

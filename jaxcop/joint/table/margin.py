"""The law of one column: some atoms, and a continuous rest that is given by a table."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import numpy as np
from scipy import special

from jaxcop.core.module import Module
from jaxcop.numerics.normal import LOG_SQRT_2PI

NEAREST_END = 1e-15
"""A point's cdf is kept this far from 0 and 1."""
FARTHEST_SCORE = 7.5
_NEWTON_STEPS = 4


class Curve(NamedTuple):
    """It holds increasing values, the normal scores of their cdf, and the slopes of those scores."""

    knots: np.ndarray
    scores: np.ndarray
    slopes: np.ndarray

    @staticmethod
    def of(knots: np.ndarray, below: np.ndarray, above: np.ndarray, density: np.ndarray) -> "Curve":
        """Make it from both tails and the density. Knots that rounding has merged are left out."""
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        usable = np.isfinite(knots + scores + density) & (np.abs(scores) <= FARTHEST_SCORE + 0.1)
        knots, scores, density = (part[usable] for part in (knots, scores, density))
        apart = [part[1:] > np.maximum.accumulate(part)[:-1] for part in (knots, scores)]
        knots, scores, density = (part[np.r_[True, apart[0] & apart[1]]] for part in (knots, scores, density))
        secants = np.diff(scores) / np.diff(knots)
        # Steeper than this, a cubic could turn back between two knots.
        steepest = 2.9 * np.minimum(np.r_[secants[0], secants], np.r_[secants, secants[-1]])
        slopes = density * np.exp(scores**2 / 2 + LOG_SQRT_2PI)
        return Curve(knots, scores, np.clip(slopes, 1e-6 * steepest, steepest))

    def score_and_slope(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate by cubics, and by straight lines beyond the ends."""
        spline = self._spline()
        inside = np.clip(x, self.knots[0], self.knots[-1])
        slope = spline(inside, 1)
        return spline(inside) + slope * (x - inside), slope

    def value_at(self, scores: np.ndarray) -> np.ndarray:
        spline = self._spline()
        target = np.clip(scores, self.scores[0], self.scores[-1])
        cell = np.clip(np.searchsorted(self.scores, target), 1, len(self.knots) - 1)
        x = np.interp(target, self.scores, self.knots)
        for _ in range(_NEWTON_STEPS):
            x = np.clip(x - (spline(x) - target) / spline(x, 1), self.knots[cell - 1], self.knots[cell])
        return x

    def _spline(self) -> Callable[..., np.ndarray]:
        from scipy.interpolate import CubicHermiteSpline

        return CubicHermiteSpline(*self)


@final
class Margin(Module):
    """It is the law of one column of a `TableDistribution`, on plain NumPy arrays. Categories count from 0.

    Attributes
    ----------
    description
        What was fitted.
    atoms, masses
        The values that have a probability of their own, in order.
    """

    description: str = eqx.field(static=True)
    freedom: float = eqx.field(static=True)
    atoms: np.ndarray
    masses: np.ndarray
    table: np.ndarray
    """The rows of a `Curve`, which is empty for a discrete column."""
    support: np.ndarray

    @staticmethod
    def continuous(description: str, freedom: float, curve: Curve, support: tuple[float, float]) -> "Margin":
        return Margin(description, float(freedom), np.zeros(0), np.zeros(0), np.array(curve), np.array(support, float))

    @staticmethod
    def discrete(description: str, freedom: float, atoms: np.ndarray, masses: np.ndarray) -> "Margin":
        atoms = np.asarray(atoms, float)[masses > 0]
        shares = masses[masses > 0] / masses.sum()
        return Margin(description, float(freedom), atoms, shares, np.zeros((3, 0)), atoms[[0, -1]])

    @property
    def curve(self) -> Curve:
        return Curve(*np.asarray(self.table))

    @property
    def rest(self) -> float:
        """Give the probability of the continuous part."""
        return 1 - float(np.sum(self.masses)) if self.table.size else 0.0

    def interval(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the cdf, and its limit from the left."""
        passed = np.r_[0, np.cumsum(self.masses)]
        upper = passed[np.searchsorted(self.atoms, x, "right")]
        lower = passed[np.searchsorted(self.atoms, x, "left")]
        smooth = self.rest * special.ndtr(self.curve.score_and_slope(x)[0]) if self.table.size else 0 * x
        margin = np.where(upper > lower, 0, NEAREST_END)
        return np.clip(upper + smooth, margin, 1 - margin), np.clip(lower + smooth, margin, 1 - margin)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        """Give the log of an atom's probability, and elsewhere of the density."""
        found = np.where(np.isnan(x), np.nan, -np.inf)
        if self.table.size:
            score, slope = self.curve.score_and_slope(x)
            outside = (x < self.support[0]) | (x > self.support[1])
            found = np.where(outside, found, np.log(self.rest * slope) - score**2 / 2 - LOG_SQRT_2PI)
        if self.atoms.size:
            nearest = np.minimum(np.searchsorted(self.atoms, x), len(self.atoms) - 1)
            found = np.where(self.atoms[nearest] == x, np.log(self.masses)[nearest], found)
        return found

    def quantile(self, p: np.ndarray) -> np.ndarray:
        upper, lower = self.interval(self.atoms)
        following = np.searchsorted(upper, p)
        atom = np.r_[self.atoms, self.support[1]][following]
        if not self.table.size:
            return np.where(np.isnan(p), np.nan, atom)
        share = (p - np.r_[0, np.cumsum(self.masses)][following]) / self.rest
        smooth = self.curve.value_at(special.ndtri(np.clip(share, 0, 1)))
        return np.where(p >= np.r_[lower, np.inf][following], atom, smooth)

    def __repr__(self) -> str:
        return f"Margin({self.description})"

"""The law of one column: some atoms, and a smooth rest that is given by a table and may be rounded to a grid.

Concrete values are worked in NumPy, in float64 and without compiling, and traced ones in JAX.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple, final

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jax import Array

from jaxcop.core.model import Requirement
from jaxcop.distributions.base import Distribution
from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.tracing import host, is_concrete, library

NEAREST_END = 1e-15
"""A point's cdf is kept this far from 0 and 1."""
FARTHEST_SCORE = 7.5
_NEWTON_STEPS = 4
_NARROW = 1e-4
"""Across fewer normal scores than this, a cell's mass is its density times its width, which keeps more digits."""
Numbers = np.ndarray | Array


def _special(xp: ModuleType) -> ModuleType:
    return scipy.special if xp is np else jax.scipy.special


class Curve(NamedTuple):
    """A `Curve` holds increasing values, the normal scores of their cdf, and the slopes of those scores."""

    knots: np.ndarray
    scores: np.ndarray
    slopes: np.ndarray

    @staticmethod
    def of(knots: np.ndarray, below: np.ndarray, above: np.ndarray, density: np.ndarray) -> "Curve":
        """Make it from both tails and the density. Knots that rounding has merged are left out."""
        scores = np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above))
        usable = np.isfinite(knots + scores + density) & (np.abs(scores) <= FARTHEST_SCORE + 0.1)
        knots, scores, density = (part[usable] for part in (knots, scores, density))
        apart = [part[1:] > np.maximum.accumulate(part)[:-1] for part in (knots, scores)]
        knots, scores, density = (part[np.r_[True, apart[0] & apart[1]]] for part in (knots, scores, density))
        secants = np.diff(scores) / np.diff(knots)
        # Steeper than this, a cubic could turn back between two knots.
        steepest = 2.9 * np.minimum(np.r_[secants[0], secants], np.r_[secants, secants[-1]])
        slopes = density * np.exp(scores**2 / 2 + LOG_SQRT_2PI)
        return Curve(knots, scores, np.clip(slopes, 1e-6 * steepest, steepest))

    def score_and_slope(self, x: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate by cubics, and by straight lines beyond the ends."""
        xp = library(self, x)
        knots = xp.asarray(self.knots)
        inside = xp.clip(x, knots[0], knots[-1])
        score, slope = self._cubic(inside, xp.clip(xp.searchsorted(knots, inside), 1, len(knots) - 1))
        return score + slope * (x - inside), slope

    def value_at(self, scores: Numbers) -> np.ndarray:
        xp = library(self, scores)
        knots, own = xp.asarray(self.knots), xp.asarray(self.scores)
        target = xp.clip(scores, own[0], own[-1])
        cell = xp.clip(xp.searchsorted(own, target), 1, len(knots) - 1)
        left, right = knots[cell - 1], knots[cell]
        x = left + (right - left) * (target - own[cell - 1]) / xp.maximum(own[cell] - own[cell - 1], 1e-30)
        for _ in range(_NEWTON_STEPS):
            score, slope = self._cubic(x, cell)
            x = xp.clip(x - (score - target) / slope, left, right)
        return x

    def _cubic(self, x: Numbers, cell: Numbers) -> tuple[np.ndarray, np.ndarray]:
        xp = library(self, x)
        (left, low, first), (right, high, last) = ([xp.asarray(row)[i] for row in self] for i in (cell - 1, cell))
        width = xp.where(right > left, right - left, 1)  # float32 can merge two knots
        t = (x - left) / width
        secant = xp.where(right > left, (high - low) / width, first)
        square, cube = 3 * secant - 2 * first - last, first + last - 2 * secant
        return low + (x - left) * (first + t * (square + t * cube)), first + t * (2 * square + 3 * t * cube)


@final
class Margin(Distribution):
    """A `Margin` is the law of one column of a `TableDistribution`.

    Categories count from 0, and dates in their own unit.

    Attributes
    ----------
    description
        What was fitted.
    atoms, masses
        The values that have a probability of their own, in order.
    step
        The grid that the smooth rest is rounded to, or 0.
    """

    description: str = eqx.field(static=True)
    freedom: float = eqx.field(static=True)
    atoms: np.ndarray
    masses: np.ndarray
    table: np.ndarray
    """The rows of a `Curve`, which is empty for a column of levels."""
    support: np.ndarray
    step: float = eqx.field(static=True, default=0.0)
    wide: np.ndarray | None = None
    """The values that a copula takes as intervals, if not just the atoms. It takes any other at its middle."""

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
        return Curve(*self.table)

    @property
    def wide_values(self) -> np.ndarray:
        return self.atoms if self.wide is None else self.wide

    def requirements(self) -> Iterator[Requirement]:
        yield self.atoms.shape == self.masses.shape and len(self.table) == 3, "A margin is cut short."
        if is_concrete(self):
            yield bool(np.all(np.diff(self.table[:2]) > 0)), "A margin's table does not increase."
            yield bool(np.all(np.diff(self.atoms) > 0)), "A margin's atoms are out of order."
            yield (
                bool(np.all(self.masses >= 0) and self.masses.sum() < 1 + 1e-5),
                "An atom's probability is outside [0, 1].",
            )

    def cdf(self, x: Array) -> Probability:
        return self._probability(x, "right")

    def cdf_from_left(self, x: Array) -> Probability:
        return self._probability(x, "left")

    def interval(self, x: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """Return the cdf and its limit from the left, as plain numbers."""
        xp = library(self, x)
        upper, lower = (self._tails(x, side)[0] for side in ("right", "left"))
        margin = xp.where(upper > lower, 0, NEAREST_END)
        return xp.clip(upper, margin, 1 - margin), xp.clip(lower, margin, 1 - margin)

    def between(self, low: Numbers, high: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """Return the cdf at the top of a range that holds both its ends, and below its bottom."""
        xp = library(self, low, high)

        def cdf(x: Numbers, side: str, inward: int) -> np.ndarray:
            inner = xp.where(xp.isinf(x), 0, x)
            if self.step:
                inner = inward * xp.ceil(inward * inner / self.step - 1e-6) * self.step
            found = xp.clip(self._tails(inner, side)[0], 0, 1)
            return xp.where(
                x < self.support[0], 0, xp.where(x > self.support[1], 1, xp.where(xp.isinf(x), x > 0, found))
            )

        return cdf(high, "right", -1), cdf(low, "left", 1)

    def for_copula(self, x: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """Return the interval of a wide value, and for any other its middle twice."""
        xp = library(self, x)
        upper, lower = self.interval(x)
        middle = xp.clip((upper + lower) / 2, NEAREST_END, 1 - NEAREST_END)
        is_wide = self.is_wide(x)
        return xp.where(is_wide, upper, middle), xp.where(is_wide, lower, middle)

    def is_wide(self, x: Numbers) -> np.ndarray:
        return self._found(self.wide_values, x, np.ones(len(self.wide_values))) > 0

    def log_density(self, x: Array) -> Array:
        """Return the log of an atom's probability, and elsewhere of the density.

        On a grid it is that of the nearest value's probability, divided by the step if that is under 1.
        """
        xp = library(self, x)
        mass = self._found(self.atoms, x, self.masses)
        has_mass = mass > 0
        found = xp.where(has_mass, xp.log(xp.where(has_mass, mass, 1)), -np.inf)
        if self.table.size:
            outside = (x < self.support[0]) | (x > self.support[1])
            smooth = xp.where(outside, -np.inf, xp.log(self._rest) + self._smooth_log_density(x))
            smooth = xp.where(xp.isnan(x), 0, smooth)
            found = xp.logaddexp(found, smooth) if self.step else xp.where(has_mass, found, smooth)
        return xp.where(xp.isnan(x), np.nan, found - float(np.log(min(self.step or 1, 1))))

    def quantile(self, p: Probability | Numbers) -> Array:
        xp = library(self, p)
        p = xp.where(p.signed > 0, p.signed, 1 + p.signed) if isinstance(p, Probability) else xp.asarray(p)
        atoms = xp.asarray(self.atoms)
        upper, lower = self.interval(atoms)
        following = xp.searchsorted(upper, p)
        atom = xp.append(atoms, self.support[1])[following]
        if not self.table.size:
            return xp.where(xp.isnan(p), np.nan, atom)
        share = (p - xp.asarray(self._passed)[following]) / self._rest
        least = xp.finfo(share.dtype).tiny
        smooth = self.curve.value_at(_special(xp).ndtri(xp.clip(share, least, 1 - xp.finfo(share.dtype).epsneg)))
        if self.step:  # gradients pass through the rounding
            rounding = self.rounded(smooth) - smooth
            smooth = self.rounded(smooth) if xp is np else smooth + jax.lax.stop_gradient(rounding)
        return xp.where(p >= xp.append(lower, np.inf)[following], atom, smooth)

    def rounded(self, x: Numbers) -> np.ndarray:
        """Return the nearest value of the grid, to the last digit."""
        xp = library(x)
        if not self.step:
            return xp.asarray(x)
        return xp.rint(x / self.step) * self.step if self.step >= 1 else xp.rint(x / self.step) / round(1 / self.step)

    def __repr__(self) -> str:
        return f"Margin({self.description})"

    @property
    def _passed(self) -> np.ndarray:
        xp = library(self)
        return xp.concatenate([xp.zeros(1, self.masses.dtype), xp.cumsum(self.masses)])

    @property
    def _rest(self) -> Numbers:
        return 1 - self._passed[-1]

    def _keys(self, x: Numbers) -> np.ndarray:
        """On a grid, values are compared as counts of steps."""
        return library(x).rint(x / self.step) if self.step else library(x).asarray(x)

    def _found(self, values: np.ndarray, x: Numbers, entries: np.ndarray) -> np.ndarray:
        """Return the entry of each x that is among these ordered values, and otherwise 0."""
        xp = library(values, x, entries)
        if not values.size:
            return xp.zeros_like(x)
        known, keys = xp.asarray(self._keys(values)), self._keys(x)
        nearest = xp.minimum(xp.searchsorted(known, keys), len(known) - 1)
        return xp.where(known[nearest] == keys, xp.asarray(entries)[nearest], 0)

    def _tails(self, x: Numbers, side: str) -> tuple[np.ndarray, np.ndarray]:
        xp = library(self, x)
        passed = xp.asarray(self._passed)
        below = passed[xp.searchsorted(xp.asarray(self._keys(self.atoms)), self._keys(x), side)] + 0 * x
        above = passed[-1] - below
        if not self.table.size:
            return below, above
        edge = (self._keys(x) + (0.5 if side == "right" else -0.5)) * self.step if self.step else x
        score = self.curve.score_and_slope(edge)[0]
        return below + self._rest * _special(xp).ndtr(score), above + self._rest * _special(xp).ndtr(-score)

    def _probability(self, x: Numbers, side: str) -> Probability:
        return Probability.from_tails(*map(host, self._tails(x, side)))

    def _smooth_log_density(self, x: Numbers) -> np.ndarray:
        xp = library(self, x)
        score, slope = self.curve.score_and_slope(self.rounded(x))
        density = xp.log(slope) - score**2 / 2 - LOG_SQRT_2PI
        if not self.step:
            return density
        low, high = (self.curve.score_and_slope((self._keys(x) + half) * self.step)[0] for half in (-0.5, 0.5))
        low, high = xp.where(score > 0, -high, low), xp.where(score > 0, -low, high)
        is_narrow = high - low < _NARROW
        larger, smaller = (_special(xp).log_ndtr(end) for end in (high, xp.where(is_narrow, high - 1, low)))
        return xp.where(is_narrow, density + float(np.log(self.step)), larger + xp.log(-xp.expm1(smaller - larger)))

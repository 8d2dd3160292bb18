"""The chain rule for a sum of daily terms, up to its Hessian."""

from collections import defaultdict
from itertools import combinations_with_replacement
from typing import Any

from jax import Array

from jaxcop.numerics.newton import sums
from jaxcop.numerics.recurrence import Daily

Slopes = dict[int, Daily | float]
"""A series' derivative in each parameter that moves it, by the parameter's position."""


class DailySums:
    """`DailySums` holds daily terms of the gradient and of the Hessian's upper triangle, which one pass adds up."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._terms: dict[tuple[int, ...], Any] = defaultdict(float)

    def add(self, place: tuple[int, ...], term: Daily | float) -> None:
        self._terms[tuple(sorted(place))] += term

    def add_both_ways(self, i: int, slopes: Slopes, weight: Daily) -> None:
        """Add the second derivatives of the product of parameter i and a series with these slopes."""
        for j, slope in slopes.items():
            self.add((i, j), (1 + (i == j)) * weight * slope)

    def add_chain_rule(self, slopes: list[Slopes], terms: list[Daily]) -> None:
        """Add all that needs only first derivatives of the arguments of a day's term.

        ``terms`` are its derivatives in those arguments, as `second_order` gives them.
        """
        for own, term in zip(slopes, terms, strict=False):
            for i, slope in own.items():
                self.add((i,), term * slope)
        self.add_bends(slopes, terms[len(slopes) :])

    def add_bends(self, slopes: list[Slopes], seconds: list[Daily]) -> None:
        """Add the Hessian's part of that."""
        arguments = range(len(slopes))
        twice = dict(zip(combinations_with_replacement(arguments, 2), seconds, strict=True))
        for a in arguments:
            pulls: Slopes = defaultdict(float)
            for b in arguments:
                for j, slope in slopes[b].items():
                    pulls[j] += twice[min(a, b), max(a, b)] * slope
            for i, slope in slopes[a].items():
                for j in (j for j in pulls if j >= i):
                    self.add((i, j), slope * pulls[j])

    def totals(self) -> Array:
        places = [place for order in (1, 2) for place in combinations_with_replacement(range(self._size), order)]
        return sums([self._terms[place] for place in places])

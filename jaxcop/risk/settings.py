"""The options of a forecast that shape its compiled code."""

import math
from dataclasses import dataclass, fields, replace
from itertools import takewhile
from typing import Literal, get_args

import jax

from jaxcop._words import LEVELS, FromUniform, Sampler
from jaxcop.core.inputs import check_level
from jaxcop.inference.intervals import check_confidence
from jaxcop.prices.units import UNITS
from jaxcop.risk.book.valuation import PLAIN, Compounding, Revalue, Terms, Valuation
from jaxcop.runtime.messages import check_choice, check_count

Position = Literal["long", "short"]
ToUniform = Literal["ranks", "fitted"]
Quantile = Literal["empirical", "epanechnikov"]
_ANCHOR_LEVEL = 0.025


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """The options of `forecast_risk` that have the same names, and after them what follows from the others."""

    levels: tuple[float, ...] = LEVELS
    horizon: int = 1
    side: Position = "long"
    draws: int = 10_000
    sampler: Sampler = "random"
    to_uniform: ToUniform = "ranks"
    from_uniform: FromUniform = "fitted"
    quantile: Quantile = "empirical"
    compounding: Compounding = None
    intervals: float | None = None
    in_money: bool = False
    revalue: Revalue | None = None
    terms: Terms = PLAIN
    stressed: bool = False
    shares_draws: bool = False
    """Whether all the portfolios are valued on the draws of the first."""
    samples_stress: bool = False
    """Whether the stressed day needs the sampler, and so has plain random draws."""
    keeps: Literal["sums", "paths"] | None = None
    """What is handed out of the scenarios themselves."""

    def __post_init__(self) -> None:
        check_level(self.levels, "Each of levels")
        if not self.levels or len(set(self.levels)) < len(self.levels):
            raise ValueError(f"levels must hold one or more different tail probabilities, not {self.levels}.")
        check_choice(self.side, "side", get_args(Position))
        check_count(self.draws, "draws", 1, 10**8)
        check_count(self.horizon, "horizon", 1, 1000)
        check_choice(self.compounding, "compounding (the units of the log returns)", (None, *UNITS))
        check_choice(self.to_uniform, "to_uniform", get_args(ToUniform))
        check_choice(self.from_uniform, "from_uniform", get_args(FromUniform))
        check_choice(self.quantile, "quantile", get_args(Quantile))
        check_choice(self.sampler, "sampler", get_args(Sampler))
        if self.intervals is not None:
            check_confidence(self.intervals)
        if self.sampler == "importance":
            self.check_weights_are_allowed()

    @property
    def valuation(self) -> Valuation:
        return Valuation(self.compounding, self.in_money, self.revalue, self.terms)

    def check_weights_are_allowed(self) -> None:
        if self.quantile != "empirical":
            raise ValueError('Weighted scenarios, as sampler="importance" gives, are not smoothed. Leave quantile out.')

    def for_anchor(self) -> "Settings":
        """Return those that measure the ES by which scenarios are rescaled."""
        return replace(self, levels=(_ANCHOR_LEVEL,), quantile="empirical", intervals=None, keeps=None)

    def for_own_gains(self) -> "Settings":
        """Return those that measure scenarios of a portfolio's own gain. Profits in money simply add up."""
        return replace(self, compounding=None, revalue=None, terms=PLAIN) if self.in_money else self

    @property
    def fewest_outcomes(self) -> int:
        return math.ceil(1 / min(self.levels) - 1e-6)  # a level such as 1 - 0.9999 is a hair off

    def check_enough(self, count: int, argument: str) -> None:
        needed = self.fewest_outcomes
        if count < needed:
            raise ValueError(
                f"{argument}={count} leaves no outcome beyond level {min(self.levels)}. Use at least {needed}."
            )


OPTIONS = tuple(takewhile(lambda name: name != "in_money", (field.name for field in fields(Settings))))
"""A forecast shows, saves and compares these, and the command line passes on each that it has a flag for."""


def loss_sign(side: Position) -> int:
    """Return what a return is multiplied by to give the position's loss."""
    return -1 if side == "long" else 1

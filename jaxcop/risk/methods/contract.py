"""The contract of a way to forecast."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcop.core.module import Module
from jaxcop.risk.days.schedule import Schedule
from jaxcop.risk.days.window import Window
from jaxcop.risk.measures import Scenarios
from jaxcop.risk.plan import Plan
from jaxcop.risk.settings import Settings


class Simulation(NamedTuple):
    """A `Simulation` says what a day's scenarios are wanted for, and holds that day's randomness."""

    settings: Settings
    """Among others, the ``draws`` and the ``horizon`` that were asked for."""
    key: Array
    """A random key that depends on the seed and the day's row alone."""
    sobol: Int[Array, "draws columns"] | None = None
    held: Float[Array, " d"] | None = None
    """The probability at which each variable is held on the first day, or NaN."""
    portfolio: Float[Array, " d"] | None = None
    """The weights that importance sampling aims at."""
    shocks: Float[Array, " d"] | None = None
    """The return at which each variable is held in place of that probability, or NaN."""
    ranges: Float[Array, "2 d"] | None = None
    """The upper and the lower ends that stand in place of either, or NaN. Only built-in methods are given any."""

    def scaled_back(self, factor: Array) -> "Simulation":
        """Return the simulation whose scenarios meet these shocks once they are multiplied by a factor."""
        if self.shocks is None:
            return self
        ranges = None if self.ranges is None else self.ranges / jnp.where(jnp.isnan(self.shocks), 1, factor)[None]
        return self._replace(shocks=self.shocks / factor, ranges=ranges)


class Method(Module):
    """A method turns a `Window` of returns into `Scenarios`. Pass one to `forecast_risk` as ``copula``.

    A subclass gives `scenarios`, and may give `fit` and `state`. All three are pure functions of one day, and the
    forecast maps them over the days, values the portfolios and keeps the checkpoints. The worst status of any `Fit`
    that `fit` returns becomes the day's. The built-in methods are written in the same way.
    """

    takes_gaps: ClassVar[bool] = False
    """Whether it allows for the returns that a window marks as not ``present``."""
    takes_stress: ClassVar[bool] = False
    """Whether it holds assets where a `Simulation` says so."""
    uses_margins: ClassVar[bool] = False
    """Whether its windows come with the forecast's ``margins``, which all such methods of a call share."""
    of_portfolios: ClassVar[bool] = False
    """Whether its windows hold each portfolio's own past gains, as those of one asset."""
    _folders: ClassVar[tuple[str, str]] = ("fits", "draws")
    """What progress bars and checkpoints call its two stages."""

    def fit(self, window: Window) -> PyTree:
        """Estimate whatever is estimated only on refit days."""
        return None

    def state(self, fitted: PyTree, window: Window, settings: Settings) -> PyTree:
        """Bring the latest fit up to today."""
        return fitted

    @abstractmethod
    def scenarios(self, state: PyTree, window: Window, simulation: Simulation) -> Scenarios:
        """Return today's scenarios."""

    def prepared(self, plan: Plan) -> Self:
        """Check that it can carry out this plan, before any long work."""
        plan.settings.check_enough(plan.settings.draws, "draws")
        return self

    def draws_apart(self, settings: Settings, has_gaps: bool) -> bool:
        """Tell whether each portfolio gets scenarios of its own, from a `Simulation` that names it."""
        return False

    def _windows(self, schedule: Schedule) -> Window:
        return schedule.windows()

    def _review(self, fitted: PyTree, window: Window) -> None:
        """Warn of anything that one concrete fit gets wrong about its window."""

    def _for_scenarios(self) -> "Method":
        """Drop what only `fit` reads, so that methods which simulate alike share a compiled program."""
        return self

    def _sobol_columns(self, fitted: PyTree, horizon: int) -> int:
        """Count the quasi-random numbers that a path takes each day."""
        return 0

    def _holds_exactly(self, fitted: PyTree, roles: np.ndarray) -> bool:
        """Tell whether it can hold assets with these roles, in whatever places, without the sampler."""
        return True

    def _reads_residuals(self, fitted: PyTree, settings: Settings) -> bool:
        return True

"""All that a forecast was made from, which it keeps so that any day can be made again."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcop.core.module import Module
from jaxcop.margins.estimator import HostMargins
from jaxcop.risk import extension
from jaxcop.risk.choices import BASELINES, MethodChoice, chosen_margins, chosen_method
from jaxcop.risk.job import Job
from jaxcop.risk.portfolios import Book
from jaxcop.risk.result import Forecast, Revised
from jaxcop.risk.running import check_job, chosen_book, data_notes
from jaxcop.risk.scenarios import OneDay
from jaxcop.risk.views import breakdown, covar, replay
from jaxcop.runtime.batching import Running
from jaxcop.runtime.messages import collecting

if TYPE_CHECKING:
    import pandas as pd

_BOOK = ("portfolio", "positions", "portfolio_rows")
_MODELS = ("copula", "margins", "revalue")
_SHOWN = ("levels", "horizon", "side", "draws", "sampler", "to_uniform", "from_uniform", "quantile", "compounding")
_OF_SIMULATIONS = ("margins", "refit_every", "draws", "sampler", "to_uniform", "from_uniform")


@dataclass(frozen=True)
class Unsaved:
    """It stands for a user's own code, which no file holds."""

    text: str


def name_of(choice: object) -> str:
    """Describe a model or a function in words that are the same in every process."""
    if isinstance(choice, Unsaved):
        return choice.text
    if isinstance(choice, HostMargins):
        return type(choice).__name__
    if callable(choice) and not isinstance(choice, Module):
        return "a function"
    named = (name for name, method in BASELINES.items() if type(method) is type(choice))
    return "VineEstimator()" if choice is None else choice if isinstance(choice, str) else next(named, repr(choice))


@dataclass(frozen=True)
class Recipe:
    job: Job
    choice: MethodChoice
    book: Book

    @staticmethod
    def of(job: Job, choice: MethodChoice, book: Book) -> "Recipe":
        return Recipe(dataclasses.replace(job, checkpoint=None, options={}), choice, book)

    def behind(self, forecast: Forecast, notes: Iterable[str]) -> Forecast:
        """Give the forecast with this as its origin, and these notes before its own."""
        return dataclasses.replace(forecast, origin=self, notes=tuple(dict.fromkeys([*notes, *forecast.notes])))

    @property
    def models(self) -> dict[str, Any]:
        return dict(zip(_MODELS, (self.choice, self.job.margins, self.job.settings.revalue), strict=True))

    def of_portfolio(self, i: int) -> "Recipe":
        book = dataclasses.replace(self.book, holdings=self.book.holdings[i : i + 1], names=None)
        return Recipe(dataclasses.replace(self.job, weights=self.job.weights[i : i + 1]), self.choice, book)

    def described(self) -> dict[str, str]:
        schedule = self.job.schedule
        options = {name: name_of(own) for name, own in self.models.items() if own is not None or name == "copula"}
        options["window"] = "in sample" if schedule.in_sample else str(schedule.window or "expanding")
        options["refit_every"] = str(schedule.refit_every)
        options |= {name: str(getattr(self.job.settings, name)) for name in _SHOWN}
        if options["copula"] == "historical":
            options = {name: own for name, own in options.items() if name not in _OF_SIMULATIONS}
        words = np.asarray(jax.random.key_data(self.job.key)).tolist()
        return options | {"missing": str(schedule.missing), "seed": str(words if any(words[:-1]) else words[-1])}

    def extended(self, forecast: Forecast, returns: ArrayLike, revised: Revised, changes: Mapping) -> Forecast:
        for name in sorted(changes.keys() - {*_BOOK, *_MODELS, "missing", *Running.__optional_keys__}):
            raise TypeError(f"extend cannot change {name!r}. Start a new forecast for that.")
        with collecting() as said:
            old = self.job
            schedule, changed = extension.longer(old.schedule, returns, revised, changes.get("missing"))
            models = self._with_models(changes)
            schedule, margins = schedule.beside(chosen_margins(models["margins"], schedule))
            settings = dataclasses.replace(old.settings, revalue=models["revalue"])
            portfolio, positions, meaning = (changes.get(name) for name in _BOOK)
            book = self.book
            if portfolio is not None or positions is not None:
                book = chosen_book(portfolio, positions, meaning, schedule, settings)
            if book.names != self.book.names:
                raise ValueError(f"The portfolios were {self.book.names}, not {book.names}. Start a new forecast.")
            options: Any = {name: own for name, own in changes.items() if name in Running.__optional_keys__}
            checkpoint = options.pop("checkpoint", None)
            weights = extension.carried_weights(old, schedule, book, is_new=book is not self.book)
            job = Job(schedule, settings, margins, weights, old.key, old.held, checkpoint, options)
            check_job(job)
            method = chosen_method(models["copula"], job)
        longer = extension.carried_on(forecast, job, method, models["copula"], changed)
        return Recipe.of(job, models["copula"], book).behind(longer, data_notes(returns) + said)

    def _with_models(self, changes: Mapping) -> dict[str, Any]:
        models = self.models
        for name, own in models.items():
            if name in changes and (own is None) != (changes[name] is None) and name == "revalue":
                raise ValueError("extend cannot add or remove revalue. Start a new forecast.")
            if name not in changes and isinstance(own, Unsaved):
                raise ValueError(
                    f"No file can hold this forecast's {name}. Give it again, as extend(returns, {name}=...)."
                )
            given = changes.get(name, own)
            given = chosen_margins(given, self.job.schedule) if name == "margins" else given
            if name_of(given) != name_of(own):
                raise ValueError(f"{name} was {name_of(own)}, not {name_of(given)}. Start a new forecast to change it.")
            models[name] = given
        return models

    def _day(self, forecast: Forecast, day: Hashable) -> OneDay:
        return OneDay.of(forecast, self.job, self._with_models({})["copula"], day)

    def scenarios(self, forecast: Forecast, day: Hashable, paths: bool, weights: bool) -> Any:
        return self._day(forecast, day).scenarios(paths, weights)

    def breakdown(self, forecast: Forecast, day: Hashable) -> "pd.DataFrame":
        return breakdown(self._day(forecast, day))

    def covar(self, forecast: Forecast, given: int | str, quantile: float, level: float) -> "pd.DataFrame":
        return covar(self._day(forecast, None), given, quantile, level)

    def replay(self, forecast: Forecast, first: Hashable, last: Hashable) -> "pd.DataFrame":
        return replay(self._day(forecast, None), first, last)

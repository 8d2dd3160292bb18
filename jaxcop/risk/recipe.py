"""All that a forecast was made from, which it keeps so that any day can be made again."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, get_args

import jax
import numpy as np
from jax import Array
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxcop.core.inputs import notes_of
from jaxcop.core.module import Module
from jaxcop.margins.estimator import HostMargins
from jaxcop.risk import extension
from jaxcop.risk.choices import BASELINES, MethodChoice, chosen_margins
from jaxcop.risk.history import Missing
from jaxcop.risk.job import Job
from jaxcop.risk.modelled import Modelled
from jaxcop.risk.planning import Assets, Models, on_own_days
from jaxcop.risk.portfolios import Book
from jaxcop.risk.restating import Restated, restated
from jaxcop.risk.result import Forecast, Revised
from jaxcop.risk.running import check_job, chosen_book, chosen_compounding
from jaxcop.risk.scenarios import OneDay
from jaxcop.risk.schedule import Schedule
from jaxcop.risk.valuation import Revalue, Valuation
from jaxcop.risk.views import breakdown, covar, replay
from jaxcop.runtime.batching import Running
from jaxcop.runtime.messages import check_choice, collecting, warn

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
    return choice if isinstance(choice, str) else next(named, repr(choice))


@dataclass(frozen=True)
class Recipe:
    job: Job
    """It is of all the assets."""
    choice: MethodChoice
    book: Book
    columns: Int[np.ndarray, " modelled"]
    payoff: Revalue | None = None
    """Any ``revalue``, with the values that it read when the next day was forecast."""

    @staticmethod
    def of(job: Job, modelled: Modelled, book: Book) -> "Recipe":
        payoff = job.settings.valuation.frozen(job.schedule.returns[0])
        job = dataclasses.replace(job, checkpoint=None, options={})
        return Recipe(job, modelled.choice, book, modelled.columns, payoff)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"payoff": None}

    def behind(self, forecast: Forecast, notes: Iterable[str]) -> Forecast:
        """Give the forecast with this as its origin, and these notes before its own."""
        return dataclasses.replace(forecast, origin=self, notes=tuple(dict.fromkeys([*notes, *forecast.notes])))

    @property
    def models(self) -> dict[str, Any]:
        return dict(zip(_MODELS, (self.choice, self.job.margins, self.job.settings.revalue), strict=True))

    @property
    def valuation(self) -> Valuation:
        return self.job.settings.valuation

    def of_portfolio(self, i: int) -> "Recipe":
        book = dataclasses.replace(self.book, holdings=self.book.holdings[i : i + 1], names=None)
        job = dataclasses.replace(self.job, weights=self.job.weights[i : i + 1])
        return dataclasses.replace(self, job=job, book=book)

    def options(self) -> dict[str, Any]:
        """Give the model as options of `forecast_risk`."""
        schedule = self.job.schedule
        options = {"copula": self.choice, "margins": self.job.margins, "seed": self.job.key}
        options |= {name: getattr(self.job.settings, name) for name in _SHOWN if name != "horizon"}
        return options | {"window": schedule.window, "expanding": schedule.window is None}

    def described(self) -> dict[str, str]:
        schedule = self.job.schedule
        options = {name: name_of(own) for name, own in self.models.items() if own is not None}
        options["window"] = "in sample" if schedule.in_sample else str(schedule.window or "expanding")
        options["refit_every"] = str(schedule.refit_every)
        options |= {name: str(getattr(self.job.settings, name)) for name in _SHOWN}
        if options["copula"] == "historical":
            options = {name: own for name, own in options.items() if name not in _OF_SIMULATIONS}
        words = np.asarray(jax.random.key_data(self.job.key)).tolist()
        return options | {
            "missing": str(schedule.history.missing),
            "seed": str(words if any(words[:-1]) else words[-1]),
        }

    def extended(self, forecast: Forecast, returns: ArrayLike, revised: Revised, changes: Mapping) -> Forecast:
        for name in sorted(changes.keys() - {*_BOOK, *_MODELS, "missing", *Running.__optional_keys__}):
            raise TypeError(f"extend cannot change {name!r}. Start a new forecast for that.")
        check_choice(revised, "revised", get_args(Revised))
        old = self.job
        with collecting() as said:
            restated = self._restated(forecast, returns, revised, changes.get("missing"))
            models = self._with_models(changes)
            job, book = self._longer_job(restated, models, changes)
            check_job(job)
            modelled = Modelled.of(job, models["copula"], job.needed | self._is_modelled)
        changed = int(np.sum(old.schedule.calendar < restated.unchanged))
        published = extension.published_days(old, job, changed)
        longer = extension.carried_on(forecast, modelled, changed, published)
        if self.payoff is not None:
            unbooked = slice(max(len(forecast.dates) - old.settings.horizon + 1, 0), published)
            longer = extension.with_published_payoff(longer, job, self.payoff, unbooked)
        return Recipe.of(job, modelled, book).behind(longer, notes_of(returns) + said)

    @property
    def _is_modelled(self) -> Assets:
        return np.isin(np.arange(self.job.weights.shape[2]), self.columns)

    def _restated(self, forecast: Forecast, returns: ArrayLike, revised: Revised, missing: Missing) -> Restated:
        if self.job.schedule.in_sample:
            raise ValueError(
                "An in-sample forecast uses all the rows on every day, so it cannot be extended. Run it again."
            )
        booked = extension.booked_returns(forecast, self.job)
        found = restated(self.job.schedule.history, returns, missing, self._is_modelled, booked)
        if found.revisions and revised == "error":
            raise ValueError(
                f'The history has been revised: {found.revisions}. Pass revised="recompute" (--accept-revisions) to '
                "forecast the days that this affects again."
            )
        if found.revisions:
            warn(f"The history has been revised, and the days that this affects are forecast again: {found.revisions}.")
        return found

    def _longer_job(self, restated: Restated, models: dict[str, Any], changes: Mapping) -> tuple[Job, Book]:
        old = self.job
        history = restated.history
        portfolio, positions, meaning = (changes.get(name) for name in _BOOK)
        book = self.book
        if portfolio is not None or positions is not None:
            book = chosen_book(portfolio, positions, meaning, history, book.in_money)
            chosen_compounding(old.settings.compounding, history, book)
        if book.names != self.book.names:
            raise ValueError(f"The portfolios were {self.book.names}, not {book.names}. Start a new forecast.")
        terms = old.settings.terms.updated(book.terms)
        settings = dataclasses.replace(old.settings, revalue=models["revalue"], terms=terms)

        def plan(held: Assets) -> tuple[Schedule, Array]:
            days = Models([models["copula"]], models["margins"]).calendar(history, held, [*old.held])
            schedule = extension.longer(old.schedule, restated, days)
            return schedule, extension.carried_weights(old, schedule, book, is_new=book is not self.book)

        largest = book.largest + np.abs(old.weights[:, -1]).max(axis=0)
        schedule, weights = on_own_days(plan, largest, settings.valuation)
        schedule, margins = schedule.beside(models["margins"])
        options: Any = {name: own for name, own in changes.items() if name in Running.__optional_keys__}
        checkpoint = options.pop("checkpoint", None)
        return Job(schedule, settings, margins, weights, old.key, old.held, checkpoint, options), book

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
            if name == "margins":
                given = chosen_margins(given, self.job.schedule.labels, self.job.needed)
            if name_of(given) != name_of(own):
                raise ValueError(f"{name} was {name_of(own)}, not {name_of(given)}. Start a new forecast to change it.")
            models[name] = given
        return models

    def _day(self, forecast: Forecast, day: Hashable) -> OneDay:
        return OneDay.of(forecast, self.job, self._with_models({})["copula"], self._is_modelled, day)

    def scenarios(self, forecast: Forecast, day: Hashable, paths: bool, weights: bool) -> Any:
        return self._day(forecast, day).scenarios(paths, weights)

    def breakdown(self, forecast: Forecast, day: Hashable) -> "pd.DataFrame":
        return breakdown(self._day(forecast, day))

    def covar(self, forecast: Forecast, given: int | str, quantile: float, level: float) -> "pd.DataFrame":
        return covar(self._day(forecast, None), given, quantile, level)

    def replay(self, forecast: Forecast, first: Hashable, last: Hashable) -> "pd.DataFrame":
        return replay(self._day(forecast, None), first, last)

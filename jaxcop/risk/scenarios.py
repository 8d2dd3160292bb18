"""The draws behind a day's figures, which are made again from the seed."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcop.core.door import dates_of
from jaxcop.core.status import Status
from jaxcop.risk.choices import MethodChoice
from jaxcop.risk.findings import statuses
from jaxcop.risk.job import Job
from jaxcop.risk.measures import Risk
from jaxcop.risk.modelled import Modelled
from jaxcop.risk.result import Forecast, every_day
from jaxcop.risk.unheld import retries
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import take


class Draws(NamedTuple):
    returns: Float[np.ndarray, "draws d"]
    """NaN for an asset that the day was forecast without."""
    probabilities: Float[np.ndarray, " draws"]
    paths: Float[np.ndarray, "draws horizon d"] | None
    risk: Risk
    of_assets: bool
    """If not, the one column is the portfolio's own gain."""


@dataclass(frozen=True)
class OneDay:
    forecast: Forecast
    job: Job
    choice: MethodChoice
    modelled: Bool[np.ndarray, " d"]
    day: int

    @staticmethod
    def of(forecast: Forecast, job: Job, choice: MethodChoice, modelled: np.ndarray, label: Hashable) -> "OneDay":
        return OneDay(
            forecast, job, choice, modelled, len(forecast.dates) if label is None else _place(forecast, label)
        )

    @property
    def published(self) -> Risk:
        """Give the day's figures, of the first portfolio."""
        forecast = self.forecast if self.forecast.portfolios is None else self.forecast[self.forecast.portfolios[0]]
        return take(every_day(forecast), self.day)

    @property
    def names(self) -> list[Hashable]:
        return list(self.forecast.assets or range(self.job.weights.shape[2]))

    def require_one_portfolio(self) -> None:
        if self.forecast.portfolios is not None:
            raise ValueError(
                f"This is for one portfolio. Choose it first, as forecast[{self.forecast.portfolios[0]!r}]."
            )

    def scenarios(self, paths: bool, weights: bool) -> Any:
        import pandas as pd

        job = self.job
        if not weights and job.settings.sampler == "importance":
            job = dataclasses.replace(job, settings=dataclasses.replace(job.settings, sampler="sobol"))
        everything = np.ones_like(self.modelled)
        modelled = Modelled.of(job, self.choice, everything)
        if modelled.method.draws_apart(job.settings, modelled.job.schedule.has_gaps):
            self.require_one_portfolio()
        draws = self.draws(job, "paths" if paths else "sums", everything)
        if job is self.job and len(modelled.columns) == self.modelled.sum():
            self.check(draws)
        found = (
            draws.paths
            if paths
            else pd.DataFrame(draws.returns, None, self.names if draws.of_assets else ["portfolio"])
        )
        if found is None:
            raise ValueError("This method gives only the sums over the horizon. Leave paths out.")
        if not weights and np.ptp(draws.probabilities) > 0:
            warn("This method's scenarios are not equally likely. Pass weights=True for their chances.")
        return (found, draws.probabilities) if weights else found

    def check(self, draws: Draws) -> None:
        """Make sure that the day's own VaR comes of these draws."""
        stored = self.published.var
        if not np.allclose(draws.risk.var, stored, rtol=np.finfo(stored.dtype).eps ** 0.3):
            warn(
                f"These draws give a VaR of {draws.risk.var[0]:.6g}, and the forecast has {stored[0]:.6g}. It was made "
                "with other software, hardware or code, or beside portfolios that hold other assets."
            )

    def again(self, job: Job, assets: Bool[np.ndarray, " d"]) -> Modelled:
        """Prepare to run this day of a job, and its refit day, with a model of these assets."""
        modelled = Modelled.of(job, self.choice, assets).on_days(job.days_for(np.array([self.day])))
        modelled.method.start_compiling(modelled.job)
        return modelled

    def draws(self, job: Job, keeps: Literal["sums", "paths"], wanted: Bool[np.ndarray, " d"]) -> Draws:
        """Run this day of a job again, for its first portfolio."""
        settings = dataclasses.replace(job.settings, keeps=keeps)
        assets = job.weights.shape[2]
        days = job.days_for(np.array([self.day]))
        size = 32 * len(days) * settings.draws * wanted.sum() * (1 + settings.horizon * (keeps == "paths"))
        check_memory(size, "These scenarios", "Use fewer draws.")
        job, _, method, columns = self.again(
            dataclasses.replace(job, settings=settings, weights=job.weights[:1]), wanted
        )
        outcome = method.outcome(job, "")
        if statuses(outcome)[-1] >= Status.STEP_LIMIT:
            mended = (retry for retry in retries(job, self.choice, "", outcome) if retry.days[-1] == len(days) - 1)
            if (retry := next(mended, None)) is None:
                raise ValueError(f"That day has no forecast: {Status(statuses(outcome)[-1]).message}.")
            outcome, columns = retry.outcome, columns[retry.columns]
        risk, kept = take((outcome.risk, outcome.scenarios), np.s_[-1, 0])
        assert kept is not None
        count = int(kept.count_real)
        of_assets = risk.contributions is not None or assets == 1

        def by_draw(values: np.ndarray) -> np.ndarray:
            values = np.moveaxis(values, -1, 0)[:count]
            if not of_assets:
                return values
            whole = np.full((*values.shape[:-1], assets), np.nan, values.dtype)
            whole[..., columns] = values
            return whole

        paths = kept.returns[None] if settings.horizon == 1 else kept.paths
        probabilities = np.full(count, 1 / count) if kept.probabilities is None else np.ravel(kept.probabilities)
        daily = None if paths is None else by_draw(np.asarray(paths))
        return Draws(by_draw(np.asarray(kept.returns)), probabilities, daily, risk, of_assets)


def _place(forecast: Forecast, label: Hashable) -> int:
    import pandas as pd

    index = pd.Index(forecast.dates)
    dates = dates_of(index, "forecast")
    if dates is not None and not isinstance(label, int | np.integer):
        moment = pd.Timestamp(label.to_timestamp() if isinstance(label, pd.Period) else label).tz_localize(None)
        found = np.flatnonzero((dates if moment in dates else dates.normalize()) == moment)
    else:
        found = np.flatnonzero(index == label)
    if len(found) != 1:
        span = f"are from {index[0]} to {index[-1]}".replace(" 00:00:00", "") if len(index) else "hold no past day"
        raise ValueError(f"No day {label!r} was forecast: forecast.dates {span}. Leave it out for the next day.")
    return int(found[0])

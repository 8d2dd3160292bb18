"""The draws behind a day's figures, which are made again from the seed."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.core.door import dates_of
from jaxcop.core.status import Status
from jaxcop.risk.measures import Risk
from jaxcop.risk.methods.choices import anchor_plan, chosen_method
from jaxcop.risk.plan import Plan
from jaxcop.risk.planning import modelling
from jaxcop.risk.stages.figures import retries
from jaxcop.risk.stages.findings import statuses
from jaxcop.risk.stages.outcome import Outcome, outcome_of, start_compiling
from jaxcop.risk.stages.runner import Runner
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import take

if TYPE_CHECKING:
    import pandas as pd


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
    plan: Plan
    day: int
    published: Risk
    """The day's figures, of the first portfolio."""

    @property
    def names(self) -> list[Hashable]:
        return list(self.plan.schedule.labels.names or range(self.plan.assets))

    @property
    def evenly(self) -> Plan:
        """Return the plan with equally likely draws."""
        return self.plan.with_settings(sampler="sobol") if self.plan.settings.sampler == "importance" else self.plan

    def require_one_portfolio(self) -> None:
        if (names := self.plan.book.names) is not None:
            raise ValueError(f"This is for one portfolio. Choose it first, as forecast[{names[0]!r}].")

    def scenarios(self, paths: bool, weights: bool) -> Any:
        import pandas as pd

        plan = self.plan if weights else self.evenly
        is_published = plan is self.plan
        plan = modelling(plan, np.ones(plan.assets, bool))
        narrow = plan.narrowed()
        if anchor_plan(narrow) or chosen_method(narrow).draws_apart(plan.settings, narrow.schedule.has_gaps):
            self.require_one_portfolio()
        draws = self.draws(plan, "paths" if paths else "sums")
        if is_published and len(plan.columns) == len(self.plan.columns):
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

    def again(self, plan: Plan) -> tuple[Plan, Runner, Outcome]:
        """Run this day of a plan, and its refit day."""
        plan = plan.narrowed().on_days(plan.days_for(np.array([self.day])))
        runner = Runner()
        start_compiling(plan, runner)
        return plan, runner, outcome_of(plan, runner, "")

    def draws(self, plan: Plan, keeps: Literal["sums", "paths"]) -> Draws:
        """Run this day of a plan again, for its first portfolio."""
        settings = plan.settings
        assets = plan.assets
        days = plan.days_for(np.array([self.day]))
        size = 32 * len(days) * settings.draws * len(plan.columns) * (1 + settings.horizon * (keeps == "paths"))
        check_memory(size, "These scenarios", "Use fewer draws.")
        plan, runner, outcome = self.again(plan.with_settings(keeps=keeps).of_portfolio(0))
        columns = plan.columns
        if statuses(outcome)[-1] >= Status.STEP_LIMIT:
            mended = (retry for retry in retries(plan, runner, "", outcome) if retry.days[-1] == len(days) - 1)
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
        # The count is 0 in a rehearsal, which 1 / count would cut short.
        probabilities = np.ones(count) / count if kept.probabilities is None else np.ravel(kept.probabilities)
        daily = None if paths is None else by_draw(np.asarray(paths))
        return Draws(by_draw(np.asarray(kept.returns)), probabilities, daily, risk, of_assets)


def place_of(days: "pd.Index | np.ndarray", label: Hashable) -> int:
    import pandas as pd

    index = pd.Index(days)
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

"""The result of `forecast_risk`."""

import pickle
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcop.core import module
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names, notes_of
from jaxcop.core.status import Status, describe_failures
from jaxcop.core.summary import Summary
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.book.stress import move_text
from jaxcop.risk.book.valuation import Valuation
from jaxcop.risk.measures import Risk
from jaxcop.risk.methods.choices import name_of
from jaxcop.risk.plan import Plan
from jaxcop.risk.result import views
from jaxcop.risk.result.extension import Revised, extended, with_models
from jaxcop.risk.result.one_day import OneDay, place_of
from jaxcop.risk.settings import OPTIONS, Position, loss_sign
from jaxcop.risk.stages.figures import Figures, presented
from jaxcop.runtime.rehearsal import side_by_side
from jaxcop.runtime.tracing import Tree, take

if TYPE_CHECKING:
    import pandas as pd

_MOVES_SHOWN = 30
_OF_SIMULATIONS = ("margins", "refit_every", "draws", "sampler", "to_uniform", "from_uniform")
WEIGHTED_SUM = (
    "The units of the returns are unknown, so the portfolio's return is their weighted sum. "
    "Returns from jc.log_returns are valued exactly."
)


def figure(value: float, in_money: bool) -> str:
    """Print a risk figure: money with its thousands marked, and a return to four digits."""
    if not np.isfinite(value):
        return "-"
    return f"{value + 0.0:,.{0 if abs(value) >= 100 or value == 0 else 2}f}" if in_money else f"{value + 0.0:.4g}"


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """A `Forecast` holds forecasts for a run of days.

    VaR and ES are positive losses in the units of the returns, or in money.

    Many portfolios add a leading axis to every array but ``status``; index the forecast to get one of them.

    Attributes
    ----------
    var, es, var_stderr, es_stderr
        Of shape (days, levels), and NaN on a day whose window failed. See `Risk` for these and their relatives.
    realized
        The portfolio's return, or its profit if ``in_money``, over the horizon that begins on each day.
    status
        Each day's `Status` code: the worst of its margins' and its copula's. It is "at bound" only where a bound or a
        floor decides the figures.
    next_day
        The `Risk` for the day after the data, whose status is ``next_status``.
    margins, copulas
        Batches of the fits used on each day, with the next day's last. They are of the assets that were modelled,
        and begin anew when `extend` adds one.
    as_of
        The date of the last return.
    stress
        In a stress scenario: what is held where.
    expected_loss, implied_moves
        In a stress scenario: the mean loss, and each asset's mean log return, which is NaN if it was not modelled.
    notes
        All that was assumed or warned about, from reading the prices on.
    failure
        Why the next day has no forecast, if it has none.
    """

    var: np.ndarray
    es: np.ndarray
    var_stderr: np.ndarray
    es_stderr: np.ndarray
    contributions: np.ndarray | None
    var_interval: np.ndarray | None
    es_interval: np.ndarray | None
    volatility: np.ndarray
    pit: np.ndarray
    realized: np.ndarray
    status: np.ndarray
    next_day: Risk
    next_status: Status
    dates: "pd.Index | np.ndarray"
    levels: tuple[float, ...]
    side: Position
    horizon: int
    assets: Names
    portfolios: tuple | None
    margins: MarginFit | None
    copulas: Fit | None
    in_money: bool = False
    as_of: Hashable = None
    stress: str | None = None
    notes: tuple[str, ...] = ()
    failure: str = ""
    _plan: Plan | None = None
    expected_loss: np.ndarray | None = None
    implied_moves: np.ndarray | None = None

    @property
    def losses(self) -> np.ndarray:
        """Return the position's realised losses."""
        return loss_sign(self.side) * self.realized

    @property
    def hits(self) -> np.ndarray:
        """Tell whether each day's loss exceeded each VaR."""
        return self.losses[..., None] > self.var

    def __getitem__(self, portfolio: Hashable) -> "Forecast":
        if self.portfolios is None or portfolio not in (*self.portfolios, *range(len(self.portfolios))):
            raise KeyError(f"There is no portfolio {portfolio!r} among {self.portfolios or 'the single one held'}.")
        names = self.portfolios if portfolio in self.portfolios else tuple(range(len(self.portfolios)))
        i = names.index(portfolio)
        fields = {name: getattr(self, name) for name in (*Risk._fields, "realized", "next_day")}
        plan = self._plan and self._plan.of_portfolio(i)
        return replace(self, portfolios=None, _plan=plan, **jax.tree.map(lambda array: array[i], fields))

    def __getstate__(self) -> dict[str, object]:
        try:
            pickle.dumps(self._plan)
        except (pickle.PicklingError, AttributeError, TypeError):  # a lambda must not cost the figures
            return vars(self) | {"_plan": None}
        return vars(self)

    def extend(self, returns: ArrayLike, revised: Revised = "error", **changes: object) -> "Forecast":
        """Return the forecast up to the end of these longer returns. Only the new days are computed.

        A published figure stays as it is, the next day's included; only if there is no new day does a new book replace
        that one. Otherwise it equals a fresh run from the same first day, whose refit days it keeps. Dated returns may
        begin later than the earlier ones did.

        Parameters
        ----------
        revised
            If an earlier return has changed by more than rounding, an "error" names it. "recompute" names it in a
            warning, and forecasts again every day that it affects.
        **changes
            New ``positions`` or a new ``portfolio``, which leave the earlier days as they are; ``missing``; a
            ``copula``, ``margins`` or ``revalue`` that could not be saved; and any option of `batched`.
        """
        plan, figures = extended(plan_of(self), _figures(self), returns, revised, changes)
        return forecast_of(plan, figures, notes_of(returns))

    def scenarios(self, day: Hashable = None, paths: bool = False, weights: bool = False) -> Any:
        """Return simulated log returns of every asset for one day, by default the next. They are equally likely.

        The result is a DataFrame of shape (draws, assets), summed over the horizon; or with ``paths`` an array of shape
        (draws, horizon, assets). With ``weights`` it is a pair of the forecast's own draws and their probabilities,
        which importance sampling makes unequal. If some assets were not modelled, the model is fitted again with them.
        """
        return self._day(day).scenarios(paths, weights)

    def breakdown(self, day: Hashable = None) -> "pd.DataFrame":
        """Give each position's risk on one day, by default the next, with a row per level and asset.

        ``component_var`` and ``component_es`` add up to the total. ``incremental_var`` and ``incremental_es`` are what
        the total falls by when the book is forecast without that position, and have bounds on their standard
        errors beside them.
        """
        return side_by_side(lambda: views.breakdown(self._day(day)))

    def covar(self, given: int | str, quantile: float = 0.05, level: float = 0.05) -> "pd.DataFrame":
        """Return the next day's risk of each asset and of the portfolio, if one asset is at or below this quantile.

        ``covar`` is the VaR at ``level`` in that event, and ``mes``, the marginal expected shortfall, is the mean loss
        in it. The assets' rows are in the units of the returns. It needs a copula.
        """
        return views.covar(self._day(None), given, quantile, level)

    def replay(self, first: Hashable, last: Hashable = None) -> "pd.DataFrame":
        """Give each asset's log return over a past period, both ends included, and the next day's book's loss on it."""
        return views.replay(self._day(None), first, first if last is None else last)

    @property
    def settings(self) -> dict[str, str]:
        """Return the options that it was made with, as text."""
        return {} if self._plan is None else _described(self._plan)

    def _day(self, label: Hashable) -> OneDay:
        day = len(self.dates) if label is None else place_of(self.dates, label)
        return OneDay(with_models(plan_of(self), {}), day, take(_figures(self).risk, (day, 0)))

    def next_day_frame(self) -> "pd.DataFrame":
        """Return the next day's figures as a DataFrame with a row per level, and each asset's part of the ES."""
        import pandas as pd

        if self.portfolios is not None:
            return pd.concat({name: self[name].next_day_frame() for name in self.portfolios}, names=["portfolio"])
        day = self.next_day
        columns = {name: getattr(day, name) for name in ("var", "es", "var_stderr", "es_stderr")}
        if day.expected_loss is not None:
            columns = {"expected_loss": np.full(len(self.levels), day.expected_loss)} | columns
        if day.contributions is not None:
            parts = day.contributions.T
            columns |= {
                f"es_from_{asset}": part for asset, part in zip(self.assets or range(len(parts)), parts, strict=True)
            }
        return pd.DataFrame(columns, pd.Index(self.levels, name="level"))

    def to_frame(self) -> "pd.DataFrame":
        """Return a DataFrame with a row per day, and columns such as ``var_0.01``."""
        import pandas as pd

        if self.portfolios is not None:
            return pd.concat({name: self[name].to_frame() for name in self.portfolios}, names=["portfolio"])
        columns = {"realized": self.realized}
        for i, level in enumerate(self.levels):
            for name in ("var", "es", "var_stderr", "es_stderr"):
                columns[f"{name}_{level:g}"] = getattr(self, name)[:, i]
            for name, ends in (("var", self.var_interval), ("es", self.es_interval)):
                if ends is not None:
                    columns |= {f"{name}_lower_{level:g}": ends[:, i, 0], f"{name}_upper_{level:g}": ends[:, i, 1]}
            columns[f"hit_{level:g}"] = self.hits[:, i]
        return pd.DataFrame(columns | {"pit": self.pit, "status": [str(Status(c)) for c in self.status]}, self.dates)

    def summary(self) -> Summary:
        if self.portfolios is not None:
            rows = [(str(name), *row) for name in self.portfolios for row in self[name].summary().rows]
            first = self[self.portfolios[0]].summary()
            heading = [line for line in first.heading if not line.startswith("Expected")]
            return Summary(heading, ("portfolio", *first.columns), rows)
        tested = np.sum(np.isfinite(self.var[:, 0] + self.realized))
        rows = [
            (f"{level:g}", figure(var, self.in_money), figure(es, self.in_money), str(hits), f"{level * tested:.1f}")
            for level, var, es, hits in zip(self.levels, *self.next_day[:2], self.hits.sum(axis=0), strict=True)
        ]
        heading = [f"{len(self.dates)} forecasts of a {self.side} position over {self.horizon} day(s)"]
        heading += self.stress_lines()
        heading += [WEIGHTED_SUM] if WEIGHTED_SUM in self.notes else []
        failures = describe_failures(np.append(self.status, self.next_status), "windows")
        return Summary(
            heading + [failures] * bool(failures), ("level", "next VaR", "next ES", "hits", "expected"), rows
        )

    def stress_lines(self) -> list[str]:
        """Say what is stressed, what loss to expect on the next day, and how each asset is expected to move."""
        loss, moves = self.next_day.expected_loss, self.next_day.implied_moves
        if self.stress is None or loss is None or moves is None or self.portfolios is not None:
            return [self.stress] if self.stress else []
        valuation = Valuation() if self._plan is None else self._plan.settings.valuation
        names = self.assets or range(len(moves))
        known = np.flatnonzero(np.isfinite(moves))
        shown = [f"{names[j]} {move_text(j, float(moves[j]), valuation)}" for j in known[:_MOVES_SHOWN]]
        shown += [f"and {len(known) - _MOVES_SHOWN:,} more"] * (len(known) > _MOVES_SHOWN)
        expected = f"Expected {'gain' if loss < 0 else 'loss'}: {figure(abs(float(loss)), self.in_money)}."
        return [f"{expected} Implied moves: {', '.join(shown)}.", self.stress]

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def forecast_of(plan: Plan, figures: Figures, notes: Iterable[str]) -> Forecast:
    """Lay the figures out as users get them, with these notes before their own."""

    def on(days: slice | int, arrays: Tree) -> Tree:
        held = 0 if plan.book.names is None else slice(None)
        return jax.tree.map(lambda array: array.swapaxes(0, 1)[held, days], arrays)

    settings = plan.settings
    labels = plan.schedule.labels
    margins, copulas = presented(plan, figures.margins, figures.copulas)
    return Forecast(
        **on(slice(-1), figures.risk)._asdict(),
        realized=on(slice(-1), figures.realized),
        status=figures.status[:-1],
        next_day=on(-1, figures.risk),
        next_status=Status(figures.status[-1]),
        dates=plan.schedule.dates(),
        levels=settings.levels,
        side=settings.side,
        horizon=settings.horizon,
        assets=labels.names,
        portfolios=plan.book.names,
        margins=margins,
        copulas=copulas,
        in_money=settings.in_money,
        as_of=None if labels.index is None else labels.index[-1],
        stress=figures.stress,
        notes=tuple(dict.fromkeys([*notes, *figures.notes])),
        failure=figures.failure,
        _plan=replace(plan, payoff=settings.valuation.frozen(plan.schedule.returns[0])),
    )


def _figures(forecast: Forecast) -> Figures:
    """Undo `forecast_of`."""
    unknown = np.full((*forecast.realized.shape[:-1], 1), np.nan, forecast.realized.dtype)
    arrays = every_day(forecast), np.append(forecast.realized, unknown, axis=-1)
    risk, realized = jax.tree.map(
        lambda own: own[:, None] if forecast.portfolios is None else own.swapaxes(0, 1), arrays
    )
    status = np.append(forecast.status, np.int32(forecast.next_status))
    margins, copulas = bare_fits(forecast)
    return Figures(risk, realized, status, margins, copulas, forecast.notes)


def bare_fits(forecast: Forecast) -> tuple[MarginFit | None, Fit | None]:
    """Return a forecast's fits without their names, estimators and data."""
    margins, copulas = forecast.margins, forecast.copulas
    return margins and margins.forgetting(), copulas and module.replace(copulas, estimator=None, names=None)


def plan_of(forecast: Forecast) -> Plan:
    if forecast._plan is None:
        raise ValueError("This forecast was combined, revised or pickled without its model. Use one that made it.")
    return forecast._plan


def _described(plan: Plan) -> dict[str, str]:
    schedule = plan.schedule
    options = {name: name_of(own) for name, own in plan.models.items() if own is not None}
    options["window"] = "in sample" if schedule.in_sample else str(schedule.window or "expanding")
    options["refit_every"] = str(schedule.refit_every)
    options |= {name: str(getattr(plan.settings, name)) for name in OPTIONS}
    if options["copula"] == "historical":
        options = {name: own for name, own in options.items() if name not in _OF_SIMULATIONS}
    words = np.asarray(jax.random.key_data(plan.key)).tolist()
    return options | {"missing": str(schedule.history.missing), "seed": str(words if any(words[:-1]) else words[-1])}


def every_day(forecast: Forecast) -> Risk:
    """Return the figures with the next day's last."""
    axis = forecast.realized.ndim - 1
    past = Risk(*(getattr(forecast, name) for name in Risk._fields))
    return jax.tree.map(lambda days, last: np.append(days, np.expand_dims(last, axis), axis), past, forecast.next_day)


def with_every_day(forecast: Forecast, risk: Risk) -> Forecast:
    return replace(forecast, **on_days(forecast, slice(-1), risk)._asdict(), next_day=on_days(forecast, -1, risk))


def on_days(forecast: Forecast, days: slice | int, figures: Tree) -> Tree:
    return jax.tree.map(lambda own: own[days] if forecast.portfolios is None else own[:, days], figures)


def check_unstressed(forecast: Forecast) -> None:
    if forecast.stress:
        raise ValueError("A stressed forecast is about a scenario that did not occur, so it cannot be backtested.")

"""Forecasts scored against each other, whether they were made here or elsewhere."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.core.door import on_common_days
from jaxcop.core.inputs import Seed, as_pandas, check_level, is_labelled
from jaxcop.inference.intervals import check_confidence
from jaxcop.risk import backtests
from jaxcop.risk.backtests.table import check_units
from jaxcop.risk.result.forecast import Forecast, check_unstressed
from jaxcop.risk.settings import Position, loss_sign
from jaxcop.runtime.messages import check_choice, warn

if TYPE_CHECKING:
    import pandas as pd

Score = Literal["quantile", "fissler_ziegel"]
Entrants = Mapping[Any, Forecast | ArrayLike]
_RARE = 0.001


class _Field(NamedTuple):
    """The days that every entrant forecast at one level."""

    losses: Float[np.ndarray, " days"]
    var: Float[np.ndarray, "models days"]
    es: Float[np.ndarray, "models days"] | None
    level: float

    def untested(self) -> Bool[np.ndarray, " models"]:
        """Mark the models that were never exceeded, on so few days that a true one need not be."""
        is_short = (1 - self.level) ** len(self.losses) > _RARE
        return ~np.any(self.losses > self.var, axis=1) & is_short

    def scores(self, score: Score) -> Float[np.ndarray, "models days"]:
        losses = np.broadcast_to(self.losses, self.var.shape)
        if score == "quantile":
            return np.asarray(backtests.quantile_loss(losses, self.var, self.level))
        if self.es is None:
            raise ValueError('An entrant has no ES, which this score needs. Give it one, or use score="quantile".')
        return np.asarray(backtests.fissler_ziegel_loss(losses, self.var, self.es, self.level))


def compare_forecasts(
    forecasts: Entrants, level: float | None = None, *, returns: ArrayLike | None = None, side: Position = "long"
) -> "pd.DataFrame":
    """Return a DataFrame of each model's mean scores at each level, with Diebold-Mariano tests against the first model.

    A negative ``dm_statistic`` favours the model in the row. Only days that every model forecast are scored.

    Parameters
    ----------
    forecasts
        A dict of `Forecast`, and of forecasts made elsewhere. Each of those is a Series of VaR; or a DataFrame with the
        columns ``var`` and maybe ``es``, or such as ``var_0.01`` for several levels. They are positive losses, dated by
        the day that they forecast.
    level
        The one level to compare at; by default, all those of the first `Forecast`.
    returns, side
        What was forecast, if there is no `Forecast` to say so.
    """
    import pandas as pd

    _check_entrants(forecasts)
    levels = next((own.levels for own in forecasts.values() if isinstance(own, Forecast)), ()) if level is None else ()
    if level is None and (not levels or (len(levels) > 1 and not all(map(_names_its_levels, forecasts.values())))):
        raise ValueError("Say which level the forecasts made elsewhere are for, as in level=0.01.")
    rows = []
    for each in levels or [level]:
        field = _field(forecasts, each, returns, side)
        undecided = _undecided(field, forecasts, 0)
        for score in get_args(Score)[: 1 if field.es is None else 2]:
            daily = field.scores(score)
            test = backtests.diebold_mariano(daily, daily[0])
            figures = forecasts, daily.mean(axis=1), *np.where(undecided, np.nan, [test.statistic, test.pvalue])
            rows += [(each, score, *row, len(field.losses)) for row in zip(*figures, strict=True)]
    return pd.DataFrame(rows, columns=["level", "score", "model", "mean", "dm_statistic", "dm_pvalue", "days"])


def model_confidence_set(
    forecasts: Entrants,
    level: float = 0.01,
    confidence: float = 0.9,
    score: Score = "quantile",
    *,
    returns: ArrayLike | None = None,
    side: Position = "long",
    block: float | None = None,
    seed: Seed = 0,
    replicates: int = 1000,
) -> "pd.DataFrame":
    """Return a DataFrame of the models, best first. Those ``in_set`` hold the best one with this ``confidence``.

    Unlike tests of pairs, it allows for the number of models. A large set says that the data cannot tell them apart.
    ``forecasts``, ``returns`` and ``side`` are as in `compare_forecasts`, ``score`` is "quantile" or "fissler_ziegel",
    and the rest are as in `backtests.confidence_set_pvalues`.
    """
    import pandas as pd

    _check_entrants(forecasts)
    check_confidence(confidence)
    check_choice(score, "score", get_args(Score))
    field = _field(forecasts, level, returns, side)
    daily = field.scores(score)
    pvalues = np.asarray(backtests.confidence_set_pvalues(daily, block, seed, replicates))
    pvalues = np.where(_undecided(field, forecasts, int(daily.mean(axis=1).argmin())), np.nan, pvalues)
    columns = {"mean": daily.mean(axis=1), "hit_rate": np.mean(field.losses > field.var, axis=1), "pvalue": pvalues}
    columns |= {"in_set": ~(pvalues <= 1 - confidence), "days": len(field.losses)}
    models = pd.Index(list(forecasts), name="model", tupleize_cols=False)
    return pd.DataFrame(columns, models).sort_values("mean", kind="stable")


def _undecided(field: _Field, forecasts: Entrants, reference: int) -> Bool[np.ndarray, " models"]:
    """Without an exception the gaps between scores have no spread, and the lowest VaR would win with certainty."""
    undecided = field.untested()
    if not undecided[reference] or undecided.sum() < 2:
        return np.zeros_like(undecided)
    names = ", ".join(str(name) for name, marked in zip(forecasts, undecided, strict=True) if marked)
    warn(
        f"These {len(field.losses):,} days cannot decide between {names} at the level {field.level:g}, since no loss "
        "exceeded their VaR. Their p-values are NaN. Compare them on more days, or at a higher level."
    )
    return undecided


def _check_entrants(forecasts: Entrants) -> None:
    if not isinstance(forecasts, Mapping) or len(forecasts) < 2:
        raise ValueError("Give a dict of at least two forecasts, as forecast_risk returns for a dict of copulas.")
    if any(isinstance(own, Forecast) and own.portfolios is not None for own in forecasts.values()):
        raise ValueError("Compare one portfolio at a time: index each forecast first.")


def _names_its_levels(entrant: object) -> bool:
    return isinstance(entrant, Forecast) or "var" not in getattr(entrant, "columns", ["var"])


def _field(forecasts: Entrants, level: Any, returns: ArrayLike | None, side: Position) -> _Field:
    check_level(level)
    check_choice(side, "side", get_args(Position))
    own = [entrant for entrant in forecasts.values() if isinstance(entrant, Forecast)]
    if bool(own) == (returns is not None):
        raise ValueError("Give returns= if, and only if, all the forecasts were made elsewhere.")
    given = {repr(name): _table(name, entrant, level) for name, entrant in forecasts.items()}
    aligned = on_common_days(given | ({} if own else {"returns": returns}))
    if len({len(table) for table in aligned.values()}) > 1:
        raise ValueError("The forecasts have different numbers of days. Give them all a date index.")
    tables = [np.asarray(aligned[name], float).reshape(len(aligned[name]), -1).T for name in given]
    seen = [table[2] for table in tables if len(table) == 3]
    losses = seen[0] if own else loss_sign(side) * np.asarray(aligned["returns"], float).ravel()
    differ = any(not np.allclose(other, losses, rtol=1e-5, atol=1e-9, equal_nan=True) for other in seen)
    if differ or len({entrant.horizon for entrant in own}) > 1:
        raise ValueError("The forecasts must be for the same portfolio, side and horizon, and have days in common.")
    for name, table in zip(given, tables, strict=True):
        if len(table) < 3:
            check_units(dict(zip(("var", "es"), table, strict=False)) | {"losses": losses}, level, f"{name}'s ")

    horizon = own[0].horizon if own else 1
    days = np.arange(0, len(losses), horizon)  # so that their returns do not overlap
    days = days[np.isfinite(losses + np.vstack(tables).sum(axis=0))[days]]
    if len(days) < 2:
        raise ValueError(f"Only {len(days)} day(s) have a return and all the forecasts. A comparison needs more.")
    es = np.stack([table[1, days] for table in tables]) if min(map(len, tables)) > 1 else None
    return _Field(losses[days], np.stack([table[0, days] for table in tables]), es, level)


def _table(name: object, entrant: Any, level: float) -> Any:
    """Return VaR, then ES if there is one, then the losses if the entrant knows them."""
    if isinstance(entrant, Forecast):
        check_unstressed(entrant)
        frame = entrant.to_frame().assign(losses=entrant.losses)
        if level not in entrant.levels:
            raise ValueError(f"{name!r} has the levels {entrant.levels}, and not {level}. Choose one with level=.")
        return frame[[f"var_{level:g}", f"es_{level:g}", "losses"]]
    entrant = as_pandas(entrant)
    if np.ndim(entrant) == 1:
        return entrant
    for suffix in (f"_{level:g}", "") if is_labelled(entrant) else ():
        if f"var{suffix}" in entrant.columns:
            return entrant[[column for column in (f"var{suffix}", f"es{suffix}") if column in entrant.columns]]
    raise ValueError(
        f"{name!r} must be a Forecast, a Series of VaR, or a DataFrame with a column var or var_{level:g}."
    )

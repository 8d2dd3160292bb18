"""All the backtests of a forecast in one table."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jaxcop.core.door import on_common_days
from jaxcop.core.inputs import Seed, as_floats, check_level
from jaxcop.core.significance import TestResult
from jaxcop.margins.estimator import MIN_RETURNS
from jaxcop.risk import backtests
from jaxcop.risk.backtests.series import REPLICATES, as_series
from jaxcop.risk.result.forecast import Forecast, check_unstressed
from jaxcop.risk.settings import Position, loss_sign
from jaxcop.runtime.messages import check_choice, warn
from jaxcop.runtime.rehearsal import side_by_side

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["level", "test", "statistic", "pvalue", "pvalue_asymptotic", "hits", "expected", "days", "left_out", "note"]
BASEL_DAYS = 250


class _Simulation(TypedDict):
    seed: Seed
    replicates: int


def backtest(
    forecast: Forecast | Mapping[Any, Forecast] | ArrayLike,
    var: ArrayLike | None = None,
    es: ArrayLike | None = None,
    level: float | None = None,
    *,
    pit: ArrayLike | None = None,
    side: Position = "long",
    seed: Seed = 0,
    replicates: int = REPLICATES,
) -> "pd.DataFrame":
    """Return a DataFrame with a row per level and test. See `jaxcop.backtests` for the tests and their p-values.

    ``forecast`` is a `Forecast`, or a dict of them. For forecasts made elsewhere, pass the returns instead, with
    ``var`` at ``level``, and ``es`` and ``pit`` if there are any; pandas series are aligned by date.

    Days without a forecast are left out and counted. With a horizon of h days, every h-th forecast is tested, so that
    their returns do not overlap. The traffic light looks at the last 250 days, and counts those
    without a VaR as exceptions.
    """
    import pandas as pd

    options = _Simulation(seed=seed, replicates=replicates)
    if isinstance(forecast, Mapping):
        return _stacked({name: backtest(each, **options) for name, each in forecast.items()}, "model")
    if not isinstance(forecast, Forecast):
        return pd.DataFrame(_rows(_outside(forecast, var, es, pit, level, side), level, options), columns=_COLUMNS)
    if any(argument is not None for argument in (var, es, level, pit)):
        raise ValueError("A Forecast brings its own var, es, level and pit. Pass those only with plain returns.")
    if forecast.portfolios is not None:
        return _stacked({name: backtest(forecast[name], **options) for name in forecast.portfolios}, "portfolio")
    rows = [row for i, each in enumerate(forecast.levels) for row in _rows(_series(forecast, i), each, options)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _stacked(tables: dict[Hashable, "pd.DataFrame"], name: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.concat(tables, names=[name]).reset_index(level=0).reset_index(drop=True)


def _series(forecast: Forecast, level: int) -> dict[str, np.ndarray]:
    check_unstressed(forecast)
    series = {"losses": forecast.losses, "var": forecast.var[:, level], "es": forecast.es[:, level]}
    series["volatility"] = forecast.volatility
    if np.isfinite(forecast.pit).any():  # a revised forecast has none
        series["pit"] = forecast.pit
    return {name: values[tested_days(forecast)] for name, values in series.items()}


def tested_days(forecast: Forecast) -> np.ndarray:
    """Return the places of the days whose horizons have ended, and do not overlap."""
    return np.arange(0, len(forecast.dates) - forecast.horizon + 1, forecast.horizon)


def _outside(
    returns: ArrayLike,
    var: ArrayLike | None,
    es: ArrayLike | None,
    pit: ArrayLike | None,
    level: float | None,
    side: Position,
) -> dict[str, np.ndarray]:
    if var is None or level is None:
        raise ValueError("Pass a Forecast, or returns together with var= and level=.")
    check_level(level)
    check_choice(side, "side", ("long", "short"))
    given = {"returns": returns, "var": var, "es": es, "pit": pit}
    named = on_common_days({name: value for name, value in given.items() if value is not None})
    series = {name: np.asarray(as_floats(value, name)).squeeze() for name, value in named.items()}
    shapes = {name: values.shape for name, values in series.items() if values.ndim}
    if len(set(shapes.values())) != 1 or series["returns"].ndim != 1:
        raise ValueError(f"Give one value per day in each series, or give them a common date index. Shapes: {shapes}.")
    series = dict(zip(series, np.broadcast_arrays(*series.values()), strict=True))
    series["losses"] = loss_sign(side) * series.pop("returns")
    check_units(series, level)
    return series


def check_units(series: dict[str, np.ndarray], level: float, owner: str = "") -> None:
    for name in sorted({"var", "es"} & set(series)) if np.isfinite(series["losses"] + series["var"]).any() else ():
        try:
            as_series(**{name: np.full(2, np.nanmedian(series[name]))})
        except ValueError as error:
            raise ValueError(f"{owner}{error}") from None
        ratio = np.nanmedian(series[name]) / np.nanquantile(np.abs(series["losses"]), 1 - 2 * min(level, 0.25))
        if not 0.1 < ratio < 15:
            raise ValueError(
                f"{owner}{name} is typically {ratio:.3g} times the returns' own quantile, so their units differ. "
                "Give both in percent, or both as decimals."
            )


def _rows(series: dict[str, np.ndarray], level: Any, options: _Simulation) -> list[tuple]:
    kept = np.isfinite(sum(values for name, values in series.items() if name != "pit"))
    if kept.sum() < 2:
        raise ValueError(
            f"Only {kept.sum()} of {len(kept)} days have both a forecast and a return. A backtest needs more."
        )
    if not kept.all():
        warn(f"{np.sum(~kept)} of {len(kept)} days have no forecast or no return, and are left out of the backtests.")
    losses = series["losses"][kept]
    var = series["var"][kept]
    es, pit, volatility = (series[name][kept] if name in series else None for name in ("es", "pit", "volatility"))
    hits = losses > var
    exceptions = counted_exceptions(series["losses"], series["var"])[1][-BASEL_DAYS:]
    tests, light = side_by_side(
        lambda: (_tests(losses, var, es, pit, volatility, level, options), backtests.traffic_light(exceptions, level))
    )

    def row(name: str, figures: tuple, hits: np.ndarray, note: str) -> tuple:
        return (
            level,
            name,
            *map(float, figures),
            int(hits.sum()),
            level * len(hits),
            len(hits),
            int(np.sum(~kept)),
            note,
        )

    rows = [row(name, (t.statistic, t.pvalue, t.pvalue_asymptotic), hits, t.reason) for name, t in tests.items()]
    return [*rows, row("traffic_light", (light.statistic, light.pvalue, np.nan), exceptions, str(light.zone))]


def _tests(
    losses: np.ndarray,
    var: np.ndarray,
    es: np.ndarray | None,
    pit: np.ndarray | None,
    volatility: np.ndarray | None,
    level: float,
    options: _Simulation,
) -> dict[str, TestResult]:
    hits = losses > var
    tests = {"kupiec": backtests.kupiec(hits, level)}
    for test in (
        backtests.independence,
        backtests.conditional_coverage,
        backtests.weibull_duration,
        backtests.eacd_duration,
    ):
        tests[test.__name__] = test(hits, level, **options)
    tests["dynamic_quantile"] = backtests.dynamic_quantile(hits, var, level, **options)
    if pit is not None and np.isfinite(pit).sum() > 1:
        tests["wong"] = backtests.wong(pit[np.isfinite(pit)], level)
    if es is not None:
        tests["mcneil_frey"] = backtests.mcneil_frey(
            losses, var, es, es if volatility is None else volatility, **options
        )
        tests["acerbi_szekely"] = backtests.acerbi_szekely(losses, var, es, level, **options)
    return tests


def counted_exceptions(losses: np.ndarray, var: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the days of the traffic light, and which are exceptions. A day without a VaR is one (Basel, MAR32.5)."""
    first = np.isfinite(var).argmax()
    days = np.flatnonzero(np.isfinite(losses))
    days = days[days >= first] if first >= MIN_RETURNS else days  # a model's warm-up is no failure
    return days, ~(losses <= var)[days]

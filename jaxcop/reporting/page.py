"""One self-contained page about backtested forecasts, for a validator."""

import base64
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jinja2 import Environment, PackageLoader

from jaxcop._version import __version__
from jaxcop.core.inputs import Seed
from jaxcop.core.status import Status
from jaxcop.reporting import figures
from jaxcop.reporting.figures import Forecasts
from jaxcop.reporting.verdicts import METHOD, percent, thinning, verdict, with_adjusted, zone_level, zone_name
from jaxcop.risk.backtests.comparison import compare_forecasts, model_confidence_set
from jaxcop.risk.backtests.table import backtest
from jaxcop.risk.result.forecast import Forecast, figure
from jaxcop.runtime.files import atomic_write

if TYPE_CHECKING:
    import pandas as pd

Tests = Mapping[str, "pd.DataFrame"]
Rows = list[tuple]
_SCORES = {"quantile": "quantile loss of VaR", "fissler_ziegel": "Fissler-Ziegel loss of VaR and ES"}
_FEWEST_TO_COMPARE = 30


def report(
    forecasts: Forecast | Mapping[Hashable, Forecast],
    path: str | os.PathLike = "report.html",
    *,
    title: str = "Backtest of VaR and ES",
    units: str | None = None,
    seed: Seed = 0,
) -> Path:
    """Write one HTML page that needs no other file: a verdict for each model, and the evidence. Give its path.

    Parameters
    ----------
    forecasts
        The forecast of one portfolio, or a dict of them by model.
    units
        What the losses are in, such as "EUR" or "percent".
    """
    named = (
        {str(name): own for name, own in forecasts.items()} if isinstance(forecasts, Mapping) else {"model": forecasts}
    )
    if not named or not all(isinstance(own, Forecast) and own.portfolios is None for own in named.values()):
        raise ValueError("Give the forecast of one portfolio, or a dict of them. Index a forecast of many first.")
    if len({(own.levels, own.horizon, own.side, own.in_money) for own in named.values()}) > 1:
        raise ValueError(
            "The models of one report must share their levels, horizon, side and units. Report them apart."
        )
    first = next(iter(named.values()))
    tests = {name: backtest(own, seed=seed) for name, own in named.items()}
    text = page(named, tests, title, units or ("money" if first.in_money else "the units of the returns"), seed)
    with atomic_write(path) as file:
        file.write(text.encode())
    return Path(path).expanduser()


def page(forecasts: Forecasts, tests: Tests, title: str, units: str, seed: Seed, notes: Sequence[str] = ()) -> str:
    first = next(iter(forecasts.values()))
    with_pits = {name: own for name, own in forecasts.items() if np.isfinite(own.pit).any()}
    scores, best = _comparison(forecasts, seed) if len(forecasts) > 1 else ([], [])
    pages = Environment(loader=PackageLoader(__package__, ""), autoescape=True, trim_blocks=True)
    pages.globals |= {"base64": base64.b64encode, "column_styles": _column_styles, "day": _day, "percent": percent}
    return pages.get_template("page.html").render(
        title=title,
        units=units,
        first=first,
        version=__version__,
        method=f"{METHOD} {thinning(first)}",
        verdicts={name: verdict(own, first.horizon) for name, own in tests.items()},
        losses=figures.losses(forecasts, units),
        next_day=_next_day(forecasts),
        exceptions={name: _exceptions(own) for name, own in forecasts.items()},
        zone_name=zone_name(zone_level(first.levels), first.horizon),
        zones=figures.zones(forecasts),
        pits=with_pits and figures.pits(with_pits),
        scores=scores,
        best=best,
        flagged=_flagged(forecasts),
        notes=_notes(forecasts, notes),
        settings=_settings(forecasts),
        tests={name: _tests(own) for name, own in tests.items()},
    )


def _column_styles(rows: Rows) -> list[str]:
    return ["number" * all(re.fullmatch(r"[-+\d.,e%]*", str(cell)) for cell in own) for own in zip(*rows, strict=True)]


def _day(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")


def _next_day(forecasts: Forecasts) -> Rows:
    return [
        (name, percent(level), *(figure(float(value[i]), own.in_money) for value in own.next_day[:4]))
        for name, own in forecasts.items()
        for i, level in enumerate(own.levels)
    ]


def _exceptions(forecast: Forecast) -> Rows:
    i = int(np.argmin(forecast.levels))
    days = forecast.hits[:, i]
    sizes = zip(forecast.losses[days], forecast.var[days, i], forecast.es[days, i], strict=True)
    return [
        (
            _day(date),
            *(figure(own, forecast.in_money) for own in (loss, var, es)),
            f"{loss / var:.2f}" if var > 0 else "-",
        )
        for date, (loss, var, es) in zip(forecast.dates[days], sizes, strict=True)
    ]


def _comparison(forecasts: Forecasts, seed: Seed) -> tuple[Rows, list[str]]:
    """Return the scores, and with enough days the models that may be the best."""
    scores = compare_forecasts(forecasts)
    in_money = next(iter(forecasts.values())).in_money
    rows = [
        (
            percent(own.level),
            _SCORES[own.score],
            own.model,
            figure(own.mean, in_money),
            _pvalue(own.dm_pvalue),
            own.days,
        )
        for own in scores.itertuples()
    ]
    if scores.days.min() < _FEWEST_TO_COMPARE:
        return rows, []
    best = model_confidence_set(forecasts, scores.level.min(), seed=seed)
    return rows, list(best.index[best.in_set])


def _flagged(forecasts: Forecasts) -> Rows:
    rows = []
    for name, own in forecasts.items():
        for code, run in groupby(range(len(own.dates)), own.status.__getitem__):
            days = list(run)
            if code != Status.CONVERGED:
                kind = "failed" if code >= Status.STEP_LIMIT else "flagged"
                ends = (_day(own.dates[days[end]]) for end in (0, -1))
                rows.append((name, *ends, len(days), f"{kind}: {Status(code).message}"))
    return rows


def _notes(forecasts: Forecasts, shared: Sequence[str]) -> list[str]:
    owners: dict[str, list[str]] = {note: list(forecasts) for note in shared}
    for name, own in forecasts.items():
        for note in own.notes:
            owners.setdefault(note, []).append(name)
    return [note if set(names) == set(forecasts) else f"{', '.join(names)}: {note}" for note, names in owners.items()]


def _settings(forecasts: Forecasts) -> Rows:
    settings = [own.settings | {"assets": ", ".join(own.assets or ["unnamed"])} for own in forecasts.values()]
    names = dict.fromkeys(name for own in settings for name in own)
    return [(name, *(own.get(name, "") for own in settings)) for name in names]


def _tests(tests: "pd.DataFrame") -> Rows:
    return [
        (
            percent(row.level),
            row.test.replace("_", " "),
            figure(row.statistic, False),
            _pvalue(row.pvalue),
            _pvalue(row.adjusted),
            row.note,
        )
        for row in with_adjusted(tests).itertuples()
    ]


def _pvalue(value: float) -> str:
    return f"{value:.2g}" if np.isfinite(value) else "-"

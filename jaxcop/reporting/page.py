"""One self-contained page about backtested forecasts, for a validator."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcop._version import __version__
from jaxcop.core.inputs import Seed
from jaxcop.core.status import Status
from jaxcop.reporting import figures
from jaxcop.reporting.figures import Forecasts
from jaxcop.reporting.markup import bullets, element, image, section, table
from jaxcop.reporting.verdicts import METHOD, percent, thinning, verdict, with_adjusted, zone_level, zone_name
from jaxcop.risk.comparison import compare_forecasts, model_confidence_set
from jaxcop.risk.report import backtest
from jaxcop.risk.result import Forecast, figure
from jaxcop.runtime.files import atomic_write

if TYPE_CHECKING:
    import pandas as pd

Tests = Mapping[str, "pd.DataFrame"]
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
    style = (files(__package__) / "page.css").read_text()
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{element('title', title)}<style>{style}</style></head><body>{element('h1', title)}",
        *_verdicts(forecasts, tests, units),
        *_losses(forecasts, units),
        *_exceptions(forecasts),
        *_calibration(forecasts),
        *_comparison(forecasts, seed),
        *_flagged(forecasts),
        *_assumptions(forecasts, notes),
        *_tests(tests),
        "</body></html>",
    ]
    return "\n".join(parts)


def _day(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")


def _verdicts(forecasts: Forecasts, tests: Tests, units: str) -> Iterator[str]:
    first = next(iter(forecasts.values()))
    span = f"from {_day(first.dates[0])} to {_day(first.dates[-1])}"
    yield element(
        "p", f"{len(first.dates):,} forecasts over {first.horizon} day(s), {span}. Losses are in {units}.", "lead"
    )
    yield section("Verdict", f"An exception is a loss above the VaR. {METHOD} {thinning(first)}")
    for name, own in tests.items():
        found = verdict(own, first.horizon)
        style = "verdict rejected" if found.is_rejected else "verdict"
        yield f'<div class="{style}">{element("h3", f"{name}: {found.word}")}{bullets(found.lines)}</div>'


def _losses(forecasts: Forecasts, units: str) -> Iterator[str]:
    yield section("Losses and forecasts", "Bars are losses, solid lines VaR and dotted lines ES. Marks are exceptions.")
    yield image(figures.losses(forecasts, units), "Each day's loss, with the VaR and ES that were forecast for it")
    yield element("h3", "The forecast after the last day")
    rows = [
        (name, percent(level), *(figure(float(value[i]), own.in_money) for value in own.next_day[:4]))
        for name, own in forecasts.items()
        for i, level in enumerate(own.levels)
    ]
    yield table(("model", "level", "VaR", "ES", "Monte Carlo error of VaR", "of ES"), rows)


def _exceptions(forecasts: Forecasts) -> Iterator[str]:
    first = next(iter(forecasts.values()))
    level = min(first.levels)
    overlap = " Their horizons overlap, so one fall can give several." if first.horizon > 1 else ""
    yield section("Exceptions", f"All the days on which the loss was above the {percent(level)} VaR.{overlap}")
    i = first.levels.index(level)
    for name, own in forecasts.items():
        rows = [
            (
                _day(own.dates[t]),
                *(figure(value, own.in_money) for value in (own.losses[t], own.var[t, i], own.es[t, i])),
                f"{own.losses[t] / own.var[t, i]:.2f}" if own.var[t, i] > 0 else "-",
            )
            for t in np.flatnonzero(own.hits[:, i])
        ]
        yield element("h3", name) + table(("date", "loss", "VaR", "ES", "loss over VaR"), rows)


def _calibration(forecasts: Forecasts) -> Iterator[str]:
    first = next(iter(forecasts.values()))
    yield section(
        f"Rolling {zone_name(zone_level(first.levels), first.horizon)}",
        "Exceptions and missing forecasts in the last 250 tested days, over the green, yellow and red zones. Until "
        "there are 250, the zones are those of the days so far.",
    )
    yield image(figures.zones(forecasts), "The running count of exceptions, over the zones")
    if whole := {name: own for name, own in forecasts.items() if np.isfinite(own.pit).any()}:
        yield section(
            "The whole distribution (PIT)",
            "Where each outcome fell in its forecast, with losses on the left. If the model is right, the bars are "
            "level, and 19 in 20 end between the dashed lines.",
        )
        yield image(figures.pits(whole), "Histograms of the probability integral transform")


def _comparison(forecasts: Forecasts, seed: Seed) -> Iterator[str]:
    if len(forecasts) < 2:
        return
    first = next(iter(forecasts))
    scores = compare_forecasts(forecasts)
    yield section(
        "Model comparison", f"Lower scores are better. Each p-value tests whether a score differs from that of {first}."
    )
    if scores.days.min() >= _FEWEST_TO_COMPARE:
        level = scores.level.min()
        best = model_confidence_set(forecasts, level, seed=seed)
        kept = ", ".join(map(str, best.index[best.in_set]))
        yield element("p", f"With 90% confidence, the best model of the {percent(level)} VaR is among these: {kept}.")
    in_money = forecasts[first].in_money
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
    yield table(("level", "score", "model", "mean", "p-value", "days"), rows)


def _flagged(forecasts: Forecasts) -> Iterator[str]:
    yield section("Failed and flagged days", "A failed day has no forecast. A flagged one has, and is tested.")
    rows = []
    for name, own in forecasts.items():
        for code, run in groupby(range(len(own.dates)), own.status.__getitem__):
            days = list(run)
            if code != Status.CONVERGED:
                kind = "failed" if code >= Status.STEP_LIMIT else "flagged"
                ends = (_day(own.dates[days[end]]) for end in (0, -1))
                rows.append((name, *ends, len(days), f"{kind}: {Status(code).message}"))
    yield table(("model", "from", "to", "days", "what happened"), rows)


def _assumptions(forecasts: Forecasts, notes: Sequence[str]) -> Iterator[str]:
    yield section("What was assumed about the data")
    owners: dict[str, list[str]] = {note: list(forecasts) for note in notes}
    for name, own in forecasts.items():
        for note in own.notes:
            owners.setdefault(note, []).append(name)
    lines = [note if set(names) == set(forecasts) else f"{', '.join(names)}: {note}" for note, names in owners.items()]
    yield bullets(lines or ["The checks of the data found nothing, and nothing was left out."])
    yield section("Settings", f"Made with jaxcop {__version__}.")
    settings = [own.settings | {"assets": ", ".join(own.assets or ["unnamed"])} for own in forecasts.values()]
    names = dict.fromkeys(name for own in settings for name in own)
    yield table(("setting", *forecasts), [(name, *(own.get(name, "") for own in settings)) for name in names])


def _tests(tests: Tests) -> Iterator[str]:
    yield section("All the tests", "A small p-value rejects the model. The verdict reads the adjusted ones.")
    for name, own in tests.items():
        rows = [
            (
                percent(row.level),
                row.test.replace("_", " "),
                figure(row.statistic, False),
                _pvalue(row.pvalue),
                _pvalue(row.adjusted),
                row.note,
            )
            for row in with_adjusted(own).itertuples()
        ]
        yield element("h3", name) + table(("level", "test", "statistic", "p-value", "adjusted", "note"), rows)


def _pvalue(value: float) -> str:
    return f"{value:.2g}" if np.isfinite(value) else "-"

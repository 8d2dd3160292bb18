"""``jaxcop backtest``: read, forecast, test, write and print."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcop.cli import inputs, outputs, printing
from jaxcop.cli.models import DEFAULT, chosen_models, takes_stress
from jaxcop.cli.starting import start
from jaxcop.reporting import figures
from jaxcop.reporting.page import page
from jaxcop.reporting.verdicts import METHOD, thinning, verdict
from jaxcop.risk.backtests.comparison import compare_forecasts
from jaxcop.risk.backtests.table import backtest
from jaxcop.risk.forecast import forecast_risk
from jaxcop.risk.planning import SHORTEST_WINDOW, Span
from jaxcop.risk.result.forecast import Forecast
from jaxcop.runtime.files import write_together
from jaxcop.runtime.messages import check_count

if TYPE_CHECKING:
    import pandas as pd

_FILES = ("forecast.csv", "next_day.csv", "backtests.csv", "comparison.csv", "forecast.png", "report.html", "run.json")
_NOTES_SHOWN = 4
_COMMON = ("expanding", "horizon")


def run(options: Namespace) -> None:
    import pandas as pd

    start(options)
    models = chosen_models(options)
    folder = outputs.checked_folder(options.out, [*options.files, options.positions], _FILES)
    given = inputs.read(options)
    returns = given.returns
    forecasts, stressed = _forecasts(options, models, given)

    seed = options.seed or 0
    tests = {name: backtest(own, seed=seed) for name, own in forecasts.items()}
    tables = {"forecast": _by_model({name: own.to_frame().rename_axis("date") for name, own in forecasts.items()})}
    next_days = forecasts | {f"{name}, stressed": own for name, own in stressed.items()}
    tables["next_day"] = pd.concat(
        {name: own.next_day_frame() for name, own in next_days.items()}, names=["model"]
    ).reset_index()
    tables["backtests"] = _by_model({name: own.set_index("level") for name, own in tests.items()})
    if len(forecasts) > 1:
        tables["comparison"] = compare_forecasts(forecasts)
    contents = {f"{name}.csv": table.to_csv(index=False).encode() for name, table in tables.items()}
    contents["forecast.png"] = figures.losses(forecasts, given.units)
    contents["report.html"] = page(forecasts, tests, "Backtest of VaR and ES", given.units, seed, given.notes).encode()
    written = _write(folder, contents, outputs.record(options, forecasts, returns))

    first = next(iter(forecasts.values()))
    print(f"Verdict on the forecasts from {first.dates[0]:%Y-%m-%d} to {first.dates[-1]:%Y-%m-%d}")
    for name, own in tests.items():
        found = verdict(own, options.horizon)
        print(f"\n{name}: {found.word}")
        printing.lines(found.lines)
    print()
    printing.lines([METHOD, thinning(first)], indent="")
    print(f"\nVaR and ES for the {options.horizon} day(s) after {first.as_of:%Y-%m-%d}, as losses in {given.units}")
    printing.table(tables["next_day"].loc[:, :"es_stderr"], first.in_money)
    printing.lines([f"{name}: {' '.join(own.stress_lines())}" for name, own in stressed.items()], indent="")
    if len(forecasts) > 1:
        print(f"\nMean quantile loss (lower is better), tested against {next(iter(forecasts))}")
        scores = tables["comparison"].query("score == 'quantile'")
        printing.table(scores[["level", "model", "mean", "dm_pvalue"]], first.in_money)
    if notes := given.notes:
        print(f"\nRead {returns.shape[1]} asset(s)")
        printing.lines(
            notes[:_NOTES_SHOWN]
            + [f"{len(notes) - _NOTES_SHOWN} more notes are in the report."] * (len(notes) > _NOTES_SHOWN)
        )
    print(f"\nWrote {', '.join(written)} to {folder}")


def _forecasts(
    options: Namespace, models: list[dict[str, Any]], given: inputs.Inputs
) -> tuple[dict[str, Forecast], dict[str, Forecast]]:
    """Give each model's forecasts, and any stressed ones for the next day."""
    common = {name: getattr(options, name) for name in _COMMON} | given.book
    days = _days(options, given)
    stressed: dict[str, Forecast] = {}
    for model in models if options.stress else ():
        copulas = {name: copula for name, copula in model["copula"].items() if takes_stress(name)}
        stress = inputs.stress_options(options.stress, options, given.returns)
        model = model | {"copula": copulas}
        stressed |= forecast_risk(given.returns, **model, days=0, **stress, **common)
    forecasts: dict[str, Forecast] = {}
    for model in models:
        checkpoint = options.checkpoint
        if checkpoint and list(model["copula"]) == [DEFAULT]:  # it may have margins of its own
            checkpoint = Path(checkpoint, DEFAULT)
        running = {"refit_every": options.refit_every, "checkpoint": checkpoint, "progress": sys.stderr.isatty()}
        forecasts |= forecast_risk(given.returns, **model, days=days, **common, **running)
    return forecasts, stressed


def _days(options: Namespace, given: inputs.Inputs) -> int:
    least = 2 * max(options.horizon, 1)
    held = given.held.dropna(how="all")
    length = len(held)
    window = options.window or SHORTEST_WINDOW
    if length < window + least:
        raise ValueError(
            f"There are {length:,} returns, too few to backtest with --window {window}. Shorten the window."
        )
    if options.days is not None:
        return check_count(options.days, "--days", least, length - window)
    listed = int(held.ffill().isna().any(axis=1).sum())
    available = length - Span(options.window, None, False, False, 1).first_day(length, listed)
    available = available if available >= least else length - window
    positions = given.book.get("positions")
    if positions is not None and positions.ndim == 2:
        available = min(available, int((given.returns.index > positions.index[0]).sum()))
        if available < least:
            raise ValueError(
                f"The positions begin on {positions.index[0]:%Y-%m-%d}, too late to backtest. Give earlier ones, or "
                "leave their dates out to test this book on all the days."
            )
    return min(500, available)


def _by_model(frames: dict[str, "pd.DataFrame"]) -> "pd.DataFrame":
    import pandas as pd

    table = pd.concat(frames, names=["model"]).reset_index()
    return table if len(frames) > 1 else table.drop(columns="model")


def _write(folder: Path, contents: dict[str, bytes], run: dict[str, Any]) -> list[str]:
    """Write all of a run's files, or none."""
    contents = contents | {"run.json": json.dumps(run | {"files": list(contents)}, indent=2).encode()}
    outdated = _written_earlier(folder) - set(contents)  # they would pass for results of this run
    write_together({folder / name: content for name, content in contents.items()}, [folder / name for name in outdated])
    return list(contents)


def _written_earlier(folder: Path) -> set[str]:
    try:
        return set(json.loads((folder / "run.json").read_text())["files"]) & set(_FILES)
    except (OSError, ValueError, KeyError, TypeError):
        return set()

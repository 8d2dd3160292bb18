"""``jaxcop backtest``: read, forecast, test, write and print."""

import dataclasses
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcop.cli import outputs
from jaxcop.cli.arguments import weights
from jaxcop.cli.models import chosen_models, takes_stress
from jaxcop.core.inputs import position
from jaxcop.prices.options import Options
from jaxcop.prices.reading import example_prices, read_prices
from jaxcop.prices.returns import log_returns
from jaxcop.risk.comparison import compare_forecasts
from jaxcop.risk.forecast import forecast_risk
from jaxcop.risk.report import backtest
from jaxcop.risk.result import Forecast
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.settings import setup

if TYPE_CHECKING:
    import pandas as pd

_NOTES_SHOWN = 4
_OF_WINDOWS = ("expanding", "horizon", "levels", "side")
_OF_DRAWS = ("draws", "seed", "compounding", "quantile", "intervals")


def run(options: Namespace) -> None:
    setup(x64=not options.float32, route=options.route)
    models = chosen_models(options)
    check_count(options.seed, "--seed", 0, 2**32 - 1)
    common = {name: getattr(options, name) for name in _OF_WINDOWS + _OF_DRAWS}
    common["portfolio"] = weights(options.weights)
    folder = outputs.checked_folder(options.out, options.files)
    returns = _returns(options).astype("float32" if options.float32 else "float64")
    days = _days(options, max(model["window"] for model in models), len(returns))
    stressed: dict[str, Forecast] = {}
    for model in models if options.stress else ():
        copulas = {name: copula for name, copula in model["copula"].items() if takes_stress(name)}
        others = {name: value for name, value in model.items() if name != "copula"}
        stressed |= forecast_risk(returns, copulas, **others, days=0, given=options.stress, **common)
    forecasts: dict[str, Forecast] = {}
    for model in models:
        checkpoint = options.checkpoint
        if checkpoint and options.preset in model["copula"]:  # it has margins of its own
            checkpoint = Path(checkpoint, options.preset)
        running = {"refit_every": options.refit_every, "checkpoint": checkpoint, "progress": sys.stderr.isatty()}
        forecasts |= forecast_risk(returns, **model, days=days, **common, **running)

    several = len(forecasts) > 1
    tables = {"forecast": outputs.forecast_table(forecasts), "next_day": outputs.next_day_table(forecasts, stressed)}
    tables["backtests"] = backtest(forecasts if several else next(iter(forecasts.values())), seed=options.seed)
    if several:
        tables["comparison"] = compare_forecasts(forecasts)
    written = outputs.write(folder, tables, forecasts, outputs.record(options, models, returns))
    units = "the units of the returns" if options.returns else "percent"
    print(f"VaR and ES for the {options.horizon} day(s) after {returns.index[-1]:%Y-%m-%d}, as losses in {units}")
    print(outputs.shown(tables["next_day"].loc[:, :"es_stderr"]))
    print(f"\nBacktests from {returns.index[-days]:%Y-%m-%d} (a small pvalue rejects the model)")
    print(outputs.shown(tables["backtests"].drop(columns=["pvalue_asymptotic", "left_out"])))
    if several:
        print(f"\nMean scores (lower is better), tested against {next(iter(forecasts))}")
        print(outputs.shown(tables["comparison"]))
    print(f"\nWrote {', '.join(written)} to {folder}")


def _returns(options: Namespace) -> "pd.DataFrame":
    if options.returns and not options.files:
        raise ValueError("--returns describes a FILE, and none was given.")
    if options.compounding == "decimal" and not options.returns:
        raise ValueError("Returns made from prices are in percent. Say --compounding percent.")
    reading = {field.name: getattr(options, field.name) for field in dataclasses.fields(Options)}
    table = read_prices(options.files, **reading) if options.files else example_prices()
    if notes := table.attrs.get("notes"):
        more = f" {len(notes) - _NOTES_SHOWN} more notes are in run.json." if len(notes) > _NOTES_SHOWN else ""
        print(" ".join(f"Read {table.shape[1]} asset(s). {' '.join(notes[:_NOTES_SHOWN])}{more}".split()))
    if options.assets:
        chosen = [position(name, list(table.columns), table.shape[1]) for name in dict.fromkeys(options.assets)]
        table = table.iloc[:, chosen]
    if not options.returns:
        return log_returns(table, percent=True)
    if dropped := table.isna().any(axis=1).sum():
        warn(f"{dropped:,} of {len(table):,} days were dropped because a return is missing.")
    return table.dropna()


def _days(options: Namespace, window: int, length: int) -> int:
    least = 2 * max(options.horizon, 1)
    if length < window + least:
        raise ValueError(
            f"There are {length:,} returns, too few to backtest with --window {window}. Shorten the window."
        )
    available = length - window
    return min(500, available) if options.days is None else check_count(options.days, "--days", least, available)

"""The returns, the book and the stress scenarios that the options name."""

import dataclasses
import math
from argparse import Namespace
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxcop.cli.arguments import weights
from jaxcop.core.inputs import position
from jaxcop.prices.options import Options
from jaxcop.prices.positions import read_positions
from jaxcop.prices.reading import example_prices, read_prices
from jaxcop.prices.returns import log_returns
from jaxcop.risk.valuation import UNITS
from jaxcop.runtime.messages import check_count, warn

if TYPE_CHECKING:
    import pandas as pd


class Inputs(NamedTuple):
    returns: "pd.DataFrame"
    book: dict[str, Any]
    """The options of `forecast_risk` that say what is held, and how it is valued."""
    notes: list[str]
    """What was assumed about the file of positions."""
    units: str


def read(options: Namespace, keeps_gaps: bool) -> Inputs:
    _check(options)
    keeps_gaps = keeps_gaps if options.gaps is None else options.gaps == "keep"
    table = _table(options)
    returns = _returns(table, options, keeps_gaps).astype("float32" if options.float32 else "float64")
    book: dict[str, Any] = {"missing": "pairwise" if keeps_gaps else None, "compounding": options.compounding}
    if not options.positions:
        units = "the units of the returns" if options.returns else "percent"
        return Inputs(returns, book | {"portfolio": weights(options.weights)}, [], units)
    prices = None if options.returns else table
    positions = read_positions(options.positions, prices, dayfirst=options.dayfirst, decimal=options.decimal)
    held = positions.index if positions.ndim == 1 else positions.columns
    if unknown := [name for name in held if name not in set(map(str, table.columns))]:
        raise ValueError(
            f"{options.positions} holds {', '.join(unknown[:10])}, of which there are no prices. Add them, or spell "
            f"the names as the prices do: {', '.join(map(str, table.columns[:10]))}."
        )
    book |= {"positions": positions, "compounding": options.compounding or "percent"}
    return Inputs(returns, book, positions.attrs["notes"], "money")


def _check(options: Namespace) -> None:
    check_count(options.seed, "--seed", 0, 2**32 - 1)
    if options.returns and not options.files:
        raise ValueError("--returns describes a FILE, and none was given.")
    if options.compounding == "decimal" and not options.returns:
        raise ValueError("Returns made from prices are in percent. Say --compounding percent.")
    if options.positions and options.weights:
        raise ValueError("--positions and --weights both say what is held. Give one.")
    if options.positions and options.returns and not options.compounding:
        raise ValueError("--positions needs the units of the returns. Say --compounding percent or decimal.")


def _table(options: Namespace) -> "pd.DataFrame":
    reading = {field.name: getattr(options, field.name) for field in dataclasses.fields(Options)}
    table = read_prices(options.files, **reading) if options.files else example_prices()
    if not options.assets:
        return table
    return table.iloc[
        :, [position(name, list(table.columns), table.shape[1]) for name in dict.fromkeys(options.assets)]
    ]


def _returns(table: "pd.DataFrame", options: Namespace, keeps_gaps: bool) -> "pd.DataFrame":
    if not options.returns:
        return log_returns(table, percent=True, gaps="keep" if keeps_gaps else "drop")
    kept = table.dropna(how="all" if keeps_gaps else "any")
    if len(kept) < len(table):
        kept.attrs["warnings"] = [
            f"{len(table) - len(kept):,} of {len(table):,} days were dropped because a return is missing."
        ]
        warn(kept.attrs["warnings"][0])
    return kept


def stress_options(stress: dict[str, float | str], options: Namespace) -> dict[str, Any]:
    """Give the quantiles as ``given``, and the price moves as ``shocks``."""
    moves = {name: float(value[:-1]) / 100 for name, value in stress.items() if isinstance(value, str)}
    if moves and options.returns and not options.compounding:
        raise ValueError(
            "A price move in --stress needs the units of the returns. Say --compounding percent or decimal."
        )
    unit = UNITS[options.compounding or "percent"]
    shocks = {name: unit * math.log1p(move) for name, move in moves.items()}
    return {"given": {name: value for name, value in stress.items() if name not in moves}, "shocks": shocks}

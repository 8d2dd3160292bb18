"""The returns, the book and the stress scenarios that the options name."""

import dataclasses
import math
from argparse import Namespace
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxcop.cli.arguments import Stressed, weights
from jaxcop.core.inputs import Labels, notes_of, position
from jaxcop.prices.options import Options
from jaxcop.prices.positions import read_positions
from jaxcop.prices.reading import example_prices, read_prices
from jaxcop.prices.returns import is_like_a_yield, log_returns
from jaxcop.prices.units import UNITS
from jaxcop.risk.book.holdings import Book
from jaxcop.risk.book.stress import Range
from jaxcop.risk.days.history import History
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.tracing import host

if TYPE_CHECKING:
    import pandas as pd


class Inputs(NamedTuple):
    returns: "pd.DataFrame"
    book: dict[str, Any]
    """The options of `forecast_risk` that say what is held, and how it is valued."""
    units: str

    @property
    def notes(self) -> list[str]:
        return notes_of(self.returns) + notes_of(self.book.get("positions"))

    @property
    def held(self) -> "pd.DataFrame":
        """Return the returns of the assets that are held."""
        book = self.book.get("positions", self.book.get("portfolio"))
        history = History(host(self.returns.to_numpy()), Labels.of(self.returns))
        return self.returns.loc[:, Book.of(book, None, history).largest != 0]


def read(options: Namespace) -> Inputs:
    _check(options)
    table = _table(options)
    missing = "pairwise" if options.returns and options.gaps != "drop" else None
    book: dict[str, Any] = {"missing": missing, "compounding": options.compounding or "auto"}
    if not options.positions:
        units = "the units of the returns" if options.returns else "percent"
        return Inputs(_returns(table, options, []), book | {"portfolio": weights(options.weights)}, units)
    reading = {name: getattr(options, name) for name in ("base", "size_column", "dayfirst", "decimal")}
    positions = read_positions(options.positions, None if options.returns else table, **reading)
    held = positions.index if positions.ndim == 1 else positions.columns
    if unknown := [name for name in held if name not in set(map(str, table.columns))]:
        raise ValueError(
            f"{options.positions} holds {', '.join(unknown[:10])}, of which there are no prices. Add them, or spell "
            f"the names as the prices do: {', '.join(map(str, table.columns[:10]))}."
        )
    # A column that is not held need not be a price.
    yields = [*positions.attrs["dv01"], *(name for name in table if name not in held and _is_no_price(table[name]))]
    units = options.base.upper() if options.base else "money"
    return Inputs(_returns(table, options, yields), book | {"positions": positions}, units)


def _is_no_price(column: "pd.Series") -> bool:
    return bool((column <= 0).any()) and is_like_a_yield(column)


def _check(options: Namespace) -> None:
    check_count(options.seed or 0, "--seed", 0, 2**32 - 1)
    if options.base and not options.positions:
        raise ValueError("--base converts a book in money. Give one with --positions.")
    if options.returns and not options.files:
        raise ValueError("--returns describes a FILE, and none was given.")
    if options.compounding == "decimal" and not options.returns:
        raise ValueError("Returns made from prices are in percent. Leave --compounding out.")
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


def _returns(table: "pd.DataFrame", options: Namespace, yields: list[str]) -> "pd.DataFrame":
    dtype = "float32" if options.float32 else "float64"
    if not options.returns:
        return log_returns(table, percent=True, gaps=options.gaps or "keep", yields=yields).astype(dtype)
    if yields:
        raise ValueError(f"{yields[0]} has a DV01, which needs the yields themselves. Leave --returns out.")
    kept = table.dropna(how="any" if options.gaps == "drop" else "all")
    if len(kept) < len(table):
        note = f"{len(table) - len(kept):,} of {len(table):,} days were dropped because a return is missing."
        kept.attrs["notes"] = [*notes_of(table), note]
        warn(note)
    return kept.astype(dtype)


def stress_options(stress: dict[str, Stressed], options: Namespace, returns: "pd.DataFrame") -> dict[str, Any]:
    """Return the quantiles as ``given``, and the moves as ``shocks``."""
    moves = {name: own for name, own in stress.items() if own.unit}
    if moves and options.returns and not options.compounding:
        raise ValueError(
            "A price move in --stress needs the units of the returns. Say --compounding percent or decimal."
        )
    unit = UNITS[options.compounding or "percent"]

    def shock(name: str, move: Stressed) -> float:
        if (move.unit == "bp") != (name in returns.attrs.get("yields", ())):
            raise ValueError(f"--stress {name}{move}: a yield with a DV01 moves as in +50bp, and a price as in -10%.")
        return unit * (move.value / 1e4 if move.unit == "bp" else math.log1p(move.value / 100))

    def held(relation: str, value: float) -> float | Range:
        return {"<=": (None, value), ">=": (value, None)}.get(relation, value)

    return {
        "given": {name: held(own.relation, own.value) for name, own in stress.items() if name not in moves},
        "shocks": {name: held(move.relation, shock(name, move)) for name, move in moves.items()},
    }

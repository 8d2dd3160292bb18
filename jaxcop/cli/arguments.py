"""The command line's options."""

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn, get_args

from jaxcop._version import __version__
from jaxcop._words import LEVELS, FromUniform, LawName, Layout, MeanName, RouteName, Sampler

_VINES = ("vine", "mixture-vine", "bernstein-vine", "tail-vine", "gas-vine")
_WHOLE = ("bernstein", "bernstein-dynamic", "gaussian", "student", "clayton", "gumbel", "frank", "dcc", "cdcc")
COPULAS = (*_VINES, *_WHOLE, "historical", "filtered-historical", "portfolio-garch")
VOLATILITIES = ("garch", "egarch", "aparch", "ewma")
CALLS = ("fit", "forecast", "inference")
_STRESS = (
    "also the next day's risk with assets held at moves or quantiles, as in JPM=-10%%,2y=+50bp,XOM=0.01, "
    'or beyond them, as in "JPM<=-10%%" or "2y>=+50bp"'
)
_EXAMPLES = """examples:
  jaxcop forecast prices.csv --positions book.csv --horizon 1,10 --stress JPM=-10% --state run/
  jaxcop backtest prices.csv --positions book.csv --copula vine --copula historical
  jaxcop backtest                                  S&P 500, NASDAQ and WTI, last 500 days
  jaxcop backtest --preset recommended --copula vine   the default model beside a vine
  jaxcop backtest prices.csv --weights AAPL=0.7,XOM=-0.3 --levels 0.01,0.025
  jaxcop backtest AAPL.csv MSFT.csv --days 250     one download per asset
  jaxcop backtest prices.xlsx --copula vine --copula student --copula historical
  jaxcop backtest returns.csv --returns --garch 1,1,1 --innovations skew-t --horizon 10
  jaxcop backtest --stress WTI=0.01                also tomorrow's risk if oil has a 1-in-100 fall
  jaxcop warm --assets 10                          compile ahead for ten assets
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    style: dict[str, Any] = {"epilog": _EXAMPLES, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = _Parser(prog="jaxcop", description="Copula-GARCH forecasts of portfolio risk.", **style)
    parser.add_argument("--version", action="version", version=f"jaxcop {__version__}")
    commands = parser.add_subparsers(required=True, dest="command", metavar="COMMAND")
    for name, summary, add_options in (
        ("forecast", "give the next day's VaR and ES, each position's part, and stress results", _forecast_options),
        ("backtest", "forecast VaR and ES on rolling windows, and test the forecasts", _backtest_options),
        ("warm", "compile the common calls now, so that later processes only load them", _warm_options),
        ("cache", "show or clear the compiled programs", _cache_options),
    ):
        add_options(
            commands.add_parser(
                name, help=summary, description=summary, **(style if name in ("forecast", "backtest") else {})
            )
        )
    # A leading space stops argparse from taking "-0.5,1.5" for an option.
    return parser.parse_args([f" {word}" if re.match(r"-[\d.]", word) else word for word in arguments])


def _warm_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--assets", type=int, nargs="+", default=[3, 5], metavar="N", help="numbers of variables (default: 3 5)")
    add("--window", type=int, metavar="N", help="rows in each fit (default: 500, and 1000 in forecasts)")
    add(
        "--calls", choices=CALLS, nargs="+", default=CALLS, metavar="CALL", help=f"of {', '.join(CALLS)} (default: all)"
    )
    _folder_option(command)
    _hardware_options(command)


def _cache_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--clear", action="store_true", help="remove every compiled program")
    _folder_option(command)


def _folder_option(command: argparse.ArgumentParser) -> None:
    command.add_argument("--folder", metavar="DIR", help="as given to jc.setup(cache=...) (default: the user's cache)")


def _hardware_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("hardware").add_argument
    routes = get_args(RouteName)
    add("--route", choices=routes, default="auto", help="loop suits a CPU, and wide a GPU or TPU (default: auto)")
    add("--float32", action="store_true", help="single precision, for cards whose float64 is slow")


def _data_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("data").add_argument
    add("files", nargs="*", metavar="FILE", help="CSV, TSV, xlsx or Parquet files of prices, or a folder")
    add("--returns", action="store_true", help="the files hold log returns; results are then in their units")
    add(
        "--assets",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="A,B",
        help="use these columns only",
    )
    add("--field", help="the price to take from a download (default: adjusted close, or close)")
    add("--dayfirst", action="store_true", default=None, help="01/02/2024 is 1 February")
    add("--monthfirst", action="store_false", default=None, dest="dayfirst", help="01/02/2024 is 2 January")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--sheet", help="the sheet of a workbook")
    add("--layout", choices=get_args(Layout), help="a column per asset, a row per date and asset, or a row per asset")
    add("--date-column", type=_column, metavar="NAME", help="the header of the dates, or their position from 0")
    add("--name-column", type=_column, metavar="NAME", help="the same for the assets of a long table")
    add("--delimiter", type=lambda text: "\t" if text in ("tab", r"\t") else text, metavar="C", help="such as ; or tab")
    add("--na-values", type=lambda text: text.strip().split(","), metavar="A,B", help="values that mark a gap")
    add("--timezone", metavar="ZONE", help="date times in this zone, such as Europe/Berlin")
    add("--encoding", help="if not UTF-8, UTF-16 or Windows-1252")
    add("--gaps", choices=("keep", "drop"), help="days that lack a price (default: keep)")
    add("--positions", metavar="FILE", help="the book, in money or in shares; results are then in money")
    add("--base", metavar="USD", help="the currency of the results; the prices need a column such as EURUSD")
    add("--size-column", metavar="NAME", help="the book's column of sizes, where its columns disagree")
    add("--weights", nargs="+", metavar="W", help="or else 0.5,0.3,0.2 or NAME=0.5,OTHER=-0.5 (default: equal)")
    add("--compounding", choices=("percent", "decimal"), help="the units of --returns, to value the book exactly")


def _model_options(command: argparse.ArgumentParser, choice: str) -> None:
    add = command.add_argument_group("model").add_argument
    add("--preset", choices=("recommended",), help="run the default model beside those that --copula names")
    add(
        "--copula",
        action="append",
        choices=COPULAS,
        metavar="NAME",
        help=f"{choice}: {', '.join(COPULAS)}",
    )
    add("--families", metavar="A,B", help="a vine's candidate families, or all (default: the seven usual ones)")
    add(
        "--truncation",
        type=lambda text: int(text) if text.isdigit() else text,
        metavar="N",
        help="trees to fit, or aic, bic or caic",
    )
    add("--volatility", choices=VOLATILITIES, help="the margins' model (default: garch)")
    add("--garch", type=_orders, metavar="P,Q[,O]", help="its orders; O gives GJR (default: 1,1,1)")
    add("--mean", choices=get_args(MeanName), help="(default: constant)")
    add("--innovations", choices=get_args(LawName), help="(default: t, and normal for ewma)")
    add("--min-alpha", type=float, metavar="X", help="the least response to a shock (default: 0.03 for garch)")
    add("--from-uniform", choices=get_args(FromUniform), help="the law of the simulated residuals (default: pareto)")
    add("--window", type=int, metavar="N", help="days in each fit (default: 1000, or what there is)")
    add("--draws", type=int, metavar="N", help="(default: 10000)")
    add("--sampler", choices=get_args(Sampler), help="(default: importance, and sobol for a named copula)")
    add("--seed", type=int, metavar="N", help="(default: 0)")
    add("--levels", type=_levels, metavar="A,B", help=f"tail probabilities (default: {','.join(map(str, LEVELS))})")


def _forecast_options(command: argparse.ArgumentParser) -> None:
    _data_options(command)
    _model_options(command, "in place of the default model's")
    add = command.add_argument_group("forecast").add_argument
    add("--horizon", type=_horizons, default=[1], metavar="N,M", help="days ahead, such as 1,10 (default: 1)")
    add("--stress", type=_stress, action="append", metavar="NAME=X", help=f"{_STRESS}; repeat for more scenarios")
    add("--replay", type=_period, action="append", metavar="FROM:TO", help="the book's loss over these past dates")
    _hardware_options(command)
    add = command.add_argument_group("output").add_argument
    add("--out", default="jaxcop-output", metavar="DIR", help="(default: jaxcop-output)")
    add("--state", metavar="DIR", help="keep the record of one-day forecasts here, and carry it on the next day")
    add("--accept-revisions", action="store_true", help="if past prices have changed, forecast those days again")


def _backtest_options(command: argparse.ArgumentParser) -> None:
    _data_options(command)
    _model_options(command, "in place of the default model's; repeat to compare")
    add = command.add_argument_group("forecast").add_argument
    add("--days", type=int, metavar="N", help="forecast the last N days (default: up to 500)")
    add("--side", choices=("long", "short"), default="long")
    add("--horizon", type=int, default=1, metavar="N", help="days ahead (default: 1)")
    add("--expanding", action="store_true", help="start every window at the first day")
    add("--refit-every", type=int, default=1, metavar="N", help="days between refits (default: 1)")
    add("--stress", type=_stress, metavar="NAME=X", help=_STRESS)
    add("--quantile", choices=("empirical", "epanechnikov"), default="empirical")
    add("--intervals", type=float, metavar="0.95", help="add intervals for the Monte Carlo error")

    _hardware_options(command)

    add = command.add_argument_group("output").add_argument
    add("--out", default="jaxcop-output", metavar="DIR", help="(default: jaxcop-output)")
    add("--checkpoint", metavar="DIR", help="keep finished work here, and resume from it")


def weights(words: list[str] | None) -> list[float] | dict[str, float] | None:
    text = ",".join(word.strip(" ,") for word in words or ())
    try:
        return None if words is None else named_numbers(text) if "=" in text else _numbers(text)
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"--weights: {error}.") from None


def named_numbers(text: str) -> dict[str, float]:
    entries = [entry.rpartition("=") for entry in text.split(",")]
    named = {name.strip(): _numbers(value)[0] for name, _, value in entries}
    if "" in named or len(named) < len(entries):
        raise argparse.ArgumentTypeError(f"{text!r} must name each asset once, as in SP500=0.01")
    return named


class Stressed(NamedTuple):
    relation: str
    value: float
    unit: str
    """Empty for a quantile, "%" for a price move, and "bp" for that of a yield."""

    def __str__(self) -> str:
        return self.relation + (f"{self.value:+.10g}{self.unit}" if self.unit else str(self.value))


def _stress(text: str) -> dict[str, Stressed]:
    named = named_numbers(re.sub(r"(%|bp)\s*(,|$)", r"\2", re.sub(r"\s*[<>]=", "=", text)))
    entries = text.split(",")
    units = [re.sub(r".*?(%|bp|)\s*$", r"\1", entry, count=1) for entry in entries]
    if any(unit == "%" and not -100 < value < math.inf for value, unit in zip(named.values(), units, strict=True)):
        raise argparse.ArgumentTypeError(f"a price can fall by less than 100% only, unlike in {text!r}")
    relations = [re.findall(r"[<>]?=", entry)[-1] for entry in entries]
    return dict(zip(named, map(Stressed, relations, named.values(), units), strict=True))


def _horizons(text: str) -> list[int]:
    if not re.fullmatch(r"[1-9]\d*(, ?[1-9]\d*)*", text.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of days, such as 1,10")
    return sorted(set(map(int, text.split(","))))


def _period(text: str) -> tuple[str, str]:
    if not (found := re.fullmatch(r"(\d{4}-\d\d-\d\d)(?::(\d{4}-\d\d-\d\d))?", text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a date or two, such as 2008-09-15:2008-10-10")
    return found[1], found[2] or found[1]


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers, such as 0.01,0.05") from None


def _levels(text: str) -> tuple[float, ...]:
    return tuple(_numbers(text))


def _column(text: str) -> str | int:
    return int(text) if text.isdigit() else text


def _orders(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+,\d+(,\d+)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not two or three orders, such as 1,1 or 1,1,1")
    return (*map(int, text.split(",")), 0)[:3]

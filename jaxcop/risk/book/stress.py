"""Stress scenarios: assets that are held at a quantile of their forecast, or at a return."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxcop.core.inputs import Labels, position
from jaxcop.prices.units import UNITS
from jaxcop.risk.book.valuation import Valuation

Stress = Mapping[int | str, float] | None


class Hold(NamedTuple):
    value: float
    is_return: bool = False


def held_assets(given: Stress, shocks: Stress, labels: Labels, assets: int) -> dict[int, Hold]:
    given = dict({} if given is None else given)
    shocks = dict({} if shocks is None else shocks)
    if not all(0 < value < 1 for value in given.values()):
        raise ValueError(
            f"given holds assets at quantiles in (0, 1), such as 0.01, not {given}. "
            "Give a return as shocks=, or as NAME=-10% on the command line."
        )
    if any(isinstance(value, str) or not math.isfinite(value) for value in shocks.values()):
        raise ValueError(f"shocks are log returns in the units of the returns, such as -10.0, not {shocks}.")
    held = {
        position(asset, labels.names, assets): Hold(float(value), own is shocks)
        for own in (given, shocks)
        for asset, value in own.items()
    }
    if len(held) < len(given) + len(shocks):
        raise ValueError("An asset is stressed twice. Give it a quantile or a shock, once.")
    return held


def described(held: dict[int, Hold], labels: Labels, valuation: Valuation, refitted: bool | None) -> str:
    """``refitted`` is None if no copula was used."""

    def place(j: int, hold: Hold) -> str:
        if not hold.is_return:
            return f"its {100 * hold.value:g}% quantile"
        if valuation.compounding is None:
            return f"a log return of {hold.value:.4g}"
        return f"a {'' if j in valuation.terms.yields else 'price '}move of {move_text(j, hold.value, valuation)}"

    assets = ", ".join(f"{labels.name(j)} at {place(j, hold)}" for j, hold in held.items())
    copula = "was refitted, with a structure that can hold that" if refitted else "is the unstressed one, not refitted"
    return f"Stressed on the first day: {assets}." + ("" if refitted is None else f" The copula {copula}.")


def move_text(column: int, move: float, valuation: Valuation) -> str:
    """Return a log return as the market quotes it: a price in percent, and a yield in basis points."""
    if valuation.compounding is None:
        return f"{move:+.4g}"
    decimal = move / UNITS[valuation.compounding]
    return f"{1e4 * decimal:+.4g}bp" if column in valuation.terms.yields else f"{100 * math.expm1(decimal):+.4g}%"

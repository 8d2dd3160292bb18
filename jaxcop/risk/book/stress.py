"""Stress scenarios: assets that are held at a quantile of their forecast or at a return, or in a range of either."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxcop.core.inputs import Labels, position
from jaxcop.prices.units import UNITS
from jaxcop.risk.book.valuation import Valuation

Range = tuple[float | None, float | None]
Stress = Mapping[int | str, float | Range] | None


class Hold(NamedTuple):
    """An asset is held at a ``value``, or if that is None between ``low`` and ``high``, of which one may be None."""

    value: float | None
    is_return: bool = False
    low: float | None = None
    high: float | None = None

    @property
    def is_range(self) -> bool:
        return self.value is None

    @property
    def ends(self) -> tuple[float, float]:
        """Return the upper and the lower end of a range."""
        top, bottom = (math.inf, -math.inf) if self.is_return else (1, 0)
        return top if self.high is None else self.high, bottom if self.low is None else self.low


def held_assets(given: Stress, shocks: Stress, labels: Labels, assets: int) -> dict[int, Hold]:
    given = dict({} if given is None else given)
    shocks = dict({} if shocks is None else shocks)
    quantiles = [_hold(value, False) for value in given.values()]
    returns = [_hold(value, True) for value in shocks.values()]
    if None in quantiles:
        raise ValueError(
            f"given holds assets at quantiles in (0, 1), such as 0.01, or in ranges such as (0, 0.05), not {given}. "
            "Give a return as shocks=, or as NAME=-10% on the command line."
        )
    if None in returns:
        raise ValueError(
            "shocks are log returns in the units of the returns, such as -10.0, or ranges such as (None, -10.0), "
            f"not {shocks}."
        )
    places = [position(asset, labels.names, assets) for asset in (*given, *shocks)]
    if len(set(places)) < len(places):
        raise ValueError("An asset is stressed twice. Give it a quantile or a shock, once.")
    return dict(zip(places, filter(None, quantiles + returns), strict=True))


def _hold(given: float | Range, is_return: bool) -> Hold | None:
    """Return None if it is neither a value nor a range that leaves something out."""
    bottom, top = (-math.inf, math.inf) if is_return else (0, 1)
    if not isinstance(given, tuple | list | str | None):
        return Hold(float(given), is_return) if bottom < float(given) < top else None
    if not isinstance(given, tuple) or len(given) != 2 or any(isinstance(end, str) for end in given):
        return None
    low, high = (float(own if end is None else end) for end, own in zip(given, (bottom, top), strict=True))
    if not bottom <= low < high <= top or (low, high) == (bottom, top):
        return None
    return Hold(None, is_return, None if low == bottom else low, None if high == top else high)


def described(held: dict[int, Hold], labels: Labels, valuation: Valuation, has_copula: bool) -> str:
    def place(j: int, hold: Hold) -> str:
        def shown(value: float) -> str:
            if not hold.is_return:
                return f"its {100 * value:g}% quantile"
            if valuation.compounding is None:
                return f"a log return of {value:.4g}"
            return f"a {'' if j in valuation.terms.yields else 'price '}move of {move_text(j, value, valuation)}"

        if hold.value is not None:
            return f"at {shown(hold.value)}"
        sides = (("at or above", hold.low), ("at or below", hold.high))
        return " and ".join(f"{side} {shown(end)}" for side, end in sides if end is not None)

    assets = ", ".join(f"{labels.name(j)} {place(j, hold)}" for j, hold in held.items())
    return f"Stressed on the first day: {assets}." + " The copula is the unstressed one, not refitted." * has_copula


def move_text(column: int, move: float, valuation: Valuation) -> str:
    """Return a log return as the market quotes it: a price in percent, and a yield in basis points."""
    if valuation.compounding is None:
        return f"{move:+.4g}"
    decimal = move / UNITS[valuation.compounding]
    return f"{1e4 * decimal:+.4g}bp" if column in valuation.terms.yields else f"{100 * math.expm1(decimal):+.4g}%"

"""From shares, contracts and other currencies to amounts of one currency."""

import re

import numpy as np
import pandas as pd

from jaxcop.core.inputs import Labels, position
from jaxcop.prices.book.currencies import BASE, rate_of
from jaxcop.prices.book.reading import Holdings
from jaxcop.prices.book.sizes import DV01, SHARES
from jaxcop.prices.options import Notes
from jaxcop.prices.returns import is_like_a_yield
from jaxcop.prices.shares import market_values

_YIELD = re.compile(r"yield|^dgs\d+$|^ust\W?\d|(?:^|\D)\d\d?\W?y(?:rs?|ears?)?(?![a-z])", re.IGNORECASE)


def priced_book(
    holdings: Holdings, prices: pd.DataFrame | None, base: str | None, notes: Notes
) -> pd.Series | pd.DataFrame:
    """Return amounts by asset. The ``attrs`` name the DV01s, and the rate that converts each foreign asset's profit."""
    kinds, sizes = holdings
    _check_yields(kinds, prices)
    base = _base_of(kinds, base)
    kinds = kinds.assign(**{name: kinds[name].replace(["", BASE], base) for name in ("currency", "stated_in")})
    if (mixed := kinds.groupby("asset").currency.nunique() > 1).any():
        raise ValueError(
            f"{mixed.idxmax()} is held in several currencies, but has one price. Give each listing a name."
        )
    foreign = sorted({*kinds.currency, *kinds.stated_in} - {base})
    if prices is None and (foreign or (kinds.unit == SHARES).any()):
        what = f"It holds {foreign[0]}, whose rates" if foreign else "It counts shares, which"
        raise ValueError(f"{what} need prices. Read it with jc.read_positions(path, prices).")
    names = () if prices is None else Labels.of(prices).names or ()
    rates = {currency: rate_of(currency, base, names) for currency in foreign}
    is_cash = ~kinds.asset.isin(names) & (kinds.asset.str.upper().eq("CASH") | kinds.asset.eq(kinds.currency))
    is_cash &= prices is not None
    if prices is not None and (foreign or (kinds.unit == SHARES).any()):
        units = _unit_values(kinds.assign(unit=kinds.unit.mask(is_cash)), prices, rates)
        sizes = market_values(sizes if holdings.is_dated else sizes.iloc[0], units)
    amounts = sizes.set_axis(kinds.asset, axis=1).loc[:, ~is_cash.to_numpy()]
    if is_cash.any():
        notes.add("Cash has no risk but that of its exchange rate.")
    converted: dict[str, list] = {}
    for currency, (rate, power) in rates.items():
        own = kinds.currency == currency
        if (kinds.asset[kinds.currency != base] == rate).any():
            raise ValueError(
                f"{rate} is an exchange rate, and is held in a foreign currency. Give its amount in {base}."
            )
        exposure = power * sizes.loc[:, (own & kinds.is_paid_for).to_numpy()].sum(axis=1)
        amounts = pd.concat([amounts, exposure.rename(rate)], axis=1)
        # A long amount of a currency that is quoted per unit of the base is a short one of the quote, paid in it.
        converted |= {asset: [rate, power] for asset in [*kinds.asset[own & ~is_cash], *[rate] * (power < 0)]}
        notes.add(f"{currency} is converted to {base} by {rate}, whose position is the exposure to that rate.")
    book = amounts.T.groupby(level=0, sort=False).sum().T.rename_axis(index=None, columns=None)
    book = book if isinstance(book.index, pd.DatetimeIndex) else book.iloc[0].rename(None)
    book.attrs = {"dv01": kinds.asset[kinds.unit == DV01].unique().tolist(), "rates": converted}
    return book


def _base_of(kinds: pd.DataFrame, base: str | None) -> str:
    if base is not None:
        if not re.fullmatch("[A-Za-z]{3}", base):
            raise ValueError(f"base is the code of a currency, such as 'USD', not {base!r}.")
        return base.upper()
    found = sorted({*kinds.currency, *kinds.stated_in} - {"", BASE})
    if len(found) > 1 or (found and (kinds.stated_in == BASE).any()):
        raise ValueError(
            f"It has the currencies {', '.join(found)}. Name the one to convert to with base= (--base), and give the "
            "prices a column for each exchange rate, such as EURUSD."
        )
    return found[0] if found else BASE


def _check_yields(kinds: pd.DataFrame, prices: pd.DataFrame | None) -> None:
    has_dv01 = (kinds.unit == DV01).groupby(kinds.asset)
    if (mixed := has_dv01.any() & ~has_dv01.all()).any():
        raise ValueError(f"Some lots of {mixed.idxmax()} have a DV01, and others none. Give each its own.")
    for asset in kinds.asset[(kinds.unit != DV01) & kinds.asset.str.contains(_YIELD)]:
        series = None if prices is None else prices.rename(columns=str).get(asset)
        if series is None or is_like_a_yield(series):
            raise ValueError(
                f"{asset} is named like a series of yields, which no amount prices. Add a column dv01, with the loss "
                "if the yield rises by a basis point; or, if it is a price, give it another name."
            )


def _unit_values(kinds: pd.DataFrame, prices: pd.DataFrame, rates: dict[str, tuple[str, int]]) -> pd.DataFrame:
    """Return the value in the base currency of a size of 1, at each close."""
    names = Labels.of(prices).names

    def closes(name: str) -> pd.Series:
        series = prices.iloc[:, position(name, names, prices.shape[1])]
        if series.isna().all():
            raise ValueError(f"{name} is held, but has no price. Add its prices.")
        return series.sort_index().ffill()

    def value(asset: str, unit: str, currency: str) -> pd.Series:
        price = closes(asset) if unit == SHARES else pd.Series(np.ones(len(prices)), prices.index).sort_index()
        return price * closes(rates[currency][0]) ** rates[currency][1] if currency in rates else price

    return pd.concat(map(value, kinds.asset, kinds.unit, kinds.stated_in), axis=1, ignore_index=True)

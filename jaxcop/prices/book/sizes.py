"""Each position's size, sign, unit and currency, from all the columns that speak of them."""

import re

import numpy as np
import pandas as pd

from jaxcop.prices import words
from jaxcop.prices.book.currencies import BASE, CODES, PENCE, agreed, code_of, mark_in
from jaxcop.prices.book.headers import SIZES
from jaxcop.prices.book.table import SETTLE, Table
from jaxcop.prices.grid import GAP, NUMBER, TEXT

MONEY, SHARES, DV01 = "money", "shares", "dv01"
_SIDES = dict.fromkeys(("long", "buy", "bought"), 1) | dict.fromkeys(("short", "sell", "sold"), -1)
_SIDES |= dict.fromkeys(("shortsale", "sellshort", "shortsell", "soldshort"), -1)
_LETTERS = {"l": 1, "b": 1, "s": -1}
_OPTIONS = r"(?:.*\s)?(?:puts?|calls?|options?|opt|warrants?)"
_FUTURES = r"(?:.*\s)?(?:futures?|fut|forwards?|cfds?|swaps?)"
_DESCRIBES = re.compile("name|descr|sector|industry|note|comment|term|period|rating|recommend")
_UNITS = ("unit", "units", "scale", "denomination", "uom")
_AGREEMENT = 0.02
"""A value may be of another moment than the price beside it, or hold accrued interest."""


def sized_lots(table: Table) -> pd.DataFrame:
    """Return a row for each of the table's, with the size in its ``unit``, and the currencies that it depends on."""
    _refuse_options(table)
    read = table.columns(*SIZES, "price", "multiplier", "rate")
    values = dict(zip(read, table.numbers(read).T, strict=True))

    def first(*roles: str) -> np.ndarray:
        return next((values[j] for j in table.columns(*roles)), np.full(len(table.rows), np.nan))

    currencies, stated = _currencies(table)
    multiplier = np.nan_to_num(first("multiplier"), nan=1)
    table.refuse(multiplier <= 0, "has the {}. Give a positive one.", *table.columns("multiplier")[:1])
    shares = _agreeing(table, values, table.columns("shares"), None) * multiplier
    notional = _agreeing(table, values, table.columns("notional"), stated)
    money = _agreeing(table, values, table.columns("money"), stated)
    dv01 = _agreeing(table, values, table.columns("dv01"), stated)
    has_dv01, has_notional = (np.nan_to_num(own) != 0 for own in (dv01, notional))
    is_marked_future = _is_of_kind(table, _FUTURES)
    is_future = is_marked_future | (multiplier > 1) | (has_notional & (money == 0))
    in_pence = currencies == PENCE

    # A future's market value is at most its profit so far, and a broker may count pounds beside prices in pence.
    is_valued = ~np.isnan(money) & (np.isnan(shares) | ~(is_marked_future | (is_future & (money == 0)) | in_pence))
    unit = np.select([has_dv01, has_notional | is_valued], [DV01, MONEY], SHARES)
    size = np.select([has_dv01, has_notional, is_valued], [dv01, notional, money], shares)
    source = np.select(
        [has_dv01, has_notional, is_valued], [_first(table, own) for own in ("dv01", "notional", "money")], -1
    )
    size = np.where(np.isnan(size) & ((notional == 0) | (dv01 == 0)), 0, size)
    table.refuse(np.isnan(size), f"has no {table.title(table.columns(*SIZES)[0])}. Fill it in, or delete the line.")
    stated_in = np.array([stated[j][i] if j >= 0 else currencies[i] for i, j in enumerate(source)], object)

    by_money = (unit == MONEY) & ~has_notional
    worth = np.abs(shares * first("price"))
    is_local = by_money & (stated_in == currencies)
    in_base = (
        is_local
        & ~_is_near(size, worth)
        & (_is_near(size, worth * first("rate")) | _is_near(size, worth / first("rate")))
    )
    size = np.where(in_base, np.copysign(worth, size), size)
    for_shares = [*table.columns("money")[:1], *table.columns("shares")[:1]]
    disagrees = (is_local & ~np.isnan(worth) & ~_is_near(size, worth)) | (by_money & (size == 0) & (np.abs(shares) > 0))
    table.refuse(
        disagrees, f"has the {{}}, which the {{}} at its price does not come to. Correct it, or {SETTLE}.", *for_shares
    )
    _refuse_unclear_units(table, unit, is_marked_future & np.isnan(first("multiplier")), in_pence, shares, money)
    if not (has_notional | has_dv01 | _is_near(size, worth)).all() or not table.columns("price"):
        _refuse_unread(table)

    counted = np.where(
        has_dv01 & has_notional, notional, np.where(np.isnan(shares), np.where(has_dv01, money, np.nan), shares)
    )
    size = _signs(table, size, counted) * np.abs(size) / np.where(in_pence, 100, 1)
    lots = {"size": size, "unit": unit, "currency": currencies, "stated_in": stated_in}
    return pd.DataFrame(lots | {"is_paid_for": ~is_future & ~has_dv01}).replace(PENCE, "GBP")


def _first(table: Table, role: str) -> int:
    return next(iter(table.columns(role)), -1)


def _is_near(size: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isclose(np.abs(size), np.abs(other), rtol=_AGREEMENT, atol=0.5)


def _agreeing(
    table: Table, values: dict[int, np.ndarray], columns: list[int], stated: dict[int, np.ndarray] | None
) -> np.ndarray:
    """Return the first of these columns, which those in the same currency must repeat."""
    if not columns:
        return np.full(len(table.rows), np.nan)
    first, *others = columns
    found = values[first]
    for j in others:
        is_alike = True if stated is None else stated[j] == stated[first]
        differs = is_alike & ~np.isnan(found + values[j]) & ~_is_near(found, values[j])
        table.refuse(differs, f"has the {{}} and the {{}}, which disagree. Correct one, or {SETTLE}.", first, j)
        found = np.where(np.isnan(found) & is_alike, values[j], found)
    return found


def _kind_columns(table: Table) -> list[int]:
    """Return the columns of text that may say what a position is. Names and remarks do not."""
    unread = (j for j in table.columns(None) if (table.kinds(j) == TEXT).any())
    return [j for j in unread if not _DESCRIBES.search(table.headers[j].title.lower())]


def _is_of_kind(table: Table, pattern: str) -> np.ndarray:
    found = [table.texts(j).str.fullmatch(pattern, case=False).to_numpy(bool) for j in _kind_columns(table)]
    return np.any([np.zeros(len(table.rows), bool), *found], axis=0)


def _refuse_options(table: Table) -> None:
    marks = {j: (table.kinds(j) > GAP) & ~table.texts(j).str.fullmatch(r"[0.,]+") for j in table.columns("option")}
    marks |= {j: table.texts(j).str.fullmatch(_OPTIONS, case=False) for j in _kind_columns(table)}
    for j, marked in marks.items():
        table.refuse(
            marked,
            "has the {}, so it is an option, which no amount prices. Take it out of the file, and value it with "
            "revalue= in jc.forecast_risk.",
            j,
        )


def _refuse_unclear_units(
    table: Table,
    unit: np.ndarray,
    lacks_multiplier: np.ndarray,
    in_pence: np.ndarray,
    shares: np.ndarray,
    money: np.ndarray,
) -> None:
    table.refuse(
        lacks_multiplier & (unit == SHARES), "counts futures, and no multiplier. Add a column multiplier or notional."
    )
    table.refuse(in_pence & (unit != SHARES), "is in pence, and its amount may be in pounds. Give its currency as GBP.")
    per_contract = (
        (unit == DV01) & (np.abs(shares) != 1) & ~np.isnan(shares) & np.isnan(money) & (not table.columns("notional"))
    )
    table.refuse(
        per_contract,
        f"has the {{}} and the {{}}, which may be that of one contract. Give the whole position's, and {SETTLE}.",
        *table.columns("shares")[:1],
        *table.columns("dv01")[:1],
    )


def _refuse_unread(table: Table) -> None:
    """Where no price confirms the sizes, numbers under an unknown header could scale them."""
    for j, header in table.headers.items():
        if header.role in SIZES and header.remark and header.remark not in ("shares", "contracts", "units"):
            raise ValueError(
                f"The header {header.title!r} has a unit that is not known. Leave it out, or say thousands or millions."
            )
        has_numbers = (table.kinds(j) == NUMBER).any() and not (table.kinds(j) == TEXT).any()
        gives_units = header.role is None and words.word(header.title) in _UNITS
        if (
            gives_units
            and set(table.texts(j).map(words.word)) <= {"", "shares", "units", "contracts"}
            and table.columns("shares")
        ):
            continue
        if gives_units or (has_numbers and not header.is_harmless):
            raise ValueError(
                f"The column {header.title!r} is not known, and could change the positions. If it does not, {SETTLE}."
            )


def _signs(table: Table, size: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """A side, or the sign of a quantity, makes an unsigned amount short. Any other difference is refused."""
    said = np.zeros(len(size), int)
    for j in [*table.columns("side"), *_kind_columns(table)]:
        is_side = table.headers[j].role == "side"
        cells = table.texts(j).map(words.word)
        sides = cells.map(_SIDES | _LETTERS if is_side else _SIDES).fillna(0).to_numpy(int)
        speaks = is_side | table.texts(j).str.contains(r"\bshort\b(?![ -]?(?:term|dur|dated))", case=False).to_numpy(
            bool
        )
        is_negative = (size < 0) | (counted < 0)
        unclear = (speaks & (sides == 0) & (is_side | ~is_negative)) | ((sides > 0) & is_negative) | (sides * said < 0)
        table.refuse(unclear, "has the {}. Say short, or long if it is positive.", j)
        said = np.where(sides == 0, said, sides)
    titles = " and ".join(map(table.title, table.columns(*SIZES)))
    is_split = (size < 0) & (counted > 0) & (said == 0)
    table.refuse(is_split, f"has sizes of both signs, in {titles}. Add a side, or {SETTLE}.")
    return np.where((said < 0) | (size < 0) | (counted < 0), -1, 1)


def _currencies(table: Table) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Give each asset's currency, and the one in which each column of money is stated."""
    coded = [j for j in table.columns(None) if table.texts(j).map(code_of).isin(CODES).all()]
    named = [j for j in table.columns("currency") if table.headers[j].currency != BASE]
    marks = {j: table.texts(j).map(code_of) for j in [*named, *coded]}
    for j in named:
        table.refuse(table.kinds(j) <= GAP, f"has no {table.title(j)}. Fill it in, or delete the line.")
    marks |= {j: _marks(table, j) for j in table.columns("price")[:1]}
    own = [agreed(row) for row in zip([""] * len(table.rows), *marks.values(), strict=True)]
    titles = " and ".join(map(table.title, marks))
    table.refuse(pd.isna(own), f"has different currencies in {titles}. Keep only that of the asset's prices.")
    stated = {}
    for j in table.columns("notional", "money", "dv01"):
        pairs = zip(own, _marks(table, j), strict=True)
        stated[j] = np.array([agreed([mine or "", mark]) or agreed([mark]) for mine, mark in pairs], object)
    fallback = next((np.where(marks == BASE, "", marks) for marks in stated.values()), "")
    return np.where(np.array(own, object) == "", fallback, np.array(own, object)), stated


def _marks(table: Table, column: int) -> pd.Series:
    return table.texts(column).map(mark_in).replace("", table.headers[column].currency)

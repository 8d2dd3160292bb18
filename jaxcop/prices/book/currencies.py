"""Currencies, as files spell them, and the exchange rates among the prices."""

import re
from collections.abc import Iterable, Sequence

from jaxcop.prices.words import word

CODES = (
    *("USD", "EUR", "GBP", "GBX", "JPY", "CHF", "CAD", "AUD", "NZD", "SEK", "NOK", "DKK", "PLN", "CZK", "HUF", "HKD"),
    *("SGD", "CNY", "CNH", "TWD", "INR", "KRW", "BRL", "MXN", "ZAR", "ILS", "TRY", "SAR", "AED", "THB", "IDR", "MYR"),
)
SIGNS = {
    "$": ("USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "MXN", "BRL"),
    "€": ("EUR",),
    "£": ("GBP", "GBX"),
    "¥": ("JPY", "CNY", "CNH"),
}
"""The currencies that each may mean, the usual one first."""
BASE = "base"
PENCE = "GBX"
_MARK = re.compile(rf"[{''.join(SIGNS)}]|{'|'.join(CODES)}", re.IGNORECASE)


def code_of(text: str) -> str:
    return PENCE if text == "GBp" else text if text in SIGNS else word(text).upper()


def mark_in(text: str) -> str:
    """Return the sign or the code that stands beside a number, if any."""
    return code_of(found[0]) if (found := _MARK.search(text)) else ""


def agreed(marks: Iterable[str]) -> str | None:
    """Return the one currency that these codes and signs mean: "" if there are none, and None if they differ."""
    meanings = [SIGNS.get(mark, (mark,)) for mark in marks if mark]
    if not meanings:
        return ""
    return next((code for code in meanings[0] if all(code in own for own in meanings)), None)


def rate_of(currency: str, base: str, names: Sequence[str]) -> tuple[str, int]:
    """Return the column that prices this currency, and the power of it that is the value of one unit in the base."""
    for name in names:
        pair = re.sub(r"(?:=X| CURNCY)$|[^A-Z]", "", name.upper())
        if pair in (currency + base, base + currency):
            return name, 1 if pair == currency + base else -1
    raise ValueError(
        f"It holds {currency}, and the prices have no column {currency}{base} or {base}{currency} to convert that to "
        f"{base}. Add the exchange rate to the prices."
    )

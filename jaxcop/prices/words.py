"""What headers are called. Words only help: a column that they do not know is judged by its values."""

import re
import unicodedata
from functools import lru_cache


def _listed(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_PRICES = (
    "adjclose adjustedclose adjusted closeadj adjustedclosingprice adjprice adjustedprice adjprc",
    "close closelast closeprice closingprice closing settle settlement schluss schlusskurs cloture fermeture cierre "
    "chiusura fechamento slot slotkoers zamkniecie закрытие 收盘 收盘价 終値 종가",
    "pxlast",
    "price prc kurs cours precio prezzo preco prijs cena цена",
    "last lastprice letzter zuletzt dernier ultimo",
    "mid",
    "value",
    "return",
)
PRICE_RANK = {word: rank for rank, words in enumerate(_PRICES) for word in words.split()}
"""Among several prices of one asset, the one of the lowest rank is taken."""
OTHER_FIELDS = _listed(
    "open high low volume vol bid ask vwap turnover trades change pctchange chg dividend dividends split splits "
    "cfacpr ajexdi ajexm splitratio "
    "stocksplits capitalgains splitcoefficient dividendamount splitfactor divcash openint openinterest oi marketcap "
    "shares amount prevclose previousclose eroffnung erster hoch tief hochst tiefst volumen umsatz stucke ouverture "
    "ouv haut bas plushaut plusbas apertura maximo minimo massimo volumi abertura maxima minima var otwarcie "
    "najwyzszy najnizszy wolumen открытие макс мин объем 开盘 最高 最低 成交量 成交额 始値 高値 安値 出来高"
)
TICKERS = _listed("ticker symbol asset instrument security stock isin permno id name code ric tic cusip sedol")
SPLIT_FACTORS = ("cfacpr", "ajexdi", "ajexm")
"""Prices are divided by these to undo all later splits."""
SPLIT_RATIOS = _listed("split splits stocksplits splitcoefficient splitfactor splitratio")
"""These give the new shares for each old one, on the day of a split."""
UNITS = _listed("currency ccy curr unit units frequency wahrung devise")
DATES = _listed("date dates datum data fecha day time timestamp datetime tradedate opentime month period")
COUNTERS = frozenset(["", "index", "id", "no", "nr", "n", "row", "rowid", "obs", "unnamed0"])
_CURRENCIES = re.compile(
    r"USD|EUR|GB[PpX]|JPY|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|HKD|SGD|CNY|INR|KRW|BRL|MXN|ZAR|[A-Z]{0,2}[$€£¥%]"
)
_AROUND = re.compile(r"^(?:px|adj(?:usted)?|trade|quote|note|total)|price$|adj$")
_ADJUSTED = re.compile(r"(?:(?:split|div(?:idend)?)\W?)?(?<!un)(?<!un-)(?<!non-)(?<!not )adj(?:usted)?", re.IGNORECASE)
_INDICATOR = re.compile(r"(?:sma|ema|ma|rsi)\d+|rsi|macd")


def word(header: str) -> str:
    """Reduce a header to its letters and digits, without case or accents."""
    letters = unicodedata.normalize("NFKD", header.casefold())
    return unicodedata.normalize("NFC", re.sub(r"[\W_]", "", letters))


@lru_cache(4096)
def field_word(header: str) -> str | None:
    """Return the known field that a header names, such as "close" for "Trade Close", or None."""
    # A table that is copied from a web page can have a field's explanation after its name.
    name = re.sub(r"^((?:adj )?close) .{20,}|^\d\w?\. ", r"\1", header, flags=re.IGNORECASE)
    is_adjusted = speaks_of_adjusting(name) and word(name) != "adjusted"
    name = re.sub(r"\s*[(\[].*[)\]]$", "", name)
    plain = word(name)
    bare = word(_ADJUSTED.sub("", name)) if is_adjusted else plain
    for form in (plain, _AROUND.sub("", plain), bare, _AROUND.sub("", bare)):
        if form in PRICE_RANK and is_adjusted:
            return "adjclose"
        if form in PRICE_RANK or form in OTHER_FIELDS or _INDICATOR.fullmatch(form):
            return form
    return None


def speaks_of_adjusting(header: str) -> bool:
    return bool(_ADJUSTED.search(header))


def is_currency(text: str) -> bool:
    return bool(_CURRENCIES.fullmatch(text))

"""What the header of a book's column says: its role, and any currency and scale."""

import re
from typing import NamedTuple

from jaxcop.prices import words
from jaxcop.prices.book.currencies import BASE, CODES, SIGNS

_ROLES = {
    "asset": "ticker symbol asset instrument financialinstrument security stock ric code isin name",
    "notional": "notional notionalvalue notionalamount exposure marketexposure",
    "money": "amount amounts marketvalue mktval mktvalue marketval mv value positionvalue currentvalue",
    "position": "position positions",
    "shares": "shares quantity qty units sharecount numberofshares nshares count contracts",
    "dv01": "dv01 pv01 bpv",
    "price": "price last lastprice close closeprice closingprice mark markprice currentprice marketprice px",
    "multiplier": "multiplier mult contractmultiplier contractsize pointvalue lotsize",
    "rate": "fx fxrate fxrateto exchangerate",
    "as_of": "asof asofdate positiondate reportdate",
    "date": "date datum day",
    "side": "side direction longshort ls buysell bs",
    "option": "strike strikeprice putcall callput optiontype",
    "weight": "weight weights percent allocation",
}
"""Where a file has several columns of one role, the earliest word here comes first."""
SIZES = ("notional", "money", "position", "shares", "dv01")
_RANKS = {word: (role, rank) for role, known in _ROLES.items() for rank, word in enumerate(known.split())}
_SCALES = {
    word: scale
    for scale, known in {
        1e3: "k thousand thousands 000 000s",
        1e6: "m mm mn mio mln million millions",
        1e9: "b bn billion billions",
    }.items()
    for word in known.split()
}
_FILLERS = ("in", "net", "total", "local", "signed", "ccy", "currency")
_CODE_AND_SCALE = re.compile(rf"(.*?)({'|'.join(CODES).lower()})({'|'.join(_SCALES)})?")
_HARMLESS = re.compile(
    r"cost|purchase|paid|entry|average|avg|gain|loss|pnl|profit|reali[sz]ed|change|chg|return|volume|weight|percent|pct"
    r"|yield|dividend|income|account|cusip|sedol|open|high|low|bid|ask|prev|date|time|expir|matur|commission|fee|limit"
    r"|beta|coupon|duration|accrued|target|(?:^|\W|_)(?:id|no|nr|lot|row|index|rank|book|p\W?l)(?:$|\W|_)|%|#"
)


class Header(NamedTuple):
    title: str
    role: str | None = None
    rank: int = 0
    currency: str = ""
    scale: float = 1.0
    remark: str = ""
    """Any words in brackets that are not understood."""

    @staticmethod
    def of(title: str) -> "Header":
        if words.word(title) in _RANKS and not any(sign in title for sign in SIGNS):
            return Header(title, *_RANKS[words.word(title)])
        if re.search("currenc|ccy", title, re.IGNORECASE) and _parsed(title).role not in SIZES:
            return Header(title, "currency")
        return _parsed(title)

    @property
    def is_harmless(self) -> bool:
        """Tell whether numbers under it are known not to change a position's size."""
        return self.role is not None or not self.title or bool(_HARMLESS.search(self.title.lower()))


def _parsed(title: str) -> Header:
    if "%" in title:
        return Header(title, "weight")
    currency, scale = "", 1.0
    left: list[list[str]] = [[], []]
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower()
    for kept, part in zip(left, re.split(r"[(\[]", spaced, maxsplit=1), strict=False):
        for token in re.findall(rf"[^\W_]+|[{''.join(SIGNS)}]", part):
            joined = _CODE_AND_SCALE.fullmatch(token)
            if joined and (not joined[1] or joined[1] in _RANKS):
                currency, scale = joined[2].upper(), _SCALES.get(joined[3], scale)
                kept += [joined[1]] * bool(joined[1])
            elif token in SIGNS or token == "base":
                currency = currency or (BASE if token == "base" else token)
            elif token in _SCALES:
                scale = _SCALES[token]
            elif token not in _FILLERS:
                kept.append(token)
    name = words.word("".join(left[0]))
    is_bare_currency = not name and currency not in ("", BASE)
    role, rank = ("money", len(_RANKS)) if is_bare_currency else _RANKS.get(name, (None, 0))
    return Header(title, role, rank, currency, scale, " ".join(left[1]))

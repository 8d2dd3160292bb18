"""Numbers as people spell them, with one decimal mark for a whole file."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

GAPS = (
    *("", ".", "..", "-", "--", "\u2013", "\u2014", "?", "na"),
    *("n/a", "n.a.", "n.a", "nd", "nan", "null", "none", "<na>", "\\n"),
)
_ORNAMENTS = "[ \u00a0\u202f\u2009'\u2019$\u20ac\u00a3\u00a5%]|^(?:usd|eur|gbp|chf|jpy)|(?:usd|eur|gbp|chf|jpy)$"
_EXPONENT = r"[+-]?\d+(?:\.\d+)?e[+-]?\d+"


def _pattern(point: str, group: str) -> str:
    return (
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}|\d+)(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?"
    )


_FORMS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


class BadNumber(Exception):
    """A `BadNumber` carries the position of a cell that cannot be read, and the rest of a message about it."""


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def is_number(cells: pa.Array) -> np.ndarray:
    return matches(_plain(cells), f"{_FORMS['.']}|{_FORMS[',']}")


def rough_numbers(cells: pa.Array) -> np.ndarray:
    """Read numbers by whichever decimal mark fits more of them, which is enough to tell what a column is."""
    text = _plain(cells)
    fits = {mark: matches(text, form) for mark, form in _FORMS.items()}
    mark = max(fits, key=lambda mark: fits[mark].sum())
    return _floats(pc.if_else(fits[mark], text, "nan"), mark)


def parse_numbers(cells: pa.Array, decimal: str | None, delimiter: str) -> np.ndarray:
    """Read cells that are neither empty nor gaps."""
    for mark in decimal or ".,":
        # The usual file has plain numbers, and soon shows one that rules the other mark out.
        written = re.escape(mark)
        settles = decimal or matches(cells[:: 1 + len(cells) // 1000], rf"-?\d+{written}(?:\d\d?|\d{{4,}})").any()
        if settles and matches(cells, rf"-?\d+(?:{written}\d+)?").all():
            return _floats(cells, mark, grouped=False)
    text = _plain(cells)
    settled = matches(text, _EXPONENT)
    fits = {mark: settled | matches(text, _FORMS[mark]) for mark in decimal or ".,"}
    mark = max(fits, key=lambda mark: fits[mark].sum())
    if not fits[mark].all():
        raise BadNumber(
            fits[mark].argmin(),
            f"{{}} is not a number with the decimal mark {mark!r}. Correct or empty it, or list it in na_values=.",
        )
    has_point, has_comma = (np.asarray(pc.match_substring(text, each)) for each in ".,")
    marked = ~settled & (has_point | has_comma)
    usual = (delimiter != ";" and (settled | has_point).all()) or (delimiter == "," and not has_comma.any())
    if decimal is None and all(fit.all() for fit in fits.values()) and marked.any() and not usual:
        raise BadNumber(
            marked.argmax(),
            "The decimal mark is ambiguous: {} could be in thousands. Pass decimal='.' or ',' (--decimal).",
        )
    return _floats(text if mark == "." else pc.if_else(settled, pc.replace_substring(text, ".", ","), text), mark)


def _floats(text: pa.Array, mark: str, grouped: bool = True) -> np.ndarray:
    if grouped:
        text = pc.replace_substring(text, "," if mark == "." else ".", "")
    if mark == ",":
        text = pc.replace_substring(text, ",", ".")
    return np.asarray(pc.cast(text, pa.float64()))


def _plain(cells: pa.Array) -> pa.Array:
    text = pc.replace_substring_regex(pc.utf8_lower(cells), _ORNAMENTS, "")
    text = pc.replace_substring(text, "\u2212", "-")
    return pc.replace_substring_regex(text, r"^\((.*)\)$|^(.*\d)-$", r"-\1\2")

"""Numbers as people spell them, with one decimal mark for a whole file."""

import numpy as np
import pandas as pd

_GAPS = (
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


def is_gap(cells: pd.Series) -> pd.Series:
    return cells.str.lower().isin(_GAPS) | cells.str.startswith("#")


def is_number(cells: pd.Series) -> pd.Series:
    return _plain(cells).str.fullmatch(f"(?:{_FORMS['.']}|{_FORMS[',']})")


def parse_numbers(table: pd.DataFrame, decimal: str | None, delimiter: str) -> np.ndarray:
    """``table`` has line numbers for its index, for the errors."""
    cells = pd.concat([table.iloc[:, j] for j in range(table.shape[1])], ignore_index=True)
    gaps = is_gap(cells)
    text = _plain(cells)
    settled = gaps | text.str.fullmatch(_EXPONENT)
    fits = {mark: settled | text.str.fullmatch(_FORMS[mark]) for mark in decimal or ".,"}
    mark = max(fits, key=lambda mark: fits[mark].sum())

    def place(mask: pd.Series) -> str:
        column, row = divmod(int(mask.to_numpy().argmax()), len(table))
        return f"{table.iloc[row, column]!r} on line {table.index[row]}, column {table.columns[column]!r},"

    if not fits[mark].all():
        raise ValueError(
            f"{place(~fits[mark])} is not a number with the decimal mark {mark!r}. Correct it, or leave it empty."
        )
    marked = ~settled & text.str.contains("[.,]")
    pointed = delimiter != ";" and (settled | text.str.contains(".", regex=False)).all()
    usual = pointed or (delimiter == "," and not text.str.contains(",").any())
    if decimal is None and all(fit.all() for fit in fits.values()) and marked.any() and not usual:
        raise ValueError(
            f"The decimal mark is ambiguous: {place(marked)} could be in thousands. "
            "Pass decimal='.' or ',' (--decimal)."
        )
    text = text.where(settled, text.str.replace("," if mark == "." else ".", "").str.replace(",", "."))
    return text.where(~gaps, "nan").to_numpy(dtype=object).astype(float).reshape(table.shape[::-1]).T


def _plain(cells: pd.Series) -> pd.Series:
    text = cells.str.lower().str.replace(_ORNAMENTS, "", regex=True).str.replace("\u2212", "-")
    return text.str.replace(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", regex=True)

"""The cells of a file of any kind, each known as empty, a gap, a number, a date or text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcop.core.spelling import COMPACT, DATE
from jaxcop.prices.numbers import GAPS, is_number, matches

EMPTY, GAP, NUMBER, DATED, TEXT = 0, 1, 2, 4, 8
"""A cell's kind. One such as 20240131 is both a NUMBER and DATED."""
MAX_CELLS = 20_000_000
_PADDING = " \t\r\n\x0b\x0c\u00a0\u202f\u2009\u3000\ufeff\u200b"


@dataclass(frozen=True)
class Grid:
    """A cell is text, or else is typed and stays so. Every array has a row per line, and a column per column."""

    words: pa.Array
    places: np.ndarray
    """Where each cell's text is in ``words``. Place 0 holds the empty text."""
    kinds: np.ndarray
    typed: np.ndarray
    """The typed numbers, and NaN elsewhere."""
    stamps: dict[int, date]
    """The typed dates, by their place."""
    lines: np.ndarray
    unit: str = "Line"
    delimiter: str = ""
    lengths: np.ndarray | None = None
    """How many cells each line of a text file has."""

    @staticmethod
    def of_text(rows: pa.ListArray, lines: np.ndarray, delimiter: str, gaps: Sequence[str]) -> "Grid":
        lengths = np.asarray(rows.value_lengths(), int)
        width = lengths.max(initial=0)
        check_size(len(rows) * width, MAX_CELLS, "cells")
        words, kinds = _classified(pa.concat_arrays([pa.array([""], pa.large_string()), rows.flatten()]), gaps)
        places = np.zeros((len(rows), width), np.int32)
        places[np.arange(width) < lengths[:, None]] = np.arange(1, len(words))
        typed = np.broadcast_to(np.nan, places.shape)
        return Grid(words, places, kinds[places], typed, {}, lines, "Line", delimiter, lengths)

    @staticmethod
    def of_typed(
        typed: np.ndarray,
        others: Mapping[int, tuple[np.ndarray, Sequence[object]]],
        lines: np.ndarray,
        gaps: Sequence[str],
    ) -> "Grid":
        """Make one from its numbers, and from the rows and the values of each column's other cells."""
        places = np.zeros(typed.shape, np.int32)
        values: list[object] = [""]
        for column, (rows, cells) in others.items():
            places[rows, column] = len(values) + np.arange(len(rows))
            values += cells
        stamps = {place: value for place, value in enumerate(values) if isinstance(value, date)}
        texts = ["" if isinstance(value, date) else str(value) for value in values]
        words, kinds = _classified(pa.array(texts, pa.large_string()), gaps)
        kinds[list(stamps)] = DATED
        kinds = kinds[places]
        kinds[~np.isnan(typed)] = NUMBER
        if len(large := np.flatnonzero(typed >= 18000101)):
            kinds.flat[large[_is_compact_date(typed.flat[large])]] = NUMBER | DATED
        return Grid(words, places, kinds, typed, stamps, lines)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kinds.shape

    def transposed(self) -> Self:
        lines = np.arange(self.shape[1]) + 1
        arrays = {"places": self.places.T, "kinds": self.kinds.T, "typed": self.typed.T}
        return replace(self, **arrays, lines=lines, unit="Column", lengths=None)  # type: ignore[arg-type]

    def text(self, row: int, column: int) -> str:
        """Return a cell as it would be shown, for a name or a message."""
        place = int(self.places[row, column])
        if place in self.stamps:
            return f"{self.stamps[place]:%Y-%m-%d}"
        number = self.typed[row, column]
        return self.words[place].as_py() if np.isnan(number) else f"{number:.15g}"

    def texts(self, rows: np.ndarray, column: int) -> list[str]:
        if np.isnan(self.typed[rows, column]).all() and not self.stamps:
            return self.words.take(self.places[rows, column]).to_pylist()
        return [self.text(row, column) for row in rows]

    def distinct(self, rows: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows in which a text first stands, and each row's place among those. Typed cells are all kept."""
        if self.lengths is None:
            return rows, np.arange(len(rows))
        codes = np.asarray(self.words.take(self.places[rows, column]).dictionary_encode().indices)
        is_first = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
        return rows[is_first], codes

    def names(self, rows: np.ndarray, column: int) -> pd.Categorical:
        """Return a column's texts, with the categories in the order in which they first appear."""
        firsts, places = self.distinct(rows, column)
        codes, categories = pd.factorize(pd.Index(self.texts(firsts, column)))
        return pd.Categorical.from_codes(codes[places], categories)

    def cells(self, rows: np.ndarray, column: int) -> list[str | float | date | datetime]:
        """Return cells in their own types."""
        places = self.places[rows, column]
        found = zip(
            places.tolist(), self.words.take(places).to_pylist(), self.typed[rows, column].tolist(), strict=True
        )
        return [self.stamps.get(place, word if number != number else number) for place, word, number in found]

    def line(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"It has {size:,} {unit}, and the limit is {limit:,}. Load it with pandas, or keep fewer columns."
        )


def _classified(raw: pa.Array, gaps: Sequence[str]) -> tuple[pa.Array, np.ndarray]:
    """Trim some text, and give the kind of each entry. Nearly all are plain numbers, which one pass settles."""
    words = pc.utf8_trim(raw, _PADDING)
    kinds = np.full(len(words), NUMBER, np.uint8)
    rest = np.flatnonzero(~matches(words, r"-?\d{1,7}(?:[.,]\d*)?|\d{9,}(?:\.\d*)?"))
    others = words.take(rest).dictionary_encode()
    distinct = others.dictionary
    lowered = pc.utf8_lower(distinct)
    found = NUMBER * is_number(distinct) + DATED * matches(lowered, f"{DATE}|{COMPACT}\\.0+")
    found[found == EMPTY] = TEXT
    is_gap = pc.or_(pc.is_in(lowered, pa.array(GAPS, lowered.type)), pc.starts_with(lowered, "#"))
    found[np.asarray(is_gap)] = GAP
    found[np.asarray(pc.equal(distinct, ""))] = EMPTY
    kinds[rest] = found[np.asarray(others.indices)]
    if gaps:
        kinds[np.asarray(pc.is_in(words, pa.array([gap for gap in gaps if gap], words.type)))] = GAP
    return words, kinds


def _is_compact_date(numbers: np.ndarray) -> np.ndarray:
    month = numbers // 100 % 100
    day = numbers % 100
    return (numbers < 21000000) & (numbers % 1 == 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)

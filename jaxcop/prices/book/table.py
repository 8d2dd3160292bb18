"""Finding the table of positions in a file, and reading its cells."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxcop.prices.book.headers import SIZES, Header
from jaxcop.prices.dates import counted_moments, dates_of_counts, parse_dates
from jaxcop.prices.grid import DATED, EMPTY, NUMBER, Grid
from jaxcop.prices.layout import cell_numbers
from jaxcop.prices.options import Notes, Options
from jaxcop.prices.rows import numbers_in

FORMS = "Give it the columns asset and amount, or asset and shares, and maybe date; or a column of amounts per asset."
SETTLE = "name the column that gives each position's size with size_column= (--size-column)"
_SCALED = re.compile(r"\b(?:thousand|million|billion)s\b|['$€£]000\b|\b000s\b", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    grid: Grid
    rows: np.ndarray
    headers: dict[int, Header]
    options: Options
    notes: Notes
    has_header: bool

    @staticmethod
    def of(grid: Grid, options: Options, notes: Notes) -> "Table":
        filled = np.flatnonzero(grid.kinds.any(axis=1))
        numeric = (grid.kinds[filled] & NUMBER).any(axis=1)
        if not numeric.any():
            raise ValueError(f"It holds no numbers. {FORMS}")
        head = _header_row(grid, filled, numeric)
        rows = _body(grid, head, filled[filled > head])
        for row in np.setdiff1d(filled, [head, *rows]):
            if _SCALED.search(" ".join(_cells(grid, row))):
                raise ValueError(
                    f"{grid.line(row)} speaks of a scale. Put that in the header, as in amount (thousands), and delete "
                    "the line."
                )
        for place, others in (("above", filled < head), ("below", filled > rows[-1])):
            if others.any():
                notes.add(f"The text or table {place} the positions is left out.")
        used = np.flatnonzero(grid.kinds[rows].any(axis=0)).tolist()
        headers = {j: Header.of(grid.text(head, j) if head >= 0 else "") for j in used}
        if head >= 0 and (beyond := [j for j in used[1:] if not headers[j].title]):
            row = rows[grid.kinds[rows, beyond[0]] > EMPTY][0]
            raise ValueError(
                f"{grid.line(row)} has more cells than the header. Put a number with commas in quotation marks, and "
                "keep any other table in a file of its own."
            )
        return Table(grid, rows, headers, options, notes, head >= 0)

    def with_role(self, column: int, role: str | None) -> Self:
        return replace(self, headers=self.headers | {column: self.headers[column]._replace(role=role)})

    def only(self, kept: np.ndarray) -> Self:
        return replace(self, rows=self.rows[kept])

    def columns(self, *roles: str | None) -> list[int]:
        found = [j for j, header in self.headers.items() if header.role in roles]
        return sorted(found, key=lambda j: (roles.index(self.headers[j].role), self.headers[j].rank))

    def title(self, column: int) -> str:
        return self.headers[column].title or f"column {column + 1}"

    def kinds(self, column: int) -> np.ndarray:
        return self.grid.kinds[self.rows, column]

    def texts(self, column: int) -> "pd.Series":
        return pd.Series(self.grid.texts(self.rows, column), dtype=object)

    def numbers(self, columns: list[int]) -> np.ndarray:
        """Read them together, since a file has one decimal mark."""
        values = cell_numbers(self.grid, self.rows, {j: self.headers[j].title for j in columns}, self.options)
        return values * [self.headers[j].scale if self.headers[j].role in SIZES else 1 for j in columns]

    def dates(self, column: int) -> pd.DatetimeIndex:
        grid, rows = self.grid, self.rows
        kinds = self.kinds(column)
        if (kinds == NUMBER).all() and counted_moments(numbers := numbers_in(grid, rows, column)) is not None:
            return dates_of_counts(numbers, self.options, self.notes)
        self.refuse(kinds & DATED == 0, "has no readable date. Spell it like 2024-01-31.")
        return parse_dates(grid.cells(rows, column), grid.lines[rows], self.options, self.notes)

    def refuse(self, marked: "np.ndarray | pd.Series", message: str, *columns: int) -> None:
        """Raise for the first marked row. Each {} becomes a column's title and that row's cell."""
        if np.any(marked):
            row = self.rows[np.argmax(marked)]
            cells = (f"{self.title(j)} {self.grid.text(row, j)!r}" for j in columns)
            raise ValueError(f"{self.grid.line(row)} {message.format(*cells) if columns else message}")


def _cells(grid: Grid, row: int) -> list[str]:
    return [grid.text(row, j) for j in range(grid.shape[1])]


def _roles(grid: Grid, row: int) -> set[str | None]:
    return {Header.of(title).role for title in _cells(grid, row) if title}


def _header_row(grid: Grid, filled: np.ndarray, numeric: np.ndarray) -> int:
    """Prefer a row that names the assets and their size, since other tables may stand above it."""
    wide = filled[~numeric & (np.count_nonzero(grid.kinds[filled], axis=1) > 1) & (filled < filled[numeric][-1])]
    sized = [row for row in wide if _roles(grid, row) & set(SIZES)]
    above = filled[: numeric.argmax()]
    named = [row for row in sized if "asset" in _roles(grid, row)]
    return int([*named, *np.intersect1d(sized, above)[::-1], *np.intersect1d(wide, above)[::-1], *above[::-1], -1][0])


def _body(grid: Grid, head: int, below: np.ndarray) -> np.ndarray:
    """Return the rows of the table. It ends at a blank line that text follows."""
    header = _cells(grid, head) if head >= 0 else []
    is_text = ~(grid.kinds[below] & (NUMBER | DATED)).any(axis=1)
    again = [row for row in below[is_text] if _cells(grid, row) == header]
    after_blank = np.diff(grid.lines[below], prepend=grid.lines[below[0]]) > 1
    ends = below[is_text & after_blank & ~np.isin(below, again)]
    if not len(ends):
        return np.setdiff1d(below, again)
    sizes = [j for j, title in enumerate(header) if Header.of(title).role in SIZES]
    rest = below[below >= ends[0]]
    names_a_size = any(_roles(grid, row) & set(SIZES) for row in rest[is_text[below >= ends[0]]])
    numbers = grid.kinds[rest] & NUMBER
    if (numbers[:, sizes] if sizes and not names_a_size else numbers).any():
        raise ValueError(
            f"A second table begins at {grid.line(ends[0]).lower()}, and may hold positions too. Keep one table in "
            "each file or sheet."
        )
    return np.setdiff1d(below[below < ends[0]], again)

"""Finding a grid's dates, and accounting for each of its rows."""

import re
from dataclasses import dataclass, replace

import numpy as np

from jaxcop.prices import words
from jaxcop.prices.dates import counted_moments
from jaxcop.prices.grid import DATED, EMPTY, NUMBER, TEXT, Grid
from jaxcop.prices.numbers import rough_numbers
from jaxcop.prices.options import Notes, Options

_HEAD_ROWS = 60
_EVENT = re.compile(r"dividend|split|capital gain", re.IGNORECASE)


@dataclass(frozen=True)
class Body:
    """A `Body` says where the header and the data of a grid are."""

    head: np.ndarray
    rows: np.ndarray
    dated: dict[int, np.ndarray]
    """For each column of dates, the main one first: which rows of the grid have one."""
    counted: bool
    """Whether the dates are plain numbers, such as Unix time."""
    breaks: np.ndarray
    """The rows among the data that hold only text."""


def runs_across(grid: Grid) -> bool:
    """Tell whether the dates lie along a row."""
    dated = grid.kinds == DATED
    either = (grid.kinds & DATED) > 0
    top = either[either.any(axis=1).argmax()]
    across = max(dated.sum(axis=1).max(), top.sum() if top[1:].all() else 0)
    return bool(across > 1 and either.sum(axis=0).max() <= 1 + (across > 3) and grid.shape[0] > 1)


def turned(grid: Grid, notes: Notes) -> Grid:
    """Transpose a grid whose dates run across. Text above the dates would become an asset with no prices."""
    top = ((grid.kinds & DATED) > 0).sum(axis=1).argmax()
    titles = np.flatnonzero(grid.kinds[:top].any(axis=1) & ~(grid.kinds[:top] & NUMBER).any(axis=1))
    kinds = grid.kinds.copy()
    kinds[titles] = EMPTY
    notes.add("The dates run across, so each row is read as an asset.")
    if len(titles):
        notes.add("Text above the dates is left out.")
    return replace(grid, kinds=kinds).transposed()


def numbers_in(grid: Grid, rows: np.ndarray, column: int) -> np.ndarray:
    typed = grid.typed[rows, column]
    if not np.isnan(typed).any():
        return typed
    return np.where(np.isnan(typed), rough_numbers(grid.words.take(grid.places[rows, column])), typed)


def column_named(grid: Grid, name: str | int, argument: str) -> int:
    if isinstance(name, int) and 0 <= name < grid.shape[1]:
        return name
    for row, column in np.argwhere(grid.kinds[:_HEAD_ROWS] == TEXT):
        if grid.text(int(row), int(column)).casefold() == str(name).strip().casefold():
            return int(column)
    raise ValueError(f"There is no column {name!r} for {argument}=. Give its header, or its position from 0.")


def find_body(grid: Grid, options: Options, notes: Notes) -> Body:
    numeric = (grid.kinds & NUMBER) > 0
    dated, counted = _date_columns(grid, numeric, options)
    has_date = np.any(list(dated.values()), axis=0)
    has_number = numeric.sum(axis=1) > numeric[:, list(dated)].sum(axis=1)
    if not (has_date & has_number).any():
        raise ValueError(
            "No row has both a date and a number. It needs a column of dates, and one of prices per asset."
        )
    first = (has_date & has_number).argmax()
    filled = grid.kinds.max(axis=1) > EMPTY
    head = np.flatnonzero(filled[:first] & ~has_date[:first])
    below = filled & (np.arange(len(filled)) > head.max(initial=-1))
    rows = np.flatnonzero(below & has_date)
    priced = numeric[rows].any(axis=0)
    priced[list(dated)] = False
    breaks = _undated(grid, np.flatnonzero(below & ~has_date), head, rows[-1], priced, notes)
    return Body(head, _without_events(grid, rows, has_number, notes), dated, counted, breaks)


def _date_columns(grid: Grid, numeric: np.ndarray, options: Options) -> tuple[dict[int, np.ndarray], bool]:
    chosen = None if options.date_column is None else column_named(grid, options.date_column, "date_column")
    dated = (grid.kinds & DATED) > 0
    candidates = np.flatnonzero(dated.any(axis=0)).tolist() if chosen is None else [chosen]
    numbers_in_row = numeric.sum(axis=1)
    scores = {}
    for j in candidates:
        useful = np.flatnonzero(dated[:, j] & (numbers_in_row > numeric[:, j]))
        kinds = grid.kinds[useful[0] : useful[-1] + 1, j] if len(useful) else np.zeros(0, int)
        # A volume may look like a date now and then, but a column of dates has no other numbers.
        if (
            len(useful)
            and np.sum(numeric[:, j] & ~dated[:, j]) <= 0.1 * len(useful)
            and np.mean(kinds[kinds > 1] & DATED > 0) >= 0.5
        ):
            scores[j] = len(useful)
    titled = [j for j in range(grid.shape[1]) if _is_titled(grid, j)] if chosen is None else [chosen]
    if not set(titled) & set(scores):
        for j in titled or ([] if scores else np.flatnonzero(numeric.any(axis=0))[:3].tolist()):
            if _counts_days(grid, np.flatnonzero(numeric[:, j]), j, trusted=bool(titled)):
                return {j: numeric[:, j]}, True
    if not scores:
        if dated.any():
            return {int(dated.sum(axis=0).argmax()): dated[:, dated.sum(axis=0).argmax()]}, False
        if titled and grid.kinds.any(axis=1).sum() == 1:
            raise ValueError("It has a header but no prices. Export it again, with its rows.")
        raise ValueError("No column of dates was found. Add one, spelled like 2024-01-31, or name it by date_column=.")
    main = next(
        (j for j in titled if scores.get(j, 0) > 0.5 * max(scores.values())), max(scores, key=scores.__getitem__)
    )
    return {j: dated[:, j] for j in (main, *scores)}, False


def _is_titled(grid: Grid, column: int) -> bool:
    rows = np.flatnonzero(grid.kinds[:_HEAD_ROWS, column] == TEXT)
    return any(words.word(grid.text(int(row), column)) in words.DATES for row in rows)


def _counts_days(grid: Grid, rows: np.ndarray, column: int, trusted: bool) -> bool:
    """Without a header that says so, the numbers must be whole days that move one way, at most a month at a time."""
    numbers = numbers_in(grid, rows, column)
    moments = counted_moments(numbers) if len(rows) and np.isfinite(numbers).all() else None
    if moments is None or trusted:
        return moments is not None
    steps = np.diff(moments.as_unit("s").asi8) / 86400
    one_way = (steps > 0).all() or (steps < 0).all()
    return len(rows) > 2 and one_way and not np.any(numbers % 1) and 0.9 < np.median(abs(steps)) < 32


def _undated(grid: Grid, rows: np.ndarray, head: np.ndarray, last: int, priced: np.ndarray, notes: Notes) -> np.ndarray:
    """Account for each row below the header that has no date. Give those that lie among the data."""

    def cells(row: int) -> tuple[str, ...]:
        return tuple(grid.text(row, j) for j in range(grid.shape[1]))

    headers = {cells(row) for row in head} if len(rows) else set()
    remarks = []
    for row in rows:
        kinds = grid.kinds[row]
        label = grid.text(row, int(np.argmax(kinds != EMPTY)))
        if cells(row) in headers:
            remarks.append(row)
        elif (kinds & NUMBER).any():
            if row < last or re.search(r"\d", label):
                raise ValueError(
                    f"{grid.line(row)} has numbers but no readable date; it begins {label!r}. Correct or delete it."
                )
            notes.warn(f"{grid.line(row)} ({label!r}) has no date, and is left out.")
        elif row < last and (kinds[priced] == TEXT).all() and len(head):
            raise second_table(grid, row)
        else:
            remarks.append(row)
    if remarks:
        notes.add(f"{_listed(grid, remarks)} no prices, only a remark or the header again.")
    return rows[rows < last]


def _without_events(grid: Grid, rows: np.ndarray, has_number: np.ndarray, notes: Notes) -> np.ndarray:
    suspects = rows[~has_number[rows] & ((grid.kinds[rows] == TEXT).sum(axis=1) == 1)]
    events = [row for row in suspects if _EVENT.search(grid.text(row, int(np.argmax(grid.kinds[row] == TEXT))))]
    if events:
        notes.add(f"{_listed(grid, events)} a dividend or a split, and no prices.")
    return rows[~np.isin(rows, events)]


def _listed(grid: Grid, rows: list) -> str:
    if len(rows) == 1:
        return f"{grid.line(rows[0])} is left out, as it holds"
    return f"{len(rows):,} {grid.unit.lower()}s, from {grid.lines[rows[0]]} on, are left out, as they hold"


def second_table(grid: Grid, row: int) -> ValueError:
    return ValueError(f"A second table begins at {grid.line(row).lower()}. Keep one table in each file or sheet.")

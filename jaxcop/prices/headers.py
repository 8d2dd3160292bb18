"""Reading the rows above the data as each column's asset and field."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxcop.prices import words
from jaxcop.prices.grid import EMPTY, NUMBER, Grid
from jaxcop.prices.options import Notes
from jaxcop.prices.rows import Body

_MOST_ROWS = 5
_JOINT = re.compile(r"[\s._:|/(-]+")
_Row = dict[int, str]


class Heading(NamedTuple):
    """One row of names may give assets or fields, so each is both, and ``asset`` is None."""

    title: str
    asset: str | None = None


def headings(grid: Grid, body: Body, columns: list[int], wanted: str | None, notes: Notes) -> dict[int, Heading] | None:
    """Give each of these columns its heading, or None if the file has no header. ``wanted`` is a field."""
    filled = [j for j in columns if grid.kinds[body.rows, j].any()]
    # Where each asset has its own dates, its name may stand over them.
    under = [*filled, *body.dated] if len(body.dated) > 1 else filled
    rows = [row for row in body.head if grid.kinds[row, under].any()][-_MOST_ROWS:]
    if not rows:
        _note_titles(grid, body, [], notes)
        return None
    last = _shifted(grid, body, rows[-1], columns, notes)
    repeats = _repeats(last, filled)
    upper = [row for row in rows[:-1] if repeats or np.count_nonzero(grid.kinds[row, filled]) > len(filled) / 2]
    layers = {row: _spread(grid, body, row, columns) for row in upper}
    layers[rows[-1]] = last
    labels = {row: words.word(grid.text(row, next(iter(body.dated)))) for row in layers}
    of_fields = [row for row in reversed(layers) if _gives_fields(layers[row], filled, wanted)]
    # A ticker can spell a field, as LOW does, so a row that also names a price comes first.
    of_fields = [row for row in of_fields if _names_a_price(layers[row])] or of_fields
    fields = next(iter(of_fields), None)
    others = [row for row in layers if row not in of_fields]
    plain = [row for row in others if not _gives_units(layers[row], filled, labels, row)]
    if fields is None and repeats and len(plain) > 1 and all(_repeats(layers[row], filled) for row in plain):
        fields = plain.pop()  # in words that are not known

    def tells_apart(row: int) -> bool:
        keys = [(layers[row][j], None if fields is None else layers[fields][j]) for j in filled if layers[row][j]]
        return len(set(keys)) == len(keys) > len(filled) / 2

    naming = [row for row in reversed(plain) if tells_apart(row)]
    names = next((row for row in naming if labels[row] in ("ticker", "symbol")), next(iter(naming), None))
    if names is None or fields is None:
        used = rows[-1] if names is None else names
        _note_titles(grid, body, [used], notes)
        return _split({j: layers[used][j] for j in columns}, wanted)
    _note_titles(grid, body, [names, fields], notes)
    return {j: Heading(layers[fields][j], layers[names][j]) for j in columns}


def _note_titles(grid: Grid, body: Body, used: list[int], notes: Notes) -> None:
    skipped = [str(grid.lines[row]) for row in body.head if row not in used]
    if skipped:
        notes.add(f"Text above the data is left out, at {grid.unit.lower()} {', '.join(skipped[:8])}.")


def _repeats(row: _Row, columns: list[int]) -> bool:
    names = [row[j] for j in columns if row[j]]
    return len(set(names)) < len(names)


def _gives_fields(row: _Row, columns: list[int], wanted: str | None) -> bool:
    if wanted is not None and _repeats(row, columns) and words.word(wanted) in map(words.word, row.values()):
        return True
    return 2 * sum(words.field_word(row[j]) is not None for j in columns) > len(columns) - _repeats(row, columns)


def _names_a_price(row: _Row) -> bool:
    return any(words.field_word(title) in words.PRICE_RANK for title in row.values())


def _gives_units(row: _Row, columns: list[int], labels: dict[int, str], place: int) -> bool:
    heads_the_dates = labels[place] in words.DATES and not _repeats(row, columns)
    return labels[place] in words.UNITS or (not heads_the_dates and all(words.is_currency(row[j]) for j in columns))


def _spread(grid: Grid, body: Body, row: int, columns: list[int]) -> _Row:
    """Carry each cell of a header on to the right, as a merged one is, until a blank column."""
    found = {}
    latest = ""
    for j in range(grid.shape[1]):
        if j in body.dated:
            latest = grid.text(row, j) if len(body.dated) > 1 else ""
        else:
            is_blank = not grid.kinds[body.head[-1] :, j].any()
            latest = found[j] = grid.text(row, j) or ("" if is_blank else latest)
    return {j: found[j] for j in columns}


def _shifted(grid: Grid, body: Body, row: int, columns: list[int], notes: Notes) -> _Row:
    """Return the last row of the header.

    R writes no cell there for its row names, which puts the rest one too early.
    """
    lengths = grid.lengths
    short = lengths is not None and (lengths[body.rows] == lengths[row] + 1).all()
    if short and grid.kinds[row, 0] != EMPTY and grid.kinds[body.rows, lengths[row]].any():  # type: ignore[index]
        first = words.word(grid.text(row, 0))
        names_the_dates = 0 in body.dated and (first in words.DATES or _cut_at_commas(grid, body))
        if not names_the_dates:
            notes.add("The header is one cell short, as R writes it, so its names begin at the second column.")
            return {j: grid.text(row, j - 1) if j else "" for j in columns}
    return {j: grid.text(row, j) for j in columns}


def _cut_at_commas(grid: Grid, body: Body) -> bool:
    """Tell whether a column of whole numbers could be the first half of numbers whose commas were not quoted."""
    row = body.rows[0]
    numbers = [grid.text(row, j) for j in range(grid.shape[1] - 1) if grid.kinds[row, j] == NUMBER]
    return grid.delimiter == "," and any(number.isdigit() for number in numbers)


def _split(titles: _Row, wanted: str | None) -> dict[int, Heading]:
    """Take titles such as AAPL.Close and Close_AAPL apart, where that gives an asset several fields."""
    whole = {j: Heading(title) for j, title in titles.items()}
    best = whole
    for field_first in (False, True):
        parts = {j: found for j, title in titles.items() if (found := _parted(title, field_first, wanted))}
        fields = {(part.asset, words.field_word(part.title)) for part in parts.values()}
        several = {asset for asset, count in Counter(asset for asset, _ in fields).items() if count > 1}
        priced = {asset for asset, field in fields if words.PRICE_RANK.get(field or "", 9) < 5}
        if several & priced and len(parts) > sum(heading.asset is not None for heading in best.values()):
            best = whole | {j: part for j, part in parts.items() if part.asset in several | priced}
    return best


def _parted(title: str, field_first: bool, wanted: str | None) -> Heading | None:
    """Cut a title where that leaves the longest known field."""
    if words.field_word(title) and not title.endswith(")"):
        return None
    joints = list(_JOINT.finditer(title))
    for joint in reversed(joints) if field_first else joints:
        parts = title[: joint.start()], title[joint.end() :].removesuffix(")")
        field, asset = parts if field_first else parts[::-1]
        if asset and (words.field_word(field) or (wanted and words.word(field) == words.word(wanted))):
            return Heading(field, asset)
    return None

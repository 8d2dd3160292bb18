"""Accounting for each column: as a name, a price, a known other field, a counter or a note."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise, permutations

import numpy as np
import pandas as pd

from jaxcop.prices import words
from jaxcop.prices.grid import DATED, GAP, NUMBER, Grid
from jaxcop.prices.headers import Heading
from jaxcop.prices.options import Notes, Options
from jaxcop.prices.rows import Body, column_named, numbers_in
from jaxcop.prices.splits import Split

_LOOKED_AT = 60
"""So many rows show what a column is."""
_SETTLE = 'Name the price with field= (--field), or pass layout="wide" (--layout wide) if each column is an asset.'


@dataclass
class Columns:
    """`Columns` holds the columns that are not yet accounted for."""

    grid: Grid
    body: Body
    headings: dict[int, Heading]
    options: Options
    notes: Notes

    def __post_init__(self) -> None:
        kinds = self.grid.kinds[self.body.rows]
        self._filled = (kinds > GAP).sum(axis=0)
        self._numbers = (kinds & NUMBER > 0).sum(axis=0)
        self.splits: dict[int, Split] = {}
        self._left_out: dict[str, list[str]] = defaultdict(list)

    def name(self, j: int) -> str:
        heading = self.headings[j]
        return " ".join(filter(None, (heading.asset, heading.title))) or f"number {j + 1}"

    def leave_out(self, columns: list[int], reason: str) -> None:
        for j in columns:
            self._left_out[reason].append(repr(self.name(j)))
            del self.headings[j]

    def report(self) -> None:
        for reason, names in self._left_out.items():
            more = f" and {len(names) - 12:,} more" if len(names) > 12 else ""
            say = self.notes.warn if reason == "without numbers" else self.notes.add
            say(f"Columns {reason} are left out: {', '.join(names[:12])}{more}.")

    def drop_dates(self) -> None:
        """Leave out the columns of dates that ``date_column=`` did not choose."""
        rows = self.body.rows
        dates = [j for j in self.headings if self._is_remark(j) and (self.grid.kinds[rows, j] & DATED).all()]
        self.leave_out(dates, "of other dates")

    def drop_counters(self, before: float = np.inf) -> None:
        self.leave_out([j for j in self.headings if j < before and self._counts_rows(j)], "that count the rows")

    def refuse_unnamed(self) -> None:
        """Raise for numbers under no header, since an unquoted comma moves the rest of its row."""
        grid = self.grid
        for j, heading in self.headings.items():
            if not heading.title and not heading.asset and self._numbers[j]:
                raise _unnamed(grid, self.body.rows[np.argmax(grid.kinds[self.body.rows, j] > GAP)])
        if grid.lengths is not None and grid.delimiter == ",":
            lengths = grid.lengths[self.body.rows]
            for row in self.body.rows[lengths > max(np.median(lengths), grid.lengths[self.body.head].max(initial=0))]:
                cells = [grid.text(row, j) for j in range(grid.lengths[row])]
                if any(
                    a.isdigit() and len(a) < 4 and b[:3].isdigit() and not b[3:4].isdigit() for a, b in pairwise(cells)
                ):
                    raise _unnamed(grid, row)

    def take_names(self, dates: pd.DatetimeIndex) -> pd.Categorical | None:
        """Find the column that names each row's asset, if the table is long."""
        chosen: int | None
        if self.options.name_column is not None:
            chosen = column_named(self.grid, self.options.name_column, "name_column")
        elif self.options.layout in (None, "long"):
            chosen = self._name_column(dates)
        else:
            return None
        if chosen is None or chosen not in self.headings:
            if self.options.layout == "long" or self.options.name_column is not None:
                raise ValueError("No column of names was found. Give it with name_column= (--name-column).")
            return None
        if self.options.name_column is None:
            self.notes.add(f"The column {self.name(chosen)!r} names each row's asset.")
        del self.headings[chosen]
        return self.grid.names(self.body.rows, chosen)

    def take_prices(self, alone: str, long: bool) -> dict[int, str]:
        """Return the columns of prices, with their assets. ``alone`` is the asset of a file that has only fields."""
        if not long:
            remarks = [j for j in self.headings if self._is_remark(j)]
            # Beside a known price, text is a currency or an exchange. Among assets, it may be one that is unreadable.
            is_download = any(self._field(j) in words.PRICE_RANK for j in self.headings if j not in remarks)
            self.leave_out(remarks, "of text" if is_download else "without numbers")
        groups = defaultdict(list)
        for j, heading in self.headings.items():
            groups[heading.asset].append(j)
        found: dict[int, str] = {}
        for asset, columns in groups.items():
            if asset is None:
                found |= self._of_plain_titles(columns, alone, long)
            elif asset:
                found |= dict.fromkeys(self._of_one_asset(columns), asset)
        if not found:
            titles = list(dict.fromkeys(heading.title for heading in self.headings.values()))
            wanted = "of prices" if self.options.field is None else repr(self.options.field)
            raise ValueError(f"There is no field {wanted}, only {titles}. Choose one with field= (--field).")
        self._check_adjustments(found)
        self.leave_out([j for j in self.headings if j not in found], "that are no prices, or not the price chosen,")
        return found

    def _check_adjustments(self, prices: dict[int, str]) -> None:
        """Note the column that states the splits of each price that is not adjusted, and refuse one that is unclear."""
        others = [j for j in self.headings if j not in prices and self._numbers[j]]
        for price in prices if others else ():
            if self._field(price) not in words.PRICE_RANK or words.PRICE_RANK[str(self._field(price))] == 0:
                continue
            for j in (j for j in others if self.headings[j].asset == self.headings[price].asset):
                if self._field(j) in (*words.SPLIT_FACTORS, *words.SPLIT_RATIOS):
                    self.splits[price] = Split(j, self.name(j), self._field(j) in words.SPLIT_FACTORS)
                elif not self._field(j) and words.speaks_of_adjusting(self.name(j)) and self.options.field is None:
                    raise self._which([price, j])

    def _values(self, j: int) -> np.ndarray:
        return numbers_in(self.grid, self.body.rows[:_LOOKED_AT], j)

    def _field(self, j: int) -> str | None:
        return words.field_word(self.headings[j].title)

    def _is_remark(self, j: int) -> bool:
        return bool(self._filled[j] and not self._numbers[j])

    def _counts_rows(self, j: int) -> bool:
        is_wanted = self.options.field is not None and self._is_wanted(j)
        if self._numbers[j] < len(self.body.rows) or self.grid.unit != "Line" or is_wanted or self.headings[j].asset:
            return False
        if not all(self.grid.text(row, j).isdigit() for row in self.body.rows[[0, -1]]):
            return False
        values = self._values(j)
        steps = np.diff(values)
        title = words.word(self.headings[j].title)
        if np.any(values % 1) or (len(steps) and np.median(abs(steps)) != 1):
            return False
        if not self.headings[j].title:
            return bool(len(steps)) or j < min(self.body.dated)
        in_order = len(steps) > 0 and ((steps > 0).all() or (steps < 0).all())
        from_the_start = self.options.layout != "wide" and len(values) >= 10 and values[0] <= 1 and (steps == 1).all()
        return bool(in_order) and (title in words.COUNTERS or j < min(self.body.dated) or bool(from_the_start))

    def _name_column(self, dates: pd.DatetimeIndex) -> int | None:
        mostly_repeated = dates.nunique() <= 0.75 * len(dates)
        ranked = []
        for j, heading in self.headings.items():
            title = words.word(heading.title)
            known = title in words.TICKERS
            is_text = self._numbers[j] < 0.5 * self._filled[j] or not self._numbers[j]
            if self._field(j) or not (known or dates.has_duplicates) or not self.grid.kinds[self.body.rows, j].any():
                continue
            is_code = self._is_code(j) and (mostly_repeated or title in ("permno", "id", "code"))
            if not is_text and not (is_code and len(self.headings) > 1):
                continue
            names = pd.Series(self.grid.names(self.body.rows, j))
            repeats = names.nunique() < len(names) or dates.nunique() == 1
            if not (repeats or (known and is_text)) or not (known or (names != "").all()):
                continue
            if not is_text and not mostly_repeated and names.nunique() > 1:
                continue
            is_unit = title in words.UNITS or all(map(words.is_currency, names.unique()))
            clashes = pd.MultiIndex.from_arrays([dates, names]).duplicated().sum()
            is_date = bool(self.grid.kinds[self.body.rows[0], j] & DATED)
            if known or (not clashes and not is_date) or (mostly_repeated and is_text and not is_date):
                order = words.TICKERS.index(title) if known else len(words.TICKERS)
                ranked.append((not repeats, clashes, is_unit, order, not is_text, j))
        return min(ranked)[-1] if ranked else None

    def _is_code(self, j: int) -> bool:
        return all(text.isdigit() for text in self.grid.texts(self.body.rows[:_LOOKED_AT], j))

    def _is_wanted(self, j: int) -> bool:
        wanted = self.options.field or ""
        same_field = self._field(j) is not None and self._field(j) == words.field_word(wanted)
        return words.word(self.headings[j].title) == words.word(wanted) or same_field

    def _best(self, columns: list[int]) -> list[int]:
        """Return those with the field that was asked for, or else with the best known kind of price."""
        if self.options.field is not None:
            exact = [j for j in columns if words.word(self.headings[j].title) == words.word(self.options.field)]
            return exact or [j for j in columns if self._is_wanted(j)]
        # An adjusted open is no adjusted close, and "Close" is a better match than "Close (USD)".
        ranks = {
            j: (words.PRICE_RANK[field], words.word(self.headings[j].title) != field)
            for j in columns
            if (field := self._field(j)) in words.PRICE_RANK
        }
        return [j for j in ranks if ranks[j] == min(ranks.values())]

    def _of_one_asset(self, columns: list[int]) -> list[int]:
        best = self._best(columns)
        if len(best) == 1 or self.options.field is not None:
            return best
        if len(columns) == 1 and not self._is_volume(columns[0]):
            return columns
        if all(self._field(j) in words.OTHER_FIELDS for j in columns) and len(columns) < len(self.headings):
            self.notes.warn(f"{self.headings[columns[0]].asset!r} has no closing price, and is left out.")
            return []
        raise self._which(best or columns)

    def _of_plain_titles(self, columns: list[int], alone: str, long: bool) -> dict[int, str]:
        titles = {j: self.headings[j].title for j in columns}
        best = self._best(columns)
        known = [j for j in columns if self._field(j)]
        if long:
            numeric = [j for j in columns if self._numbers[j] >= 0.5 * self._filled[j] > 0]
            chosen = best if best or self.options.field is not None else numeric
            if len(chosen) > 1:
                raise self._which(chosen)
            return dict.fromkeys(chosen, alone)
        if self.options.field is not None:
            is_field = len(best) == 1 and (best[0] in known or self._looks_like_fields(columns))
            return {j: alone if is_field else titles[j] for j in best}
        if self.options.layout == "wide" and len(columns) > 1:
            return titles
        if len(best) == 1 and self._is_a_download(best[0], columns, known):
            return {best[0]: alone}
        if len(best) > 1 and len(known) > len(best):
            raise self._which(best)
        if len(columns) > 1 and self._looks_like_fields(columns):
            raise ValueError(f"The columns {list(titles.values())[:12]} look like the fields of one asset. {_SETTLE}")
        return {j: alone if columns == best == [j] else title for j, title in titles.items()}

    def _is_a_download(self, price: int, columns: list[int], known: list[int]) -> bool:
        """Tell whether the other columns are the fields of this price's asset, and not assets themselves."""
        unknown = [j for j in columns if j not in known]
        if len(known) < 2:
            return all(self._is_no_price(j, price) for j in unknown)
        if len(known) == 2 and unknown and not all(self._is_no_price(j, price) for j in unknown):
            raise ValueError(f"{self.name(unknown[0])!r} could be an asset, or a field of this one. {_SETTLE}")
        return True

    def _is_no_price(self, j: int, price: int) -> bool:
        is_signed = np.any(self._values(j) <= 0) and not np.any(self._values(price) <= 0)
        return bool(is_signed or self._is_volume(j) or not self._filled[j])

    def _is_volume(self, j: int) -> bool:
        """A volume is a large whole number that jumps about from day to day."""
        if not self.grid.text(self.body.rows[0], j).replace(",", "").replace(".", "").replace(" ", "").isdigit():
            return False
        values = self._values(j)
        values = values[values > 0]
        return bool(
            len(values) >= 5
            and not np.any(values % 1)
            and np.median(values) >= 1000
            and np.median(abs(np.diff(np.log(values)))) > 0.12
        )

    def _looks_like_fields(self, columns: list[int]) -> bool:
        """Tell by the numbers: a high and a low bracket an open and a close, and a volume is no price."""
        if sum(self._field(j) in ("open", "high", "low", "volume") for j in columns) >= 3:
            return True
        first = columns[:12]
        if any(map(self._is_volume, first)):
            return True
        values = [self._values(j) for j in first]
        return any(_bracket(np.array(values[i : i + 4])) for i in range(len(values) - 3))

    def _which(self, columns: list[int]) -> ValueError:
        titles = [self.headings[j].title for j in columns]
        if len(set(titles)) == 1:
            return ValueError(f"The column {self.name(columns[0])!r} appears twice. Rename or drop one.")
        return ValueError(f"Which column holds the prices: {titles}? Pass field= (--field).")


def _bracket(four: np.ndarray) -> bool:
    four = four[:, np.isfinite(four).all(axis=0)]
    if four.shape[1] < 3 or np.any(four <= 0):
        return False
    for high, low in permutations(range(4), 2):
        opening, closing = np.delete(four, [high, low], axis=0)
        if (four[high] == four.max(axis=0)).all() and (four[low] == four.min(axis=0)).all():
            return bool(
                np.median(four[high] / four[low]) < 1.25 and (opening > closing).any() and (opening < closing).any()
            )
    return False


def _unnamed(grid: Grid, row: int) -> ValueError:
    return ValueError(
        f"{grid.line(row)} has a value under no name. Name the column, or quote numbers that contain the delimiter."
    )

"""From a CSV, xlsx or Parquet file to a `Grid`."""

import csv
import gzip
import io
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcop.core.spelling import DATE
from jaxcop.prices.grid import MAX_CELLS, Grid, check_size
from jaxcop.prices.options import Notes, Options

MAX_BYTES = 200_000_000
_DELIMITERS = ("\t", ";", "|", ",", " ")
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
"""The library gives UTF-8 precedence only if ASCII is among them."""
_NOT_TEXT = "It is not text in a known encoding, nor xlsx or Parquet. Save it as UTF-8, or name its encoding=."
_Cells = dict[tuple[int, int], object]


def read_grid(path: Path, options: Options, notes: Notes) -> Grid:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    check_size(path.stat().st_size, MAX_BYTES, "bytes")
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = _unzipped(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or password-protected Excel file. Save it as plain .xlsx or .csv.")
    if content.startswith((b"PAR1", b"PK\x03\x04")):
        grid = _typed_grid(content, options, notes)
    else:
        grid = _text_grid(_decoded(content, options, notes), options)
    if not grid.kinds.any():
        raise ValueError("It is empty.")
    return grid


def _unzipped(content: bytes) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"It is a damaged gzip file ({error}). Download it again.") from None
    check_size(len(content), MAX_BYTES, "bytes or more once unpacked")
    return content


def _decoded(content: bytes, options: Options, notes: Notes) -> str:
    candidates = [options.encoding] if options.encoding else _ENCODINGS
    # A table is mostly digits and marks, which the default threshold can take for noise.
    match = charset_normalizer.from_bytes(content, cp_isolation=candidates, threshold=1.0).best()
    text = str(match).rstrip("\0\x1a")
    if match is None or "\0" in text:
        raise ValueError(_NOT_TEXT)
    if match.encoding == "cp1252" and not options.encoding:
        notes.add("The text is taken to be cp1252. If names are garbled, pass encoding= (--encoding).")
    return text


def _text_grid(text: str, options: Options) -> Grid:
    def reader(text: str, delimiter: str) -> Any:
        return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)

    def dated_rows(delimiter: str) -> int:
        rows = (row for row in reader(head, delimiter) if len(row) > 1)
        return sum(any(re.fullmatch(DATE, cell.strip(), re.IGNORECASE) for cell in row[:6] + row[-1:]) for row in rows)

    head = "\n".join(line[:2000] for line in text[:1_000_000].splitlines()[:300])
    try:
        counts = {} if options.delimiter else {mark: dated_rows(mark) for mark in _DELIMITERS if mark in head}
        lines_with = (sum(mark in line for line in head.splitlines()) for mark in _DELIMITERS[:4])
        if 2 * counts.get(" ", 0) < max(lines_with):  # a date in a title, above a table that has none
            counts.pop(" ", None)
        splitting = (mark for mark, count in counts.items() if count > 0.6 * max(counts.values()))
        delimiter = options.delimiter or next(splitting, max(_DELIMITERS[:4], key=head.count))
        check_size(text.count(delimiter) if delimiter != " " else 0, MAX_CELLS, "cells")
        source = reader(text, delimiter)
        numbered = {source.line_num: tuple(row) for row in source}  # noqa: B035
    except csv.Error as error:
        raise ValueError(f"It is not a table ({error}). Look for a quotation mark that is never closed.") from None
    numbered = _aligned(numbered, text) if delimiter == " " else numbered
    rows = pa.array(list(numbered.values()), pa.list_(pa.large_string()))
    return Grid.of_text(rows, np.array(list(numbered), int), delimiter, options.na_values or ())


def _aligned(rows: dict[int, tuple[str, ...]], text: str) -> dict[int, tuple[str, ...]]:
    """Between spaces an empty cell leaves no trace, so a short row's cells go to the columns that they stand in."""
    lines = io.StringIO(text, newline=None).read().expandtabs().split("\n")
    dated = [
        n for n, row in rows.items() if any(re.fullmatch(DATE, cell, re.IGNORECASE) for cell in row[:2] + row[-1:])
    ]
    spans = {n: [cell.span() for cell in re.finditer(r'"[^"]*"|\S+', lines[n - 1])] for n in dated}
    width = max(map(len, spans.values()), default=0)
    whole = np.array([own for own in spans.values() if len(own) == width]).reshape(-1, width or 1, 2)
    for n, own in spans.items():
        if len(own) in (1, width) or not re.search(r"\d", lines[n - 1][own[-1][0] :]):
            continue
        starts, stops = whole[:, :, 0].min(axis=0), whole[:, :, 1].max(axis=0)
        places = [np.flatnonzero((starts < stop) & (start < stops)) for start, stop in own]
        if (
            np.any(starts[1:] <= stops[:-1])
            or any(len(place) != 1 for place in places)
            or "  " not in lines[n - 1] + " "
        ):
            raise ValueError(
                f"Line {n} has fewer cells than others, and spaces do not show which is missing. Write NA."
            )
        cells = dict(zip(np.concatenate(places).tolist(), filter(None, rows[n]), strict=False))
        rows[n] = tuple(cells.get(j, "") for j in range(width))
    return rows


def _typed_grid(content: bytes, options: Options, notes: Notes) -> Grid:
    try:
        if content.startswith(b"PAR1"):
            return _parquet_grid(content, options)
        return _sparse_grid(_sheet_cells(content, options.sheet, notes), options)
    except Exception as error:  # each library has errors of its own for a damaged file
        if type(error) is ValueError and str(error).startswith("It "):
            raise
        raise ValueError(f"It is not a readable xlsx or Parquet file ({error}). Export it again.") from None


def _parquet_grid(content: bytes, options: Options) -> Grid:
    from pyarrow import parquet

    shape = parquet.read_metadata(io.BytesIO(content))
    check_size(shape.num_rows * shape.num_columns, MAX_CELLS, "cells")
    table = pd.read_parquet(io.BytesIO(content))
    if table.index.inferred_type != "integer" or table.index.name is not None:
        table = table.reset_index(allow_duplicates=True)
    depth = table.columns.nlevels
    numeric = np.array([dtype.kind in "fiu" for dtype in table.dtypes])
    typed = np.full((depth + len(table), table.shape[1]), np.nan)
    typed[depth:, numeric] = table.loc[:, numeric].to_numpy(float, na_value=np.nan)
    others = {}
    for j, name in enumerate(table.columns):
        rows = np.arange(depth)
        cells = list(name) if depth > 1 else [name]
        if not numeric[j]:
            filled = table.iloc[:, j].notna().to_numpy()
            rows = np.append(rows, depth + np.flatnonzero(filled))
            cells += table.iloc[filled, j].tolist()
        others[j] = (rows, cells)
    return Grid.of_typed(typed, others, np.arange(len(typed)) + 1, options.na_values or ())


def _sheet_cells(content: bytes, sheet: str | None, notes: Notes) -> _Cells:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(sum(member.file_size for member in archive.infolist()), MAX_BYTES, "bytes once unpacked")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"It has no sheet {sheet!r}, only {book.sheetnames}.")
    names = [sheet] if sheet else [each.title for each in book.worksheets if each.sheet_state == "visible"]
    sheets = {name: dict(_filled(book[name])) for name in names}
    tables = [
        name for name, cells in sheets.items() if all(len(set(axis)) > 1 for axis in zip(*cells, strict=True)) and cells
    ]
    if len(tables) > 1:
        raise ValueError(f"It has tables on the sheets {tables}. Choose one with sheet= (--sheet).")
    name = (tables or names)[0]
    if not sheet and len(book.sheetnames) > 1:
        notes.add(f"Only the sheet {name!r} is read. The others are hidden, or hold no table.")
    if any(b"<f" in archive.read(part) for part in archive.namelist() if part.startswith("xl/worksheets/")):
        written = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[name]
        for (row, column), value in _filled(written):
            if str(value).startswith("=") and (row, column) not in sheets[name]:
                raise ValueError(
                    f"It has a formula with no stored value in row {row}, column {column}. "
                    "Open the workbook in a spreadsheet and save it, so that the formulas are worked out."
                )
    return sheets[name]


def _filled(sheet: Any) -> Iterator[tuple[tuple[int, int], object]]:
    """Yield the cells that hold something. The size that a sheet states may be that of one stray cell."""
    sheet.reset_dimensions()
    for row in sheet.iter_rows():
        for cell in row:
            if cell.value is not None or cell.data_type in ("s", "str"):
                yield (cell.row, cell.column), "" if cell.value is None else cell.value


def _sparse_grid(cells: _Cells, options: Options) -> Grid:
    lines = sorted({row for row, _ in cells})
    used = {column for _, column in cells}
    columns = sorted(used | {column + 1 for column in used})  # one blank column stands for each run of them
    check_size(len(lines) * len(columns), 2 * MAX_CELLS, "cells")
    row_of = {line: i for i, line in enumerate(lines)}
    column_of = {column: j for j, column in enumerate(columns)}
    typed = np.full((len(lines), len(columns)), np.nan)
    others: dict[int, dict[int, object]] = defaultdict(dict)
    for (line, column), value in cells.items():
        if type(value) in (int, float):
            typed[row_of[line], column_of[column]] = value
        else:
            others[column_of[column]][row_of[line]] = value
    listed = {j: (np.array(list(found)), list(found.values())) for j, found in others.items()}
    return Grid.of_typed(typed, listed, np.array(lines, int), options.na_values or ())

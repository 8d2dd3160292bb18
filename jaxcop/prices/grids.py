"""A file of any supported kind as a grid of text, indexed by line number."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop.prices.dates import DATE

MAX_BYTES = 200_000_000
MAX_CELLS = 20_000_000
_DELIMITERS = ("\t", ";", "|", ",", " ")
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


def read_grid(path: Path, sheet: str | None, encoding: str | None) -> tuple[pd.DataFrame, str]:
    """The cells without blank rows and columns, and the delimiter if there is one."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    _check_size(path.stat().st_size, MAX_BYTES, "bytes")
    content = path.read_bytes()
    delimiter = ""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or password-protected Excel file. Save it as plain .xlsx or .csv.")
    if content.startswith((b"PAR1", b"PK\x03\x04")):
        rows = _typed_rows(io.BytesIO(content), sheet)
    else:
        rows, delimiter = _text_rows(_decoded(content, encoding))
    width = max(map(len, rows.values()), default=0)
    _check_size(len(rows) * width, MAX_CELLS, "cells")
    grid = pd.DataFrame([row + [""] * (width - len(row)) for row in rows.values()], list(rows), dtype="str")
    grid = grid.apply(lambda column: column.str.replace("[\ufeff\u200b]", "", regex=True).str.strip())
    grid = grid.loc[(grid != "").any(axis=1), (grid != "").any(axis=0)]
    if grid.empty:
        raise ValueError("It is empty.")
    return grid.set_axis(range(grid.shape[1]), axis=1), delimiter


def _check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"It has {size:,} {unit}, and the limit is {limit:,}. Load it with pandas, or keep fewer columns."
        )


def _decoded(content: bytes, encoding: str | None) -> str:
    marked = [name for mark, name in _MARKS if content.startswith(mark)]
    unmarked = [name for name, start in (("utf-16-le", 1), ("utf-16-be", 0)) if content[start:200:2].count(0) > 5]
    for name in [encoding] if encoding else marked[:1] or unmarked[:1] or ["utf-8-sig", "cp1252"]:
        try:
            text = content.decode(name)
        except (UnicodeError, LookupError):
            continue
        if "\0" not in text.rstrip("\0"):
            return text.rstrip("\0\x1a")
    raise ValueError(
        "It is not text in a known encoding, nor xlsx or Parquet. Save it as UTF-8, or name its encoding=."
    )


def _text_rows(text: str) -> tuple[dict[int, list[str]], str]:
    def reader(text: str, delimiter: str) -> Any:
        return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)

    def dated(delimiter: str) -> int:
        rows = (row for row in reader(text[:100_000], delimiter) if len(row) > 1)
        return sum(any(re.fullmatch(DATE, cell.strip(), re.IGNORECASE) for cell in row[:6] + row[-1:]) for row in rows)

    _check_size(max(text.count(delimiter) for delimiter in _DELIMITERS[:4]), MAX_CELLS, "cells")
    try:
        counts = {delimiter: dated(delimiter) for delimiter in _DELIMITERS}
        delimiter = next(
            (d for d in _DELIMITERS if counts[d] > 0.6 * max(counts.values())), max(_DELIMITERS[:4], key=text.count)
        )
        rows = reader(text, delimiter)
        return {rows.line_num: row for row in rows}, delimiter  # noqa: B035
    except csv.Error as error:
        raise ValueError(f"It is not a table ({error}). Look for a quotation mark that is never closed.") from None


def _typed_rows(file: io.BytesIO, sheet: str | None) -> dict[int, list[str]]:
    try:
        rows = _parquet_rows(file) if file.getvalue().startswith(b"PAR1") else _sheet_rows(file, sheet)
        return {line: [_as_text(cell) for cell in row] for line, row in enumerate(rows, 1)}
    except Exception as error:  # each library has errors of its own for a damaged file
        if type(error) is ValueError and str(error).startswith("It "):
            raise
        raise ValueError(f"It is not a readable xlsx or Parquet file ({error}). Export it again.") from None


def _parquet_rows(file: io.BytesIO) -> Iterable[Iterable[object]]:
    from pyarrow import parquet

    shape = parquet.read_metadata(file)
    _check_size(shape.num_rows * shape.num_columns, MAX_CELLS, "cells")
    table = pd.read_parquet(file)
    table = table if table.index.inferred_type == "integer" and table.index.name is None else table.reset_index()
    return [*(table.columns.get_level_values(i) for i in range(table.columns.nlevels)), *table.itertuples(index=False)]


def _sheet_rows(file: io.BytesIO, sheet: str | None) -> Iterable[Iterable[object]]:
    _check_size(sum(member.file_size for member in zipfile.ZipFile(file).infolist()), MAX_BYTES, "bytes once unpacked")
    book = pd.ExcelFile(file, engine="openpyxl")
    if sheet is not None and sheet not in book.sheet_names:
        raise ValueError(f"It has no sheet {sheet!r}, only {book.sheet_names}.")
    sheets = pd.read_excel(book, [sheet] if sheet else None, header=None, dtype=object, keep_default_na=False)
    tables = {name: table for name, table in sheets.items() if min(table.shape) > 1}
    if len(tables) > 1:
        raise ValueError(f"It has tables on the sheets {list(tables)}. Choose one with sheet= (--sheet).")
    return [row for table in tables.values() for row in table.itertuples(index=False)]


def _as_text(cell: object) -> str:
    if pd.isna(cell):
        return ""
    if isinstance(cell, float) and not cell.is_integer():
        text = repr(float(cell))
        return text if "e" in text else f"{text}e0"  # with an exponent, the point cannot be taken for a separator
    return cell.isoformat() if isinstance(cell, date) else str(int(cell) if isinstance(cell, float) else cell)

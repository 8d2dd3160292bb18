"""Putting labelled data in order of date."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def in_date_order(table: "pd.DataFrame", argument: str) -> "pd.DataFrame":
    """Sort a pandas object with a date index. Anything else is taken to be in order."""
    if not hasattr(table, "iloc"):
        return table
    if table.index.inferred_type == "string" and table.index.str.fullmatch(r"\d{4}-\d\d-\d\d.*").all():
        table = table.set_axis(table.index.astype("datetime64[ns]"))
    if not table.index.inferred_type.startswith(("date", "period")):
        return table
    if table.index.has_duplicates:
        date = str(table.index[table.index.duplicated()][0]).removesuffix(" 00:00:00")
        raise ValueError(f"{argument} has the duplicate date {date}. Keep one row per date.")
    return table.sort_index()

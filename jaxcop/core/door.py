"""The one door for labelled data: dates in one form and in order, and labels before positions.

Each function takes any data, and leaves alone what has no labels.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Names, as_pandas, is_labelled
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import library

if TYPE_CHECKING:
    import pandas as pd

Order = Literal["time", "sorted", "kept"]
"""What becomes of dated rows. They are sorted and must differ, are sorted where that is possible, or stay in place."""
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"


def arranged(
    data: Any, argument: str, order: Order, weights: Any = None, columns: Names = None
) -> tuple[Any, ArrayLike | None]:
    """Return a table with its rows in order and its ``columns`` as a model has them, and the weight of each row."""
    data, weights = as_pandas(data), as_pandas(weights)
    if is_labelled(weights) and not is_labelled(data):
        weights = np.asarray(weights)
    if not is_labelled(data):
        return data, weights
    data = in_column_order(data, columns, argument)
    if is_labelled(weights):
        weights = _weights_by_label(weights, data.index)
    try:
        dates = None if order == "kept" else dates_of(data.index, argument)
    except ValueError:
        if order == "time":
            raise
        return data, weights
    if dates is None:
        return data, weights
    if order == "time" and dates.has_duplicates:
        day = str(dates[dates.duplicated()][0]).removesuffix(" 00:00:00")
        raise ValueError(f"{argument} has the duplicate date {day}. Keep one row per date.")
    if data.index.dtype.kind in "OU" and isinstance(data.index[0], str):
        data = data.set_axis(dates.rename(data.index.name))
    if dates.is_monotonic_increasing:
        return data, weights
    rows = np.argsort(dates, kind="stable")
    if weights is not None and np.shape(weights)[-1:] == (len(rows),):
        weights = library(weights).asarray(weights)[..., rows]
    return data.iloc[rows], weights


def in_date_order(data: Any, argument: str) -> Any:
    return arranged(data, argument, "time")[0]


def in_column_order(data: Any, names: Names, argument: str) -> Any:
    """Match a table's columns to a model's by name. Columns with altogether other names count by position."""
    data = as_pandas(data)
    if not names or not is_labelled(data) or data.ndim != 2:
        return data
    own = tuple(map(str, data.columns))
    if own == names or len(own) != len(names) or not set(own) & set(names):
        return data
    if set(own) == set(names) and len(set(own)) == len(own):
        return data.iloc[:, [own.index(name) for name in names]]
    if all(ours == theirs or ours not in names for ours, theirs in zip(own, names, strict=True)):
        return data
    raise ValueError(f"The columns of {argument} are {own}, but the model's are {names}. Give it the same ones.")


def dates_of(index: "pd.Index", argument: str) -> "pd.DatetimeIndex | None":
    """Return an index as local times without a zone, or None if it holds no dates."""
    import pandas as pd

    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if isinstance(index, pd.PeriodIndex):
        dates = index.to_timestamp()
    elif isinstance(index, pd.DatetimeIndex):
        dates = index.tz_localize(None)
        if dates.has_duplicates and not index.has_duplicates:  # the hour that a change of the clocks repeats
            dates = index.tz_convert(None)
    elif index.inferred_type in ("date", "datetime", "datetime64"):
        dates = pd.DatetimeIndex([pd.Timestamp(entry).tz_localize(None) for entry in index])
    elif index.inferred_type == "string":
        dates = _spelled(index.to_series(index=range(len(index))).str.strip(), argument)
    elif (
        index.inferred_type in ("integer", "floating") and len(index) and 18000101 <= index.min() <= index.max() < 21e6
    ):
        dates = pd.to_datetime(index.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        dates = None if dates.hasnans else dates
    else:
        dates = None
    if dates is not None and dates.hasnans:
        raise ValueError(f"Row {dates.isna().argmax()} of {argument} has no date. Fill it in, or drop the row.")
    return None if dates is None else dates.as_unit("us")


def _spelled(text: "pd.Series", argument: str) -> "pd.DatetimeIndex | None":
    import pandas as pd

    from jaxcop.core.spelling import DATE, AmbiguousDates, hour_of_day, spelled_days

    is_date = text.str.fullmatch(DATE, case=False).to_numpy(bool)
    if not len(text) or is_date.mean() <= 0.5:
        return None
    mend = "Convert the index with pd.to_datetime."
    if not is_date.all():
        raise ValueError(f"The index of {argument} has dates, and {text.iloc[is_date.argmin()]!r}. Drop that row.")
    rows = np.arange(len(text))
    try:
        days = spelled_days(text, rows, None)
    except AmbiguousDates:
        readings = sorted((spelled_days(text, rows, first) for first in (False, True)), key=np.ptp)
        if not np.array_equal(readings[0].rank(), readings[1].rank()):
            raise ValueError(f"Day and month are ambiguous in the index of {argument}. {mend}") from None
        days = readings[0]
        warn(
            f"The index of {argument} leaves day and month open, and {text[0]!r} is read as {days[0]:%d %B %Y}. {mend}"
        )
    except ValueError:
        raise ValueError(f"The index of {argument} has text that is no date in the others' order. {mend}") from None
    hour, minute, second, half = (part for _, part in text.str.lower().str.extract(_CLOCK).items())
    hours = hour_of_day(hour, half)
    seconds = (3600 * hours + 60 * minute.astype(float)).fillna(0) + second.astype(float).fillna(0)
    return pd.DatetimeIndex(days + pd.to_timedelta(seconds, unit="s"))


def keys_of(first: "pd.Index", second: "pd.Index", argument: str) -> "tuple[pd.Index, pd.Index]":
    """Return two indexes in a form in which they can be matched. Daily rows match by their day, whatever its time."""
    ours = dates_of(first, argument)
    theirs = dates_of(second, argument)
    if ours is None or theirs is None:
        return first, second
    days = ours.normalize(), theirs.normalize()
    return days if days[0].nunique() == ours.nunique() and days[1].nunique() == theirs.nunique() else (ours, theirs)


def _are_same(first: "pd.Index", second: "pd.Index") -> bool:
    return first.inferred_type == second.inferred_type and first.equals(second)


def _weights_by_label(weights: "pd.Series", index: "pd.Index") -> np.ndarray:
    import pandas as pd

    if _are_same(weights.index, index) or weights.ndim != 1:
        return weights.to_numpy()
    wanted, given = keys_of(index, weights.index, "weights")
    if given.is_unique and wanted.isin(given).all():
        return weights.to_numpy()[given.get_indexer(wanted)]
    if _are_same(weights.index, pd.RangeIndex(len(index))):
        return weights.to_numpy()
    raise ValueError("weights must have one entry for each label of the data's index. Pass an array to go by position.")


def on_common_days(series: Mapping[str, Any]) -> dict[str, Any]:
    """Put several series in order of date, and keep the days that they all have. Plain arrays go by position."""
    series = {name: as_pandas(value) for name, value in series.items()}
    ordered = {name: in_date_order(value, name) for name, value in series.items()}
    labelled = {name: value for name, value in ordered.items() if is_labelled(value)}
    if any(np.ndim(value) and name not in labelled for name, value in ordered.items()):
        if any(
            not dates.is_monotonic_increasing
            for name in labelled
            if (dates := dates_of(series[name].index, name)) is not None
        ):
            raise ValueError(
                "One series is not in order of date, and another has no dates. Give them all a date index."
            )
        if any(not np.array_equal(*keys_of(a.index, b.index, "series")) for a, b in pairwise(labelled.values())):
            raise ValueError(f"{' and '.join(labelled)} have different dates. Give every series a date index.")
        return ordered
    if not labelled:
        return ordered
    first = next(iter(labelled.values())).index
    if all(_are_same(value.index, first) for value in labelled.values()):
        return ordered
    keys = {name: keys_of(first, value.index, name) for name, value in labelled.items()}
    for name, (_, own) in keys.items():
        if own.has_duplicates:
            raise ValueError(f"{name} has a label twice, so it cannot be matched with the others. Give it dates.")
    places = {name: own.get_indexer(wanted) for name, (wanted, own) in keys.items()}
    shared = np.all([found >= 0 for found in places.values()], axis=0)
    if not shared.any():
        raise ValueError(f"{' and '.join(labelled)} have no day in common. Give them the same kind of date index.")
    return ordered | {name: value.iloc[places[name][shared]] for name, value in labelled.items()}

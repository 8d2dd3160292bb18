"""Between a DataFrame's columns and plain numbers."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import numpy as np
from scipy import special

from jaxcop.core.inputs import as_pandas
from jaxcop.core.module import Module, replace
from jaxcop.joint.table.features import Tally

if TYPE_CHECKING:
    import pandas as pd

_UNITS = ("Y", "M", "D", "h", "m", "s", "ms", "us")
_COMMONEST_LEVELS = 20
_PRIOR_ROWS = 5
"""They draw the means of a rare category to the centre."""


@final
class Column(Module):
    """A `Column` holds what is needed to read a column, and to give it back as it came."""

    label: Hashable = eqx.field(static=True)
    dtype: str = eqx.field(static=True)
    categories: tuple = eqx.field(static=True, default=())
    ordered: bool = eqx.field(static=True, default=False)
    order: tuple[int, ...] = eqx.field(static=True, default=())
    """The places of the categories in the order that the model gives them, if they have none of their own."""
    unit: str = eqx.field(static=True, default="")
    """What a time is counted in, as NumPy calls it."""
    gaps: float = eqx.field(static=True, default=0.0)
    """The share of the rows that had no value."""

    @staticmethod
    def of(label: Hashable, series: "pd.Series", weights: np.ndarray) -> "Column":
        import pandas as pd

        dtype = series.dtype
        shared: dict = {"label": label, "dtype": str(dtype), "gaps": float(np.average(series.isna(), weights=weights))}
        if isinstance(dtype, pd.CategoricalDtype):
            return Column(**shared, categories=tuple(dtype.categories.tolist()), ordered=bool(dtype.ordered))
        if isinstance(dtype, pd.PeriodDtype) or dtype.kind in "fiub":
            return Column(**shared)
        if dtype.kind in "mM" or pd.api.types.infer_dtype(series) == "date":
            times = _local_times(series.dropna())
            units = _UNITS[2 * (dtype.kind == "m") :]
            whole = (unit for unit in units if np.all(times.astype(f"{times.dtype.kind}8[{unit}]") == times))
            return Column(**shared, unit=next(whole, _UNITS[-1]))
        if dtype.kind == "c":
            raise ValueError(f"Column {label!r} holds complex numbers. Give their two parts a column each.")
        try:
            return Column(**shared, categories=tuple(sorted(series.dropna().unique().tolist(), key=str)) or (None,))
        except TypeError:
            raise ValueError(
                f"Column {label!r} holds lists or the like. Give each cell one value, or drop it."
            ) from None

    @property
    def has_levels(self) -> bool:
        return bool(self.categories) or self.dtype.startswith("bool")

    @property
    def is_unordered(self) -> bool:
        return len(self.categories) > 2 and not self.ordered

    @property
    def levels(self) -> list:
        """List the categories in the order of their numbers."""
        return [self.categories[place] for place in self.order or range(len(self.categories))]

    def numbers(self, series: "pd.Series") -> np.ndarray:
        """Return floats, with NaN for what is missing."""
        import pandas as pd

        if self.categories:
            codes = pd.Index(self.levels, object, tupleize_cols=False).get_indexer(series.astype(object))
            for value in series[(codes < 0) & series.notna()][:1]:
                raise ValueError(f"Column {self.label!r} has {value!r}, but its levels are {self.categories[:20]}.")
            return np.where(series.isna(), np.nan, codes)
        try:
            found = np.where(series.isna(), np.nan, self._counted(series))
        except (TypeError, ValueError):
            raise ValueError(f"Column {self.label!r} must hold {self.dtype}, not {series.dtype}.") from None
        if np.isinf(found).any():
            raise ValueError(f"Column {self.label!r} has an infinite value. Drop that row.")
        return found

    def restored(self, numbers: np.ndarray) -> "pd.Series":
        """Return the column's own type, which NaN makes one that has gaps."""
        import pandas as pd

        is_gap = np.isnan(numbers)
        values = self._typed(np.where(is_gap, 0, numbers))
        return values.mask(pd.Series(is_gap)) if is_gap.any() else values

    def _counted(self, series: "pd.Series") -> np.ndarray:
        if self.dtype.startswith("period"):
            return series.astype(self.dtype).array.asi8
        if not self.unit:
            return series.to_numpy(float, na_value=np.nan)
        times = _local_times(series, self._zone)
        return times.astype(f"{times.dtype.kind}8[{self.unit}]").astype(np.int64)

    @property
    def _zone(self) -> object:
        return self.dtype.removesuffix("]").partition(", ")[2] or None if self.dtype.startswith("datetime") else None

    def _typed(self, numbers: np.ndarray) -> "pd.Series":
        import pandas as pd

        whole = np.rint(numbers)
        if self.categories:
            codes = np.array(self.order or range(len(self.categories)))[whole.astype(int)]
            if self.dtype == "category":
                return pd.Series(pd.Categorical.from_codes(codes, list(self.categories), self.ordered))
            return pd.Series(self.categories, dtype=self.dtype).iloc[codes].reset_index(drop=True)
        if self.dtype.startswith("period"):
            return pd.Series(pd.PeriodIndex.from_ordinals(whole.astype(int), freq=self.dtype[7:-1]))
        if self.unit:
            kind = "m" if self.dtype.startswith(("timedelta", "duration")) else "M"
            times = pd.Series(whole.astype(np.int64).astype(f"{kind}8[{self.unit}]").astype(f"{kind}8[us]"))
            if self._zone:
                times = times.dt.tz_localize(self._zone, np.zeros(len(times), bool), "shift_forward")
            return times.dt.date if self.dtype == "object" else times.astype(self.dtype)
        if not pd.api.types.is_integer_dtype(self.dtype):
            return pd.Series(numbers).astype(self.dtype)
        limits = np.iinfo(self.dtype.lower().removesuffix("[pyarrow]"))
        return pd.Series(np.clip(whole, limits.min, np.floor(np.nextafter(limits.max + 1.0, 0)))).astype(self.dtype)


def _local_times(series: "pd.Series", zone: object = None) -> np.ndarray:
    import pandas as pd

    if series.dtype.kind == "m":
        return pd.TimedeltaIndex(series).as_unit("us").to_numpy()
    times = pd.DatetimeIndex(series)
    return (times.tz_convert(zone) if zone and times.tz else times).tz_localize(None).as_unit("us").to_numpy()


def as_frame(data: Any, argument: str) -> "pd.DataFrame":
    """A Series, or a dict of single values, is one row."""
    import pandas as pd

    data = as_pandas(data, dated=False)
    is_row = isinstance(data, pd.Series) or (isinstance(data, dict) and not any(map(np.ndim, data.values())))
    frame = pd.DataFrame([data] if is_row else data)
    if frame.columns.has_duplicates:
        raise ValueError(f"{argument} has two columns {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    numeric = [j for j, (_, own) in enumerate(frame.items()) if pd.api.types.infer_dtype(own) not in ("string", "date")]
    for j in (j for j in numeric if frame.dtypes.iloc[j] == np.dtype(object)):
        frame = frame.copy(deep=False)
        frame.isetitem(j, frame.iloc[:, j].infer_objects())
    return frame


def numbers_of(frame: "pd.DataFrame", columns: Sequence[Column], argument: str) -> np.ndarray:
    if absent := [column.label for column in columns if column.label not in frame]:
        raise ValueError(f"{argument} lacks the columns {absent}. Give them, or fit a model without them.")
    return np.column_stack([column.numbers(frame[column.label]) for column in columns])


def with_orders(layout: Sequence[Column], x: np.ndarray, weights: np.ndarray) -> tuple[Column, ...]:
    """Order each column's categories along the direction in which their means of the other columns differ most."""
    if not any(column.is_unordered for column in layout):
        return tuple(layout)
    scores = [_scores(column, own, weights) for column, own in zip(layout, x.T, strict=True)]

    def ordered(j: int) -> Column:
        others = np.hstack([np.zeros((len(x), 1)), *scores[:j], *scores[j + 1 :]])
        known = ~np.isnan(x[:, j])
        codes, size = x[known, j].astype(int), len(layout[j].categories)
        counts = np.bincount(codes, weights[known], size)
        sums = np.column_stack([np.bincount(codes, (weights * own)[known], size) for own in others.T])
        means = sums / (counts + _PRIOR_ROWS)[:, None]
        direction = np.linalg.svd(means * np.sqrt(counts)[:, None], full_matrices=False)[2][0]
        places = means @ direction * np.sign(direction[np.abs(direction).argmax()])
        return replace(layout[j], order=tuple(np.argsort(places, kind="stable").tolist()))

    return tuple(ordered(j) if column.is_unordered else column for j, column in enumerate(layout))


def _scores(column: Column, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    tally = Tally.of(x, weights)
    if len(tally.values) < 2:
        return np.zeros((len(x), 0))
    if not column.is_unordered:
        return np.nan_to_num(special.ndtri(tally.midranks(x)[0]))[:, None]
    common = np.argsort(-tally.counts, kind="stable")[:_COMMONEST_LEVELS]
    shares = tally.counts[common] / tally.total
    return np.nan_to_num(((x[:, None] == tally.values[common]) - shares + 0 * x[:, None]) / np.sqrt(shares))

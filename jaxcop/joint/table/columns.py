"""Between a DataFrame's columns and plain numbers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import numpy as np

from jaxcop.core.categories import with_category_codes
from jaxcop.core.module import Module
from jaxcop.runtime.tracing import is_concrete

if TYPE_CHECKING:
    import pandas as pd


@final
class Column(Module):
    """It holds what is needed to read a column, and to give it back as it came."""

    label: Any = eqx.field(static=True)
    dtype: str = eqx.field(static=True)
    categories: tuple = eqx.field(static=True, default=())
    ordered: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(label: Any, series: "pd.Series") -> "Column":
        if series.dtype == "category":
            with_category_codes(series.to_frame(label))  # refuses several levels in no order
            return Column(label, "category", tuple(series.cat.categories.tolist()), bool(series.cat.ordered))
        if series.dtype.kind not in "fiub":
            raise ValueError(
                f"Column {label!r} holds {series.dtype}. Make it numbers, booleans or an ordered pd.Categorical, "
                "or drop it."
            )
        return Column(label, str(series.dtype))

    @property
    def has_levels(self) -> bool:
        return self.dtype in ("category", "bool", "boolean")

    @property
    def is_discrete(self) -> bool:
        import pandas as pd

        return self.has_levels or pd.api.types.is_integer_dtype(self.dtype)

    def numbers(self, series: "pd.Series") -> np.ndarray:
        """Give floats, with NaN for what is missing."""
        import pandas as pd

        if self.dtype == "category":
            codes = pd.Index(self.categories).get_indexer(series.astype(object))
            for value in series[(codes < 0) & series.notna()][:1]:
                raise ValueError(f"Column {self.label!r} has {value!r}, but its levels are {self.categories}.")
            return np.where(codes < 0, np.nan, codes)
        try:
            found = series.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            raise ValueError(f"Column {self.label!r} must hold numbers, not {series.dtype}.") from None
        if np.isinf(found).any():
            raise ValueError(f"Column {self.label!r} has an infinite value. Drop that row.")
        return found

    def restored(self, numbers: np.ndarray) -> Any:
        import pandas as pd

        if self.dtype == "category":
            return pd.Categorical.from_codes(numbers.astype(int), list(self.categories), self.ordered)
        if not pd.api.types.is_integer_dtype(self.dtype):
            return pd.Series(numbers).astype(self.dtype).array
        limits = np.iinfo(self.dtype.lower().removesuffix("[pyarrow]"))
        whole = np.rint(numbers)
        fits = np.all((whole >= limits.min) & (whole <= limits.max))
        return pd.Series(whole).astype(self.dtype if fits else np.int64).array


def as_frame(data: Any, argument: str) -> "pd.DataFrame":
    """A Series, or a dict of single values, is one row."""
    import pandas as pd

    if not is_concrete(data):
        raise ValueError(f"{argument} is traced, but a table's margins work on the host. Trace model.copula instead.")
    is_row = isinstance(data, pd.Series) or (isinstance(data, dict) and not any(map(np.ndim, data.values())))
    frame = pd.DataFrame([data] if is_row else data).infer_objects()
    if frame.columns.has_duplicates:
        raise ValueError(f"{argument} has two columns {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    return frame


def numbers_of(frame: "pd.DataFrame", columns: Sequence[Column], argument: str) -> np.ndarray:
    if absent := [column.label for column in columns if column.label not in frame]:
        raise ValueError(f"{argument} lacks the columns {absent}. Give them, or fit a model without them.")
    return np.column_stack([column.numbers(frame[column.label]) for column in columns])

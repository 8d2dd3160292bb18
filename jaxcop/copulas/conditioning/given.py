"""Reading what users say is given: a dict of values and ranges, a table, or an array."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.core.inputs import Labels, Names, as_floats, as_pandas, is_labelled, position
from jaxcop.runtime.tracing import host, is_concrete, library

if TYPE_CHECKING:
    import pandas as pd

Numbers = Callable[[int, Any], Array]
"""From one variable's place and a user's values of it, one or a column, to floats."""


class Given(NamedTuple):
    """`Given` holds a condition in each row, on the model's own scale. NaN is not given, and a value has equal ends."""

    low: Float[Array, "rows d"]
    high: Float[Array, "rows d"]
    is_range: Bool[np.ndarray, " d"]
    is_named: Bool[np.ndarray, " d"]
    shape: tuple[int, ...]
    """() for a single condition, and otherwise (rows,)."""
    labels: "pd.Index | None"
    entries: dict[int, Any]
    """What the user wrote for each variable."""
    is_by_name: bool
    origins: np.ndarray
    """The place of each row among the entries."""

    def of_rows(self, rows: np.ndarray) -> "Given":
        """Take some of its rows, which errors still call by their labels."""
        if not self.shape:
            return self
        return self._replace(low=self.low[rows], high=self.high[rows], shape=rows.shape, origins=self.origins[rows])

    def described(self, row: int, names: Names) -> str:
        """Put one row in words, for an error."""

        def shown(value: Any) -> str:
            value = np.asarray(value, object).ravel()[origin if np.size(value) > 1 else 0]
            return f"{value:.6g}" if isinstance(value, float) else repr(value)

        def part(j: int, entry: Any) -> str:
            name = names[j] if names else f"variable {j}"
            return f"{name} in ({', '.join(map(shown, entry))})" if self.is_range[j] else f"{name} = {shown(entry)}"

        row = min(row, len(self.low) - 1)
        origin = self.origins[row]
        parts = [part(j, entry) for j, entry in self.entries.items() if not np.isnan(self.low[row, j])]
        return ", ".join(parts) + (f" ({Labels(None, self.labels).row(origin)})" if self.shape else "")


def read_given(given: Any, argument: str, names: Names, dim: int, numbers: Numbers, target: int | None = None) -> Given:
    """A value of the ``target`` is left out, so that a table of the data can be passed whole."""
    entries, index = entries_of(given, argument, names, dim, target)
    entries = {j: entry for j, entry in entries.items() if j != target or isinstance(entry, tuple)}
    if not isinstance(given, Mapping) and not is_labelled(as_pandas(given, dated=False)):
        numbers = _as_they_are
    ends = {j: _ends(entry, j, argument, numbers) for j, entry in entries.items()}
    shapes = {np.shape(end) for own in ends.values() for end in own} | {() if index is None else (len(index),)}
    if len(shapes - {()}) > 1 or max(map(len, shapes)) > 1 or (0,) in shapes:
        raise ValueError(
            f"{argument} must have one value for each variable, or columns of one length with at least one row, not "
            f"the shapes {sorted(shapes - {()})}. A range is a tuple, (low, high)."
        )
    shape = max(shapes, key=len)
    xp = library(ends)
    columns = [ends.get(j, (np.nan, np.nan)) for j in range(dim)]
    low, high = (xp.stack([xp.broadcast_to(own[k], shape or (1,)) for own in columns], axis=1) for k in range(2))
    is_range = np.array([isinstance(entries.get(j), tuple) for j in range(dim)])
    return Given(
        low,
        high,
        is_range,
        np.isin(np.arange(dim), list(entries)),
        shape,
        index,
        entries,
        isinstance(given, Mapping),
        np.arange(len(low)),
    )


def entries_of(
    given: Any, argument: str, names: Names, dim: int, target: int | None = None
) -> "tuple[dict[int, Any], pd.Index | None]":
    """Return the entry of each variable that is named, and the rows' index if they have one."""
    given = as_pandas({} if given is None else given, dated=False)
    index = None
    if isinstance(given, Mapping):
        columns = [entry for entry in given.values() if is_labelled(entry)]
        index = columns[0].index if columns else None
        items = [(label, _aligned(entry, index)) for label, entry in given.items()]
    elif is_labelled(given):
        index = given.index if given.ndim == 2 else None
        is_in_order = names is None and given.shape[-1] == dim and not all(_is_number(own) for own, _ in given.items())
        items = [(j if is_in_order else label, entry) for j, (label, entry) in enumerate(given.items())]
    else:
        array = library(given).asarray(given)
        if array.ndim not in (1, 2) or array.shape[-1] != dim:
            raise ValueError(
                f"{argument} must be a dict by variable, a table, or an array of shape (rows, {dim}) with NaN for what "
                f"is not given, not one of shape {array.shape}."
            )
        return {j: array[..., j] for j in range(dim)}, None
    return _by_place(items, argument, names, dim, target), index


def _as_they_are(j: int, values: Any) -> Array:
    return as_floats(values, "An array of conditions")


def _is_number(label: Hashable) -> bool:
    return isinstance(label, int | np.integer)


def _aligned(entry: Any, index: "pd.Index | None") -> Any:
    return entry.reindex(index) if is_labelled(entry) and not entry.index.equals(index) else entry


def _by_place(items: list[tuple], argument: str, names: Names, dim: int, target: int | None) -> dict[int, Any]:
    """A name that the model lacks is passed over only if no variable is left that it could be a misspelling of."""
    found: dict[int, Any] = {}
    unknown = []
    for label, entry in items:
        try:
            place = position(label, names, dim)
        except ValueError as error:
            unknown.append(error)
            continue
        if place in found:
            raise ValueError(f"{argument} names {label!r} twice. Give each variable once.")
        found[place] = entry
    if unknown and len({*found, target} - {None}) < dim:
        raise ValueError(f"In {argument}: {unknown[0]} Leave out what the model does not have.")
    return found


def _ends(entry: Any, j: int, argument: str, numbers: Numbers) -> tuple[Array, Array]:
    if not isinstance(entry, tuple):
        return (numbers(j, entry),) * 2
    if len(entry) != 2:
        raise ValueError(f"In {argument}, a tuple is a range (low, high), not {entry}. Give several values as a list.")

    def end(value: Any, open_end: float) -> Array:
        if value is None or (is_concrete(value) and isinstance(value, float) and math.isinf(value)):
            return host(np.float64(open_end if value is None else value))
        return numbers(j, value)

    low, high = end(entry[0], -np.inf), end(entry[1], np.inf)
    xp = library(low, high)
    is_given = ~xp.isnan(low) | ~xp.isnan(high)  # so a NaN at one end leaves that side open
    return xp.where(is_given & xp.isnan(low), -np.inf, low), xp.where(is_given & xp.isnan(high), np.inf, high)

"""Turning what users pass into arrays, and the errors and warnings for what cannot be."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxcop.core.intervals import Intervals
from jaxcop.runtime.messages import warn
from jaxcop.runtime.streams import in_current_stream
from jaxcop.runtime.tracing import default_float, host, is_concrete, is_float, library, unshared
from jaxcop.runtime.xla import refuse_after_fork

if TYPE_CHECKING:
    import pandas as pd

Names = tuple[str, ...] | None
Seed = Array | int
"""A JAX random key, or a whole number to make one from."""


def is_labelled(data: object) -> "TypeGuard[pd.DataFrame]":
    """Tell whether it is a DataFrame or a Series, without importing pandas."""
    return hasattr(data, "iloc")


def as_pandas(data: Any, dated: bool = True) -> Any:
    """Convert a polars or Arrow table or column, and pass anything else. If ``dated``, dates become the index."""
    if is_labelled(data) or not hasattr(data, "__arrow_c_stream__") or isinstance(data, type):
        return data
    import pyarrow as pa

    if len(getattr(data, "shape", ())) != 2 and not hasattr(data, "schema"):
        return pa.chunked_array(data).to_pandas(date_as_object=False).rename(getattr(data, "name", None) or None)
    frame = pa.table(data).to_pandas(date_as_object=False)
    dates = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    return frame.set_index(dates[0]) if dated and dates else frame


@cache
def _warn_about_rounding() -> None:
    warn("float64 input is rounded to float32 because JAX's 64-bit mode is off. Call jc.setup() first to keep it.")


@dataclass(frozen=True)
class Labels:
    """`Labels` holds the column names and the index of a pandas input."""

    names: Names = None
    index: "pd.Index | None" = None

    @staticmethod
    def of(data: object) -> "Labels":
        data = as_pandas(data)
        if not is_labelled(data):
            return Labels()
        columns = data.columns if hasattr(data, "columns") else None if data.name is None else [data.name]
        return Labels(None if columns is None else tuple(map(str, columns)), data.index)

    def column(self, j: int | np.integer) -> str:
        return f"column {self.names[j]!r}" if self.names else f"column {j}"

    def name(self, j: int | np.integer) -> str:
        return self.names[j] if self.names else self.column(j)

    def row(self, i: int | np.integer) -> str:
        return f"row {i}" if self.index is None else f"row {str(self.index[i]).removesuffix(' 00:00:00')}"

    def day(self, i: int | np.integer) -> str:
        return self.row(i) if self.index is None else self.row(i).removeprefix("row ")

    def place(self, i: int | np.integer, j: int | np.integer) -> str:
        """Name a cell briefly, as in "AAPL on 2024-01-31"."""
        return f"{self.name(j)} on {self.day(i)}"

    def first(self, mask: ArrayLike) -> str:
        """Return the place of the first true entry of a (..., rows, columns) mask."""
        *_, i, j = np.argwhere(np.atleast_2d(mask))[0]
        return f"{self.row(i)}, {self.column(j)}"


def as_floats(data: Any, argument: str) -> Array:
    """Return a float array in the precision that will be used: NumPy if it is concrete."""
    data = as_pandas(data)
    if isinstance(data, Intervals):
        raise ValueError(
            f"{argument} has left limits, and this takes continuous data. Intervals go to fits of pairs and vines, "
            "their logpdf and rosenblatt, and to covariance and bootstrap."
        )
    if not is_concrete(data):
        array = jnp.asarray(data)
        return array if array.dtype in (np.float32, np.float64) else array.astype(default_float())
    try:
        values = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
        if values.dtype.kind not in "fiubO" and not is_float(values):
            raise TypeError(f"it holds {values.dtype}")
        if values.dtype.kind == "O" and hasattr(data, "iloc"):
            values = data.to_numpy(dtype=float, na_value=np.nan)
        if values.dtype == np.float64 and default_float() != np.float64 and hasattr(data, "shape"):
            _warn_about_rounding()
        return host(unshared(values if values.dtype == np.float32 else values.astype(default_float(), copy=False)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must hold numbers only ({error}). Move dates and text to the index.") from None


def as_parameter(value: ArrayLike, name: str, ndim: int | None = 0) -> Array:
    array = host(np.array(value)) if is_concrete(value) else jnp.asarray(value)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be numeric, not {value!r}.")
    if ndim is not None and array.ndim != ndim:
        wanted = ("a single number", "a vector", "a matrix")[ndim]
        raise ValueError(f"{name} must be {wanted}, not shape {array.shape}. Use jax.vmap to build a batch of models.")
    return array if array.dtype.kind == "f" else array.astype(float)


def as_key(key: Seed) -> Array:
    refuse_after_fork()
    return in_current_stream(_typed_key(key))


def _typed_key(key: Seed) -> Array:
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if hasattr(key, "dtype") and key.dtype == np.uint32 and key.shape[-1:] == (2,):
        return jax.random.wrap_key_data(key)
    if hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    raise ValueError(f"key must be a JAX random key, such as jax.random.key(0), not {type(key).__name__}.")


def check_level(level: ArrayLike, name: str = "level") -> None:
    for value in np.ravel(level) if is_concrete(level) else ():
        if not 0 < value <= 0.5:
            mend = f" For {value:.4g} confidence pass {1 - value:.4g}." if 0.5 < value < 1 else ""
            raise ValueError(f"{name} is a tail probability in (0, 0.5], such as 0.01, not {value:g}.{mend}")


def check_unit_interval(u: Array, labels: Labels, argument: str = "u") -> None:
    if is_concrete(u) and u.size and (np.fmin.reduce(u, axis=None) < 0 or np.fmax.reduce(u, axis=None) > 1):
        outside = (u < 0) | (u > 1)
        raise ValueError(
            f"{argument} must lie in [0, 1], but {labels.first(outside)} is {u[outside][0]:g}. "
            "Turn raw data into ranks with jc.pseudo_obs."
        )


def check_finite(x: Array | np.ndarray, labels: Labels, argument: str) -> None:
    missing = ~np.isfinite(x)
    if missing.any():
        raise ValueError(
            f"{argument} has {missing.sum()} NaN or infinite values, the first at {labels.first(missing)}. "
            'Drop those rows, as jc.log_returns(prices, gaps="drop") does, or the column if it is empty.'
        )


def position(variable: object, names: Sequence[str] | None, dim: int) -> int:
    """Find a variable by its label, or else by its position. Where the labels are numbers, a number is a label."""
    labels = list(names or ())
    if labels.count(str(variable)) > 1:
        raise ValueError(f"Several columns are called {variable!r}. Rename or drop all but one.")
    if str(variable) in labels:
        return labels.index(str(variable))
    numbered = bool(labels) and all(label.isdigit() for label in labels)
    if isinstance(variable, int | np.integer) and 0 <= variable < dim and not numbered:
        return int(variable)
    ways = [] if numbered else [f"a position from 0 to {dim - 1}"]
    ways += [f"one of {', '.join(labels)}"] if labels else []
    raise ValueError(f"There is no variable {variable!r}. Give {', or '.join(ways)}.")


def as_weights(given: ArrayLike | None, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return frequency weights for rows of this shape. Weights that sum to 1 are scaled to average 1 instead."""
    if given is None:
        return host(np.broadcast_to(np.ones((), dtype), shape))
    weights = as_floats(given, "weights").astype(dtype)
    if weights.shape not in (shape, shape[-1:]):
        raise ValueError(f"weights has shape {weights.shape}, but there must be one per row: {shape}.")
    if is_concrete(weights) and not np.all((weights >= 0) & np.isfinite(weights)):
        raise ValueError("weights must be finite and not negative. Give a row weight 0 to leave it out.")
    xp = library(weights)
    shares = xp.abs(weights.sum(axis=-1, keepdims=True) - 1) < 1e-5
    counts = xp.where(shares, weights * (weights > 0).sum(axis=-1, keepdims=True), weights)
    return xp.broadcast_to(counts, shape).astype(dtype)


def notes_of(data: object) -> list[str]:
    """Return all that was assumed or warned about while these data were read and made."""
    return list(data.attrs.get("notes", ())) if is_labelled(data) else []

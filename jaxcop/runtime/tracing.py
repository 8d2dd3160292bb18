"""The boundary between host code and compiled code."""

import itertools
import math
import typing
from types import EllipsisType, ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxcop.runtime.devices import keeps_array
from jaxcop.runtime.xla import is_tracer, on_host

Tree = TypeVar("Tree")
AnyArray = TypeVar("AnyArray", Array, np.ndarray)
Index = ArrayLike | slice | EllipsisType | tuple | None
_ALIGNMENT = 64


def is_concrete(tree: object) -> bool:
    return not any(map(is_tracer, jax.tree.leaves(tree)))


def host(array: np.ndarray | np.generic) -> Array:
    """Tell the type checker that a NumPy array stands in for a JAX one, as it does wherever values are concrete."""
    return typing.cast(Array, array)


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_float(leaf: object) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def unshared(tree: Tree) -> Tree:
    """Return new views of its NumPy arrays, to be handed to JAX in their place.

    JAX remembers its conversion of an array by the array's identity, and not by the precision. An array that was once
    traced in float32 would stay rounded after a change to float64.
    """
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if is_float(leaf) else None), tree)


def poisoned(tree: Tree, flag: Array) -> Tree:
    """Make every float NaN where ``flag`` is set, so that a failure cannot pass for a result."""
    return jax.tree.map(lambda leaf: jnp.where(flag, jnp.nan, leaf) if is_float(leaf) else leaf, tree)


def library(*trees: object) -> ModuleType:
    """Choose NumPy for concrete values, where every new shape would cost JAX a compilation."""
    return np if is_concrete(trees) else jnp


def is_resident(leaf: object) -> bool:
    """Tell whether it is a large array on an accelerator, which is not worth fetching."""
    return isinstance(leaf, jax.Array) and is_concrete(leaf) and keeps_array(next(iter(leaf.devices())), leaf.nbytes)


def take(tree: Tree, index: Index) -> Tree:
    return jax.tree.map(lambda leaf: _holder(leaf, index).asarray(leaf)[index], unshared(tree))


def stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: _holder(leaves).stack(leaves), *trees)


def reshape_leading(tree: Tree, axes: int, shape: tuple[int, ...]) -> Tree:
    """Replace the first ``axes`` axes of every leaf by ``shape``."""
    return jax.tree.map(lambda leaf: _holder(leaf).asarray(leaf).reshape(shape + np.shape(leaf)[axes:]), tree)


def _holder(data: object, index: Index = None) -> ModuleType:
    """Choose as `library` does, except that large arrays on an accelerator stay there."""
    return jnp if any(map(is_resident, jax.tree.leaves(data))) else library(data, index)


def to_device(tree: Tree) -> Tree:
    return jax.device_put(tree) if on_host() else tree


def pad_rows(array: AnyArray, length: int, axis: int, value: float = 0) -> AnyArray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    return library(array).pad(array, widths, constant_values=value) if widths[axis][1] else array


def blank(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return zeros that a CPU program reads in place, so that the part which is never touched takes no memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def pad_to(array: AnyArray, shape: tuple[int, ...], value: float = 0) -> AnyArray:
    """Lengthen the first axes to this shape."""
    widths = [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=False)]
    return library(array).pad(array, widths + [(0, 0)] * (array.ndim - len(shape)), constant_values=value)


def padded_length(n: int, batch: bool) -> int:
    """Return one of a few lengths, so that a similar sample compiles nothing.

    Batches run long and get a tighter one.
    """
    if batch:
        step = max(64, 1 << max(0, n.bit_length() - 4))
        return -(-n // step) * step
    lengths = (-(-round(576 * 2 ** (k / 2)) // 64) * 64 for k in itertools.count())
    return next(length for length in lengths if length >= n)

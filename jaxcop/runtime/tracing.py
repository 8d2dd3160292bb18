"""The boundary between host code and compiled code."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxcop.runtime.devices import keeps_results
from jaxcop.runtime.xla import on_host

Tree = TypeVar("Tree")


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if is_float(leaf) else None), tree)


def poisoned(tree: Tree, flag: Any) -> Tree:
    """With every float NaN where ``flag`` is set, so that a failure cannot pass for a result."""
    return jax.tree.map(lambda leaf: jnp.where(flag, jnp.nan, leaf) if is_float(leaf) else leaf, tree)


def library(*trees: Any) -> Any:
    """NumPy for concrete values, where every new shape would cost JAX a compilation."""
    return np if is_concrete(trees) else jnp


def is_resident(leaf: Any) -> bool:
    """Whether it is an array on an accelerator, which NumPy would have to fetch."""
    return isinstance(leaf, jax.Array) and is_concrete(leaf) and keeps_results(next(iter(leaf.devices())))


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: _holder(leaf, index).asarray(leaf)[index], tree)


def stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: _holder(leaves).stack(leaves), *trees)


def reshape_leading(tree: Tree, axes: int, shape: tuple[int, ...]) -> Tree:
    """With the first ``axes`` axes of every leaf replaced by ``shape``."""
    return jax.tree.map(lambda leaf: _holder(leaf).asarray(leaf).reshape(shape + np.shape(leaf)[axes:]), tree)


def _holder(data: Any, index: Any = None) -> Any:
    """As `library`, except that arrays on an accelerator stay there."""
    return jnp if any(map(is_resident, jax.tree.leaves(data))) else library(data, index)


def to_device(tree: Tree) -> Tree:
    return jax.device_put(tree) if on_host() else tree


def pad_rows(array: np.ndarray, length: int, axis: int, value: float = 0) -> np.ndarray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    return library(array).pad(array, widths, constant_values=value) if widths[axis][1] else array


def hoisted(function: Callable[..., Any], *example: Any) -> Partial:
    """The function as a pytree of every array that it closes over, which a custom derivative must be handed."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def call(arrays: list, *arguments: Any) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves(arguments)))

    return Partial(call, list(closed.consts))


def padded_length(n: int, batch: bool) -> int:
    """One of a few lengths, so that a similar sample compiles nothing. Batches run long and get a tighter one."""
    if batch:
        step = max(64, 1 << max(0, n.bit_length() - 4))
        return -(-n // step) * step
    length = 576.0
    while length < n:
        length *= 2**0.5
    return -(-round(length) // 64) * 64

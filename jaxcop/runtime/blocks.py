"""Evaluating a function at many rows: in blocks that fit the cache, on all devices."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from jaxcop.runtime.batching import run
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import Tree, host, is_float, pad_rows, reshape_leading, stack, take
from jaxcop.runtime.xla import on_host

BLOCK = 1024
_SMALL_BLOCK = 64
_FEW_BLOCKS = 8
_COMMON_BLOCK = 256
_COMMON_CHUNK = 16


@compiled()
def _call(function: Callable[..., Tree], model: PyTree, block: Array) -> Tree:
    return function(model, block)


def block_length() -> int:
    """Tell how many rows are evaluated at once: what fits a core's cache, or what fills an accelerator."""
    return 64 * BLOCK if is_wide() else BLOCK


def map_blocks(function: Callable[..., Tree], model: PyTree, rows: Array) -> Tree:
    """Map ``function(model, block)`` over the leading axis of ``rows``."""
    n = len(rows)
    block = block_length()
    if not on_host() and n <= 2 * block:
        return _call(function, model, rows)
    size = _SMALL_BLOCK if n <= _SMALL_BLOCK else BLOCK if n <= _FEW_BLOCKS * BLOCK else block
    blocks = _in_blocks(rows, size)
    if on_host() and len(blocks) <= _FEW_BLOCKS:
        return _as_rows(stack([_call(function, model, part) for part in blocks]), n)
    return _as_rows(run(Partial(_call, function, model), blocks, chunk_size=_FEW_BLOCKS if is_wide() else None), n)


def map_common_blocks(function: Callable[..., Tree], model: PyTree, rows: Array) -> Tree:
    """Do the same by one program for any number of rows, which is a little slower for very few or very many."""
    blocks = _in_blocks(rows, _COMMON_BLOCK)
    return _as_rows(run(Partial(_call, function, model), blocks, chunk_size=_COMMON_CHUNK), len(rows))


def map_blocks_of_each(function: Callable[..., Tree], models: PyTree, columns: Float[Array, "models k n"]) -> Tree:
    """Do the same for each of some concrete models. The rows lie along the last axis of its columns and results."""
    members, _, n = columns.shape
    rows = host(np.moveaxis(np.asarray(columns), -1, 0))
    blocks = np.moveaxis(np.asarray(_in_blocks(rows, _COMMON_BLOCK)), 1, -1)
    count = len(blocks)
    repeated = take(models, np.tile(np.arange(members), count))
    results = run(function, repeated, reshape_leading(blocks, 2, (count * members,)), chunk_size=_COMMON_CHUNK)

    def joined(part: Array) -> np.ndarray:
        by_member = np.moveaxis(np.reshape(part, (count, members, *part.shape[1:])), 0, -2)
        return by_member.reshape(*by_member.shape[:-2], -1)[..., :n]

    return jax.tree.map(joined, results)


def _in_blocks(rows: Array, size: int) -> Array:
    count = max(1, -(-len(rows) // size))
    return pad_rows(rows, count * size, 0, 0.5 if is_float(rows) else 0).reshape(count, size, *rows.shape[1:])


def _as_rows(results: Tree, n: int) -> Tree:
    return jax.tree.map(lambda part: part.reshape(len(part) * part.shape[1], *part.shape[2:])[:n], results)


def map_rows(function: Callable[..., Tree], model: PyTree, rows: Array) -> Tree:
    """Do the same one row at a time, for a function whose every row is a block's worth of work."""
    if not on_host() or not len(rows):
        return _call(function, model, rows)
    return reshape_leading(run(Partial(_call, function, model), rows[:, None], progress=None), 2, (len(rows),))

"""Evaluating a function at many rows: in blocks that fit the cache, on all devices."""

from collections.abc import Callable

import jax
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxcop.runtime.batching import run
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import Tree, is_float, pad_rows, reshape_leading, stack
from jaxcop.runtime.xla import on_host

BLOCK = 1024
_SMALL_BLOCK = 64
_FEW_BLOCKS = 8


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
    count = max(1, -(-n // size))
    blocks = pad_rows(rows, count * size, 0, 0.5 if is_float(rows) else 0).reshape(count, size, *rows.shape[1:])
    if on_host() and count <= _FEW_BLOCKS:
        results = stack([_call(function, model, part) for part in blocks])
    else:
        results = run(Partial(_call, function, model), blocks, chunk_size=_FEW_BLOCKS if is_wide() else None)
    return jax.tree.map(lambda whole: whole[:n], reshape_leading(results, 2, (count * size,)))


def map_rows(function: Callable[..., Tree], model: PyTree, rows: Array) -> Tree:
    """Do the same one row at a time, for a function whose every row is a block's worth of work."""
    if not on_host() or not len(rows):
        return _call(function, model, rows)
    return reshape_leading(run(Partial(_call, function, model), rows[:, None], progress=None), 2, (len(rows),))

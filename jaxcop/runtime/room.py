"""Arrays with room to spare, so that one program serves data of many sizes.

Loops take their lengths from counts that are data. On the looped route, a trip that is not taken costs nothing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxcop.runtime.devices import platform_in_use
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import Tree, padded_length
from jaxcop.runtime.xla import on_host

_ROWS = (1280, 2560)
"""Five and ten years of trading days."""
_VARIABLES = (16, 24, 32, 48, 64)
_BLOCKS = 5
_LONGEST_BLOCK = 1024


def is_room_free() -> bool:
    """Tell whether this call may take spare room.

    The wide route pays for spare places, and a batch on several hosts would wait for the others.
    """
    return on_host() and not is_wide() and platform_in_use() == "cpu" and jax.process_count() == 1


def room_for_rows(n: int) -> int:
    longer = -(-padded_length(n, batch=False) // _LONGEST_BLOCK) * _LONGEST_BLOCK
    return next((rows for rows in _ROWS if rows >= n), longer)


def room_for_variables(dim: int) -> int:
    return next((variables for variables in _VARIABLES if variables >= dim), dim)


def room_for_trees(trees: int, variables: int) -> int:
    """A vine of very many variables may be truncated because all its trees would not fit."""
    return variables - 1 if variables <= _VARIABLES[-1] else trees


def summed_by_blocks(function: Callable[[PyTree], Tree], rows: PyTree, used: Array | None) -> Tree:
    """Add up a function's results over the blocks that hold the first ``used`` rows, or with None over all at once.

    The rows lie along the last axis of every leaf. With a count, it cannot be differentiated in reverse.
    """
    if used is None:
        return function(rows)
    function = jax.jit(function)  # so that it is traced once, for its shapes and its values
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, _block(rows, 0)))

    def step(start: Array, total: Tree) -> Tree:
        return jax.tree.map(jnp.add, total, function(_block(rows, start)))

    return _over_blocks(step, zeros, rows, used)


def by_blocks(function: Callable[[PyTree], Tree], rows: PyTree, used: Array | None, spare: float = 0) -> Tree:
    """Do the same for a function with a result for each row. That is ``spare`` in the blocks that are left out."""
    if used is None:
        return function(rows)
    function = jax.jit(function)
    shapes = jax.eval_shape(function, _block(rows, 0))
    blank = jax.tree.map(lambda like: jnp.full((*like.shape[:-1], _length(rows)), spare, like.dtype), shapes)

    def step(start: Array, results: Tree) -> Tree:
        found = function(_block(rows, start))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, -1), results, found)

    return _over_blocks(step, blank, rows, used)


def scan_first(count: Array | None, step: Callable, state: Tree, items: PyTree) -> tuple[Tree, PyTree]:
    """Do what ``lax.scan`` does, for the first ``count`` items or with None for all. The other results are zeros."""
    if count is None:
        return lax.scan(step, state, items)
    items = jax.tree.map(jnp.asarray, items)
    size = len(jax.tree.leaves(items)[0])
    at = jax.jit(lambda state, i: step(state, jax.tree.map(lambda part: part[i], items)))
    shapes = jax.eval_shape(at, state, np.int32(0))[1]

    def advance(i: Array, carried: tuple[Tree, PyTree]) -> tuple[Tree, PyTree]:
        state, result = at(carried[0], i)
        return state, jax.tree.map(lambda whole, one: whole.at[i].set(one), carried[1], result)

    blank = jax.tree.map(lambda like: jnp.zeros((size, *like.shape), like.dtype), shapes)
    return lax.fori_loop(np.int32(0), jnp.asarray(count, np.int32), advance, (state, blank))


def _over_blocks(step: Callable[[Array, Tree], Tree], state: Tree, rows: PyTree, used: Array) -> Tree:
    size = _block_length(rows)
    return lax.fori_loop(np.int32(0), (used + size - 1) // size, lambda i, state: step(i * size, state), state)


def _block(rows: Tree, start: Array | int) -> Tree:
    size = _block_length(rows)
    return jax.tree.map(
        lambda part: lax.dynamic_slice_in_dim(part, start, size, -1, allow_negative_indices=False), rows
    )


def _block_length(rows: PyTree) -> int:
    return _length(rows) // _BLOCKS if _length(rows) in _ROWS else _LONGEST_BLOCK


def _length(rows: PyTree) -> int:
    return jax.tree.leaves(rows)[0].shape[-1]

"""Mapping and branching inside compiled code, in the shape that the route asks for."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import Tree, reshape_leading, take
from jaxcop.runtime.xla import hoisted


def each(
    function: Callable[..., Tree], *items: PyTree, count: Array | int | None = None, width: int | None = None
) -> Tree:
    """Map a function over the leading axis of ``items``: in a loop on one route, and all at once on the other.

    Parameters
    ----------
    count
        Only so many items are real, and the results of the rest are zeros. It may be traced.
    width
        The most items that the wide route takes at once, where all of them could fill the memory.
    """
    if not is_wide() or not _size(items):
        return _in_turn(function, items, count)
    items = jax.tree.map(jnp.asarray, items)
    size = _size(items)
    width = size if width is None else min(width, size)
    chunks = -(-size // width)
    places = np.arange(chunks * width, dtype=np.int32)
    if count is not None or len(places) > size:
        # A spare place repeats a real item, so that it holds up no loop and gives no NaN.
        items = take(items, jnp.where(places < (size if count is None else count), places, 0))
    if chunks == 1:
        results = jax.vmap(function)(*items)
    else:
        needed = None if count is None else -(-count // width)
        results = _in_turn(jax.vmap(function), reshape_leading(items, 1, (chunks, width)), needed)
        results = take(reshape_leading(results, 2, places.shape), slice(size))
    return results if count is None else jax.tree.map(partial(_zero_from, count), results)


def anywhere(flag: Array) -> Array:
    """Tell whether the flag is set for any item of any ``vmap`` around it.

    Under ``vmap`` both sides of a branch always run. A branch on this value stays a real one.
    """
    return batch_maximum(jnp.any(flag))


def only_if(needed: Array, costly: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Branch around work whose result is harmless where it is not needed, so that the wide route always does it.

    The branch spares a CPU core the work, but would make an accelerator wait for the host.
    """
    return costly() if is_wide() else lax.cond(needed, costly, lambda: otherwise)


def nan_unless(needed: Array, values: Array) -> Array:
    """Return the input of a branch that the wide route runs even where it is not needed.

    NaN ends a root search at once.
    """
    return jnp.where(needed, values, jnp.nan) if is_wide() else values


def rarely(flag: Array, costly: Callable[[], Tree], usual: Tree) -> Tree:
    """Return ``costly()`` where the flag is set, and otherwise ``usual``.

    If no item of a batch needs it, it does not run.
    """
    return lax.cond(anywhere(flag), lambda: lax.cond(flag, costly, lambda: usual), lambda: usual)


@custom_vmap
def batch_maximum(value: Array) -> Array:
    """Return the largest value among the items of any ``vmap`` around it, such as the trips that a loop needs."""
    return value


@batch_maximum.def_vmap
def _maximum_in_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return batch_maximum(jnp.max(values)), False


def _size(items: tuple) -> int:
    return len(jax.tree.leaves(items)[0])


def _zero_from(count: Array | int, results: Array) -> Array:
    real = np.arange(len(results)).reshape(-1, *[1] * (results.ndim - 1)) < count
    return jnp.where(real, results, jnp.zeros_like(results))


def _in_turn(function: Callable[..., Tree], items: tuple, count: Array | int | None) -> Tree:
    if count is None:
        return lax.map(lambda item: function(*item), items)
    # Jitted, so that it is traced once for its shapes, its values and its derivative.
    closed = hoisted(jax.jit(lambda *item: function(*item)), *jax.eval_shape(_item, items, 0))
    return _loop(closed, count, items)


def _item(items: tuple, i: Array | int) -> tuple:
    return jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, i, keepdims=False), items)


def plain_loop(function: Callable[..., Tree], count: Array, items: tuple) -> Tree:
    """Loop over the first ``count`` items, for a call that is never differentiated."""

    def step(i: Array, results: Tree) -> Tree:
        result = function(*_item(items, i))
        return jax.tree.map(lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, i, 0), results, result)

    shapes = jax.eval_shape(lambda: function(*_item(items, 0)))
    empty = jax.tree.map(lambda one: jnp.zeros((_size(items), *one.shape), one.dtype), shapes)
    return lax.fori_loop(np.int32(0), jnp.asarray(count, jnp.int32), step, empty)


_loop = jax.custom_jvp(plain_loop)


@_loop.defjvp
def _loop_derivative(primals: tuple, tangents: tuple) -> tuple:
    """Reverse mode needs a loop of fixed length."""

    def masked(function: Callable[..., Tree], count: Array, items: tuple) -> Tree:
        def skipped(*item: PyTree) -> Tree:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *item))

        return lax.map(lambda i: lax.cond(i < count, function, skipped, *_item(items, i)), jnp.arange(_size(items)))

    return jax.jvp(masked, primals, tangents)

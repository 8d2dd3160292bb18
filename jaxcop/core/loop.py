"""A map over the first items of a batch, whose number may be traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.numerics.implicit import hoisted


def loop(function: Callable[..., Any], count: Array, items: Any) -> Any:
    """Map a jitted function over the first ``count`` items, leaving zeros for the rest."""
    return _loop(hoisted(function, *jax.eval_shape(_item, items, 0)), count, items)


def _item(items: Any, i: Any) -> Any:
    return jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, i, keepdims=False), items)


def plain_loop(function: Callable[..., Any], count: Array, items: Any) -> Any:
    """`loop` for a call that is never differentiated."""

    def step(i: Array, results: Any) -> Any:
        result = function(*_item(items, i))
        return jax.tree.map(lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, i, 0), results, result)

    size, shapes = len(jax.tree.leaves(items)[0]), jax.eval_shape(lambda: function(*_item(items, 0)))
    empty = jax.tree.map(lambda one: jnp.zeros((size, *one.shape), one.dtype), shapes)
    return lax.fori_loop(np.int32(0), jnp.asarray(count, jnp.int32), step, empty)


_loop = jax.custom_jvp(plain_loop)


@_loop.defjvp
def _loop_derivative(primals: tuple, tangents: tuple) -> tuple:
    """Reverse mode needs a loop of fixed length."""

    def masked(function: Callable[..., Any], count: Array, items: Any) -> Any:
        def skipped(*item: Any) -> Any:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *item))

        places = jnp.arange(len(jax.tree.leaves(items)[0]))
        return lax.map(lambda i: lax.cond(i < count, function, skipped, *_item(items, i)), places)

    return jax.jvp(masked, primals, tangents)

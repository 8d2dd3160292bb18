"""Steering how XLA groups elementwise work into loops."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.runtime.fence import fenced
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import Tree
from jaxcop.runtime.xla import VECTORISES_SUMS

_SMALLEST_BYTES = 512
"""XLA makes one kernel of a loop whose steps read and write under twice this, and can then fail on a fence in it."""


def stored(x: Array) -> Array:
    """Return the same array, computed by a loop of its own.

    Left alone, XLA recomputes a long formula in each of its consumers, and does not vectorise a loop that is very long
    or that ends in a write to part of an array. Nor does it vectorise one that overwrites its own input, which the
    change of shape rules out. This is for the looped route only: an accelerator wants few kernels.
    """
    if not _is_steered(x):
        return x
    return fenced(x.reshape(1, *x.shape)).reshape(x.shape)


def apart(arrays: Tree) -> Tree:
    """Return the same arrays, past which a GPU's kernel does not reach. One that is too long runs out of registers."""
    return lax.optimization_barrier(arrays) if is_wide() else arrays


def joined(parts: Sequence[Array], axis: int) -> Array:
    """``concatenate``, which a CPU does by plain copying."""
    if not any(map(_is_steered, parts)):
        return jnp.concatenate(parts, axis)
    # Fused with a neighbour, a joint would be a test on every entry, in a loop that is not vectorised.
    return fenced(jnp.concatenate([fenced(part) for part in parts], axis))


def of_both(function: Callable[[Array], Array], first: Array, second: Array) -> tuple[Array, Array]:
    """Apply a long elementwise function to two arrays, by one copy of its code on the looped route."""
    if is_wide():
        return function(first), function(second)
    both = function(joined([first.ravel(), second.ravel()], 0))
    return both[: first.size].reshape(first.shape), both[first.size :].reshape(second.shape)


def ready_to_sum(terms: Sequence[Array]) -> Sequence[Array]:
    """Return vectors with the same sums, computed together by a loop that XLA vectorises."""
    if VECTORISES_SUMS or terms[0].ndim != 1 or not _is_steered(terms[0]):
        return terms
    return _together(list(terms))


@jax.custom_jvp
def _together(terms: list[Array]) -> list[Array]:
    # A window of one entry is the only elementwise loop with several results. Its padding keeps it from vanishing.
    zeros = [np.zeros((), terms[0].dtype)] * len(terms)
    return list(lax.reduce_window(terms, zeros, lambda a, b: list(map(jnp.add, a, b)), (1,), (1,), ((0, 1),)))


@_together.defjvp
def _tangents_together(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    return _together(*primals), [jnp.pad(tangent, (0, 1)) for tangent in tangents[0]]


def _is_steered(x: Array) -> bool:
    return x.size * x.dtype.itemsize >= _SMALLEST_BYTES and not is_wide()

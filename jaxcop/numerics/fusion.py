"""Steering how XLA groups elementwise work into loops on the CPU."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxcop.runtime.route import is_wide

_SMALLEST_BYTES = 512
"""XLA makes one kernel of a loop whose steps read and write under twice this, and then fails on a barrier in it."""


def stored(x: Array) -> Array:
    """The same array, computed by a loop of its own.

    Left alone, XLA recomputes a long formula in each of its consumers, and does not vectorise a loop that is very long
    or that ends in a write to part of an array. Nor does it vectorise one that overwrites its own input, which the
    change of shape rules out. This takes effect under the options in `runtime.xla`, and on the looped
    route only: an accelerator wants few kernels.
    """
    if not _is_steered(x):
        return x
    return lax.optimization_barrier(x.reshape(1, *x.shape)).reshape(x.shape)


def joined(parts: Sequence[Array], axis: int) -> Array:
    """``concatenate``, which a CPU does by plain copying."""
    if not any(map(_is_steered, parts)):
        return jnp.concatenate(parts, axis)
    # Fused with a neighbour, a joint would be a test on every entry, in a loop that is not vectorised.
    return lax.optimization_barrier(jnp.concatenate(lax.optimization_barrier(list(parts)), axis))


def _is_steered(x: Array) -> bool:
    return x.size * x.dtype.itemsize >= _SMALLEST_BYTES and not is_wide()

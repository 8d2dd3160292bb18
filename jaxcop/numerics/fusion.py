"""Steering how XLA groups elementwise work into loops on the CPU."""

import jax
from jax import Array, lax


def stored(x: Array) -> Array:
    """The same array, computed by a loop of its own.

    Left alone, XLA recomputes a long formula in each of its consumers, and does not vectorise a loop that is very long
    or that ends in a write to part of an array. This takes effect under the options in `core.tracing`.
    """
    return lax.optimization_barrier(x) if x.ndim and jax.default_backend() == "cpu" else x

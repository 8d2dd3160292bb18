"""SQUAREM (Varadhan and Roland 2008): extrapolating a fixed-point iteration without ever lowering its objective."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Climb(NamedTuple):
    x: Array
    value: Array
    reach: Array
    cycles: Array
    converged: Array


def squarem(step: Callable[[Array], tuple[Array, Array]], start: Array, cycles: int, tolerance: Array | float) -> Climb:
    """``step(x)`` gives a feasible successor that is no worse than a feasible x, and the objective at x.

    An extrapolated point need not be feasible: it counts only through its successor.
    """

    def cycle(state: Climb) -> Climb:
        def advance(i: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            points, values, _ = carried
            move = points[1] - points[0]
            bend = points[2] - 2 * points[1] + points[0]
            length = jnp.clip(jnp.sqrt(jnp.sum(move**2) / (jnp.sum(bend**2) + 1e-30)), 1, state.reach)
            x, value = step(jnp.where(i == 2, points[0] + 2 * length * move + length**2 * bend, points[i]))
            return points.at[i + 1].set(x), values.at[i].set(value), length

        # Two plain steps, one from the extrapolation, and one that finds the objective there.
        empty = jnp.stack([state.x] * 5), jnp.zeros(4, start.dtype), state.reach
        points, values, length = lax.fori_loop(0, 4, advance, empty)
        better = values[3] >= values[1]
        value = jnp.where(better, values[3], values[1])
        reach = jnp.where(better, jnp.where(length == state.reach, 4 * length, state.reach), jnp.maximum(length / 4, 1))
        settled = ~(value - state.value > tolerance)
        return Climb(jnp.where(better, points[4], points[2]), value, reach, state.cycles + 1, settled)

    one = jnp.ones((), start.dtype)
    first = Climb(start, -jnp.inf * one, one, jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda state: ~state.converged & (state.cycles < cycles), cycle, first)

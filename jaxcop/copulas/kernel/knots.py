"""The grid of a kernel copula, and the integrals of the hat functions that interpolate on it."""

from functools import cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability

REACH = 3.25
"""The nodes are evenly spaced normal scores up to this size, as in pyvinecopulib, so that models carry over."""
SMALLEST_GRID = 8
LARGEST_GRID = 200


class Place(NamedTuple):
    """A `Place` holds the cell of some probabilities, and their distances to its two ends."""

    cell: Int[Array, "..."]
    behind: Array
    ahead: Array

    @property
    def share(self) -> Array:
        return self.behind / (self.behind + self.ahead)

    def between(self, left: Array, right: Array) -> Array:
        """Interpolate. Each end has its own distance, so that a tiny value beside a large one keeps its digits."""
        return (left * self.ahead + right * self.behind) / (self.behind + self.ahead)


def spacing(size: int) -> float:
    return 2 * REACH / (size - 1)


def nodes(size: int) -> Float[np.ndarray, " size"]:
    return np.linspace(-REACH, REACH, size)


@cache
def knots(size: int) -> Float[np.ndarray, " size"]:
    """Return the nodes as probabilities, with the two ends moved to 0 and 1."""
    from scipy.special import ndtr

    return np.concatenate([[0], ndtr(nodes(size)[1:-1]), [1]])


@cache
def partial_areas(size: int) -> Float[np.ndarray, "size size"]:
    """Return, at (i, j), the area of hat i to the left of knot j."""
    halves = np.diff(knots(size)) / 2
    per_cell = (np.eye(size, size - 1) + np.eye(size, size - 1, -1)) * halves
    return np.pad(per_cell.cumsum(axis=1), ((0, 0), (1, 0)))


def areas(size: int) -> Float[np.ndarray, " size"]:
    return partial_areas(size)[:, -1]


def place_of(p: Probability, size: int) -> Place:
    """The knots are symmetric, so the upper half is measured from 1, where it keeps its digits."""
    grid = knots(size).astype(p.signed.dtype)
    lower = p.signed > 0
    tail = jnp.where(lower, p.signed, -p.signed)
    cell = stored(reduce(jnp.add, [(tail >= knot).astype(jnp.int32) for knot in grid[1 : size // 2]]))
    outward = tail - jnp.asarray(grid)[cell]
    inward = jnp.asarray(grid)[cell + 1] - tail
    return Place(
        jnp.where(lower, cell, size - 2 - cell), jnp.where(lower, outward, inward), jnp.where(lower, inward, outward)
    )


def interpolated(table: Float[Array, "size size"], first: Place, second: Place) -> Array:
    return second.between(on_line(table, first, second.cell), on_line(table, first, second.cell + 1))


def on_line(table: Float[Array, "rows size"], row: Place, column: Array) -> Array:
    """Interpolate down a column. One flat index that is known to be in range is quicker than a pair."""
    size = table.shape[1]
    flat = jnp.add(*jnp.broadcast_arrays(row.cell * size, column))
    ends = (
        table.ravel().at[at].get(mode="promise_in_bounds", wrap_negative_indices=False) for at in (flat, flat + size)
    )
    return row.between(*ends)


def integrated(table: Float[Array, "size size"], first: Place, second: Place) -> Array:
    """Integrate the interpolated table from the origin: along each axis, the cells before and parts of two hats."""
    size = len(table)
    sums = np.vstack([np.eye(size), partial_areas(size).T]).astype(table.dtype)
    extended = matmul(matmul(sums, table), sums.T).ravel()

    def terms(place: Place) -> list[tuple[Array, Array | int]]:
        rising = place.behind * place.share / 2
        return [(size + place.cell, 1), (place.cell, place.behind - rising), (place.cell + 1, rising)]

    return reduce(jnp.add, [extended[2 * size * i + j] * a * b for i, a in terms(first) for j, b in terms(second)])


@cache
def means(size: int) -> Float[np.ndarray, " size"]:
    """Return the integral of u times each hat."""
    points, weights, hats, _ = _cell_rule(size)
    return hats @ (weights * points)


@cache
def precedence(size: int) -> Float[np.ndarray, "size size"]:
    """Return, at (i, j), the integral of hat i times the area of hat j so far."""
    _, weights, hats, so_far = _cell_rule(size)
    return (hats * weights) @ so_far.T


def _cell_rule(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return Gauss's two points in each cell, which are exact for cubics: weights, and the hats and their areas
    there.
    """
    grid = knots(size)
    cell = np.repeat(np.arange(size - 1), 2)
    share = np.tile([0.5 - 12**-0.5, 0.5 + 12**-0.5], size - 1)
    width = np.diff(grid)[cell]
    left = np.eye(size)[:, cell]
    hats = left * (1 - share) + np.eye(size)[:, cell + 1] * share
    so_far = partial_areas(size)[:, cell] + (left + hats) / 2 * width * share
    return grid[cell] + width * share, width / 2, hats, so_far

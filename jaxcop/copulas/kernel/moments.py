"""Kernel-weighted sums of the rows around each node of a grid, by matrix products."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.kernel.knots import REACH, nodes, spacing
from jaxcop.numerics.elementary import at_least, matmul, tiny
from jaxcop.numerics.fusion import joined, stored
from jaxcop.runtime.mapping import anywhere
from jaxcop.runtime.route import is_wide

_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
_LANES = 8
"""A matrix product is quicker if its sides are multiples of this."""
_LARGEST_EXPONENT = 500
"""Float64 holds the exponential of this, with room for the powers and the sums."""


class Bandwidth(NamedTuple):
    """A `Bandwidth` holds the kernel's covariance, which has the same variance on both axes."""

    variance: Float[Array, ""]
    correlation: Float[Array, ""]

    def diagonal_units(self) -> list[Array]:
        """Return the factors that give the sum and the difference of two scores a variance of 1 under the kernel."""
        return [lax.rsqrt(2 * self.variance * (1 + sign * self.correlation)) for sign in (1, -1)]


def moments(
    scores: Float[Array, "2 n"], weights: Float[Array, " n"], bandwidth: Bandwidth, size: int
) -> list[Float[Array, "size size"]]:
    """Sum the kernel times each power of a row's two offsets from a node, measured in the kernel's own units."""
    if is_wide() or scores.dtype != np.float64:
        return _by_diagonals(scores, weights, bandwidth, size)
    rows = _Rows.of(scores, bandwidth)
    farthest = max(_padded(size) * spacing(size) - REACH, _LANES * spacing(size))  # a node, or a fine step
    exponents = farthest * (jnp.abs(rows.slopes[0]) + jnp.abs(rows.slopes[1])) + rows.distance / 2
    return lax.cond(
        anywhere(exponents > _LARGEST_EXPONENT),
        lambda: _by_diagonals(scores, weights, bandwidth, size),
        lambda: _by_axes(rows, weights, bandwidth, size),
    )


class _Rows(NamedTuple):
    """Each row in the kernel's own units, and how the kernel's log at a node rises with the node's two scores."""

    along: Array
    across: Array
    slopes: tuple[Array, Array]

    @staticmethod
    def of(scores: Array, bandwidth: Bandwidth) -> "_Rows":
        of_sum, of_difference = bandwidth.diagonal_units()
        along = (scores[0] + scores[1]) * of_sum
        across = (scores[0] - scores[1]) * of_difference
        slopes = along * of_sum + across * of_difference, along * of_sum - across * of_difference
        return _Rows(along, across, slopes)

    @property
    def distance(self) -> Array:
        return self.along * self.along + self.across * self.across


def _by_axes(rows: _Rows, weights: Array, bandwidth: Bandwidth, size: int) -> list[Float[Array, "size size"]]:
    """Take half the work of `_by_diagonals`, with factors that overflow under a narrow kernel.

    Once its square is multiplied out, the kernel is a factor of the node times one of the row for each axis.
    """
    count = _padded(size)
    coarse_nodes = np.arange(0, count, _LANES) * spacing(size) - REACH
    fine_steps = np.arange(_LANES) * spacing(size)

    def factors(slope: Array, offset: Array, weights: Array | int = 1) -> tuple[list[Array], Array]:
        """Each node's factor is a coarse one times a fine one, which spares most exponentials."""
        coarse = stored(weights * jnp.exp(coarse_nodes[:, None] * slope[None] - rows.distance[None] / 4))
        fine = stored(jnp.exp(fine_steps[:, None] * slope[None]))
        return [coarse, coarse * offset[None], coarse * (offset * offset)[None]], fine

    powers, fine = factors(rows.slopes[0], rows.along, weights[None])
    first = [stored(power[:, None] * fine[None]).reshape(count, -1) for power in powers]
    powers, fine = factors(rows.slopes[1], rows.across)
    fine = stored(fine.T)
    second = [stored(stored(power.T)[:, :, None] * fine[:, None]).reshape(-1, count) for power in powers]
    of_sum, of_difference = bandwidth.diagonal_units()
    x = np.add.outer(nodes(size), nodes(size)) * of_sum
    y = np.subtract.outer(nodes(size), nodes(size)) * of_difference
    of_node = stored(jnp.exp(-(x * x + y * y) / 2))
    near, along, across, along_squared, product, across_squared = (
        of_node * matmul(first[i], second[j])[:size, :size] for i, j in _POWERS
    )
    return [
        near,
        along - x * near,
        across - y * near,
        along_squared - x * (2 * along - x * near),
        product - x * across - y * (along - x * near),
        across_squared - y * (2 * across - y * near),
    ]


def _by_diagonals(scores: Array, weights: Array, bandwidth: Bandwidth, size: int) -> list[Float[Array, "size size"]]:
    """The kernel is a product along the square's diagonals.

    The nodes of either colour of a chessboard lie on ``size`` lines in each direction, so a few exponentials a row and
    a matrix product do the work of ``size**2``.
    """
    count = _padded(size)
    of_sum, of_difference = bandwidth.diagonal_units()

    def factors(offsets: Array, weights: Array | int = 1) -> list[Array]:
        # Anything smaller would make the products below subnormal, which is slow.
        kernel = stored(weights * jnp.exp(at_least(-offsets * offsets / 2, math.log(tiny(scores.dtype)) / 3)))
        return [kernel, kernel * offsets, kernel * offsets * offsets]

    def lines(parity: int) -> np.ndarray:
        return ((2 * np.arange(count) + parity % 2 - (size - 1)) * spacing(size)).astype(scores.dtype)

    def of_colour(colour: int) -> list[Float[Array, "count count"]]:
        along = factors(((scores[0] + scores[1])[None] - lines(colour)[:, None]) * of_sum, weights[None])
        across = factors(((scores[0] - scores[1])[:, None] - lines(colour + size - 1)[None]) * of_difference)
        return [matmul(along[i], across[j]) for i, j in _POWERS]

    first, second = np.indices((size, size))
    places = (first + second) % 2, (first + second) // 2, (first - second + size - 1) // 2
    flat = np.ravel_multi_index(places, (2, count, count)).astype(np.int32)
    return [stored(joined(both, 0).ravel()[flat]) for both in zip(of_colour(0), of_colour(1), strict=True)]


def _padded(size: int) -> int:
    return -(-size // _LANES) * _LANES

"""The local likelihood estimate of a density of normal scores, with a local model that is log-quadratic.

Under a Gaussian kernel it has a closed form in the kernel-weighted mean and covariance of the rows around each node
(Geenens, Charpentier and Paindaveine 2017). Where one or two rows have all the weight, that covariance collapses and
the estimate has a spike. So one more row is counted at each node, spread like the kernel itself.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.kernel.knots import nodes, spacing
from jaxcop.numerics.elementary import at_least, at_most, matmul, tiny
from jaxcop.numerics.fusion import joined, stored

_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
_LANES = 8
"""A matrix product is quicker if its sides are multiples of this."""


class Bandwidth(NamedTuple):
    """A `Bandwidth` holds the kernel's covariance, which has the same variance on both axes."""

    variance: Float[Array, ""]
    correlation: Float[Array, ""]


class LocalFit(NamedTuple):
    """Both are known at the nodes."""

    densities: Float[Array, "size size"]
    """The copula's density, up to a constant factor."""
    influence: Float[Array, "size size"]
    """How much a row there raises the log density there."""


def local_fit(scores: Float[Array, "2 n"], weights: Float[Array, " n"], bandwidth: Bandwidth, size: int) -> LocalFit:
    near, along, across, along_squared, product, across_squared = _moments(scores, weights, bandwidth, size)
    counted = near + 1
    x = along / counted
    y = across / counted
    xx = (along_squared + 1) / counted - x * x
    yy = (across_squared + 1) / counted - y * y
    xy = product / counted - x * y
    determinant = xx * yy - xy * xy
    distance = (x * x * yy - 2 * x * y * xy + y * y * xx) / determinant
    squares = (nodes(size)[:, None] ** 2 + nodes(size)[None] ** 2).astype(near.dtype)
    densities = near * jnp.exp((squares - distance) / 2) / jnp.sqrt(determinant)
    influence = 1 / at_least(near, tiny(near.dtype) ** 0.25) + (1 + distance * distance / 2) / counted
    return LocalFit(densities, at_most(influence, 1.0))


def marginal_influence(scores: Float[Array, "2 n"], nobs: Array, variance: Array) -> Float[Array, "2 n"]:
    """Return the influence that the same smoother has in one dimension, on standard normal data."""
    shrinkage = variance / (1 + variance)
    near = nobs * jnp.sqrt(shrinkage) * jnp.exp(-scores * scores / (2 + 2 * variance))
    distance = scores * scores * shrinkage
    return at_most(1 / near + (1 + distance * distance) / (2 * near + 2), 1.0)


def _moments(scores: Array, weights: Array, bandwidth: Bandwidth, size: int) -> list[Float[Array, "size size"]]:
    """Sum the kernel times each power of a row's two offsets from a node, measured in the kernel's own units.

    The kernel is a product along the square's diagonals. The nodes of either colour of a chessboard lie on ``size``
    lines in each direction, so a few exponentials a row and a matrix product do the work of ``size**2``.
    """
    count = -(-size // _LANES) * _LANES

    def factors(gaps: Array, variance: Array, weights: Array | int = 1) -> list[Array]:
        offsets = gaps * lax.rsqrt(2 * bandwidth.variance * variance)
        # Anything smaller would make the products below subnormal, which is slow.
        kernel = stored(weights * jnp.exp(at_least(-offsets * offsets / 2, math.log(tiny(scores.dtype)) / 3)))
        return [kernel, kernel * offsets, kernel * offsets * offsets]

    def lines(parity: int) -> np.ndarray:
        return ((2 * np.arange(count) + parity % 2 - (size - 1)) * spacing(size)).astype(scores.dtype)

    def of_colour(colour: int) -> list[Float[Array, "count count"]]:
        along = factors(
            (scores[0] + scores[1])[None] - lines(colour)[:, None], 1 + bandwidth.correlation, weights[None]
        )
        across = factors((scores[0] - scores[1])[:, None] - lines(colour + size - 1)[None], 1 - bandwidth.correlation)
        return [matmul(along[i], across[j]) for i, j in _POWERS]

    first, second = np.indices((size, size))
    places = (first + second) % 2, (first + second) // 2, (first - second + size - 1) // 2
    flat = np.ravel_multi_index(places, (2, count, count)).astype(np.int32)
    return [stored(joined(both, 0).ravel()[flat]) for both in zip(of_colour(0), of_colour(1), strict=True)]

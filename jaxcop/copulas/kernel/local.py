"""The local likelihood estimate of a density of normal scores, with a local model that is log-quadratic.

Under a Gaussian kernel it has a closed form in the kernel-weighted mean and covariance of the rows around each node
(Geenens, Charpentier and Paindaveine 2017). Where one or two rows have all the weight, that covariance collapses and
the estimate has a spike. So one more row is counted at each node, spread like the kernel itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.kernel.knots import nodes
from jaxcop.copulas.kernel.moments import Bandwidth, moments
from jaxcop.numerics.elementary import at_least, at_most, tiny


class LocalFit(NamedTuple):
    """Both are known at the nodes."""

    densities: Float[Array, "size size"]
    """The copula's density, up to a constant factor."""
    influence: Float[Array, "size size"]
    """How much a row there raises the log density there."""


def local_fit(scores: Float[Array, "2 n"], weights: Float[Array, " n"], bandwidth: Bandwidth, size: int) -> LocalFit:
    near, along, across, along_squared, product, across_squared = moments(scores, weights, bandwidth, size)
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

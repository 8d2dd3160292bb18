"""The local likelihood estimate of a density of normal scores, with a local model that is log-quadratic.

Under a Gaussian kernel it has a closed form in the kernel-weighted mean and covariance of the rows around each node
(Geenens, Charpentier and Paindaveine 2017). Where one or two rows have all the weight, that covariance collapses and
the estimate has a spike. So one more row is counted at each node, spread like the kernel itself.

It also collapses where many rows share a value, into a ridge that falls between the nodes. The margins are known to be
normal, so the variance that ties take from them is given back.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.kernel.knots import nodes
from jaxcop.copulas.kernel.moments import Bandwidth, moments
from jaxcop.numerics.elementary import at_least, at_most, tiny
from jaxcop.numerics.fusion import stored

_ROWS_PER_LINE = 5
"""A sum along a line of nodes counts each row about this often."""


class LocalFit(NamedTuple):
    """Both are known at the nodes."""

    densities: Float[Array, "size size"]
    """The copula's density, up to a constant factor."""
    influence: Float[Array, "size size"]
    """How much a row there raises the log density there."""


class _Spread(NamedTuple):
    """The weighted means and covariances of the offsets from the nodes, along the diagonal and across it."""

    x: Array
    y: Array
    xx: Array
    xy: Array
    yy: Array

    @staticmethod
    def of(sums: Iterable[Array], extra_rows: int) -> "_Spread":
        """Take the `moments`, and count some more rows that are spread like the kernel."""
        near, along, across, along_squared, product, across_squared = sums
        counted = near + extra_rows
        x = along / counted
        y = across / counted
        xx = (along_squared + extra_rows) / counted - x * x
        yy = (across_squared + extra_rows) / counted - y * y
        return _Spread(x, y, xx, product / counted - x * y, yy)


def local_fit(scores: Float[Array, "2 n"], weights: Float[Array, " n"], bandwidth: Bandwidth, size: int) -> LocalFit:
    sums = moments(scores, weights, bandwidth, size)
    near = sums[0]
    x, y, xx, xy, yy = _widened_at_ties(sums, bandwidth)
    determinant = xx * yy - xy * xy
    distance = (x * x * yy - 2 * x * y * xy + y * y * xx) / determinant
    squares = (nodes(size)[:, None] ** 2 + nodes(size)[None] ** 2).astype(near.dtype)
    densities = near * jnp.exp((squares - distance) / 2) / jnp.sqrt(determinant)
    influence = 1 / at_least(near, tiny(near.dtype) ** 0.25) + (1 + distance * distance / 2) / (near + 1)
    return LocalFit(densities, at_most(influence, 1.0))


def _widened_at_ties(sums: list[Array], bandwidth: Bandwidth) -> _Spread:
    """Widen the spread along an axis, wherever that margin has less than half the local variance of a normal one."""
    rho = bandwidth.correlation
    root = jnp.sqrt(1 - rho * rho)

    def lacking(axis: int, sign: int) -> Array:
        margin = _Spread.of((total.sum(axis=1 - axis, keepdims=True) for total in sums), _ROWS_PER_LINE)
        variance = ((1 + rho) * margin.xx + (1 - rho) * margin.yy) / 2 + sign * root * margin.xy
        return stored(at_least(1 / (1 + bandwidth.variance) - 2 * variance, 0.0) / 2)

    first = lacking(0, 1)
    second = lacking(1, -1)
    local = _Spread.of(sums, 1)
    return local._replace(
        xx=local.xx + (first + second) / (1 + rho),
        xy=local.xy + (first - second) / root,
        yy=local.yy + (first + second) / (1 - rho),
    )


def marginal_influence(scores: Float[Array, "2 n"], nobs: Array, variance: Array) -> Float[Array, "2 n"]:
    """Return the influence that the same smoother has in one dimension, on standard normal data."""
    shrinkage = variance / (1 + variance)
    near = nobs * jnp.sqrt(shrinkage) * jnp.exp(-scores * scores / (2 + 2 * variance))
    distance = scores * scores * shrinkage
    return at_most(1 / near + (1 + distance * distance) / (2 * near + 2), 1.0)

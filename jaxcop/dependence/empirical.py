"""The empirical copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.core.door import in_column_order
from jaxcop.core.inputs import Labels, as_floats, check_unit_interval
from jaxcop.dependence.ranks import as_observations
from jaxcop.runtime.blocks import map_blocks
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import to_device


def empirical_copula(u: ArrayLike, at: ArrayLike) -> Array:
    """Return the share of rows of pseudo-observations ``u``, of shape (n, d), that exceed no entry of each point."""
    rows = as_observations(u)
    points = as_floats(in_column_order(at, Labels.of(u).names, "at"), "at")
    if rows.ndim != 2 or points.shape[-1:] != rows.shape[-1:]:
        raise ValueError(f"u must have shape (n, d) and at shape (..., d), not {rows.shape} and {points.shape}.")
    check_unit_interval(rows, Labels.of(u))
    shares = map_blocks(Partial(_shares), rows.T, points.reshape(-1, rows.shape[1]))
    return to_device(shares.reshape(points.shape[:-1]))


def _shares(columns: Array, points: Array) -> Array:
    return share_below(columns, points.T)


def share_below(columns: Array, points: Array) -> Array:
    """Return the share of (d, n) data below each of (d, k) points, in memory linear in n."""

    def share(point: Array) -> Array:
        below = columns[0] <= point[0]
        for column, limit in zip(columns[1:], point[1:], strict=True):
            below &= column <= limit
        return jnp.sum(below, dtype=np.int32).astype(columns.dtype) / len(below) + 0 * jnp.sum(point)

    return lax.map(share, points.T, batch_size=1024 if is_wide() else 16)

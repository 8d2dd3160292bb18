"""Spreading tied rows. Left at their average rank they fill one cell, and the cells beside it hold no dependence."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.bernstein.kernels import cell_of
from jaxcop.dependence.sample import Sample, evenly_spread
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability

_CELLS = 64
"""A tie that holds the share of two of these cells has the cell of its average rank to itself."""
_FEWEST_ROWS = 10


def with_ties_spread(sample: Sample) -> Sample:
    """Spread the rows of each large tie evenly over the ranks that they share. Other rows stay as they are."""
    values = lax.stop_gradient(sample.u.value)
    weights = lax.stop_gradient(sample.weights)
    shares = jax.vmap(_tied_shares, (0, None))(values, weights)
    starts = jnp.clip(values - shares / 2, 0, 1 - shares)
    spread = Probability.of(starts + shares * evenly_spread(sample.dim, sample.rows, sample.dtype))
    points = Probability(stored(jnp.where(shares > 0, spread.signed, sample.u.signed)))
    return sample.with_columns(sample.columns._replace(upper=points))


def _tied_shares(values: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the share of the weight that each row's tie has, if it is large. Counting by cells spares a sort."""
    cells = cell_of(_CELLS, values)
    counted = jnp.where(weights > 0, cells, _CELLS)
    counts = jax.ops.segment_sum(weights, counted, _CELLS)
    is_one_value = jax.ops.segment_min(values, counted, _CELLS) == jax.ops.segment_max(values, counted, _CELLS)
    shares = counts / counts.sum()
    return jnp.where(is_one_value & (shares >= 2 / _CELLS) & (counts >= _FEWEST_ROWS), shares, 0)[cells]

"""Spreading tied rows over the ranks that they share, for fits that a heap of rows at one point would mislead."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop.dependence.sample import Sample, evenly_spread
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability, cell_of

_CELLS = 64
"""A tie that holds the share of two of these cells has the cell of its average rank to itself."""
_FEWEST_ROWS = 10


def with_ties_spread(sample: Sample) -> Sample:
    """Spread the rows of each large tie evenly. Other rows stay as they are."""
    return _spread(sample, _shares(sample))


def with_joint_ties_spread(pair: Sample) -> Sample:
    """Spread the first variable in the rows where both are tied. That ends the heaps, and blurs least."""
    if pair.columns.lower is not None:
        return pair
    first, second = _shares(pair)
    return _spread(pair, jnp.stack([jnp.where(second > 0, first, 0), jnp.zeros_like(second)]))


def _spread(sample: Sample, shares: Float[Array, "d n"]) -> Sample:
    starts = jnp.clip(lax.stop_gradient(sample.u.value) - shares / 2, 0, 1 - shares)
    spread = Probability.of(starts + shares * evenly_spread(sample.dim, sample.rows, sample.dtype))
    points = Probability(stored(jnp.where(shares > 0, spread.signed, sample.u.signed)))
    return sample.with_columns(sample.columns._replace(upper=points))


def _shares(sample: Sample) -> Float[Array, "d n"]:
    return jax.vmap(_tied_shares, (0, None))(*lax.stop_gradient((sample.u.value, sample.weights)))


def _tied_shares(values: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the share of the weight that each row's tie has, if it is large. Counting by cells spares a sort."""
    cells = cell_of(_CELLS, values)
    counted = jnp.where(weights > 0, cells, _CELLS)
    counts = jax.ops.segment_sum(weights, counted, _CELLS)
    is_one_value = jax.ops.segment_min(values, counted, _CELLS) == jax.ops.segment_max(values, counted, _CELLS)
    shares = counts / counts.sum()
    return jnp.where(is_one_value & (shares >= 2 / _CELLS) & (counts >= _FEWEST_ROWS), shares, 0)[cells]

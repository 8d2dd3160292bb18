"""Ranking discrete data, and the intervals that their values take."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop.core.intervals import Intervals
from jaxcop.dependence.sample import Columns
from jaxcop.numerics.ordering import weight_below_and_above
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.span import Span
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import library


def ranked_intervals(x: Float[Array, "n d"], is_atom: Bool[Array, "n d"], weights: Float[Array, " n"]) -> Intervals:
    """Rank each column among its own observed values. A value that is no atom takes its average rank at both ends."""

    def of_column(values: Array, is_atom: Array) -> tuple[Array, Array]:
        missing = jnp.isnan(values)
        own = jnp.where(missing, 0, weights)
        below, above = weight_below_and_above(lax.stop_gradient(jnp.where(missing, 0, values)), own)
        count = jnp.sum(own)
        average = (below - above + count + 1) / 2
        ends = jnp.where(
            missing[None], jnp.nan, jnp.where(is_atom[None], jnp.stack([count - above, below]), average[None])
        )
        return ends[0] / (count + 1), ends[1] / (count + 1)

    upper, lower = each(of_column, x.T, is_atom.T)
    return Intervals(upper.T, lower.T)


def atoms_of(columns: Columns) -> Float[Array, "d 2 n"]:
    """Give each variable's intervals in order, upper ends first, and then infinities.

    Ranks stop short of 1, so the highest interval is stretched to it if no value lies above.
    """
    upper, lower = columns.ends
    xp = library(upper)
    highest = xp.where(xp.isnan(upper), 0, upper).max(axis=1, keepdims=True)
    ends = xp.stack([xp.where((upper == highest) & _is_within_a_rank_of_one(upper), 1, upper), lower], axis=1)
    return xp.sort(xp.where((upper > lower)[:, None], ends, np.inf), axis=-1)


def snapped(p: Probability, atoms: Float[Array, "2 k"]) -> Span:
    """Return the interval that holds each probability, or the point itself where none does."""
    upper, lower = atoms[:, jnp.minimum(jnp.searchsorted(atoms[0], p.value), atoms.shape[1] - 1)]
    inside = (lower <= p.value) & (p.value <= upper)
    return select(inside, Span(Probability.of(upper), Probability.of(lower)), Span(p, p))


def _is_within_a_rank_of_one(upper: Float[Array, "d n"]) -> Bool[Array, "d n"]:
    return (1 - upper) * (~library(upper).isnan(upper)).sum(axis=1, keepdims=True) <= 1

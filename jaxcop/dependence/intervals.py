"""Ranks with left limits or with gaps. Inside the library they are one table: the values, and then any left limits."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.core.door import Order, arranged
from jaxcop.core.inputs import Labels, Names, as_floats, as_weights, check_finite, check_unit_interval
from jaxcop.core.intervals import Intervals
from jaxcop.dependence.sample import (
    MIN_ROWS,
    Columns,
    Sample,
    check_values,
    guarded_sample,
    moved_inside,
    stand_in,
    warn_about_margins,
)
from jaxcop.numerics.ordering import weight_below_and_above
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.span import Span
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import host, is_concrete, library


def read_table(
    data: Intervals | ArrayLike, order: Order, weights: ArrayLike | None, columns: Names
) -> tuple[Float[Array, "*batch n columns"], Float[Array, "*batch n"], Labels]:
    """Check users' ranks as far as every use of them needs, and lay them out."""
    parts = tuple(data) if isinstance(data, Intervals) else (data,)
    first, weights = arranged(parts[0], "u", order, weights, columns)
    labels = Labels.of(first)
    tables = [as_floats(first, "u"), *(as_floats(arranged(p, "u", order, None, columns)[0], "u") for p in parts[1:])]
    if tables[0].shape != tables[-1].shape or not tables[0].ndim:
        raise ValueError(f"upper and lower must have one shape (..., d), not {tables[0].shape} and {tables[-1].shape}.")
    for table in tables:
        check_unit_interval(table, labels)
    if is_concrete(tables) and np.any(crossed := tables[-1] > tables[0]):
        raise ValueError(f"lower exceeds upper at {labels.first(crossed)}. The order is jc.Intervals(upper, lower).")
    if not is_concrete(tables):
        tables = [jnp.where(tables[-1] > tables[0], jnp.nan, table) for table in tables]
    table = library(tables).concatenate(tables, axis=-1)
    return table, as_weights(weights, table.shape[:-1], table.dtype), labels


def check_table(table: Float[Array, "n columns"], dim: int, weights: Array, labels: Labels, gaps: bool) -> None:
    """Raise for one sample whatever `guarded_table` would flag, and say what its gaps will cost."""
    middles = _middles(table, dim)
    observed = ~np.isnan(middles) & (weights > 0)[:, None]
    if not gaps:
        check_finite(np.where((weights > 0)[:, None], middles, 0.5), labels, "u")
    for j in range(dim):
        if len(np.unique(middles[observed[:, j], j])) < 2:
            raise ValueError(f"{labels.column(j)} of u is constant or empty, so it has no copula. Drop it.")
    filled = np.where(observed, middles, np.asarray(stand_in(dim, len(table), table.dtype)).T)
    check_values(host(filled), weights, labels)
    if table.shape[-1] == dim:
        for j in range(dim):
            warn_about_margins(table[observed[:, j], j : j + 1], Labels((labels.name(j),)))
    if (complete := weights @ observed.all(axis=1)) < MIN_ROWS:
        warn(f"Only {complete:g} rows are complete. An edge whose variables share under {MIN_ROWS} is independence.")


def guarded_table(table: Float[Array, "n columns"], dim: int, weights: Array, gaps: bool) -> tuple[Sample, Array]:
    """Give the sample, and whether it is degenerate, as `guarded_sample` does."""
    middles = _middles(table, dim)
    harmless = stand_in(dim, len(table), table.dtype).T
    missing = jnp.isnan(middles) & gaps
    plain, degenerate = guarded_sample(jnp.where(missing, harmless, middles), weights)
    counted = (weights > 0)[:, None] & ~missing
    inside = (table[:, -dim:] >= 0) & (table[:, -dim:] <= table[:, :dim]) & (table[:, :dim] <= 1)
    varies = jnp.max(jnp.where(counted, middles, 0), axis=0) > jnp.min(jnp.where(counted, middles, 1), axis=0)
    degenerate |= jnp.any(counted & ~inside) | ~jnp.all(varies)
    copies = (1, table.shape[1] // dim)
    sound = jnp.where(jnp.tile(counted & ~degenerate, copies), table, jnp.tile(harmless, copies))
    columns = columns_of(points_moved_inside(sound.T, dim, jnp.sum(weights)), dim)
    return Sample(columns._replace(present=~missing.T | degenerate if gaps else None), plain.row_weights), degenerate


def columns_of(table: Float[Array, "columns n"], dim: int) -> Columns:
    """Read a table whose rows lie along its last axis. NaN marks a missing value."""
    present = ~jnp.isnan(table[:dim] + table[-dim:])
    upper, lower = (Probability.of(jnp.where(present, part, 0.5)) for part in (table[:dim], table[-dim:]))
    return Columns(upper, lower if len(table) > dim else None, present)


def points_moved_inside(table: Float[Array, "columns n"], dim: int, nobs: Array) -> Float[Array, "columns n"]:
    """An interval may end at 0 or 1, but a point may not lie there."""
    is_point = jnp.tile(table[:dim] == table[-dim:], (len(table) // dim, 1))
    return jnp.where(is_point, moved_inside(table, nobs), table)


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


def reranked_table(table: Float[Array, "n columns"], dim: int, weights: Float[Array, " n"]) -> Array:
    ranked = ranked_intervals(table[:, :dim], table[:, :dim] > table[:, -dim:], weights)
    return jnp.asarray(ranked.side_by_side())[:, : table.shape[1]]


def atoms_of(table: Float[Array, "n columns"], dim: int) -> Float[Array, "d 2 n"]:
    """Give each variable's intervals in order, upper ends first, and then infinities.

    Ranks stop short of 1, so the highest interval is stretched to it if no value lies above.
    """
    upper = table[:, :dim].T
    lower = table[:, -dim:].T
    is_highest = (upper == jnp.nanmax(upper, axis=1, keepdims=True)) & _is_within_a_rank_of_one(upper)
    ends = jnp.stack([jnp.where(is_highest, 1, upper), lower], axis=1)
    return jnp.sort(jnp.where((upper > lower)[:, None], ends, jnp.inf), axis=-1)


def snapped(p: Probability, atoms: Float[Array, "2 k"]) -> Span:
    """Give the interval that holds each probability, or the point itself where none does."""
    upper, lower = atoms[:, jnp.minimum(jnp.searchsorted(atoms[0], p.value), atoms.shape[1] - 1)]
    inside = (lower <= p.value) & (p.value <= upper)
    return select(inside, Span(Probability.of(upper), Probability.of(lower)), Span(p, p))


def _is_within_a_rank_of_one(upper: Float[Array, "d n"]) -> Bool[Array, "d n"]:
    return (1 - upper) * jnp.sum(~jnp.isnan(upper), axis=1, keepdims=True) <= 1


def _middles(table: Float[Array, "n columns"], dim: int) -> Float[Array, "n d"]:
    return (table[:, :dim] + table[:, -dim:]) / 2

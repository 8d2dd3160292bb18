"""Walking a vine's trees: up for the density and the Rosenblatt transform, down for its inverse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.pair import PairCopula
from jaxcop.numerics.elementary import tiny
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.tracing import take
from jaxcop.vines.structure import Structure, edge_mask


def floored(p: Probability) -> Array:
    """An h-value as it is passed on: far enough from 0 and 1 that second derivatives stay finite."""
    return p.floored(tiny(p.signed.dtype) ** (1 / 3)).signed


def first_columns(u: Probability) -> Array:
    return jnp.repeat(u.signed, 2, axis=0)


def active_edges(structure: Structure, depth: Array) -> Array:
    return edge_mask(structure.trees, structure.dim) & (np.arange(structure.trees)[:, None] < depth)


def ascend(
    structure: Structure,
    pairs: PairCopula,
    depth: Array,
    u: Probability,
    collect: Callable[[Any, Array, Array, Array], Any],
    collected: Any,
    densities: bool = True,
) -> Any:
    """Fold ``collect(collected, tree, log densities, h-values)`` over the trees, carrying one tree's columns.

    Without ``densities``, they are zero.
    """

    @jax.checkpoint
    def edge(inputs: tuple[PairCopula, Array, Array, Array]) -> tuple[Array, Array]:
        pair, columns, active, passes_on = inputs
        pair, both = pair._at(u), Probability(columns)
        nothing = jnp.zeros_like(columns[0])
        density = lax.cond(active, lambda: pair._logpdf(both), lambda: nothing) if densities else nothing
        return density, lax.cond(passes_on, lambda: floored(pair._both_conditionals(both)), lambda: columns)

    def tree(state: tuple[Array, Any], inputs: tuple) -> tuple[tuple[Array, Any], None]:
        (columns, collected), (t, feeds, pairs, active) = state, inputs
        density, h = lax.map(edge, (pairs, columns[feeds], active, active & (t + densities < depth)))
        return (h.reshape(columns.shape), collect(collected, t, density, h)), None

    trees = (jnp.arange(structure.trees), structure.feeds, pairs, active_edges(structure, depth))
    return lax.scan(tree, (first_columns(u), collected), trees)[0][1]


def rosenblatt(structure: Structure, pairs: PairCopula, depth: Array, u: Probability) -> Probability:
    dim, later = structure.dim, _later_side(structure)
    owner = jnp.take_along_axis(structure.conditioned, later[..., None], axis=-1)[..., 0]
    owner = jnp.where(edge_mask(structure.trees, dim), owner, dim)

    def collect(w: Array, t: Array, _: Array, h: Array) -> Array:
        return w.at[owner[t]].set(h[jnp.arange(dim), later[t]], mode="drop")

    return Probability(ascend(structure, pairs, depth, u, collect, u.signed, densities=False))


def inverse_rosenblatt(structure: Structure, pairs: PairCopula, depth: Array, w: Probability) -> Probability:
    """Draw each variable in turn, inverting its edges from the highest tree down."""
    dim, trees = structure.dim, structure.trees
    level, slot = (part.astype(np.int32) for part in np.nonzero(edge_mask(trees, dim)))
    side = _later_side(structure)[level, slot]
    owner = structure.conditioned[level, slot, side]
    # One table holds the variables, then two rows per edge. Each edge reads two rows and writes up to two.
    offset = (dim + 2 * np.searchsorted(level, np.arange(trees))).astype(np.int32)
    feeds = structure.feeds[level, slot]
    inputs = jnp.where(level[:, None] == 0, feeds // 2, offset[level - 1][:, None] + feeds)
    own, given = (inputs[np.arange(len(level)), s] for s in (side, 1 - side))
    output, height = offset[level] + 2 * slot + side, dim + 2 * len(level)
    partner = output + 1 - 2 * side
    wanted = jnp.zeros(height, bool).at[given].set(True)[partner]
    top = jnp.arange(dim, dtype=jnp.int32).at[owner].max(output)
    schedule = jnp.argsort(jnp.argsort(structure.order)[owner] * trees - level)

    @jax.checkpoint
    def invert(
        pair: PairCopula, known: Array, q: Array, first: Array, active: Array, wanted: Array
    ) -> tuple[Array, Array]:
        drawn = lax.cond(active, lambda: floored(pair._quantile(Probability(known), Probability(q), first)), lambda: q)
        h = lax.cond(
            active & wanted,
            lambda: floored(pair._conditional(Probability(drawn), Probability(known), ~first)),
            lambda: known,
        )
        return drawn, h

    def edge(table: Array, step: tuple) -> tuple[Array, None]:
        t, e, side, own, given, output, partner, wanted = step
        pair = take(pairs, (t, e))._at(Probability(table[:dim]))
        drawn, h = invert(pair, table[given], table[output], side == 1, t < depth, wanted)
        return lax.dynamic_update_index_in_dim(
            lax.dynamic_update_index_in_dim(table, drawn, own, 0), h, partner, 0
        ), None

    table = jnp.full((height, w.signed.shape[1]), 0.5, w.signed.dtype).at[top].set(w.signed)
    steps = take((level, slot, side, own, given, output, partner, wanted), schedule)
    return Probability(lax.scan(edge, table, steps)[0][:dim])


def _later_side(structure: Structure) -> Array:
    """For each edge, which of its conditioned variables is drawn later."""
    turn = jnp.argsort(structure.order)[structure.conditioned]
    return (turn[..., 1] > turn[..., 0]).astype(jnp.int32)

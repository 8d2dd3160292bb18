"""Walking a vine's trees: up for the density and the Rosenblatt transform, down for its inverse."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxcop.copulas.pair import PairCopula
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.mapping import nan_unless
from jaxcop.runtime.tracing import Tree, take
from jaxcop.vines.step import first_columns, floored, tree_step
from jaxcop.vines.structure import Structure, edge_mask


def active_edges(structure: Structure, depth: Array) -> Array:
    return edge_mask(structure.trees, structure.dim) & (np.arange(structure.trees)[:, None] < depth)


def ascend(
    structure: Structure,
    pairs: PairCopula,
    depth: Array,
    sample: Sample,
    collect: Callable[[Tree, Array, Array, Array], Tree],
    collected: Tree,
    densities: bool = True,
) -> Tree:
    """Fold ``collect(collected, tree, log densities, h-values)`` over the trees, carrying one tree's columns.

    Without ``densities``, they are None.
    """
    visit = Partial(_density if densities else _no_density)

    def tree(state: tuple[Columns, Tree], inputs: tuple) -> tuple[tuple[Columns, Tree], None]:
        columns, collected = state
        t, feeds, pairs = inputs
        count = (structure.dim - 1 - t) * (t < depth)
        passes_on = t + densities < depth
        density, following = tree_step(visit, sample, columns, feeds, pairs, count, passes_on, recompute=True)
        h = following.upper.signed.reshape(structure.dim, 2, -1)
        return (following, collect(collected, t, density, h)), None

    trees = (jnp.arange(structure.trees), structure.feeds, pairs)
    (_, collected), _ = lax.scan(tree, (first_columns(sample), collected), trees)
    return collected


def _density(edge: Sample, pair: PairCopula) -> tuple[Array, PairCopula]:
    pair = pair.at_rows(edge)
    return pair.row_logliks(edge), pair


def _no_density(edge: Sample, pair: PairCopula) -> tuple[None, PairCopula]:
    return None, pair.at_rows(edge)


def rosenblatt(structure: Structure, pairs: PairCopula, depth: Array, u: Probability) -> Probability:
    dim = structure.dim
    later = _later_side(structure)
    owner = jnp.take_along_axis(structure.conditioned, later[..., None], axis=-1)[..., 0]
    owner = jnp.where(edge_mask(structure.trees, dim), owner, dim)

    def collect(w: Array, t: Array, _: Array, h: Array) -> Array:
        return w.at[owner[t]].set(h[jnp.arange(dim), later[t]], mode="drop")

    return Probability(ascend(structure, pairs, depth, Sample.of(u), collect, u.signed, densities=False))


def inverse_rosenblatt(structure: Structure, pairs: PairCopula, depth: Array, w: Probability) -> Probability:
    """Draw each variable in turn, inverting its edges from the highest tree down."""
    dim = structure.dim
    trees = structure.trees
    level, slot = (part.astype(np.int32) for part in np.nonzero(edge_mask(trees, dim)))
    side = _later_side(structure)[level, slot]
    owner = structure.conditioned[level, slot, side]
    # One table holds the variables, then two rows per edge. Each edge reads two rows and writes up to two.
    offset = (dim + 2 * np.searchsorted(level, np.arange(trees))).astype(np.int32)
    feeds = structure.feeds[level, slot]
    inputs = jnp.where(level[:, None] == 0, feeds // 2, offset[level - 1][:, None] + feeds)
    own, given = (inputs[np.arange(len(level)), s] for s in (side, 1 - side))
    output = offset[level] + 2 * slot + side
    height = dim + 2 * len(level)
    partner = output + 1 - 2 * side
    wanted = jnp.zeros(height, bool).at[given].set(True)[partner]
    top = jnp.arange(dim, dtype=jnp.int32).at[owner].max(output)
    schedule = jnp.argsort(jnp.argsort(structure.order)[owner] * trees - level)

    @jax.checkpoint
    def invert(
        pair: PairCopula, known: Array, q: Array, first: Array, active: Array, wanted: Array
    ) -> tuple[Array, Array]:
        target = Probability(nan_unless(active, q))
        drawn = lax.cond(
            active, lambda: floored(pair.conditional_quantile(Probability(known), target, first)).signed, lambda: q
        )
        h = lax.cond(
            active & wanted,
            lambda: floored(pair.conditional_cdf(Probability(drawn), Probability(known), ~first)).signed,
            lambda: known,
        )
        return drawn, h

    def edge(table: Array, step: tuple) -> tuple[Array, None]:
        t, e, side, own, given, output, partner, wanted = step
        known = Sample.of(Probability(table[:dim]))
        pair = take(pairs, (t, e)).at_rows(replace(known, variables=known.columns))
        drawn, h = invert(pair, table[given], table[output], side == 1, t < depth, wanted)
        table = lax.dynamic_update_index_in_dim(table, drawn, own, 0)
        return lax.dynamic_update_index_in_dim(table, h, partner, 0), None

    table = jnp.full((height, w.signed.shape[1]), 0.5, w.signed.dtype).at[top].set(w.signed)
    steps = take((level, slot, side, own, given, output, partner, wanted), schedule)
    return Probability(lax.scan(edge, table, steps)[0][:dim])


def _later_side(structure: Structure) -> Array:
    """Tell, for each edge, which of its conditioned variables is drawn later."""
    turn = jnp.argsort(structure.order)[structure.conditioned]
    return (turn[..., 1] > turn[..., 0]).astype(jnp.int32)

"""Walking a vine's trees: up for the density and the Rosenblatt transform, down for its inverse."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int

from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.fusion import apart
from jaxcop.numerics.probability import Probability, select
from jaxcop.runtime.mapping import nan_unless, only_if
from jaxcop.runtime.room import scan_first
from jaxcop.runtime.tracing import Tree, host, library, take
from jaxcop.vines.step import Extras, Visit, first_columns, floored, tree_step
from jaxcop.vines.structure import Structure, edge_mask

Measured = TypeVar("Measured")


def active_edges(structure: Structure, depth: Array) -> Array:
    """Mark the slots that hold an edge in use, for one vine or a batch."""
    xp = library(structure._holds_edge, depth)
    levels = np.broadcast_to(np.arange(structure.trees)[:, None], structure.feeds.shape[:-1])
    return xp.where(structure._holds_edge, levels, structure.trees) < xp.asarray(depth)[..., None, None]


class Passing(NamedTuple):
    """A `Passing` holds an edge's pair, and whether the next tree reads each of its conditional cdfs."""

    pair: PairCopula
    is_read: Bool[Array, "2"]

    @staticmethod
    def of_vine(structure: Structure, pairs: PairCopula, depth: Array) -> "Passing":
        shape = structure.feeds.shape
        is_reader = active_edges(structure, depth)[1:, :, None]
        levels = np.arange(structure.trees - 1)[:, None, None]
        is_read = jnp.zeros((structure.trees, 2 * structure.dim), bool).at[levels, structure.feeds[1:]].max(is_reader)
        return Passing(pairs, is_read.reshape(shape))


class Densities(NamedTuple):
    logs: Array
    is_floored: Array


def densities(edge: Sample, own: Passing) -> tuple[Densities, PairCopula | Columns]:
    pair = own.pair._at_rows(edge)
    if not isinstance(pair, SelectedPair) or not edge.is_plain:
        return Densities(*pair._logliks_and_floors(edge)), pair
    logliks, h = pair._density_and_conditionals(edge.u, own.is_read)
    return Densities(logliks, jnp.zeros(logliks.shape, bool)), Columns(h)


def inputs(edge: Sample, pair: PairCopula) -> tuple[Array, PairCopula]:
    return edge.u.value, pair._at_rows(edge)


def _no_density(edge: Sample, own: Passing) -> tuple[None, PairCopula]:
    return None, own.pair._at_rows(edge)


def ascend(
    structure: Structure,
    pairs: PairCopula,
    depth: Array,
    sample: Sample,
    collect: Callable[[Tree, Array, Measured, Columns], Tree],
    collected: Tree,
    measure: Visit[Passing, Measured],
) -> Tree:
    """Fold ``collect(collected, tree, each edge's measure, h-values)`` over the trees, carrying one tree's columns."""
    visit = Partial(measure)

    def tree(state: tuple[Columns, Tree], inputs: tuple) -> tuple[tuple[Columns, Tree], None]:
        t, feeds, extras, edges = inputs
        count = edges * (t < depth)

        def climbed() -> tuple[Columns, Tree]:
            columns, collected = state
            passes_on = t + (measure is not _no_density) < depth
            measured, following = tree_step(visit, sample, columns, feeds, extras, count, passes_on, recompute=True)
            h = jax.tree.map(lambda part: part.reshape(structure.dim, 2, -1), following)
            return following, collect(collected, t, measured, h)

        return only_if(t < depth, climbed, state) if structure._has_room else climbed(), None

    extras = Passing.of_vine(structure, pairs, depth)
    trees = (jnp.arange(structure.trees), structure.feeds, extras, structure._holds_edge.sum(axis=1))
    (_, collected), _ = lax.scan(tree, (first_columns(sample), collected), trees)
    return collected


def visit_edges(structure: Structure, depth: Array, sample: Sample, visit: Visit[Extras, Tree], extras: Extras) -> Tree:
    """Visit every edge in use, tree by tree. The extras and the results are laid out like the structure's edges."""

    def tree(columns: Columns, inputs: tuple) -> tuple[Columns, Tree]:
        results, following = tree_step(visit, sample, columns, *inputs)
        return following, results

    counts = active_edges(structure, depth).sum(axis=1)
    trees = depth if sample.has_room else None
    return scan_first(trees, tree, first_columns(sample), (structure.feeds, extras, counts))[1]


def rosenblatt(structure: Structure, pairs: PairCopula, depth: Array, u: Columns) -> Columns:
    dim = structure.dim
    later = _later_side(structure)
    owner = jnp.take_along_axis(structure.conditioned, later[..., None], axis=-1)[..., 0]
    owner = jnp.where(structure._holds_edge, owner, dim)

    def collect(w: Columns, t: Array, _: None, h: Columns) -> Columns:
        return jax.tree.map(lambda w, h: w.at[owner[t]].set(h[jnp.arange(dim), later[t]], mode="drop"), w, h)

    return ascend(structure, pairs, depth, Sample(u, jnp.ones_like(u.upper.signed[0])), collect, u, _no_density)


class Wiring(NamedTuple):
    """For each edge, it holds its place and the rows that it reads and writes in one table.

    The table holds the variables, and then two rows for each edge.
    """

    level: Array
    slot: Array
    side: Array
    own: Array
    """The row of the variable that is drawn later, given the edge's conditioning variables."""
    given: Array
    """That of the other variable."""
    output: Array
    """That of the later variable, given the other too."""
    partner: Array
    wanted: Array
    """Whether a later edge reads ``partner``."""


def wiring_of(structure: Structure) -> tuple[Wiring, Int[Array, " edges"], Int[Array, " d"]]:
    """Return the wiring, each edge's later variable, and each variable's row given all that are drawn before it."""
    dim = structure.dim
    level, slot = (part.astype(np.int32) for part in np.nonzero(edge_mask(structure.trees, dim)))
    side = _later_side(structure)[level, slot]
    owner = structure.conditioned[level, slot, side]
    offset = (dim + 2 * np.searchsorted(level, np.arange(structure.trees))).astype(np.int32)
    feeds = structure.feeds[level, slot]
    inputs = jnp.where(level[:, None] == 0, feeds // 2, offset[level - 1][:, None] + feeds)
    own, given = (inputs[np.arange(len(level)), s] for s in (side, 1 - side))
    output = offset[level] + 2 * slot + side
    partner = output + 1 - 2 * side
    is_edge = structure._holds_edge[level, slot]
    # One scatter serves twice, to save launches: it finds each variable's last row, and marks the rows that are read.
    places = jnp.concatenate([owner, dim + given])
    marks = jnp.zeros(2 * dim + 2 * len(level), jnp.int32).at[places].max(jnp.tile(is_edge * output, 2))
    top = jnp.maximum(marks[:dim], np.arange(dim, dtype=np.int32))
    wanted = marks[dim + partner] > 0
    return Wiring(host(level), host(slot), side, own, given, output, partner, wanted), owner, top


def in_order(structure: Structure, times: Int[Array, " visits"]) -> tuple[Array, Array | None]:
    """Sort one or more visits to each edge by their times. If some are to spare edges, count the others."""
    if not structure._has_room:
        return jnp.argsort(times), None
    is_real = jnp.resize(structure._holds_edge[edge_mask(structure.trees, structure.dim)], times.shape)
    return jnp.argsort(jnp.where(is_real, times, times.max() + 1)), is_real.sum()


def pair_at(pairs: PairCopula, edge: Wiring, variables: Float[Array, "d n"]) -> PairCopula:
    known = Sample.of(Probability(variables))
    return take(pairs, (edge.level, edge.slot))._at_rows(replace(known, variables=known.columns))


def _descend(pairs: PairCopula, depth: Array, dim: int, table: Array, edge: Wiring) -> Array:
    """Invert one edge."""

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

    pair = pair_at(pairs, edge, table[:dim])
    # Fused with the formulas, reading and writing the table would make a GPU copy all of it for each edge.
    rows = apart((table[edge.given], table[edge.output]))
    drawn, h = apart(invert(pair, *rows, edge.side == 1, edge.level < depth, edge.wanted))
    table = lax.dynamic_update_index_in_dim(table, drawn, edge.own, 0)
    return lax.dynamic_update_index_in_dim(table, h, edge.partner, 0)


def inverse_rosenblatt(structure: Structure, pairs: PairCopula, depth: Array, w: Probability) -> Probability:
    """Draw each variable in turn, inverting its edges from the highest tree down."""
    dim = structure.dim
    wiring, owner, top = wiring_of(structure)
    schedule, count = in_order(structure, turns(structure)[owner] * structure.trees - wiring.level)
    table = jnp.full((dim + 2 * len(owner), w.signed.shape[1]), 0.5, w.signed.dtype).at[top].set(w.signed)
    table, _ = scan_first(
        count, lambda table, edge: (_descend(pairs, depth, dim, table, edge), None), table, take(wiring, schedule)
    )
    return Probability(table[:dim])


def cdf(structure: Structure, pairs: PairCopula, depth: Array, u: Probability, noise: Float[Array, "d draws"]) -> Array:
    """Integrate the density below one point, by Genz's separation of variables.

    Each variable in turn gives the chance that it is below its limit, and is then drawn below it. The mean product of
    those chances is smooth in the point and the parameters, and keeps its relative accuracy in the tail.
    """
    dim = structure.dim
    wiring, owner, top = wiring_of(structure)
    first = structure.order[0]
    turn = 2 * structure.trees * turns(structure)[owner]
    schedule = jnp.argsort(jnp.concatenate([turn + wiring.level, turn + 2 * structure.trees - 1 - wiring.level]))
    edges = schedule % len(owner)

    def climb(table: Array, chance: Array, edge: Wiring, variable: Array) -> tuple[Array, Array]:
        pair = pair_at(pairs, edge, table[:dim])
        own = Probability(table[edge.own])
        given = Probability(table[edge.given])
        limit = lax.cond(edge.level < depth, lambda: pair.conditional_cdf(given, own, edge.side == 1), lambda: own)
        is_last = edge.output == top[variable]
        passed = select(is_last, Probability.of(noise[variable] * limit.value), limit)
        return table.at[edge.output].set(passed.signed), chance * jnp.where(is_last, limit.value, 1)

    def descend(table: Array, chance: Array, edge: Wiring, variable: Array) -> tuple[Array, Array]:
        return _descend(pairs, depth, dim, table, edge), chance

    def step(state: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], None]:
        upward, *where = inputs
        return lax.cond(upward, climb, descend, *state, *where), None

    table = jnp.full((dim + 2 * len(owner), noise.shape[1]), 0.5, noise.dtype).at[:dim].set(u.signed[:, None])
    table = table.at[first].set(Probability.of(noise[first] * u.value[first]).signed)
    start = table, jnp.full(noise.shape[1], u.value[first])
    (_, chance), _ = lax.scan(step, start, (schedule < len(owner), take(wiring, edges), owner[edges]))
    return chance.mean()


def turns(structure: Structure) -> Array:
    """Give each variable's place in the order. A comparison fuses with its neighbours, where a sort is a launch."""
    places = jnp.arange(structure.dim)
    return jnp.sum(jnp.where(structure.order[None] == places[:, None], places[None], 0), axis=1)


def _later_side(structure: Structure) -> Array:
    """Tell, for each edge, which of its conditioned variables is drawn later."""
    turn = turns(structure)[structure.conditioned]
    return (turn[..., 1] > turn[..., 0]).astype(jnp.int32)

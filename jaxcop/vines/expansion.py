"""The derivatives of a parametric vine's likelihood, by the chain rule from those of each edge.

Each family is differentiated once, forwards and on its own, which compiles and runs several times as fast as
differentiating the whole vine twice.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.selected import SelectedPair, width_of
from jaxcop.core.likelihood import Derivatives, Slopes
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.blocks import map_blocks_of_each
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import each, only_if
from jaxcop.runtime.rehearsal import current_rehearsal
from jaxcop.runtime.tracing import Tree, blank, cast, host, is_concrete
from jaxcop.runtime.xla import on_host
from jaxcop.vines.passes import Passing, active_edges
from jaxcop.vines.structure import Structure

_MOST_BYTES = 1 << 29
_OUTPUTS = 3


class _Edge(NamedTuple):
    """An edge's outputs, which are its log density and its two conditional cdfs, with their derivatives.

    The variables are its two columns and then its parameters. A change in any probability is counted as a share of
    its tail, which keeps every term finite.
    """

    outputs: Float[Array, "outputs n"]
    slopes: Float[Array, "variables outputs n"]
    bends: Float[Array, "pairs outputs n"]
    """The lower triangle of the second derivatives, by rows."""

    def pushed(self, moves: Float[Array, "variables n"]) -> Float[Array, "outputs n"]:
        return _added(slope * move[None] for slope, move in zip(self.slopes, moves, strict=True))

    def pulled(self, worth: Float[Array, "outputs n"]) -> Float[Array, "variables n"]:
        return _added(self.slopes[:, k] * worth[k][None] for k in range(_OUTPUTS))

    def bent(self, worth: Float[Array, "outputs n"], moves: Float[Array, "variables n"]) -> Float[Array, "variables n"]:
        """Return the change in `pulled` as the variables move."""
        lower = stored(_added(self.bends[:, k] * worth[k][None] for k in range(_OUTPUTS)))
        places = np.zeros((len(moves), len(moves)), int)
        places[np.tril_indices(len(moves))] = np.arange(len(lower))
        places = np.maximum(places, places.T)
        return jnp.stack(
            [stored(_added(lower[k] * move for k, move in zip(row, moves, strict=True))) for row in places]
        )


def _added(terms: Iterable[Array]) -> Array:
    """Add a few arrays elementwise, since a CPU is slow at reducing all but the last axis."""
    return reduce(jnp.add, terms)


@final
class _Expansion(Derivatives):
    edges: _Edge
    """With two first axes, laid out like the feeds. Those that are not in use are zeros."""
    feeds: Int[Array, "trees d 2"]
    counts: Int[Array, " trees"]
    """Of the edges in use."""
    data: Sample

    def row_logliks(self) -> Float[Array, " n"]:
        return jnp.sum(self.edges.outputs[:, :, 0], axis=(0, 1))

    def along(self, slot: Array, stage: Array, by_data: bool) -> Slopes:
        trees, dim, variables, _, n = self.edges.slopes.shape
        columns, weights = self.data.u.signed, self.data.row_weights
        units = (np.arange(trees * dim * (variables - 2)) == slot).astype(columns.dtype).reshape(trees, dim, -1)
        levels = jnp.arange(trees)
        is_counted = (stage < 0) | (levels == stage)
        is_reached = ((stage < 0) | (levels <= stage)) & (self.counts > 0)
        nothing = jnp.zeros((2 * dim, n), columns.dtype)

        def over_edges(function: Callable[..., Tree], t: Array, *items: Array) -> Tree:
            def at(e: Array, *own: Array) -> Tree:
                return function(jax.tree.map(lambda table: jnp.asarray(table)[t, e], self.edges), *own)

            return each(at, jnp.arange(dim), *items, count=jnp.asarray(self.counts)[t])

        def upward(moved: Array, tree: tuple) -> tuple[Array, tuple]:
            t, feeds, unit = tree

            def pushed(edge: _Edge, feeds: Array, unit: Array) -> tuple[Array, Array]:
                changes = stored(edge.pushed(_moves(moved[feeds], unit)))
                return changes[0], changes[1:]

            def visit() -> tuple[Array, Array]:
                scores, following = over_edges(pushed, t, feeds, unit)
                return following.reshape(nothing.shape), scores.sum(axis=0)

            following, scores = only_if(is_reached[t], visit, (moved, nothing[0]))
            return following, (moved, scores)

        moved, scores = lax.scan(upward, nothing, (levels, self.feeds, units))[1]

        def downward(later: Float[Array, "2 columns n"], tree: tuple) -> tuple[Array, Array]:
            """Carry what each column is worth to the likelihood, and the change in that."""
            t, feeds, unit = tree
            own = jnp.stack([weights * is_counted[t], 0 * weights])[:, None]

            def pulled(edge: _Edge, feeds: Array, unit: Array, outputs: Array) -> tuple[Array, Array]:
                worth, change = stored(jnp.concatenate([own, outputs], axis=1))
                bent = edge.bent(worth, _moves(moved[t, feeds], unit))
                found = jnp.stack([stored(edge.pulled(worth)), stored(edge.pulled(change) + bent)])
                return found[:, :2], found[1, 2:].sum(axis=-1)

            def visit() -> tuple[Array, Array]:
                inputs, slopes = over_edges(pulled, t, feeds, unit, later.reshape(2, dim, 2, n).swapaxes(0, 1))
                return jnp.zeros_like(later).at[:, feeds].add(inputs.swapaxes(0, 1)), slopes

            return only_if(is_reached[t], visit, (later, jnp.zeros_like(units[0])))

        start = jnp.stack([nothing, nothing])
        (_, change), slopes = lax.scan(downward, start, (levels, self.feeds, units), reverse=True)
        data = Sample.of(Probability(change.reshape(dim, 2, n).sum(axis=1) / jnp.abs(columns))) if by_data else None
        return Slopes(jnp.sum(jnp.where(is_counted[:, None], scores, 0), axis=0), slopes.ravel(), data)


def _moves(of_columns: Float[Array, "2 n"], of_parameters: Array) -> Float[Array, "variables n"]:
    repeated = jnp.broadcast_to(of_parameters[:, None], (len(of_parameters), of_columns.shape[1]))
    return stored(jnp.concatenate([of_columns, repeated]))


def expansion(structure: Structure, pairs: PairCopula, depth: Array, data: Sample) -> Derivatives | None:
    """Return None unless the pairs are parametric, the data are plain, and all the derivatives fit in memory."""
    if not isinstance(pairs, SelectedPair) or not data.is_plain:
        return None
    u = data.u.signed
    variables = 2 + width_of(pairs.families)
    in_use = active_edges(structure, depth)
    counts = in_use.sum(axis=1).astype(np.int32)
    is_known = on_host() and is_concrete((structure, pairs, depth, u))
    edges = int(counts.sum()) if is_known else in_use.size
    if edges * data.rows * u.dtype.itemsize * _OUTPUTS * (variables + 1) * (variables + 2) // 2 > _MOST_BYTES:
        return None
    if is_known:
        rows = 1 + np.flatnonzero(data.row_weights)[-1] if structure._has_room else data.rows
        feeds, known, trips, points = jax.device_get((structure.feeds, pairs, counts, u))
        tables = _family_by_family(feeds, known, trips, points, int(rows))
        return _Expansion(tables, structure.feeds, counts, data)

    def tree(columns: Array, inputs: tuple) -> tuple[Array, _Edge]:
        count, feeds, own = inputs
        edges = each(_expanded, own, columns[feeds], count=count)
        following = edges.outputs[:, 1:].reshape(columns.shape)
        return jnp.where(following == 0, 0.5, following), edges

    trees = (counts, structure.feeds, Passing.of_vine(structure, cast(pairs, u.dtype), depth))
    return _Expansion(lax.scan(tree, jnp.repeat(u, 2, axis=0), trees)[1], structure.feeds, counts, data)


def _family_by_family(feeds: np.ndarray, pairs: SelectedPair, counts: np.ndarray, u: np.ndarray, rows: int) -> _Edge:
    """Fill in the first ``rows`` rows. Each family has a program that serves every vine, and they compile together."""
    dim, n = u.shape
    values = np.asarray(pairs.values, u.dtype)
    variables = 2 + values.shape[-1]
    sizes = ((_OUTPUTS,), (variables, _OUTPUTS), (variables * (variables + 1) // 2, _OUTPUTS))
    tables = [blank((*feeds.shape[:2], *size, n), u.dtype) for size in sizes]
    columns = np.repeat(u[:, :rows], 2, axis=0)

    def expanded(k: int, t: int, slots: np.ndarray, inputs: np.ndarray) -> _Edge:
        families = (pairs.families[k],)
        own = values[t, slots, : width_of(families)]
        members = SelectedPair(families, host(np.zeros(len(slots), np.int32)), pairs.rotation[t, slots], host(own))
        return map_blocks_of_each(_expanded, Passing(members, host(np.ones((len(slots), 2), bool))), inputs[slots])

    if current_rehearsal():  # so that no later vine waits for a family
        for k in range(len(pairs.families)):
            expanded(k, 0, np.zeros(1, int), columns[None, :2])
        return _Edge(*map(host, tables))
    for t in np.flatnonzero(counts).tolist():
        inputs = columns[feeds[t]]
        for k in np.unique(pairs.index[t, : counts[t]]):
            slots = np.flatnonzero(pairs.index[t, : counts[t]] == k)
            edges = expanded(k, t, slots, inputs)
            for table, part in zip(tables, edges, strict=True):
                table[t, slots, : part.shape[1], ..., :rows] = part
            columns.reshape(dim, 2, rows)[slots] = edges.outputs[:, 1:]
    return _Edge(*map(host, tables))


@compiled()
def _expanded(own: Passing, inputs: Float[Array, "2 n"]) -> _Edge:
    pair = own.pair
    assert isinstance(pair, SelectedPair)
    variables = 2 + len(pair.values)
    later, earlier = np.tril_indices(variables)

    def outputs(signed: Array, values: Array) -> tuple[Array, Array]:
        density, h = pair.with_values(values)._density_and_conditionals(Probability(signed), own.is_read)
        return stored(density), stored(h.signed)

    def direction(variable: Array) -> tuple[Array, Array]:
        chosen = (np.arange(variables) == variable).astype(inputs.dtype)
        return chosen[:2, None] * jnp.abs(inputs), chosen[2:]

    def terms(i: Array, j: Array) -> list[Float[Array, "outputs n"]]:
        def along_j(*at: Array) -> tuple:
            return jax.jvp(outputs, at, direction(j))

        (value, slope), (_, bend) = jax.jvp(along_j, (inputs, pair.values), direction(i))
        tail = jnp.abs(value[1])
        parts = [value, (slope[0], slope[1] / tail), (bend[0], bend[1] / tail)]
        return [jnp.concatenate([density[None], h]) for density, h in parts]

    in_use = 2 + jnp.asarray([len(family.parameters) for family in pair.families])[pair.index]
    values, slopes, bends = each(terms, earlier, later, count=in_use * (in_use + 1) // 2)
    return _Edge(values[0], slopes[np.flatnonzero(earlier == later)], bends)

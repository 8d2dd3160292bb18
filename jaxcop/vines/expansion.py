"""The derivatives of a parametric vine's likelihood, by the chain rule from those of each edge.

Each family is differentiated once, forwards and on its own, which compiles and runs several times as fast as
differentiating the whole vine twice.
"""

from collections.abc import Iterable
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
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import each, only_if
from jaxcop.runtime.tracing import cast, host, is_concrete, pad_rows, padded_length
from jaxcop.runtime.xla import on_host
from jaxcop.vines.step import floored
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
    data: Sample

    def row_logliks(self) -> Float[Array, " n"]:
        return jnp.sum(self.edges.outputs[:, :, 0], axis=(0, 1))

    def along(self, slot: Array, stage: Array, by_data: bool) -> Slopes:
        trees, dim, variables, _, n = self.edges.slopes.shape
        columns, weights = self.data.u.signed, self.data.row_weights
        units = (np.arange(trees * dim * (variables - 2)) == slot).astype(columns.dtype).reshape(trees, dim, -1)
        levels = jnp.arange(trees)
        counts = (stage < 0) | (levels == stage)
        is_reached = (stage < 0) | (levels <= stage)
        nothing = jnp.zeros((2 * dim, n), columns.dtype)

        def upward(moved: Array, tree: tuple) -> tuple[Array, tuple]:
            edges, feeds, unit = tree
            moves = jnp.concatenate([moved[feeds], jnp.broadcast_to(unit[..., None], (*unit.shape, n))], axis=1)
            changes = stored(jax.vmap(_Edge.pushed)(edges, stored(moves)))
            return changes[:, 1:].reshape(nothing.shape), (moves, changes[:, 0].sum(axis=0))

        moves, scores = lax.scan(upward, nothing, (self.edges, self.feeds, units))[1]

        def downward(later: Float[Array, "2 columns n"], tree: tuple) -> tuple[Array, Array]:
            """Carry what each column is worth to the likelihood, and the change in that."""
            t, feeds, is_counted = tree

            def visit() -> tuple[Array, Array]:
                edges, own_moves = jax.tree.map(lambda table: jnp.asarray(table)[t], (self.edges, moves))
                own = jnp.broadcast_to(jnp.stack([weights * is_counted, 0 * weights])[:, None, None], (2, dim, 1, n))
                worth, change = stored(jnp.concatenate([own, later.reshape(2, dim, 2, n)], axis=2))
                pulled = jax.vmap(_Edge.pulled)
                bent = jax.vmap(_Edge.bent)(edges, worth, own_moves)
                found = jnp.stack([stored(pulled(edges, worth)), stored(pulled(edges, change) + bent)])
                return jnp.zeros_like(later).at[:, feeds].add(found[:, :, :2]), found[1, :, 2:].sum(axis=-1)

            return only_if(is_reached[t], visit, (later, jnp.zeros_like(units[0])))

        start = jnp.stack([nothing, nothing])
        (_, change), slopes = lax.scan(downward, start, (levels, self.feeds, counts), reverse=True)
        data = Sample.of(Probability(change.reshape(dim, 2, n).sum(axis=1) / jnp.abs(columns))) if by_data else None
        return Slopes(jnp.sum(jnp.where(counts[:, None], scores, 0), axis=0), slopes.ravel(), data)


def expansion(structure: Structure, pairs: PairCopula, depth: Array, data: Sample) -> Derivatives | None:
    """Return None unless the pairs are parametric, the data are plain, and all the derivatives fit in memory."""
    if not isinstance(pairs, SelectedPair) or not data.is_plain:
        return None
    u = data.u.signed
    variables = 2 + width_of(pairs.families)
    if structure.trees * u.size * u.dtype.itemsize * _OUTPUTS * (variables + 1) * (variables + 2) // 2 > _MOST_BYTES:
        return None
    if on_host() and is_concrete((structure, pairs, depth, u)):
        return _Expansion(_family_by_family(*jax.device_get((structure.feeds, pairs, depth, u))), structure.feeds, data)

    def tree(columns: Array, inputs: tuple) -> tuple[Array, _Edge]:
        t, feeds, own = inputs
        edges = each(_expanded, own, columns[feeds], count=(structure.dim - 1 - t) * (t < depth))
        following = edges.outputs[:, 1:].reshape(columns.shape)
        return jnp.where(following == 0, 0.5, following), edges

    trees = (jnp.arange(structure.trees), structure.feeds, cast(pairs, u.dtype))
    return _Expansion(lax.scan(tree, jnp.repeat(u, 2, axis=0), trees)[1], structure.feeds, data)


def _family_by_family(feeds: np.ndarray, pairs: SelectedPair, depth: np.ndarray, u: np.ndarray) -> _Edge:
    """Compile only the families in use, each into a program that serves every vine."""
    dim, n = u.shape
    values = np.asarray(pairs.values, u.dtype)
    variables = 2 + values.shape[-1]
    sizes = ((_OUTPUTS,), (variables, _OUTPUTS), (variables * (variables + 1) // 2, _OUTPUTS))
    tables = [np.zeros((*feeds.shape[:2], *size, n), u.dtype) for size in sizes]
    columns = np.repeat(pad_rows(u, padded_length(n, batch=False), 1, 0.5), 2, axis=0)
    for t in range(int(depth)):
        inputs = columns[feeds[t]]
        for slot in range(dim - 1 - t):
            families = (pairs.families[pairs.index[t, slot]],)
            own = host(values[t, slot, : width_of(families)])
            pair = SelectedPair(families, host(np.int32(0)), host(np.int32(pairs.rotation[t, slot])), own)
            edge = jax.device_get(_expanded(pair, host(inputs[slot])))
            for table, part in zip(tables, edge, strict=True):
                table[t, slot, : len(part)] = part[..., :n]
            columns[2 * slot : 2 * slot + 2] = edge.outputs[1:]
    return _Edge(*map(host, tables))


@compiled()
def _expanded(pair: SelectedPair, inputs: Float[Array, "2 n"]) -> _Edge:
    variables = 2 + len(pair.values)
    later, earlier = np.tril_indices(variables)

    def outputs(signed: Array, values: Array) -> tuple[Array, Array]:
        u = Probability(signed)
        moved = pair.with_values(values)
        return stored(moved.log_density(u)), stored(floored(moved._both_conditionals(u)).signed)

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

"""Choosing one tree (Dißmann et al. 2013), in arrays of fixed size."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.tracing import host

_EXACT_PATH_LIMIT = 7


class Nodes(NamedTuple):
    """`Nodes` holds the nodes of the tree to be chosen, which are the edges of the one before."""

    ends: Int[Array, "d 2"]
    size: Array
    early: Bool[Array, " d"]
    """Whether all of a node's variables are ones that will be conditioned on."""

    @staticmethod
    def first(early: Bool[Array, " d"], size: Array | int) -> "Nodes":
        # Variables count as edges to one common end, so that any two may be joined.
        ends = np.stack([np.arange(len(early)), np.full(len(early), -1)], axis=1).astype(np.int32)
        return Nodes(host(ends), jnp.int32(size), early)

    def joins(self) -> tuple[Bool[Array, "d d"], Int[Array, "d d 2"]]:
        """Tell which two nodes share an end, and the columns that an edge between them takes."""
        index = jnp.arange(len(self.ends), dtype=jnp.int32)
        shared = (self.ends[:, None, :, None] == self.ends[None, :, None, :]).any(axis=3)
        real = index < self.size
        column = 2 * index[:, None] + shared[..., 0]
        allowed = shared.any(axis=2) & real[:, None] & real[None] & (index[:, None] != index[None])
        return allowed, jnp.stack([column, column.T], axis=-1)


@compiled()
def candidates(nodes: Nodes) -> tuple[Array, Int[Array, "pairs 2"]]:
    """Tell how many edges are possible, and their columns, listed first."""
    allowed, columns = nodes.joins()
    upper = np.triu_indices(len(allowed), 1)
    listed = jnp.nonzero(allowed[upper], size=len(upper[0]))[0]
    return jnp.sum(allowed[upper]), columns[upper][listed]


@compiled("kind")
def choose(nodes: Nodes, listed_taus: Array, kind: str) -> tuple[Int[Array, "d 2"], Float[Array, " d"], Nodes]:
    """Return the columns and the tau of each edge of the best tree, and the nodes of the next."""
    allowed, columns = nodes.joins()
    dim = len(allowed)
    upper = np.triu_indices(len(allowed), 1)
    tau = jnp.zeros((dim, dim), listed_taus.dtype).at[upper].set(listed_taus[jnp.cumsum(allowed[upper]) - 1])
    tau = jnp.where(allowed, jnp.nan_to_num(tau + tau.T), 0)
    # A bonus above any tau forces an edge into the spanning tree.
    weight = jnp.abs(tau) + 4 * (nodes.early[:, None] & nodes.early[None])
    if kind == "cvine":
        merit = jnp.abs(tau).sum(axis=1) + dim * nodes.early
        root = jnp.arange(dim) == jnp.argmax(jnp.where(allowed.any(axis=1), merit, -1))
        weight += 8 * (root[:, None] | root[None])
    if kind == "dvine":
        path = lax.cond(nodes.ends[0, 1] < 0, _heaviest_path, lambda *_: jnp.zeros(dim, jnp.int32), weight, nodes.size)
        weight = weight.at[path[1:], path[:-1]].add(8).at[path[:-1], path[1:]].add(8)
    a, b = _spanning_tree(jnp.where(allowed, weight, -1)).T
    return columns[a, b], tau[a, b], Nodes(jnp.stack([a, b], axis=1), nodes.size - 1, nodes.early[a] & nodes.early[b])


def _spanning_tree(weight: Float[Array, "d d"]) -> Int[Array, "d 2"]:
    """Return Prim's maximum spanning tree, padded. Negative weights come last."""

    def grow(state: tuple, _: None) -> tuple[tuple, Array]:
        newest, outside, best, source = state
        outside = outside.at[newest].set(False)
        closer = weight[newest] > best
        best = jnp.where(closer, weight[newest], best)
        source = jnp.where(closer, newest, source)
        newest = jnp.argmax(jnp.where(outside, best, -2)).astype(jnp.int32)
        ends = jnp.stack([jnp.minimum(source[newest], newest), jnp.maximum(source[newest], newest)])
        return (newest, outside, best, source), ends

    dim = len(weight)
    start = (jnp.int32(0), jnp.ones(dim, bool), jnp.full(dim, -1, weight.dtype), jnp.zeros(dim, jnp.int32))
    return lax.scan(grow, start, length=dim)[1]


def _heaviest_path(weight: Float[Array, "d d"], size: Array) -> Int[Array, " d"]:
    """Find it exactly for a few variables, and otherwise as the best of greedy paths from every start, improved by
    reversals. The nodes after the first ``size`` are spare, and come last.
    """
    dim = len(weight)
    nodes = np.arange(dim, dtype=np.int32)
    is_spare = nodes >= size
    weight = jnp.where(is_spare[:, None] != is_spare[None], -0.5, weight)

    def best_of(paths: Array) -> Array:
        ends_well = jnp.all(is_spare[paths] == is_spare[None], axis=1)
        return paths[jnp.argmax(jnp.where(ends_well, weight[paths[:, 1:], paths[:, :-1]].sum(axis=1), -1))]

    def exact() -> Array:
        orders = itertools.permutations(nodes[:_EXACT_PATH_LIMIT])
        return best_of(jnp.asarray(np.array([(*p, *nodes[_EXACT_PATH_LIMIT:]) for p in orders if p[0] < p[-1]])))

    def improved() -> Array:
        return _two_opt(weight, best_of(jax.vmap(lambda start: _greedy_path(weight, start))(nodes)))

    return exact() if dim <= _EXACT_PATH_LIMIT else lax.cond(size <= _EXACT_PATH_LIMIT, exact, improved)


def _greedy_path(weight: Array, start: Array) -> Array:
    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        here, free = state
        free = free.at[here].set(False)
        return (jnp.argmax(jnp.where(free, weight[here], -1)).astype(jnp.int32), free), here

    return lax.scan(step, (start, jnp.ones(len(weight), bool)), length=len(weight))[1]


class _Tour(NamedTuple):
    path: Array
    improved: Array


def _two_opt(weight: Array, path: Array) -> Array:
    dim = len(path)
    index = jnp.arange(len(path))
    weight = jnp.pad(weight, (0, 1))  # a node at no distance from any other closes the path

    def reverse_best(state: _Tour) -> _Tour:
        path = state.path
        closed = jnp.pad(path, 1, constant_values=dim)
        before = closed[:-2]
        after = closed[2:]
        gain = (
            weight[before][:, path] + weight[path][:, after] - weight[before, path][:, None] - weight[path, after][None]
        )
        i, j = jnp.divmod(jnp.argmax(jnp.triu(gain, 1)), dim)
        reversed_between = jnp.where((index >= i) & (index <= j), i + j - index, index)
        return _Tour(path[reversed_between], (i < j) & (gain[i, j] > 1e-5))

    return lax.while_loop(lambda state: state.improved, reverse_best, _Tour(path, jnp.array(True))).path

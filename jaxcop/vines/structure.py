"""The trees of a regular vine, as integer arrays."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import nullcontext
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxcop.core.inputs import Seed, as_key
from jaxcop.core.model import Model, Requirement, is_among
from jaxcop.core.module import holds_numbers, replace
from jaxcop.runtime.batching import run
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.room import room_for_trees, room_for_variables
from jaxcop.runtime.tracing import host, is_concrete, library, pad_to, reshape_leading, take
from jaxcop.runtime.xla import on_host

Label = tuple[tuple[int, int], tuple[int, ...]]
"""An edge's conditioned pair and its conditioning variables."""
_LAST_RANK = 4
"""That of a spare variable."""


@final
class Structure(Model):
    """A `Structure` says which pairs a vine joins, given which variables.

    Make one with `cvine`, `dvine`, `random`, `all` or `from_edges`.

    Tree t has d - 1 - t edges, padded to d. Each edge e passes on two columns, ``2 e`` and ``2 e + 1``: the cdf of
    each of its conditioned variables given all its others. Variable j counts as column ``2 j`` before the first tree.

    Attributes
    ----------
    feeds
        For each edge, the two columns of the tree before it that it joins.
    conditioned
        The variables of those columns.
    order
        An order in which the variables can be drawn, which the Rosenblatt transform follows.
    """

    feeds: Int[Array, "trees d 2"]
    conditioned: Int[Array, "trees d 2"]
    order: Int[Array, " d"]
    _has_room: bool = eqx.field(static=True, default=False, metadata={"is_saved": False})
    """Whether it may have spare variables and trees, whose slots hold zeros."""

    @staticmethod
    def cvine(order: Sequence[int]) -> "Structure":
        """Build the canonical vine whose tree t is a star around ``order[t]``."""
        order = _permutation(order)
        return Structure.from_edges([((root, j), order[:t]) for t, root in enumerate(order) for j in order[t + 1 :]])

    @staticmethod
    def dvine(order: Sequence[int]) -> "Structure":
        """Build the drawable vine whose first tree is the path through ``order``."""
        order = _permutation(order)
        spans = [order[i : i + length] for length in range(2, len(order) + 1) for i in range(len(order) - length + 1)]
        return Structure.from_edges([((span[0], span[-1]), span[1:-1]) for span in spans])

    @staticmethod
    def random(key: Seed, d: int) -> "Structure":
        """Draw one of the regular vines on d variables, each equally likely."""
        return _random(as_key(key), check_count(d, "d", 2))

    @staticmethod
    def all(d: int) -> "Structure":
        """Build a batch of every regular vine on d variables: 1, 3, 24, 480 or 23,040 for d from 2 to 6."""
        if check_count(d, "d", 2) > 6:
            raise ValueError(f"There are at least 2,580,480 regular vines on {d} variables. Use Structure.random.")
        # Each new variable is last joined to the one before it. That builds a vine once per end of its top edge.
        labels = np.array([p for p in itertools.permutations(range(d)) if p[-2] < p[-1]], np.int32)
        free = [(k, t) for k in range(3, d) for t in range(1, k - 1)]
        choices = np.zeros((2 ** len(free), d, d), np.int32)
        for bit, (k, t) in enumerate(free):
            choices[:, k, t] = np.arange(len(choices)) >> bit & 1
        return run(_grown, np.repeat(labels, len(choices), axis=0), np.tile(choices, (len(labels), 1, 1)))

    @staticmethod
    def from_edges(edges: Sequence[Sequence]) -> "Structure":
        """Build one from a ``(pair, given)`` per edge of the first trees. Within a tree, the edges keep their order."""
        trees = _by_tree([(tuple(map(_variable, edge[0])), tuple(map(_variable, edge[1]))) for edge in edges])
        feeds = np.zeros((len(trees), len(trees[0]) + 1, 2), np.int32)
        columns: dict[tuple[int, frozenset], int] = {(j, frozenset()): 2 * j for j in range(feeds.shape[1])}
        for t, tree in enumerate(trees):
            component = np.arange(feeds.shape[1])
            for e, (pair, given) in enumerate(tree):
                if any((j, frozenset(given)) not in columns for j in pair):
                    raise ValueError(
                        f"Edge {pair} given {given} does not join two neighbouring edges of tree {t - 1}, as a regular "
                        "vine must. Check its variables, which count from 0."
                    )
                feeds[t, e] = [columns[j, frozenset(given)] for j in pair]
                a, b = component[feeds[t, e] // 2]
                if a == b:
                    raise ValueError(f"Edge {pair} given {given} closes a cycle in tree {t}. Replace it.")
                component[component == a] = b
            columns = {(p[s], frozenset((p[1 - s], *g))): 2 * e + s for e, (p, g) in enumerate(tree) for s in (0, 1)}
        with jax.ensure_compile_time_eval():
            return jax.tree.map(np.asarray, completed(host(feeds)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.order)[:-1]

    @property
    def dim(self) -> int:
        return self.order.shape[-1]

    @property
    def trees(self) -> int:
        return self.feeds.shape[-3]

    def requirements(self) -> Iterator[Requirement]:
        batch = self.batch_shape
        yield (
            self.feeds.shape == (*batch, self.trees, self.dim, 2) == self.conditioned.shape,
            "A structure has the wrong shape.",
        )
        if not is_concrete(self):
            return
        yield (np.sort(self.order) == np.arange(self.dim)).all(axis=-1), "A structure's order is no permutation."
        known = np.broadcast_to(np.arange(2 * self.dim) // 2, (*batch, 2 * self.dim))
        for t in range(self.trees):
            feeds, stated = (
                np.asarray(part)[..., t, : self.dim - 1 - t, :].reshape(*batch, -1)
                for part in (self.feeds, self.conditioned)
            )
            yield bool(is_among(feeds, range(known.shape[-1])).all()), "A structure's edge is out of range."
            known = np.take_along_axis(known, feeds, axis=-1)
            yield (known == stated).all(axis=-1), "A structure's edges do not match their variables."
            yield (known[..., ::2] != known[..., 1::2]).all(axis=-1), "An edge joins a variable to itself."

    def edges(self) -> list[Label]:
        """Return ``(pair, given)`` for each edge, tree by tree."""
        self._require_single("edges()")
        feeds = np.asarray(self.feeds).tolist()
        conditioned = np.asarray(self.conditioned).tolist()
        labels = []
        members = [{j} for j in range(self.dim)]
        for t in range(self.trees):
            members = [members[a // 2] | members[b // 2] for a, b in feeds[t][: self.dim - 1 - t]]
            labels += [(tuple(p), tuple(sorted(m - set(p)))) for p, m in zip(conditioned[t], members, strict=False)]
        return labels

    @property
    def _holds_edge(self) -> Bool[Array, "*batch trees d"]:
        mask = np.broadcast_to(edge_mask(self.trees, self.dim), self.feeds.shape[:-1])
        return mask & (self.feeds[..., 0] != self.feeds[..., 1]) if self._has_room else host(mask)

    def _conditioning_sets(self) -> Bool[Array, "trees d d"]:
        """Mark the variables that each edge is conditional on."""
        xp = library(self)
        members = xp.eye(self.dim, dtype=bool)
        shared = []
        for feeds in xp.asarray(self.feeds):
            first, second = members[feeds.T // 2]
            members = first | second
            shared.append(first & second)
        return xp.stack(shared)

    def _in_order_of(self, ranks: Int[Array, " d"]) -> "Structure":
        """Return one structure with an order that follows these ranks, from 0 to 3, as far as any does."""
        return replace(self, order=_drawing_order(self.conditioned, self._holds_edge, ranks))

    def _with_room(self) -> "Structure":
        """Add variables that no edge joins, and that are drawn last."""
        dim = room_for_variables(self.dim)
        shape = (room_for_trees(self.trees, dim), dim)
        is_edge = edge_mask(self.trees, self.dim)[..., None]
        feeds, conditioned = (pad_to(is_edge * np.asarray(part), shape) for part in (self.feeds, self.conditioned))
        return Structure(feeds, conditioned, host(np.r_[self.order, self.dim : dim].astype(np.int32)), True)

    def _without_room(self, trees: int, dim: int) -> "Structure":
        return Structure(*take((self.feeds, self.conditioned), np.s_[..., :trees, :dim, :]), self.order[..., :dim])

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("One structure has no length; use len(structure.edges()).")
        return self.batch_shape[0]

    def _identity(self) -> Hashable:
        """Make two structures equal if they have the same edges, however those are ordered."""
        if self.batch_shape or not holds_numbers(self.feeds, self.conditioned, kinds="i"):
            return super()._identity()
        return frozenset((frozenset(pair), given) for pair, given in self.edges())

    def holds_together(self, variables: Sequence[int]) -> bool:
        """Tell whether these variables can be drawn before all others, in every member of a batch."""
        return self._allows(np.where(np.isin(np.arange(self.dim), variables), 0, 1))

    def _allows(self, ranks: Int[np.ndarray, " d"]) -> bool:
        """Tell whether every member can draw its variables in the order of these ranks."""
        shared = self if self.batch_shape else self._with_room()
        ranks = pad_to(ranks.astype(np.int32), (shared.dim,), _LAST_RANK)
        members = reshape_leading(shared, len(self.batch_shape), (math.prod(self.batch_shape),))
        with nullcontext() if on_host() else jax.ensure_compile_time_eval():
            orders = np.asarray(_drawing_orders(members, host(ranks)))
        return bool(np.all(np.diff(ranks[orders]) >= 0))

    def __repr__(self) -> str:
        if not eqx.is_array(self.order):
            return "Structure(...)"
        if not holds_numbers(self.feeds, self.conditioned, self.order, kinds="i") or self.batch_shape:
            return f"Structure(dim={self.dim}, batch_shape={self.batch_shape})"
        return f"Structure({'; '.join(edge_name(label) for label in self.edges())})"


def edge_name(label: Sequence, names: Sequence[str] | None = None) -> str:
    pair, given = (",".join(names[j] if names else str(j) for j in part) for part in label[:2])
    return f"{pair}|{given}" if given else pair


def edge_mask(trees: int, dim: int) -> np.ndarray:
    """Tell which slots hold an edge."""
    return np.arange(dim)[None] < dim - 1 - np.arange(trees)[:, None]


@compiled("has_room")
def completed(feeds: Int[Array, "trees d 2"], has_room: bool = False) -> Structure:
    dim = feeds.shape[1]
    variables = jnp.arange(dim, dtype=jnp.int32)
    conditioned = lax.scan(lambda known, tree: (known[tree].ravel(), known[tree]), jnp.repeat(variables, 2), feeds)[1]
    return Structure(feeds, conditioned, variables, has_room)._in_order_of(jnp.ones(dim, jnp.int32))


def _drawing_order(
    conditioned: Int[Array, "trees d 2"], is_edge: Bool[Array, "trees d"], ranks: Int[Array, " d"]
) -> Int[Array, " d"]:
    """A variable that is conditioned in at most one edge per tree can be drawn last, and leaves a vine when removed."""
    trees, dim, _ = conditioned.shape
    level = np.broadcast_to(np.arange(trees, dtype=np.int32)[:, None, None], conditioned.shape)
    # Preferring the first argument of the highest, lowest-numbered edge gives pyvinecopulib's order.
    preference = 2 * dim * (level + 1) - np.arange(2 * dim, dtype=np.int32).reshape(1, dim, 2)
    is_spare = np.arange(dim) > is_edge[0].sum()
    lateness = jnp.where(is_spare, _LAST_RANK, ranks).astype(jnp.int32)

    def peel(left: Array, _: None) -> tuple[Array, Array]:
        alive = (is_edge & left[conditioned].all(axis=-1))[..., None]
        degree = jnp.zeros((trees, dim), jnp.int32).at[level, conditioned].add(alive.astype(jnp.int32))
        score = jnp.zeros(dim, jnp.int32).at[conditioned].max(alive * preference) + lateness * 4 * dim * dim
        last = jnp.argmax(jnp.where(left & (degree.max(axis=0) <= 1), score, -1)).astype(jnp.int32)
        return left.at[last].set(False), last

    return lax.scan(peel, jnp.ones(dim, bool), length=dim, reverse=True)[1]


@compiled()
def _drawing_orders(structures: Structure, ranks: Int[Array, " d"]) -> Int[Array, "members d"]:
    return jax.vmap(lambda structure: structure._in_order_of(ranks).order)(structures)


@compiled("d")
def _random(key: Array, d: int) -> Structure:
    first, second = jax.random.split(key)
    labels = jax.random.permutation(first, jnp.arange(d, dtype=jnp.int32))
    return _grown(labels, jax.random.randint(second, (d, d), 0, 2, jnp.int32))


def _grown(labels: Int[Array, " d"], choices: Int[Array, "d d"]) -> Structure:
    """Add the variables one by one (Guégan and Maugis 2011), each by a walk from the top edge down to a variable."""
    dim = len(labels)

    def add(k: Array, feeds: Array) -> Array:
        def descend(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            feeds, node = state
            t = k - 1 - step
            side = jnp.where(t > 0, choices[k, t], 0)
            following = feeds[t - 1, node, 1 - side] // 2
            return feeds.at[t, step].set(jnp.stack([2 * (step + 1), 2 * node + side])), following

        return lax.fori_loop(jnp.int32(0), k, descend, (feeds, jnp.int32(0)))[0]

    feeds = lax.fori_loop(jnp.int32(1), jnp.int32(dim), add, jnp.zeros((dim - 1, dim, 2), jnp.int32))
    return completed(feeds.at[0].set(2 * labels[feeds[0] // 2]))


def _variable(value: object) -> int:
    return check_count(value, "A variable", 0)


def _permutation(order: Sequence[int]) -> list[int]:
    order = np.asarray(order).tolist()
    if not isinstance(order, list) or len(order) < 2 or sorted(order) != list(range(len(order))):
        raise ValueError(f"order must list each of the variables 0 to d - 1 once, for d of at least 2, not {order}.")
    return order


def _by_tree(labels: list[tuple]) -> list[list[Label]]:
    for pair, given in labels:
        if len(pair) != 2 or len({*pair, *given}) != 2 + len(given):
            raise ValueError(f"An edge joins two variables given others, all distinct, not {pair} given {given}.")
    if not labels:
        raise ValueError("A vine needs at least one edge.")
    dim = 1 + max(max(pair + given) for pair, given in labels)
    trees = [[label for label in labels if len(label[1]) == t] for t in range(1 + max(len(g) for _, g in labels))]
    for t, tree in enumerate(trees):
        if len(tree) != dim - 1 - t:
            raise ValueError(
                f"Tree {t} of a vine on the variables 0 to {dim - 1} has {dim - 1 - t} edges, not {len(tree)}. "
                "Give whole trees, with jc.Independence() on edges that carry no dependence."
            )
    return trees

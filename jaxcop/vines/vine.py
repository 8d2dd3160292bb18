"""The vine copula."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.base import Copula, within_frechet_bounds
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.rows import draw, evaluate, map_blocks, measure
from jaxcop.copulas.union import stacked
from jaxcop.core.inputs import Names, as_floats, as_key, position
from jaxcop.core.model import Slots, dtype_of, replace
from jaxcop.core.summary import Summary
from jaxcop.dependence.empirical import share_below
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.random import sobol_points
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import is_concrete, is_float, library, poisoned, reshape_leading, take
from jaxcop.vines import passes
from jaxcop.vines.structure import Structure, drawing_order, edge_mask, edge_name


class Edge(NamedTuple):
    """The copula of the variables ``pair``, in that order, conditional on the variables ``given``."""

    pair: tuple[int, int]
    given: tuple[int, ...]
    copula: PairCopula


def _numbered(edge: Edge, names: Sequence[str] | None) -> Edge:
    def number(variable: Any) -> Any:
        if isinstance(variable, str) and names is None:
            raise ValueError(f"An edge names the variable {variable!r}, so pass names=[...] with all of them in order.")
        return position(variable, names, len(names or ())) if isinstance(variable, str) else variable

    return Edge(tuple(map(number, edge.pair)), tuple(map(number, edge.given)), edge.copula)


class Vine(Copula):
    """A regular vine copula. Get one from `from_edges` or from `VineEstimator`.

    Attributes
    ----------
    structure
        Its trees.
    pairs
        A batch of pair-copulas laid out like the structure's edges. `edges` gives them one by one.
    truncation
        The number of trees in use; later ones are independence.
    names
        The variables' names, if it has any.
    """

    structure: Structure
    pairs: PairCopula
    truncation: Array
    names: Names = eqx.field(static=True, default=None)

    @staticmethod
    def from_edges(edges: Sequence[Any], names: Sequence[str] | None = None) -> "Vine":
        """From the edges of the first trees, with any mix of pair types. Missing later trees are independence.

        Variables are given by position, or by their entry in ``names``.

        Examples
        --------
        >>> vine = jc.Vine.from_edges([
        ...     jc.Edge((0, 1), (), jc.Clayton(2.0)),
        ...     jc.Edge((1, 2), (), jc.StudentT(0.5, 4.0)),
        ...     jc.Edge((0, 2), (1,), jc.Frank(-3.0)),
        ... ])
        >>> vine.sample(jax.random.key(0), 1000).shape
        (1000, 3)
        """
        edges = sorted((_numbered(Edge(*edge), names) for edge in edges), key=lambda edge: len(edge.given))
        for pair, given, copula in edges:
            if not isinstance(copula, PairCopula) or copula.batch_shape or copula.dim != 2:
                raise ValueError(f"Edge {pair} given {given} needs one copula of two variables, not {copula!r}.")
        structure = Structure.from_edges(edges)
        if names is not None and len(set(names)) != structure.dim:
            raise ValueError(f"names must hold {structure.dim} different names, not {names}.")
        copulas = [edge.copula._presented()._placed(tuple(edge.given)) for edge in edges]
        mask = edge_mask(structure.trees, structure.dim)
        pairs = take(stacked(copulas, dtype_of(copulas)), np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, 0))
        return Vine(structure, pairs, np.int32(structure.trees), None if names is None else tuple(map(str, names)))  # type: ignore[arg-type]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.structure.batch_shape

    @property
    def dim(self) -> int:
        return self.structure.dim

    def edges(self) -> list[Edge]:
        """The edges in use, tree by tree. The parameters may be traced, but not the structure or the families."""
        forms = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)) if is_float(leaf) else leaf, self)
        forms._require_single("edges()")
        labels = self.structure.edges()
        return [Edge(*label, pair._compacted()) for label, pair in zip(labels, self._edge_pairs(), strict=False)]

    def summary(self) -> Summary:
        edges, taus = self.edges(), np.asarray(measure(self.pairs, "_tau"))[edge_mask(self.structure.trees, self.dim)]
        rows = [
            (str(len(edge.given)), edge_name(edge, self.names), repr(edge.copula), f"{tau: .3f}")
            for edge, tau in zip(edges, taus, strict=False)
        ]
        heading = f"Vine copula of {self.dim} variables with {int(self.truncation)} of {self.dim - 1} trees"
        return Summary([heading], ("tree", "edge", "copula", "tau"), rows)

    def cdf(self, u: Any, seed: int = 0, draws: int = 2**15) -> Array:
        """The cdf, estimated from ``draws`` scrambled Sobol points. Its error is about 0.001 at the default."""
        u = self._points(u)
        noise = sobol_points(check_count(draws, "draws"), self.dim, check_count(seed, "seed", 0)) / 2.0**32 + 2.0**-33
        return within_frechet_bounds(evaluate(self, "_cdf", u, noise), u)

    def sample_conditional(self, key: Any, n: int, given: Mapping[int | str, Any]) -> Array:
        """``n`` exact draws with some variables, by position or name, held at values in (0, 1), or at n values each.

        Any one variable can be held. Several can if they form a vine of their own inside this one, which
        ``VineEstimator(conditioning=...)`` arranges.
        """
        held = {position(variable, self.names, self.dim): as_floats(v, "given") for variable, v in given.items()}
        for j, value in held.items():
            if value.shape not in ((), (n,)) or (is_concrete(value) and not np.all((value > 0) & (value < 1))):
                raise ValueError(f"Variable {j} must be held at a probability in (0, 1), or at {n} of them: {value}.")
        mask = np.isin(np.arange(self.dim), list(held))
        noise = draw(self, "_noise", as_key(key), check_count(n, "n"))
        xp = library(noise, held)
        noise = xp.asarray(noise)
        u = xp.stack([xp.broadcast_to(held.get(j, noise[..., j]), noise.shape[:-1]) for j in range(self.dim)], axis=-1)
        draws = evaluate(self, "_given", u.astype(noise.dtype), mask)
        if is_concrete(draws) and np.isnan(draws).any() and np.isfinite(self.logpdf(u[..., :1, :])).all():
            raise ValueError(
                f"This vine's structure does not allow exact draws given {list(given)}. "
                f"Fit one that does with jc.VineEstimator(conditioning={tuple(given)})."
            )
        return draws

    def __repr__(self) -> str:
        if not is_concrete(self) or self.batch_shape:
            return f"Vine(dim={self.dim}, batch_shape={self.batch_shape})"
        lines = [f"  {edge_name(edge, self.names)}: {edge.copula!r}" for edge in self.edges()]
        return "\n".join([f"Vine of {self.dim} variables", *lines[:45], *["  ..."] * (len(lines) > 45)])

    def _edge_pairs(self) -> list[PairCopula]:
        pairs = jax.tree.map(lambda leaf: library(leaf).asarray(leaf), self.pairs)
        return [take(pairs, tuple(slot)) for slot in np.argwhere(edge_mask(int(self.truncation), self.dim))]

    def _logpdf(self, u: Probability) -> Array:
        def add(total: Array, _: Array, densities: Array, h: Array) -> Array:
            return total + densities.sum(axis=0)

        return passes.ascend(
            self.structure, self.pairs, self.truncation, u, add, jnp.zeros_like(u.signed[0]) + self._failure
        )

    def _cdf(self, u: Probability, noise: Any = None) -> Array:
        draws = map_blocks(jax.tree_util.Partial(_drawn), self, noise)
        return share_below(draws.T, u.value) + 0 * draws[0, 0]

    def _rosenblatt(self, u: Probability) -> Probability:
        return Probability(passes.rosenblatt(self.structure, self.pairs, self.truncation, u).signed + self._failure)

    def _inverse_rosenblatt(self, w: Probability) -> Probability:
        return Probability(
            passes.inverse_rosenblatt(self.structure, self.pairs, self.truncation, w).signed + self._failure
        )

    @property
    def _failure(self) -> Any:
        """NaN if this is a failed fit, even one with no tree in use, and otherwise 0."""
        floats = [leaf.ravel()[0] for leaf in jax.tree.leaves(self.pairs) if eqx.is_inexact_array(leaf) and leaf.size]
        return jnp.where(jnp.isnan(floats[0]), jnp.nan, 0) if floats else 0

    def _noise(self, w: Probability) -> Probability:
        return w

    def _given(self, u: Probability, held: Array) -> Probability:
        """Draws from uniforms, in which the held variables' rows hold their values instead."""
        order = drawing_order(self.structure.conditioned, held)
        vine = replace(self, structure=replace(self.structure, order=order))
        draws = vine._inverse_rosenblatt(select(held[:, None], vine._rosenblatt(u), u))
        return poisoned(select(held[:, None], u, draws), jnp.any(held[order][1:] > held[order][:-1]))

    def _flat_pairs(self) -> tuple[PairCopula, Array]:
        active = passes.active_edges(self.structure, self.truncation).ravel()
        return reshape_leading(self.pairs, 2, active.shape), active

    def _count(self, dtype: Any = np.float32) -> Array:
        pairs, active = self._flat_pairs()
        return jnp.sum(jnp.where(active, jax.vmap(lambda pair, _: pair._count(dtype))(pairs, active), 0))

    def _slots(self, dtype: Any) -> Slots:
        def of_edge(pair: PairCopula, active: Array) -> Slots:
            slots = pair._slots(dtype)
            return slots._replace(upper=jnp.where(active, slots.upper, slots.lower))

        return jax.tree.map(jnp.ravel, jax.vmap(of_edge)(*self._flat_pairs()))

    def _with_values(self, values: Array) -> Self:
        pairs, active = self._flat_pairs()
        pairs = jax.vmap(lambda pair, own: pair._with_values(own))(pairs, values.reshape(len(active), -1))
        return replace(self, pairs=reshape_leading(pairs, 1, self.structure.feeds.shape[:2]))

    def _slot_names(self) -> list[str]:
        edges = zip(self.structure.edges(), self._edge_pairs(), strict=False)
        return [f"{edge_name(label, self.names)} {name}" for label, pair in edges for name in pair._slot_names()]


def _drawn(vine: Vine, noise: Array) -> Array:
    return vine._inverse_rosenblatt(Probability.of(noise.T)).value.T

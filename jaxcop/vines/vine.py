"""The vine copula."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula, below_one, nan_where_missing, within_frechet_bounds
from jaxcop.copulas.conditioning.pools import Law
from jaxcop.copulas.conditioning.walk import Atoms, Condition, Needs, Role, Walk
from jaxcop.copulas.linked import LinkedPair
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.catalogue import DEFAULT_FAMILIES, FamilyName, families_named, in_standard_order
from jaxcop.copulas.rows import Hook, beyond_floors, draw, evaluate
from jaxcop.copulas.stacking import stacked
from jaxcop.core.inputs import Seed, as_key, position
from jaxcop.core.intervals import Intervals
from jaxcop.core.likelihood import Derivatives
from jaxcop.core.model import Place, Record, Requirement, anonymous, dtype_of, is_among, parts_of, required_where
from jaxcop.core.module import holds_numbers, replace
from jaxcop.core.slots import Slots
from jaxcop.core.summary import Summary
from jaxcop.dependence.concordance import kendall_tau
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.span import Span
from jaxcop.runtime.blocks import map_common_blocks, map_rows
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_count, check_number
from jaxcop.runtime.room import is_room_free
from jaxcop.runtime.tracing import host, is_concrete, is_float, library, pad_to, reshape_leading, take
from jaxcop.vines import passes, room
from jaxcop.vines.conditional import walk_of
from jaxcop.vines.discrete import cells_of, drawn_spans, inside_cells
from jaxcop.vines.expansion import expansion
from jaxcop.vines.gaussian import by_one_matrix, images_of_axes, is_gaussian
from jaxcop.vines.implied import share_of_draws, spread_noise, tau_changes
from jaxcop.vines.random import STRONGEST, random_pairs
from jaxcop.vines.step import meets_floor
from jaxcop.vines.structure import Structure, edge_mask, edge_name

_CDF_DRAWS = 2**11
_ROUGH_CDF_DRAWS = 2**15
_TAU_DRAWS = 2**13


class Edge(NamedTuple):
    """An `Edge` holds the copula of the variables ``pair``, in that order, conditional on the variables ``given``."""

    pair: tuple[int, int]
    given: tuple[int, ...]
    copula: PairCopula


def _numbered(edge: Edge, names: Sequence[str] | None) -> Edge:
    def number(variable: int | str) -> int:
        if isinstance(variable, str) and names is None:
            raise ValueError(f"An edge names the variable {variable!r}, so pass names=[...] with all of them in order.")
        return position(variable, names, len(names or ())) if isinstance(variable, str) else variable

    return edge._replace(pair=tuple(map(number, edge.pair)), given=tuple(map(number, edge.given)))  # type: ignore[arg-type]


@final
class Vine(Copula):
    """A `Vine` is a regular vine copula. Get one from `from_edges` or from `VineEstimator`.

    Attributes
    ----------
    structure
        Its trees.
    pairs
        A batch of pair-copulas laid out like the structure's edges. `edges` gives them one by one.
    truncation
        The number of trees in use; later ones are independence.
    cells
        The intervals of the discrete values that it was fitted to, by which `sample` follows the fitted law.
    """

    _reads_cells: ClassVar[bool] = True

    structure: Structure
    pairs: PairCopula
    truncation: Array
    cells: Float[Array, "d 2 k"] | None = None

    @staticmethod
    def from_edges(edges: Iterable[Sequence], names: Sequence[str] | None = None) -> "Vine":
        """Build one from the edges of the first trees, with any mix of pair types.

        Missing later trees are independence.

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
        listed = sorted((_numbered(Edge(*edge), names) for edge in edges), key=lambda edge: len(edge.given))
        for pair, given, copula in listed:
            if not isinstance(copula, PairCopula) or copula.batch_shape or copula.dim != 2:
                raise ValueError(f"Edge {pair} given {given} needs one copula of two variables, not {copula!r}.")
        structure = Structure.from_edges(listed)
        if names is not None and len(set(names)) != structure.dim:
            raise ValueError(f"names must hold {structure.dim} different names, not {names}.")
        copulas = [anonymous(edge.copula._presented())._on_edge(tuple(edge.given)) for edge in listed]
        mask = edge_mask(structure.trees, structure.dim)
        pairs = take(stacked(copulas, dtype_of(copulas)), np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, 0))
        return Vine(
            structure, pairs, host(np.int32(structure.trees)), names=None if names is None else tuple(map(str, names))
        )

    @staticmethod
    def random(
        key: Seed,
        d: int | Structure,
        families: FamilyName | Iterable[FamilyName] = DEFAULT_FAMILIES[1:],
        taus: tuple[float, float] = (0.2, 0.7),
        decay: float = 0.7,
    ) -> "Vine":
        """Draw a vine on ``d`` variables, or on a given `Structure`. Under ``vmap`` it gives a mixed batch.

        Structures, families, rotations and signs are equally likely. In the first tree the size of Kendall's tau is
        uniform between the two ``taus``, and in each later one it is smaller by the factor ``decay``. Student's degrees
        of freedom are uniform from 3 to 10.

        Examples
        --------
        >>> len(jc.Vine.random(jax.random.key(0), 4, families=("clayton", "frank")).edges())
        6
        """
        first, second = jax.random.split(as_key(key))
        structure = d if isinstance(d, Structure) else Structure.random(first, d)
        if structure.batch_shape or np.shape(taus) != (2,):
            raise ValueError("Give one structure or a number of variables, and taus as two numbers such as (0.2, 0.7).")
        ends = np.array([check_number(tau, "Each of taus", 0, STRONGEST) for tau in taus])
        factor = np.float64(check_number(decay, "decay", 0, 1))
        kinds = in_standard_order(families_named(families))
        pairs = random_pairs(second, kinds, host(ends), host(factor), structure.trees, structure.dim)
        return Vine(structure, pairs, host(np.int32(structure.trees)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.structure.batch_shape

    @property
    def dim(self) -> int:
        return self.structure.dim

    @property
    def _stages(self) -> int:
        return self.structure.trees

    def edges(self) -> list[Edge]:
        """Return the edges in use, tree by tree.

        The parameters may be traced, but not the structure or the families.
        """
        forms = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)) if is_float(leaf) else leaf, self)
        forms._require_single("edges()")
        labels = self.structure.edges()
        return [Edge(*label, pair._compacted()) for label, pair in zip(labels, self._edge_pairs(), strict=False)]

    def truncate(self, trees: int) -> Self:
        """Return the vine that keeps at most so many trees, with independence in the later ones."""
        xp = library(self.truncation)
        return replace(self, truncation=xp.minimum(self.truncation, np.int32(check_count(trees, "trees", 0))))

    def _bare(self) -> Self:
        return self if self.names is None and self.cells is None else replace(self, names=None, cells=None)

    def _with_cells(self, sample: Sample) -> Self:
        return replace(self, cells=cells_of(sample))

    def _with_room(self) -> Self | None:
        vine = jax.tree.map(np.asarray, self._bare())
        if (pairs := room.roomy_pairs(vine.pairs)) is None:
            return None
        structure = vine.structure._with_room()
        pairs = jax.tree.map(lambda leaf: pad_to(leaf, structure.feeds.shape[:2]), pairs)
        return replace(vine, structure=structure, pairs=pairs)

    def _refitted_as(self, roomy: Self) -> Self:
        batch = roomy.batch_shape
        vine = jax.tree.map(lambda leaf: library(leaf).broadcast_to(leaf, batch + np.shape(leaf)), self)
        found = take(roomy.pairs, (slice(None),) * len(batch) + np.s_[: self.structure.trees, : self.dim])
        return replace(vine, pairs=room.refitted_pairs(vine.pairs, found))

    def _slots_in(self, roomy: Self) -> Int[np.ndarray, " slots"]:
        width, wider = (vine.pairs._slots_on_host().values.shape[-1] for vine in (self, roomy))
        shape = (*roomy.structure.feeds.shape[:2], wider)
        return np.arange(math.prod(shape)).reshape(shape)[: self.structure.trees, : self.dim, :width].ravel()

    def _roomy_for(self, rows: int) -> Self | None:
        return (
            self._with_room() if is_room_free() and not self.batch_shape and room.is_ordinary(self.dim, rows) else None
        )

    def _evaluate(self, hook: Hook, u: Float[Array, "... d"], *extra: Array) -> Array:
        if (roomy := self._roomy_for(math.prod(u.shape[:-1]))) is None:
            return super()._evaluate(hook, u, *extra)
        extras = map(room.for_spare_variables, extra)
        found = evaluate(roomy, hook, room.widened(u, self.dim), *extras, by=map_common_blocks)
        return room.narrowed(found, self.dim, u.ndim)

    def _draw(self, hook: Hook, key: Array, n: int, columns: int, *extra: Array) -> Array:
        if (roomy := self._roomy_for(n)) is None:
            return super()._draw(hook, key, n, columns, *extra)
        extras = map(room.for_spare_variables, extra)
        found = draw(roomy, hook, key, n, columns // self.dim * roomy.dim, *extras, by=map_common_blocks)
        return room.narrowed(found, self.dim, 2)

    def sample(self, key: Seed, n: int) -> Float[Array, "n d"]:
        n = check_count(n, "n", 0, 2**31 - 1)
        if self.cells is not None and not self.batch_shape:
            return self._draw(inside_cells, as_key(key), n, 2 * self.dim, self.cells)
        if is_gaussian(self.pairs) and not self.batch_shape and not room.is_ordinary(self.dim, n):
            return draw(self, by_one_matrix, as_key(key), n, self.dim, images_of_axes(self))
        return super().sample(key, n)

    def kendall_tau(self, seed: int = 0, draws: int = _TAU_DRAWS) -> Float[Array, "*batch d d"]:
        """Return the Kendall's tau that the vine implies for every two variables.

        It is that of ``draws`` scrambled Sobol draws, with an error of about 0.002 at the default. Its
        derivatives come from the scores of the same draws, and are good to a few percent.
        """
        noise = spread_noise(check_count(draws, "draws", 10), self.dim, check_count(seed, "seed", 0))
        u = self.inverse_rosenblatt(noise.astype(dtype_of(self))[(None,) * len(self.batch_shape)])
        # As a batch, the draws of a failed fit give NaN and no error.
        fixed = u if is_concrete(u) else lax.stop_gradient(u)
        taus = kendall_tau(fixed[None])[0]
        return taus if is_concrete(self) else taus + tau_changes(self, fixed)

    def summary(self) -> Summary:
        rows = [
            (str(len(edge.given)), edge_name(edge, self.names), repr(edge.copula), f"{tau: .3f}")
            for edge, tau in zip(self.edges(), self._edge_taus(), strict=False)
        ]
        heading = f"Vine copula of {self.dim} variables with {int(self.truncation)} of {self.dim - 1} trees"
        return Summary([heading], ("tree", "edge", "copula", "tau"), rows)

    def _records(self, places: Sequence[Place]) -> list[list[Record]]:
        taus = np.asarray(self._shared_pairs.kendall_tau())

        def of_member(place: Place) -> list[Record]:
            slots = np.argwhere(edge_mask(int(self.truncation[place]), self.dim)).tolist()
            edges = self.pairs._records([(*place, *slot) for slot in slots], taus)
            labels = take(self.structure, place).edges()
            return [
                {"tree": len(label[1]), "edge": edge_name(label, self.names), **record}
                for label, records in zip(labels, edges, strict=False)
                for record in records
            ]

        return [of_member(place) or [{}] for place in places]

    def cdf(self, u: ArrayLike, seed: int = 0, draws: int = _CDF_DRAWS) -> Float[Array, "..."]:
        """Integrate the cdf on ``draws`` scrambled Sobol points for each point of ``u``.

        It is differentiable, and its relative error is about 0.001 at the default, in the lower tail too.
        """
        points = self._read_points(u)
        noise = spread_noise(check_count(draws, "draws"), self.dim, check_count(seed, "seed", 0))
        return within_frechet_bounds(evaluate(self, _integral, points, noise, by=map_rows), points)

    def _rough_cdf(self, u: ArrayLike) -> Float[Array, "..."]:
        """Return the share of 2**15 draws below each point.

        Its absolute error is about 0.001, and it has no gradient.
        """
        points = self._read_points(u)
        noise = spread_noise(_ROUGH_CDF_DRAWS, self.dim, 0)
        return within_frechet_bounds(evaluate(self, share_of_draws, points, noise), points)

    def logpdf(self, u: ArrayLike | Intervals) -> Float[Array, "..."]:
        """Return the log of the density. Conditional cdfs are floored at 2e-102, with a warning."""
        if isinstance(u, Intervals):
            return super().logpdf(u)
        return beyond_floors(self, _logpdf_and_floors, self._read_points(u), Vine._evaluate)

    def __repr__(self) -> str:
        if not eqx.is_array(self.structure.order):  # as in a gradient, which has no integers
            return f"Vine(pairs={self.pairs!r})"
        readable = holds_numbers(self.structure.order, kinds="i") and any(map(is_float, jax.tree.leaves(self.pairs)))
        if not is_concrete(self) or not readable or self.batch_shape:
            return f"Vine(dim={self.dim}, batch_shape={self.batch_shape})"
        lines = [f"  {edge_name(edge, self.names)}: {edge.copula!r}" for edge in self.edges()]
        return "\n".join([f"Vine of {self.dim} variables", *lines[:45], *["  ..."] * (len(lines) > 45)])

    def _edge_pairs(self) -> list[PairCopula]:
        pairs = jax.tree.map(lambda leaf: library(leaf).asarray(leaf), self.pairs)
        return [take(pairs, tuple(slot)) for slot in np.argwhere(edge_mask(int(self.truncation), self.dim))]

    @property
    def _shared_pairs(self) -> PairCopula:
        """Return its pairs in the form that shares most programs."""
        return room.roomy_pairs(self.pairs) or self.pairs

    def _edge_taus(self) -> list[float]:
        return np.asarray(self._shared_pairs.kendall_tau())[edge_mask(self.structure.trees, self.dim)].tolist()

    def log_density(self, u: Probability) -> Float[Array, " n"]:
        return self.row_logliks(Sample.of(u))

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        def add(total: Array, tree: Array, found: passes.Densities, h: Columns) -> Array:
            return total + found.logs.sum(axis=0)

        nothing = jnp.zeros_like(data.row_weights) + self._failure
        return passes.ascend(self.structure, self.pairs, self.truncation, data, add, nothing, passes.densities)

    def _logliks_and_floors(self, data: Sample) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
        def add(state: tuple[Array, Array], tree: Array, found: passes.Densities, h: Columns) -> tuple[Array, Array]:
            total, met = state
            if h.lower is not None:
                met = met | found.is_floored.any(axis=0)
            return total + found.logs.sum(axis=0), met | meets_floor(h)

        nothing = jnp.zeros_like(data.row_weights)
        start = nothing + self._failure, nothing > 0
        return passes.ascend(self.structure, self.pairs, self.truncation, data, add, start, passes.densities)

    def _stage_logliks(self, data: Sample, stage: Int[Array, ""]) -> Float[Array, " n"]:
        def add(total: Array, tree: Array, found: passes.Densities, h: Columns) -> Array:
            return total + jnp.where((stage < 0) | (tree == stage), found.logs.sum(axis=0), 0)

        depth = jnp.where(stage < 0, self.truncation, jnp.minimum(self.truncation, stage + 1))
        nothing = jnp.zeros_like(data.row_weights)
        return passes.ascend(self.structure, self.pairs, depth, data, add, nothing, passes.densities)

    def _conditional_edges(self) -> list[tuple[str, tuple[int, int], Sequence[int]]]:
        """Return the name, the place and the conditioning variables of each edge in use after the first tree."""
        places = zip(self.structure.edges(), np.argwhere(edge_mask(int(self.truncation), self.dim)), strict=False)
        return [(edge_name(label, self.names), tuple(place), label[1]) for label, place in places if label[1]]

    def _edge_inputs(self, data: Sample) -> Float[Array, "trees d 2 n"]:
        return passes.visit_edges(self.structure, self.truncation, data, Partial(passes.inputs), self.pairs)

    def _derivatives_at(self, data: Sample) -> Derivatives:
        return expansion(self.structure, self.pairs, self.truncation, data) or super()._derivatives_at(data)

    def joint_cdf(self, u: Probability) -> Float[Array, " n"]:
        return _integral(self, u, jnp.asarray(spread_noise(_CDF_DRAWS, self.dim, 0), u.signed.dtype))

    def to_independent(self, u: Probability) -> Probability:
        found = passes.rosenblatt(self.structure, self.pairs, self.truncation, Columns(u))
        return Probability(found.upper.signed + self._failure)

    def _spans_to_independent(self, u: Span) -> Span:
        found = passes.rosenblatt(self.structure, self.pairs, self.truncation, Columns(*u))
        return jax.tree.map(lambda end: end + self._failure, Sample(found, u.width[0]).spans)

    def _spans_from_independent(self, w: Probability, atoms: Float[Array, "d 2 k"]) -> Span:
        drawn = drawn_spans(self.structure, self.pairs, self.truncation, w, atoms)
        return jax.tree.map(lambda end: end + self._failure, drawn)

    def from_independent(self, w: Probability) -> Probability:
        return Probability(
            passes.inverse_rosenblatt(self.structure, self.pairs, self.truncation, w).signed + self._failure
        )

    @property
    def _failure(self) -> Array | int:
        """Return NaN if this is a failed fit, even one with no tree in use, and otherwise 0."""
        floats = [leaf.ravel()[0] for leaf in jax.tree.leaves(self.pairs) if eqx.is_inexact_array(leaf) and leaf.size]
        return jnp.where(jnp.isnan(floats[0]), jnp.nan, 0) if floats else 0

    def _walk(self, condition: Condition, atoms: Atoms, needs: Needs) -> Walk:
        return walk_of(self.structure, self.pairs, self.truncation, condition, atoms, needs)

    def _is_exact(self, roles: np.ndarray) -> bool:
        if np.sum(roles < Role.FREE) <= 1 or np.all(roles == Role.FIXED):  # any one variable can come first
            return True
        return is_concrete(self.structure) and np.sum(roles == Role.RANGED) <= 1 and self.structure._allows(roles)

    def _law(self, rows: int = 1) -> Law:
        return self._law_with(None if self.batch_shape else self.cells, rows)

    def _law_with(self, atoms: Atoms, rows: int) -> Law:
        if (roomy := self._roomy_for(rows)) is None:
            return Law(self._bare(), atoms, np.arange(self.dim))
        atoms = None if atoms is None else room.for_spare_variables(atoms)
        return Law(roomy, atoms, np.arange(self.dim), map_common_blocks)

    def _with_atoms(self, atoms: Atoms) -> Self:
        return replace(self, cells=atoms)

    def _marginal(self, places: np.ndarray) -> Copula:
        """Variables that can be drawn before all others have a vine of their own."""
        is_plain = (
            is_concrete(self)
            and not self.batch_shape
            and not any(isinstance(own, LinkedPair) for own in parts_of(self))
        )
        if not is_plain or len(places) < 2 or not self.truncation or not self.structure.holds_together(places.tolist()):
            return super()._marginal(places)
        number = {j: k for k, j in enumerate(places.tolist())}
        edges = [edge for edge in self.edges() if number.keys() >= {*edge.pair, *edge.given}]
        vine = Vine.from_edges(
            [([number[j] for j in pair], [number[j] for j in given], own) for pair, given, own in edges]
        )
        return vine._with_atoms(None if self.cells is None else self.cells[places])

    def _flat_pairs(self) -> tuple[PairCopula, Array]:
        active = passes.active_edges(self.structure, self.truncation).ravel()
        return reshape_leading(self.pairs, 2, active.shape), active

    def requirements(self) -> Iterator[Requirement]:
        yield from self.structure.requirements()
        yield self.names is None or len(self.names) == self.dim, "A vine has the wrong number of names."
        shape = self.structure.feeds.shape[:-1]
        yield (
            all(np.shape(leaf)[: len(shape)] == shape for leaf in jax.tree.leaves(self.pairs)),
            "A vine's pairs do not match its structure.",
        )
        if is_concrete(self):
            yield is_among(self.truncation, range(self.structure.trees + 1)), "The truncation is out of range."
        for is_met, fault in required_where(passes.active_edges(self.structure, self.truncation), self.pairs):
            yield is_met if isinstance(is_met, bool) else library(is_met).all(is_met, axis=(-2, -1)), fault

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        pairs, active = self._flat_pairs()
        return jnp.sum(jnp.where(active, jax.vmap(lambda pair, _: pair.count_parameters(dtype))(pairs, active), 0))

    def slots(self, dtype: DTypeLike) -> Slots:
        def of_edge(pair: PairCopula, active: Array) -> Slots:
            return pair.slots(dtype).used_if(active)

        return jax.tree.map(jnp.ravel, jax.vmap(of_edge)(*self._flat_pairs()))

    def _slots_on_host(self) -> Slots:
        active = passes.active_edges(self.structure, self.truncation)
        slots = self.pairs._slots_on_host().used_if(active[..., None])
        return jax.tree.map(lambda part: part.reshape(*self.batch_shape, math.prod(part.shape[-3:])), slots)

    def with_values(self, values: Array) -> Self:
        pairs, active = self._flat_pairs()
        pairs = jax.vmap(lambda pair, own: pair.with_values(own))(pairs, values.reshape(len(active), -1))
        return replace(self, pairs=reshape_leading(pairs, 1, self.structure.feeds.shape[:2]))

    def slot_names(self) -> list[str]:
        edges = zip(self.structure.edges(), self._edge_pairs(), strict=False)
        return [f"{edge_name(label, self.names)} {name}" for label, pair in edges for name in pair.slot_names()]


def _logpdf_and_floors(vine: Vine, u: Probability) -> Float[Array, "2 n"]:
    total, met = vine._logliks_and_floors(Sample.of(below_one(u)))
    return jnp.stack([nan_where_missing(u, total), met])


def _integral(vine: Vine, u: Probability, noise: Float[Array, "draws d"]) -> Float[Array, " n"]:
    at = partial(passes.cdf, vine.structure, vine.pairs, vine.truncation, noise=noise.T)
    return each(at, Probability(u.signed.T), width=max(1, 2**17 // len(noise))) + vine._failure

"""A vine with score-driven pairs on some of its edges."""

from collections.abc import Callable, Iterable, Sequence
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxcop.copulas.dynamic.gas import Gas
from jaxcop.copulas.linked import LinkedPair
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.rotation import mirrored
from jaxcop.copulas.process import CopulaProcess
from jaxcop.copulas.union import UnionPair
from jaxcop.core.model import Place, Record, dtype_of, parts_of
from jaxcop.core.module import replace
from jaxcop.core.slots import Slots
from jaxcop.core.summary import Summary
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import take
from jaxcop.vines.passes import visit_edges
from jaxcop.vines.structure import Structure, edge_mask, edge_name
from jaxcop.vines.vine import Edge, Vine

States = Float[Array, "trees d"]


@final
class GasEdge(LinkedPair):
    """A `GasEdge` stands for a `Gas` pair on an edge.

    Away from any rows, it is the copula at the pair's long-run level.
    """

    process: Gas

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.process.batch_shape

    def _family_at(self, sample: Sample) -> PairCopula:
        return self.process.copula_at(self.process.states(sample)[0])

    def flip(self) -> Self:
        return replace(self, process=replace(self.process, rotation=mirrored(self.process.rotation)))

    def slots(self, dtype: DTypeLike) -> Slots:
        return self.process.slots(dtype)

    def with_values(self, values: Array) -> Self:
        return replace(self, process=self.process.with_values(values))

    def slot_names(self) -> list[str]:
        return self.process.slot_names()

    def __repr__(self) -> str:
        return repr(self.process)

    @property
    def _typical(self) -> PairCopula:
        return self.process.copula_at(self.process.level)


@final
class VineProcess(CopulaProcess[States]):
    """A `VineProcess` is a vine with `Gas` pairs on some edges, from `from_edges` or ``VineEstimator(GasEstimator())``.

    Its `tau_path` follows each edge, and its summary shows each edge's tau at its long-run level.
    """

    _vine: Vine

    @staticmethod
    def from_edges(edges: Iterable[Sequence], names: Sequence[str] | None = None) -> "VineProcess":
        """Build one as `Vine.from_edges` does, with a `Gas` in place of any copula."""
        placed = [(pair, given, GasEdge(own) if isinstance(own, Gas) else own) for pair, given, own in edges]
        vine = Vine.from_edges(placed, names)
        return VineProcess(vine.named(None)).named(vine.names)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._vine.batch_shape

    @property
    def dim(self) -> int:
        return self._vine.dim

    @property
    def structure(self) -> Structure:
        return self._vine.structure

    @property
    def _stages(self) -> int:
        return self._vine._stages

    def edges(self) -> list[Edge]:
        """Return the edges in use, tree by tree."""
        edges = self._vine.edges()
        return [edge._replace(copula=getattr(edge.copula, "process", edge.copula)) for edge in edges]

    def first_state(self) -> States:
        nothing = jnp.zeros(self.structure.feeds.shape[:2], dtype_of(self))
        return _of_process(Gas.first_state, self._vine.pairs, nothing)

    def copula_at(self, state: States) -> Vine:
        return replace(self._vine, pairs=_frozen(self._vine.pairs, state))

    def advance(self, state: States, u: Probability) -> States:
        vine = self._vine
        return visit_edges(vine.structure, vine.truncation, Sample.of(u[:, None]), Partial(_moved), (vine.pairs, state))

    def state_after(self, sample: Sample) -> States:
        vine = self._vine
        return visit_edges(vine.structure, vine.truncation, sample, Partial(_filtered), vine.pairs)

    def taus_at(self, state: States) -> Array:
        edges = np.nonzero(edge_mask(self.structure.trees, self.dim))
        return each(lambda pair: pair.compute_tau(state.dtype), take(self.copula_at(state).pairs, edges))

    def tau_names(self) -> list[str]:
        return [edge_name(edge, self.names) for edge in self.edges()]

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        return self._vine.row_logliks(data)

    def _stage_logliks(self, data: Sample, stage: Int[Array, ""]) -> Float[Array, " n"]:
        return self._vine._stage_logliks(data, stage)

    def slots(self, dtype: DTypeLike) -> Slots:
        return self._vine.slots(dtype)

    def with_values(self, values: Array) -> Self:
        return replace(self, _vine=self._vine.with_values(values))

    def slot_names(self) -> list[str]:
        return self._named.slot_names()

    def _records(self, places: Sequence[Place]) -> list[list[Record]]:
        return self._named._records(places)

    def summary(self) -> Summary:
        return self._named.summary()

    def __repr__(self) -> str:
        return repr(self._named).replace("Vine", "VineProcess", 1)

    @property
    def _named(self) -> Vine:
        return self._vine.named(self.names)


def with_its_dynamics(vine: Vine) -> Vine | VineProcess:
    return VineProcess(vine) if any(isinstance(part, GasEdge) for part in parts_of(vine.pairs)) else vine


def _of_process(function: Callable[[Gas], Array], pair: PairCopula, otherwise: Array) -> Array:
    """Apply a function where a pair, or a member of a batch of them, is score-driven."""
    if isinstance(pair, GasEdge):
        return function(pair.process)
    if isinstance(pair, UnionPair):
        for i, option in enumerate(pair.options):
            otherwise = jnp.where(pair.index == i, _of_process(function, option, otherwise), otherwise)
    return otherwise


def _frozen(pair: PairCopula, state: Array) -> PairCopula:
    def at_state(part: object) -> object:
        return part.process.copula_at(state) if isinstance(part, GasEdge) else part

    return jax.tree.map(at_state, pair, is_leaf=lambda part: isinstance(part, GasEdge))


def _moved(edge: Sample, own: tuple[PairCopula, Array]) -> tuple[Array, PairCopula]:
    pair, state = own
    following = _of_process(lambda process: process.advance(state, edge.u[:, 0]), pair, state)
    return following, _frozen(pair, state)._at_rows(edge)


def _filtered(edge: Sample, pair: PairCopula) -> tuple[Array, PairCopula]:
    return _of_process(lambda process: process.state_after(edge), pair, jnp.zeros((), edge.dtype)), pair._at_rows(edge)

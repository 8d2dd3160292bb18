"""The contract of a copula that changes from day to day."""

from abc import abstractmethod
from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, Protocol, TypeVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula, RankModel
from jaxcop.core.door import Order, in_date_order
from jaxcop.core.inputs import Labels, Seed, as_key
from jaxcop.core.model import anonymous, dtype_of
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import cast, take

if TYPE_CHECKING:
    import pandas as pd

State = TypeVar("State")
Answer = TypeVar("Answer")


class CopulaProcess(RankModel, Generic[State]):
    """A copula process has a state, which decides the day's copula and is moved on by the day's row.

    A subclass gives ``dim``, `first_state`, `copula_at` and `advance`, and its parameters as any `Model` does. The
    likelihood, the filter and simulation follow. A forecast filters the state up to each day, also between refits, and
    carries it along each simulated path. The state is any pytree of arrays.
    """

    _hooks: ClassVar[tuple[str, ...]] = ("first_state", "copula_at", "advance", "draw_at", "taus_at", "state_after")

    _row_order: ClassVar[Order] = "time"

    @abstractmethod
    def first_state(self) -> State:
        """Return the state before any row."""

    @abstractmethod
    def copula_at(self, state: State) -> Copula:
        """Return the copula of the next row."""

    @abstractmethod
    def advance(self, state: State, u: Probability) -> State:
        """Return the state after one more row, of shape (d,)."""

    def draw_at(self, state: State, noise: Probability) -> Probability:
        """Turn independent uniforms into draws of the next row."""
        return self.copula_at(state).from_noise(noise)

    def _ahead(self, state: State, horizon: int) -> "Ahead":
        """Return the way to carry paths on from a state that they all share."""
        return EachPath(self, state)

    def taus_at(self, state: State) -> Float[Array, " pairs"]:
        """Return the next row's Kendall's tau for each of `tau_names`."""
        copula = self.copula_at(state)
        if not hasattr(copula, "kendall_tau"):
            raise ValueError(f"A {type(copula).__name__} has no kendall_tau. Define taus_at and tau_names.")
        taus = copula.kendall_tau()
        return taus[np.triu_indices(self.dim, 1)] if taus.ndim else taus[None]

    def tau_names(self) -> list[str]:
        """Name the pairs whose tau is followed."""
        return [",".join(pair) for pair in combinations(self.names or map(str, range(self.dim)), 2)]

    def tau_path(self, u: ArrayLike) -> "pd.DataFrame":
        """Return a DataFrame of each pair's Kendall's tau on each day of ``u``, as the days before it forecast it."""
        import pandas as pd

        u = in_date_order(u, "u")
        names = self.tau_names()
        taus = np.asarray(_taus(anonymous(self), self._one_sample(u)))
        return pd.DataFrame(taus[:, : len(names)], Labels.of(u).index, names)

    def copula_after(self, u: ArrayLike) -> Copula:
        """Return the copula of the day after ``u``."""
        return _copula_after(anonymous(self), self._one_sample(u))._presented().named(self.names)

    def _one_sample(self, u: ArrayLike) -> Sample:
        sample = self.read(u)
        if self.batch_shape or sample.batch_shape:
            raise ValueError("This takes one model and one sample. Index the batch, or map over it with jc.batched.")
        return sample

    def state_after(self, sample: Sample) -> State:
        """Filter the state through a sample. Rows of weight 0 leave it as it is."""

        def day(state: State, row: tuple[Probability, Array]) -> tuple[State, None]:
            u, weight = row
            return select(weight > 0, self.advance(state, u), state), None

        return lax.scan(day, cast(self.first_state(), sample.dtype), (_by_row(sample), sample.weights))[0]

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        def day(state: State, row: tuple[Probability, Array]) -> tuple[State, Array]:
            u, weight = row
            loglik = self.copula_at(state).log_density(u[:, None])[0]
            return select(weight > 0, self.advance(state, u), state), loglik

        return lax.scan(day, cast(self.first_state(), data.dtype), (_by_row(data), data.weights))[1]

    def sample(self, key: Seed, n: int) -> Float[Array, "n d"]:
        """Draw ``n`` consecutive rows from one model, beginning at its first state."""
        if self.batch_shape:
            raise ValueError("This takes one model. Index the batch, or map over it with jc.batched.")
        return _path(self, as_key(key), check_count(n, "n"))


class Ahead(Protocol):
    """An `Ahead` simulates many paths day by day. What it carries from one day to the next is its own affair."""

    @property
    def spare_noise(self) -> int:
        """Count the uniforms that a day takes beyond those of its copula."""

    def start(self, paths: int) -> PyTree: ...
    def draw(self, carried: PyTree, noise: Probability) -> Probability: ...
    def advance(self, carried: PyTree, u: Probability) -> PyTree: ...


class EachPath(NamedTuple):
    """`EachPath` gives every path a state of its own."""

    process: CopulaProcess
    state: PyTree
    spare_noise: int = 0

    def start(self, paths: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.repeat(leaf[None], paths, axis=0), self.state)

    def draw(self, carried: PyTree, noise: Probability) -> Probability:
        if carried is None:
            return self.process.draw_at(None, noise)
        return jax.vmap(lambda state, own: self.process.draw_at(state, own[:, None])[:, 0], (0, 1), 1)(carried, noise)

    def advance(self, carried: PyTree, u: Probability) -> PyTree:
        return None if carried is None else jax.vmap(self.process.advance, (0, 1))(carried, u)


@final
class _Static(CopulaProcess[None]):
    """A plain copula is a process with no state."""

    copula: Copula

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.copula.batch_shape

    @property
    def dim(self) -> int:
        return self.copula.dim

    def first_state(self) -> None:
        return None

    def copula_at(self, state: None) -> Copula:
        return self.copula

    def advance(self, state: None, u: Probability) -> None:
        return None


def as_process(model: object) -> CopulaProcess:
    if isinstance(model, Copula):
        return _Static(model)
    if not isinstance(model, CopulaProcess):
        raise ValueError(f"The estimator must fit a jc.Copula or a jc.CopulaProcess, not a {type(model).__name__}.")
    return model


def noise_dim(process: CopulaProcess, horizon: int = 1) -> int:
    """Count the uniforms that each day of a path takes, for one process or a batch."""
    if isinstance(process, _Static):
        return process.copula.noise_dim
    spare = _of_any_member(process, lambda one: one._ahead(one.first_state(), horizon).spare_noise)
    return of_any_day(process, lambda copula: copula.noise_dim) + spare


def of_any_day(process: CopulaProcess, question: Callable[[Copula], Answer]) -> Answer:
    """Ask about the form that all its copulas share. Their values are traced, so the answer cannot depend on them."""
    return _of_any_member(process, lambda one: question(one.copula_at(one.first_state())))


def _of_any_member(process: CopulaProcess, question: Callable[[CopulaProcess], Answer]) -> Answer:
    answers = []
    jax.eval_shape(lambda one: answers.append(question(one)), take(process, (0,) * len(process.batch_shape)))
    return answers[0]


def _by_row(sample: Sample) -> Probability:
    return Probability(sample.u.signed.T)


@compiled()
def _taus(process: CopulaProcess[State], sample: Sample) -> Float[Array, "n pairs"]:
    process = cast(process, sample.dtype)

    def day(state: State, u: Probability) -> tuple[State, Array]:
        return process.advance(state, u), process.taus_at(state)

    return lax.scan(day, cast(process.first_state(), sample.dtype), _by_row(sample))[1]


@compiled()
def _copula_after(process: CopulaProcess, sample: Sample) -> Copula:
    process = cast(process, sample.dtype)
    return process.copula_at(process.state_after(sample))


@compiled("n")
def _path(process: CopulaProcess[State], key: Array, n: int) -> Float[Array, "n d"]:
    dtype = dtype_of(process)
    process = cast(process, dtype)

    def day(state: State, noise: Array) -> tuple[State, Array]:
        u = process.draw_at(state, Probability(noise[:, None]))[:, 0]
        return process.advance(state, u), u.value

    noise = uniforms(key, jnp.arange(n, dtype=jnp.int32), noise_dim(process), dtype)
    return lax.scan(day, cast(process.first_state(), dtype), noise.signed.T)[1]

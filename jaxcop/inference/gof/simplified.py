"""Testing that a vine's pairs do not depend on the values that they are conditional on.

If they do not, an edge's two inputs are independent of its conditioning variables, so their product is uncorrelated
with any function of those (Kurz and Spanhel, arXiv 1706.02338). They compare groups of rows. Here the functions are
polynomials, which need no search for a partition. The variances allow for the ranks and the fit of the earlier trees.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, final, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxcop.core.fit import Fit
from jaxcop.core.likelihood import Slopes
from jaxcop.core.model import anonymous
from jaxcop.core.module import Module, show
from jaxcop.core.significance import chi_square_tail
from jaxcop.dependence.sample import Sample
from jaxcop.inference.derivatives import Equation, Ordering, with_ranks
from jaxcop.inference.sandwich import Equations, Problem, capacity, check_match, equations_of, influences, problem_of
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import run_first, run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import each
from jaxcop.runtime.rehearsal import side_by_side
from jaxcop.runtime.tracing import cast, is_concrete, library, to_device

if TYPE_CHECKING:
    import pandas as pd

_MOST_DIRECTIONS = 3
"""More conditioning variables than this are replaced by their first principal components."""
_EDGES_AT_ONCE = 4


@runtime_checkable
class HasConditionalEdges(Protocol):
    """These are members of `Vine`."""

    def _conditional_edges(self) -> list[tuple[str, tuple[int, int], Sequence[int]]]: ...
    def _edge_inputs(self, data: Sample) -> Float[Array, "trees d 2 n"]: ...


@final
class Simplifying(Module):
    """The outcome of `simplifying`.

    Attributes
    ----------
    pvalue
        For all the edges together, by Šidák's correction of the least of theirs.
    statistics, dfs, pvalues
        The chi-square test of each edge after the first tree, in the order of `Structure.edges`. Edges beyond the
        truncation have NaN.
    """

    pvalue: Array
    statistics: Float[Array, "*batch edges"]
    dfs: Float[Array, "*batch edges"]
    pvalues: Float[Array, "*batch edges"]
    _vine: Any

    @property
    def edges(self) -> "pd.DataFrame":
        """Return one vine's tests as a table, by the names of its edges."""
        import pandas as pd

        names = pd.Index([name for name, _, _ in self._vine._conditional_edges()], name="edge")
        statistics, dfs, pvalues = np.array([self.statistics, self.dfs, self.pvalues])[:, : len(names)]
        return pd.DataFrame({"statistic": statistics, "df": pd.array(dfs, "Int64"), "pvalue": pvalues}, names)

    def __repr__(self) -> str:
        line = f"Test of the simplifying assumption: pvalue={show(self.pvalue)}"
        return f"{line}\n{self.edges!r}" if is_concrete(self) and np.shape(self.pvalue) == () else line


class _Uncertainty(NamedTuple):
    """What each row adds to the estimates, and through its ranks."""

    places: Int[Array, " p"]
    influences: Float[Array, "p n"] | None
    ordering: Ordering | None


def simplifying(fit: Fit, u: ArrayLike, ranks: bool = True) -> Simplifying:
    """Test, for each edge after a fitted vine's first tree, that its dependence is the same at all conditioning values.

    An edge's test takes the earlier trees to be right, so a wrong family there can also make it reject.
    `plots.conditional_tau` shows what it finds. Batches are tested member by member.
    """
    problem = problem_of(fit, u, None, "simplifying")
    vine: Any = problem.model
    is_vine = isinstance(vine, HasConditionalEdges)
    if not is_vine or vine.structure.trees < 2 or (is_concrete(vine) and np.all(np.asarray(vine.truncation) < 2)):
        raise ValueError(
            "simplifying takes the fit of a vine with at least two trees, such as jc.VineEstimator().fit(u)."
        )
    test = Partial(_test, _Options(capacity(fit), ranks))
    batch = fit.batch_shape
    *found, mismatch = run_over(batch, test, problem, progress=None) if batch else side_by_side(lambda: test(problem))
    check_match(mismatch)
    pvalue, statistics, dfs, pvalues = to_device(found)
    return Simplifying(pvalue, statistics, dfs, pvalues, vine.named(fit.names))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Options:
    capacity: int
    ranks: bool


def _test(options: _Options, problem: Problem) -> tuple[Array, ...]:
    vine: Any = anonymous(problem.model)
    equations = equations_of(options.capacity, options.ranks, problem)
    trees, slots = np.nonzero(np.arange(vine.dim)[None] < vine.dim - 1 - np.arange(vine.structure.trees)[:, None])
    trees, slots = trees[trees > 0], slots[trees > 0]
    xp = library(vine)
    count = xp.sum(trees < xp.asarray(vine.truncation))
    data: Any = problem.data
    of_edge = Partial(_of_edge, vine, data, _uncertainty(equations, data, options.ranks))
    given = vine.structure._conditioning_sets()[trees, slots]
    statistics, dfs = run_first(count, of_edge, np.column_stack([trees, slots]), given, width=_EDGES_AT_ONCE)
    return *_together(statistics, dfs, count), equations.mismatch


@compiled("ranks")
def _uncertainty(equations: Equations, data: Sample, ranks: bool) -> _Uncertainty:
    of_rows = influences(equations, data.row_weights)[0] if len(equations.places) else None
    return _Uncertainty(equations.places, of_rows, Ordering.of(data) if ranks else None)


@compiled()
def _together(statistics: Array, dfs: Array, count: Array) -> tuple[Array, ...]:
    is_edge = jnp.arange(len(dfs)) < count
    statistics, dfs = (jnp.where(is_edge, own, jnp.nan) for own in (statistics, dfs))
    pvalues = chi_square_tail(statistics, dfs)
    least = jnp.min(pvalues, where=is_edge, initial=1)
    return -jnp.expm1(count.astype(dfs.dtype) * jnp.log1p(-least)), statistics, dfs, pvalues


def _of_edge(
    vine: Any, data: Sample, uncertainty: _Uncertainty, place: Int[Array, " 2"], given: Bool[Array, " d"]
) -> tuple[Array, Array]:
    """Return an edge's statistic and its degrees of freedom."""
    basis, count = _basis(data.u, given)
    moments = each(Partial(_moment, vine, data, uncertainty.ordering, place), basis, count=count)
    terms = moments.scores + moments.correction
    if uncertainty.influences is not None:
        terms = terms + matmul(moments.slopes[:, uncertainty.places], uncertainty.influences)
    terms = terms - terms.mean(axis=1, keepdims=True)
    sums = moments.scores.sum(axis=1)
    tolerance = eps(sums.dtype) ** 0.7
    inverse = jnp.linalg.pinv(matmul(terms, terms.T), tolerance, hermitian=True)
    levels = jnp.linalg.eigvalsh(matmul(basis, basis.T))  # a discrete variable may have too few values for all of them
    return matmul(sums, matmul(inverse, sums)), jnp.sum(levels > tolerance * levels[-1], dtype=sums.dtype)


@compiled()
def directions(u: Probability, given: Bool[Array, " d"]) -> Float[Array, "d n"]:
    """Return the principal components of the given variables' normal scores, on the unit scale."""
    scores = jnp.where(given[:, None], u.normal_score, 0)
    centred = scores - scores.mean(axis=1, keepdims=True)
    variances, vectors = (own[..., ::-1] for own in jnp.linalg.eigh(matmul(centred, centred.T) / (scores.shape[1] - 1)))
    scales = jnp.where(vectors.sum(axis=0) < 0, -1, 1) / jnp.sqrt(jnp.maximum(variances, eps(scores.dtype)))
    return Probability.from_normal_score(matmul((vectors * scales[None]).T, scores)).value


def _basis(u: Probability, given: Bool[Array, " d"]) -> tuple[Float[Array, "functions n"], Array]:
    """Return centred Legendre polynomials, with zeros after those in use, and how many those are.

    One conditioning variable has three of them, and otherwise each has two.
    """
    size = jnp.sum(given)
    values = u.value[jnp.nonzero(given, size=_MOST_DIRECTIONS)[0]]
    if len(given) - 2 > _MOST_DIRECTIONS:
        values = jnp.where(size > _MOST_DIRECTIONS, directions(u, given)[:_MOST_DIRECTIONS], values)
    x = 2 * values - 1
    basis = jnp.stack([x, 1.5 * x**2], axis=1).reshape(2 * _MOST_DIRECTIONS, -1)
    basis = basis.at[2].set(jnp.where(size == 1, 2.5 * x[0] ** 3 - 1.5 * x[0], basis[2]))
    count = jnp.clip(2 * size, 3, len(basis))
    return jnp.where(np.arange(len(basis))[:, None] < count, basis - basis.mean(axis=1, keepdims=True), 0), count


def _moment(vine: Any, data: Sample, ordering: Ordering | None, place: Array, function: Array) -> Equation:
    """Treat one edge's product of inputs, times one function of its conditioning values, as an estimating equation."""
    vine = cast(vine, data.dtype)

    def total(values: Array, u: Probability) -> tuple[Array, Array]:
        inputs = vine.with_values(values)._edge_inputs(Sample.of(u))[place[0], place[1]]
        products = (inputs[0] - 0.5) * (inputs[1] - 0.5)
        terms = (products - products.mean()) * function
        return terms.sum(), terms

    slopes, terms = jax.grad(total, (0, 1), has_aux=True)(vine.slots(data.dtype).values, data.u)
    return with_ranks(Slopes(terms, slopes[0], Sample.of(slopes[1])), data.row_weights, ordering)

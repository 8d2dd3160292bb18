"""Testing that a vine's pairs do not depend on the values that they are conditional on.

If they do not, an edge's two inputs are independent of its conditioning variables, so their product is uncorrelated
with any function of those (Kurz and Spanhel, arXiv 1706.02338). They compare groups of rows. Here the functions are
polynomials, which need no search for a partition. The variances allow for the ranks and the fit of the earlier trees.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, final, runtime_checkable

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from jaxcop.core.fit import Fit
from jaxcop.core.likelihood import Slopes
from jaxcop.core.model import anonymous
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.inference.derivatives import Equation, Ordering, with_ranks
from jaxcop.inference.sandwich import Equations, capacity, check_match, equations_of, influences, problem_of
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import run
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.rehearsal import side_by_side
from jaxcop.runtime.tracing import cast

if TYPE_CHECKING:
    import pandas as pd

_MOST_DIRECTIONS = 3
"""More conditioning variables than this are replaced by their first principal components."""


@runtime_checkable
class HasConditionalEdges(Protocol):
    """These are members of `Vine`."""

    def _conditional_edges(self) -> list[tuple[str, tuple[int, int], Sequence[int]]]: ...
    def _edge_inputs(self, data: Sample) -> Float[Array, "trees d 2 n"]: ...


@final
@dataclass(frozen=True)
class Simplifying:
    """The outcome of `simplifying`.

    Attributes
    ----------
    pvalue
        For all the edges together, by Šidák's correction of the least of theirs.
    edges
        A DataFrame with each edge's chi-square statistic, its degrees of freedom and its p-value.
    """

    pvalue: float
    edges: "pd.DataFrame"

    def __repr__(self) -> str:
        return f"Test of the simplifying assumption: pvalue={self.pvalue:.4g}\n{self.edges!r}"


def simplifying(fit: Fit, u: ArrayLike, ranks: bool = True) -> Simplifying:
    """Test, for each edge after a fitted vine's first tree, that its dependence is the same at all conditioning values.

    An edge's test takes the earlier trees to be right, so a wrong family there can also make it reject.
    `plots.conditional_tau` shows what it finds.
    """
    import pandas as pd

    problem = problem_of(fit, u, None, "simplifying")
    fit._require_single("simplifying")
    vine: Any = problem.model
    if not isinstance(vine, HasConditionalEdges) or not (edges := vine.named(fit.names)._conditional_edges()):  # type: ignore[attr-defined]
        raise ValueError(
            "simplifying takes the fit of a vine with at least two trees, such as jc.VineEstimator().fit(u)."
        )
    data: Any = problem.data
    values = np.asarray(Columns(data.u).ends[0])
    bases = [_basis(values[list(given)]) for _, _, given in edges]
    places = np.repeat([place for _, place, _ in edges], list(map(len, bases)), axis=0)

    def job() -> tuple[Array, Array, Array]:
        equations = equations_of(capacity(fit), ranks, problem)
        moment = Partial(_moment, anonymous(problem.model), data, _ordering(data) if ranks else None)
        return *_with_the_fit(
            run(moment, places, np.concatenate(bases), progress=None), equations, data
        ), equations.mismatch

    sums, terms, mismatch = jax.device_get(side_by_side(job))
    check_match(mismatch)
    ends = np.cumsum(list(map(len, bases)))[:-1]
    parts = zip(np.split(sums, ends), np.split(terms, ends), strict=True)
    statistics = np.array([own @ np.linalg.pinv(rows @ rows.T, hermitian=True) @ own for own, rows in parts])
    counts = np.array([np.linalg.matrix_rank(basis) for basis in bases])
    pvalues = special.chdtrc(counts, statistics)
    names = pd.Index([name for name, _, _ in edges], name="edge")
    table = pd.DataFrame({"statistic": statistics, "df": counts, "pvalue": pvalues}, names)
    return Simplifying(float(-np.expm1(len(edges) * special.log1p(-pvalues.min()))), table)


def directions(values: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k n"]:
    """Return the principal components of some variables' normal scores, on the unit scale."""
    scores = special.ndtri(values)
    variances, vectors = (own[..., ::-1] for own in np.linalg.eigh(np.atleast_2d(np.cov(scores))))
    return special.ndtr((vectors * np.where(vectors.sum(axis=0) < 0, -1, 1) / np.sqrt(variances)).T @ scores)


def _basis(values: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "functions n"]:
    values = values if len(values) <= _MOST_DIRECTIONS else directions(values)[:_MOST_DIRECTIONS]
    degrees = (1, 2, 3) if len(values) == 1 else (1, 2)
    basis = np.concatenate([special.eval_sh_legendre(degree, values) for degree in degrees])
    return (basis - basis.mean(axis=1, keepdims=True)).astype(values.dtype)


_ordering = compiled()(Ordering.of)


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


@compiled()
def _with_the_fit(moments: Equation, equations: Equations, data: Sample) -> tuple[Array, Array]:
    """Return the moments, and what each row adds to them: by itself, through the ranks, and through the parameters."""
    terms = moments.scores + moments.correction
    if len(equations.places):
        terms = terms + matmul(moments.slopes[:, equations.places], influences(equations, data.row_weights)[0])
    return moments.scores.sum(axis=1), terms - terms.mean(axis=1, keepdims=True)

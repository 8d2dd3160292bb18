"""The likelihood-ratio test of nested fits, with the null law that ranks, bounds and sequential fits give it.

Near the truth, the larger likelihood is a quadratic with a random slope, and each fit is the root of its own linear
equations within its box. The test draws those slopes jointly, with the covariance of the sandwich, and solves both fits
for each draw. Where the smaller model lies in the larger one is read from the rows' scores, so users need not say.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.core.fit import Fit
from jaxcop.core.intervals import Intervals
from jaxcop.core.likelihood import Likelihood, Observations
from jaxcop.core.significance import TestResult, simulated_pvalue
from jaxcop.core.slots import search_scale
from jaxcop.inference.covariance import Flag
from jaxcop.inference.sandwich import Equations, Problem, capacity, check_match, equations_of, problem_of
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.rehearsal import side_by_side
from jaxcop.runtime.tracing import cast, is_concrete, to_device

_DRAWS = 9999
_SWEEPS = 30


class _Linear(NamedTuple):
    """A fit's equations in the parameters that it moves, on the scale that is searched. The others are zeros."""

    scores: Float[Array, "p n"]
    terms: Float[Array, "p n"]
    """The scores, with what the ranks add."""
    slopes: Float[Array, "p p"]
    room: Float[Array, "2 p"]
    """From each estimate to its lower and its upper bound."""
    is_free: Bool[Array, " p"]

    @staticmethod
    def of(equations: Equations, weights: Array) -> "_Linear":
        values, lower, upper, reciprocal = equations.slots
        terms, _, is_leader = equations.tied
        scores = equations._replace(each=equations.each._replace(correction=0 * terms)).tied[0]
        is_free = is_leader & (equations.flags != Flag.UNUSED.value) & (equations.flags != Flag.FIXED.value)
        stretch = jnp.where(reciprocal, values**2, 1)[:, None]
        scores, terms = (jnp.where(is_free[:, None], own * stretch, 0) for own in (scores, terms))
        terms = terms - matmul(terms, weights)[:, None] / weights.sum()
        box = search_scale(jnp.stack([lower, upper]), reciprocal[None]) - search_scale(values, reciprocal)[None]
        return _Linear(
            scores, terms, matmul(scores * weights[None], scores.T), jnp.where(is_free[None], box, 0), is_free
        )

    def solved(self, pulls: Float[Array, "p draws"], room: Float[Array, "2 p"]) -> Float[Array, "p draws"]:
        """Find each draw's root within the box, by Gauss and Seidel's sweeps from the one without it."""
        curvatures = jnp.where(jnp.diagonal(self.slopes) > 0, jnp.diagonal(self.slopes), 1)

        def one(steps: Array, k: Array) -> tuple[Array, None]:
            moved = steps[k] + (pulls[k] - matmul(self.slopes[k], steps)) / curvatures[k]
            return steps.at[k].set(jnp.clip(moved, room[0, k], room[1, k])), None

        start = jnp.clip(_solve(self.slopes, pulls), room[0][:, None], room[1][:, None])
        return lax.scan(one, start, jnp.tile(jnp.arange(len(pulls)), _SWEEPS))[0] if len(pulls) else pulls


def likelihood_ratio(smaller: Fit, larger: Fit, u: ArrayLike | Intervals, ranks: bool = True) -> TestResult:
    """Test a fit against a larger one that holds its model as a special case. Batches are tested member by member.

    The statistic is twice the gain in log-likelihood. Its null law allows for ranks, for parameters on or near a bound,
    and for fits that go tree by tree. It is simulated, so the least p-value is 0.0001. Both models' forms are taken as
    given. Pass ``ranks=False`` only if the margins are known.

    Examples
    --------
    >>> u = jc.pseudo_obs(jc.Frank(3.0).sample(0, 500))
    >>> smaller, larger = (jc.ParametricEstimator(name).fit(u) for name in ("independence", "frank"))
    >>> float(jc.gof.likelihood_ratio(smaller, larger, u).pvalue)
    0.0001
    """
    problems = tuple(problem_of(fit, u, None, "likelihood_ratio") for fit in (smaller, larger))
    if is_concrete((smaller, larger)) and np.any(is_swapped := smaller.n_parameters >= larger.n_parameters):
        counts = (np.asarray(fit.n_parameters)[is_swapped][0] for fit in (smaller, larger))
        raise ValueError(
            "smaller has {:g} parameters and larger has {:g}. Give the smaller fit first, or if neither is a special "
            "case of the other, use jc.gof.vuong.".format(*counts)
        )
    stages = tuple(
        fit.estimator.traits.maximises != "joint" and fit.padded_model._stages > 1 for fit in (smaller, larger)
    )
    test = Partial(
        _test, _Sizes(capacity(smaller), capacity(larger), stages, ranks and larger.padded_model._takes_ranks)
    )
    batch = larger.batch_shape
    found = run_over(batch, test, *problems, progress=None) if batch else side_by_side(lambda: test(*problems))
    statistic, pvalue, mismatch = to_device(found)
    check_match(mismatch)
    return TestResult(statistic, pvalue, pvalue, "a fit failed")


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Sizes:
    smaller: int
    larger: int
    have_stages: tuple[bool, ...]
    ranks: bool


def _test(sizes: _Sizes, smaller: Problem, larger: Problem) -> tuple[Array, Array, Array]:
    def both(size: int, problem: Problem, has_stages: bool) -> tuple[Equations, Equations | None]:
        whole = equations_of(size, sizes.ranks, problem._replace(sequential=problem.sequential & False))
        return whole, equations_of(size, sizes.ranks, problem) if has_stages else None

    equations = tuple(map(both, (sizes.smaller, sizes.larger), (smaller, larger), sizes.have_stages))
    gaps = _row_logliks(larger.model, larger.data) - _row_logliks(smaller.model, smaller.data)
    statistic, pvalue = _against_the_null(equations[0], equations[1], gaps, larger.data.row_weights)
    return statistic, pvalue, equations[0][0].mismatch | equations[1][0].mismatch


@compiled()
def _row_logliks(model: Likelihood, data: Observations) -> Array:
    return cast(model, data.row_weights.dtype).row_logliks(data)


@compiled()
def _against_the_null(
    smaller: tuple[Equations, Equations | None], larger: tuple[Equations, Equations | None], gaps: Array, weights: Array
) -> tuple[Array, Array]:
    small, large = (_Linear.of(own[0], weights) for own in (smaller, larger))

    def regressed(rows: Array) -> Array:
        return _solve(large.slopes, matmul(large.scores * weights[None], rows.T))

    inclusion = regressed(small.scores)
    # The smaller fit stands in for the truth. The rows' gaps tell how far the larger one lies from it.
    room = large.room + regressed(gaps[None]).T
    inside = small._replace(
        terms=matmul(inclusion.T, large.terms), slopes=matmul(inclusion.T, matmul(large.slopes, inclusion))
    )
    fits = [
        own if staged is None else _by_stages(staged, weights)
        for own, (_, staged) in ((inside, smaller), (large, larger))
    ]
    terms = jnp.concatenate([large.terms, *(own.terms for own in fits)])
    slope, of_small, of_large = jnp.split(_drawn_sums(terms, weights), np.cumsum([len(large.terms), len(small.terms)]))

    def gain(steps: Array) -> Array:
        return jnp.sum(steps * (2 * slope - matmul(large.slopes, steps)), axis=0)

    null = gain(fits[1].solved(of_large, room)) - gain(matmul(inclusion, fits[0].solved(of_small, small.room)))
    statistic = 2 * jnp.sum(weights * gaps)
    # A larger fit that stays on its bound gains exactly nothing, whatever the search leaves over.
    is_nothing = jnp.abs(statistic) < 1e-3
    return statistic, jnp.where(is_nothing, jnp.mean(null > -1e-2, dtype=gaps.dtype), simulated_pvalue(statistic, null))


def _by_stages(equations: Equations, weights: Array) -> _Linear:
    """An edge's own scores have the outer product, and earlier trees move them as the derivatives say."""
    own = _Linear.of(equations, weights)
    stages, (values, _, _, reciprocal) = equations.stages, equations.slots
    stretch = jnp.where(own.is_free, jnp.where(reciprocal, values**2, 1), 0)
    slopes = equations.tied[1] * stretch[:, None] * stretch[None]
    is_same = (stages[:, None] == stages[None]) & (slopes != 0)
    return own._replace(slopes=jnp.where(is_same, own.slopes, slopes))


def _solve(slopes: Float[Array, "p p"], pulls: Float[Array, "p k"]) -> Float[Array, "p k"]:
    if not len(slopes):
        return pulls
    scale = lax.rsqrt(jnp.where(jnp.diagonal(slopes) > 0, jnp.diagonal(slopes), 1))[:, None]
    return scale * matmul(jnp.linalg.pinv(slopes * scale * scale.T, rtol=eps(slopes.dtype) ** 0.6), scale * pulls)


def _drawn_sums(terms: Float[Array, "k n"], weights: Array) -> Float[Array, "k draws"]:
    covariance = matmul(terms * weights[None], terms.T)
    scale = jnp.sqrt(jnp.where(jnp.diagonal(covariance) > 0, jnp.diagonal(covariance), 1))[:, None]
    values, vectors = jnp.linalg.eigh(covariance / scale / scale.T)
    noise = jax.random.normal(jax.random.key(0), (len(terms), _DRAWS), terms.dtype)
    return scale * matmul(vectors * jnp.sqrt(jnp.maximum(values, 0))[None], noise)

"""The likelihood of a mixture of parametric pairs: EM's two steps, and a Newton finish."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxcop.copulas.mixture.model import mixed
from jaxcop.copulas.parametric.family import Family, boxes
from jaxcop.copulas.parametric.likelihood import search_logpdf, search_terms
from jaxcop.core.slots import search_scale
from jaxcop.numerics.elementary import log, matmul
from jaxcop.numerics.fusion import apart
from jaxcop.numerics.newton import Optimum, Quadratic, maximize, unpack
from jaxcop.numerics.probability import Probability

EM_STEPS = 3
NEWTON_STEPS = 150


class Problem(NamedTuple):
    """The components' parameters lie end to end, on the scale that is searched."""

    families: tuple[type[Family], ...]
    columns: list[tuple[Probability, Probability]]
    """The data as each component sees it, with its rotation undone."""
    counts: Array
    prior: Array | None = None
    """For a penalised fit, how many more rows each component must explain alone. They are spread like the sample."""

    def with_prior(self, responsibilities: Array) -> Array:
        return responsibilities if self.prior is None else responsibilities + self.prior[:, None] / self.counts.sum()

    def penalised(self, loglik: Array, weights: Array, logs: list[Array]) -> Array:
        """Add the log-likelihood of those rows."""
        if self.prior is None:
            return loglik
        means = matmul(jnp.stack(logs), self.counts) / self.counts.sum()
        return loglik + jnp.sum(self.prior * (log(jnp.where(self.prior > 0, weights, 1)) + means))

    def split(self, x: Array) -> list[Array]:
        ends = np.cumsum([0, *(len(family.parameters) for family in self.families)])
        return [x[start:stop] for start, stop in pairwise(ends)]

    def bounds(self) -> tuple[Array, Array, Array]:
        parts = [boxes([family], len(family.parameters), self.counts.dtype) for family in self.families]
        lower, upper, reciprocal = (jnp.concatenate(tables, axis=1)[0] for tables in zip(*parts, strict=True))
        return search_scale(lower, reciprocal), search_scale(upper, reciprocal), reciprocal

    def terms(self, x: Array) -> list[Array]:
        """Return, for each component, its log density at the rows, and its first and second derivatives, stacked."""
        parts = zip(self.families, self.columns, self.split(x), strict=True)
        # Inside a sum, these long formulas would be unrolled into kernels that take a GPU minutes to compile.
        return [jnp.stack(apart(search_terms(family, *uv, list(own)))) for family, uv, own in parts]

    def logs(self, x: Array) -> list[Array]:
        parts = zip(self.families, self.columns, self.split(x), strict=True)
        return [apart(search_logpdf(family, *uv, *own)) for family, uv, own in parts]

    def weighted(self, terms: list[Array], shares: Array) -> Quadratic:
        """Return the sum of the components' log-likelihoods, each with its own share of every row."""
        parts = zip(self.families, terms, shares * self.counts[None], strict=True)
        values, gradients, hessians = zip(*(unpack(matmul(t, w), len(f.parameters)) for f, t, w in parts), strict=True)
        return sum(values), jnp.concatenate(gradients), block_diag(*hessians)  # type: ignore[return-value]


def e_step(problem: Problem, x: Array, weights: Array) -> tuple[Array, Array]:
    """Return the log-likelihood, and the (components, rows) responsibilities."""
    logs = problem.logs(x)
    logpdf, ratios = mixed(weights, logs)
    loglik = problem.penalised(matmul(logpdf, problem.counts), weights, logs)
    return loglik, problem.with_prior(weights[:, None] * jnp.stack(ratios))


def m_step(problem: Problem, x: Array, responsibilities: Array, steps: int) -> tuple[Array, Array]:
    """Return parameters and weights with a higher expected log-likelihood, after a few safeguarded Newton steps."""
    totals = matmul(responsibilities, problem.counts)
    lower, upper, _ = problem.bounds()
    expected = lambda x: problem.weighted(problem.terms(x), responsibilities)  # noqa: E731
    return maximize(expected, x, lower, upper, size=totals.sum(), max_steps=steps).x, totals / totals.sum()


def climb(problem: Problem, x: Array, weights: Array, kept: Array, em_steps: int = EM_STEPS) -> Optimum:
    """Run EM, then Newton's method on the likelihood itself. The result's x ends in weights that need rescaling."""

    def em(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        x, weights = state
        loglik, responsibilities = e_step(problem, x, weights)
        return m_step(problem, x, responsibilities, 2), loglik

    (x, weights), early = lax.scan(em, (x, weights), length=em_steps)
    lower, upper, _ = problem.bounds()
    start, lower, upper = map(jnp.concatenate, ([x, weights], [lower, 0 * weights], [upper, 10 * kept.astype(x.dtype)]))
    optimum = maximize(
        partial(_observed, problem), start, lower, upper, size=problem.counts.sum(), max_steps=NEWTON_STEPS, record=True
    )
    return optimum._replace(path=jnp.concatenate([early, optimum.path]))  # type: ignore[list-item]


def _observed(problem: Problem, point: Array) -> Quadratic:
    """Return the likelihood's derivatives by Louis's identity.

    The Hessian also resists a mere rescaling of the weights.
    """
    size = len(problem.families)
    counts = problem.counts
    x = point[:-size]
    total = point[-size:].sum()
    weights = point[-size:] / total
    terms = problem.terms(x)
    logs = [each[0] for each in terms]
    logpdf, listed = mixed(weights, logs)
    ratios = jnp.stack(listed)
    owner = np.repeat(np.arange(size), [len(f.parameters) for f in problem.families])
    scores = jnp.concatenate([each[1 : 1 + len(f.parameters)] for f, each in zip(problem.families, terms, strict=True)])
    responsibilities = weights[:, None] * ratios
    _, gradient, complete = problem.weighted(terms, problem.with_prior(responsibilities))
    rows = jnp.concatenate([responsibilities[owner] * scores, ratios / total])
    within = matmul(rows[: len(x)] * counts[None], scores.T) * (owner[:, None] == owner[None]).astype(x.dtype)
    cross = matmul(ratios[owner] * scores, counts)[:, None] * np.eye(size, dtype=x.dtype)[owner] / total
    hessian = jnp.block([[complete + within, cross], [cross.T, jnp.zeros((size, size), x.dtype)]])
    gradient = jnp.concatenate([gradient, (matmul(ratios, counts) - counts.sum()) / total])
    loglik = matmul(logpdf, counts)
    hessian -= matmul(rows * counts[None], rows.T)
    if problem.prior is None:
        return loglik, gradient, hessian
    unscaled = jnp.where(problem.prior > 0, point[-size:], 1)
    gradient = gradient.at[-size:].add(problem.prior / unscaled - problem.prior.sum() / total)
    hessian -= jnp.diag(jnp.pad(problem.prior / unscaled**2, (len(x), 0)))
    return problem.penalised(loglik, weights, logs), gradient, hessian

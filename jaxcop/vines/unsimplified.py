"""Letting a fitted vine's edges follow their conditioning values, where that pays.

Each edge is chosen again, tree by tree. Besides its best constant family it tries the Gaussian and Frank's, which can
change sign. Each of those gains the term with the largest score statistic for as long as one pays its BIC, and the
price of having been chosen among many. All parameters then climb the likelihood together.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from jaxcop.copulas.ascent import Climb, ended
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.copulas.refit import refit
from jaxcop.core.estimator import failed_if
from jaxcop.core.fit import Fit, penalty
from jaxcop.core.module import replace
from jaxcop.core.slots import search_scale
from jaxcop.core.status import Status, status_of
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.matrices import inverse_factor, lower_factor
from jaxcop.numerics.newton import Quadratic, by_forward_mode, maximize
from jaxcop.numerics.probability import select
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.tracing import cast, stack
from jaxcop.vines.edge_fits import vine_fit
from jaxcop.vines.passes import visit_edges
from jaxcop.vines.smooth import DEGREES, Shifted, SmoothPair, polynomials
from jaxcop.vines.structure import Structure

_MOST_TERMS = 8
_MOST_STEPS = 500
_SIGNED = ("gaussian", "frank")
_WORTH_A_FIT = 0.6
"""A term is fitted if its score statistic is at least this share of its price."""


def unsimplified(pairs: ParametricEstimator, fit: Fit, sample: Sample) -> Fit:
    climb, count = _chosen_again(pairs, fit, sample)
    found = ended(climb, climb.searched(_MOST_STEPS), count)
    return _as_one(found, fit.status_code)


@compiled()
def _as_one(fit: Fit, earlier: Array) -> Fit:
    return failed_if(earlier == Status.DEGENERATE.value, fit.plain())


@refit.register
def _refit_smooth(pair: SmoothPair, edge: Sample) -> Fit[SmoothPair]:
    """Newton's method. Rows are differentiated in the family's parameters and one shift, whatever the terms."""
    slots = pair.slots(edge.dtype)
    width = len(pair.pair.values)
    design = _terms(pair, edge)

    def quadratic(x: Array) -> Quadratic:
        def rows(own: Array) -> Array:
            values = search_scale(own[:width], slots.reciprocal[:width])
            return Shifted.of(pair.pair.with_values(values), matmul(x[width:], design) + own[width]).log_density(edge.u)

        value, slopes, bends = by_forward_mode(rows, jnp.append(x[:width], 0))
        own = np.minimum(np.arange(len(x)), width)
        factors = jnp.concatenate([jnp.ones_like(design[:1]).repeat(width, axis=0), design])
        hessian = edge.total(bends.transpose(1, 2, 0)[own][:, own] * factors[:, None] * factors[None])
        return edge.total(value), edge.total(slopes.T[own] * factors), hessian

    lower, upper = jnp.where(slots.used[None], jnp.stack(slots[1:3]), slots.values[None])
    optimum = maximize(
        quadratic, *(search_scale(own, slots.reciprocal) for own in (slots.values, lower, upper)), size=edge.nobs
    )
    found = pair.with_values(jnp.clip(search_scale(optimum.x, slots.reciprocal), lower, upper))
    return Fit(found, optimum.value, edge.nobs, status=status_of(optimum))


@compiled()
def _chosen_again(pairs: ParametricEstimator, fit: Fit, sample: Sample) -> tuple[Climb, Array]:
    vine = cast(fit.padded_model, sample.dtype)
    sample = Sample.of(sample.u, sample.weights)
    visit = Partial(_chosen_edge, pairs)
    fits = visit_edges(vine.structure, vine.truncation, lax.stop_gradient(sample), visit, _conditioning(vine.structure))
    found = vine_fit(vine.structure, fits, vine.truncation, sample.nobs)
    return Climb.of(found.padded_model, found.padded_model, sample), found.n_parameters


def _conditioning(structure: Structure) -> Bool[Array, "trees d d"]:
    """Mark each edge's conditioning variables, which are those that its two inputs share."""

    def tree(members: Array, feeds: Array) -> tuple[Array, Array]:
        both = members[feeds // 2]
        return both.any(axis=1), both.all(axis=1)

    return lax.scan(tree, jnp.eye(structure.dim, dtype=bool), structure.feeds)[1]


def _chosen_edge(pairs: ParametricEstimator, edge: Sample, given: Bool[Array, " d"]) -> tuple[Fit, PairCopula]:
    constant = pairs.fit_one(edge)
    chosen = constant.padded_model
    spare = jnp.zeros(_MOST_TERMS, jnp.int32)
    plain = replace(constant, padded_model=SmoothPair(chosen, spare, spare, spare.astype(edge.dtype))).plain()
    price = jnp.log(edge.nobs * DEGREES * jnp.maximum(given.sum(), 1))

    def score(fit: Fit) -> Array:
        terms = jnp.sum(fit.padded_model.degrees > 0)
        return penalty(pairs.criterion, fit.n_parameters - terms, edge.nobs) + price * terms - 2 * fit.loglik

    def attempt(best: Fit, start: SelectedPair) -> tuple[Fit, None]:
        def step(state: tuple[Fit, SmoothPair, Array]) -> tuple[Fit, SmoothPair, Array]:
            best, pair, _ = state
            fit = _refit_smooth(pair, edge)
            longer, statistic = _with_a_term(fit.padded_model, edge, given)
            goes_on = (statistic > _WORTH_A_FIT * price) & (pair.degrees[-1] == 0)
            is_better = (score(fit) < score(best)) & (pair.degrees[0] > 0)
            return select(is_better, fit, best), longer, goes_on

        is_tried = given.any() & (start.count_parameters() > 0)
        first = replace(plain.padded_model, pair=start)
        return lax.while_loop(lambda state: state[2], step, (best, first, is_tried))[0], None

    signed = [k for k, family in enumerate(pairs.families) if family.name in _SIGNED]
    weak = [
        SelectedPair(pairs.families, jnp.int32(k), jnp.int32(0), (0 * chosen.values).at[0].set(0.1)) for k in signed
    ]
    best = lax.scan(attempt, plain, stack([chosen, *weak]))[0]
    return best, best.padded_model._at_rows(edge)


def _terms(pair: SmoothPair, edge: Sample) -> Float[Array, "terms n"]:
    assert edge.variables is not None
    return polynomials(pair.degrees[:, None], edge.variables.upper[pair.variables].value)


def _with_a_term(pair: SmoothPair, edge: Sample, given: Bool[Array, " d"]) -> tuple[SmoothPair, Array]:
    """Add the term with the largest score statistic, given those that are there. Return that statistic too."""
    assert edge.variables is not None
    present = _terms(pair, edge)
    shifts = matmul(pair.slopes, present)
    scores = jax.jvp(lambda own: Shifted.of(pair.pair, own).log_density(edge.u), (shifts,), (jnp.ones_like(shifts),))[1]
    scores = jnp.where(edge.weights > 0, scores, 0)
    candidates = polynomials(jnp.arange(1, DEGREES + 1)[None, :, None], edge.variables.upper.value[:, None])
    candidates = candidates.reshape(-1, edge.rows)
    present = jnp.concatenate([jnp.ones_like(shifts)[None], present])
    weighted = present * (edge.weights * scores**2)[None]
    products = matmul(weighted, present.T)
    whitener = inverse_factor(lower_factor(products + jnp.diag(jnp.diagonal(products) == 0).astype(shifts.dtype)))
    whole = edge.total(candidates**2 * scores[None] ** 2)
    left = whole - jnp.sum(matmul(whitener, matmul(weighted, candidates.T)) ** 2, axis=0)
    is_open = jnp.repeat(given, DEGREES) & (left > 1e-3 * whole)
    statistics = jnp.where(is_open, edge.total(candidates * scores[None]) ** 2 / left, 0)
    variable, degree = jnp.divmod(jnp.argmax(statistics).astype(jnp.int32), DEGREES)
    place = jnp.sum(pair.degrees > 0)
    longer = replace(
        pair, variables=pair.variables.at[place].set(variable), degrees=pair.degrees.at[place].set(degree + 1)
    )
    return longer, statistics.max()

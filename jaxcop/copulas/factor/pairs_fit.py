"""Choosing the links of a `PairFactorCopula`, and fitting them jointly.

Each link's family is chosen against a stand-in for its factor: first a principal component, and then the latent scores
of the fitted model. All parameters then climb the likelihood together.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop.copulas.factor.elliptical import FactorCopula
from jaxcop.copulas.factor.integrals import Places
from jaxcop.copulas.factor.latent import Links
from jaxcop.copulas.factor.pairs import PairFactorCopula
from jaxcop.copulas.pair import PairCopula
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.module import assemble, replace
from jaxcop.core.slots import search_scale
from jaxcop.core.status import status_of
from jaxcop.dependence.ranks import midranks
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.implicit import at_maximum_of
from jaxcop.numerics.lbfgs import lbfgs
from jaxcop.numerics.newton import Optimum
from jaxcop.numerics.probability import Probability, select
from jaxcop.runtime.mapping import each, rarely

Factors = TypeVar("Factors", FactorCopula, PairFactorCopula)
_BLOCK = 128
_POWER_STEPS = 20
_MOST_STEPS = 300
_MOST_CLIMBS = 6
_NEAR = 1e-3
"""A climb ends within about so many standard errors of the maximum."""
_STALE = 1e-4
"""A climb keeps its nodes. It is repeated if new ones change the log-likelihood of a row by more than this."""


class _Climb(NamedTuple):
    x: Float[Array, " slots"]
    loglik: Array
    converged: Array
    is_over: Array
    climbs: Array


def pair_factor_fit(estimator: Estimator, groups: tuple[int, ...] | None, data: Sample) -> Fit[PairFactorCopula]:
    sample = lax.stop_gradient(Sample.of(data.u, data.weights))

    def attempt(state: tuple[Fit, Array], is_first: Array) -> tuple[tuple[Fit, Array], None]:
        best, scores = state
        model = _chosen(estimator, groups, sample, scores, is_first)
        is_new = is_first | _differ_in_form(model, best.padded_model)
        fit = rarely(is_new, lambda: _climbed(model, sample), best)
        best = select(is_first | (fit.aic < best.aic), fit, best)
        return (best, rarely(is_first, lambda: _scores(best.padded_model, sample), scores)), None

    scores = jnp.zeros((1 if groups is None else max(groups) + 2, sample.rows), sample.dtype)
    form = jax.eval_shape(lambda: _chosen(estimator, groups, sample, scores, jnp.array(True)))
    nothing = Fit(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), form), sample.nobs, sample.nobs, 0)
    return _differentiable(lax.scan(attempt, (nothing, scores), jnp.array([True, False]))[0][0], data)


def refitted(model: Factors, data: Sample) -> Fit[Factors]:
    """Maximise the likelihood from this model's values."""
    return _differentiable(_climbed(*lax.stop_gradient((model, Sample.of(data.u, data.weights)))), data)


def _chosen(
    estimator: Estimator, groups: tuple[int, ...] | None, sample: Sample, scores: Array, is_first: Array
) -> PairFactorCopula:
    def layer(u: Probability, members: Bool[np.ndarray, "factors d"], scores: Array) -> tuple[PairCopula, Probability]:
        scores = jnp.where(is_first, _components(u, members, sample.weights), scores)
        ranks = each(lambda own: midranks(own, sample.weights), scores) / (sample.nobs + 1)
        factors = Probability.of(jnp.where(sample.weights[None] > 0, ranks, 0.5))

        def link(own: Probability, factor: Array) -> tuple[PairCopula, Probability]:
            both = Probability(jnp.stack([own.signed, factors.signed[factor]]))
            pair = estimator.fit_one(Sample.of(both, sample.weights)).padded_model
            return pair, Links(pair, None).passed_on(own, factors[factor])

        return each(link, u, members.argmax(axis=0))

    links, passed = layer(sample.u, np.ones((1, sample.dim), bool), scores[:1])
    own = None if groups is None else layer(passed, np.arange(max(groups) + 1)[:, None] == groups, scores[1:])[0]
    return assemble(PairFactorCopula, links=links, group_links=own, groups=groups)


def _components(u: Probability, members: Bool[np.ndarray, "factors d"], weights: Array) -> Float[Array, "factors n"]:
    """Return the first principal component of each set of variables, with mostly positive loadings."""
    z = u.normal_score

    def step(_: int, loadings: Array) -> Array:
        loadings = jnp.where(members, matmul(matmul(loadings, z) * weights[None], z.T), 0)
        return loadings / jnp.abs(loadings).max(axis=1, keepdims=True)

    start = (members * (1 + np.sin(np.arange(len(z))) / 2)).astype(z.dtype)
    loadings = lax.fori_loop(0, _POWER_STEPS, step, start)
    return matmul(jnp.where(loadings.sum(axis=1, keepdims=True) < 0, -loadings, loadings), z)


def _differ_in_form(one: PairFactorCopula, other: PairFactorCopula) -> Bool[Array, ""]:
    forms = (jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array, inverse=True)) for model in (one, other))
    return jnp.any(jnp.array([False, *(jnp.any(a != b) for a, b in zip(*forms, strict=True))]))


def _in_blocks(sample: Sample) -> tuple[Probability, Array]:
    """Split the rows into blocks that fit the cache, and count those up to the last row with any weight."""
    count = -(-sample.rows // _BLOCK)
    signed = sample.padded(count * _BLOCK).u.signed.reshape(sample.dim, count, _BLOCK)
    last = jnp.max(jnp.where(sample.weights > 0, jnp.arange(sample.rows), 0))
    return Probability(signed.swapaxes(0, 1)), last // _BLOCK + 1


def _scores(model: PairFactorCopula, sample: Sample) -> Float[Array, "factors n"]:
    blocks, count = _in_blocks(sample)
    return jnp.hstack(each(lambda u: model._integral(u).means(), blocks, count=count))[:, : sample.rows]


def _climbed(model: Factors, sample: Sample) -> Fit[Factors]:
    values, lower, upper, reciprocal = model.slots(sample.dtype)
    lower, upper = jnp.where((lower < upper)[None], jnp.stack([lower, upper]), values[None])
    start, low, high = (search_scale(part, reciprocal) for part in (jnp.clip(values, lower, upper), lower, upper))
    blocks, count = _in_blocks(sample)
    weights = jnp.pad(sample.weights, (0, -sample.rows % _BLOCK))

    def model_at(x: Array) -> Factors:
        return model.with_values(jnp.clip(search_scale(x, reciprocal), lower, upper))

    def places_of(x: Array, u: Probability) -> Places | None:
        own = model_at(x)
        return own._integral(u).places() if isinstance(own, PairFactorCopula) else None

    def total(x: Array, u: Probability, places: Places | None, weights: Array) -> Array:
        own = model.with_values(search_scale(x, reciprocal))
        if isinstance(own, PairFactorCopula) and places is not None:
            return jnp.sum(weights * own._integral(u).value_at(places))
        return jnp.sum(weights * own.log_density(u))

    def climb(last: _Climb) -> _Climb:
        places = each(lambda u: places_of(last.x, u), blocks, count=count)

        def objective(x: Array, weights: Array) -> tuple[Array, Array]:
            with_gradient = partial(jax.value_and_grad(total), x)
            value, gradient = each(with_gradient, blocks, places, weights.reshape(-1, _BLOCK), count=count)
            return value.sum(), gradient.sum(axis=0)

        def further() -> tuple[Array, Array, Array]:
            best = lbfgs(objective, weights, jnp.stack([last.x, last.x]), low, high, _MOST_STEPS, _NEAR**2 * len(low))
            return best.x, best.value, best.converged

        loglik = each(partial(total, last.x), blocks, places, weights.reshape(-1, _BLOCK), count=count).sum()
        is_stale = jnp.abs(loglik - last.loglik) > _STALE * sample.nobs
        goes_on = is_stale & (last.climbs < _MOST_CLIMBS)
        return _Climb(
            *rarely(goes_on, further, (last.x, loglik, last.converged & ~is_stale)), ~goes_on, last.climbs + 1
        )

    first = _Climb(start, jnp.full((), -jnp.inf, sample.dtype), jnp.array(False), jnp.array(False), jnp.int32(0))
    x, loglik, converged, _, _ = lax.while_loop(lambda state: ~state.is_over, climb, first)
    at_bound = jnp.any((low < high) & ((x <= low) | (x >= high)))
    return Fit(model_at(x), loglik, sample.nobs, status=status_of(Optimum(x, loglik, converged, at_bound, loglik)))


def _differentiable(fit: Fit[Factors], data: Sample) -> Fit[Factors]:
    model = fit.padded_model
    values, lower, upper, _ = model.slots(data.dtype)
    values, loglik = at_maximum_of(
        lambda x: data.total(model.with_values(x).log_density(data.u)), values, fit.loglik, lower, upper
    )
    return replace(fit, padded_model=model.with_values(values), loglik=loglik)

"""Choosing and fitting the factors and the residual links of a `FactorCopula`.

Each round weights the rows as the t law does, and chooses the links among what the factors leave. It then alternates
two exact steps. Given the links, the factors are the principal components of the residuals' noise, as many as BIC
allows. Given those, the links are regressions. When rounds gain no more, the weakest factor is dropped for as long as
links do its work better by AIC.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.factor.elliptical import DF, FactorCopula
from jaxcop.copulas.factor.residuals import Residuals, chosen, regressed
from jaxcop.copulas.multivariate.search import best_df
from jaxcop.copulas.multivariate.spherical import Spherical
from jaxcop.copulas.multivariate.spread import matching_gains
from jaxcop.core.fit import Fit
from jaxcop.core.module import assemble, replace
from jaxcop.core.status import Status, flagged
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.implicit import without_derivatives
from jaxcop.numerics.matrices import inverse_factor, lower_factor, reflected, reflectors
from jaxcop.numerics.probability import select

MOST_FACTORS = 32
_MOST_PARENTS = 6
_SPARE_DIRECTIONS = 4
_POWER_STEPS = 2
_STEPS = 4
_MOST_ROUNDS = 100
_ENOUGH = 0.1
"""The search ends when a round gains less than this for each variable, which is a fifth of one parameter's noise."""


class _Split(NamedTuple):
    """The scatter matrix, split into what the factors explain and the residuals."""

    loadings: Float[Array, "d k"]
    links: Residuals
    noise: Float[Array, " d"]
    directions: Float[Array, "d k+spare"]


class _Round(NamedTuple):
    model: FactorCopula
    split: _Split
    pulls: Float[Array, "d n"]
    loglik: Array
    score: Array
    status: Array


class _Search(NamedTuple):
    best: _Round
    drops: Array
    """Whether the next round tries one factor less."""
    is_over: Array
    rounds: Array


def factor_fit(sample: Sample, factors: int | None, is_student: bool) -> Fit[FactorCopula]:
    sample = without_derivatives(Sample.of(sample.u.tabulated(), sample.weights), "The choice of factors and links")
    dim, n, dtype = sample.dim, sample.nobs, sample.dtype
    most = factors or min(MOST_FACTORS, max(1, (dim - 1) // 3))
    width = min(_MOST_PARENTS, dim - 1)
    # A link must pay its BIC, and for having been chosen among d.
    price = jnp.log(n * dim) + 1

    def next_round(last: _Round, has_links: Array, allowed: Array) -> _Round:
        is_allowed = jnp.arange(most) < allowed
        split = last.split._replace(loadings=jnp.where(is_allowed[None], last.split.loadings, 0))
        rows = last.pulls * jnp.sqrt(sample.weights / n)[None]
        scatter = matmul(rows, rows.T)
        left = scatter - matmul(split.loadings, split.loadings.T)
        links = chosen(left, width, jnp.where(has_links, -jnp.expm1(-price / n), jnp.inf))
        split = _with_slopes(split._replace(links=links), scatter)

        def step(_: int, split: _Split) -> _Split:
            return _with_slopes(_with_factors(split, rows, n, is_allowed if factors is None else None), scatter)

        split = lax.fori_loop(0, _STEPS, step, split)
        model, status = _standardised(split, last.model.df), jnp.int32(0)
        lengths = model._root.lengths

        def at(df: Array | None) -> tuple[Array, Array]:
            return Spherical(df, dim).density_and_pull(sample.u, lengths)

        if model.df is not None:
            df, status = best_df(lambda df: at(df)[0], sample, model.df, DF.box)
            model = replace(model, df=df)
        logliks, pulls = at(model.df)
        loglik = sample.total(logliks)
        score = loglik - (jnp.log(n) * jnp.sum(model.loadings != 0) + price * jnp.sum(links.parents >= 0)) / 2
        return _Round(model, split, pulls, loglik, score.astype(dtype), status)

    def step(state: _Search) -> _Search:
        best, drops, _, count = state
        used = jnp.sum(jnp.any(best.split.loadings != 0, axis=0))
        new = next_round(best, count > 0, jnp.where(drops, used - 1, most))
        # BIC would go on dropping factors that help to predict.
        saved = best.model.count_parameters() - new.model.count_parameters()
        gain = jnp.where(drops, new.loglik - best.loglik + saved, new.score - best.score)
        is_slow = ~(gain > _ENOUGH * dim)
        best = select((gain > 0) | (count == 0), new, best)
        can_drop = (factors is None) & (jnp.sum(jnp.any(best.split.loadings != 0, axis=0)) > 1)
        is_over = jnp.where(drops, ~(gain > 0), is_slow & ~can_drop)
        return _Search(best, is_slow & can_drop, is_over, count + 1)

    links = Residuals(
        jnp.arange(dim, dtype=jnp.int32), jnp.full((dim, width), -1, jnp.int32), jnp.zeros((dim, width), dtype)
    )
    directions = jax.random.normal(jax.random.key(0), (dim, min(dim, most + _SPARE_DIRECTIONS)), dtype)
    split = _Split(jnp.zeros((dim, most), dtype), links, jnp.ones(dim, dtype), directions)
    least = jnp.full((), -jnp.inf, dtype)
    start = _standardised(split, jnp.asarray(12, dtype) if is_student else None)
    first = _Round(start, split, sample.u.normal_score, least, least, jnp.int32(0))
    search = _Search(first, jnp.array(False), jnp.array(False), jnp.int32(0))
    end, _, _, count = lax.while_loop(lambda state: ~state.is_over & (state.rounds < _MOST_ROUNDS), step, search)
    status = flagged(
        flagged(end.status, count == _MOST_ROUNDS, Status.STEP_LIMIT), ~jnp.isfinite(end.loglik), Status.DEGENERATE
    )
    if end.model.df is None:
        return Fit(end.model, end.loglik, n, status=status)
    model = _with_the_spread(end.model, sample, end.model.df)
    return Fit(replace(model, _spreads=None), sample.total(model.log_density(sample.u)), n, status=status)


def _with_the_spread(model: FactorCopula, sample: Sample, df: Array) -> FactorCopula:
    model = replace(model, _spreads=model._residual_spreads())
    left = 1 - jnp.sum(model.loadings**2, axis=1)

    def scaled(gains: Array) -> FactorCopula:
        loadings = model.loadings * jnp.sqrt(gains)[None]
        return replace(model, loadings=loadings * lax.rsqrt(left + jnp.sum(loadings**2, axis=1))[:, None])

    def variances_at(gains: Array) -> Array:
        return jnp.sum(scaled(gains)._root.transposed_times(model.loadings) ** 2, axis=0)

    return scaled(matching_gains(variances_at, model.loadings, sample, df))


def _with_factors(split: _Split, rows: Float[Array, "d n"], n: Array, is_allowed: Array | None) -> _Split:
    """Take some steps of subspace iteration, and then the expected products of the rows and their factors."""
    dim, most = split.loadings.shape
    white = split.links.noise_of(rows) / split.noise[:, None]
    unit = jnp.eye(dim, split.directions.shape[1], dtype=rows.dtype)

    def power_step(_: int, directions: Array) -> Array:
        # The shift keeps the directions apart where the rows are fewer than they.
        return reflected(reflectors(matmul(white, matmul(directions.T, white).T) + 1e-3 * directions)[0], unit)

    directions = lax.fori_loop(0, _POWER_STEPS, power_step, split.directions)
    components = matmul(directions.T, white)
    values, turn = (part[..., ::-1] for part in jnp.linalg.eigh(matmul(components, components.T)))
    values = jnp.maximum(values[:most], 1 + 1e-3)
    pays = (n * (values - 1 - jnp.log(values)) > dim * jnp.log(n)) | (np.arange(most) == 0)
    is_kept = True if is_allowed is None else pays & is_allowed
    means = matmul(turn[:, :most].T, components) * jnp.where(is_kept, jnp.sqrt(values - 1) / values, 0)[:, None]
    products = matmul(means, means.T) + jnp.diag(1 / values)
    loadings = matmul(rows, matmul(inverse_factor(lower_factor(products)), means).T)
    return split._replace(loadings=loadings, directions=matmul(directions, turn))


def _with_slopes(split: _Split, scatter: Float[Array, "d d"]) -> _Split:
    family = jnp.hstack([split.links.parents, jnp.arange(len(scatter), dtype=jnp.int32)[:, None]])
    loadings = split.loadings[family]
    left = scatter[family[:, :, None], family[:, None]] - matmul(loadings, loadings.swapaxes(1, 2))
    # A variable that the others explain in full keeps a trace of noise.
    floor = eps(scatter.dtype) ** 0.5 * jnp.eye(family.shape[1], dtype=scatter.dtype)[None]
    links, noise = regressed(split.links, left + floor)
    return split._replace(links=links, noise=noise)


def _standardised(split: _Split, df: Array | None) -> FactorCopula:
    """Scale to unit variances, and turn the factors to their principal axes, with mostly positive loadings."""
    order, parents, slopes = split.links
    links = Residuals(order, parents, slopes * split.noise[parents] / split.noise[:, None])
    variances = jnp.sum(split.loadings**2, axis=1) + (split.noise * links.spreads()) ** 2
    loadings = split.loadings * lax.rsqrt(variances)[:, None]
    is_factor = jnp.any(loadings != 0, axis=0)
    loadings = matmul(loadings, jnp.linalg.eigh(matmul(loadings.T, loadings))[1][:, ::-1])
    loadings = jnp.where(is_factor[None], loadings * jnp.where(loadings.sum(axis=0) < 0, -1, 1)[None], 0)
    return assemble(FactorCopula, loadings=loadings, df=df, _order=order, _parents=parents, _slopes=links.slopes)

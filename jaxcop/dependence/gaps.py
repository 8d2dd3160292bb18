"""Filling the gaps in a sample of ranks, for the models that need whole rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop.dependence.sample import FEWEST_SHARED
from jaxcop.numerics.elementary import eps, matmul, tiny
from jaxcop.numerics.matrices import unit_diagonal
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import uniforms

_LEAST_EIGENVALUE = 1e-5
_RAISED_EIGENVALUE = 0.02
_MOST_STEPS = 60
Columns = Float[Array, "d n"]


class _Search(NamedTuple):
    x: Columns
    residual: Columns
    direction: Columns


def filled(u: Columns, observed: Bool[Array, "d n"], real: Bool[Array, " n"]) -> Columns:
    """Draw each missing value from a Gaussian copula, given the rest of its row. The seed is fixed.

    That copula takes each correlation from the rows that the pair shares. Draws keep the correlations, where
    conditional means would overstate them. If a pair shares too few rows, the result is NaN.
    """
    margin = 0.5 / real.sum().astype(u.dtype)
    inside = jnp.where(u == 0, margin, jnp.where(u == 1, 1 - margin, u))
    scores = jnp.where(observed, Probability.of(jnp.where(observed, inside, 0.5)).normal_score, 0)
    mask = observed.astype(u.dtype)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(_pairwise_correlation(scores, mask)))
    # Correlations from different rows need not make a valid matrix.
    values = jnp.where(values[0] > _LEAST_EIGENVALUE, values, jnp.maximum(values, _RAISED_EIGENVALUE))
    scale = jnp.sqrt(matmul(vectors**2, values))[:, None]
    root = matmul(vectors * jnp.sqrt(values)[None], vectors.T) / scale
    precision = matmul(vectors / values[None], vectors.T) * scale * scale.T
    free = matmul(root, uniforms(jax.random.key(0), jnp.arange(len(real)), len(u), u.dtype).normal_score)
    gaps = real[None] & ~observed
    pull = -matmul(precision, (scores - free) * mask)
    drawn = Probability.from_normal_score(free + _solved(precision, pull, gaps)).value
    # No draw lies further out than a rank can.
    edge = 1 / (real.sum().astype(u.dtype) + 1)
    drawn = jnp.where(matmul(mask, mask.T).min() < FEWEST_SHARED, jnp.nan, jnp.clip(drawn, edge, 1 - edge))
    return jnp.where(gaps, drawn, u)


def _pairwise_correlation(scores: Columns, mask: Columns) -> Float[Array, "d d"]:
    counts = matmul(mask, mask.T)
    means = matmul(scores, mask.T) / counts
    variances = matmul(scores**2, mask.T) / counts - means**2
    return unit_diagonal((matmul(scores, scores.T) / counts - means * means.T) * lax.rsqrt(variances * variances.T))


def _solved(precision: Float[Array, "d d"], pull: Columns, gaps: Bool[Array, "d n"]) -> Columns:
    """Solve each row's system in its own gaps, for all the rows at once, by conjugate gradients."""
    least = tiny(pull.dtype) ** 0.5

    def step(_: int, search: _Search) -> _Search:
        size = jnp.sum(search.residual**2, axis=0, keepdims=True)
        pushed = jnp.where(gaps, matmul(precision, search.direction), 0)
        curvature = jnp.sum(search.direction * pushed, axis=0, keepdims=True)
        length = jnp.where(size > eps(pull.dtype) ** 2, size / (curvature + least), 0)
        residual = search.residual - length * pushed
        kept = jnp.sum(residual**2, axis=0, keepdims=True) / (size + least)
        return _Search(search.x + length * search.direction, residual, residual + kept * search.direction)

    first = jnp.where(gaps, pull, 0)
    steps = jnp.minimum(2 * gaps.sum(axis=0).max(), _MOST_STEPS)
    return lax.fori_loop(0, steps, step, _Search(jnp.zeros_like(first), first, first)).x

"""The penalised likelihood ``loglik - weight * sum_j integral (d2c / du_j**2)**2``, with the weight chosen by AICc."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.typing import DTypeLike

from jaxcop.copulas.bernstein import tables
from jaxcop.copulas.bernstein.basis import overlap
from jaxcop.copulas.bernstein.projection import project
from jaxcop.copulas.bernstein.tables import Sizes
from jaxcop.core.fit import penalty
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import eps, log, matmul
from jaxcop.numerics.probability import select

MAX_CELLS = 2500
_WEIGHTS = 10.0 ** np.arange(1, -7.5, -0.75)
_MAX_STEPS = 60


class _Smoothed(NamedTuple):
    score: Array
    table: Array
    converged: Array
    effective: Array


def smooth_table(shape: tuple[int, ...], sizes: Sizes, densities: list[Array], sample: Sample) -> tuple[Array, ...]:
    """Give the table, whether it converged, and its effective number of parameters."""
    dtype = sample.dtype
    real = tables.inside(sizes, shape).ravel()
    basis = tables.outer(densities)
    rough = roughness(shape, sizes, dtype)
    fixed = _constraints(shape, real, dtype)
    cells = jnp.sum(real).astype(dtype)
    uniform = jnp.where(real, 1 / cells, 0)

    def attempt(state: tuple, weight: Array) -> tuple[tuple, None]:
        previous, best = state
        table, converged, count = _maximize(
            basis, sample, 2 * weight * rough, fixed, real, 0.9 * previous + 0.1 * uniform
        )
        score = penalty("aicc", count, sample.nobs) - 2 * sample.total(log(matmul(table, basis)))
        following = jnp.where(jnp.isfinite(score), table, previous)
        return (following, select(score < best.score, _Smoothed(score, table, converged, count), best)), None

    nothing = _Smoothed(jnp.full((), jnp.inf, dtype), uniform, jnp.array(False), jnp.zeros((), dtype))
    (_, best), _ = lax.scan(attempt, (uniform, nothing), jnp.asarray(_WEIGHTS, dtype))
    table, reached = project(best.table.reshape(shape), sizes)
    return table, best.converged & reached, best.effective


def roughness(shape: tuple[int, ...], sizes: Sizes, dtype: DTypeLike) -> Array:
    """Give the matrix of the penalty, as a quadratic form in the cell masses."""
    plain = []
    curved = []
    for j, cap in enumerate(shape):
        m = jnp.asarray(sizes[j], dtype)
        degree = jnp.maximum(sizes[j] - 3, 0)
        second = (np.eye(cap) - 2 * np.eye(cap, k=1) + np.eye(cap, k=2)).astype(dtype) * m * (m - 1) * (m - 2)
        plain.append(m * m * overlap(sizes[j] - 1, sizes[j] - 1, cap, dtype))
        curved.append(matmul(second.T, matmul(overlap(degree, degree, cap, dtype), second)))
    return sum(reduce(jnp.kron, [*plain[:j], curved[j], *plain[j + 1 :]]) for j in range(len(shape)))  # type: ignore[return-value]


def _constraints(shape: tuple[int, ...], real: Array, dtype: DTypeLike) -> Array:
    """Give a row for each sum that must stay fixed, leaving out those that follow from the others."""
    index = np.indices(shape).reshape(len(shape), -1)
    rows = np.concatenate([index[j][None] == np.arange(j > 0, cap)[:, None] for j, cap in enumerate(shape)])
    return (rows & real[None]).astype(dtype)


def _maximize(
    basis: Array, sample: Sample, curvature: Array, fixed: Array, real: Array, start: Array
) -> tuple[Array, ...]:
    """Use a primal-dual interior-point method. Every step keeps the margins of ``start``."""
    dtype = start.dtype
    cells = jnp.sum(real).astype(start.dtype)
    tolerance = sample.nobs * max(1e-9, 10 * eps(dtype))

    def information(table: Array) -> tuple[Array, Array]:
        ratios = basis / matmul(table, basis)[None]
        return matmul(ratios, sample.weights), matmul(ratios * sample.weights[None], ratios.T)

    def solve(fisher: Array, table: Array, duals: Array, right: Array) -> Array:
        matrix = fisher + curvature + jnp.diag(jnp.where(real, duals / jnp.where(real, table, 1), 1))
        factor = jnp.linalg.cholesky(matrix + 30 * eps(dtype) * jnp.diag(jnp.diagonal(matrix)))
        free, bound = jnp.split(
            cho_solve((factor, True), jnp.concatenate([right, fixed.T], axis=1)), [right.shape[1]], 1
        )
        schur = matmul(fixed, bound) + jnp.diag((fixed.sum(axis=1) == 0).astype(dtype))
        return free - matmul(bound, cho_solve((jnp.linalg.cholesky(schur), True), matmul(fixed, free)))

    def longest(x: Array, move: Array) -> Array:
        return 1 / jnp.max(-move / (0.99 * jnp.where(real, x, 1)), where=real, initial=1)

    def step(state: tuple) -> tuple:
        table, duals, _, count = state
        gradient, fisher = information(table)
        safe = jnp.where(real, table, 1)
        barrier = jnp.maximum(0.1 * jnp.sum(table * duals), 0.1 * tolerance) / cells
        pull = jnp.where(real, gradient - sample.nobs - matmul(curvature, table) + barrier / safe, 0)
        move = jnp.where(real, solve(fisher, table, duals, pull[:, None])[:, 0], 0)
        change = jnp.where(real, (barrier - duals * (table + move)) / safe, 0)
        gap = jnp.sum(table * duals) + jnp.abs(jnp.sum(move * pull))
        return table + longest(table, move) * move, duals + longest(duals, change) * change, gap, count + 1

    first = (start, jnp.where(real, 1 / (cells * start), 0), jnp.full((), jnp.inf, dtype), 0)
    table, duals, gap, _ = lax.while_loop(lambda s: (s[2] > tolerance) & (s[3] < _MAX_STEPS), step, first)
    fisher = information(table)[1]
    return table, gap <= tolerance, jnp.trace(solve(fisher, table, duals, fisher))

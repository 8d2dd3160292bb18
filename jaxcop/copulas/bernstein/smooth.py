"""The penalised likelihood ``loglik - weight * sum_j integral (d2c / du_j**2)**2``, with the weight chosen by AICc."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxcop.copulas.bernstein import tables
from jaxcop.copulas.bernstein.basis import basis, overlap
from jaxcop.copulas.bernstein.kernels import BetaCells
from jaxcop.copulas.bernstein.projection import project
from jaxcop.copulas.bernstein.tables import Sizes
from jaxcop.core.fit import penalty
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import eps, log, matmul
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import select
from jaxcop.runtime.route import is_wide

MAX_CELLS = 2500
_WEIGHTS = 10.0 ** np.arange(1, -7.5, -0.75)
_MAX_STEPS = 60
_FEW_CELLS = 150


class _Smoothed(NamedTuple):
    score: Array
    table: Array
    converged: Array
    effective: Array


class _Path(NamedTuple):
    """The solution for the latest weight, and the best so far."""

    table: Array
    duals: Array
    best: _Smoothed


class _Problem(NamedTuple):
    """What every weight of the penalty shares."""

    sample: Sample
    basis: Float[Array, "cells n"]
    information: Callable[[Array], Array]
    fixed: Float[Array, "constraints cells"]
    real: Bool[Array, " cells"]


class _Point(NamedTuple):
    table: Array
    duals: Array
    gap: Array
    steps: Array


class _System(NamedTuple):
    """Newton's matrix as ``factor @ factor.T``, and the constraints in the coordinates of that factor."""

    factor: Float[Array, "cells cells"]
    bound: Float[Array, "cells constraints"]
    schur: Float[Array, "constraints constraints"]

    def whitened(self, right: Float[Array, "cells k"]) -> Float[Array, "cells k"]:
        """Return the half of a solve that also removes whatever would change a margin."""
        free = solve_triangular(self.factor, right, lower=True)
        return free - matmul(self.bound, cho_solve((self.schur, True), matmul(self.bound.T, free)))

    def solved(self, right: Float[Array, " cells"]) -> Float[Array, " cells"]:
        return solve_triangular(self.factor, self.whitened(right[:, None]), trans="T", lower=True)[:, 0]


def smooth_table(shape: tuple[int, ...], sizes: Sizes, sample: Sample) -> tuple[Array, ...]:
    """Return the table, whether it converged, and its effective number of parameters."""
    smaller = int(0.65 * min(shape))
    if isinstance(sizes, tuple) or is_wide() or math.prod(shape) <= _FEW_CELLS or smaller < 2:
        return _smooth_table(shape, sizes, sample)

    def in_smaller_table() -> tuple[Array, ...]:
        table, *rest = _smooth_table((smaller,) * len(shape), sizes, sample)
        return jnp.pad(table, [(0, cap - smaller) for cap in shape]), *rest

    # The work grows as the cube of the cells, so a grid well under its cap is worth a program of its own.
    fits = jnp.max(jnp.asarray(sizes)) <= smaller
    return lax.cond(fits, in_smaller_table, lambda: _smooth_table(shape, sizes, sample))


def _smooth_table(shape: tuple[int, ...], sizes: Sizes, sample: Sample) -> tuple[Array, ...]:
    dtype = sample.dtype
    real = tables.inside(sizes, shape).ravel()
    basis = tables.outer([BetaCells.densities(sizes[j], cap, sample.u[j]) for j, cap in enumerate(shape)])
    problem = _Problem(sample, basis, _information(shape, sizes, sample), _constraints(shape, real, dtype), real)
    rough = roughness(shape, sizes, dtype)
    uniform = jnp.where(real, 1 / jnp.sum(real).astype(dtype), 0)

    def attempt(path: _Path, weight: Array) -> tuple[_Path, None]:
        start = 0.9 * path.table + 0.1 * uniform
        duals = path.duals + jnp.where(real, uniform / start, 0)
        point, converged, count = _maximize(problem, 2 * weight * rough, start, duals)
        score = penalty("aicc", count, sample.nobs) - 2 * sample.total(log(matmul(point.table, basis)))
        is_sound = jnp.isfinite(score)
        best = select(score < path.best.score, _Smoothed(score, point.table, converged, count), path.best)
        return _Path(*select(is_sound, (point.table, point.duals), (path.table, path.duals)), best), None

    zero = jnp.zeros((), dtype)
    nothing = _Smoothed(zero + jnp.inf, uniform, jnp.array(False), zero)
    weights = jnp.asarray(_WEIGHTS, dtype)
    best = lax.scan(attempt, _Path(uniform, jnp.zeros_like(uniform), nothing), weights)[0].best
    table, reached = project(best.table.reshape(shape), sizes)
    return table, best.converged & reached, best.effective


def _information(shape: tuple[int, ...], sizes: Sizes, sample: Sample) -> Callable[[Array], Array]:
    """Return the function from a weight for each row to the weighted sums of the products of two cells' densities.

    Such a product is a Bernstein polynomial of twice the degree, so the rows are summed over far fewer terms.
    """
    doubled = tuple(2 * cap - 1 for cap in shape)
    bases = [basis(2 * sizes[j] - 2, count, sample.u[j]) for j, count in enumerate(doubled)]
    scales = [
        overlap(m - 1, m - 1, cap, sample.dtype) * jnp.asarray(m * m * (2 * m - 1), sample.dtype)
        for m, cap in zip(sizes, shape, strict=True)
    ]
    scale = stored(reduce(jnp.kron, scales))
    places = jnp.asarray(np.ravel_multi_index(np.indices(shape).reshape(len(shape), -1), doubled), jnp.int32)
    return lambda weights: scale * tables.gather(doubled, bases, weights).ravel()[places[:, None] + places[None]]


def roughness(shape: tuple[int, ...], sizes: Sizes, dtype: DTypeLike) -> Array:
    """Return the matrix of the penalty, as a quadratic form in the cell masses."""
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
    """Return a row for each sum that must stay fixed, leaving out those that follow from the others."""
    index = np.indices(shape).reshape(len(shape), -1)
    rows = np.concatenate([index[j][None] == np.arange(j > 0, cap)[:, None] for j, cap in enumerate(shape)])
    return (rows & real[None]).astype(dtype)


def _maximize(problem: _Problem, curvature: Array, start: Array, first_duals: Array) -> tuple[_Point, Array, Array]:
    """Use a primal-dual interior-point method, in which every step keeps the margins of ``start``.

    A step aims where Mehrotra's predictor points.
    """
    sample, basis, information, fixed, real = problem
    dtype = start.dtype
    cells = jnp.sum(real).astype(dtype)
    tolerance = sample.nobs * max(1e-9, 10 * eps(dtype))

    def system(density: Array, table: Array, duals: Array) -> _System:
        matrix = information(sample.weights / density**2) + curvature
        extra = jnp.where(real, duals / jnp.where(real, table, 1), 1)
        matrix = jnp.where(jnp.eye(len(real), dtype=bool), (matrix + extra[None]) * (1 + 30 * eps(dtype)), matrix)
        factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
        bound = solve_triangular(factor, fixed.T, lower=True)
        schur = matmul(bound.T, bound)
        # Where many cells are empty, the constraints nearly repeat each other. Those of padding are rows of zeros.
        schur += jnp.diag(30 * eps(dtype) * jnp.diagonal(schur) + (fixed.sum(axis=1) == 0).astype(dtype))
        return _System(factor, bound, jnp.linalg.cholesky(schur))

    def longest(x: Array, move: Array) -> Array:
        return 1 / jnp.max(-move / (0.99 * jnp.where(real, x, 1)), where=real, initial=1)

    def step(point: _Point) -> _Point:
        table, duals, _, steps = point
        density = matmul(table, basis)
        newton = system(density, table, duals)
        safe = jnp.where(real, table, 1)
        slope = matmul(basis, sample.weights / density) - sample.nobs - matmul(curvature, table)

        def towards(barrier: Array) -> _Point:
            pull = jnp.where(real, slope + barrier / safe, 0)
            move = jnp.where(real, newton.solved(pull), 0)
            change = jnp.where(real, (barrier - duals * (table + move)) / safe, 0)
            gap = jnp.sum(table * duals) + jnp.abs(jnp.sum(move * pull))
            return _Point(table + longest(table, move) * move, duals + longest(duals, change) * change, gap, steps + 1)

        now = jnp.sum(table * duals)
        trial = towards(jnp.zeros_like(table))
        aim = jnp.maximum(now * jnp.minimum(jnp.sum(trial.table * trial.duals) / now, 1) ** 3, 0.1 * tolerance)
        return towards(aim / cells - (trial.table - table) * (trial.duals - duals))

    def unfinished(point: _Point) -> Array:
        return (point.gap > tolerance) & (point.steps < _MAX_STEPS)

    end = lax.while_loop(unfinished, step, _Point(start, first_duals, jnp.full((), jnp.inf, dtype), jnp.int32(0)))
    density = matmul(end.table, basis)
    scores = basis * (jnp.sqrt(sample.weights) / density)[None]
    return end, end.gap <= tolerance, jnp.sum(system(density, end.table, end.duals).whitened(scores) ** 2)

"""Correlation matrices: scaling, factoring and shrinking them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.numerics.elementary import eps, matmul

Matrix = Float[Array, "d d"]


def unit_diagonal(matrix: Matrix) -> Matrix:
    scale = lax.rsqrt(jnp.diagonal(matrix))
    return jnp.where(np.eye(len(matrix), dtype=bool), 1, (matrix + matrix.T) / 2 * (scale[:, None] * scale[None]))


def lower_factor(matrix: Matrix) -> Matrix:
    """Give Cholesky's factor without LAPACK, whose batched calls from every core at once can hang."""
    places = jnp.arange(len(matrix))

    def column(columns: Matrix, j: Array) -> tuple[Matrix, None]:
        rest = matrix[j] - jnp.sum(columns * columns[:, j, None], axis=0)
        return columns.at[j].set(jnp.where(places >= j, rest * lax.rsqrt(rest[j]), 0)), None

    return lax.scan(column, jnp.zeros_like(matrix), places)[0].T


def shrunk(correlation: Matrix, rows: Array) -> Matrix:
    """Undo the spread of a sample's eigenvalues, by Ledoit and Wolf's (2022) quadratic-inverse shrinkage.

    The sample must have more rows than the matrix.
    """
    dim = len(correlation)
    values, vectors = jnp.linalg.eigh(correlation)
    inverse = 1 / jnp.maximum(values, dim * eps(values.dtype))
    ratio = dim / rows
    width = (ratio**2 / dim) ** 0.35 * inverse[None]
    gaps = inverse[None] - inverse[:, None]
    kernel = inverse[None] / (gaps**2 + width**2)
    pull = jnp.mean(kernel * gaps, axis=1)
    density = jnp.mean(kernel * width, axis=1)
    values = 1 / (inverse * ((1 - ratio + ratio * pull) ** 2 + (ratio * density) ** 2))
    return unit_diagonal(matmul(vectors * values[None], vectors.T))

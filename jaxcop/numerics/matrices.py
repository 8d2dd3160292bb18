"""Correlation matrices: scaling, factoring and shrinking them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.numerics.elementary import eps, matmul

Matrix = Float[Array, "d d"]
_LARGEST_WHOLE = 25
_NARROWEST_PANEL = 10
_MOST_PANELS = 12
"""Narrow panels leave most of the work to matrix products, but each adds to the time of compiling."""


def unit_diagonal(matrix: Matrix) -> Matrix:
    scale = lax.rsqrt(jnp.diagonal(matrix))
    return jnp.where(np.eye(len(matrix), dtype=bool), 1, (matrix + matrix.T) / 2 * (scale[:, None] * scale[None]))


def lower_factor(matrix: Matrix) -> Matrix:
    """Return Cholesky's factor without LAPACK, whose batched calls from every core at once can hang."""
    dim = len(matrix)
    width = dim if dim <= _LARGEST_WHOLE else max(_NARROWEST_PANEL, -(-dim // _MOST_PANELS))
    upper = _factored_panel(matrix[:width])
    for start in range(width, dim, width):
        above = upper[:, start:]
        panel = matrix[start : start + width, start:] - matmul(above[:, :width].T, above)
        upper = jnp.vstack([upper, jnp.pad(_factored_panel(panel), ((0, 0), (start, 0)))])
    return upper.T


def _factored_panel(panel: Float[Array, "rows d"]) -> Float[Array, "rows d"]:
    """Return the first rows of a matrix's upper factor, from its own first rows."""
    places = jnp.arange(panel.shape[1])

    def row(rows: Array, j: Array) -> tuple[Array, None]:
        rest = panel[j] - jnp.sum(rows * rows[:, j, None], axis=0)
        return rows.at[j].set(jnp.where(places >= j, rest * lax.rsqrt(rest[j]), 0)), None

    return lax.scan(row, jnp.zeros_like(panel), places[: len(panel)])[0]


def inverse_factor(factor: Matrix) -> Matrix:
    """Invert a lower triangle, again without LAPACK."""
    identity = jnp.eye(len(factor), dtype=factor.dtype)

    def row(inverse: Matrix, j: Array) -> tuple[Matrix, None]:
        return inverse.at[j].set((identity[j] - matmul(factor[j], inverse)) / factor[j, j]), None

    return lax.scan(row, jnp.zeros_like(factor), jnp.arange(len(factor)))[0]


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

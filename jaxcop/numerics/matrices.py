"""Correlation matrices: scaling, factoring and shrinking them."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.fusion import stored

Matrix = Float[Array, "d d"]
_LARGEST_WHOLE = 25
_NARROWEST_PANEL = 10
_MOST_PANELS = 12
"""Narrow panels leave most of the work to matrix products, but each adds to the time of compiling."""

_FEW_ROWS = 8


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


def reflectors(columns: Float[Array, "d k"]) -> tuple[Float[Array, "k d"], Float[Array, "k k"]]:
    """Factor some columns as Q R by Householder's reflections. Return the mirrors' normals, and the transpose of R."""
    places = jnp.arange(len(columns))

    def reflect(columns: Array, j: Array) -> tuple[Array, Array]:
        rest = jnp.where(places >= j, columns[:, j], 0)
        normal = rest.at[j].add(jnp.where(rest[j] < 0, -1, 1) * jnp.sqrt(jnp.sum(rest**2)))
        normal = normal * jnp.sqrt(2 / jnp.sum(normal**2))
        return columns - normal[:, None] * matmul(normal, columns)[None], normal

    upper, normals = lax.scan(reflect, columns, places[: columns.shape[1]])
    return normals, jnp.tril(upper[: columns.shape[1]].T)


def reflected(normals: Float[Array, "k d"], x: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """Multiply by the Q of `reflectors`, in two matrix products."""
    coupling = jnp.tril(matmul(normals, normals.T), -1) + jnp.eye(len(normals), dtype=x.dtype)
    return x - matmul(matmul(inverse_factor(coupling), normals).T, matmul(normals, x))


def shrunk(correlation: Matrix, rows: Array) -> Matrix:
    """Undo the spread of a sample's eigenvalues, by Ledoit and Wolf's (2022) quadratic-inverse shrinkage.

    With fewer rows than variables, the directions that the sample misses share one value.
    """
    dim = len(correlation)
    values, vectors = jnp.linalg.eigh(correlation)
    # Rows that count twice, as in a bootstrap, lower the rank too.
    has_rank = (values > 10 * eps(values.dtype) * values[-1]) | (rows > 2 * dim)
    is_seen = has_rank & (dim - jnp.arange(dim) < rows)
    rank = jnp.sum(is_seen).astype(values.dtype)
    inverse = jnp.where(is_seen, 1 / jnp.maximum(values, dim * eps(values.dtype)), 0)
    ratio = jnp.where(rank < dim, rank / dim, dim / rows)
    width = (ratio**2 / dim) ** 0.35 * inverse[None]
    gaps = inverse[None] - inverse[:, None]
    kernel = inverse[None] / jnp.where(is_seen[None], gaps**2 + width**2, 1)
    pull = jnp.sum(kernel * gaps, axis=1) / rank
    density = jnp.sum(kernel * width, axis=1) / rank
    share = jnp.where(rank < dim, 1, ratio)
    precisions = inverse * ((1 - share + share * pull) ** 2 + (share * density) ** 2)
    precisions = jnp.where(is_seen, precisions, (1 / ratio - 1) * jnp.sum(inverse) / rank)
    return unit_diagonal(matmul(vectors / precisions[None], vectors.T))


def mixed_rows(matrix: Float[Array, "m k"], rows: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """Return their product. A matrix library takes ten times as long over so few rows as plain arithmetic does."""
    if len(rows) > _FEW_ROWS:
        return matmul(matrix, rows)
    rows = stored(rows)
    return stored(reduce(jnp.add, [matrix[:, j, None] * rows[j, None] for j in range(len(rows))]))


def row_products(rows: Float[Array, "k n"], weights: Float[Array, " n"]) -> Float[Array, "k k"]:
    """Return the weighted sum of products of every two rows, in the same way."""
    if len(rows) > _FEW_ROWS:
        return matmul(rows * weights[None], rows.T)
    rows = stored(rows)
    return jnp.sum(rows[:, None] * rows[None] * weights[None, None], axis=-1)

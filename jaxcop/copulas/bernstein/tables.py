"""Dense tables of cell masses, padded with zeros beyond the grid size of each axis."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.probability import cell_of

MAX_CELLS = 2**24
MAX_SIZE = 1000
Sizes = Sequence[int] | Array | np.ndarray
"""The grid size of each axis."""


def check_dense(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_CELLS:
        raise ValueError(
            f"A dense table of shape {tuple(shape)} has {math.prod(shape):.3g} cells ({8e-9 * math.prod(shape):.3g} GB)"
            f", and the limit is {MAX_CELLS:,}. Use a smaller m, a vine of Bernstein pairs, or the sparse forms: "
            'Bernstein.from_cells, Bernstein.empirical or BernsteinEstimator(m="n").'
        )


def along(vector: Array, axis: int, dim: int) -> Array:
    return vector.reshape([-1 if j == axis else 1 for j in range(dim)])


def inside(sizes: Sizes, shape: Sequence[int]) -> Array:
    """Tell which cells are not padding."""
    return reduce(jnp.logical_and, [along(jnp.arange(cap) < sizes[j], j, len(shape)) for j, cap in enumerate(shape)])


def margin(table: Array, *axes: int) -> Array:
    return table.sum(axis=tuple(j for j in range(table.ndim) if j not in axes))


def free_cells(sizes: Sizes, dtype: DTypeLike) -> Array:
    """Return the cells, less the constraints of uniform margins."""
    sizes = jnp.asarray(sizes, dtype)
    return jnp.prod(sizes) - jnp.sum(sizes - 1) - 1


def histogram(sample: Sample, sizes: Sizes, shape: Sequence[int]) -> Array:
    cells = tuple(cell_of(sizes[j], column) for j, column in enumerate(sample.u.value))
    return jnp.zeros(shape, sample.dtype).at[cells].add(sample.weights / sample.nobs)


def contract(table: Array, factors: Sequence[Array]) -> Array:
    """Return, for each point, the sum over cells of the mass times one (cap, n) factor per axis, taken one axis at a
    time.
    """

    def at(*factors: Array) -> Array:
        result = matmul(table.reshape(-1, table.shape[-1]), factors[-1])
        for factor in factors[-2::-1]:
            result = jnp.sum(result.reshape(-1, *factor.shape) * factor[None], axis=1)
        return result[0]

    return in_blocks(at, table.size // table.shape[-1], *factors)


def gather(shape: Sequence[int], factors: Sequence[Array], weights: Array) -> Array:
    """Return the transpose of `contract`: the weighted sum over points of the outer product of their factors."""
    return matmul(outer([weights[None], *factors[:-1]]), factors[-1].T).reshape(shape)


def outer(factors: Sequence[Array]) -> Array:
    """Multiply one factor per axis at each point, which gives shape (cells, n)."""
    return reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, b.shape[1]), factors)


def transformed(table: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each axis by its matrix."""
    for matrix in matrices:
        table = jnp.tensordot(table, matrix, (0, 0), precision="highest")
    return table


def in_blocks(function: Callable[..., Array], width: int, *columns: Array) -> Array:
    """Map ``function`` over the last axis of its arguments, few enough at a time that ``width`` numbers each fit."""
    n = columns[0].shape[-1]
    block = max(1, 2**21 // width)
    if n <= block:
        return function(*columns)
    index = np.minimum(np.arange(-(-n // block) * block), n - 1).reshape(-1, block)
    results = jnp.moveaxis(lax.map(lambda rows: function(*(c[..., rows] for c in columns)), index), 0, -2)
    return results.reshape(*results.shape[:-2], -1)[..., :n]

"""The Bernstein and checkerboard copulas, and the ways of making one."""

from collections.abc import Sequence
from typing import Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.copulas.bernstein import tables
from jaxcop.copulas.bernstein.grid import GridCopula
from jaxcop.copulas.bernstein.kernels import BetaCells, UniformCells
from jaxcop.copulas.bernstein.projection import project
from jaxcop.core.inputs import as_parameter
from jaxcop.dependence.ranks import as_observations
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import host, is_concrete, library

_project = compiled()(project)


class _Constructed(GridCopula):
    def __init__(self, table: ArrayLike) -> None:
        tables.check_dense(np.shape(table))
        table = as_parameter(table, "table", None)
        if table.ndim < 2 or not table.size:
            raise ValueError(f"table needs an axis per variable, and at least 2 of them, not shape {table.shape}.")
        self.table = _validated(table, [tables.margin(table, j) for j in range(table.ndim)])
        self.cells = None
        self.sizes = None
        self.shape = table.shape

    @classmethod
    def from_cells(cls, cells: ArrayLike, m: int | Sequence[int], masses: ArrayLike | None = None) -> Self:
        """Build one from the (cells, d) indices of the occupied cells and their masses, equal by default.

        Columns that are each a permutation of ``0..m-1`` give a rook copula.
        """
        cells = library(cells).asarray(cells)
        if cells.ndim != 2 or cells.shape[1] < 2 or cells.dtype.kind not in "iu":
            raise ValueError(f"cells must be whole numbers of shape (cells, d), not {cells.dtype} of {cells.shape}.")
        shape = grid_shape(m, cells.shape[1], most=2**31 - 1)
        masses = np.full(len(cells), 1 / len(cells)) if masses is None else as_parameter(masses, "masses", 1)
        if len(masses) != len(cells) or (is_concrete(cells) and np.any((cells < 0) | (cells >= shape))):
            raise ValueError(f"Give one mass per cell, and cells that count from 0 and lie inside the grid {shape}.")
        count = np.bincount if is_concrete((cells, masses)) else lambda c, w, size: jnp.bincount(c, w, length=size)
        margins = [count(cells[:, j], masses, size) for j, size in enumerate(shape)]
        return cls._unchecked(_validated(masses, margins), None, cells.astype(np.int32), shape)  # type: ignore[arg-type]

    @classmethod
    def empirical(cls, x: ArrayLike) -> Self:
        """Build the rook copula of the ranks of (n, d) data, with m = n.

        As a `Bernstein` it is the empirical beta copula.

        Tied values are ranked in the order of their rows; ``jc.pseudo_obs(x, ties="random")`` avoids that.
        """
        values = as_observations(x)
        if values.ndim != 2:
            raise ValueError(
                f'x must have shape (n, d), not {values.shape}. For a batch use BernsteinEstimator(m="n").'
            )
        xp = library(values)
        return cls.from_cells(xp.argsort(xp.argsort(values, axis=0, stable=True), axis=0), len(values))

    @classmethod
    def approximating(cls, copula: Copula, m: int | Sequence[int]) -> Self:
        """Build the copula whose table holds the given copula's mass in each cell."""
        if not isinstance(copula, Copula) or copula.batch_shape:
            raise ValueError(f"Give one copula to approximate, not {copula!r}.")
        shape = grid_shape(m, copula.dim)
        tables.check_dense(shape)
        corners = np.stack(np.meshgrid(*(np.arange(1, size + 1) / size for size in shape), indexing="ij"), axis=-1)
        table = copula._rough_cdf(corners.tolist() if corners.size < 2**16 else corners)
        xp = library(table)
        for axis in range(len(shape)):
            table = xp.diff(xp.asarray(table), axis=axis, prepend=0)
        return cls._unchecked(_project(table, np.array(shape))[0] if xp is np else xp.maximum(table, 0))


@final
class Bernstein(_Constructed):
    """The Bernstein copula has the density ``c(u) = sum_k table[k] prod_j Beta(u_j; k_j + 1, m_j - k_j)``: a
    polynomial density, with no tail dependence.

    ``table`` holds cell masses, with an axis per variable and uniform margins; a dense one has at most 2**24 cells.

    Examples
    --------
    >>> round(float(jc.Bernstein([[0.5, 0.0], [0.0, 0.5]]).pdf([0.1, 0.1])), 10)
    1.64
    """

    kernel = BetaCells


@final
class Checkerboard(_Constructed):
    """The checkerboard copula's density is constant on each cell of ``table``, which is as for `Bernstein`."""

    kernel = UniformCells


def grid_shape(m: int | Sequence[int], dim: int, most: int = tables.MAX_SIZE) -> tuple[int, ...]:
    sizes = tuple(check_count(size, "m", 1, most) for size in (np.array(m, object) if np.ndim(m) else [m] * dim))
    if len(sizes) != dim:
        raise ValueError(f"m gives {len(sizes)} grid sizes for {dim} variables. Give one, or one per variable.")
    return sizes


def _validated(masses: Array, margins: list[Array]) -> Array:
    xp = library(masses, margins)
    slack = 1e-8 if masses.dtype == np.float64 else 1e-5
    errors = xp.stack([xp.abs(margin - 1 / len(margin)).max() for margin in margins])
    signs = xp.all(masses >= -slack * 1e-4)
    if xp is jnp:
        return jnp.where(signs & jnp.all(errors <= slack), masses, jnp.nan)
    if not signs:
        raise ValueError("Cell masses must be numbers that are not negative.")
    for axis in np.flatnonzero(~(errors <= slack)):
        raise ValueError(
            f"The masses do not have uniform margins: along axis {axis} each sum must be 1/{len(margins[axis])}, and "
            f"one is off by {errors[axis]:.3g}. jc.BernsteinEstimator(m).fit(u) makes such a table from data."
        )
    return host(np.maximum(masses, 0))

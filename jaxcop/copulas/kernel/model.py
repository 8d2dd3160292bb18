"""A pair-copula whose density is interpolated from a grid."""

from collections.abc import Iterator
from typing import ClassVar, Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.copulas.kernel import knots
from jaxcop.copulas.kernel.knots import Place, place_of
from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import Requirement, enforce
from jaxcop.core.module import holds_numbers, replace
from jaxcop.numerics.elementary import at_least, log, matmul, tiny
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.tracing import library

MARGIN_TOLERANCE = 1e-3


@final
class KernelCopula(PairCopula):
    """A `KernelCopula` interpolates its density bilinearly between knots.

    Get one from `KernelEstimator` or `from_pyvinecopulib`.

    The knots are the probabilities of evenly spaced normal scores from -3.25 to 3.25, with the ends moved to 0 and 1.
    The density is bounded, so there is no tail dependence.

    Attributes
    ----------
    densities
        A square table of the density at the knots, with uniform margins. A row belongs to the first variable.
    freedom
        The effective number of parameters that were spent on it.
    """

    _refits_by_likelihood: ClassVar[bool] = False

    densities: Float[Array, "size size"]
    freedom: Float[Array, ""]

    def __init__(self, densities: ArrayLike, freedom: ArrayLike = 0.0) -> None:
        table = as_parameter(densities, "densities", 2)
        self.densities = table
        self.freedom = as_parameter(freedom, "freedom")
        enforce(self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.densities)[:-2]

    @property
    def grid_size(self) -> int:
        """Count the knots on each axis."""
        return self.densities.shape[-1]

    def flip(self) -> Self:
        return replace(self, densities=self.densities.swapaxes(-1, -2), names=None)

    def __repr__(self) -> str:
        if not holds_numbers(self.densities, self.freedom) or self.batch_shape:
            return f"KernelCopula(batch_shape={self.batch_shape})"
        return f"KernelCopula(grid_size={self.grid_size}, freedom={float(self.freedom):.3g})"

    def requirements(self) -> Iterator[Requirement]:
        shape = self.densities.shape
        is_square = shape == (*np.shape(self.freedom), shape[-1], shape[-1])
        yield (
            is_square and knots.SMALLEST_GRID <= shape[-1] <= knots.LARGEST_GRID,
            f"densities must be a square table with {knots.SMALLEST_GRID} to {knots.LARGEST_GRID} rows, not {shape}.",
        )
        yield (
            is_copula_density(self.densities),
            "densities must not be negative, and each row and column must integrate to 1 over the knots. "
            "Fit the data with jc.KernelEstimator() to get such a table.",
        )

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        return jnp.asarray(self.freedom, dtype)

    def pair_log_density(self, u: Probability, v: Probability) -> Array:
        places = (place_of(p, self.grid_size) for p in (u, v))
        return log(knots.interpolated(jnp.asarray(self.densities), *places))

    def conditional_cdf(self, given: Probability, other: Probability, first: Side) -> Probability:
        densities, below, above = self._tables()
        row = place_of(given, self.grid_size)
        place = place_of(other, self.grid_size)
        left = _on_line(densities, first, row, place.cell)
        right = _on_line(densities, first, row, place.cell + 1)
        here = place.between(left, right)
        lower = _on_line(below, first, row, place.cell) + place.behind * (left + here) / 2
        upper = _on_line(above, first, row, place.cell + 1) + place.ahead * (here + right) / 2
        return Probability.from_tails(lower / (lower + upper), upper / (lower + upper))

    def conditional_quantile(self, given: Probability, q: Probability, first: Side) -> Probability:  # type: ignore[override]
        """Find the cell by bisection and solve its quadratic, from the end of the line that q is nearer to."""
        size = self.grid_size
        densities, below, above = self._tables()
        row = place_of(given, size)
        from_top = q.signed < 0

        def counted(steps: Array) -> Array:
            return jnp.where(from_top, size - 1 - steps, steps)

        def passed(steps: Array) -> Array:
            column = counted(steps)
            return jnp.where(from_top, _on_line(above, first, row, column), _on_line(below, first, row, column))

        cell = jnp.zeros(jnp.broadcast_shapes(row.cell.shape, from_top.shape, np.shape(first)), jnp.int32)
        target = jnp.where(from_top, -q.signed, q.signed) * passed(cell + size - 1)
        for power in reversed(range((size - 2).bit_length())):
            further = jnp.minimum(cell + 2**power, size - 2)
            cell = jnp.where(passed(further) <= target, further, cell)
        grid = jnp.asarray(knots.knots(size), target.dtype)
        near, far = (_on_line(densities, first, row, counted(cell + step)) for step in (0, 1))
        width = grid[cell + 1] - grid[cell]
        moved = _length_with_area(target - passed(cell), near, (far - near) / width)
        beyond = grid[size - 2 - cell] + at_least(width - moved, 0)
        return Probability.from_tails(grid[cell] + moved, beyond).reflected_if(from_top)

    def pair_cdf(self, u: Probability, v: Probability) -> Array:
        return knots.integrated(jnp.asarray(self.densities), *(place_of(p, self.grid_size) for p in (u, v)))

    def compute_tau(self, dtype: DTypeLike) -> Array:
        precedence = knots.precedence(self.grid_size).astype(dtype)
        return 4 * jnp.sum(self.densities * matmul(matmul(precedence, self.densities), precedence.T)) - 1

    def compute_rho(self, dtype: DTypeLike) -> Array:
        means = knots.means(self.grid_size).astype(dtype)
        return 12 * matmul(matmul(means, self.densities), means) - 3

    def corner_tails(self, dtype: DTypeLike) -> Array:
        return jnp.zeros((2, 2), dtype) * self.densities[0, 0]

    def _tables(self) -> tuple[Array, Array, Array]:
        """Return the density and its integrals below and above each knot, given the second variable and the first."""
        densities = jnp.stack([self.densities.T, self.densities])
        areas = knots.partial_areas(self.grid_size).astype(densities.dtype)
        return densities, matmul(densities, areas), matmul(densities, areas[::-1, ::-1])


def is_copula_density(densities: Float[Array, "*batch size size"]) -> Array:
    xp = library(densities)
    both = xp.concatenate([densities, densities.swapaxes(-1, -2)], axis=-2)
    margins = xp.sum(both * xp.broadcast_to(knots.areas(both.shape[-1]).astype(both.dtype), both.shape), axis=-1)
    return xp.all((abs(margins - 1) < MARGIN_TOLERANCE) & (both.min(axis=-1) >= 0), axis=-1)


def _on_line(tables: Float[Array, "2 size size"], first: Side, row: Place, column: Array) -> Array:
    size = tables.shape[-1]
    side, cell = jnp.broadcast_arrays(jnp.asarray(first, jnp.int32), row.cell)
    return knots.on_line(tables.reshape(2 * size, size), row._replace(cell=side * size + cell), column)


def _length_with_area(area: Array, height: Array, slope: Array) -> Array:
    """Find how far a line that starts at this height must run to cover the area."""
    floor = tiny(area.dtype)
    return 2 * area / (height + jnp.sqrt(at_least(height * height + 2 * slope * area, floor)))

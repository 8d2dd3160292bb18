"""What Bernstein and checkerboard copulas have in common, which is everything but the shape of a cell."""

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from equinox import AbstractClassVar
from jax import Array
from jax.typing import DTypeLike

from jaxcop.copulas.bernstein import tables
from jaxcop.copulas.bernstein.cells import Cells
from jaxcop.copulas.bernstein.kernels import Kernel, Totals, running_totals
from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.core.model import Requirement
from jaxcop.core.module import assemble, holds_numbers, replace
from jaxcop.numerics.elementary import log, matmul, tiny
from jaxcop.numerics.probability import Probability, select
from jaxcop.runtime.mapping import rarely
from jaxcop.runtime.tracing import is_concrete, library


class GridCopula(PairCopula):
    """A `GridCopula` puts masses on a grid, in any dimension. The methods of pair-copulas need two.

    Attributes
    ----------
    table
        The masses: a dense table, or one for each of ``cells``.
    cells
        The (cells, d) indices of the occupied cells; None for a dense table.
    """

    kernel: AbstractClassVar[Kernel]
    _refits_by_likelihood: ClassVar[bool] = False

    table: Array
    cells: Array | None
    sizes: Array | None
    """The grid sizes where they are data; ``shape`` is then only their cap."""
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def _unchecked(
        cls, table: Array, sizes: Array | None = None, cells: Array | None = None, shape: Sequence[int] | None = None
    ) -> Self:
        return assemble(cls, table=table, cells=cells, sizes=sizes, shape=tuple(shape or table.shape))

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def m(self) -> Array | np.ndarray:
        """Return the grid size of each axis."""
        return np.broadcast_to(self.shape, (*self.batch_shape, self.dim)) if self.sizes is None else self.sizes

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.table)[: -(self.dim if self.cells is None else 1)]

    def flip(self) -> Self:
        self._require_pair()
        sizes = None if self.sizes is None else self.sizes[..., ::-1]
        if self.cells is None:
            return replace(self, table=self.table.swapaxes(-1, -2), sizes=sizes, shape=self.shape[::-1], names=None)
        return replace(self, cells=self.cells[..., ::-1], sizes=sizes, shape=self.shape[::-1], names=None)

    def __repr__(self) -> str:
        if (
            not is_concrete(self)
            or not holds_numbers(self.table)
            or not holds_numbers(np.asarray(self.m), kinds="i")
            or self.batch_shape
        ):
            return f"{type(self).__name__}(dim={self.dim}, batch_shape={self.batch_shape})"
        sizes = np.asarray(self.m).tolist()
        occupied = "" if self.cells is None else f", cells={np.count_nonzero(self.table)}"
        return (
            f"{type(self).__name__}(m={sizes[0] if len(set(sizes)) == 1 else tuple(sizes)}, dim={self.dim}{occupied})"
        )

    @property
    def _axes(self) -> list[tuple[int | Array, int]]:
        """Return the size and the cap of each axis."""
        return [(cap if self.sizes is None else self.sizes[j], cap) for j, cap in enumerate(self.shape)]

    @property
    def _listed(self) -> Cells:
        index = jnp.indices(self.shape, jnp.int32).reshape(self.dim, -1) if self.cells is None else self.cells.T
        return Cells(self.kernel, index, self.table.ravel(), jnp.asarray(self.m, jnp.int32), max(self.shape))

    def _require_pair(self) -> None:
        if self.dim != 2:
            raise ValueError(f"This needs a copula of 2 variables, not {self.dim}. See jc.measures for any dimension.")

    def cell_densities(self, u: Probability) -> list[Array]:
        return [self.kernel.densities(*axis, u[j]) for j, axis in enumerate(self._axes)]

    def log_density(self, u: Probability) -> Array:
        if self.cells is not None:
            return self._listed.logpdf(u)
        density = tables.contract(self.table, self.cell_densities(u))
        underflows = jnp.any(density < tiny(density.dtype) ** 0.8)
        return rarely(underflows, lambda: self._listed.logpdf(u), log(jnp.where(underflows, 1, density)))

    def joint_cdf(self, u: Probability) -> Array:
        if self.cells is not None:
            return self._listed.cdf(u)
        return tables.contract(self.table, [self.kernel.cdfs(*axis, u[j]) for j, axis in enumerate(self._axes)])

    def to_independent(self, u: Probability) -> Probability:
        return super().to_independent(u) if self.dim == 2 else self._listed.rosenblatt(u, inverse=False)

    def from_independent(self, w: Probability) -> Probability:
        return super().from_independent(w) if self.dim == 2 else self._listed.rosenblatt(w, inverse=True)

    @property
    def noise_dim(self) -> int:
        return self.dim + 1

    def from_noise(self, w: Probability) -> Probability:
        return self._listed.draw(w)

    def pair_log_density(self, u: Probability, v: Probability) -> Array:
        return _on_vectors(lambda u, v: self.log_density(Probability(jnp.stack([u.signed, v.signed]))), u, v)

    def pair_cdf(self, u: Probability, v: Probability) -> Array:
        self._require_pair()
        return _on_vectors(lambda u, v: self.joint_cdf(Probability(jnp.stack([u.signed, v.signed]))), u, v)

    def conditional_cdf(self, given: Probability, other: Probability, first: Side) -> Probability:
        return self._one_sided(self.kernel.cdf, given, other, first)

    def conditional_quantile(self, given: Probability, q: Probability, first: Side) -> Probability:  # type: ignore[override]
        return self._one_sided(self.kernel.quantile, given, q, first)

    def _both_conditionals(self, u: Probability) -> Probability:
        return Probability(jnp.stack([self.conditional_cdf(u[1 - j], u[j], j == 1).signed for j in range(2)]))

    def _one_sided(
        self, function: Callable[..., Probability], given: Probability, other: Probability, first: Side
    ) -> Probability:
        self._require_pair()
        if np.ndim(first):
            return select(first, *(self._one_sided(function, given, other, side) for side in (True, False)))
        square = self if isinstance(first, bool) else self.padded((max(self.shape),) * 2)
        pair = select(first, square, square.flip())

        def at(given: Array, other: Array) -> Array:
            return function(pair._axes[1][0], pair._totals(Probability(given)), Probability(other)).signed

        width = sum(self.shape) + (0 if self.cells is None else len(self.table))
        return Probability(_on_vectors(lambda u, v: tables.in_blocks(at, width, u.signed, v.signed), given, other))

    def _totals(self, given: Probability) -> Totals:
        """Return the distribution over the second axis's cells, given the first variable."""
        densities = self.kernel.densities(*self._axes[0], given)
        if self.cells is None:
            below, above = running_totals(self.table.T)
            return matmul(below, densities), matmul(above, densities)
        masses = jnp.zeros((self.shape[1], densities.shape[1]), densities.dtype)
        return running_totals(masses.at[self.cells[:, 1]].add(self.table[:, None] * densities[self.cells[:, 0]]))

    def compute_tau(self, dtype: DTypeLike) -> Array:
        self._require_pair()
        table = (
            self.table if self.cells is None else jnp.zeros(self.shape, dtype).at[tuple(self.cells.T)].add(self.table)
        )
        return (
            4 * jnp.sum(table * tables.transformed(table, [self.kernel.precedence(*a, dtype) for a in self._axes])) - 1
        )

    def compute_rho(self, dtype: DTypeLike) -> Array:
        self._require_pair()
        first, second = (self.kernel.means(*axis, dtype)[self._listed.indices[j]] for j, axis in enumerate(self._axes))
        return 12 * jnp.sum(self.table.ravel() * first * second) - 3

    def corner_tails(self, dtype: DTypeLike) -> Array:
        self._require_pair()
        return jnp.zeros((2, 2), dtype) * self.table.ravel()[0]

    def requirements(self) -> Iterator[Requirement]:
        batch = self.batch_shape
        expected = batch + self.shape if self.cells is None else self.cells.shape[:-1]
        yield self.table.shape == expected, "A table has the wrong shape."
        if is_concrete(self):
            yield (
                ((np.asarray(self.m) >= 1) & (np.asarray(self.m) <= self.shape)).all(axis=-1),
                "A grid size is out of range.",
            )
            if self.cells is not None:
                yield (
                    ((self.cells >= 0) & (np.asarray(self.cells) < self.shape)).all(axis=(-2, -1)),
                    "A cell is outside the grid.",
                )
        masses = self.table.reshape(*batch, -1)
        yield masses.min(axis=-1) > -1e-5, "A cell's mass is negative."
        yield abs(masses.sum(axis=-1) - 1) < 0.01, "The sum of a table must be 1."

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        return tables.free_cells(self.m, dtype) if self.cells is None else jnp.sum(self.table > 0).astype(dtype)

    def padded(self, shape: tuple[int, ...]) -> Self:
        """Return the same copula in a larger table."""
        if shape == self.shape:
            return self
        widths = [(0, cap - own) for cap, own in zip(shape, self.shape, strict=True)]
        table = library(self.table).pad(self.table, widths) if self.cells is None else self.table
        return replace(self, table=table, sizes=library(self.sizes).asarray(self.m, np.int32), shape=shape)

    def _compacted(self) -> Self:
        if self.sizes is None:
            return self
        shape = tuple(np.asarray(self.sizes).tolist())
        table = library(self.table).asarray(self.table)
        if self.cells is None:
            return self._unchecked(table[tuple(map(slice, shape))])
        return self._unchecked(table[table != 0], None, np.asarray(self.cells)[table != 0], shape)


def _on_vectors(function: Callable[[Probability, Probability], Array], u: Probability, v: Probability) -> Array:
    first, second = jnp.broadcast_arrays(u.signed, v.signed)
    return function(Probability(first.ravel()), Probability(second.ravel())).reshape(first.shape)

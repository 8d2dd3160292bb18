"""Gaussian and Student t copulas of any dimension."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cache, partial
from typing import Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxcop.copulas.conditioning.walk import Atoms, Condition, Drawn, Needs, Walk
from jaxcop.copulas.multivariate.base import Multivariate
from jaxcop.copulas.multivariate.spherical import Lengths, Spherical
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.gaussian import Gaussian
from jaxcop.copulas.parametric.student import DEGREES_OF_FREEDOM, StudentT
from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import Requirement, enforce
from jaxcop.core.module import assemble, replace, show
from jaxcop.core.slots import Slots
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.matrices import lower_factor, mixed_rows
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.quadrature import tanh_sinh
from jaxcop.numerics.random import sobol_points
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import is_concrete, take

_ROUNDING = 1e-5


class Elliptical(Multivariate):
    """The cdf is Genz's integral: a product rule up to 4 variables (error near 1e-8), then Sobol points (1e-4)."""

    corr: Array

    @property
    def dim(self) -> int:
        return np.shape(self.corr)[-1]

    def requirements(self) -> Iterator[Requirement]:
        diagonal = self.corr.diagonal(axis1=-2, axis2=-1)
        yield (
            abs(diagonal - 1).max(axis=-1) < _ROUNDING,
            "corr must have ones on its diagonal. Scale a covariance matrix first.",
        )
        yield from matrix_requirements(self.corr, "corr")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.corr)[:-2]

    @property
    @abstractmethod
    def _spherical(self) -> Spherical: ...

    def log_density(self, u: Probability) -> Array:
        return self._spherical.density_and_pull(u, lengths_by(self.corr))[0]

    def to_independent(self, u: Probability) -> Probability:
        def step(squares: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            earlier, y = row
            return squares + y**2, self._spherical.cdf(y, earlier, squares).signed

        y = matmul(whitener(self.corr), self._spherical.quantile(u))
        return Probability(lax.scan(step, 0 * y[0], (jnp.arange(self.dim, dtype=y.dtype), y))[1])

    def from_independent(self, w: Probability) -> Probability:
        return self._from_factor(jnp.linalg.cholesky(self.corr), w)

    def _from_factor(self, factor: Array, w: Probability) -> Probability:
        """Compute `inverse_rosenblatt`, given the lower Cholesky factor of ``corr``."""
        return self._spherical.cdf(mixed_rows(factor, self._spherical.drawn(w)))

    def _of_variables(self, places: np.ndarray) -> Self:
        return replace(self, corr=take(self.corr, (..., places[:, None], places[None])))

    def _walk(self, condition: Condition, atoms: Atoms, needs: Needs) -> Walk:
        order = jnp.argsort(condition.roles, stable=True)
        factor = lower_factor(self.corr[order][:, order])

        def draw(w: Probability) -> Drawn:
            x, _, log_weights = self._spherical.walked(factor, condition.reordered(order), w[order])
            return Drawn(condition.with_values(self._spherical.cdf(x[jnp.argsort(order)])), log_weights)

        return Walk(order, draw)

    def joint_cdf(self, u: Probability) -> Array:
        if self.dim == 2:
            return self._pair(0, 1).joint_cdf(u)
        nodes, weights = (jnp.asarray(part, u.signed.dtype) for part in _cube_rule(self.dim))

        def step(state: tuple, row: tuple) -> tuple[tuple, None]:
            mass, centres, squares = state
            j, limit, column, node = row
            share = self._spherical.cdf((limit - centres[j]) / column[j], j.astype(limit.dtype), squares).value
            y = self._spherical.quantile(Probability.of(share * node).floored(1e-30), j.astype(limit.dtype), squares)
            return (mass * share, centres + column[:, None] * y[None], squares + y * y), None

        def at(limits: Array) -> Array:
            order = jnp.argsort(limits)  # the tightest limit first makes the integrand flattest
            rows = (jnp.arange(self.dim), limits[order], jnp.linalg.cholesky(self.corr[order][:, order]).T, nodes)
            (mass, _, _), _ = lax.scan(step, (weights, 0 * nodes, 0 * weights), rows)
            return jnp.sum(mass)

        return each(at, self._spherical.quantile(u).T, width=256)

    def slots(self, dtype: DTypeLike) -> Slots:
        values = jnp.asarray(self.corr, dtype)[np.triu_indices(self.dim, 1)]
        return Slots.within(values, Gaussian.parameters[0].box)

    def with_values(self, values: Array) -> Self:
        upper = np.triu_indices(self.dim, 1)
        half = jnp.zeros((self.dim, self.dim), values.dtype).at[upper].set(values[: len(upper[0])])
        return replace(self, corr=half + half.T + jnp.eye(self.dim, dtype=values.dtype))

    def slot_names(self) -> list[str]:
        return [f"{i},{j} rho" for i, j in zip(*np.triu_indices(self.dim, 1), strict=True)]


@final
class MultivariateGaussian(Elliptical):
    """`MultivariateGaussian` is the copula of a normal distribution with the correlation matrix ``corr``."""

    def __init__(self, corr: ArrayLike) -> None:
        self.corr = as_parameter(corr, "corr", 2)
        enforce(self)

    def __repr__(self) -> str:
        return f"MultivariateGaussian(corr={show(self.corr)})"

    def _pair(self, i: int | Array, j: int | Array) -> PairCopula:
        return Gaussian._unchecked([self.corr[..., i, j]])

    @property
    def _spherical(self) -> Spherical:
        return Spherical(None, self.dim)


@final
class MultivariateStudentT(Elliptical):
    """`MultivariateStudentT` is the copula of a t distribution with the correlation matrix ``corr``.

    ``df`` is from 1 to 500.
    """

    df: Array

    def __init__(self, corr: ArrayLike, df: ArrayLike) -> None:
        self.corr = as_parameter(corr, "corr", 2)
        self.df = as_parameter(df, "df")
        enforce(self)

    def __repr__(self) -> str:
        return f"MultivariateStudentT(corr={show(self.corr)}, df={show(self.df)})"

    def _pair(self, i: int | Array, j: int | Array) -> PairCopula:
        return StudentT._unchecked([self.corr[..., i, j], self.df])

    @property
    def _spherical(self) -> Spherical:
        return Spherical(self.df, self.dim)

    def requirements(self) -> Iterator[Requirement]:
        yield DEGREES_OF_FREEDOM.admits(self.df), f"df must lie in {DEGREES_OF_FREEDOM.interval}, not {show(self.df)}."
        yield from super().requirements()

    def slots(self, dtype: DTypeLike) -> Slots:
        own = Slots(*(column[1:] for column in self._pair(0, 1).slots(dtype)))
        return Slots.joined([super().slots(dtype), own])

    def with_values(self, values: Array) -> Self:
        return replace(super().with_values(values), df=values[-1])

    def slot_names(self) -> list[str]:
        return [*super().slot_names(), "df"]


def elliptical(corr: Array, df: Array | None) -> Elliptical:
    """Make either copula, without checks."""
    return assemble(MultivariateGaussian, corr=corr) if df is None else assemble(MultivariateStudentT, corr=corr, df=df)


def whitener(corr: Array) -> Array:
    """Return the lower triangle that makes correlated coordinates uncorrelated."""
    return solve_triangular(jnp.linalg.cholesky(corr), jnp.eye(len(corr), dtype=corr.dtype), lower=True)


def lengths_by(corr: Array) -> Lengths:
    return partial(whitened_lengths, whitener(corr))


def whitened_lengths(inverse: Array, x: Array) -> tuple[Array, Array]:
    return jnp.sum(matmul(inverse, x) ** 2, axis=0), -jnp.sum(jnp.log(jnp.diagonal(inverse)))


def matrix_requirements(matrix: Array, name: str) -> Iterator[Requirement]:
    """Under a trace, a matrix that is not positive definite gives NaN by itself."""
    size = matrix.shape[-1]
    yield (
        matrix.shape[-2] == size >= 2,
        f"{name} must be a square matrix of at least 2 variables, not shape {matrix.shape}.",
    )
    yield abs(matrix - matrix.swapaxes(-1, -2)).max(axis=(-2, -1)) < _ROUNDING, f"{name} must be symmetric."
    if is_concrete(matrix):
        lowest = np.linalg.eigvalsh(np.nan_to_num(np.asarray(matrix, float)))[..., 0]
        fault = f"{name} must be positive definite, but has the eigenvalue {np.min(lowest):.3g}."
        yield lowest > 0, f"{fault} Shrink it towards the identity."


@cache
def _cube_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (dim, points) nodes and their weights. The integrand does not depend on the last coordinate."""
    if dim > 4:
        return (sobol_points(2**12, dim, 0).T + 0.5) / 2.0**32, np.full(2**12, 2.0**-12)
    nodes, _, weights = tanh_sinh(49 if dim == 3 else 29)
    kept = weights > 1e-11
    index = np.indices((kept.sum(),) * (dim - 1)).reshape(dim - 1, -1)
    return np.vstack([nodes[kept][index], np.full(index.shape[1], 0.5)]), weights[kept][index].prod(axis=0)

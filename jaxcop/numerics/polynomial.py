"""Polynomials with fixed coefficients, whose derivatives are again single polynomials."""

from collections.abc import Callable, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import chebyshev, polynomial

from jaxcop.numerics.fusion import stored

_CHAINS = 4


class Polynomial:
    """``sum c[i] x**i``, or ``sum c[i, j] x**i T_j(y)`` for many ``x`` and, typically, one ``y``.

    Differentiating the coefficients on the host keeps the traced program small at any order.
    """

    def __init__(self, coefficients: np.ndarray | Sequence[float]) -> None:
        self._coefficients = np.asarray(coefficients, dtype=float)
        self._call = jax.custom_jvp(jax.jit(self._evaluate))
        self._call.defjvp(self._jvp, symbolic_zeros=True)

    @classmethod
    def interpolating(cls, function: Callable[..., np.ndarray], terms: Sequence[int]) -> "Polynomial":
        """Interpolate a NumPy function on [-1, 1] per axis at Chebyshev nodes."""
        nodes = [chebyshev.chebpts1(count) for count in terms]
        table = function(*np.meshgrid(*nodes, indexing="ij"))
        # Only coefficients that decay convert stably to powers, and only along one axis.
        for axis, x in enumerate(nodes):
            table = _transform(np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)), table, axis)
        return cls(_transform(_chebyshev_to_powers(terms[0]), table, 0))

    def __call__(self, *variables: Array) -> Array:
        return self._call(*variables)

    @cached_property
    def _derivatives(self) -> list["Polynomial"]:
        in_x = Polynomial(polynomial.polyder(self._coefficients))
        return (
            [in_x, Polynomial(chebyshev.chebder(self._coefficients, axis=1))] if in_x._coefficients.ndim > 1 else [in_x]
        )

    def _evaluate(self, x: Array, *y: Array) -> Array:
        table = self._coefficients.astype(x.dtype)
        if not y:
            return stored(_horner(list(table), stored(x))) if len(table) > _CHAINS**2 else _horner(list(table), x)
        rows = jnp.matmul(_chebyshev_basis(y[0], table.shape[1]), table.T, precision="highest")
        return stored(_horner([lax.index_in_dim(rows, i, -1, keepdims=False) for i in range(len(table))], stored(x)))

    def _jvp(self, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        value = self(*primals)
        terms = [
            derivative(*primals) * tangent
            for derivative, tangent in zip(self._derivatives, tangents, strict=True)
            if not isinstance(tangent, SymbolicZero)
        ]
        return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)


def _transform(matrix: np.ndarray, table: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, table, (1, axis)), 0, axis)


def _chebyshev_to_powers(count: int) -> np.ndarray:
    matrix = np.eye(count)
    for k in range(2, count):
        matrix[:, k] = 2 * np.roll(matrix[:, k - 1], 1) - matrix[:, k - 2]
    return matrix


def _horner(coefficients: Sequence, x: Array) -> Array:
    if len(coefficients) > _CHAINS**2:  # interleaved chains hide the latency of one long one
        stride = x**_CHAINS
        coefficients = [_horner(coefficients[i::_CHAINS], stride) for i in range(_CHAINS)]
    total = coefficients[-1] if len(coefficients) > 1 else coefficients[0] + jnp.zeros_like(x)
    for coefficient in coefficients[-2::-1]:
        total = x * total + coefficient
    return total


def _chebyshev_basis(y: Array, count: int) -> Array:
    """``T_0(y) .. T_{count-1}(y)``, by doubling the degree once per bit."""
    degrees = np.arange(count).reshape((1,) * y.ndim + (count,))
    y = y[..., None]
    this = jnp.ones_like(y)
    following = y
    for bit in reversed(range(max(count - 1, 1).bit_length())):
        odd = degrees >> bit & 1 == 1
        mixed = 2 * this * following - y
        even = 2 * jnp.where(odd, following, this) ** 2 - 1
        this = jnp.where(odd, mixed, even)
        following = jnp.where(odd, even, mixed)
    return this

"""Tables with uniform margins, found through one multiplier per row of each axis."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.typing import DTypeLike

from jaxcop.copulas.bernstein.tables import Sizes, along, inside, margin
from jaxcop.numerics.elementary import eps, log1p

_MAX_STEPS = 200


def project(table: Array, sizes: Sizes) -> tuple[Array, Array]:
    """Return the nearest table in least squares with no negative cell and uniform margins, and whether it was reached.

    It is ``max(0, table + the sum of a cell's multipliers)``. Newton's method ends at the exact answer once it has
    found which cells are positive.
    """
    real = inside(sizes, table.shape)

    def masses(z: Array) -> tuple[Array, Array]:
        return jnp.where(real, jnp.maximum(z, 0), 0), (real & (z >= 0)).astype(z.dtype)

    def shortfall(z: Array, move: Array) -> Array:
        before = masses(z)[0]
        after = masses(z + move)[0]
        return (after - before) ** 2 / 2 + before * jnp.maximum(-z - move, 0)

    z, reached = _balance(masses, shortfall, table, sizes, ridge=True)
    return masses(z)[0], reached


def most_likely(counts: Array, sizes: Sizes, start: Array) -> tuple[Array, Array]:
    """Return the table with uniform margins that maximises ``sum(counts * log(table))``, as ``counts / -z``, and z."""

    def masses(z: Array) -> tuple[Array, Array]:
        return counts / -z, counts / z**2

    def shortfall(z: Array, move: Array) -> Array:
        x = jnp.where(counts > 0, move / z, 0)
        return jnp.where(x > -1, counts * jnp.where(jnp.abs(x) < 1e-3, x * x / 2, x - log1p(x)), jnp.inf)

    z = _balance(masses, shortfall, start, sizes, ridge=False)[0]
    return jnp.where(counts > 0, counts / -z, 0), z


def pfeifer(table: Array, sizes: Sizes) -> Array:
    """Return the projection that ignores signs, mixed with as much independence as lifts its lowest cell to 0."""
    real = inside(sizes, table.shape)
    counts = jnp.asarray(sizes, table.dtype)
    cells = jnp.prod(counts)
    shifted = table + sum(along(1 - counts[j] * margin(table, j), j, table.ndim) for j in range(table.ndim)) / cells
    lift = -jnp.min(shifted, where=real, initial=0)
    return jnp.where(real, (shifted + lift) / (1 + cells * lift), 0)


def uniform_margins(sizes: Sizes, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return what the margins must be, end to end."""
    shares = [(jnp.arange(cap) < sizes[j]).astype(dtype) / jnp.asarray(sizes[j], dtype) for j, cap in enumerate(shape)]
    return jnp.concatenate(shares)


def _balance(masses: Callable, shortfall: Callable, start: Array, sizes: Sizes, ridge: bool) -> tuple[Array, Array]:
    """Climb the dual by Newton's method, over each cell's sum of multipliers z.

    ``masses`` gives the table and its derivative in z, and ``shortfall`` how far each cell's term of the dual falls
    below its tangent, which unlike a difference of values stays accurate to the end.
    """
    dim = start.ndim
    dtype = start.dtype
    target = uniform_margins(sizes, start.shape, dtype)
    ends = np.cumsum(start.shape)[:-1]

    def gap_at(z: Array) -> Array:
        return target - jnp.concatenate([margin(masses(z)[0], j) for j in range(dim)])

    def block(slopes: Array, i: int, j: int) -> Array:
        return jnp.diag(margin(slopes, i)) if i == j else margin(slopes, i, j) if i < j else margin(slopes, i, j).T

    def step(state: tuple) -> tuple:
        z, gap, count = state
        slopes = masses(z)[1]
        hessian = jnp.block([[block(slopes, i, j) for j in range(dim)] for i in range(dim)])
        # The multipliers are not unique, and a row may have no positive cell yet: damp by the size of the error.
        damping = ridge * jnp.max(jnp.abs(gap)) / jnp.max(target) + eps(dtype) ** 0.6 * (jnp.diagonal(hessian) + 1e-3)
        direction = cho_solve((jnp.linalg.cholesky(hessian + jnp.diag(damping)), True), gap)
        move = sum(along(part, j, dim) for j, part in enumerate(jnp.split(direction, ends)))
        slope = jnp.sum(direction * gap)
        length = lax.while_loop(
            lambda t: (t > 1e-9) & (jnp.sum(shortfall(z, t * move)) > 0.9 * t * slope),
            lambda t: t / 2,
            jnp.ones((), dtype),
        )
        return z + length * move, gap_at(z + length * move), count + 1

    def unfinished(state: tuple) -> Array:
        _, gap, count = state
        slack = jnp.where(count < 20, 4, 256) * eps(dtype)
        return (jnp.max(jnp.abs(gap)) > slack) & (count < _MAX_STEPS)

    z, _, count = lax.while_loop(unfinished, step, (start, gap_at(start), 0))
    return z, count < _MAX_STEPS  # type: ignore[return-value]

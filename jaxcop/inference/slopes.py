"""How a function of the parameters changes within their uncertainty.

A derivative is no use if the function is rough on that scale: a share of draws has a derivative of 0, and a quantile of
draws that of two order statistics. So it is checked against differences, which stand in for it where they are steady.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop.numerics.elementary import eps, matmul
from jaxcop.runtime.tracing import is_concrete

Function = Callable[[Float[Array, " p"]], Float[Array, " k"]]
_PROBES = 2
_PROBING_STEPS = np.array([0.25, 0.5, 3.0])
_LONG_STEPS = np.array([1.0, 2.0, 3.0])
"""In standard errors."""
_SMOOTH = 0.02
_STEADY = 0.15
"""How far the long steps' differences may stray from their mean, as a share of it."""


def spreads(
    function: Function, theta: Float[Array, " p"], slopes: Float[Array, "k p"], matrix: Float[Array, "p p"]
) -> tuple[Float[Array, "k p"], Bool[Array, " k"]]:
    """Give each entry's change along p independent errors of the parameters, and whether it is too rough for that."""
    scales = jnp.sqrt(jnp.diagonal(matrix))
    inverse = jnp.where(scales > 0, 1 / scales, 0)
    levels, directions = jnp.linalg.eigh(matrix * inverse[:, None] * inverse[None])
    root = scales[:, None] * directions * jnp.sqrt(jnp.maximum(levels, 0))[None]
    exact = matmul(slopes, root)

    signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, len(theta))).astype(theta.dtype)
    (near, far, farthest), size = _differences(function, theta, matmul(signs, root.T), _PROBING_STEPS)
    rounding = 100 * eps(theta.dtype) * size[None]
    # For a smooth function, what the longer step adds to the shorter bounds the error of the two combined.
    allowed = _SMOOTH * jnp.linalg.norm(exact, axis=1)[None] + jnp.abs(near - far) / 3 + rounding
    strays = jnp.abs((4 * near - far) / 3 - matmul(signs, exact.T)) > allowed
    moves = jnp.any(jnp.abs(jnp.stack([near, far, farthest])) > rounding[None], axis=0)
    is_rough = jnp.where(jnp.any(exact != 0, axis=1), strays.any(axis=0), moves.any(axis=0))

    def by_differences() -> tuple[Array, Array]:
        secants = _differences(function, theta, root.T, _LONG_STEPS)[0]
        weights = jnp.where(jnp.isnan(secants), 0, _LONG_STEPS.astype(theta.dtype)[:, None, None] ** 2)
        secants = jnp.nan_to_num(secants)
        mean = jnp.sum(weights * secants, axis=0) / weights.sum(axis=0)
        noise = jnp.sum(jnp.sum(weights * (secants - mean[None]) ** 2, axis=0) / weights.sum(axis=0), axis=0)
        is_steady = (noise < _STEADY**2 * jnp.sum(mean**2, axis=0)) & jnp.all(jnp.sum(weights > 0, axis=0) > 1, axis=0)
        return jnp.where(is_rough[:, None], mean.T, exact), is_rough & ~is_steady

    if is_concrete(is_rough):
        return by_differences() if is_rough.any() else (exact, is_rough)
    return lax.cond(is_rough.any(), by_differences, lambda: (exact, is_rough))


def _differences(
    function: Function, theta: Float[Array, " p"], directions: Float[Array, "m p"], steps: np.ndarray
) -> tuple[Float[Array, "steps m k"], Float[Array, " k"]]:
    """Give central differences per unit of each direction, which are NaN outside the model's domain, and a size."""
    lengths = np.stack([steps, -steps]).astype(theta.dtype)
    points = (theta[None, None, None] + lengths[..., None, None] * directions[None, None]).reshape(-1, len(theta))
    values = lax.map(jax.jit(function), points).reshape(2, len(steps), len(directions), -1)
    return (values[0] - values[1]) / (2 * lengths[0, :, None, None]), jnp.nanmax(jnp.abs(values), axis=(0, 1, 2))

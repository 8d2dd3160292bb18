"""How a function of the parameters changes within their uncertainty.

A derivative is no use if the function is rough on that scale: a share of draws has a derivative of 0, and a quantile of
draws that of two order statistics. So it is checked against differences, which stand in for it where they are steady.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop.numerics.elementary import eps, matmul
from jaxcop.runtime.tracing import is_concrete

Function = Callable[[Float[Array, " p"]], Float[Array, " k"]]
_PROBES = 4
_PROBING_STEPS = np.array([0.125, 0.5, 1.0, 3.0, 10.0])
_LONG_STEPS = np.array([0.75, 2.25, 3.75, 5.25])
"""In standard errors."""
_SMOOTH = 0.01
_STEADY = 0.07
"""The largest relative error that differences may have."""


def spreads(
    function: Function, theta: Float[Array, " p"], slopes: Float[Array, "k p"], matrix: Float[Array, "p p"]
) -> tuple[Float[Array, "k p"], Bool[Array, " k"]]:
    """Give each entry's change along p independent errors of the parameters, and whether it is too rough for that."""
    if not len(theta):
        return slopes, jnp.zeros(len(slopes), bool)
    scales = jnp.sqrt(jnp.diagonal(matrix))
    inverse = jnp.where(scales > 0, 1 / scales, 0)
    levels, directions = jnp.linalg.eigh(matrix * inverse[:, None] * inverse[None])
    root = scales[:, None] * directions * jnp.sqrt(jnp.maximum(levels, 0))[None]
    exact = matmul(slopes, root)

    is_rough = _is_rough(function, theta, root, exact)

    def by_differences() -> tuple[Array, Array]:
        forward, back = _around(function, theta, root.T, _LONG_STEPS)
        mean, variance = _mean_slopes(jnp.concatenate([back[::-1], forward]))
        is_steady = variance.sum(axis=0) < _STEADY**2 * jnp.sum(mean**2, axis=0)
        return jnp.where(is_rough[:, None], mean.T, exact), is_rough & ~is_steady

    if is_concrete(is_rough):
        return by_differences() if is_rough.any() else (exact, is_rough)
    return lax.cond(is_rough.any(), by_differences, lambda: (exact, is_rough))


def _mean_slopes(values: Float[Array, "points p k"]) -> tuple[Float[Array, "p k"], Float[Array, "p k"]]:
    """Give the slope at the middle of evenly spaced values, and its variance by the scatter about a steady change."""
    slopes = jnp.diff(values, axis=0) / float(_LONG_STEPS[1] - _LONG_STEPS[0])
    is_known = ~jnp.isnan(slopes + slopes[::-1])
    places = jnp.where(is_known, (np.arange(len(slopes)) - len(slopes) // 2).astype(values.dtype)[:, None, None], 0)
    count = is_known.sum(axis=0)
    mean = jnp.mean(slopes, axis=0, where=is_known)
    centred = jnp.where(is_known, slopes - mean[None], 0)
    trend = jnp.sum(places * centred, axis=0) / jnp.sum(places**2, axis=0)
    return mean, jnp.sum((centred - trend[None] * places) ** 2, axis=0) / ((count - 2) * count)


def _is_rough(function: Function, theta: Array, root: Array, exact: Float[Array, "k p"]) -> Bool[Array, " k"]:
    """A smooth function's differences leave its derivative with the square of the step. With none, it is constant."""
    signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, len(theta))).astype(theta.dtype)
    values = _around(function, theta, matmul(signs, root.T), _PROBING_STEPS)
    rounding = 1e3 * eps(theta.dtype) * jnp.nanmax(jnp.abs(values), axis=(0, 1, 2))
    gaps = _secants(values, _PROBING_STEPS)[:3] - matmul(signs, exact.T)[None]
    expected = gaps[:1] * (_PROBING_STEPS[1:3] / _PROBING_STEPS[0]).astype(theta.dtype)[:, None, None] ** 2
    allowed = (_SMOOTH * jnp.linalg.norm(exact, axis=1) + 64 * rounding)[None, None] + jnp.abs(expected) / 2
    strays = jnp.any(jnp.abs(gaps[1:] - expected) > allowed, axis=(0, 1))
    moves = jnp.nanmax(values, axis=(0, 1, 2)) - jnp.nanmin(values, axis=(0, 1, 2)) > rounding
    return jnp.where(jnp.any(exact != 0, axis=1), strays, moves)


def _around(
    function: Function, theta: Float[Array, " p"], directions: Float[Array, "m p"], steps: np.ndarray
) -> Float[Array, "2 steps m k"]:
    """Give the values at each step forward and back, which are NaN outside the model's domain."""
    lengths = np.stack([steps, -steps]).astype(theta.dtype)
    points = (theta[None, None, None] + lengths[..., None, None] * directions[None, None]).reshape(-1, len(theta))
    return lax.map(function, points).reshape(2, len(steps), len(directions), -1)


def _secants(values: Float[Array, "2 steps m k"], steps: np.ndarray) -> Float[Array, "steps m k"]:
    return (values[0] - values[1]) / (2 * steps.astype(values.dtype)[:, None, None])

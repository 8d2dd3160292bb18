"""The normal cdf and quantile on signed tails (see `Probability`), to full relative accuracy on both sides."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.numerics.elementary import log_near_one
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.polynomial import Polynomial
from jaxcop.runtime.fence import with_tangent

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_SHIFT = 12.0
_REACH = 712.0
_LOW = (_REACH + _SHIFT) ** -0.5
_HIGH = _SHIFT**-0.5


@jax.custom_jvp
@jax.jit
def signed_cdf(z: Array) -> Array:
    tail = 0.5 * stored(lax.erfc(stored(jnp.abs(z) * math.sqrt(0.5))))
    return jnp.where(z > 0, -tail, tail)


@signed_cdf.defjvp
def _cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    return signed_cdf(z), tangents[0] * jnp.exp(-0.5 * z * z - LOG_SQRT_2PI)


@jax.custom_jvp
@jax.jit
def signed_quantile(signed: Array) -> Array:
    # With y = -log(4 p (1 - p)), the ratio |z| / sqrt(y) is smooth from the centre to the farthest tail.
    tail = jnp.abs(signed)
    y = -stored(log_near_one(4 * tail * (1 - tail), -((1 - 2 * tail) ** 2)))
    x = (1 / jnp.sqrt(y + _SHIFT) - _LOW) * (2 / (_HIGH - _LOW)) - 1
    size = jnp.sqrt(y) * _quantile_ratio(40 if signed.dtype == np.float64 else 18)(x)
    return with_tangent(jnp.where(signed > 0, -size, size), signed, _quantile_tangent)


def _quantile_tangent(z: Array, signed: Array, change: Array) -> Array:
    return change * jnp.exp(0.5 * z * z + LOG_SQRT_2PI)


@signed_quantile.defjvp
def _quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = signed_quantile(primals[0])
    return z, _quantile_tangent(z, *primals, *tangents)


@cache
def _quantile_ratio(terms: int) -> Polynomial:
    from scipy import special

    def ratio(x: np.ndarray) -> np.ndarray:
        y = (_LOW + (x + 1) * (_HIGH - _LOW) / 2) ** -2 - _SHIFT
        gap = np.sqrt(-np.expm1(-y))
        size = np.where(y < 1, math.sqrt(2) * special.erfinv(gap), -special.ndtri_exp(-y - np.log(2 + 2 * gap)))
        return size / np.sqrt(y)

    return Polynomial.interpolating(ratio, (terms,))

"""Logarithms and exponentials that vectorise on the CPU, and their smooth, gradient-safe relatives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcop.numerics.fusion import stored
from jaxcop.numerics.polynomial import Polynomial
from jaxcop.runtime.fence import with_tangent

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXPREL_SERIES = Polynomial([1 / math.factorial(k + 1) for k in range(14)])
_LOG1P_RATIO_SERIES = Polynomial([(-1) ** k / (k + 1) for k in range(13)])


def eps(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def tiny(dtype: DTypeLike) -> float:
    """The smallest probability that is represented; its reciprocal is finite with room to spare."""
    return 1e-305 if np.dtype(dtype) == np.float64 else 1e-36


def h_floor(dtype: DTypeLike) -> float:
    """The least conditional probability that is kept, so that the second derivatives of its log stay finite."""
    return tiny(dtype) ** (1 / 3)


def at_least(x: Array, floor: Array | float) -> Array:
    """Like ``maximum``, but the whole derivative goes to ``x`` at a tie."""
    return jnp.where(x < floor, floor, x)


def at_most(x: Array, ceiling: Array | float) -> Array:
    return jnp.where(x > ceiling, ceiling, x)


def ordered(a: Array, b: Array) -> tuple[Array, Array]:
    """(smaller, larger). A symmetric function of them keeps its exact derivatives at a tie."""
    swap = a > b
    return jnp.where(swap, b, a), jnp.where(swap, a, b)


@jax.custom_jvp
@jax.jit
def log_near_one(x: Array, x_minus_one: Array) -> Array:
    """``log(x)``, taking its digits from ``x_minus_one`` where ``x`` is close to 1."""
    return with_tangent(_log(x, x_minus_one), x, _log_tangent)


def _log_tangent(value: Array, x: Array, change: Array) -> Array:
    return change * reciprocal(x)


def _log(x: Array, x_minus_one: Array) -> Array:
    if x.dtype != np.float64:
        close = jnp.abs(x_minus_one) < 0.3
        s = x_minus_one / (2 + x_minus_one)
        z = s * s
        return jnp.where(close, s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9))))), jnp.log(x))
    # XLA's float64 log is a scalar library call. Split off the exponent, then use the Pade form of
    # 2 atanh(f / (2 + f)). Its one division comes last, which stops XLA from recomputing it in every consumer.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    f = jnp.where(exponent == 0, x_minus_one, lax.bitcast_convert_type(bits - (exponent << 52), x.dtype) - 1)
    g = 2 + f
    a = f * f
    b = g * g
    bb = b * b
    top = 2 * f * g * ((225225 * b - 345345 * a) * bb + (147455 * b - 15159 * a) * (a * a))
    bottom = (225225 * b - 420420 * a) * b * bb + (242550 * bb + (1225 * a - 44100 * b) * a) * (a * a)
    top = top + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) * bottom
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return stored(jnp.where((x > 0) & (x < jnp.inf), top, special) / bottom)


@log_near_one.defjvp
def _log_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = log_near_one(*primals)
    return value, _log_tangent(value, primals[0], tangents[0])


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """``1 / x``. Its derivatives never form ``x**-2``, which overflows long before they do."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(primals[0])
    return inverse, -(tangents[0] * inverse) * inverse


def log(x: Array) -> Array:
    return log_near_one(x, lax.stop_gradient(x) - 1)


def log1p(x: Array) -> Array:
    return log_near_one(1 + x, lax.stop_gradient(x))


@jax.custom_jvp
@jax.jit
def expm1(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 0.4, x * _EXPREL_SERIES(x), jnp.exp(x) - 1)


@expm1.defjvp
def _expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return expm1(primals[0]), tangents[0] * jnp.exp(primals[0])


@jax.jit
def exprel(x: Array) -> Array:
    """``expm1(x) / x``, smooth through 0."""
    small = jnp.abs(x) < 0.4
    direct = (jnp.exp(x) - 1) * reciprocal(jnp.where(small, 1, x))
    return jnp.where(small, _EXPREL_SERIES(jnp.where(small, x, 0)), direct)


@jax.jit
def log1p_ratio(x: Array) -> Array:
    """``log1p(x) / x``, smooth through 0."""
    small = jnp.abs(x) < 0.05
    direct = log1p(x) * reciprocal(jnp.where(small, 1, x))
    return jnp.where(small, _LOG1P_RATIO_SERIES(jnp.where(small, x, 0)), direct)


@jax.jit
def log1p_scaled(scale: Array, factor: Array, growth: Array) -> Array:
    """``log1p(scale * factor * exp(growth)) / scale``: smooth as ``scale`` falls to 0, and free of overflow."""
    decay = jnp.exp(-at_least(growth, 0))
    large = (scale * factor > decay) & (growth > 1)
    r = stored(factor * jnp.exp(jnp.where(large, 0, growth)))
    far = (growth + log(jnp.where(large, scale * factor + decay, 1))) * reciprocal(jnp.where(large, scale, 1))
    return jnp.where(large, far, r * log1p_ratio(scale * r))


@jax.jit
def softplus(x: Array) -> Array:
    """``log(1 + exp(x))``."""
    positive = x > 0
    return jnp.where(positive, x, 0) + log1p(jnp.exp(jnp.where(positive, -x, x)))


def logaddexp(a: Array, b: Array) -> Array:
    low, high = ordered(a, b)
    return high + log1p(jnp.exp(low - high))


@jax.jit
def log1mexp(x: Array) -> Array:
    """``log(1 - exp(x))`` for negative ``x``, accurate at both ends."""
    return log_near_one(at_least(-expm1(x), tiny(x.dtype)), -jnp.exp(x))


@jax.jit
def log1p_grown(factor: Array, growth: Array) -> Array:
    """``log1p(factor * exp(growth))``, free of overflow."""
    large = growth > 30
    power = jnp.exp(jnp.where(large, -growth, growth))
    whole = jnp.where(large, factor + power, 1 + factor * power)
    return jnp.where(large, growth, 0) + log_near_one(whole, jnp.where(large, whole - 1, factor * power))


def log_expm1(x: Array) -> Array:
    """``log(exp(x) - 1)`` for positive ``x``."""
    return x + log(at_least(-expm1(-x), tiny(x.dtype)))


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """At full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")

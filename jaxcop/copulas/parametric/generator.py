"""Joe's generator ``x = -log(1 - (1 - u)**theta)``, kept as ``log x`` because x itself underflows near u = 1."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.numerics.elementary import at_least, expm1, exprel, log, log1mexp, log1p_grown, reciprocal, softplus, tiny
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.roots import increasing_root

_NEGLIGIBLE = -40.0  # below this log, x and log1p(x) are the same number


@jax.jit
def log_generator(a: Array) -> Array:
    """Compute it from ``a = theta log(1 - u)``."""
    return jnp.where(a < _NEGLIGIBLE, a, log(-log1mexp(at_least(a, _NEGLIGIBLE))))


@jax.jit
def from_log_generator(theta: Array, log_x: Array) -> Probability:
    a = jnp.where(log_x < _NEGLIGIBLE, log_x, log1mexp(-jnp.exp(at_least(log_x, _NEGLIGIBLE))))
    return Probability.from_log(a * reciprocal(theta)).complement


@jax.jit
def log_slope_drop(theta: Array, log_x: Array, rise: Array) -> tuple[Array, Array]:
    """Return the increase of x when it grows by a factor ``exp(rise)``, and what else lowers the log slope of the
    inverse.
    """
    share = -expm1(-rise)
    increase = jnp.exp(log_x + rise) * share
    ratio = share * exprel(-increase) * reciprocal(exprel(jnp.exp(log_x)))
    return increase, (1 - reciprocal(theta)) * log1p_grown(ratio, rise)


def solve_rise(theta: Array, log_x: Array, scale: Array | float, linear: Array | float, target: Array) -> Array:
    """Return the rise at which ``scale * increase + drop + linear * rise`` is ``target``. That sum is convex."""

    def excess(rise: Array) -> Array:
        increase, drop = log_slope_drop(theta, log_x, rise)
        return scale * increase + drop + linear * rise - target

    x = jnp.exp(log_x)
    slope = scale * x + (1 - 1 / theta) / exprel(x) + linear
    return increasing_root(excess, jnp.minimum(target / slope, softplus(log(target / scale) - log_x)))


def log_steepness(theta: Array, log_x: Array, scale: Array | float, linear: Array | float) -> Array:
    """Return the log of that sum's derivative in the rise, at the generator's risen value."""
    x = jnp.exp(log_x)
    return log(
        at_least(scale * x + (1 - reciprocal(theta)) * jnp.exp(-x) * reciprocal(exprel(-x)) + linear, tiny(x.dtype))
    )

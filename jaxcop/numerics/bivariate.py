"""The bivariate normal and t cdfs, each as one integral over the correlation (Plackett 1954).

Their absolute error is about 1e-11 at worst: for a correlation of 0.9999, or from 2 degrees of freedom on.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcop.numerics import student
from jaxcop.numerics.elementary import eps, log, reciprocal
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.quadrature import gauss_legendre, summed

_NODES = 32


def normal_copula_cdf(u: Probability, v: Probability, rho: Array) -> Array:
    return u.value * v.value + _beyond_independence(*jnp.broadcast_arrays(u.normal_score, v.normal_score), rho)


@jax.custom_jvp
def _beyond_independence(x: Array, y: Array, rho: Array) -> Array:
    """Integrate the density from a correlation of 0. On Fisher's scale it is smooth all the way."""
    reach = jnp.arctanh(rho)
    apart = stored((x - y) ** 2 / 8)
    together = stored((x + y) ** 2 / 8)

    def term(node: Array, weight: Array) -> Array:
        growth = jnp.exp(2 * reach * node)
        height = weight * reach / (2 * math.pi * jnp.cosh(reach * node))
        return height * jnp.exp(-apart * (1 + growth) - together * (1 + reciprocal(growth)))

    return summed(term, gauss_legendre(_NODES), x.dtype)


@partial(_beyond_independence.defjvp, symbolic_zeros=True)
def _normal_slopes(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    x, y, rho = primals
    spread = jnp.sqrt((1 - rho) * (1 + rho))

    def along(x: Array, y: Array) -> Array:
        conditional, marginal = (Probability.from_normal_score(z).value for z in ((y - rho * x) / spread, y))
        return jnp.exp(-0.5 * x * x - LOG_SQRT_2PI) * (conditional - marginal)

    density = jnp.exp(-0.5 * (x * x + ((y - rho * x) / spread) ** 2)) / (2 * math.pi * spread)
    slopes = (lambda: along(x, y), lambda: along(y, x), lambda: density)
    moves = [slope() * move for slope, move in zip(slopes, tangents, strict=True) if type(move) is not SymbolicZero]
    return _beyond_independence(x, y, rho), sum(moves, jnp.zeros_like(x))


def student_copula_cdf(u: Probability, v: Probability, rho: Array, df: Array) -> Array:
    """Integrate down from a correlation of 1, since a t copula is no product at 0."""
    negative = rho < 0
    v = v.reflected_if(negative)
    size = jnp.where(negative, -rho, rho)
    x, y = (student.reduce_score(student.score(p, df), df) for p in (u, v))
    # On the diagonal, the kinks of the integral and of the minimum must cancel in a derivative.
    tied = jnp.abs(x - y) < eps(x.dtype) ** 0.45
    apart = stored(jnp.where(tied, 0, (x - y) ** 2 / 4))
    together = stored((x + y) ** 2 / 4)
    # The integrand falls to 0 in a layer of about this width, which the sinh of the nodes resolves.
    layer = jnp.sqrt(jnp.where(tied, 1, apart * df / (4 * jnp.minimum(df, 8) * (1 + apart + together))))
    layer = stored(lax.stop_gradient(layer))
    end = jnp.sqrt((1 - size) / (1 + size)) / layer
    reach = stored(log(end + jnp.sqrt(end * end + 1)))

    def term(node: Array, weight: Array) -> Array:
        growth = jnp.exp(reach * node)
        shrinkage = reciprocal(growth)
        square = (layer * (growth - shrinkage) / 2) ** 2
        beyond = jnp.exp(-df / 2 * log(1 + (1 + square) * (together + apart * reciprocal(square))))
        return weight * (growth + shrinkage) * beyond * reciprocal(1 + square)

    integral = reach * layer / (2 * math.pi) * summed(term, gauss_legendre(_NODES), x.dtype)
    cdf = jnp.where(tied, (u.value + v.value) / 2, jnp.minimum(u.value, v.value)) - integral
    return jnp.where(negative, u.value - cdf, cdf)

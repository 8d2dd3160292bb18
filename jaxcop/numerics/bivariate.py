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
    return u.value * v.value + _beyond_independence(*jnp.broadcast_arrays(*u.normal_scores_with(v)), rho)


@jax.custom_jvp
def _beyond_independence(x: Array, y: Array, rho: Array) -> Array:
    """Integrate the density from a correlation of 0. On Fisher's scale it is smooth all the way."""
    reach = jnp.arctanh(rho)
    apart = stored((x - y) ** 2 / 8)
    together = stored((x + y) ** 2 / 8)

    nodes, weights = (jnp.asarray(part, x.dtype).reshape(-1, *[1] * reach.ndim) for part in gauss_legendre(_NODES))
    growth = jnp.exp(reach[None] * nodes)
    heights = weights * reach[None] / (math.pi * (growth + 1 / growth))

    def term(height: Array, on_apart: Array, on_together: Array) -> Array:
        return height * stored(jnp.exp(-apart * on_apart - together * on_together))

    return summed(term, (heights, 1 + growth**2, 1 + growth**-2), x.dtype)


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
    x, y = (student.reduce_score(score, df) for score in student.scores(u, v, df))
    # On the diagonal, the kinks of the integral and of the minimum must cancel in a derivative.
    tied = jnp.abs(x - y) < eps(x.dtype) ** 0.45
    apart = stored(jnp.where(tied, 0, (x - y) ** 2 / 4))
    together = stored((x + y) ** 2 / 4)
    # The integrand falls to 0 in a layer of about this width.
    layer = jnp.sqrt(jnp.where(tied, 1, apart * df / (4 * jnp.minimum(df, 8) * (1 + apart + together))))
    end = jnp.sqrt((1 - size) / (1 + size))
    integral = _below_the_minimum(apart, together, df, end, stored(lax.stop_gradient(layer)))
    cdf = jnp.where(tied, (u.value + v.value) / 2, jnp.minimum(u.value, v.value)) - integral
    return jnp.where(negative, u.value - cdf, cdf)


def _student_integrand(apart: Array, together: Array, df: Array, square: Array) -> Array:
    logs = stored(log(1 + (1 + square) * (together + apart * reciprocal(square))))
    return stored(jnp.exp(-df / 2 * logs)) * reciprocal(math.pi * (1 + square))


def _below_the_minimum(apart: Array, together: Array, df: Array, end: Array, layer: Array) -> Array:
    """Integrate in ``sqrt((1 - r) / (1 + r))`` from 0 to its end. The sinh of the nodes resolves the layer."""
    fixed = lax.stop_gradient(end)
    reach = stored(log(fixed / layer + jnp.sqrt((fixed / layer) ** 2 + 1)))

    def term(node: Array, weight: Array) -> Array:
        growth = stored(jnp.exp(reach * node))
        shrinkage = reciprocal(growth)
        square = (layer * (growth - shrinkage) / 2) ** 2
        return weight * (growth + shrinkage) * _student_integrand(apart, together, df, square)

    # The nodes stay where they are in a derivative. This step of length 0 carries the first two in the end.
    step = (end - fixed) * _student_integrand(apart, together, df, ((end + fixed) / 2) ** 2)
    return reach * layer / 2 * summed(term, gauss_legendre(_NODES), apart.dtype) + step

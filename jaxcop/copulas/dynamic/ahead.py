"""Paths of a DCC of many variables, without a matrix for each path.

A path's Q is a matrix that all paths share, plus the outer product of each of its own earlier days. So a draw is one
from the shared matrix, plus each earlier day times a further coordinate. That is exact, and costs d^2 in place of d^3.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.dynamic.correlations import Shocks
from jaxcop.copulas.multivariate.spherical import Spherical
from jaxcop.numerics.elementary import at_least, matmul, tiny
from jaxcop.numerics.matrices import lower_factor
from jaxcop.numerics.probability import Probability


class _Carried(NamedTuple):
    shared: Float[Array, "d d"]
    days: Float[Array, "earlier d paths"]
    """The latest comes first, and each has the root of its weight."""

    @property
    def diagonal(self) -> Float[Array, "d paths"]:
        return jnp.diagonal(self.shared)[:, None] + jnp.sum(self.days**2, axis=0)


class SharedMatrix(NamedTuple):
    a: Array
    b: Array
    target: Float[Array, "d d"]
    df: Array | None
    corrected: bool
    state: Float[Array, "d d"]
    spare_noise: int

    def start(self, paths: int) -> _Carried:
        return _Carried(self.state, jnp.zeros((self.spare_noise, len(self.state), paths), self.state.dtype))

    def draw(self, carried: _Carried, noise: Probability) -> Probability:
        spherical = Spherical(self.df, len(noise.signed))
        white, further = jnp.split(spherical.drawn(noise), [len(self.state)])
        x = matmul(lower_factor(carried.shared), white) + jnp.sum(carried.days * further[:, None], axis=0)
        return spherical.cdf(x * lax.rsqrt(carried.diagonal))

    def advance(self, carried: _Carried, u: Probability) -> _Carried:
        z = Shocks.of(u, self.df).standard
        z = z * jnp.sqrt(carried.diagonal) if self.corrected else z
        news, memory = (jnp.sqrt(at_least(own, tiny(z.dtype))) for own in (self.a, self.b))
        days = jnp.concatenate([news * z[None], memory * carried.days[:-1]])
        return _Carried((1 - self.a - self.b) * self.target + self.b * carried.shared, days)

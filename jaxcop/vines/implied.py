"""Summaries that a vine's draws give: the derivatives of its Kendall's tau, and a rough cdf."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jaxcop.copulas.base import Copula
from jaxcop.dependence.empirical import share_below
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.implicit import without_derivatives
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import sobol_points
from jaxcop.runtime.blocks import map_blocks
from jaxcop.runtime.fence import with_tangent

_TAU_PARTNERS = 128


def spread_noise(draws: int, dim: int, seed: int) -> np.ndarray:
    return sobol_points(draws, dim, seed) / 2.0**32 + 2.0**-33


def tau_changes(vine: Copula, u: Float[Array, "*batch n d"]) -> Float[Array, "*batch d d"]:
    """Return zeros that have the derivatives of Kendall's tau, which ranks of draws lack."""
    zeros = jnp.zeros((*u.shape[:-2], vine.dim, vine.dim), u.dtype)
    return with_tangent(zeros, (vine, u), _tau_tangent)


def _tau_tangent(zeros: Array, inputs: tuple[Copula, Array], tangents: tuple[Copula, Array]) -> Array:
    """Tau is the mean concordance of two draws, so it changes by twice the covariance of that with one's score."""
    vine, u = without_derivatives(inputs, "The gradient of a vine's tau", "a smooth mean of its draws")
    random = np.random.default_rng(0)
    u = u[..., random.permutation(u.shape[-2]), :]  # Sobol points a fixed way apart are not independent
    scores = jax.jvp(lambda model: jnp.asarray(model.logpdf(u)), (vine,), (tangents[0],))[1]
    scores = scores - scores.mean(axis=-1, keepdims=True)
    offsets = random.integers(1, u.shape[-2], _TAU_PARTNERS)

    def with_partners(total: Array, offset: Array) -> tuple[Array, None]:
        signs = jnp.sign(u - jnp.roll(u, offset, axis=-2))
        both = scores + jnp.roll(scores, offset, axis=-1)
        return total + matmul((signs * both[..., None]).swapaxes(-1, -2), signs), None

    changes = lax.scan(with_partners, jnp.zeros_like(zeros), jnp.asarray(offsets))[0] / (_TAU_PARTNERS * u.shape[-2])
    return jnp.where(np.broadcast_to(np.eye(vine.dim, dtype=bool), zeros.shape), 0, changes)


def share_of_draws(vine: Copula, u: Probability, noise: Float[Array, "draws d"]) -> Float[Array, " n"]:
    draws = map_blocks(Partial(_drawn), vine, noise)
    return share_below(draws.T, u.value) + 0 * draws[0, 0]


def _drawn(vine: Copula, noise: Array) -> Array:
    return vine.from_independent(Probability.of(noise.T)).value.T

"""Integrals against the normal density, of functions that may be narrow peaks in unknown places.

The rule is the trapezoid's, on a line that is stretched away from each peak. It converges geometrically whether the
peak is symmetric or not, and reaches much farther into the tails than Gauss and Hermite's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jaxtyping import Float

from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.probability import select

Integrand = Callable[[Float[Array, "nodes n"]], Float[Array, "nodes n"]]
"""It gives the logs of n functions, each at its own nodes."""
_STRETCH = 3.0
_RESOLVED = 0.6
"""If one node has more of the weight than this, the moments of the weights say little."""
_FARTHEST = 37.0


class Peaks(NamedTuple):
    """Where the mass of each integrand lies."""

    centres: Float[Array, " n"]
    scales: Float[Array, " n"]

    def nodes(self, count: int) -> Float[Array, "nodes n"]:
        offsets = _rule(count)[0].astype(self.centres.dtype)
        return jnp.clip(self.centres[None] + self.scales[None] * offsets[:, None], -_FARTHEST, _FARTHEST)

    def log_terms(self, integrand: Integrand, count: int) -> Float[Array, "nodes n"]:
        z = self.nodes(count)
        return integrand(z) - z * z / 2 + _rule(count)[1].astype(z.dtype)[:, None] + jnp.log(self.scales)[None]

    def log_integrals(self, integrand: Integrand, count: int) -> Float[Array, " n"]:
        return logsumexp(self.log_terms(integrand, count), axis=0)

    def located(self, integrand: Integrand, count: int, passes: int) -> "Peaks":
        """Move onto the peaks, until each stays where it is. The integrand must have no derivatives."""

        def step(state: tuple[Peaks, Array, int]) -> tuple[Peaks, Array, int]:
            old, is_moving, done = state
            new = old._moved(integrand, count)
            is_far = (jnp.abs(new.centres - old.centres) > old.scales) | (jnp.abs(new.scales / old.scales - 1) > 0.3)
            return select(is_moving, new, old), is_moving & is_far, done + 1

        start = self, jnp.ones(self.centres.shape, bool), 0
        return lax.while_loop(lambda state: state[1].any() & (state[2] < passes), step, start)[0] if passes else self

    def _moved(self, integrand: Integrand, count: int) -> "Peaks":
        z, terms = self.nodes(count), self.log_terms(integrand, count)
        shares = jax.nn.softmax(terms, axis=0)
        mean = jnp.sum(shares * z, axis=0)
        spread = jnp.sqrt(jnp.sum(shares * (z - mean[None]) ** 2, axis=0))
        around = jnp.clip(jnp.argmax(terms, axis=0), 1, count - 2)[None] + np.arange(-1, 2)[:, None]
        x, y = (
            jnp.take_along_axis(own, around, axis=0) for own in (z, terms - _rule(count)[1].astype(z.dtype)[:, None])
        )
        slopes = jnp.diff(y, axis=0) / jnp.diff(x, axis=0)
        bend = 2 * (slopes[0] - slopes[1]) / (x[2] - x[0])
        top = jnp.clip((x[0] + x[1]) / 2 + slopes[0] / bend, x[0], x[2])
        by_parabola = select(bend > 0, Peaks(top, lax.rsqrt(bend)), Peaks(mean, (x[2] - x[0]) / 4))
        found = select(shares.max(axis=0) > _RESOLVED, by_parabola, Peaks(mean, spread))
        return select(found.scales > 0, found, self)


def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return offsets in standard deviations, and log weights. More nodes reach farther, and lie closer together."""
    steps = np.linspace(-1, 1, count) * 1.95 * count**0.36
    log_weights = np.log((steps[1] - steps[0]) * np.cosh(steps / _STRETCH)) - LOG_SQRT_2PI
    return _STRETCH * np.sinh(steps / _STRETCH), log_weights

"""A mixture of normal laws that learns to imitate a target, for importance sampling (Cappé and others 2008).

The target is a standard normal law, reweighted along some ``active`` axes. Along the others the mixture stays standard.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.matrices import inverse_factor, lower_factor

_SIGNS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
_FIRST_OFFSET = 1.0
_SAFETY = 0.04
"""The share of the last component, which is as wide as the prior and so finds what the others have lost."""
_WIDE_SHARE = 0.12
_WIDENING = 2.5
_LEAST_SHARE = 0.03
_EM_STEPS = 3
_POWERS = 2.0 ** -np.arange(0, 24, 0.5)
_TEMPERED_SHARE = 0.25
_NOISE = 4.0


class Proposal(NamedTuple):
    """Each component is drawn wider for a share of the time, which gives it heavy tails."""

    active: Bool[Array, " d"]
    shares: Float[Array, " parts"]
    means: Float[Array, "parts d"]
    factors: Float[Array, "parts d d"]
    inverses: Float[Array, "parts d d"]

    @staticmethod
    def first(active: Bool[Array, " d"], dtype: DTypeLike) -> "Proposal":
        """Start near the prior. The components are set apart, most along the first axes, or they would stay alike."""
        dim = len(active)
        place = jnp.cumsum(active) - active
        offsets = jnp.asarray(_SIGNS.T, dtype)[:, place % len(_SIGNS)] * (active / (1 + place.astype(dtype)))[None]
        parts = len(offsets) + 1
        identities = jnp.broadcast_to(jnp.eye(dim, dtype=dtype), (parts, dim, dim))
        shares = _with_safety(jnp.ones(parts - 1, dtype))
        return Proposal(active, shares, jnp.pad(_FIRST_OFFSET * offsets, ((0, 1), (0, 0))), identities, identities)

    def draw(self, choice: Float[Array, " n"], scores: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Turn a uniform and some normal scores into each draw."""
        ends = jnp.cumsum(self.shares)
        part = jnp.sum(ends[:-1, None] < choice[None], axis=0)
        is_wide = ends[part] - choice < _WIDE_SHARE * self.shares[part]
        spread = jnp.where(is_wide[None] & self.active[:, None], self._widening * scores, scores)
        options = self.means[..., None] + _each_times(self.factors, spread)
        return sum(jnp.where(part[None] == k, option, 0) for k, option in enumerate(options))  # type: ignore[return-value]

    def log_ratio(self, z: Float[Array, "d n"]) -> Float[Array, " n"]:
        """Return the log of the prior's density over the mixture's."""
        squares = self._squares(self._whitened(z))
        count = self.active.sum().astype(z.dtype)
        plain = float(np.log(1 - _WIDE_SHARE)) - squares / 2
        wide = float(np.log(_WIDE_SHARE)) - count * jnp.log(self._widening) - squares / (2 * self._widening**2)
        logs = jnp.concatenate([self._log_peaks[:, None] + own for own in (plain, wide)])
        return -self._squares(z) / 2 - logsumexp(logs, axis=0)

    def refitted(self, z: Float[Array, "d n"], log_weights: Float[Array, " n"]) -> "Proposal":
        """Take some steps of EM. Weights that are too uneven are tempered, which moves it part of the way."""
        weights = _tempered(log_weights)
        fitted = jax.tree.map(lambda part: part[:-1], self._replace(active=None))._replace(active=self.active)  # type: ignore[arg-type]
        fitted = lax.fori_loop(0, _EM_STEPS, lambda _, own: own._stepped(z, weights), fitted)
        centre = matmul(fitted.shares, fitted.means) / fitted.shares.sum()
        return Proposal(
            self.active,
            _with_safety(fitted.shares),
            jnp.concatenate([fitted.means, centre[None] / 2]),
            self.factors.at[:-1].set(fitted.factors),
            self.inverses.at[:-1].set(fitted.inverses),
        )

    @property
    def _widening(self) -> Array:
        return 1 + _WIDENING * lax.rsqrt(1 + self.active.sum().astype(self.shares.dtype))

    @property
    def _log_peaks(self) -> Float[Array, " parts"]:
        return jnp.log(self.shares) - jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)

    def _whitened(self, z: Float[Array, "d n"]) -> Float[Array, "parts d n"]:
        return _each_times(self.inverses, z) - jnp.sum(self.inverses * self.means[:, None], axis=2, keepdims=True)

    def _squares(self, z: Float[Array, "*parts d n"]) -> Float[Array, "*parts n"]:
        return matmul(self.active.astype(z.dtype), z * z)

    def _stepped(self, z: Float[Array, "d n"], weights: Float[Array, " n"]) -> "Proposal":
        white = self._whitened(z)
        masses = weights[None] * jax.nn.softmax(self._log_peaks[:, None] - self._squares(white) / 2, axis=0)
        shift, change = jax.vmap(_credible_change, (0, 0, None))(white, masses, self.active)
        return Proposal(
            self.active,
            masses.sum(axis=1) + _LEAST_SHARE,
            self.means + matmul(self.factors, shift[..., None])[..., 0],
            matmul(self.factors, change),
            matmul(jax.vmap(inverse_factor)(change), self.inverses),
        )


def _each_times(matrices: Float[Array, "parts d d"], columns: Float[Array, "d n"]) -> Float[Array, "parts d n"]:
    return matmul(matrices.reshape(-1, len(columns)), columns).reshape(len(matrices), *columns.shape)


def _with_safety(shares: Array) -> Array:
    return jnp.append((1 - _SAFETY) * shares / shares.sum(), jnp.asarray(_SAFETY, shares.dtype))


def _tempered(log_weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Raise the weights to the highest power that leaves enough of the possible draws effective."""
    logs = log_weights - log_weights.max()
    options = jnp.exp(jnp.asarray(_POWERS, logs.dtype)[:, None] * logs[None])
    is_even = options.sum(axis=1) ** 2 >= _TEMPERED_SHARE * jnp.sum(logs > -jnp.inf) * jnp.sum(options**2, axis=1)
    weights = options[jnp.argmax(is_even.at[-1].set(True))]
    return weights / weights.sum()


def _credible_change(
    white: Float[Array, "d n"], masses: Float[Array, " n"], active: Bool[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Return the mean of some whitened draws and the factor of their covariance, less what noise alone would give.

    With many axes, learning that noise would cost more than there is to gain.
    """
    dtype = white.dtype
    identity = jnp.eye(len(white), dtype=dtype)
    count = jnp.maximum(active.sum(), 1).astype(dtype)
    masses = masses + eps(dtype) ** 2
    masses = masses / masses.sum()
    noise = count * jnp.sum(masses**2)
    mean = jnp.where(active, matmul(white, masses), 0)
    centred = white - mean[:, None]
    excess = jnp.where(active[:, None] & active[None], matmul(centred * masses[None], centred.T) - identity, 0)
    # Each eigenvalue e of the excess is kept by the share e**4 / (e**4 + level**2).
    level = _NOISE * noise + eps(dtype) ** 0.25
    squared = matmul(excess, excess) / level
    root = inverse_factor(lower_factor(matmul(squared, squared) + identity))
    kept = excess - matmul(excess, matmul(root.T, root))
    length = jnp.sum(mean**2)
    change = lower_factor(identity + (kept + kept.T) / 2)
    return mean * length / (length + noise), jnp.where(jnp.isfinite(change).all(), change, identity)

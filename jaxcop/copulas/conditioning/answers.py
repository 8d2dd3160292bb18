"""Draws, probabilities, means and quantiles under some conditions, each with its Monte Carlo error."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.special
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.conditioning.pools import Conditions, Found, Law, exactly, over_pools
from jaxcop.copulas.conditioning.sampler import GROUPS, POOL, Goal, Pool
from jaxcop.copulas.conditioning.walk import Role, Walker
from jaxcop.copulas.rows import draw
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.tracing import host, is_concrete, library, take

EVEN_SHARE = 0.93
"""Draws by the sampler are worth at least this share of as many independent ones."""
MANY_DRAWS = Goal(EVEN_SHARE * POOL, np.inf, True)
ONE_DRAW = Goal(64.0, np.inf, False)
_SMALL_POOL = 1024
"""It serves a condition that needs just one draw."""
AVERAGE = Goal(0.6 * POOL, np.inf, False)
INTEGRAL = Goal(0.0, 0.004, False)
_TAIL_A_POOL = 0.02
"""A quantile nearer to an end than this takes more pools."""
_MOST_POOLS = 64
_BANDWIDTH = 0.1
"""A quantile's derivative is a mean over the draws within about so many normal scores of its level."""

Scale = Callable[[Array], Array]
"""From the unit scale to a variable's own."""


def draws(law: Law, conditions: Conditions, key: Array, n: int) -> Found:
    """Make (n, d) draws under one condition, or one draw under each of n. Their results have the share that counts."""
    batch = law.copula.batch_shape
    if (roles := law.shared_roles(conditions)) is not None:
        noise = draw(law.copula, _unchanged, key, n, law.copula.dim, by=law.layout)  # type: ignore[arg-type]
        return _with_share(exactly(law, roles, conditions.ends, noise), 1)
    check_memory(32 * math.prod(batch) * n * len(law.places), f"{n:,} draws", "Draw in several calls.")
    if key.shape:
        raise ValueError(f"key must be one key, not an array of shape {key.shape}. Map over keys with jc.batched.")
    is_shared = len(conditions.roles) < n
    count = -(-n // POOL) if is_shared else n
    conditions = take(conditions, np.arange(count) * (not is_shared))
    numbers = np.moveaxis(np.arange(count * math.prod(batch)).reshape(count, *batch), 0, -1)
    goal, size = (MANY_DRAWS, POOL) if is_shared else (ONE_DRAW, _SMALL_POOL)
    found = over_pools(
        law, conditions, goal, key, numbers[..., None], partial(_resampled, POOL if is_shared else 1), size
    )
    found = found._replace(results=found.results.reshape(*batch, -1, len(law.places))[..., :n, :])
    return _with_share(found, EVEN_SHARE if is_shared else 1)


def _with_share(found: Found, share: float) -> Found:
    return found._replace(results=(found.results, share * library(found).minimum(found.progress.min(axis=-1), 1)))


def _unchanged(copula: Walker, w: Probability) -> Probability:
    return w


def _resampled(size: int, pools: Pool) -> Float[Array, "size d"]:
    return resampled(take(pools, 0), size).T


def resampled(pool: Pool, size: int) -> Float[Array, "d size"]:
    """Take draws at even steps through the pool's weights."""
    xp = library(pool)
    totals = xp.cumsum(pool.weights)
    places = xp.searchsorted(totals, totals[-1] * (xp.arange(size, dtype=totals.dtype) + pool.offset) / size)
    return pool.u[:, xp.minimum(places, len(totals) - 1)] + 0 * totals[-1]


def log_integrals(law: Law, conditions: Conditions) -> Found:
    """Return the log of each condition's chance, times the density of its values, and the error of that."""
    return averaged(law, conditions, INTEGRAL, 1, lambda pools: (pools.log_mean[0], pools.error[0]))


def means(law: Law, conditions: Conditions, target: int, scale: Scale) -> Found:
    def mean(pools: Pool) -> tuple[Array, Array]:
        values = scale(pools.u[0, target])
        weights = pools.weights[0]
        found = (weights * values).sum()
        return found, _error(pools.groups[0], weights, (values - found)[None])[0]

    return averaged(law, asking(conditions, target), AVERAGE, 1, mean)


def quantiles(law: Law, conditions: Conditions, target: int, levels: np.ndarray, scale: Scale) -> Found:
    conditions = asking(conditions, target)
    roles = law.shared_roles(conditions)
    if roles is not None and not np.any(roles == Role.RANGED):
        found = at_levels(law, roles, conditions.ends, levels)
        values = scale(found.results[..., target])
        return found._replace(results=(values, 0 * values))
    copies = min(_MOST_POOLS, math.ceil(_TAIL_A_POOL / min(levels.min(), 1 - levels.max()) - 1e-9))
    return averaged(law, conditions, AVERAGE, copies, partial(_quantiles, target, levels, scale))


def at_levels(law: Law, roles: np.ndarray, ends: Array, levels: np.ndarray, densities: bool = True) -> Found:
    """Draw exactly under each condition, with each of ``levels`` for all of its noise."""
    batch = law.copula.batch_shape
    shape = (*batch, len(ends), len(levels))
    noise = np.broadcast_to(np.tile(levels, len(ends))[:, None], (*batch, len(ends) * len(levels), law.copula.dim))
    u, log_weights, progress = exactly(law, roles, ends.repeat(len(levels), axis=0), host(noise), densities)
    return Found(u.reshape(*shape, -1), log_weights.reshape(shape)[..., 0], progress.reshape(shape)[..., 0])


def asking(conditions: Conditions, target: int) -> Conditions:
    is_target = np.arange(conditions.roles.shape[1])[None] == target
    is_asked = is_target & (conditions.roles == Role.FREE.value)
    return conditions._replace(roles=library(is_asked).where(is_asked, Role.ASKED.value, conditions.roles))


def averaged(law: Law, conditions: Conditions, goal: Goal, copies: int, reduce: Callable[[Pool], Any]) -> Found:
    """Every condition and model gets the same noise, so that results change smoothly from one to the next."""
    return over_pools(law, conditions, goal, jax.random.key(0), np.arange(copies), reduce)


def _error(groups: Array, weights: Array, residuals: Float[Array, "k n"]) -> Float[Array, " k"]:
    """Return the standard error of weighted means, from how their groups differ. Few draws may be in few groups."""
    xp = library(groups, weights, residuals)
    members = xp.where(groups[:, None] == np.arange(GROUPS)[None], weights[:, None], 0)
    squares = ((residuals[..., None] * members[None]).sum(axis=1) ** 2).sum(axis=1)
    squares = squares if is_concrete(squares) else lax.stop_gradient(squares)
    return xp.sqrt(squares / (1 - (members.sum(axis=0) ** 2).sum()))


def quantiles_of(u: Array, weights: Array, levels: Array | np.ndarray) -> Array:
    """Interpolate between weighted draws, of which those without weight are left out."""
    xp = library(u, weights, levels)
    order = xp.argsort(xp.where(weights > 0, u, np.inf))
    ordered, weights = xp.where(weights > 0, u, xp.where(weights > 0, u, 0).max())[order], weights[order]
    middles = xp.cumsum(weights) - weights / 2
    found = xp.interp(levels, middles, ordered) + 0 * middles[-1]
    if xp is np:
        return found
    # The derivative of one or two order statistics would be mostly noise.
    margin = np.finfo(u.dtype).eps
    ends = jax.scipy.special.ndtri(xp.clip(xp.cumsum(weights), margin, 1 - margin))
    passed = jax.scipy.special.ndtr((ends[None] - jax.scipy.special.ndtri(levels)[:, None]) / _BANDWIDTH)
    scores = jax.scipy.special.ndtri(ordered)
    smooth = xp.sum(xp.diff(passed, axis=1, prepend=0) * scores[None], axis=1)
    slope = lax.stop_gradient(xp.exp(-(jax.scipy.special.ndtri(found) ** 2) / 2)) / math.sqrt(2 * math.pi)
    return lax.stop_gradient(found) + slope * (smooth - lax.stop_gradient(smooth))


def _quantiles(target: int, levels: np.ndarray, scale: Scale, pools: Pool) -> tuple[Array, Array]:
    """The error of a quantile is that of the cdf there, times the slope of the quantiles around it."""
    u, weights = pools.u[:, target].ravel(), pools.weights.ravel() / len(pools.weights)
    around = scipy.special.ndtr(scipy.special.ndtri(levels) + _BANDWIDTH * np.array([[0], [-1], [1]]))
    found = quantiles_of(u, weights, around.ravel().astype(u.dtype)).reshape(around.shape)
    is_below = u[None] <= found[0][:, None]
    error = _error(pools.groups.ravel(), weights, is_below - levels.astype(u.dtype)[:, None])
    error = library(error).hypot(error, (weights**2).sum())  # even groups that agree are good to one draw only
    values, low, high = scale(found)
    return values, error * (high - low) / (around[2] - around[1]).astype(u.dtype)

"""Value-at-Risk and Expected Shortfall from scenarios that are not equally likely."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop.numerics.elementary import eps, matmul
from jaxcop.risk.measures import Risk, losses_and_parts
from jaxcop.risk.settings import Settings, loss_sign

_HALVINGS = 30
_DENSITY_REACH = 0.4
"""The density at VaR is read within this share of ES - VaR on each side, which overstates it by about 3%."""


def weighted_risk(
    settings: Settings, scenarios: Float[Array, "d n"], probabilities: Array, weights: Array, realized: Array
) -> Risk:
    """Measure a portfolio's risk. ``probabilities`` are laid out as `Scenarios` describes."""
    settings.check_weights_are_allowed()
    blocks = probabilities if probabilities.ndim == 3 else probabilities.reshape(1, -1, 1)
    mass = probabilities.ravel()
    levels = jnp.array(settings.levels, mass.dtype)
    losses, parts = losses_and_parts(settings, scenarios, weights)

    var = _quantiles(losses, mass, levels)
    excess = losses[None] - var[:, None]
    # XLA may compute a loss again for each use, and round it otherwise, so the one at VaR need not equal itself.
    rounding = 8 * eps(mass.dtype) * lax.stop_gradient(jnp.abs(parts).sum(axis=1))[None]
    beyond = jnp.where(excess > rounding, mass[None], 0)
    tied = jnp.where(jnp.abs(excess) <= rounding, mass[None], 0)
    shares = (beyond + tied * ((levels - beyond.sum(axis=1)) / tied.sum(axis=1))[:, None]) / levels[:, None]
    es = matmul(shares, losses)

    def spread(terms: Float[Array, "levels n"]) -> Array:
        totals = terms.reshape(len(levels), *blocks.shape).sum(axis=3)
        return jnp.sqrt(blocks.shape[1] * jnp.var(totals, axis=2, ddof=1).sum(axis=1))

    reach = _DENSITY_REACH * (es - var)
    near = jnp.sum(jnp.where(jnp.abs(excess) <= reach[:, None] + rounding, mass[None], 0), axis=1)
    var_stderr = spread(beyond) * 2 * reach / near
    es_stderr = spread(beyond * excess) / levels
    freedom = blocks.shape[0] * (blocks.shape[1] - 1)
    intervals = [_interval(*own, settings.intervals, freedom) for own in ((var, var_stderr), (es, es_stderr))]

    total = jnp.sum(mass)
    volatility = jnp.sqrt(matmul(mass, (losses - matmul(mass, losses) / total) ** 2) / total)
    pit = _share_beyond(losses, mass, loss_sign(settings.side) * realized)
    return Risk(var, es, var_stderr, es_stderr, matmul(shares, parts), intervals[0], intervals[1], volatility, pit)


def _quantiles(losses: Float[Array, " n"], mass: Float[Array, " n"], levels: Array) -> Float[Array, " levels"]:
    """Give the least loss with at most each level's mass beyond it. Bisection is quicker than a sort."""
    fixed, mass = lax.stop_gradient((losses, mass))

    def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        is_low = jnp.sum(jnp.where(fixed[None] > middle[:, None], mass[None], 0), axis=1) > levels
        return jnp.where(is_low, middle, low), jnp.where(is_low, high, middle)

    _, high = lax.fori_loop(0, _HALVINGS, halved, (0 * levels + fixed.min(), 0 * levels + fixed.max()))
    return jnp.max(jnp.where(fixed[None] <= high[:, None], losses[None], -jnp.inf), axis=1) + 0 * high


def _share_beyond(losses: Array, mass: Array, loss: Array) -> Array:
    """Each tail is taken from its own scenarios, since the masses need not add up to exactly 1."""
    least = jnp.min(jnp.where(mass > 0, mass, 1)) / 2
    worse = jnp.sum(jnp.where(losses > loss, mass, 0)) + least
    better = jnp.sum(jnp.where(losses <= loss, mass, 0)) + least
    return jnp.where(worse < better, worse, 1 - better) + 0 * loss


def _interval(estimate: Array, stderr: Array, confidence: float | None, freedom: int) -> Array | None:
    from scipy.special import stdtrit

    if confidence is None:
        return None
    reach = float(stdtrit(freedom, (1 + confidence) / 2)) * stderr
    return jnp.stack([estimate - reach, estimate + reach], axis=-1)

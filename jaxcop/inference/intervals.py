"""Confidence intervals from bootstrap replicates."""

from typing import Literal

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

Interval = Literal["percentile", "bca"]


def check_confidence(confidence: float) -> None:
    if not isinstance(confidence, int | float) or not 0.5 <= confidence < 1:
        raise ValueError(f"A confidence level lies in [0.5, 1), such as 0.95, not {confidence!r}.")


def percentile_interval(replicates: Array, confidence: float) -> Array:
    """Return (lower, upper) from one vector of replicates, of which NaNs are left out."""
    return jnp.nanquantile(replicates, jnp.array([1 - confidence, 1 + confidence], replicates.dtype) / 2)


def bca_interval(replicates: Array, estimate: Array, influence: Array, confidence: float) -> Array:
    """Return Efron's (1987) interval.

    The skewness of the rows' ``influence`` on the estimate gives the acceleration.
    """
    count = jnp.sum(~jnp.isnan(replicates))
    below = jnp.sum(replicates < estimate) + 0.5 * jnp.sum(replicates == estimate)
    bias = ndtri((jnp.clip(below, 0.5, count - 0.5) / count).astype(replicates.dtype))
    centred = influence - jnp.nanmean(influence)
    acceleration = jnp.nan_to_num(jnp.nansum(centred**3) / (6 * jnp.nansum(centred**2) ** 1.5))
    z = bias + ndtri(jnp.array([1 - confidence, 1 + confidence], replicates.dtype) / 2)
    return jnp.nanquantile(replicates, ndtr(bias + z / (1 - acceleration * z)))

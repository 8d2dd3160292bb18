"""Reading a table between its entries."""

import jax.numpy as jnp
from jax import Array


def interpolate(table: Array, place: Array) -> Array:
    """Read ``table`` at a fractional index, and constant beyond its ends."""
    place = jnp.clip(place, 0, len(table) - 1)
    below = jnp.floor(place)
    low = table[below.astype(jnp.int32)]
    high = table[jnp.ceil(place).astype(jnp.int32)]
    return low + (place - below) * (high - low)

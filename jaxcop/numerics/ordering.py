"""Counting how entries compare, with ties. A NaN entry is absent: it is neither above nor below anything."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt

BITSET_LIMIT = 2560
"""Up to this length, comparing everything with everything beats XLA's sort."""


def comparison_sets(x: Float[Array, " n"]) -> UInt[Array, "2 words n"]:
    """For each entry, bit sets of the entries below it and of those above it."""
    word = np.dtype(f"uint{8 * x.dtype.itemsize}")
    width = 8 * word.itemsize
    both = jnp.stack([x, -x])
    blocks = jnp.pad(both, ((0, 0), (0, -len(x) % width)), constant_values=jnp.nan).reshape(2, -1, width)
    both, blocks = lax.optimization_barrier((both, blocks))  # or the padding is redone for each of the bits
    sets = jnp.zeros((2, blocks.shape[1], len(x)), word)
    for bit in range(width):
        sets = jnp.where(blocks[:, :, bit, None] < both[:, None, :], sets | word.type(1 << bit), sets)
    return sets


def count_bits(sets: Array, axis: int | tuple[int, ...]) -> Array:
    return jnp.sum(lax.population_count(sets).astype(jnp.int32), axis=axis, dtype=jnp.int32)


def counts_below_and_above(x: Float[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    if len(x) <= BITSET_LIMIT:
        below, above = count_bits(comparison_sets(x), axis=1)
        return below, above
    position = jnp.arange(len(x), dtype=jnp.int32)
    ascending, origin = lax.sort((x, position), num_keys=1)
    starts = run_starts(ascending)
    first = lax.cummax(jnp.where(starts, position, 0))
    last = lax.cummin(jnp.where(jnp.roll(starts, -1), position, len(x)), reverse=True)
    present = ~jnp.isnan(ascending)
    counts = jnp.where(present[None], jnp.stack([first, jnp.sum(present, dtype=jnp.int32) - 1 - last]), 0)
    below, above = jnp.zeros_like(counts).at[:, origin].set(counts, unique_indices=True)
    return below, above


def run_starts(x: Array) -> Array:
    """Where an entry differs from the one before it."""
    return (x != jnp.roll(x, 1)).at[0].set(True)


def sum_earlier_in_run(values: Array, starts: Array) -> Array:
    """For non-negative values, the sum of those before each entry within its run."""
    earlier = jnp.cumsum(values) - values
    return earlier - lax.cummax(jnp.where(starts, earlier, 0))


def weighted_inversions(keys: Int[Array, " n"], weights: Float[Array, " n"]) -> Array:
    """The sum of ``weights[i] * weights[j]`` over ``i < j`` with ``keys[i] > keys[j]``, for keys in [0, n).

    One stable partition per bit, from the highest, keeps entries that agree on the higher bits together.
    """
    position = jnp.arange(len(keys), dtype=jnp.int32)

    def split(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], Array]:
        keys, weights = state
        high = (keys >> bit) & 1 == 1
        high_earlier = sum_earlier_in_run(jnp.where(high, weights, 0), run_starts(keys >> (bit + 1)))
        highs = jnp.cumsum(high, dtype=jnp.int32)
        target = jnp.where(high, len(keys) - highs[-1] + highs - 1, position - highs)
        keys, moved = (jnp.zeros_like(part).at[target].set(part, unique_indices=True) for part in state)
        return (keys, moved), jnp.sum(jnp.where(high, 0, weights * high_earlier))

    bits = jnp.arange(max(len(keys) - 1, 1).bit_length(), dtype=jnp.int32)
    return lax.scan(split, (keys, weights), bits, reverse=True)[1].sum()


def largest(x: Float[Array, " n"], count: int) -> tuple[Float[Array, " count"], Int[Array, " count"]]:
    """The largest entries in descending order, and their positions."""
    # Only float32 has a fast top-k on the CPU: shortlist in float32, with spares, then order exactly.
    _, shortlist = lax.top_k(lax.stop_gradient(x).astype(jnp.float32), min(count + 8, len(x)))
    positions = shortlist[jnp.argsort(-x[shortlist])[:count]]
    return x[positions], positions

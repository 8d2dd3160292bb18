"""Counting how weighted entries compare, with ties."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.newton import sums
from jaxcop.runtime.fence import with_tangent
from jaxcop.runtime.room import by_blocks, summed_by_blocks
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import pad_rows

Tables = Callable[[Array, Array, Array], list[Array]]
"""From two sets of rows and the second's weights to tables whose entry (i, j) is plus or minus weight j, or 0."""

_ALL_PAIRS_LIMIT = 2560
"""Up to this length, comparing everything with everything beats XLA's sort."""
_ALL_PAIRS_LIMIT_IF_WIDE = 256
_BLOCKED_LIMIT = 2**15


def weight_below_and_above(
    x: Float[Array, " n"], weights: Float[Array, " n"], used: Array | None = None
) -> Float[Array, "2 n"]:
    """For each entry, the total weight of the smaller entries and of the larger ones.

    Entries after the first ``used`` have no weight, and may be left out.
    """
    if len(x) <= _ALL_PAIRS_LIMIT:
        return _summed_over_pairs(_below_and_above, x[None], weights, used)
    ordered, moved, origin = lax.sort((x, weights, jnp.arange(len(x), dtype=jnp.int32)), num_keys=1)
    starts = run_starts(ordered)
    running = jnp.cumsum(moved)
    below = lax.cummax(jnp.where(starts, running - moved, 0))
    above = running[-1] - lax.cummin(jnp.where(jnp.roll(starts, -1), running, jnp.inf), reverse=True)
    return jnp.zeros((2, len(x)), weights.dtype).at[:, origin].set(jnp.stack([below, above]), unique_indices=True)


def pair_counts(
    x: Float[Array, " n"], y: Float[Array, " n"], weights: Float[Array, " n"], used: Array | None = None
) -> Float[Array, " 3"]:
    """Concordant less discordant pairs, then the pairs that differ in x, then those that differ in y."""
    if len(x) <= (_ALL_PAIRS_LIMIT_IF_WIDE if is_wide() else _ALL_PAIRS_LIMIT):
        return jnp.sum(_summed_over_pairs(_net_and_untied, jnp.stack([x, y]), weights, used) * weights[None], axis=1)
    # Knight's method: with the rows ordered by x and then y, the discordant pairs are the inversions in y.
    is_blocked = is_wide() and len(x) <= _BLOCKED_LIMIT
    y, x, by_y = lax.sort((y, x, weights), num_keys=1 + is_blocked)
    new_y = run_starts(y)
    tied_y = jnp.sum(by_y * sum_earlier_in_run(by_y, new_y))
    pairs = jnp.sum(by_y * (jnp.cumsum(by_y) - by_y))
    levels = jnp.cumsum(new_y, dtype=jnp.int32) - 1
    if is_blocked:
        x, places = lax.sort((x, jnp.arange(len(x), dtype=jnp.int32)), num_keys=2, is_stable=False)
        levels, weights = levels[places], by_y[places]
        discordant = _inversions_by_blocks(places, by_y)
    else:
        x, levels, weights = lax.sort((x, levels, by_y), num_keys=1, is_stable=True)
        discordant = weighted_inversions(levels, weights)
    new_x = run_starts(x)
    tied_x, tied_both = (jnp.sum(weights * sum_earlier_in_run(weights, s)) for s in (new_x, new_x | run_starts(levels)))
    net = pairs - tied_x - tied_y + tied_both - 2 * discordant
    return jnp.stack([net, pairs - tied_x, pairs - tied_y])


def _below_and_above(own: Float[Array, "1 m"], others: Float[Array, "1 n"], weights: Array) -> list[Array]:
    x, other = own[0][:, None], others[0][None]
    return [jnp.where(side, weights[None], 0) for side in (other < x, other > x)]


def _net_and_untied(own: Float[Array, "2 m"], others: Float[Array, "2 n"], weights: Array) -> list[Array]:
    x, y = (column[:, None] for column in own)
    other_x, other_y = (column[None] for column in others)
    in_x = jnp.where(other_x < x, weights[None], 0)
    y_below = other_y < y
    net = jnp.where(y_below, in_x, jnp.where(other_y > y, -in_x, 0))
    if is_wide():  # a GPU would store an n by n table of each comparison that is used twice
        return [net, *(jnp.where(differs, weights[None] / 2, 0) for differs in (other_x != x, other_y != y))]
    return [net, in_x, jnp.where(y_below, weights[None], 0)]


def _summed_over_pairs(
    tables: Tables, columns: Float[Array, "k n"], weights: Float[Array, " n"], used: Array | None
) -> Array:
    """Add up each row of each table."""
    totals = _counted(tables, *lax.stop_gradient((columns, weights)), used)
    return with_tangent(totals, (columns, weights), partial(_linear_in_weights, tables))


def _counted(tables: Tables, columns: Float[Array, "k n"], weights: Float[Array, " n"], used: Array | None) -> Array:
    """A CPU counts in fixed point, since only integer sums vectorise in every XLA."""
    if is_wide():
        return sums(tables(columns, columns, weights))
    whole = np.int64 if weights.dtype == np.float64 else np.int32
    # The unit is a power of two, so whole weights stay exact, and others keep all the digits that their sum has.
    total = jnp.sum(jnp.abs(weights))
    unit = jnp.ldexp(jnp.ones_like(total), jnp.frexp(total)[1] - (np.iinfo(whole).bits - 2))
    weighted = columns, stored(jnp.rint(weights / unit).astype(whole))

    def against_all(own: Array) -> Array:
        return summed_by_blocks(lambda others: sums(tables(own, *others)), weighted, used)

    counts = by_blocks(against_all, columns, used)
    return jnp.where(jnp.isfinite(total), counts.astype(weights.dtype) * unit, jnp.nan)


def _linear_in_weights(tables: Tables, totals: Array, inputs: tuple, changes: tuple) -> Array:
    return jnp.stack([table.sum(axis=1) for table in tables(inputs[0], inputs[0], changes[1])])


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


def _inversions_by_blocks(keys: Int[Array, " n"], weights_by_key: Float[Array, " n"]) -> Array:
    """Count the same for a permutation with no loop, in work that grows as n to the power 1.5.

    Two entries share a block of places, or else a block of keys, or else their blocks alone tell their order.
    """
    size = 1 << (len(keys).bit_length() // 2)
    count = -(-len(keys) // size)
    places = jnp.arange(count * size, dtype=jnp.int32)
    keys = jnp.concatenate([keys, places[len(keys) :]])
    weights_by_key = pad_rows(weights_by_key, len(keys), 0)
    earlier = np.triu(np.ones((1, size, size), bool), 1)

    def within(labels: Array, weights: Array) -> Array:
        inverted = earlier & (labels[:, :, None] > labels[:, None])
        return jnp.sum(weights * jnp.sum(jnp.where(inverted, weights[:, None], 0), axis=2))

    homes = jnp.zeros_like(keys).at[keys].set(places // size, unique_indices=True)
    keys, weights, homes, weights_by_key = (
        part.reshape(count, size) for part in (keys, weights_by_key[keys], homes, weights_by_key)
    )
    blocks = np.arange(count, dtype=np.int32)
    table = jnp.sum(jnp.where(homes[:, None] == blocks[None, :, None], weights_by_key[:, None], 0), axis=2)
    below = np.tril(np.ones((count, count), weights.dtype), -1)
    across = jnp.sum(table * matmul(matmul(below, table), below))
    return within(keys, weights) + within(homes, weights_by_key) + across


def ascending(x: Array) -> Array:
    """Sort along the last axis, by integers in the same order, which XLA sorts five times as fast on a CPU."""
    whole = np.int64 if x.dtype == np.float64 else np.int32

    def mirrored(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(whole).max, bits)

    keys = mirrored(lax.bitcast_convert_type(jnp.where(jnp.isnan(x), jnp.nan, x), whole))
    ordered = lax.bitcast_convert_type(mirrored(lax.sort(keys, is_stable=False)), x.dtype)
    return with_tangent(ordered, x, _sorted_tangents)


def _sorted_tangents(ordered: Array, x: Array, change: Array) -> Array:
    return jax.jvp(jnp.sort, (x,), (change,))[1]


def largest(x: Float[Array, " n"], count: int) -> tuple[Float[Array, " count"], Int[Array, " count"]]:
    """The largest entries in descending order, and their positions."""
    # Only float32 has a fast top-k on the CPU: shortlist in float32, with spares, then order exactly.
    _, shortlist = lax.top_k(lax.stop_gradient(x).astype(jnp.float32), min(count + 8, len(x)))
    positions = shortlist[jnp.argsort(-x[shortlist])[:count]]
    return x[positions], positions


def marked_first(marked: Array) -> tuple[Array, Array]:
    """Return the order that moves the marked entries to the front, each kind staying in turn, and their new places."""
    passed = jnp.cumsum(marked, dtype=jnp.int32)
    entries = jnp.arange(len(marked), dtype=jnp.int32)
    places = jnp.where(marked, passed - 1, passed[-1] + entries - passed)
    return entries.at[places].set(entries, unique_indices=True), places

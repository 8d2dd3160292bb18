"""The sampler for conditions that no exact route serves: adaptive importance sampling of a walk's noise.

Only the noise of variables that come before a held one changes the weights, so only that is tuned. Blocks are then
drawn until a goal is met. A pool keeps the draws of highest priority (Duffield, Lund and Thorup 2007): one whose weight
is under a threshold stays with a chance in proportion, and then weighs as much as the threshold. Raising the threshold
makes the pool's weights more even, and leaves its law as it was.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jaxtyping import Bool, Float, Int

from jaxcop.copulas.conditioning.walk import Condition, Walk
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.proposal import Proposal
from jaxcop.numerics.random import shifted, sobol_points, uniforms
from jaxcop.runtime.mapping import only_if

POOL = 4096
GROUPS = 8
"""A pool's draws come in independent groups, whose spread gives the standard errors. A block adds to two of them."""
MOST_BLOCKS = 1000
_MOST_TUNING = 30
_GOOD_SHARE = 0.7
_GAIN = 1.1
_PATIENCE = 3
_RISE = 0.4
_FEWEST_COLUMNS = 65
"""So that a variable's noise does not depend on the number of spare ones."""


class Goal(NamedTuple):
    effective: Float[Array, ""] | float
    """How many independent draws the pool must be worth."""
    error: Float[Array, ""] | float
    """The relative standard error that the mean weight may have."""
    is_random: Bool[Array, ""] | bool
    """Whether the noise is independent. Otherwise it is Sobol's, which serves averages better."""


class Pool(NamedTuple):
    u: Float[Array, "d pool"]
    scores: Float[Array, "d pool"]
    """The normal scores of the noise that gave each draw."""
    weights: Float[Array, " pool"]
    """They add up to 1."""
    groups: Int[Array, " pool"]
    log_mean: Float[Array, ""]
    """Of the walk's weights. It is the chance of the ranges times the density of the values, or -inf if that is 0."""
    error: Float[Array, ""]
    """The standard error of that log."""
    progress: Float[Array, ""]
    """The share of the goal that was reached, which is at least 1 unless the sampler gave up."""
    offset: Float[Array, ""]
    """One more uniform, to resample with."""


class _Block(NamedTuple):
    u: Float[Array, "d n"]
    scores: Float[Array, "d n"]
    log_weights: Float[Array, " n"]
    priorities: Float[Array, " n"]
    groups: Int[Array, " n"]


class _Tuning(NamedTuple):
    proposal: Proposal
    is_over: Bool[Array, ""]
    best: Float[Array, ""]
    """The most effective draws that a block has had."""
    idle: Int[Array, ""]


class _Totals(NamedTuple):
    """The nets that were drawn after the tuning, and the logs of the sums of their mean weights and of its square."""

    nets: Float[Array, ""]
    first: Float[Array, ""]
    second: Float[Array, ""]

    @property
    def log_mean(self) -> Array:
        return self.first - jnp.log(self.nets)

    @property
    def error(self) -> Array:
        scatter = self.nets * jnp.exp(self.second - 2 * self.first) - 1
        return jnp.sqrt(jnp.maximum(scatter, 0) / (self.nets - 1))


class _State(NamedTuple):
    blocks: Int[Array, ""]
    tuning: _Tuning
    totals: _Totals
    kept: _Block
    threshold: Float[Array, ""]
    progress: Float[Array, ""]


@cache
def net_for(dim: int, size: int = POOL) -> np.ndarray:
    """Return the Sobol points of one group, for a pool of this size."""
    return sobol_points(size // GROUPS, max(dim + 1, _FEWEST_COLUMNS), 0)[:, : dim + 1]


def pool_of(walk: Walk, condition: Condition, net: Int[Array, "points 1+d"], goal: Goal, key: Array) -> Pool:
    dtype = condition.span.upper.signed.dtype
    in_turn = condition.reordered(walk.order)
    held_later = jnp.cumsum(in_turn.is_held[::-1])[::-1] > in_turn.is_held
    active = held_later & ~in_turn.is_fixed & walk.matters

    def step(state: _State) -> _State:
        block, z = _drawn(walk, state.tuning.proposal, net, goal, key, state.blocks)
        tuning = _tuned(state.tuning, block, z, goal, state.blocks)
        state = state._replace(blocks=state.blocks + 1, tuning=tuning)
        state = lax.cond(tuning.is_over, _with_block, lambda state, *_: state, state, block, goal)
        return state._replace(progress=jnp.where(jnp.isnan(block.log_weights).all(), jnp.nan, state.progress))

    zero, nothing = jnp.zeros((), dtype), jnp.full((), -jnp.inf, dtype)
    size = GROUPS * len(net)
    halves = jnp.full((len(active), size), 0.5, dtype)
    empty = _Block(halves, halves, jnp.full(size, nothing), jnp.full(size, nothing), jnp.zeros(size, jnp.int32))
    tuning = _Tuning(Proposal.first(active, dtype), ~active.any(), zero, jnp.int32(0))
    start = _State(jnp.int32(0), tuning, _Totals(zero, nothing, nothing), empty, nothing, zero)
    end = lax.while_loop(lambda state: (state.progress < 1) & (state.blocks < _limit(state)), step, start)
    kept = end.kept
    log_mean = jnp.where(jnp.isnan(end.progress), jnp.nan, end.totals.log_mean)
    weights = _weights(kept, end.threshold)
    offset = uniforms(jax.random.fold_in(key, MOST_BLOCKS), jnp.arange(1), 1, dtype).value[0, 0]
    u = plain(Probability(kept.u))
    return Pool(u, kept.scores, weights, kept.groups, log_mean, end.totals.error, end.progress, offset)


def plain(p: Probability) -> Array:
    return jnp.minimum(p.value, 1 - jnp.finfo(p.signed.dtype).epsneg)


def _limit(state: _State) -> Array:
    """Give up soon if no draw at all meets the condition."""
    return jnp.where(state.totals.first > -jnp.inf, MOST_BLOCKS, 2 * _MOST_TUNING)


def _drawn(walk: Walk, proposal: Proposal, net: Array, goal: Goal, key: Array, number: Array) -> tuple[_Block, Array]:
    """Return a block, and its scores in the order of the walk."""
    dtype = proposal.shares.dtype
    keys = jax.random.split(jax.random.fold_in(key, number), 3)
    random = uniforms(keys[0], jnp.arange(2 * len(net)), 1 + net.shape[1], dtype)
    even = Probability(jnp.hstack([shifted(own, net, dtype).signed for own in keys[1:]]))
    noise = Probability(stored(select(goal.is_random, random[1:], even).signed))
    z = stored(proposal.draw(noise[0].value, noise[1:].normal_score))
    scores = z[jnp.argsort(walk.order)]
    u, log_weights = walk.draw(Probability(stored(Probability.from_normal_score(scores).signed)))
    log_weights = log_weights + proposal.log_ratio(z) + 0 * u.signed[walk.order[-1]]
    # A few draws may fail so far out that they count for nothing. If all do, the model has.
    log_weights = jnp.where(jnp.isnan(log_weights) & ~jnp.isnan(log_weights).all(), -jnp.inf, log_weights)
    groups = (2 * number + jnp.repeat(jnp.arange(2, dtype=jnp.int32), len(net))) % GROUPS
    return _Block(u.signed, scores, log_weights, log_weights - random[0].log, groups), z


def _tuned(tuning: _Tuning, block: _Block, z: Array, goal: Goal, number: Array) -> _Tuning:
    """Refit the proposal, until a block is good or several in a row have gained nothing."""
    effective = jnp.nan_to_num(1 / jnp.sum(jax.nn.softmax(block.log_weights) ** 2))
    size = len(block.groups)
    has_gained = (effective > _GAIN * tuning.best) | (effective < size / 20)
    idle = jnp.where(has_gained, 0, tuning.idle + 1)
    enough = jnp.minimum(_GOOD_SHARE * size, jnp.where(goal.effective > 0, goal.effective, size))
    is_over = tuning.is_over | (effective >= enough) | (idle >= _PATIENCE) | (number >= _MOST_TUNING)
    refits = ~is_over & (effective > 0)
    refitted = only_if(refits, lambda: tuning.proposal.refitted(z, block.log_weights), tuning.proposal)
    return _Tuning(select(refits, refitted, tuning.proposal), is_over, jnp.maximum(tuning.best, effective), idle)


def _with_block(state: _State, block: _Block, goal: Goal) -> _State:
    size = len(block.groups)
    means = logsumexp(block.log_weights.reshape(2, -1), axis=1) - math.log(size // 2)
    count, first, second = state.totals
    totals = _Totals(
        count + len(means), jnp.logaddexp(first, logsumexp(means)), jnp.logaddexp(second, logsumexp(2 * means))
    )
    is_free = state.kept.priorities <= state.threshold
    enters = block.priorities > state.threshold
    free_places = jnp.nonzero(is_free, size=size, fill_value=len(is_free))[0]
    places = jnp.where(enters, free_places[jnp.cumsum(enters) - 1], len(is_free))
    kept = jax.tree.map(lambda old, new: old.at[..., places].set(new, mode="drop"), state.kept, block)

    effective = _effective(_weights(kept, state.threshold))
    is_full = enters.sum() >= is_free.sum()
    raised = jnp.maximum(state.threshold + _RISE, totals.log_mean - _RISE)
    threshold = jnp.where(is_full & (effective < goal.effective), raised, state.threshold)
    has_all_groups = totals.nets >= GROUPS
    of_error = jnp.where(goal.error < jnp.inf, has_all_groups * jnp.nan_to_num((goal.error / totals.error) ** 2), 1)
    of_pool = jnp.where(goal.effective > 0, effective / goal.effective, 1)
    of_pool = jnp.where(is_full | (goal.effective < size), of_pool, jnp.minimum(of_pool, 0.99))
    return state._replace(totals=totals, kept=kept, threshold=threshold, progress=jnp.minimum(of_pool, of_error))


def _weights(kept: _Block, threshold: Array) -> Float[Array, " pool"]:
    return jax.nn.softmax(jnp.where(kept.priorities > threshold, jnp.maximum(kept.log_weights, threshold), -jnp.inf))


def _effective(weights: Float[Array, " pool"]) -> Array:
    """Tell what the pool is worth once it is resampled, which rounds each draw's count up or down."""
    counts = len(weights) * weights
    fractions = counts - jnp.floor(counts)
    return jnp.nan_to_num(len(weights) ** 2 / jnp.sum(counts**2 + fractions * (1 - fractions)))

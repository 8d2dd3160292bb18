"""Importance sampling: drawing a day's noise mostly from where a portfolio loses.

The first of four stages draws plainly, and its worst losses show a direction in the normal scores of the noise. The
other stages are shifted along that direction, and some are spread wider across it, to find the losses that one asset
makes alone. Each draw is weighted against the mixture of all four, so no weight is over four times a plain one, however
poor the direction is. A stage has four blocks of Sobol points, whose first and evenest coordinate is turned onto the
direction. The blocks are independent, and their spread gives the standard errors.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.ordering import largest
from jaxcop.numerics.random import shifted
from jaxcop.risk.measures import Scenarios, losses_and_parts
from jaxcop.risk.methods.contract import Simulation
from jaxcop.runtime.mapping import each

_STAGES = 4
_BLOCKS = 4
_WORST_ONE_IN = 20
_LINEAR_REACH = 2.24
"""How far out those worst draws lie on average, as `_aim` weights them, when the loss is linear in the scores."""
_FOR_SHORTFALL = 0.2
"""ES is best served from a little beyond the quantile."""
_WIDENING = np.array([0, 1.8, 0, 1.8])
"""The variance that each stage adds across the direction, times the root of the number of scores."""


class _Aim(NamedTuple):
    direction: Float[Array, " k"]
    trust: Float[Array, ""]
    """From 0, if no direction leads to the losses, to about 1."""


def block_size(draws: int) -> int:
    return -(-draws // (_STAGES * _BLOCKS))


def aimed_scenarios(
    simulate: Callable[[Float[Array, "k m"]], Float[Array, "d m"]], simulation: Simulation, dtype: DTypeLike
) -> Scenarios:
    """Return weighted scenarios for ``simulation.portfolio``, from a function of normal scores.

    The function may give more rows after the assets' returns, and they are passed on.
    """
    settings = simulation.settings
    points = jnp.asarray(simulation.sobol)
    size, count = points.shape
    nearest, farthest = (max(0, -NormalDist().inv_cdf(pick(settings.levels))) for pick in (max, min))
    distances = jnp.array([0, nearest, farthest, farthest + _FOR_SHORTFALL], dtype=dtype)
    widths = np.sqrt(1 + _WIDENING / math.sqrt(count)).astype(dtype)

    def stage(aim: _Aim, own: tuple[Array, Array, Array]) -> tuple[_Aim, tuple[Array, Array, Array]]:
        number, distance, width = own
        keys = jax.random.split(jax.random.fold_in(simulation.key, number), _BLOCKS)
        scales = jnp.full((count, 1), width).at[0].set(1)

        def block(key: Array) -> tuple[Array, Array]:
            scores = _turned(stored(scales * shifted(key, points, dtype).normal_score), aim.direction)
            scores = stored(scores + distance * aim.trust * aim.direction[:, None])
            return scores, simulate(scores)

        scores, returns = (jnp.hstack(list(blocks)) for blocks in each(block, keys))

        def piloted() -> _Aim:
            weights = jnp.asarray(simulation.portfolio)
            return _aim(scores, losses_and_parts(settings, returns[: len(weights)], weights)[0])

        aim = lax.cond(number == 0, lambda: lax.stop_gradient(piloted()), lambda: aim)
        along = matmul(aim.direction, scores)
        return aim, (returns, along, jnp.sum(scores**2, axis=0) - along**2)

    unknown = _Aim(jnp.eye(1, count, dtype=dtype)[0], jnp.zeros((), dtype))
    stages = jnp.arange(_STAGES, dtype=jnp.int32), distances, jnp.asarray(widths)
    aim, drawn = lax.scan(stage, unknown, stages)
    returns, along, across = drawn
    ratios = sum(
        jnp.exp(shift * (along - shift / 2) + across * (1 - width**-2) / 2 - (count - 1) * math.log(width))
        for shift, width in zip(aim.trust * distances, widths.tolist(), strict=True)
    )
    probabilities = jnp.reshape(1 / (_BLOCKS * size * ratios), (_STAGES, _BLOCKS, size))
    return Scenarios(jnp.hstack(list(returns)), probabilities=probabilities)


def _turned(scores: Float[Array, "k m"], direction: Float[Array, " k"]) -> Float[Array, "k m"]:
    """Reflect the first axis onto the line of the direction, which leaves independent normal scores as they were."""
    normal = direction.at[0].add(jnp.where(direction[0] < 0, -1, 1))
    return scores - normal[:, None] * matmul(2 * normal / jnp.sum(normal**2), scores)[None]


def _aim(scores: Float[Array, "k m"], losses: Float[Array, " m"]) -> _Aim:
    count = max(1, len(losses) // _WORST_ONE_IN)
    weights = (np.arange(count, 0, -1) / (count * (count + 1) / 2)).astype(scores.dtype)
    mean = matmul(scores[:, largest(losses, count)[1]], jnp.asarray(weights))
    # With many coordinates, a shift along their noise would spoil every weight.
    noise = max(1, math.log(len(scores))) * float(np.sum(weights**2))
    mean = jnp.where(mean**2 > noise, mean - noise / mean, 0)
    length = jnp.sqrt(jnp.sum(mean**2))
    direction = jnp.where(length > 0, mean / length, np.eye(1, len(mean), dtype=mean.dtype)[0])
    return _Aim(direction, jnp.minimum(length / _LINEAR_REACH, 1))

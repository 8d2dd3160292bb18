"""Maximising a sum over rows within a box, with optax, for many parameters."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.numerics.elementary import eps
from jaxcop.numerics.probability import select

if TYPE_CHECKING:
    import optax

Objective = Callable[[Array, Array], tuple[Array, Array]]
"""From the parameters and the rows' weights, in which it is linear, to a value and its gradient."""

_PROBES = 6
_SIGNS = 4096


class Ascent(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    information: Array
    """An estimate of each parameter's sum of squared scores, which sets its scale."""
    converged: Array


class Search(NamedTuple):
    best: Ascent
    trial: Array
    direction: Array
    length: Array
    history: "optax.ScaleByLBFGSState"
    steps: Array

    @staticmethod
    def first(start: Array) -> "Search":
        zeros = jnp.zeros_like(start)
        nothing = Ascent(start, jnp.full((), -jnp.inf, start.dtype), zeros, zeros + 1e-2, jnp.array(False))
        return Search(nothing, start, zeros, jnp.ones((), start.dtype), _memory().init(start), jnp.int32(0))

    @property
    def climbed(self) -> Array:
        """Count the steps after the probes and the starts."""
        return self.steps - _PROBES - 2

    def goes_on(self, max_steps: Array | int) -> Array:
        return ~self.best.converged & (self.climbed < max_steps) & (self.length > 1e-12)

    def result(self, lower: Array, upper: Array) -> Ascent:
        best = self.best
        is_near = jnp.isfinite(best.value) & (jnp.sum(projected(best, lower, upper) ** 2) < 1e-4)
        return best._replace(converged=is_near | best.converged)


def _memory() -> "optax.GradientTransformation":
    import optax

    return optax.scale_by_lbfgs(20, scale_init_precond=False)


def lbfgs(
    objective: Objective,
    weights: Array,
    starts: Array,
    lower: Array,
    upper: Array,
    max_steps: int,
    tolerance: float = 1e-9,
) -> Ascent:
    """Projected L-BFGS from the better of two starts. It lands exactly on bounds, and never descends.

    One loop, so that the gradient is compiled once, first probes the scales with rows of random sign, then tries the
    starts, and then climbs. ``tolerance`` is the squared length of the last gradient, in standard errors.
    """
    return advanced(Search.first(starts[0]), objective, weights, starts, lower, upper, max_steps, tolerance).result(
        lower, upper
    )


def advanced(
    search: Search,
    objective: Objective,
    weights: Array,
    starts: Array,
    lower: Array,
    upper: Array,
    max_steps: Array | int,
    tolerance: float = 1e-9,
) -> Search:
    """Carry a search of `lbfgs` on, to so many steps in all."""
    dtype = starts.dtype
    size = jnp.sum(weights)
    memory = _memory()
    fresh = memory.init(starts[0])

    def step(state: Search) -> Search:
        best, trial, direction, length, history, count = state
        probing = count < _PROBES
        climbing = count > _PROBES + 1
        signs = jax.random.rademacher(jax.random.key(count), (_SIGNS,), dtype)[jnp.arange(len(weights)) % _SIGNS]
        value, gradient = objective(trial, jnp.where(probing, jnp.sqrt(weights) * signs, weights))
        gradient = jnp.where(lower < upper, gradient, 0)
        noise = 4 * eps(dtype) * (size + jnp.abs(value))
        wanted = jnp.where(climbing, 1e-4 * jnp.sum(best.gradient * (trial - best.x)) - noise, noise)
        accept = ~probing & jnp.isfinite(value + gradient.sum()) & (value >= best.value + wanted)
        best = select(accept, best._replace(x=trial, value=value, gradient=gradient), best)
        best = best._replace(
            information=best.information + jnp.where(probing, jnp.nan_to_num(gradient) ** 2 / _PROBES, 0)
        )

        scale = lax.rsqrt(best.information)
        slope = projected(best, lower, upper)
        proposed, updated = memory.update(-slope, history, best.x / scale)
        proposed = jnp.where(slope == 0, 0, -proposed)
        uphill = jnp.sum(proposed * slope) > 0
        renew = (accept & climbing) | (count == _PROBES + 1)
        proposed, updated = select(uphill, (proposed, updated), (slope, fresh))
        direction, history = select(renew, (proposed * scale, updated), (direction, history))
        length = jnp.where(renew, 1, length / 3)
        stuck = climbing & (length < 1e-3) & (history.count > 0)  # bounds can spoil the quasi-Newton direction
        direction, history, length = select(
            stuck, (slope * scale, fresh, jnp.ones_like(length)), (direction, history, length)
        )
        trial = jnp.clip(best.x + length * direction, lower, upper)
        trial = jnp.where(count > _PROBES, trial, starts[(count == _PROBES).astype(jnp.int32)])
        converged = (count > _PROBES) & (jnp.sum(slope**2) < jnp.maximum(tolerance, 30 * noise))
        return Search(best._replace(converged=converged), trial, direction, length, history, count + 1)

    return lax.while_loop(lambda state: state.goes_on(max_steps), step, search)


def projected(point: Ascent, lower: Array, upper: Array) -> Array:
    """The gradient in units of standard errors, without the parts that push against a bound."""
    held = ((point.x <= lower) & (point.gradient <= 0)) | ((point.x >= upper) & (point.gradient >= 0))
    return jnp.where(held, 0, point.gradient) * lax.rsqrt(point.information)


def descend(
    optimizer: "optax.GradientTransformation",
    loss: Callable[[Array, Array], Array],
    start: Array,
    lower: Array,
    upper: Array,
    steps: int,
) -> Array:
    """Any optax optimiser on ``loss(x, step number)``, projected onto the box after each step."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def step(state: tuple, number: Array) -> tuple[tuple, None]:
        def inside(x: Array) -> Array:
            return loss(jnp.where(x < lower, lower, jnp.where(x > upper, upper, x)), number)

        x, memory = state
        value, gradient = jax.value_and_grad(inside)(x)
        gradient = jnp.where(((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)), 0, gradient)
        move, memory = optimizer.update(gradient, memory, x, value=value, grad=gradient, value_fn=inside)
        return select(jnp.isfinite(move).all(), (jnp.clip(x + move, lower, upper), memory), state), None

    (end, _), _ = lax.scan(step, (start, optimizer.init(start)), jnp.arange(steps, dtype=jnp.int32))
    return end

"""The value, gradient and Hessian of a likelihood whose days are linked by one number, the state.

However the state moves, its first derivatives follow a linear recursion. Its second derivatives enter only through a
sum weighted by what later days gain from each state, which one backward recursion gives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxcop.numerics.chain import DailySums, Slopes
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.newton import Quadratic, second_order, unpack
from jaxcop.numerics.recurrence import Daily, lagged, led, varying_recurrence
from jaxcop.runtime.mapping import only_if
from jaxcop.runtime.route import is_wide

_DAYS_PER_TRIP = 16


class Formula(NamedTuple):
    """A `Formula` is a function of some of the parameters, which it takes after any other arguments."""

    function: Callable[..., Array]
    places: tuple[int, ...]

    def arguments(self, x: Float[Array, " p"]) -> list[Array]:
        return [x[i] for i in self.places]

    @property
    def slopes(self) -> list[Slopes]:
        return [{i: 1.0} for i in self.places]


class Filter(NamedTuple):
    first: Formula
    """Gives the first day's state."""
    advance: Formula
    """Gives, from the state of each day, that of the next."""
    term: Formula
    """Gives, from the state of each day, its weighted log-likelihood."""


def states_before(advance: Callable[[Array, PyTree], Array], first: Array, days: PyTree) -> Daily:
    """Return the state on the eve of each day, one day after another."""

    def step(state: Array, day: PyTree) -> tuple[Array, Array]:
        return advance(state, day), state

    return stored(lax.scan(step, first, days, unroll=_DAYS_PER_TRIP if is_wide() else 1)[1])


def quadratic(model: Filter, states: Daily, x: Float[Array, " p"], floor: Array | None) -> Quadratic:
    """Expand the log-likelihood at x, where the days have these states. Below ``floor`` the derivatives may be 0."""
    size = len(x)
    value = jnp.sum(stored(model.term.function(states, *model.term.arguments(x))))

    def derived() -> tuple[Array, Array]:
        return unpack(jnp.concatenate([value[None], _totals(model, states, x)]), size)[1:]

    zeros = jnp.zeros(size, x.dtype), jnp.zeros((size, size), x.dtype)
    gradient, hessian = derived() if floor is None else only_if(value >= floor, derived, zeros)
    return value, gradient, hessian


def _totals(model: Filter, states: Daily, x: Float[Array, " p"]) -> Array:
    first, advance, term = model
    of_first = second_order(first.function, first.arguments(x))[1:]
    of_step = second_order(advance.function, [states, *advance.arguments(x)])[1:]
    of_term = second_order(term.function, [states, *term.arguments(x)])[1:]
    of_step = [jnp.broadcast_to(part, states.shape) for part in of_step]
    memory = stored(of_step[0])

    openings = dict(zip(first.places, of_first, strict=False))
    pushes = dict(zip(advance.places, of_step[1:], strict=False))
    moving = sorted({*openings, *pushes})
    inputs = [lagged(pushes.get(i, jnp.zeros_like(states)), 1, openings.get(i, 0.0)) for i in moving]
    state_slopes: Slopes = dict(zip(moving, varying_recurrence(lagged(memory, 1), inputs), strict=True))
    (gains,) = varying_recurrence(memory, [of_term[0]], reverse=True)

    total = DailySums(len(x))
    total.add_chain_rule([state_slopes, *term.slopes], of_term)
    later = led(gains, 1)
    total.add_bends([state_slopes, *advance.slopes], [later * bend for bend in of_step[1 + len(advance.places) :]])
    at_first = jnp.where(np.arange(len(states)) == 0, gains, 0)
    total.add_bends(first.slopes, [at_first * bend for bend in of_first[len(first.places) :]])
    return total.totals()

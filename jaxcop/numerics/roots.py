"""Elementwise roots of increasing functions, with implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.numerics.elementary import eps, tiny
from jaxcop.runtime.mapping import rarely

_MAX_STEPS = 100
_MOST_CORRECTION = 0.3


class _Descent(NamedTuple):
    x: Array
    busy: Array | bool
    steps: Array | int


def increasing_root(
    function: Callable[[Array], Array],
    start: Array,
    bracket: tuple[Array | float, Array | float] | None = None,
    solved: Array | None = None,
) -> Array:
    """Solve ``function(x) = 0`` by Newton's method, for a function that increases in each element on its own.

    With a ``bracket``, a step that leaves it or gains too little is replaced by bisection. Without one, the
    function must be convex and ``start`` not below the root, so that Halley's method descends to it; the tolerance
    is then purely relative. Derivatives with respect to whatever ``function`` closes over are implicit, to any order.
    ``solved`` says that another method has made every element of ``start`` exact, which leaves only those to add.
    """

    def solve(f: Callable[[Array], Array], x: Array) -> Array:
        def search() -> Array:
            return _descend(f, x) if bracket is None else _safeguarded(f, x, bracket)

        return search() if solved is None else rarely(~solved, search, x)

    bracket = lax.stop_gradient(bracket)
    return lax.custom_root(function, lax.stop_gradient(start), solve, lambda g, y: y / g(jnp.ones_like(y)))


def _descend(f: Callable[[Array], Array], start: Array) -> Array:
    tolerance = eps(start.dtype) ** 0.37  # each step cubes the error, so the next would be lost in rounding

    def value_and_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(f, (x,), (jnp.ones_like(x),))

    def step(state: _Descent) -> _Descent:
        x = state.x
        (value, slope), (_, bend) = jax.jvp(value_and_slope, (x,), (jnp.ones_like(x),))
        moved = x - _halley_step(value, slope, bend)
        return _Descent(moved, jnp.any(jnp.abs(moved - x) > tolerance * jnp.abs(moved)), state.steps + 1)

    return lax.while_loop(lambda state: state.busy & (state.steps < _MAX_STEPS), step, _Descent(start, True, 0)).x


def _halley_step(value: Array, slope: Array, bend: Array) -> Array:
    """It divides only once, since a second division costs a GPU another kernel on every step."""
    flat = tiny(slope.dtype) ** (1 / 3)
    lift = jnp.where(slope < flat, flat**-2, jnp.ones_like(slope))  # or the products would underflow
    value, slope, bend = value * lift, slope * lift, bend * lift
    square = slope * slope
    pull = 0.5 * value * bend
    # Far from the root, the correction could throw the search below it.
    return value * slope / (square - jnp.where(jnp.abs(pull) < _MOST_CORRECTION * square, pull, 0))


def _safeguarded(f: Callable[[Array], Array], start: Array, bracket: tuple) -> Array:
    tolerance = eps(start.dtype) ** 0.55  # each step squares the error

    def step(state: tuple) -> tuple:
        x, low, high, last, before_last, busy, count = state
        value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
        low = jnp.where(value < 0, x, low)
        high = jnp.where(value > 0, x, high)
        newton = x - jnp.where(value == 0, 0, value / slope)
        size = jnp.abs(newton - x)
        scale = 1 + jnp.abs(x)
        # A small step proves little on a steep function, so the residual must be small as well.
        settled = (size <= tolerance * scale) & (jnp.abs(value) <= 1e3 * tolerance)
        trusted = settled | ((newton >= low) & (newton <= high) & (size < 0.9 * before_last))
        # Bisecting in asinh(x) closes a wide bracket from the scale of its inner end.
        middle = jnp.where(high - low > 4, _asinh_midpoint(low, high), 0.5 * (low + high))
        moved = jnp.where(jnp.isnan(value), jnp.nan, jnp.where(trusted, newton, middle))
        unsettled = ~settled & (high - low > 4 * eps(x.dtype) * scale) & ~jnp.isnan(value)
        return jnp.where(busy, moved, x), low, high, jnp.abs(moved - x), last, busy & unsettled, count + 1

    low, high = (jnp.broadcast_to(end, start.shape).astype(start.dtype) for end in bracket)
    state = (jnp.clip(start, low, high), low, high, high - low, high - low, jnp.ones(start.shape, bool), 0)
    return lax.while_loop(lambda s: jnp.any(s[5]) & (s[6] < _MAX_STEPS), step, state)[0]


def _asinh_midpoint(low: Array, high: Array) -> Array:
    def grown(x: Array) -> Array:
        size = jnp.abs(x) + jnp.sqrt(x * x + 1)
        return jnp.where(x < 0, 1 / size, size)

    middle = jnp.sqrt(grown(low) * grown(high))
    return 0.5 * (middle - 1 / middle)

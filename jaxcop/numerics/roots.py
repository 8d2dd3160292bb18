"""Elementwise roots of increasing functions, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.numerics.elementary import eps
from jaxcop.runtime.mapping import rarely

_MAX_STEPS = 100


def increasing_root(
    function: Callable[[Array], Array],
    start: Array,
    bracket: tuple[Array | float, Array | float] | None = None,
    solved: Array | None = None,
) -> Array:
    """Solve ``function(x) = 0`` by Newton's method, for a function that increases in each element on its own.

    With a ``bracket``, a step that leaves it or gains too little is replaced by bisection. Without one, the
    function must be convex and ``start`` not below the root, so that plain Newton descends to it; the tolerance is
    then purely relative. Derivatives with respect to whatever ``function`` closes over are implicit, to any order.
    ``solved`` says that another method has made every element of ``start`` exact, which leaves only those to add.
    """
    tolerance = eps(start.dtype) ** 0.55  # the step after this one would be lost in rounding

    def solve(f: Callable[[Array], Array], x: Array) -> Array:
        def search() -> Array:
            return _descend(f, x, tolerance) if bracket is None else _safeguarded(f, x, bracket, tolerance)

        return search() if solved is None else rarely(~solved, search, x)

    bracket = lax.stop_gradient(bracket)
    return lax.custom_root(function, lax.stop_gradient(start), solve, lambda g, y: y / g(jnp.ones_like(y)))


def _descend(f: Callable[[Array], Array], start: Array, tolerance: float) -> Array:
    def step(state: tuple) -> tuple:
        x, _, count = state
        value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
        moved = x - value / slope
        return moved, jnp.any(jnp.abs(moved - x) > tolerance * jnp.abs(moved)), count + 1

    return lax.while_loop(lambda s: s[1] & (s[2] < _MAX_STEPS), step, (start, True, 0))[0]


def _safeguarded(f: Callable[[Array], Array], start: Array, bracket: tuple, tolerance: float) -> Array:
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

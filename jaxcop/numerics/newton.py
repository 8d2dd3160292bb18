"""Projected, damped Newton ascent for a few parameters in a box."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from jaxcop.numerics.elementary import eps
from jaxcop.numerics.fusion import ready_to_sum
from jaxcop.numerics.implicit import at_maximum
from jaxcop.numerics.probability import select
from jaxcop.runtime.mapping import only_if, plain_loop
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import AnyArray
from jaxcop.runtime.xla import hoisted

Quadratic = tuple[Float[Array, ""], Float[Array, " p"], Float[Array, "p p"]]
"""A function's value, gradient and Hessian at a point."""


_FEW_STEPS = 2
"""Some member of a wide batch always takes so many, so a test between them would only make the host wait."""
_UNROLLED_PIVOTS = 12
"""Up to so many parameters, a solve is straight code. A loop compiles faster, and takes three times the kernels."""


class Optimum(NamedTuple):
    x: Array
    value: Array
    converged: Array
    at_bound: Array
    steps: Array
    path: Array | None = None
    """If asked for, the best value after each step, and the last one from then on."""


class _State(NamedTuple):
    x: Array
    quadratic: Quadratic
    trial: Array
    gain: Array
    damping: Array
    steps: Array
    converged: Array
    stopped: Array
    path: Array | None


def maximize(
    evaluate: Callable[[Array], Quadratic],
    start: Float[Array, " p"],
    lower: Float[Array, " p"],
    upper: Float[Array, " p"],
    *,
    size: Array | float = 1.0,
    max_steps: int = 60,
    give_up_below: Array | float = -np.inf,
    record: bool = False,
    gentle_above: np.ndarray | None = None,
    screened: Callable[[Array, Array], Quadratic] | None = None,
    known: Array | None = None,
) -> Optimum:
    """Maximise a log-likelihood within ``lower <= x <= upper``; equal bounds hold a parameter fixed.

    ``size``, the number of terms in the sum, sets the level of rounding noise. The search is abandoned once four
    times the gain that Newton's model still promises would leave it more than 1 short of ``give_up_below``. A
    step at most halves a parameter that exceeds its entry of ``gentle_above``. Derivatives are implicit.

    Two options only save time. ``screened(x, floor)`` is ``evaluate(x)``, but may leave out the derivatives where the
    value is below the floor. A search that closes in on a row of ``known`` optima ends, with a value of minus infinity.
    """
    problem = (hoisted(evaluate, start), lower, upper)
    probe = Partial(_unscreened, problem[0]) if screened is None else hoisted(screened, start, start[0])
    frozen = lax.stop_gradient((probe, lower, upper, start, size, give_up_below, known))
    optimum = _ascend(*frozen, max_steps, record, gentle_above)
    x, value = at_maximum((optimum.x, optimum.value), *problem)
    return optimum._replace(x=x, value=value)


def _unscreened(evaluate: Callable[[Array], Quadratic], x: Array, floor: Array) -> Quadratic:
    return evaluate(x)


def _closes_in(trial: Array, gain: Array, hessian: Array, known: Array) -> Array:
    """Whether a short Newton step lands far nearer to a known optimum than it starts, as the curvature measures it."""
    gaps = known - trial[None]
    distances = -0.5 * jnp.sum(gaps[:, :, None] * hessian[None] * gaps[:, None], axis=(1, 2))
    return (gain < 0.5) & jnp.any(jnp.abs(distances) < 0.1 * gain)


def _ascend(
    evaluate: Callable[[Array, Array], Quadratic],
    lower: Array,
    upper: Array,
    start: Array,
    size: Array | float,
    give_up_below: Array | float,
    known: Array | None,
    max_steps: int,
    record: bool,
    gentle_above: np.ndarray | None,
) -> Optimum:
    dtype = start.dtype
    count = len(start)

    def step(state: _State) -> _State:
        best = state.quadratic[0]
        found = evaluate(state.trial, best - 8 * eps(dtype) * (size + jnp.abs(best)))
        noise = 4 * eps(dtype) * (size + jnp.abs(found[0]))
        accept = jnp.isfinite(found[0] + found[1].sum() + found[2].sum()) & (found[0] >= best - noise)
        x, (value, gradient, hessian) = select(accept, (state.trial, found), (state.x, state.quadratic))
        relaxed = jnp.where(state.damping < 1e-4, 0, state.damping / 6)
        damping = jnp.where(accept, relaxed, jnp.maximum(5 * state.damping, 0.02))
        trial, gain, concave = _propose(x, gradient, -hessian, damping, lower, upper)
        if gentle_above is not None:
            fall = jnp.max(jnp.where(x > gentle_above, 2 * (x - trial) / jnp.maximum(x, gentle_above), 0))
            trial = jnp.where(fall > 1, x + (trial - x) / fall, trial)
        converged = accept & (gain * (1 + 100 * damping) < jnp.maximum(1e-8, noise / 4))
        trusted = accept & concave & (damping == 0)
        hopeless = trusted & (value + 4 * gain + 1 < give_up_below)
        if known is not None:
            value = jnp.where(trusted & ~converged & _closes_in(trial, gain, hessian, known), -jnp.inf, value)
        stalled = (damping > 1e10) | ~jnp.isfinite(value)
        stopped = converged | hopeless | stalled | (state.steps + 1 >= max_steps)
        path = None if state.path is None else jnp.where(np.arange(max_steps) >= state.steps, value, state.path)
        return _State(x, (value, gradient, hessian), trial, gain, damping, state.steps + 1, converged, stopped, path)

    start = jnp.clip(start, lower, upper)
    zero = jnp.zeros((), dtype)
    false = jnp.zeros((), bool)
    nothing = (zero - jnp.inf, jnp.zeros(count, dtype), jnp.zeros((count, count), dtype))
    path = jnp.zeros(max_steps, dtype) if record else None
    first = _State(start, nothing, start, zero, zero, jnp.int32(0), false, false, path)
    if is_wide() and isinstance(max_steps, int) and max_steps <= _FEW_STEPS:
        end = lax.fori_loop(0, max_steps, lambda _, state: select(state.stopped, state, step(state)), first)
    else:
        end = lax.while_loop(lambda state: ~state.stopped, step, first)
    # The last proposal squares the error in x, and moves the value by less than the tolerance.
    polish = end.converged & jnp.all(jnp.abs(end.trial - end.x) < 1e-2 * (1 + jnp.abs(end.x)))
    x = jnp.where(polish, end.trial, end.x)
    at_bound = jnp.any(((x <= lower) | (x >= upper)) & (lower < upper))
    return Optimum(x, end.quadratic[0] + jnp.where(polish, end.gain, 0), end.converged, at_bound, end.steps, end.path)


def _propose(
    x: Array, gradient: Array, curvature: Array, damping: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """The next point, the gain promised if no bound were met, and whether the function is concave here."""
    held = ((x <= lower) & (gradient <= 0)) | ((x >= upper) & (gradient >= 0))
    scale = jnp.abs(jnp.diagonal(curvature)) + eps(x.dtype) * (1 + jnp.abs(gradient))
    curvature = curvature + jnp.diag(damping * scale)
    move, concave = solve_ascent(curvature, gradient, held, scale)
    gain = 0.5 * jnp.sum(move * gradient)
    trial = jnp.clip(x + move, lower, upper)
    blocked = trial != x + move

    def adapted() -> Array:
        """With what ran into a bound pinned there, and the others adapting to that."""
        pinned = held | blocked
        shift = jnp.where(pinned, trial - x, 0)
        move, _ = solve_ascent(curvature, gradient - jnp.sum(curvature * shift[None], axis=1), pinned, scale)
        return jnp.where(pinned, trial, jnp.clip(x + move, lower, upper))

    if len(x) == 1:
        return trial, gain, concave
    return only_if(jnp.any(blocked), adapted, trial), gain, concave


def solve_ascent(matrix: Array, vector: Array, held: Array, scale: Array) -> tuple[Array, Array]:
    """Gauss-Jordan on the free block, with pivots forced positive so that the step always ascends."""
    count = len(vector)
    matrix = jnp.where(held[:, None] | held[None], jnp.diag(scale), matrix)
    system = jnp.concatenate([matrix, jnp.where(held, 0, vector)[:, None]], axis=1)

    def eliminate(k: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        system, positive = state
        pivot = system[k, k]
        row = system[k][None] / jnp.maximum(jnp.abs(pivot), eps(vector.dtype) ** 0.6 * scale[k])
        reduced = jnp.where(jnp.arange(count)[:, None] == k, row, system - system[:, k][:, None] * row)
        return reduced, positive & (pivot > 0)

    state = (system, jnp.ones((), bool))
    if count > _UNROLLED_PIVOTS:
        state = lax.fori_loop(0, count, eliminate, state)
    else:
        for k in range(count):
            state = eliminate(k, state)
    solved, positive = state
    return solved[:, -1], positive


def by_forward_mode(function: Callable[[Array], Array], x: Float[Array, " p"]) -> Quadratic:
    """Return the value, gradient and Hessian of any function of a few parameters, in one pass."""

    def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return value, gradient, hessian


def by_differences(
    function: Callable[[Array], Array], x: Float[Array, " p"], steps: Array, lower: Array, upper: Array, count: Array
) -> Quadratic:
    """Return the same from values at nearby points inside a box, with zeros for all but the first ``count`` parameters.

    The function is compiled once, for all of those points.
    """
    size = len(x)
    near = jnp.where(x + steps > upper, -steps, steps)
    far = jnp.where((x - near < lower) | (x - near > upper), 2 * near, -near)
    unit = np.eye(size, dtype=x.dtype)
    # The points that the first k parameters need come first: for each, its two steps and then its corners.
    moves = [0 * x]
    for i in range(size):
        moves += [unit[i] * near, unit[i] * far, *((unit[i] + unit[j]) * near for j in range(i))]
    points = x[None] + jnp.stack(moves)
    values = jax.vmap(function)(points) if is_wide() else plain_loop(function, _triangle(count), (points,))
    rises = values - values[0]
    own = np.arange(size)
    to_near, to_far = rises[_triangle(own)], rises[_triangle(own) + 1]
    to_corners = rises[(_triangle(np.maximum.outer(own, own)) + 2 + np.minimum.outer(own, own)) % len(moves)]
    bends = 2 * (to_near / near - to_far / far) / (near - far)
    twists = (to_corners - to_near[:, None] - to_near[None]) / (near[:, None] * near[None])
    is_used = np.arange(size) < count
    hessian = jnp.where(is_used[:, None] & is_used[None], jnp.where(unit > 0, jnp.diag(bends), twists), 0)
    return values[0], jnp.where(is_used, to_near / near - bends * near / 2, 0), hessian


def _triangle(count: AnyArray) -> AnyArray:
    """Count the coefficients of a quadratic in so many variables."""
    return (count + 1) * (count + 2) // 2


def second_order(function: Callable[..., Array], x: Sequence[Array]) -> list[Array]:
    """``function(*x)``, its first derivatives, and the upper triangle of its second ones, by rows.

    Each scalar argument is differentiated on its own, so no work is spent on tangents that are zero.
    """

    def derivative(f: Callable[..., PyTree], i: int) -> Callable[..., PyTree]:
        def along(*at: Array) -> PyTree:
            return jax.jvp(lambda xi: f(*at[:i], xi, *at[i + 1 :]), (at[i],), (jnp.ones_like(at[i]),))

        return along

    function = jax.jit(function)
    value = None if x else function()
    firsts = []
    seconds = []
    for i in range(len(x)):
        for j in range(i, len(x)):
            (value, first), (_, second) = derivative(derivative(function, i), j)(*x)
            seconds.append(second)
        firsts.append(first)
    return [value, *firsts, *seconds]  # type: ignore[list-item]


def weighted_sums(terms: Sequence[Array], weights: Array) -> Array:
    return sums(ready_to_sum([term * weights for term in terms]))


def sums(terms: Sequence[Array]) -> Array:
    """The sum of each array over its last axis, in one pass that computes what they share only once."""
    zeros = [np.zeros((), terms[0].dtype)] * len(terms)
    last = (terms[0].ndim - 1,)
    return jnp.stack(lax.reduce(list(terms), zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], last))


def unpack(totals: Array, count: int, padded: int | None = None) -> Quadratic:
    """Arrange the summed output of `second_order`, with zeros for parameters from ``count`` up to ``padded``."""
    padded = count if padded is None else padded
    index = np.full((padded + 1, padded), len(totals))
    index[0, :count] = 1 + np.arange(count)
    rows, columns = np.triu_indices(count)
    index[1 + rows, columns] = index[1 + columns, rows] = 1 + count + np.arange(len(rows))
    table = jnp.append(totals, jnp.zeros(1, totals.dtype))[index]
    return totals[0], table[0], table[1:]

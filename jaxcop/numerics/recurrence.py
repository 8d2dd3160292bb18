"""Linear recursions ``y[t] = x[t] + b[0] y[t-1] + b[1] y[t-2] + ...`` from a past of zeros.

Doubling solves them without a loop over time. After a pass, each entry holds the part of its value that comes from the
latest m inputs; the next pass adds entries that lie m, 2 m, ... back, which multiplies m by the radix.
"""

from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxcop.numerics.fusion import joined, stored
from jaxcop.runtime.route import is_wide

Daily = Float[Array, " n"]
Rows = Float[Array, "k n"]

_RADIX = 8
_SCANNED_NUMBERS = 12
"""XLA makes one kernel of a scan whose state is this small, and is a hundred times slower with a larger one."""


def recurrence(coefficients: Float[Array, " q"], inputs: Sequence[Daily], reverse: bool = False) -> list[Daily]:
    """Solve the recursion for each input. With ``reverse`` it runs from the last entry to the first."""
    order = len(coefficients)
    if order == 0:
        return list(inputs)
    rows = joined([series[None] for series in inputs], 0)
    if order == 1:
        return list(_doubled(coefficients[0], rows, reverse))
    if is_wide():
        return list(_doubled_states(coefficients, rows, reverse))
    # Doubling does q**2 times the work of a first-order recursion, which a CPU core would notice.
    group = max(1, _SCANNED_NUMBERS // order)
    return [y for i in range(0, len(rows), group) for y in _scanned(coefficients, rows[i : i + group], reverse)]


@jax.custom_jvp
def discounted(factor: Array, inputs: Rows) -> Rows:
    """Solve ``y[t+1] = x[t] + factor y[t]`` from ``y[0] = 0``, for any number of rows."""
    return _doubled_from_eve(factor, stored(inputs), False)[:, : inputs.shape[-1]]


@partial(discounted.defjvp, symbolic_zeros=True)
def _discounted_tangent(primals: tuple[Array, Rows], tangents: tuple[Array, Rows]) -> tuple[Rows, Rows]:
    """A derivative follows the same recursion, which costs far less than differentiating every pass."""
    sums = discounted(*primals)
    slopes: tuple[Array | int, ...] = sums, 1
    terms = [jnp.multiply(slopes[i], own) for i, own in enumerate(tangents) if not isinstance(own, SymbolicZero)]
    return sums, discounted(primals[0], reduce(jnp.add, terms))


def discounted_back(factor: Array, inputs: Rows) -> Rows:
    """Solve the transpose of `discounted`: ``y[t-1] = x[t] + factor y[t]``, from 0 on the last day."""
    return _doubled_from_eve(factor, stored(inputs), True)[:, 1 : inputs.shape[-1] + 1]


def varying_recurrence(factors: Daily, inputs: Sequence[Daily], reverse: bool = False) -> list[Daily]:
    """Solve ``y[t] = x[t] + factors[t] y[t-1]`` for a few inputs. With ``reverse``, y[t+1] stands for y[t-1]."""
    if is_wide():
        return list(doubled_varying(factors[None], jnp.stack(inputs), reverse))

    def step(past: list[Array], day: tuple[Array, list[Array]]) -> tuple[list[Array], list[Array]]:
        factor, xs = day
        ys = [x + factor * y for x, y in zip(xs, past, strict=True)]
        return ys, ys

    nothing = [jnp.zeros_like(factors[0])] * len(inputs)
    return [stored(y) for y in lax.scan(step, nothing, (factors, list(inputs)), reverse=reverse)[1]]


def doubled_varying(factors: Rows, inputs: Rows, reverse: bool = False) -> Rows:
    """Solve the same without a loop, for any number of rows. The factors have one row, or one for each."""
    length = inputs.shape[-1]
    for stride in (2**k for k in range((length - 1).bit_length())):
        far_factors, far_inputs = (
            _windows(_extended(rows, stride, 0.0, reverse), stride, 2, reverse)[1] for rows in (factors, inputs)
        )
        inputs = stored(inputs + factors * far_inputs)
        factors = stored(factors * far_factors)
    return inputs


def lagged(series: Daily, lag: int, before: Array | float = 0.0) -> Daily:
    """The series as it was ``lag`` steps earlier, and ``before`` where it had not begun."""
    return _extended(series[None], lag, before, False)[0, : len(series)]


def led(series: Daily, lead: int) -> Daily:
    """The series as it will be ``lead`` steps later, and 0 where it has ended."""
    return _extended(series[None], lead, 0.0, True)[0, lead:]


def _extended(rows: Array, count: int, value: Array | float, at_end: bool) -> Array:
    extra = jnp.full((*rows.shape[:-1], count), value, rows.dtype)
    return joined([rows, extra] if at_end else [extra, rows], -1)


def _passes(length: int) -> list[tuple[int, int]]:
    """The stride of each pass, and how many entries it adds up."""
    strides = [_RADIX**k for k in range(length.bit_length()) if _RADIX**k < length]
    return [(stride, min(_RADIX, -(-length // stride))) for stride in strides]


def _windows(padded: Array, stride: int, terms: int, reverse: bool) -> list[Array]:
    """Views that lie 0, 1, ... strides back in time, each shorter than ``padded`` by the reach of the last."""
    length = padded.shape[-1] - (terms - 1) * stride
    views = [padded[..., k * stride : k * stride + length] for k in range(terms)]
    return views if reverse else views[::-1]


def _doubled(factor: Array, inputs: Rows, reverse: bool) -> Rows:
    length = inputs.shape[-1]
    total = _doubled_from_eve(factor, inputs, reverse)
    return total[:, :length] if reverse else total[:, 1 : length + 1]


def _doubled_from_eve(factor: Array, inputs: Rows, reverse: bool) -> Rows:
    """With one coefficient the passes commute. The longest goes first, and leaves the zeros that the others read."""
    length = inputs.shape[-1]
    *shorter, (stride, blocks) = _passes(length) or [(1, 1)]
    if blocks * stride > length:
        inputs = _extended(inputs, blocks * stride - length, 0.0, True)
    total = stored(_over_blocks(factor**stride, inputs.reshape(-1, blocks, stride), reverse).reshape(len(inputs), -1))
    for stride, terms in reversed(shorter):
        total = stored(_horner(factor**stride, _windows(total, stride, terms, reverse)))
    return total


def _horner(factor: Array, terms: list[Array]) -> Array:
    """``terms[0] + factor * terms[1] + factor**2 * terms[2] + ...``"""
    return reduce(lambda later, term: factor * later + term, terms[::-1])


def _over_blocks(factor: Array, blocks: Float[Array, "k blocks m"], reverse: bool) -> Float[Array, "k blocks+1 m"]:
    """The recursion from block to block, after one more block of zeros."""
    count = blocks.shape[1]
    distance = np.arange(count + 1)[None] - np.arange(count)[:, None]
    distance = -distance if reverse else distance - 1
    powers = stored(reduce(jnp.add, [(distance == k).astype(blocks.dtype) * factor**k for k in range(count)]))
    return stored(reduce(jnp.add, [powers[j, None, :, None] * blocks[:, j : j + 1] for j in range(count)]))


def _doubled_states(coefficients: Array, inputs: Rows, reverse: bool) -> Rows:
    """Doubling on the vector of the last q values. With coefficients that are not negative, nothing cancels."""
    order = len(coefficients)
    step = jnp.concatenate([coefficients[None], np.eye(order - 1, order, dtype=inputs.dtype)])
    states = inputs[None]
    for stride, terms in _passes(inputs.shape[-1]):
        power = jnp.eye(order, dtype=inputs.dtype)
        parts = []
        for view in _windows(_extended(states, stride * (terms - 1), 0.0, reverse), stride, terms, reverse):
            parts += [power[:, j, None, None] * row[None] for j, row in enumerate(view)]
            power = _product(step, power)
        states = reduce(jnp.add, parts)
        step = power
    return states[0]


def _product(a: Array, b: Array) -> Array:
    """Of two tiny matrices, by elementwise steps that fuse into one kernel."""
    return reduce(jnp.add, [a[:, j, None] * b[None, j] for j in range(len(b))])


def _scanned(coefficients: Array, inputs: Rows, reverse: bool) -> Rows:
    def step(past: tuple[Array, ...], x: Array) -> tuple[tuple[Array, ...], Array]:
        y = x
        for j in reversed(range(len(past))):
            y = y + factors[j] * past[j]
        return (y, *past[:-1]), y

    factors = list(coefficients)
    nothing = (jnp.zeros_like(inputs[:, 0]),) * len(factors)
    return stored(lax.scan(step, nothing, inputs.T, reverse=reverse)[1].T)

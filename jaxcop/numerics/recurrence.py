"""Linear recursions ``y[t] = x[t] + b[0] y[t-1] + b[1] y[t-2] + ...`` from a past of zeros.

Doubling solves them without a loop over time. After a pass, each entry holds the part of its value that comes from the
latest m inputs; the next pass adds entries that lie m, 2 m, ... back, which multiplies m by the radix.
"""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.numerics.fusion import stored
from jaxcop.runtime.route import is_wide

Series = Float[Array, " n"]

_RADIX = 8
_SCANNED_NUMBERS = 12
"""XLA makes one kernel of a scan whose state is this small, and is a hundred times slower with a larger one."""


def recurrence(coefficients: Float[Array, " q"], inputs: Sequence[Series], reverse: bool = False) -> list[Series]:
    """Solve the recursion for each input. With ``reverse`` it runs from the last entry to the first."""
    order = len(coefficients)
    if order == 0 or not inputs:
        return list(inputs)
    if order == 1:
        return [_doubled(coefficients[0], series, reverse) for series in inputs]
    if is_wide():
        return list(_doubled_states(coefficients, jnp.stack(inputs), reverse))
    # Doubling does q**2 times the work of a first-order recursion, which a CPU core would notice.
    group = max(1, _SCANNED_NUMBERS // order)
    return [y for i in range(0, len(inputs), group) for y in _scanned(coefficients, inputs[i : i + group], reverse)]


def lagged(series: Series, lag: int, before: Array | float = 0.0) -> Series:
    """The series as it was ``lag`` steps earlier, and ``before`` where it had not begun."""
    return _extended(series, lag, before, False)[: len(series)]


def led(series: Series, lead: int) -> Series:
    """The series as it will be ``lead`` steps later, and 0 where it has ended."""
    return _extended(series, lead, 0.0, True)[lead:]


def _extended(series: Array, count: int, value: Array | float, at_end: bool) -> Array:
    extra = jnp.full((*series.shape[:-1], count), value, series.dtype)
    parts = [stored(series), extra] if at_end else [extra, stored(series)]
    return stored(jnp.concatenate(parts, axis=-1))


def _passes(length: int) -> list[tuple[int, int]]:
    """The stride of each pass, and how many entries it adds up."""
    strides = [_RADIX**k for k in range(length.bit_length()) if _RADIX**k < length]
    return [(stride, min(_RADIX, -(-length // stride))) for stride in strides]


def _windows(padded: Array, stride: int, terms: int, reverse: bool) -> list[Array]:
    """Views that lie 0, 1, ... strides back in time, each shorter than ``padded`` by the reach of the last."""
    length = padded.shape[-1] - (terms - 1) * stride
    views = [padded[..., k * stride : k * stride + length] for k in range(terms)]
    return views if reverse else views[::-1]


def _doubled(factor: Array, series: Series, reverse: bool) -> Series:
    passes = _passes(len(series))
    total = _extended(series, sum(stride * (terms - 1) for stride, terms in passes), 0.0, reverse)
    # With one coefficient the passes commute. The longest goes first, since it uses up most of the padding.
    for stride, terms in reversed(passes):
        power = factor**stride
        views = _windows(total, stride, terms, reverse)
        total = stored(reduce(lambda older, view, power=power: power * older + view, views[::-1]))
    return total


def _doubled_states(coefficients: Array, inputs: Float[Array, "k n"], reverse: bool) -> Float[Array, "k n"]:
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
        states, step = reduce(jnp.add, parts), power
    return states[0]


def _product(a: Array, b: Array) -> Array:
    """Of two tiny matrices, by elementwise steps that fuse into one kernel."""
    return reduce(jnp.add, [a[:, j, None] * b[None, j] for j in range(len(b))])


def _scanned(coefficients: Array, inputs: Sequence[Series], reverse: bool) -> list[Series]:
    def step(past: tuple[Array, ...], x: Array) -> tuple[tuple[Array, ...], Array]:
        y = x
        for j in reversed(range(len(past))):
            y = y + factors[j] * past[j]
        return (y, *past[:-1]), y

    factors = list(coefficients)
    columns = jnp.stack([stored(series) for series in inputs], axis=1)
    outputs = lax.scan(step, (jnp.zeros_like(columns[0]),) * len(factors), columns, reverse=reverse)[1]
    return [stored(column) for column in outputs.T]

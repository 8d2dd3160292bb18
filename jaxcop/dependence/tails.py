"""The Schmidt-Stadtmüller estimator of tail dependence, with the plateau rule of Frahm, Junker and Schmidt (2005)."""

import math
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.dependence.concordance import pairwise
from jaxcop.dependence.ranks import as_observations, ranks
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.runtime.tracing import host

Tail = Literal["lower", "upper"]


class TailCurve(NamedTuple):
    """A `TailCurve` holds the estimate at each k = 1..n, and the plateau: its mean, and the first and last k in it (0
    if there is none).
    """

    curve: Array
    estimate: Array
    first: Array
    last: Array


def tail_dependence(x: ArrayLike, tail: Tail = "lower", k: int | None = None) -> Array:
    """Return the (..., d, d) matrix of tail dependence coefficients, for data of shape (..., n, d).

    An entry is the share of the ``k`` most extreme rows of one column that are among the ``k`` most extreme of the
    other. With ``k=None`` it is averaged over the first plateau in k. The estimate is biased upward: 500 rows from a
    Gaussian copula with correlation 0.5, whose coefficient is 0, give about 0.3.
    """
    check_choice(tail, "tail", ("lower", "upper"))
    threshold = None if k is None else np.int32(check_count(k, "k", 1, np.shape(x)[-2] if np.ndim(x) > 1 else 1))
    return pairwise(Partial(tail_coefficient, tail == "upper", threshold), x, ranked=True)


def tail_curve(x: ArrayLike, tail: Tail = "lower") -> TailCurve:
    """Return `tail_dependence` of two columns at every k, with its plateau."""
    check_choice(tail, "tail", ("lower", "upper"))
    values = as_observations(x)
    if values.ndim != 2 or values.shape[1] != 2:
        raise ValueError(f"x must have shape (rows, 2), not {values.shape}. Pick two columns.")
    first, second = ranks(-values if tail == "upper" else values).T
    return plateau(first, second, host(np.ones(len(values), values.dtype)))


def tail_coefficient(upper: bool, k: Array | int | None, first: Array, second: Array, weights: Array) -> Array:
    if upper:
        first, second = (jnp.sum(weights) + 1 - rank for rank in (first, second))
    if k is None:
        return plateau(first, second, weights).estimate
    return jnp.sum(weights * (jnp.maximum(first, second) <= k)) / k + 0 * (first[0] + second[0])


@compiled()
def plateau(first: Array, second: Array, weights: Array) -> TailCurve:
    """Find the plateau from two columns of ranks, whose weights sum to at most their length."""
    size = len(first)
    dtype = first.dtype
    position = jnp.arange(size, dtype=jnp.int32)
    n = jnp.round(jnp.sum(weights)).astype(jnp.int32)
    entry = jnp.clip(jnp.ceil(jnp.maximum(first, second) - 1e-6).astype(jnp.int32) - 1, 0, size - 1)
    curve = jnp.cumsum(jnp.zeros(size, dtype).at[entry].add(weights)) / (position + 1).astype(dtype)
    half = n // 200
    count = n - 2 * half
    length = jnp.sqrt(count.astype(dtype) + 0.5).astype(jnp.int32)
    running = jnp.concatenate([jnp.zeros(1, dtype), jnp.cumsum(curve)])
    smooth = (running[jnp.minimum(position + 2 * half + 1, size)] - running[:-1]) / (2 * half + 1).astype(dtype)
    spread = jnp.std(smooth, ddof=1, where=position < count)
    padded = jnp.pad(smooth, (0, math.isqrt(size) + 1))

    def add(offset: Array, total: Array) -> Array:
        return total + jnp.abs(lax.dynamic_slice_in_dim(padded, offset, size) - smooth)

    flat = (lax.fori_loop(jnp.int32(1), length, add, jnp.zeros(size, dtype)) <= 2 * spread) & (
        position <= count - length
    )
    start = jnp.argmax(flat)
    found = jnp.any(flat)
    mean = jnp.mean(smooth, where=(position >= start) & (position < start + length))
    estimate = jnp.where(found, jnp.minimum(mean, 1), 0) + 0 * (first[0] + second[0])
    return TailCurve(curve, estimate, found * (start + half + 1), found * (start + half + length))

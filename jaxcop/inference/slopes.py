"""How a function of the parameters changes within their uncertainty.

A derivative is no use if the function is rough on that scale: a share of draws has a derivative of 0, and a quantile of
draws that of two order statistics. So a function that draws from a model is averaged over many streams of draws. Any
other has its derivative checked against differences, which stand in for it where they are steady.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from jaxcop.numerics.elementary import eps, matmul
from jaxcop.runtime.batching import run
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.streams import other_draws
from jaxcop.runtime.tracing import Tree, host, is_concrete, library, take
from jaxcop.runtime.xla import on_host

Function = Callable[[Float[Array, " p"]], Float[Array, " k"]]
"""It is a pytree, so that each step here is one program."""
_AT_ONCE = 4
_PROBES = 4
_PROBING_STEPS = np.array([0.125, 0.5, 1.0, 3.0, 10.0])
_LONG_STEPS = np.array([0.75, 2.25, 3.75, 5.25])
"""In standard errors."""
_SMOOTH = 0.01
_STEADY = 0.07
"""The largest relative error that differences may have."""
_FEWEST_STREAMS = 16
_MOST_STREAMS = 256
_PRECISE = 0.03
_NEGLIGIBLE = 0.1
"""Streams are added until a standard error is that precise, and the draws make up only this share of its square."""


class Spread(NamedTuple):
    value: Float[Array, " k"]
    matrix: Float[Array, "k k"]
    is_noisy: Bool[Array, " k"]


def spread_of(
    function: Function, theta: Array, matrix: Float[Array, "p p"], is_known: Bool[Array, " p"]
) -> tuple[Spread, Float[Array, "k p"]]:
    """Return a function's covariance from that of the parameters that have one, and its derivatives in all."""
    slopes, value = _once(Partial(_slopes_and_value, function), theta)
    xp = library(slopes, matrix, is_known)
    if not len(theta):
        return Spread(value, xp.zeros(2 * value.shape, value.dtype), xp.zeros(len(value), bool)), slopes
    root = _root(matrix)
    if _draws(function, theta):
        return _once(Partial(_over_streams, function), theta, value, root), slopes
    exact, probes = _exact_changes(slopes, is_known, root)
    is_rough = _is_rough(_around(function, theta, probes, _PROBING_STEPS), exact)

    def by_differences() -> tuple[Array, Array]:
        return _by_differences(_around(function, theta, xp.asarray(root).T, _LONG_STEPS), exact, is_rough)

    if is_concrete(is_rough):
        changes, is_noisy = by_differences() if np.any(is_rough) else (exact, is_rough)
    else:
        changes, is_noisy = lax.cond(is_rough.any(), by_differences, lambda: (exact, is_rough))
    return Spread(value, _outer(changes), is_noisy), slopes


def _once(function: Callable[..., Tree], *arguments: Array) -> Tree:
    if not on_host():
        return function(*arguments)
    return take(run(function, *take(arguments, None), chunk_size=1, retrace=True), 0)


def _slopes_and_value(function: Function, theta: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda theta: (function(theta),) * 2, has_aux=True)(theta)


@compiled()
def _root(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Return p independent errors of the parameters, as columns."""
    matrix = jnp.nan_to_num(matrix)
    scales = jnp.sqrt(jnp.diagonal(matrix))
    inverse = jnp.where(scales > 0, 1 / scales, 0)
    levels, directions = jnp.linalg.eigh(matrix * inverse[:, None] * inverse[None])
    return scales[:, None] * directions * jnp.sqrt(jnp.maximum(levels, 0))[None]


@compiled()
def _outer(changes: Float[Array, "k p"]) -> Float[Array, "k k"]:
    return matmul(changes, changes.T)


def _draws(function: Function, theta: Array) -> bool:
    with other_draws(host(np.int32(0))) as stream:
        jax.eval_shape(lambda theta: function(theta), theta)
    return stream.was_used


class _Streams(NamedTuple):
    """Each stream's distance from the first value, and then its changes along p independent errors."""

    done: Array
    terms: Float[Array, "streams 1+p k"]

    @property
    def means(self) -> Float[Array, "1+p k"]:
        return self.terms.sum(axis=0) / self.done

    def noise(self, terms: Float[Array, "streams *rest"]) -> Float[Array, "*rest"]:
        """Return the variance of their mean."""
        is_done = jnp.expand_dims(jnp.arange(len(terms)) < self.done, range(1, terms.ndim))
        return jnp.var(terms, axis=0, ddof=1, where=is_done) / self.done

    @property
    def of_draws(self) -> Float[Array, " k"]:
        return self.noise(self.terms[:, 0])

    @property
    def of_parameters(self) -> Float[Array, " k"]:
        """Noise inflates the squares of the means, and is taken out."""
        return jnp.maximum(jnp.sum(self.means[1:] ** 2 - self.noise(self.terms[:, 1:]), axis=0), 0)

    def is_within(self, relative_error: float) -> Bool[Array, " k"]:
        doubt = self.noise(jnp.sum(self.terms[:, 1:] * self.means[None, 1:], axis=1))
        return ~(jnp.sqrt(doubt) > relative_error * (self.of_draws + self.of_parameters))


def _over_streams(function: Function, theta: Array, value: Array, root: Float[Array, "p p"]) -> Spread:
    """Take differences over one standard error each way, on the same draws, in one stream after another."""
    points = theta[None] + jnp.concatenate([jnp.zeros_like(root[:1]), root.T, -root.T])

    def with_one_more(streams: _Streams) -> _Streams:
        number = streams.done.astype(jnp.int32)

        def in_stream(theta: Array) -> Array:
            with other_draws(number):
                return function(theta)

        centre, forward, back = jnp.split(lax.map(in_stream, points), [1, 1 + len(theta)])
        changes = jnp.nanmean(jnp.stack([forward - centre, centre - back]), axis=0)  # one may leave the domain
        return _Streams(
            streams.done + 1, streams.terms.at[number].set(jnp.concatenate([centre - value[None], changes]))
        )

    def needs_more(streams: _Streams) -> Array:
        is_vague = ~streams.is_within(_PRECISE) | (streams.of_draws > _NEGLIGIBLE * streams.of_parameters)
        return (streams.done < _FEWEST_STREAMS) | ((streams.done < _MOST_STREAMS) & is_vague.any())

    nothing = jnp.zeros((_MOST_STREAMS, 1 + len(theta), len(value)), value.dtype)
    streams = lax.while_loop(needs_more, with_one_more, _Streams(jnp.zeros((), value.dtype), nothing))
    products = matmul(streams.means[1:].T, streams.means[1:])
    kept = jnp.sqrt(jnp.nan_to_num(streams.of_parameters / jnp.diagonal(products)))
    matrix = products * kept[:, None] * kept[None] + jnp.diag(streams.of_draws)
    return Spread(value + streams.means[0], matrix, ~streams.is_within(_STEADY))


@compiled()
def _exact_changes(slopes: Array, is_known: Array, root: Array) -> tuple[Float[Array, "k p"], Float[Array, "probes p"]]:
    """Give each entry's change along those errors, by its derivatives; and some directions in which to check them."""
    return matmul(jnp.where(is_known[None], slopes, 0), root), matmul(_signs(len(root), root.dtype), root.T)


def _signs(size: int, dtype: np.dtype) -> np.ndarray:
    return np.random.default_rng(0).choice([-1, 1], (_PROBES, size)).astype(dtype)


@compiled()
def _by_differences(values: Array, exact: Array, is_rough: Array) -> tuple[Float[Array, "k p"], Bool[Array, " k"]]:
    """Replace the changes of the rough entries, and tell which are too rough even for that."""
    forward, back = values
    mean, variance = _mean_slopes(jnp.concatenate([back[::-1], forward]))
    is_steady = variance.sum(axis=0) < _STEADY**2 * jnp.sum(mean**2, axis=0)
    return jnp.where(is_rough[:, None], mean.T, exact), is_rough & ~is_steady


def _mean_slopes(values: Float[Array, "points p k"]) -> tuple[Float[Array, "p k"], Float[Array, "p k"]]:
    """Return the slope at the middle of evenly spaced values, and its variance by the scatter about a steady change."""
    slopes = jnp.diff(values, axis=0) / float(_LONG_STEPS[1] - _LONG_STEPS[0])
    is_known = ~jnp.isnan(slopes + slopes[::-1])
    places = jnp.where(is_known, (np.arange(len(slopes)) - len(slopes) // 2).astype(values.dtype)[:, None, None], 0)
    count = is_known.sum(axis=0)
    mean = jnp.mean(slopes, axis=0, where=is_known)
    centred = jnp.where(is_known, slopes - mean[None], 0)
    trend = jnp.sum(places * centred, axis=0) / jnp.sum(places**2, axis=0)
    return mean, jnp.sum((centred - trend[None] * places) ** 2, axis=0) / ((count - 2) * count)


@compiled()
def _is_rough(values: Float[Array, "2 steps probes k"], exact: Float[Array, "k p"]) -> Bool[Array, " k"]:
    """A smooth function's differences leave its derivative with the square of the step. With none, it is constant."""
    dtype = values.dtype
    signs = _signs(exact.shape[1], dtype)
    rounding = 1e3 * eps(dtype) * jnp.nanmax(jnp.abs(values), axis=(0, 1, 2))
    gaps = _secants(values, _PROBING_STEPS)[:3] - matmul(signs, exact.T)[None]
    expected = gaps[:1] * (_PROBING_STEPS[1:3] / _PROBING_STEPS[0]).astype(dtype)[:, None, None] ** 2
    allowed = (_SMOOTH * jnp.linalg.norm(exact, axis=1) + 64 * rounding)[None, None] + jnp.abs(expected) / 2
    strays = jnp.any(jnp.abs(gaps[1:] - expected) > allowed, axis=(0, 1))
    moves = jnp.nanmax(values, axis=(0, 1, 2)) - jnp.nanmin(values, axis=(0, 1, 2)) > rounding
    return jnp.where(jnp.any(exact != 0, axis=1), strays, moves)


def _around(
    function: Function, theta: Float[Array, " p"], directions: Float[Array, "m p"], steps: np.ndarray
) -> Float[Array, "2 steps m k"]:
    """Return the values at each step forward and back, which are NaN outside the model's domain."""
    lengths = np.stack([steps, -steps]).astype(theta.dtype)
    theta, directions = map(library(theta, directions).asarray, (theta, directions))
    points = (theta[None, None, None] + lengths[..., None, None] * directions[None, None]).reshape(-1, len(theta))
    return run(function, points, retrace=True, chunk_size=_AT_ONCE).reshape(2, len(steps), len(directions), -1)


def _secants(values: Float[Array, "2 steps m k"], steps: np.ndarray) -> Float[Array, "steps m k"]:
    return (values[0] - values[1]) / (2 * steps.astype(values.dtype)[:, None, None])

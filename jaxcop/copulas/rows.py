"""Calling a copula's compiled methods on users' points, for one model or a batch."""

import math
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxcop.core.model import AnyModel, Model, anonymous, dtype_of, is_valid
from jaxcop.core.module import Module, replace
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.blocks import map_blocks
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.devices import platform_for_float64
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import cast, host, is_concrete, is_float, library, poisoned, reshape_leading, to_device
from jaxcop.runtime.xla import on_host

Hook = Callable[..., Array | Probability]
"""A method that takes a `Probability` of shape (d, n), and gives arrays with the rows along their last axis."""
Layout = Callable[[Callable[..., Array], Model, Array], Array]
"""One of the ways to map over rows that `runtime.blocks` has."""


@final
class _AtPoints(Module):
    hook: Hook = eqx.field(static=True)
    extra: tuple

    def __call__(self, model: Model, u: Float[Array, "n d"]) -> Array:
        model = cast(model, u.dtype)
        return poisoned(_as_rows(self.hook(model, Probability.of(u.T), *cast(self.extra, u.dtype))), ~is_valid(model))


@final
class _AtNoise(Module):
    """It feeds a hook the uniforms that belong to some row numbers."""

    hook: Hook = eqx.field(static=True)
    columns: int = eqx.field(static=True)
    key: Array | None
    extra: tuple = ()

    def __call__(self, model: Model, rows: Int[Array, " n"]) -> Array:
        assert self.key is not None
        dtype = dtype_of(model)
        noise = uniforms(self.key, rows, self.columns, dtype)
        model = cast(model, dtype)
        drawn = self.hook(model, noise, *cast(self.extra, dtype))
        return poisoned(_as_rows(drawn, inside=isinstance(drawn, Probability)), ~is_valid(model))


def _as_rows(result: Array | Probability, inside: bool = False) -> Array:
    values = result.value if isinstance(result, Probability) else result
    return (jnp.minimum(values, 1 - jnp.finfo(values.dtype).epsneg) if inside else values).T


def evaluate(model: Model, hook: Hook, u: Float[Array, "... d"], *extra: ArrayLike, by: Layout = map_blocks) -> Array:
    """Call a hook of the model at points whose leading axes match a batch's."""
    model = anonymous(model)
    batch = model.batch_shape
    leading = u.shape[: len(batch)]
    if u.ndim <= len(batch) or any(given not in (1, wanted) for given, wanted in zip(leading, batch, strict=True)):
        raise ValueError(
            f"This is a batch of models with shape {batch}, so u must start with those axes, not {u.shape}. "
            "Add axes of length 1, as in u[None], to give every model the same points."
        )
    points = u.shape[len(batch) : -1]
    rows = library(u).broadcast_to(u, batch + u.shape[len(batch) :]).reshape(*batch, math.prod(points), u.shape[-1])
    method = _AtPoints(hook, extra)
    over_rows = Partial(by, method)
    result = run_over(batch, over_rows, model, rows) if batch else over_rows(model, rows)
    return to_device(reshape_leading(result, len(batch) + 1, batch + points))


def draw(
    model: Model, hook: Hook, key: Array, n: int, columns: int, *extra: ArrayLike, by: Layout = map_blocks
) -> Array:
    """Draw ``n`` rows from a hook that transforms so many ``columns`` of uniforms. Each member has its own stream."""
    model = anonymous(model)
    batch = model.batch_shape
    if key.shape not in ((), batch):
        raise ValueError(f"key must be one key, not an array of shape {key.shape}. Map over keys with jc.batched.")
    check_memory(16 * math.prod(batch) * n * columns, f"{n:,} draws", "Draw in several calls.")
    if not batch:
        return to_device(by(_AtNoise(hook, columns, key, extra), model, host(np.arange(n, dtype=np.int32))))
    template = _AtNoise(hook, columns, None if key.shape else key, extra)
    streams = key if key.shape else np.arange(math.prod(batch), dtype=np.uint32).reshape(batch)
    return to_device(run_over(batch, Partial(_draw_member, template, n), model, streams))


def _draw_member(template: _AtNoise, n: int, model: Model, stream: Array) -> Array:
    """A stream is a key, or a number for the template's key. Splitting that would compile for each batch size."""
    key = stream if template.key is None else jax.random.fold_in(template.key, stream)
    return map_blocks(replace(template, key=key), model, jnp.arange(n, dtype=jnp.int32))


@compiled("hook")
def _measure(hook: Callable[..., Array], model: Model) -> Array:
    dtype = dtype_of(model)
    model = cast(model, dtype)
    return poisoned(cast(hook(model, dtype), dtype), ~is_valid(model))


def measure(model: AnyModel, hook: Callable[[AnyModel, DTypeLike], Array]) -> Array:
    """Call a hook that takes no data, for one model or for each of a batch."""
    model = anonymous(model)
    if model.batch_shape:
        return to_device(run_over(model.batch_shape, Partial(_measure, hook), model))
    return _measure(hook, model)


def beyond_floors(model: Model, hook: Hook, points: Float[Array, "... d"], lay_out: Callable[..., Array]) -> Array:
    """Return a log density whose ``hook`` adds a last axis, with 1 where a probability was floored on the way.

    Concrete points that meet the floor of float32 are taken again in float64. A floor that remains is warned of.
    """
    found = lay_out(model, hook, points)
    if not is_concrete(found) or not on_host():
        return found[..., 0]
    values, floored = np.moveaxis(np.asarray(found), -1, 0)
    if values.dtype == np.float32 and np.any(floored == 1) and (platform := platform_for_float64()):
        with jax.enable_x64(True), jax.default_device(platform):
            wider = jax.tree.map(lambda leaf: np.asarray(leaf, float if is_float(leaf) else None), (model, points))
            exact, still_floored = np.moveaxis(np.asarray(lay_out(wider[0], hook, wider[1])), -1, 0)
        values = np.asarray(np.where(floored == 1, exact, values), np.float32)
        floored = still_floored
    if count := np.sum(floored == 1):
        warn(f"At {count:,} point(s) a probability near 0 or 1 was floored, so the density is inexact there.")
    return to_device(host(values))

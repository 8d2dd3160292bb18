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

from jaxcop.core.model import AnyModel, Model, anonymous, dtype_of
from jaxcop.core.module import Module, replace
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.blocks import map_blocks
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.tracing import cast, host, library, reshape_leading, to_device
from jaxcop.runtime.xla import compiled

Hook = Callable[..., Array | Probability]
"""A method that takes a `Probability` of shape (d, n), and gives arrays with the rows along their last axis."""


@final
class _AtPoints(Module):
    hook: Hook = eqx.field(static=True)
    extra: tuple

    def __call__(self, model: Model, u: Float[Array, "n d"]) -> Array:
        return _as_rows(self.hook(cast(model, u.dtype), Probability.of(u.T), *cast(self.extra, u.dtype)))


@final
class _AtNoise(Module):
    """It feeds a hook the uniforms that belong to some row numbers."""

    hook: Hook = eqx.field(static=True)
    columns: int = eqx.field(static=True)
    key: Array

    def __call__(self, model: Model, rows: Int[Array, " n"]) -> Array:
        dtype = dtype_of(model)
        noise = uniforms(self.key, rows, self.columns, dtype)
        return _as_rows(self.hook(cast(model, dtype), noise), inside=True)


def _as_rows(result: Array | Probability, inside: bool = False) -> Array:
    values = result.value if isinstance(result, Probability) else result
    return (jnp.minimum(values, 1 - jnp.finfo(values.dtype).epsneg) if inside else values).T


def evaluate(model: Model, hook: Hook, u: Float[Array, "... d"], *extra: ArrayLike) -> Array:
    """Call a hook of the model at points whose leading axes match those of a batch."""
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
    result = run_over(batch, Partial(map_blocks, method), model, rows) if batch else map_blocks(method, model, rows)
    return to_device(reshape_leading(result, len(batch) + 1, batch + points))


def draw(model: Model, hook: Hook, key: Array, n: int, columns: int) -> Array:
    """Draw ``n`` rows from a hook that transforms so many ``columns`` of uniforms. Each member has its own stream."""
    model = anonymous(model)
    batch = model.batch_shape
    if key.shape not in ((), batch):
        raise ValueError(f"key must be one key, not an array of shape {key.shape}. Map over keys with jc.batched.")
    check_memory(16 * math.prod(batch) * n * columns, f"{n:,} draws", "Draw in several calls.")
    if not batch:
        return to_device(map_blocks(_AtNoise(hook, columns, key), model, host(np.arange(n, dtype=np.int32))))
    keys = key if key.shape else jax.random.split(key, batch)
    return to_device(run_over(batch, Partial(_draw_member, _AtNoise(hook, columns, keys.ravel()[0]), n), model, keys))


def _draw_member(template: _AtNoise, n: int, model: Model, key: Array) -> Array:
    return map_blocks(replace(template, key=key), model, jnp.arange(n, dtype=jnp.int32))


@compiled("hook")
def _measure(hook: Callable[..., Array], model: Model) -> Array:
    dtype = dtype_of(model)
    return cast(hook(cast(model, dtype), dtype), dtype)


def measure(model: AnyModel, hook: Callable[[AnyModel, DTypeLike], Array]) -> Array:
    """Call a hook that takes no data, for one model or for each of a batch."""
    model = anonymous(model)
    if model.batch_shape:
        return to_device(run_over(model.batch_shape, Partial(_measure, hook), model))
    return _measure(hook, model)

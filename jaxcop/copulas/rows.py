"""Evaluating a model at many rows: in blocks that fit the cache, on all devices, for one model or a batch."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.core.model import Model, Module, anonymous, dtype_of, replace
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.batching import run, run_over
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import cast, is_float, library, pad_rows, reshape_leading, stack, to_device
from jaxcop.runtime.xla import compiled, on_host

BLOCK = 1024
_SMALL_BLOCK = 64
_FEW_BLOCKS = 8


class _Method(Module):
    """Calls a model's hook, by name, on a block of rows."""

    name: str = eqx.field(static=True)
    extra: tuple

    def __call__(self, model: Any, u: Array) -> Any:
        hook = getattr(cast(model, u.dtype), self.name)
        return _as_rows(hook(Probability.of(u.T), *cast(self.extra, u.dtype)))


class _Draw(Module):
    """Feeds the uniforms of the given row numbers to a model's hook."""

    name: str = eqx.field(static=True)
    key: Array
    extra: tuple

    def __call__(self, model: Any, rows: Array) -> Any:
        dtype = dtype_of(model)
        noise = uniforms(self.key, rows, model._noise_dim, dtype)
        return _as_rows(getattr(cast(model, dtype), self.name)(noise, *cast(self.extra, dtype)), inside=True)


def _as_rows(result: Any, inside: bool = False) -> Array:
    values = result.value if isinstance(result, Probability) else result
    return (jnp.minimum(values, 1 - jnp.finfo(values.dtype).epsneg) if inside else values).T


@compiled()
def _call(function: Callable[..., Any], model: Any, block: Array) -> Any:
    return function(model, block)


def block_length() -> int:
    """How many rows are evaluated at once: what fits a core's cache, or what fills an accelerator."""
    return 64 * BLOCK if is_wide() else BLOCK


def map_blocks(function: Callable[..., Any], model: Any, rows: Any) -> Any:
    """``function(model, block)`` over the leading axis of ``rows``."""
    n = len(rows)
    block = block_length()
    if not on_host() and n <= 2 * block:
        return _call(function, model, rows)
    size = _SMALL_BLOCK if n <= _SMALL_BLOCK else BLOCK if n <= _FEW_BLOCKS * BLOCK else block
    count = max(1, -(-n // size))
    blocks = pad_rows(rows, count * size, 0, 0.5 if is_float(rows) else 0).reshape(count, size, *rows.shape[1:])
    if on_host() and count <= _FEW_BLOCKS:
        results = stack([_call(function, model, part) for part in blocks])
    else:
        results = run(Partial(_call, function, model), blocks, chunk_size=_FEW_BLOCKS if is_wide() else None)
    return jax.tree.map(lambda whole: whole[:n], reshape_leading(results, 2, (count * size,)))


def evaluate(model: Model, name: str, u: Any, *extra: Any) -> Array:
    """A hook of the model at points of shape (..., d), whose leading axes match those of a batch."""
    model, batch, method = anonymous(model), model.batch_shape, _Method(name, extra)
    leading = u.shape[: len(batch)]
    if u.ndim <= len(batch) or any(given not in (1, wanted) for given, wanted in zip(leading, batch, strict=True)):
        raise ValueError(
            f"This is a batch of models with shape {batch}, so u must start with those axes, not {u.shape}. "
            "Add axes of length 1, as in u[None], to give every model the same points."
        )
    points = u.shape[len(batch) : -1]
    rows = library(u).broadcast_to(u, batch + u.shape[len(batch) :]).reshape(*batch, math.prod(points), u.shape[-1])
    result = run_over(batch, Partial(map_blocks, method), model, rows) if batch else map_blocks(method, model, rows)
    return to_device(reshape_leading(result, len(batch) + 1, batch + points))


def draw(model: Any, name: str, key: Array, n: int, *extra: Any) -> Array:
    """``n`` rows from a hook that transforms uniforms. Each member of a batch gets its own stream."""
    model, batch = anonymous(model), model.batch_shape
    if key.shape not in ((), batch):
        raise ValueError(f"key must be one key, not an array of shape {key.shape}. Map over keys with jc.batched.")
    check_memory(16 * math.prod(batch) * n * model.dim, f"{n:,} draws", "Draw in several calls.")
    if not batch:
        return to_device(map_blocks(_Draw(name, key, extra), model, np.arange(n, dtype=np.int32)))
    keys = key if key.shape else jax.random.split(key, batch)
    return to_device(run_over(batch, Partial(_draw_member, _Draw(name, keys.ravel()[0], extra), n), model, keys))


def _draw_member(template: _Draw, n: int, model: Any, key: Array) -> Array:
    return map_blocks(replace(template, key=key), model, jnp.arange(n, dtype=jnp.int32))


@compiled("name")
def _measure(name: str, model: Any) -> Any:
    dtype = dtype_of(model)
    return cast(getattr(cast(model, dtype), name)(dtype), dtype)


def measure(model: Model, name: str) -> Any:
    """A hook that takes no data, for one model or each of a batch."""
    model = anonymous(model)
    if model.batch_shape:
        return to_device(run_over(model.batch_shape, Partial(_measure, name), model))
    return _measure(name, model)

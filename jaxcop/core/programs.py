"""One compiled program that maps a function over a chunk of items on every device."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcop.core.tracing import compiler_options
from jaxcop.numerics.implicit import hoisted

_BUFFER_BYTES = 4 << 20
_COMPILER = ThreadPoolExecutor(3)
"""XLA compiles a program on one core, so programs that are asked for together are compiled side by side."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Key:
    """A random key as plain integers, which NumPy can hold."""

    data: Any
    impl: Any = field(metadata={"static": True})


def unwrap_keys(tree: Any) -> Any:
    def unwrap(leaf: Any) -> Any:
        is_key = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return _Key(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key else leaf

    return jax.tree.map(unwrap, tree)


def wrap_keys(tree: Any) -> Any:
    def wrap(node: Any) -> Any:
        return jax.random.wrap_key_data(node.data, impl=node.impl) if isinstance(node, _Key) else node

    return jax.tree.map(wrap, tree, is_leaf=lambda node: isinstance(node, _Key))


@dataclass(frozen=True)
class Code:
    """A callable pytree without its arrays, and the structure of its arguments. Equal ones share a program."""

    structure: Any
    static: tuple
    arguments: Any

    @staticmethod
    def split(function: Any, arguments: Any) -> tuple["Code", list[np.ndarray]]:
        leaves, structure = jax.tree.flatten(unwrap_keys(function))
        static = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        return Code(structure, static, arguments), [np.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]


@partial(jax.jit, static_argnums=0)
def apply(code: Code, shared: list, item: list) -> Any:
    arrays = iter(shared)
    function = code.structure.unflatten([next(arrays) if leaf is None else leaf[1] for leaf in code.static])
    return unwrap_keys(wrap_keys(function)(*wrap_keys(code.arguments.unflatten(item))))


class Program:
    """Each device holds ``capacity`` items and works through as many as it is told, so any batch size fits."""

    def __init__(self, code: Code, shared: tuple, item: tuple, devices: tuple, wide: bool, limit: int, memory: int):  # noqa: ANN204
        self._mesh, self.wide, self.rate = Mesh(np.array(devices), ("items",)), wide, 0.0
        self._split, self._whole = (NamedSharding(self._mesh, PartitionSpec(*axes)) for axes in (["items"], []))
        mapped = jax.shard_map(
            partial(_vectorized if wide else _looped, code),
            mesh=self._mesh,
            in_specs=(PartitionSpec(), PartitionSpec("items"), PartitionSpec("items")),
            out_specs=PartitionSpec("items"),
            check_vma=False,
        )
        program = jax.jit(
            mapped,
            in_shardings=(self._whole, self._split, self._split),
            out_shardings=self._whole if jax.process_count() > 1 else self._split,
            compiler_options=compiler_options(),
        )
        buffer = memory // 4 if wide else min(_BUFFER_BYTES, memory // 4)
        self.capacity = min(limit, _power_of_two(buffer / _bytes(item)))
        while True:
            chunk = [jax.ShapeDtypeStruct((len(devices) * self.capacity, *a.shape), a.dtype) for a in item]
            traced = program.trace(list(shared), chunk, jax.ShapeDtypeStruct((len(devices),), np.int32))
            self.outputs = jax.tree.leaves(traced.out_info)
            self.structure: Any = jax.tree.structure(traced.out_info)
            excess = _bytes(self.outputs) / len(devices) / buffer
            if excess <= 1 or self.capacity == 1:
                self._compiling = _COMPILER.submit(traced.lower().compile)
                excess = self.workspace / memory if wide else 0
                if excess <= 1 or self.capacity == 1:
                    return
            self.capacity = _power_of_two(self.capacity / excess)

    @property
    def workspace(self) -> int:
        """Bytes of working memory. It waits for the compiler."""
        return getattr(self._compiling.result().memory_analysis(), "temp_size_in_bytes", 0)

    def share(self, arrays: list[np.ndarray]) -> list[Array]:
        return [_place(array, self._whole) for array in arrays]

    def run(self, shared: list[Array], items: list[np.ndarray]) -> list[np.ndarray]:
        size, devices = len(items[0]), self._mesh.size
        counts = (size + np.arange(devices, dtype=np.int32)[::-1]) // devices
        starts, slots = np.cumsum(counts) - counts, np.arange(self.capacity)
        # Spare slots repeat a real item, which a vectorised loop finishes as soon as the original.
        source = np.minimum(starts[:, None] + slots, size - 1).ravel()
        chunk = [_place(array if size == len(source) else array[source], self._split) for array in items]
        results = self._compiling.result()(shared, chunk, _place(counts.astype(np.int32), self._split))
        filled = slice(None) if size == len(source) else (slots < counts[:, None]).ravel()
        return [np.asarray(result)[filled] for result in jax.tree.leaves(results)]


@lru_cache(maxsize=128)
def program_for(*arguments: Any, config: tuple) -> Program:
    """``config`` holds the JAX settings that change what is traced."""
    return Program(*arguments)


def loop(function: Callable[..., Any], count: Array, items: Any) -> Any:
    """Map a jitted function over the first ``count`` items, leaving zeros for the rest."""
    return _loop(hoisted(function, *jax.eval_shape(_item, items, 0)), count, items)


def _item(items: Any, i: Any) -> Any:
    return jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, i, keepdims=False), items)


@jax.custom_jvp
def _loop(function: Callable[..., Any], count: Array, items: Any) -> Any:
    def step(i: Array, results: Any) -> Any:
        result = function(*_item(items, i))
        return jax.tree.map(lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, i, 0), results, result)

    size, shapes = len(jax.tree.leaves(items)[0]), jax.eval_shape(lambda: function(*_item(items, 0)))
    empty = jax.tree.map(lambda one: jnp.zeros((size, *one.shape), one.dtype), shapes)
    return lax.fori_loop(np.int32(0), jnp.asarray(count, jnp.int32), step, empty)


@_loop.defjvp
def _loop_derivative(primals: tuple, tangents: tuple) -> tuple:
    """Reverse mode needs a loop of fixed length."""

    def masked(function: Callable[..., Any], count: Array, items: Any) -> Any:
        def skipped(*item: Any) -> Any:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *item))

        places = jnp.arange(len(jax.tree.leaves(items)[0]))
        return lax.map(lambda i: lax.cond(i < count, function, skipped, *_item(items, i)), places)

    return jax.jvp(masked, primals, tangents)


def _looped(code: Code, shared: list, items: list, count: Array) -> Any:
    return _loop.fun(partial(apply, code, shared), count[0], (items,))


def _vectorized(code: Code, shared: list, items: list, count: Array) -> Any:
    return jax.vmap(partial(apply, code, shared))(items)


def _place(array: np.ndarray, sharding: NamedSharding) -> Array:
    if jax.process_count() > 1:
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])
    return jax.device_put(array, sharding)


def _bytes(arrays: Any) -> int:
    return max(1, sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays))


def _power_of_two(at_most: float) -> int:
    return 1 << max(0, int(at_most).bit_length() - 1)

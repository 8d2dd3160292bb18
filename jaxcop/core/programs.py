"""One compiled program that maps a function over a chunk of items on every device."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcop.core.loop import plain_loop
from jaxcop.core.tracing import compiler_options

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


class Program(ABC):
    """Each device holds ``capacity`` items and works through as many as it is told, so any batch size fits."""

    def __init__(
        self, code: Code, shared: tuple, item: tuple, devices: tuple, wide: bool, limit: int, memory: int
    ) -> None:
        self.devices, self.wide, self.rate = devices, wide, 0.0
        program, copies = self._jitted(partial(_vectorized if wide else _looped, code))
        buffer = memory // 4 if wide else min(_BUFFER_BYTES, memory // 4)
        self.capacity = min(limit, _power_of_two(buffer / _bytes(item)))
        while True:
            chunk = [jax.ShapeDtypeStruct((copies * self.capacity, *a.shape), a.dtype) for a in item]
            traced = program.trace(list(shared), chunk, jax.ShapeDtypeStruct((copies,), np.int32))
            self.outputs = jax.tree.leaves(traced.out_info)
            self.structure: Any = jax.tree.structure(traced.out_info)
            excess = _bytes(self.outputs) / copies / buffer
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

    def run(self, shared: list[Array], items: list[np.ndarray]) -> list[np.ndarray]:
        size, devices = len(items[0]), len(self.devices)
        counts = (size + np.arange(devices, dtype=np.int32)[::-1]) // devices
        starts, slots = np.cumsum(counts) - counts, np.arange(self.capacity)
        # Spare slots repeat a real item, which a vectorised loop finishes as soon as the original.
        source = np.minimum(starts[:, None] + slots, size - 1).ravel()
        chunk = items if size == len(source) else [array[source] for array in items]
        return self._execute(shared, chunk, counts.astype(np.int32))

    @abstractmethod
    def share(self, arrays: list[np.ndarray]) -> list[Array]:
        """Place the arrays that all items read."""

    @abstractmethod
    def _jitted(self, function: Callable[..., Any]) -> tuple[Any, int]:
        """The program, and how many devices one call of it serves."""

    @abstractmethod
    def _execute(self, shared: list[Array], chunk: list[np.ndarray], counts: np.ndarray) -> list[np.ndarray]:
        """The results of the first ``counts[i]`` slots of each device i."""


class ShardedProgram(Program):
    """For any devices, in any number of processes."""

    def share(self, arrays: list[np.ndarray]) -> list[Array]:
        return [_place(array, self._whole) for array in arrays]

    def _jitted(self, function: Callable[..., Any]) -> tuple[Any, int]:
        mesh, whole, split = Mesh(np.array(self.devices), ("items",)), PartitionSpec(), PartitionSpec("items")
        self._whole, self._split = NamedSharding(mesh, whole), NamedSharding(mesh, split)
        program = jax.jit(
            jax.shard_map(function, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False),
            in_shardings=(self._whole, self._split, self._split),
            out_shardings=self._whole if jax.process_count() > 1 else self._split,
            compiler_options=compiler_options(),
        )
        return program, mesh.size

    def _execute(self, shared: list[Array], chunk: list[np.ndarray], counts: np.ndarray) -> list[np.ndarray]:
        placed = [_place(array, self._split) for array in chunk]
        results = self._compiling.result()(shared, placed, _place(counts, self._split))
        filled = (np.arange(self.capacity) < counts[:, None]).ravel()
        return [np.asarray(result)[slice(None) if filled.all() else filled] for result in jax.tree.leaves(results)]


class ThreadedProgram(Program):
    """For the cores of one process: a thread each, since partitioning would be a third of the compile time."""

    def share(self, arrays: list[np.ndarray]) -> list[Array]:
        return jax.device_put(arrays)

    def _jitted(self, function: Callable[..., Any]) -> tuple[Any, int]:
        return jax.jit(function, compiler_options=compiler_options()), 1

    def _execute(self, shared: list[Array], chunk: list[np.ndarray], counts: np.ndarray) -> list[np.ndarray]:
        def work(items: list[Array], count: Array, size: int) -> list[np.ndarray]:
            results = jax.tree.leaves(self._compiling.result()(shared, items, count))
            return [np.asarray(result)[:size] for result in results]

        running = []
        for i in np.flatnonzero(counts):
            items = [array[i * self.capacity : (i + 1) * self.capacity] for array in chunk]
            # Placed from this thread, whose JAX settings decide the precision.
            placed, count = jax.device_put((items, counts[i : i + 1]))
            running.append(_workers(len(counts)).submit(work, placed, count, counts[i]))
        return [np.concatenate(parts) for parts in zip(*(job.result() for job in running), strict=True)]


@cache
def _workers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


@lru_cache(maxsize=128)
def program_for(kind: type[Program], *arguments: Any, config: tuple) -> Program:
    """``config`` holds the JAX settings that change what is traced."""
    return kind(*arguments)


def _looped(code: Code, shared: list, items: list, count: Array) -> Any:
    return plain_loop(partial(apply, code, shared), count[0], (items,))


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

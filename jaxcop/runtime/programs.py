"""Compiled programs that map a function over a chunk of items on every device. They serve any batch size."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import final

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree, PyTreeDef

from jaxcop.runtime import store
from jaxcop.runtime.code import Code, apply, result_shapes
from jaxcop.runtime.devices import Device
from jaxcop.runtime.mapping import plain_loop
from jaxcop.runtime.mappings import holding_programs
from jaxcop.runtime.route import Route
from jaxcop.runtime.tracing import Tree, blank, is_resident
from jaxcop.runtime.xla import compiler_options, default_device

_BUFFER_BYTES = 4 << 20
"""What a device's items, or their results, may take in a batch's first program."""
_LOOPED_CAPACITY = 256
_NARROW_CAPACITY = 64
_NARROW_CAPACITY_ON_CPU = 8
_BROADER = 16
"""A broader chunk gains nothing on an H100, since every loop in it lasts as long as its slowest item."""


@dataclass(frozen=True)
class Task:
    """A `Task` holds everything that decides a batch's programs. The size of the batch is no part of it."""

    code: Code
    shared: tuple[jax.ShapeDtypeStruct, ...]
    item: tuple[jax.ShapeDtypeStruct, ...]
    route: Route
    devices: tuple[Device, ...]
    threaded: bool
    """Whether the devices stand for the cores of this process."""
    chunk_size: int | None
    memory: int
    precision: np.dtype

    @property
    def recipe(self) -> tuple:
        """Return what its programs compute. The memory and the chunk size only decide their capacity."""
        return self.code, self.shared, self.item, self.route, self.threaded


class Program(ABC):
    """Each device holds ``capacity`` items. Making one starts its compilation."""

    def __init__(self, task: Task, capacity: int) -> None:
        self.task = task
        self.capacity = capacity
        self.rate = 0.0
        """Items a second, in the latest chunk."""

    @abstractmethod
    def run(self, shared: list[Array], items: list, start: int, stop: int) -> list:
        """Return the results of the items from ``start`` to ``stop``, along their first rows."""

    def executable(self) -> jax.stages.Compiled:
        """It waits for the compiler."""
        return store.finished(self._compiling)

    @cached_property
    def workspace(self) -> int:
        """Return bytes of working memory on each device."""
        return getattr(self.executable().memory_analysis(), "temp_size_in_bytes", 0)

    @abstractmethod
    def share(self, arrays: list[np.ndarray]) -> list[Array]:
        """Place the arrays that all items read."""

    def _compile(self, jit: Callable[[dict], jax.stages.Wrapped], devices: tuple[Device, ...]) -> None:
        """``jit`` takes the compiler's options."""
        copies = len(devices)

        def lower() -> jax.stages.Lowered:
            chunk = [jax.ShapeDtypeStruct((copies * self.capacity, *a.shape), a.dtype) for a in self.task.item]
            counts = jax.ShapeDtypeStruct((copies,), np.int32)
            return jit(compiler_options(devices[0])).lower(list(self.task.shared), chunk, counts)

        self._compiling = store.executable("batch", (self.task.recipe, self.capacity), devices, lower)

    def _shares(self, size: int) -> np.ndarray:
        """Tell how many items each device takes. A wide chunk costs the same however full, so those fill up in turn."""
        place = np.arange(len(self.task.devices))
        if self.task.route is Route.WIDE:
            return np.clip(size - place * self.capacity, 0, self.capacity).astype(np.int32)
        return ((size + place[::-1]) // len(place)).astype(np.int32)

    @property
    def _mapped(self) -> Callable[..., PyTree]:
        return partial(_vectorized if self.task.route is Route.WIDE else _looped, self.task.code)


@final
class ShardedProgram(Program):
    """A `ShardedProgram` serves any devices, in any number of processes."""

    def __init__(self, task: Task, capacity: int) -> None:
        super().__init__(task, capacity)
        mesh = Mesh(np.array(task.devices), ("items",))
        whole = PartitionSpec()
        split = PartitionSpec("items")
        self._whole = NamedSharding(mesh, whole)
        self._split = NamedSharding(mesh, split)
        mapped = jax.shard_map(
            self._mapped, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
        )

        def jit(options: dict) -> jax.stages.Wrapped:
            return jax.jit(
                mapped,
                in_shardings=(self._whole, self._split, self._split),
                out_shardings=self._whole if jax.process_count() > 1 else self._split,
                compiler_options=options,
            )

        self._compile(jit, task.devices)

    def share(self, arrays: list[np.ndarray]) -> list[Array]:
        return _placed(arrays, self._whole)

    def run(self, shared: list[Array], items: list, start: int, stop: int) -> list:
        counts = self._shares(stop - start)
        firsts = start + np.cumsum(counts) - counts
        # Spare slots repeat a real item, which a vectorised loop finishes as soon as the original.
        source = np.minimum(firsts[:, None] + np.arange(self.capacity), stop - 1).ravel()
        full = stop - start == len(source)
        # A slice spares NumPy a copy, but would cost a device a compilation for each start.
        chunk = [array[slice(start, stop) if full and not is_resident(array) else source] for array in items]
        results = jax.tree.leaves(self.executable()(shared, *_placed((chunk, counts), self._split)))
        if self.task.route is Route.WIDE:
            return results
        filled = (np.arange(self.capacity) < counts[:, None]).ravel()
        return [np.asarray(result)[filled] for result in results]


@final
class ThreadedProgram(Program):
    """A `ThreadedProgram` gives each core of one process a thread, since partitioning would be a third of the compile
    time.
    """

    def __init__(self, task: Task, capacity: int) -> None:
        super().__init__(task, capacity)
        self._compile(
            lambda options: jax.jit(self._mapped, compiler_options=options), (default_device(task.devices[0]),)
        )

    def share(self, arrays: list[np.ndarray]) -> list[Array]:
        return jax.device_put(arrays)

    def run(self, shared: list[Array], items: list, start: int, stop: int) -> list:
        counts = self._shares(stop - start)
        firsts = start + np.cumsum(counts) - counts
        program = self.executable()

        def work(i: int) -> list[np.ndarray]:
            rows = slice(firsts[i], firsts[i] + counts[i])
            chunk = [self._filled(array[rows], like) for array, like in zip(items, self.task.item, strict=True)]
            with jax.enable_x64(self.task.precision == np.float64):  # each thread has its own settings
                results = jax.tree.leaves(program(shared, chunk, counts[i : i + 1]))
            return [np.asarray(result)[: counts[i]] for result in results]

        first, *others = np.flatnonzero(counts).tolist()
        running = [_workers(len(counts)).submit(work, i) for i in others]
        return [np.concatenate(parts) for parts in zip(work(first), *(job.result() for job in running), strict=True)]

    def _filled(self, items: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
        chunk = blank((self.capacity, *like.shape), like.dtype)
        chunk[: len(items)] = items
        if self.task.route is Route.WIDE:  # as in a `ShardedProgram`
            chunk[len(items) :] = items[-1]
        return chunk


class Programs:
    """`Programs` holds the one program of a task on the looped route, or its narrow and its broad one on the wide
    route.

    A loop stops after the real items, but a vectorised chunk pays for its spare slots. So small batches take a narrow
    program. Each is compiled when a batch first needs it.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        outputs, structure = result_shapes(task.code, task.shared, task.item, task.devices[0])
        self.structure: PyTreeDef = structure
        self.outputs: list[jax.ShapeDtypeStruct] = outputs
        """The shapes of one item's results."""
        narrow = _NARROW_CAPACITY_ON_CPU if task.devices[0].platform == "cpu" else _NARROW_CAPACITY
        most = task.chunk_size or (narrow if task.route is Route.WIDE else _LOOPED_CAPACITY)
        buffer = min(_BUFFER_BYTES, task.memory // 4)
        self._narrow = min(most, _power_of_two(buffer / max(_bytes(task.item), _bytes(self.outputs))))
        self._most = min(task.chunk_size or sys.maxsize, _BROADER * self._narrow)
        """It falls whenever a device runs out of memory."""
        self._latest = self._narrow
        self._made: dict[int, Program] = {}

    def intended(self, size: int) -> Program:
        """Return the program that a batch of this size gets if the memory allows."""
        is_large = self._task.route is Route.WIDE and 4 * size > self._most * len(self._task.devices)
        return self._of(self._most if is_large else self._narrow)

    def serving(self, size: int) -> Program:
        """Return that one, or a narrower one that fits the memory. On the wide route it waits for the compiler."""
        program = self.intended(size)
        while self._task.route is Route.WIDE and program.workspace > self._task.memory and program.capacity > 1:
            program = self._of(_power_of_two(program.capacity * self._task.memory / program.workspace))
        return program

    def attempt(self, size: int, work: Callable[[Program], Tree]) -> Tree:
        """Do some work with that program, and with one of half the capacity whenever the device runs out of memory.

        That can happen while compiling too, since a GPU's compiler tries its kernels out.
        """
        while True:
            try:
                return work(self.serving(size))
            except jax.errors.JaxRuntimeError as error:
                can_shrink = self._task.route is Route.WIDE and self._latest > 1 and jax.process_count() == 1
                if "RESOURCE_EXHAUSTED" not in str(error) or not can_shrink:
                    raise
                self._most = self._latest // 2

    def _of(self, capacity: int) -> Program:
        self._latest = capacity = min(capacity, self._most)
        if capacity not in self._made:
            self._made[capacity] = self._program(capacity)
        return self._made[capacity]

    def _program(self, capacity: int) -> Program:
        return (ThreadedProgram if self._task.threaded else ShardedProgram)(self._task, capacity)


programs_for = holding_programs(Programs)


@cache
def _workers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


def _looped(code: Code, shared: list, items: list, count: Array) -> PyTree:
    return plain_loop(partial(apply, code, shared), count[0], (items,))


def _vectorized(code: Code, shared: list, items: list, count: Array) -> PyTree:
    return jax.vmap(partial(apply, code, shared))(items)


def _placed(arrays: PyTree, sharding: NamedSharding) -> PyTree:
    if jax.process_count() == 1:
        return jax.device_put(arrays, sharding)
    return jax.tree.map(lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__), arrays)


def _bytes(arrays: Sequence[jax.ShapeDtypeStruct]) -> int:
    return max(1, sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays))


def _power_of_two(at_most: float) -> int:
    return 1 << max(0, int(at_most).bit_length() - 1)

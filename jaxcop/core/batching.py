"""Mapping a function over a leading axis in the way that suits the hardware."""

import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxcop.core.checkpoint import Checkpoint
from jaxcop.core.checks import check_count
from jaxcop.core.loop import loop
from jaxcop.core.programs import (
    Code,
    Program,
    ShardedProgram,
    ThreadedProgram,
    apply,
    program_for,
    unwrap_keys,
    wrap_keys,
)
from jaxcop.core.resources import check_memory, machine_memory
from jaxcop.core.sample import pad_rows
from jaxcop.core.status import warn_about_failures
from jaxcop.core.tracing import default_float, on_host, reshape_leading, take, to_device

_CHUNK_SECONDS = 0.5


def batched(
    function: Callable[..., Any],
    *,
    chunk_size: int | None = None,
    memory: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    devices: Sequence[Any] | Mesh | None = None,
    vectorize: bool | None = None,
) -> Callable[..., Any]:
    """Map a pure function over the leading axis of its arguments, on all devices.

    The result is that of ``jax.vmap(function)``. On a CPU each core loops over its items, so that no item waits for
    the slowest or runs another's branches; an accelerator takes wide vectorised chunks. Under ``jit``, ``vmap`` or
    ``grad`` it is a plain map on the current device.

    Parameters
    ----------
    function
        Takes one item of each argument and returns a pytree of arrays. The arrays of a ``jax.tree_util.Partial`` are
        shared by all items, and can change without a new compilation. As under ``jax.jit``, the global variables that
        a function reads keep the values of its first call.
    chunk_size
        The most items that one device takes at a time.
    memory
        Bytes of working memory per device. The default is a quarter of what there is.
    progress
        Show a progress bar. By default long runs do, in a terminal or a notebook.
    checkpoint
        A folder for finished chunks. Repeating the call resumes from it.
    devices
        Devices or a mesh. The default is every device of every process.
    vectorize
        Force (or forbid) the route that accelerators take.

    Examples
    --------
    >>> mean = lambda key: jc.Clayton(2.0).sample(key, 100).mean()
    >>> jc.batched(mean)(jax.random.split(jax.random.key(0), 50)).shape
    (50,)
    """
    options: dict[str, Any] = {"chunk_size": chunk_size, "memory": memory, "devices": devices, "vectorize": vectorize}

    def mapped(*arguments: Any, **keywords: Any) -> Any:
        call = (Partial(_with_keywords, function), arguments, keywords) if keywords else (function, *arguments)
        results = run(*call, progress=progress, checkpoint=checkpoint, **options)
        warn_about_failures(results)
        return to_device(results)

    return mapped


def run(
    function: Callable[..., Any],
    *arguments: Any,
    chunk_size: int | None = None,
    memory: int | None = None,
    progress: bool | None = False,
    checkpoint: str | os.PathLike | None = None,
    devices: Sequence[Any] | Mesh | None = None,
    vectorize: bool | None = None,
    label: str | None = None,
    rehearsal: bool = False,
) -> Any:
    """`batched` without its warning. On the host the results stay NumPy arrays.

    A ``rehearsal`` only starts the compilation, and gives zeros in the shape of the results.
    """
    size = _leading_size(arguments)
    limit = None if chunk_size is None else check_count(chunk_size, "chunk_size")
    if not on_host():
        return _traced_map(function, arguments, limit, vectorize)
    leaves, structure = jax.tree.flatten(unwrap_keys(arguments))
    items = [np.asarray(leaf) for leaf in leaves]
    code, shared = Code.split(function, structure)
    chosen = tuple(devices.devices.flat if isinstance(devices, Mesh) else devices or jax.devices())
    wide = chosen[0].platform != "cpu" if vectorize is None else vectorize
    limit = limit or (min(4096, 1 << (-(-size // len(chosen)) - 1).bit_length()) if wide else 256)
    budget = _default_memory(chosen) if memory is None else check_count(memory, "memory (bytes)")
    signature = _signature(shared, 0), _signature(items, 1)
    local = devices is None and chosen[0].platform == "cpu" and jax.process_count() == 1 and not wide
    kind = ThreadedProgram if local else ShardedProgram
    program = program_for(kind, code, *signature, chosen, wide, limit, budget, config=(default_float(),))
    if rehearsal:
        zeros = [np.broadcast_to(np.zeros((), out.dtype), (size, *out.shape[1:])) for out in program.outputs]
        return program.structure.unflatten(zeros)
    store = None
    if checkpoint is not None:
        text = apply.lower(code, *map(list, signature)).as_text()
        store = Checkpoint(checkpoint, text, shared, items)
    with _progress_bar(size, progress, label) as bar:
        bar.set_postfix_str("compiling", refresh=bool(progress))
        _check_room(program, size, memory)
        bar.set_postfix_str("", refresh=False)
        bar.unpause()  # compiling says nothing about the time that is left
        results = _work_through(program, shared, items, store, bar)
    return wrap_keys(program.structure.unflatten(results))


def run_over(shape: tuple[int, ...], function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """`run` over any number of leading axes."""
    flat = reshape_leading(unwrap_keys(arguments), len(shape), (math.prod(shape),))
    return reshape_leading(run(function, *wrap_keys(flat), **options), 1, shape)


def run_first(count: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """`run` on the first ``count`` items only, with zeros for the others. The count may be traced."""
    size = _leading_size(arguments)
    if on_host():
        results = run(function, *take(arguments, slice(max(int(count), 1))))
        return jax.tree.map(lambda part: pad_rows(part[: int(count)], size, 0), results)
    return loop(partial(_called, function), count, arguments)


def _check_room(program: Program, size: int, memory: int | None) -> None:
    results = size * sum(math.prod(out.shape[1:]) * out.dtype.itemsize for out in program.outputs)
    # The results alone come first, since the workspace is known only after compiling.
    check_memory(results, f"{size:,} results", "Return less per item, or split the batch.")
    if memory is not None and program.workspace > memory:
        raise ValueError(f"One item alone needs {program.workspace:,} bytes, more than memory={memory:,}. Raise it.")
    check_memory(results + program.workspace, "This batch", "Make each item smaller.")


def _work_through(program: Program, shared: list, items: list, store: Checkpoint | None, bar: Any) -> list[np.ndarray]:
    size, devices, done = len(items[0]), len(program.devices), 0
    results = [_aligned_empty((size, *out.shape[1:]), out.dtype) for out in program.outputs]

    def record(start: int, stop: int, arrays: list[np.ndarray]) -> int:
        for result, array in zip(results, arrays, strict=True):
            result[start:stop] = array
        bar.update(stop - start)
        return stop

    placed = program.share(shared)
    for chunk in store.resume(lambda i: program.run(placed, [array[i : i + 1] for array in items])) if store else ():
        done = record(*chunk)
    while done < size:
        # Short chunks keep the bar moving and Ctrl-C prompt. Processes cannot agree on a clock, so theirs are fixed.
        timed = max(1, int(program.rate * _CHUNK_SECONDS / devices))
        count = program.capacity if program.wide or jax.process_count() > 1 else min(program.capacity, timed)
        stop, began = min(size, done + count * devices), time.perf_counter()
        arrays = program.run(placed, [array[done:stop] for array in items])
        program.rate = (stop - done) / (time.perf_counter() - began)
        if store:
            store.store(done, stop, arrays)
        done = record(done, stop, arrays)
    return results


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX adopts an array that is aligned to 64 bytes without copying it."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


def _with_keywords(function: Callable[..., Any], arguments: tuple, keywords: dict[str, Any]) -> Any:
    return function(*arguments, **keywords)


@jax.jit
def _called(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _traced_map(function: Callable[..., Any], arguments: tuple, limit: int | None, vectorize: bool | None) -> Any:
    wide = jax.default_backend() != "cpu" if vectorize is None else vectorize
    return lax.map(lambda item: function(*item), arguments, batch_size=(limit or 256) if wide else None)


def _leading_size(arguments: tuple) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(arguments)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"A batched function takes arrays with one common, non-empty leading axis, not shapes {shapes}. "
            "Turn a list into an array, and close over whatever all items share."
        )
    return shapes[0][0]


def _signature(arrays: list[np.ndarray], skip: int) -> tuple:
    return tuple(jax.ShapeDtypeStruct(a.shape[skip:], jax.dtypes.canonicalize_dtype(a.dtype)) for a in arrays)


def _default_memory(devices: tuple) -> int:
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit", machine_memory() // len(devices)) // 4


def _progress_bar(size: int, progress: bool | None, label: str | None) -> Any:
    from tqdm import tqdm

    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = (interactive if progress is None else progress) and jax.process_index() == 0
    quiet = {} if shown else {"disable": True}  # and otherwise as TQDM_DISABLE says
    return tqdm(total=size, desc=label, delay=0 if progress else 2, leave=False, unit="", **quiet)

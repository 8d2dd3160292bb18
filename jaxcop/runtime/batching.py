"""Mapping a function over a leading axis in the way that suits the hardware."""

import difflib
import inspect
import math
import os
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, TypedDict, Unpack

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxcop.runtime.checkpoint import Checkpoint, Keeping, gaps
from jaxcop.runtime.code import Code, apply, unwrap_keys, wrap_keys
from jaxcop.runtime.devices import Device, advise_on_precision, devices_in_use
from jaxcop.runtime.digests import program_digest
from jaxcop.runtime.mapping import each
from jaxcop.runtime.memory import check_memory, working_memory
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.notice import is_interactive
from jaxcop.runtime.programs import Program, Programs, Task, programs_for
from jaxcop.runtime.rehearsal import Rehearsal, current_rehearsal, rehearsing, zeros_like
from jaxcop.runtime.results import Results
from jaxcop.runtime.route import Route, current_route, following
from jaxcop.runtime.tracing import Tree, default_float, is_resident, pad_rows, reshape_leading, take, unshared
from jaxcop.runtime.xla import on_host

if TYPE_CHECKING:
    from tqdm import tqdm

_CHUNK_SECONDS = 0.5
_TRACED_WIDTH = 256


class Placement(TypedDict, total=False):
    """These options of `batched` are passed on by every function that batches its own work."""

    chunk_size: int | None
    memory: int | None
    devices: Sequence[Device] | Mesh | None
    vectorize: bool | None


class Batching(Placement, total=False):
    checkpoint: str | os.PathLike | Keeping | None


class Running(Batching, total=False):
    progress: bool | None


def check_options(options: Iterable[str], function: Callable) -> None:
    """Refuse a keyword that belongs neither to the function nor to `batched`, and name the nearest that does."""
    passed_on = Running.__optional_keys__
    for name in sorted(set(options) - passed_on):
        known = [*inspect.signature(function).parameters, *passed_on]
        nearest = difflib.get_close_matches(name, known, 1, 0)[0]
        raise TypeError(f"There is no argument {name!r}. Did you mean {nearest!r}?")


def run(
    function: Callable[..., Tree],
    *arguments: PyTree,
    chunk_size: int | None = None,
    memory: int | None = None,
    progress: bool | None = False,
    checkpoint: str | os.PathLike | Keeping | None = None,
    devices: Sequence[Device] | Mesh | None = None,
    vectorize: bool | None = None,
    label: str | None = None,
    retrace: bool = False,
) -> Tree:
    """Do what `batched` does, without its warning. Results are NumPy arrays, but for large ones on an accelerator.

    ``retrace`` is for a user's function, which may read values that have changed since its last call.
    """
    size = _leading_size(arguments)
    limit = None if chunk_size is None else check_count(chunk_size, "chunk_size")
    forced = None if vectorize is None else Route.WIDE if vectorize else Route.LOOP
    if not on_host():
        with following(forced) if forced else nullcontext():
            return each(function, *unshared(arguments), width=limit or _TRACED_WIDTH)
    chosen = devices_in_use(devices)
    advise_on_precision(chosen[0])
    leaves, structure = jax.tree.flatten(unwrap_keys(arguments))
    items = [leaf if is_resident(leaf) else np.asarray(leaf) for leaf in leaves]
    code, shared = Code.split(function, structure)
    route = forced or current_route(chosen[0].platform)
    threaded = devices is None and chosen[0].platform == "cpu" and jax.process_count() == 1
    if threaded and route is Route.WIDE:
        # A batched LAPACK call waits for XLA's other threads, so one on every core at once would never end.
        chosen = chosen[:1]
    if retrace:
        with following(route), rehearsing(None):
            code = code.retraced(_signature(shared, 0), _signature(items, 1))
    task = Task(
        code=code,
        shared=_signature(shared, 0),
        item=_signature(items, 1),
        route=route,
        devices=chosen,
        threaded=threaded,
        chunk_size=limit,
        memory=working_memory(chosen) if memory is None else check_count(memory, "memory (bytes)"),
        precision=default_float(),
    )
    with following(task.route):
        programs = programs_for(task)
        if step := current_rehearsal():
            return _rehearsed(programs, size, step)
        result_bytes = size * sum(out.size * out.dtype.itemsize for out in programs.outputs)
        check_memory(result_bytes, f"{size:,} results", "Return less per item, or split the batch.", chosen)
        store = None if checkpoint is None else Checkpoint(checkpoint, _computation(task), shared, items)

        def work(program: Program) -> Results:
            _check_workspace(program, result_bytes, memory)
            bar.set_postfix_str("", refresh=False)
            bar.update(-bar.n)
            bar.unpause()  # compiling says nothing about the time that is left
            results = Results(size, programs.outputs, chosen[0])
            _work_through(program, shared, items, results, store, bar)
            return results

        with progress_bar(size, progress, label) as bar:
            bar.set_postfix_str("compiling", refresh=bool(progress))
            results = programs.attempt(size, work)
    return wrap_keys(programs.structure.unflatten(results.arrays))


def run_over(
    shape: tuple[int, ...],
    function: Callable[..., Tree],
    *arguments: PyTree,
    progress: bool | None = False,
    **options: Unpack[Batching],
) -> Tree:
    """Do a `run` over any number of leading axes."""
    flat = reshape_leading(unwrap_keys(arguments), len(shape), (math.prod(shape),))
    return reshape_leading(run(function, *wrap_keys(flat), progress=progress, **options), 1, shape)


def run_first(count: Array | int, function: Callable[..., Tree], *arguments: PyTree, width: int | None = None) -> Tree:
    """Apply `each` on the first ``count`` items, which on the host is a `run` on all devices."""
    if not on_host():
        return each(function, *arguments, count=count, width=width)
    results = run(function, *take(arguments, slice(max(int(count), 1))))
    return jax.tree.map(lambda part: pad_rows(part[: int(count)], _leading_size(arguments), 0), results)


def _rehearsed(programs: Programs, size: int, step: Rehearsal) -> PyTree:
    program = programs.intended(size) if step is Rehearsal.FIRST_PROGRAM else programs.serving(size)
    if step is Rehearsal.COMPILED:
        program.executable()
    return programs.structure.unflatten(zeros_like(programs.outputs, (size,)))


def _computation(task: Task) -> str:
    """Digest what the task computes, in the same way on every device and route, so that a checkpoint can move."""
    with following(Route.LOOP):
        traced = apply.trace(task.code, list(task.shared), list(task.item))
        return program_digest(traced.lower(lowering_platforms=("cpu",)).as_text())


def _check_workspace(program: Program, result_bytes: int, memory: int | None) -> None:
    one_at_a_time = program.capacity == 1 or program.task.route is Route.LOOP
    if memory is not None and program.workspace > memory and one_at_a_time:
        raise ValueError(f"One item alone needs {program.workspace:,} bytes, more than memory={memory:,}. Raise it.")
    check_memory(result_bytes + program.workspace, "This batch", "Make each item smaller.", program.task.devices)


def _work_through(
    program: Program, shared: list, items: list, results: Results, store: Checkpoint | None, bar: "tqdm"
) -> None:
    size = len(items[0])
    devices = len(program.task.devices)
    compute = partial(program.run, program.share(unshared(shared)), items)
    finished = []
    for start, stop, arrays in (
        store.resume(compute, program.capacity * devices, results.outputs, size) if store else ()
    ):
        results.write(start, stop, arrays)
        finished.append((start, stop))
        bar.update(stop - start)
    for start, end in gaps(finished, size):
        while start < end:
            began = time.perf_counter()
            stop = min(end, start + _chunk_length(program) * devices)
            arrays = compute(start, stop)
            results.write(start, stop, arrays)
            program.rate = (stop - start) / (time.perf_counter() - began)
            if store:
                store.store(start, stop, arrays)
            bar.update(stop - start)
            start = stop


def _chunk_length(program: Program) -> int:
    """Return the items per device. Short chunks keep the bar moving and Ctrl-C prompt."""
    # A wide chunk takes as long however full it is, and processes cannot agree on a clock.
    if program.task.route is Route.WIDE or jax.process_count() > 1:
        return program.capacity
    return int(np.clip(program.rate * _CHUNK_SECONDS / len(program.task.devices), 1, program.capacity))


def _leading_size(arguments: tuple) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(arguments)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"A batched function takes arrays with one common, non-empty leading axis, not shapes {shapes}. "
            "Turn a list into an array, and close over whatever all items share."
        )
    return shapes[0][0]


def _signature(arrays: Sequence[Array | np.ndarray], skip: int) -> tuple:
    return tuple(jax.ShapeDtypeStruct(a.shape[skip:], jax.dtypes.canonicalize_dtype(a.dtype)) for a in arrays)


def progress_bar(size: int | None, progress: bool | None, label: str | None) -> "tqdm":
    from tqdm import tqdm

    shown = (is_interactive() if progress is None else progress) and jax.process_index() == 0
    quiet = {} if shown else {"disable": True}  # and otherwise as TQDM_DISABLE says
    return tqdm(total=size, desc=label, delay=0 if progress else 2, leave=False, unit="", **quiet)

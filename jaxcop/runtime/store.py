"""Stored programs: what one process has compiled, a later one only loads.

An executable is stored under a digest of what it computes, so it outlives edits and upgrades. For built-in code a small
index entry leads from the call to that digest, which also spares the tracing until the source changes.
"""

import io
import pickle
import pkgutil
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import jax

from jaxcop.runtime import xla
from jaxcop.runtime.cache import Cache
from jaxcop.runtime.devices import Device
from jaxcop.runtime.identity import Foreign, executable_name, module_states, program_name
from jaxcop.runtime.mappings import make_room
from jaxcop.runtime.memory import usable_cores
from jaxcop.runtime.notice import compiling
from jaxcop.runtime.rehearsal import is_guessing, rehearse_expected, rehearsing

Value = TypeVar("Value")

_COMPILER = ThreadPoolExecutor(4)
"""XLA does most of a program's work on one core, so programs that are asked for together are compiled side by side."""
_GUESSER = ThreadPoolExecutor(max(1, min(4, usable_cores() - 1)))
_IN_USE: list[Cache] = []


def keep_programs_in(cache: Cache | None) -> None:
    _IN_USE[:] = [cache] if cache else []


def cache_in_use() -> Cache | None:
    return _IN_USE[0] if _IN_USE else None


def _usable_cache() -> Cache | None:
    return None if jax.process_count() > 1 or xla.has_mesh() or not xla.HAS_INTERNALS else cache_in_use()


@dataclass(frozen=True)
class _Entry:
    """What is known of one call of built-in code, for as long as jaxcop's source stays as it is."""

    cache: Cache
    name: str
    modules: dict[str, str]

    @staticmethod
    def of(label: str, recipe: object, devices: tuple[Device, ...]) -> "_Entry | None":
        if (cache := _usable_cache()) is None:
            return None
        try:
            return _Entry(cache, f"{label}-{program_name(recipe, devices)}", module_states())
        except (Foreign, OSError):
            return None

    def read(self) -> Any:
        content = self.cache.read(self.name)
        if content is None:
            return None
        modules, value = pickle.loads(content)
        # A module that is not imported yet is as its source says, and so is the one that the entry knew.
        return value if all(modules.get(name, state) == state for name, state in self.modules.items()) else None

    def write(self, value: object) -> None:
        # A full or read-only disk, or a result that cannot be stored, only costs the next process time.
        with suppress(OSError, pickle.PicklingError, AttributeError, TypeError):
            content = io.BytesIO()
            _Pickler(content).dump((self.modules, value))
            if pickle.loads(content.getvalue())[1] == value:
                self.cache.write(self.name, content.getvalue())


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        marker = xla.marker_name(value)
        return (pkgutil.resolve_name, (marker,)) if marker else NotImplemented


def remembered(label: str, recipe: object, devices: tuple[Device, ...], trace: Callable[[], Value]) -> Value:
    """Return what ``trace`` finds out, such as shapes. The ``recipe`` must hold all that it reads."""
    entry = _Entry.of(label, recipe, devices)
    if entry and (found := entry.read()) is not None:
        return found
    with compiling(), rehearsing(None), xla.preparing_program():
        value = trace()
    if entry:
        entry.write(value)
    return value


def executable(
    label: str, recipe: object, devices: tuple[Device, ...], lower: Callable[[], jax.stages.Lowered]
) -> Future[jax.stages.Compiled]:
    """Load a program, or start to compile and store it. The ``recipe`` must hold all that ``lower`` reads."""
    make_room()
    entry = _Entry.of(label, recipe, devices)
    if entry and (found := entry.read()) and (program := _loaded(entry.cache, found[0], found[1], devices)):
        loaded: Future = Future()
        loaded.set_result(program)
        return loaded
    with compiling(), rehearsing(None), xla.preparing_program():
        lowered = lower()
    cache = _usable_cache()
    compiler = _GUESSER if is_guessing() else _COMPILER
    if cache is None or not xla.can_be_stored(lowered):
        return compiler.submit(lowered.compile)
    name = f"executable-{executable_name(lowered, devices)}"
    trees = lowered.in_tree, lowered.out_tree
    if entry:
        entry.write((name, trees))
    return compiler.submit(lambda: _loaded(cache, name, trees, devices) or _compile_and_store(lowered, cache, name))


def finished(program: Future[jax.stages.Compiled]) -> jax.stages.Compiled:
    if not program.done():
        with compiling():
            rehearse_expected()
            return program.result()
    return program.result()


def _loaded(cache: Cache, name: str, trees: tuple, devices: tuple[Device, ...]) -> jax.stages.Compiled | None:
    if content := cache.read(name):
        with suppress(jax.errors.JaxRuntimeError):  # as for a device that the runtime does not take for the same
            return xla.deserialized(content, trees[0], trees[1], devices)
    return None


def _compile_and_store(lowered: jax.stages.Lowered, cache: Cache, name: str) -> jax.stages.Compiled:
    program = xla.compiled_afresh(lowered)
    if content := xla.serialized(program):
        with suppress(OSError):  # a full or read-only disk only costs the next process time
            cache.write(name, content)
    return program

"""Stored programs: what one process has traced and compiled of built-in code, a later one only loads."""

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
from jaxcop.runtime.identity import Foreign, module_states, program_name
from jaxcop.runtime.notice import compiling
from jaxcop.runtime.rehearsal import rehearsing

Value = TypeVar("Value")

_COMPILER = ThreadPoolExecutor(4)
"""XLA does most of a program's work on one core, so programs that are asked for together are compiled side by side."""
_IN_USE: list[Cache] = []


def keep_programs_in(cache: Cache | None) -> None:
    _IN_USE[:] = [cache] if cache else []


def cache_in_use() -> Cache | None:
    return _IN_USE[0] if _IN_USE else None


@dataclass(frozen=True)
class _Entry:
    cache: Cache
    name: str
    modules: dict[str, str]

    @staticmethod
    def of(label: str, recipe: object, devices: tuple[Device, ...]) -> "_Entry | None":
        if not _IN_USE or jax.process_count() > 1 or xla.has_mesh():
            return None
        try:
            return _Entry(_IN_USE[0], f"{label}-{program_name(recipe, devices)}", module_states())
        except (Foreign, OSError):
            return None

    def read(self) -> Any:
        content = self.cache.read(self.name)
        if content is None:
            return None
        modules, value = pickle.loads(content)
        # A module that is not imported yet is as its source says, and so is the one that the entry knew.
        return value if all(modules.get(name, state) == state for name, state in module_states().items()) else None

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
    """Give what ``trace`` finds out, such as shapes. The ``recipe`` must hold all that it reads."""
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
    entry = _Entry.of(label, recipe, devices)
    if entry and (found := entry.read()) is not None:
        with suppress(jax.errors.JaxRuntimeError):  # as for a device that the runtime does not take for the same
            loaded: Future = Future()
            loaded.set_result(xla.deserialized(found, devices))
            return loaded
    with compiling(), rehearsing(None), xla.preparing_program():
        lowered = lower()
    return _COMPILER.submit(_compile_and_store, lowered, entry)


def finished(program: Future[jax.stages.Compiled]) -> jax.stages.Compiled:
    if not program.done():
        with compiling():
            return program.result()
    return program.result()


def _compile_and_store(lowered: jax.stages.Lowered, entry: _Entry | None) -> jax.stages.Compiled:
    if entry is None:
        return lowered.compile()
    program = xla.compiled_afresh(lowered)
    if stored := xla.serialized(program):
        entry.write(stored)
    return program

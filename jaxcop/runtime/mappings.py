"""Dropping old programs. Each kernel maps memory, and XLA crashes at Linux's limit on a process's mappings."""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import jax

Function = TypeVar("Function", bound=Callable)

_MAPPINGS = Path("/proc/self/maps")
_LIMIT = Path("/proc/sys/vm/max_map_count")
_MOST_MAPPINGS = 40_000
"""Where the limit is far higher, this still bounds the memory that programs take."""
_MOST_PER_PROGRAM = 4_000
_AT_MOST_IN_USE = [0]
"""Listing the mappings is slow, so they are counted only when this bound on them is too high."""
_CLEARERS: list[Callable[[], None]] = []


def holding_programs(function: Function) -> Function:
    """Cache the results of a function until room is needed."""
    cached = lru_cache(maxsize=2048)(function)
    _CLEARERS.append(cached.cache_clear)
    return cached  # type: ignore[return-value]


def make_room() -> None:
    """Forget every program if the mappings are running out. Those that are needed again are loaded from the disk."""
    _AT_MOST_IN_USE[0] += _MOST_PER_PROGRAM
    with suppress(OSError):  # not Linux
        allowed = min(_MOST_MAPPINGS, int(_LIMIT.read_text()) * 0.6)
        if _AT_MOST_IN_USE[0] <= allowed or _count() <= allowed - _MOST_PER_PROGRAM:
            return
        for clear in _CLEARERS:
            clear()
        gc.collect()
        if _count() > allowed / 2:  # only then, since JAX also forgets its traces
            jax.clear_caches()
            gc.collect()


def _count() -> int:
    _AT_MOST_IN_USE[0] = _MAPPINGS.read_bytes().count(b"\n")
    return _AT_MOST_IN_USE[0]

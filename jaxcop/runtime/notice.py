"""Telling a person at a terminal or in a notebook that a slow call is compiling."""

import math
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_PATIENCE_SECONDS = 2.0
_PAUSE_SECONDS = 1.0
"""Compilations that are closer together than this count as one."""
_NOTICE = "jaxcop is compiling for this kind of call. The next such call will be fast."


@dataclass
class _Spell:
    began: float = -math.inf
    ended: float = -math.inf
    depth: int = 0
    told: bool = False


_SPELL = _Spell()


def is_at_prompt() -> bool:
    """Tell whether this is a notebook or a Python prompt, where more calls will follow."""
    return "ipykernel" in sys.modules or hasattr(sys, "ps1")


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def compiling() -> Iterator[None]:
    """Open a context that says so, once, if compiling goes on for long. ``TQDM_DISABLE`` silences it."""
    if _SPELL.depth or not is_interactive() or os.environ.get("TQDM_DISABLE"):
        yield
        return
    now = time.monotonic()
    if now - _SPELL.ended > _PAUSE_SECONDS:
        _SPELL.began = now
        _SPELL.told = False
    timer = threading.Timer(_SPELL.began + _PATIENCE_SECONDS - now, _tell)
    timer.start()
    _SPELL.depth += 1
    try:
        yield
    finally:
        timer.cancel()
        _SPELL.depth -= 1
        _SPELL.ended = time.monotonic()


def _tell() -> None:
    if not _SPELL.told:
        _SPELL.told = True
        print(_NOTICE, file=sys.stderr, flush=True)

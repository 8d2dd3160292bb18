"""The library's warning, and the errors for options that are out of range."""

import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LISTENERS: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())
_IS_SILENT: ContextVar[bool] = ContextVar("is_silent", default=False)


class JaxcopWarning(UserWarning):
    """A result was returned, but something about the input or the fit deserves a look."""


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Return a list that gains each warning of this context, so that a result can keep them."""
    said: list[str] = []
    token = _LISTENERS.set((*_LISTENERS.get(), said))
    try:
        yield said
    finally:
        _LISTENERS.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    token = _IS_SILENT.set(True)
    try:
        yield
    finally:
        _IS_SILENT.reset(token)


def warn(message: str) -> None:
    if _IS_SILENT.get():
        return
    for said in _LISTENERS.get():
        said.append(message)
    frame = sys._getframe()
    depth = 1
    while frame.f_back and (frame.f_code.co_filename.startswith(_PACKAGE) or "equinox" in frame.f_code.co_filename):
        frame = frame.f_back
        depth = depth + 1
    warnings.warn(message, JaxcopWarning, stacklevel=depth)


def check_count(value: object, name: str, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        shown = f"an array of {value.dtype}" if isinstance(value, jax.Array) else repr(value)
        raise ValueError(f"{name} must be a whole number {limits}, not {shown}.")
    return int(value)


def check_number(value: object, name: str, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not least <= value <= most:
        raise ValueError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}.")
    return float(value)


def check_choice(value: object, name: str, choices: Iterable[object]) -> None:
    choices = list(choices)
    if not isinstance(value, str | int | np.integer | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")

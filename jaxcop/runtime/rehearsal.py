"""Going through a job without running it, so that its programs are compiled side by side."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import Enum, auto
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcop.runtime.messages import silenced
from jaxcop.runtime.xla import on_host

Result = TypeVar("Result")


class Rehearsal(Enum):
    """A `Rehearsal` says how far to go in compiling a batch.

    Batches that take each step together compile side by side.
    """

    FIRST_PROGRAM = auto()
    FINAL_PROGRAM = auto()
    COMPILED = auto()


_REHEARSAL: ContextVar[Rehearsal | None] = ContextVar("rehearsal", default=None)
_EXPECTED: ContextVar[tuple[list[tuple[Callable[[], object], bool]], ...]] = ContextVar("expected", default=())
_IS_GUESS: ContextVar[bool] = ContextVar("is_guess", default=False)


@contextmanager
def rehearsing(step: Rehearsal | None) -> Iterator[None]:
    """Open a context in which no program runs, and each gives zeros in the shape of its results.

    None suspends it, as tracing must: a zero that a trace takes for a real value would stay in the program.
    """
    token = _REHEARSAL.set(step)
    try:
        yield
    finally:
        _REHEARSAL.reset(token)


def current_rehearsal() -> Rehearsal | None:
    return _REHEARSAL.get()


def rehearse(job: Callable[[], object]) -> None:
    """Hand every program of a job to the compiler. What the job does must not depend on their values."""
    if not on_host() or current_rehearsal():
        return
    for step in (Rehearsal.FIRST_PROGRAM, Rehearsal.FINAL_PROGRAM):
        with rehearsing(step), silenced():  # a warning would be about no real result
            job()


@contextmanager
def expecting(job: Callable[[], object], is_guess: bool = False) -> Iterator[None]:
    """Open a context that rehearses a job the first time that it would wait for the compiler.

    A job that ``is_guess`` is one that the user is likely to ask for next. Its programs leave a core to the others.
    """
    token = _EXPECTED.set(([(job, is_guess)], *_EXPECTED.get()))
    try:
        yield
    finally:
        _EXPECTED.reset(token)


def side_by_side(job: Callable[[], Result]) -> Result:
    """Run a job of several programs. If one has to be compiled, the others are compiled with it."""
    with expecting(job):
        return job()


def rehearse_expected() -> None:
    for pending in () if current_rehearsal() else _EXPECTED.get():
        if pending:
            job, is_guess = pending.pop()
            token = _IS_GUESS.set(is_guess)
            try:
                with suppress(Exception), np.errstate(all="ignore"):  # zeros may break a job; a real fault recurs
                    rehearse(job)
            finally:
                _IS_GUESS.reset(token)


def is_guessing() -> bool:
    return _IS_GUESS.get()


def zeros_like(shapes: PyTree, leading: tuple[int, ...] = ()) -> PyTree:
    return jax.tree.map(lambda like: np.broadcast_to(np.zeros((), like.dtype), (*leading, *like.shape)), shapes)

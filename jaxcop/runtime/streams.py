"""Running a user's function again with other random draws, although it holds its own key."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import jax
from jax import Array


@dataclass
class Stream:
    number: Array
    was_used: bool = False


_current: ContextVar[Stream | None] = ContextVar("stream", default=None)


@contextmanager
def other_draws(number: Array) -> Iterator[Stream]:
    """Mix this number into every key that the library is given meanwhile."""
    stream = Stream(number)
    token = _current.set(stream)
    try:
        yield stream
    finally:
        _current.reset(token)


def in_current_stream(key: Array) -> Array:
    if (stream := _current.get()) is None:
        return key
    stream.was_used = True
    return jax.vmap(jax.random.fold_in, (0, None))(key.ravel(), stream.number).reshape(key.shape)

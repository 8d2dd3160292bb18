"""Immutable pytrees that compare by value, and batches of them."""

import dataclasses
from abc import abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxcop.runtime.tracing import Index, is_concrete, take

AnyModule = TypeVar("AnyModule", bound=eqx.Module)


class Module(eqx.Module):
    """This base makes a pytree hashable, so that ``jax.jit`` accepts its bound methods."""

    def _identity(self) -> Hashable:
        leaves, structure = jax.tree.flatten(self)
        return structure, tuple(_leaf_identity(leaf) for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Module) and type(other) is type(self) and self._identity() == other._identity()


def _leaf_identity(leaf: object) -> Hashable:
    if not eqx.is_array_like(leaf) or not is_concrete(leaf):
        return id(leaf)
    array = np.asarray(leaf)
    return array.shape, array.dtype.str, array.tobytes()


def assemble(cls: type[AnyModule], /, **values: object) -> AnyModule:
    """Make an instance without its constructor's checks. Only a field with a default may be left out."""
    fields = {field.name: field for field in dataclasses.fields(cls)}
    if unknown := values.keys() - fields.keys():
        raise TypeError(f"{cls.__name__} has no field {min(unknown)!r}. Its fields are {', '.join(fields)}.")
    instance = object.__new__(cls)
    for name, field in fields.items():
        if name not in values and not has_default(field):
            raise TypeError(f"{cls.__name__} needs a value for its field {name!r}.")
        object.__setattr__(instance, name, values[name] if name in values else _default(field))
    return instance


def has_default(field: dataclasses.Field) -> bool:
    return field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING


def _default(field: dataclasses.Field) -> object:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def replace(module: AnyModule, /, **changes: object) -> AnyModule:
    """Copy a module with some fields changed, without its constructor's checks."""
    values = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return assemble(type(module), **(values | changes))


class Batchable(Module):
    """A subclass stands for one thing, or for a batch of them from a batched fit or from ``vmap``."""

    @property
    @abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """Return the leading axes that every array shares, which are ``()`` for one thing."""

    def __getitem__(self, index: Index) -> Self:
        if len(index if isinstance(index, tuple) else (index,)) > len(self.batch_shape):
            raise IndexError(f"Too many indices for a {type(self).__name__} with batch shape {self.batch_shape}.")
        return take(self, index)._presented()

    def __iter__(self) -> Iterator[Self]:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is not a batch, so it cannot be iterated over.")
        return (self[i] for i in range(self.batch_shape[0]))

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is not a batch, so it has no length.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def _presented(self) -> Self:
        """Return the form that users see, which is `_compacted` wherever that is possible."""
        return self._compacted() if is_concrete(self) and not self.batch_shape else self

    def _compacted(self) -> Any:
        """Return the plainest equivalent of one concrete member, without the padding that compiled code needs."""
        return self

    def _require_single(self, action: str) -> None:
        """Raise unless this is one member with concrete values."""
        if self.batch_shape:
            raise ValueError(f"{action} takes one model, not a batch of shape {self.batch_shape}. Index it first.")
        if not is_concrete(self):
            raise ValueError(f"{action} needs concrete values. Call it outside jit, vmap and grad.")


@dataclass(frozen=True)
class Constant(Generic[AnyModule]):
    """A `Constant` keeps a module whole in a static field, where its values are part of the compiled program."""

    value: AnyModule


def holds_numbers(*fields: object, kinds: str = "f") -> bool:
    """Tell whether these fields can be printed as what they are, which those of a gradient or a mask cannot."""
    return all(eqx.is_array(field) and is_concrete(field) and np.asarray(field).dtype.kind in kinds for field in fields)


def show(value: object) -> str:
    """Print a parameter briefly."""
    if not is_concrete(value) or not eqx.is_array_like(value) or np.asarray(value).dtype.kind not in "fiub":
        return repr(value)
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array.item():.6g}"
    return "[" + ", ".join(map(show, array)) + "]" if array.size <= 9 else f"<array {array.shape}>"

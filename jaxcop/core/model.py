"""Immutable pytrees that compare by value, and batches of them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.runtime.tracing import default_float, is_concrete, is_float, take

AnyModule = TypeVar("AnyModule", bound=eqx.Module)


class Module(eqx.Module):
    """Hashable, so that ``jax.jit`` accepts its bound methods."""

    def _identity(self) -> tuple:
        leaves, structure = jax.tree.flatten(self)
        return structure, tuple(_leaf_identity(leaf) for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:  # type: ignore[override]
        return type(other) is type(self) and self._identity() == other._identity()  # type: ignore[attr-defined]


def _leaf_identity(leaf: Any) -> Any:
    if not eqx.is_array_like(leaf) or not is_concrete(leaf):
        return id(leaf)
    array = np.asarray(leaf)
    return array.shape, array.dtype.str, array.tobytes()


def assemble(cls: type[AnyModule], **fields: Any) -> AnyModule:
    """An instance made without its constructor's checks."""
    instance = object.__new__(cls)
    for field in dataclasses.fields(cls):
        object.__setattr__(instance, field.name, fields.get(field.name, field.default))
    return instance


def replace(module: AnyModule, **changes: Any) -> AnyModule:
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return assemble(type(module), **(fields | changes))


class NoFixedForm(ValueError):
    """A model cannot be refitted with its form held fixed."""


class Slots(NamedTuple):
    """A model's parameters as one padded vector. A slot that is not in use has equal bounds."""

    values: Array
    lower: Array
    upper: Array
    reciprocal: Array
    """Whether the likelihood is closer to quadratic in one over the parameter, as for degrees of freedom."""

    @staticmethod
    def empty(dtype: Any) -> "Slots":
        nothing = jnp.zeros(0, dtype)
        return Slots(nothing, nothing, nothing, jnp.zeros(0, bool))

    @staticmethod
    def joined(parts: list["Slots"]) -> "Slots":
        return Slots(*(jnp.concatenate(column) for column in zip(*parts, strict=True)))

    @property
    def used(self) -> Array:
        return self.lower < self.upper


class Model(Module):
    """One model, or a batch of them from a batched fit or from ``vmap``."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        leaves = jax.tree.leaves(self)
        return min((np.shape(leaf) for leaf in leaves), key=len) if leaves else ()

    def __getitem__(self, index: Any) -> Any:
        if len(index if isinstance(index, tuple) else (index,)) > len(self.batch_shape):
            raise IndexError(f"Too many indices for a {type(self).__name__} with batch shape {self.batch_shape}.")
        return take(self, index)._presented()

    def __iter__(self) -> Iterator[Any]:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is not a batch, so it cannot be iterated over.")
        return (self[i] for i in range(self.batch_shape[0]))

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is not a batch, so it has no length.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def _presented(self) -> Any:
        return self._compacted() if is_concrete(self) and not self.batch_shape else self

    def _compacted(self) -> Any:
        """The plainest equivalent of one concrete model, without the padding that compiled code needs."""
        return self

    def _require_single(self, action: str) -> None:
        if self.batch_shape:
            raise ValueError(f"{action} takes one model, not a batch of shape {self.batch_shape}. Index it first.")
        if not is_concrete(self):
            raise ValueError(f"{action} needs concrete values. Call it outside jit, vmap and grad.")

    def _slots(self, dtype: Any) -> Slots:
        return Slots.empty(dtype)

    def _with_values(self, values: Array) -> Self:
        return self

    def _on_bound(self, slots: Slots) -> Array:
        margin = 8 * jnp.finfo(slots.values.dtype).eps * jnp.abs(slots.values)
        return (slots.values - margin <= slots.lower) | (slots.values + margin >= slots.upper)

    def _unconstrained(self, on: bool = True) -> Self:
        """The same model, set so that bounds are the only constraints on its slots; or set back."""

        def changed(part: Any) -> Any:
            return part._unconstrained(on) if isinstance(part, Model) else part

        return jax.tree.map(changed, self, is_leaf=lambda part: part is not self and isinstance(part, Model))

    def _slot_names(self) -> list[str]:
        """A name for each used slot of one concrete model."""
        return []


def parts_of(model: Any) -> Iterator[Model]:
    """The model and every model inside it."""
    if isinstance(model, Model):
        yield model
        for part in jax.tree.leaves(model, is_leaf=lambda part: part is not model and isinstance(part, Model)):
            yield from parts_of(part)


def show(value: Any) -> str:
    """A parameter, briefly."""
    if not is_concrete(value) or not eqx.is_array_like(value):
        return repr(value)
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array.item():.6g}"
    return "[" + ", ".join(map(show, array)) + "]" if array.size <= 9 else f"<array {array.shape}>"


def dtype_of(model: Any) -> np.dtype:
    """float32 if that is what the parameters are, and otherwise the default."""
    floats = [np.result_type(leaf) for leaf in jax.tree.leaves(model) if is_float(leaf)]
    return np.dtype(np.float32) if floats and all(dtype == np.float32 for dtype in floats) else default_float()


def anonymous(model: Any) -> Any:
    return replace(model, names=None) if getattr(model, "names", None) else model

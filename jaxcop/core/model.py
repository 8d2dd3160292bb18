"""What every model declares: its batch shape, its parameters and its compact form."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Names, as_parameter
from jaxcop.core.module import Batchable, replace, show
from jaxcop.core.slots import Parameter, Slots
from jaxcop.core.summary import Summary
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.tracing import cast, default_float, is_concrete, is_float, poisoned, take

AnyModel = TypeVar("AnyModel", bound="Model")
Record = dict[str, str | float]
"""Some cells of one row of a tidy table."""
Place = tuple[int, ...]
"""Where a member lies in a batch."""
Requirement = tuple[bool | np.bool_ | Bool[Array | np.ndarray, "*batch"], str]
"""Whether each member of a batch meets a condition, and what to say if not. A plain bool is about their shared form."""


class Model(Batchable):
    """A model is an immutable pytree whose methods are pure. It stands for one model, or for a batch of them.

    A subclass gives its `batch_shape`. If it has parameters that a likelihood can be maximised over, it also gives
    `slots`, `with_values` and `slot_names`. Subclassing `Parametric` derives all four from a list of parameters.

    Attributes
    ----------
    names
        The names of the columns that it was fitted to, by which it matches those of a DataFrame.
    """

    _hooks: ClassVar[tuple[str, ...]] = ("slots", "with_values", "slot_names", "count_parameters", "requirements")
    """The members that a subclass writes, and that users do not call."""

    names: Names = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        object.__setattr__(self, "names", self.names)  # a constructor that leaves it out would give another pytree

    def __dir__(self) -> list[str]:
        """Offer tab completion what a user calls. The class still shows what a subclass may write."""
        hooks = {name for kind in type(self).__mro__ for name in vars(kind).get("_hooks", ())}
        return [name for name in object.__dir__(self) if name not in hooks]

    def slots(self, dtype: DTypeLike) -> Slots:
        """List the parameters of one model, with their boxes."""
        return Slots.empty(dtype)

    def with_values(self, values: Float[Array, " slots"]) -> Self:
        """Return the same model with other values in its slots."""
        return self

    def slot_names(self) -> list[str]:
        """Name each slot that one concrete model uses."""
        return []

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        """Count the parameters of one model, as an information criterion should."""
        return jnp.sum(self.slots(dtype).used)

    def _slots_on_host(self) -> Slots:
        """List the slots of a concrete model, or of each member of a batch, in NumPy arrays."""
        model = anonymous(self)
        with jax.ensure_compile_time_eval():
            slots = run_over(self.batch_shape, slots_of, model) if self.batch_shape else slots_of(model)
        return jax.tree.map(np.asarray, slots)

    def _on_bound(self, slots: Slots) -> Bool[Array, " slots"]:
        """Tell which of its slots sit on a constraint, where standard errors do not apply."""
        margin = 8 * jnp.finfo(slots.values.dtype).eps * jnp.abs(slots.values)
        return (slots.values - margin <= slots.lower) | (slots.values + margin >= slots.upper)

    def requirements(self) -> Iterator[Requirement]:
        """Yield the conditions of its domain, and those of its parts.

        They are the one check of a model: its constructor and `load` raise for them, and traced methods give NaN.
        """
        for part in _children(self):
            yield from part.requirements()

    def _unconstrained(self, on: bool = True) -> Self:
        """Set the model so that bounds are the only constraints on its slots, or set it back."""

        def changed(part: object) -> object:
            return part._unconstrained(on) if isinstance(part, Model) else part

        return jax.tree.map(changed, self, is_leaf=lambda part: part is not self and isinstance(part, Model))

    def named(self, names: Names) -> Self:
        """Return the model with these names for its variables, or with None for none."""
        return self if names == self.names else replace(self, names=names)

    def _bare(self) -> Self:
        """Return the model without its names, or anything else that it remembers of its data."""
        return self.named(None)

    def summary(self) -> Summary:
        """Describe one model."""
        return Summary([repr(self)])

    def _records(self, places: Sequence[Place]) -> list[list[Record]]:
        """Label the parameters of each of these concrete members, in order."""
        return [labelled(take(self, place).slot_names()) for place in places]


def labelled(parameters: Sequence[str], labels: Record | None = None) -> list[Record]:
    """Make a record for each parameter. A part that has none still gets one, with its labels."""
    labels = labels or {}
    return [{**labels, "parameter": name} for name in parameters] or [labels]


class Parametric(Model):
    """A subclass lists its ``parameters``, each a `Parameter` with a field of that name, and gets its slots from that.

    The constructor checks their values.
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()

    def __post_init__(self) -> None:
        for parameter in self.parameters:
            value = as_parameter(getattr(self, parameter.name), f"{type(self).__name__}'s {parameter.name}")
            object.__setattr__(self, parameter.name, value)
        enforce(self)

    def _mend(self, parameter: Parameter) -> str:
        return ""

    @property
    def values(self) -> list[Array]:
        """List the parameters' values, in order."""
        return [getattr(self, parameter.name) for parameter in self.parameters]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return min(map(np.shape, self.values), key=len, default=())

    def slots(self, dtype: DTypeLike) -> Slots:
        boxes = np.array([parameter.box for parameter in self.parameters], dtype).reshape(-1, 2)
        reciprocal = np.array([parameter.reciprocal for parameter in self.parameters], bool)
        values = jnp.asarray(cast(self.values, dtype), dtype)
        return Slots(values, jnp.asarray(boxes[:, 0]), jnp.asarray(boxes[:, 1]), jnp.asarray(reciprocal))

    def with_values(self, values: Float[Array, " slots"]) -> Self:
        return replace(self, **{parameter.name: values[i] for i, parameter in enumerate(self.parameters)})

    def requirements(self) -> Iterator[Requirement]:
        for parameter, value in zip(self.parameters, self.values, strict=True):
            name = f"{type(self).__name__}'s {parameter.name}"
            yield np.shape(value) == np.shape(self.values[0]), f"{name} has the wrong shape."
            yield (
                parameter.admits(value),
                f"{name} must lie in {parameter.interval}, not {show(value)}.{self._mend(parameter)}",
            )
        yield from super().requirements()

    def slot_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def __repr__(self) -> str:
        fields = [f"{field.name}={show(getattr(self, field.name))}" for field in dataclasses.fields(self)[1:]]
        return f"{type(self).__name__}({', '.join(fields)})"


@compiled()
def slots_of(model: Model) -> Slots:
    return model.slots(dtype_of(model))


def is_valid(model: Model) -> Bool[Array, ""]:
    """Tell whether one model's values lie in its domain, which an optimiser's steps can leave."""
    return reduce(jnp.logical_and, [jnp.all(is_met) for is_met, _ in model.requirements()], jnp.asarray(True))


def enforce(model: Model) -> None:
    """End a constructor. Raise for a concrete value outside the domain, and make traced ones NaN."""
    traced = []
    for is_met, fault in model.requirements():
        if not is_concrete(is_met):
            traced.append(jnp.all(is_met))
        elif not np.all(is_met):
            raise ValueError(fault)
    for name, value in vars(model).copy().items() if traced else ():
        if not isinstance(value, Model | tuple) and not is_concrete(value):
            object.__setattr__(model, name, poisoned(value, ~reduce(jnp.logical_and, traced)))


def validate(model: object, used: np.ndarray | bool = True) -> None:
    """Check the ``used`` members of a batch that was built without its constructor. NaN is a failed fit, and passes."""
    if not isinstance(model, Model):
        raise ValueError(f"A {type(model).__name__} stands where a model should.")
    batch = model.batch_shape
    gaps = [
        np.isnan(leaf).any(axis=tuple(range(len(batch), np.ndim(leaf))))
        for leaf in jax.tree.leaves(model)
        if is_float(leaf)
    ]
    with np.errstate(all="ignore"):
        for is_met, fault in required_where(used & ~np.any(gaps, axis=0), model):
            if not np.all(is_met):
                raise ValueError(fault)


def required_where(used: Array | np.ndarray, model: Model) -> Iterator[Requirement]:
    traced = []
    for is_met, fault in model.requirements():
        if is_concrete(is_met):
            yield is_met if isinstance(is_met, bool) else is_met | ~used, fault
        else:
            traced.append(is_met)
    if traced:  # No message is shown for these, and each apart would cost a GPU a launch.
        yield reduce(jnp.logical_and, traced) | ~used, ""


def parts_of(model: Model) -> Iterator[Model]:
    """Yield the model and every model inside it."""
    yield model
    for part in _children(model):
        yield from parts_of(part)


def _children(model: Model) -> list[Model]:
    parts = jax.tree.leaves(model, is_leaf=lambda part: part is not model and isinstance(part, Model))
    return [part for part in parts if part is not model and isinstance(part, Model)]


def dtype_of(model: object) -> np.dtype:
    """Return float32 if that is what the parameters are, and otherwise the default."""
    floats = [getattr(leaf, "dtype", float) for leaf in jax.tree.leaves(model) if is_float(leaf)]
    return np.dtype(np.float32) if floats and all(dtype == np.float32 for dtype in floats) else default_float()


def anonymous(model: AnyModel) -> AnyModel:
    """Drop what a model remembers of its data, which would make each table compile its own program."""
    return model._bare() if isinstance(model, Model) else model


def is_among(values: ArrayLike, allowed: Iterable[int]) -> np.ndarray:
    return np.isin(values, list(allowed)) & (np.asarray(values).dtype.kind in "iu")

"""A model's parameters as one flat vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.core.inputs import as_floats
from jaxcop.core.model import Model, Slots, anonymous, dtype_of
from jaxcop.runtime.tracing import is_concrete, is_float, to_device
from jaxcop.runtime.xla import compiled


def parameters(model: Any, unconstrained: bool = False) -> tuple[Array, Callable[[Array], Any]]:
    """The vector of a model's free parameters, in the order of `parameter_names`, and a function that rebuilds it.

    With ``unconstrained``, any vector is valid: the logistic function maps it into the estimators' boxes. A model that
    is itself traced gives a longer vector, whose extra entries come last and have no effect.

    Examples
    --------
    >>> theta, rebuild = jc.parameters(jc.StudentT(0.5, 4.0))
    >>> jax.grad(lambda theta: rebuild(theta).logpdf([0.2, 0.3]))(theta).shape
    (2,)
    """
    check_model(model)
    if unconstrained:
        model = model._unconstrained()
    slots, index = listed_slots(model)
    values, lower, upper = (part[index] for part in slots[:3])
    if unconstrained and is_concrete(values) and np.any(outside := (values < lower) | (values > upper)):
        name = parameter_names(model)[outside.argmax()]
        raise ValueError(f"{name} lies outside the box that estimators search, so it has no unconstrained form.")
    box = (lower, upper) if unconstrained else None
    theta = _to_real_line(values, lower, upper) if unconstrained else to_device(values)
    return theta, Partial(_rebuilt, model, slots.values, index, box)


def parameter_names(model: Any) -> list[str]:
    """A name for each free parameter, such as ``"0,2|1 theta"``. Those of a vine follow its `edges`."""
    check_model(model)
    model._require_single("parameter_names")
    return model._slot_names()


def check_model(model: Any) -> None:
    if not isinstance(model, Model) or hasattr(model, "padded_model") or model.batch_shape:
        raise ValueError(f"Give one model, such as fit.model or fit[0].model, not a {type(model).__name__} or a batch.")


@compiled()
def slots_of(model: Any) -> Slots:
    return model._slots(dtype_of(model))


def listed_slots(model: Any) -> tuple[Slots, Any]:
    """The slots, and the positions of those in use; for a traced model, followed by all the others."""
    if not is_concrete(model):
        slots = slots_of(anonymous(model))
        return slots, used_first(slots.used)
    with jax.ensure_compile_time_eval():
        slots = jax.tree.map(np.asarray, slots_of(anonymous(model)))
    return slots, np.flatnonzero(slots.used)


def used_first(used: Array) -> Array:
    return jnp.argsort(~used, stable=True)


def chosen_parameters(names: list[str], choice: Any) -> np.ndarray:
    """The positions meant by names, last words of names, positions or a mask."""
    entries = [choice] if isinstance(choice, str | int) else list(choice)
    if entries and np.asarray(entries).dtype == bool:
        if len(entries) != len(names):
            raise ValueError(f"The mask has {len(entries)} entries for {len(names)} parameters.")
        return np.flatnonzero(entries)
    positions = []
    for entry in entries:
        found = [i for i, name in enumerate(names) if entry in (i, name, name.rsplit(" ", 1)[-1])]
        if not found:
            raise ValueError(f"There is no parameter {entry!r}. Give a position, or one of: {'; '.join(names[:30])}.")
        positions += found
    return np.array(positions, int)


def chosen_slots(model: Any, choice: Any) -> np.ndarray:
    slots, index = listed_slots(model)
    return np.isin(np.arange(len(slots.values)), index[chosen_parameters(parameter_names(model), choice)])


def with_values(model: Any, values: Array) -> Any:
    """Its integers stay the arrays they were, so that a vine's `edges` work under ``grad`` and ``jit``."""
    return jax.tree.map(lambda new, old: new if is_float(old) else old, model._with_values(values), model)


def _rebuilt(model: Any, values: Array, index: Array, box: Any, theta: Array) -> Any:
    theta = jnp.asarray(as_floats(theta, "theta"))
    if theta.shape != index.shape:
        raise ValueError(f"This model takes a vector of {len(index)} parameters, not shape {theta.shape}.")
    theta = theta if box is None else _into_box(theta, *box)
    rebuilt = with_values(model, jnp.asarray(values, theta.dtype).at[index].set(theta))
    return rebuilt if box is None else rebuilt._unconstrained(False)


@compiled()
def _to_real_line(values: Array, lower: Array, upper: Array) -> Array:
    margin = jnp.finfo(values.dtype).eps ** 0.75
    above = jnp.log(jnp.maximum(values - lower, margin))
    free = jnp.where(
        jnp.isinf(lower), values, above - jnp.where(jnp.isinf(upper), 0, jnp.log(jnp.maximum(upper - values, margin)))
    )
    return jnp.where((lower < upper) & ((values < lower) | (values > upper)), jnp.nan, free)


def _into_box(x: Array, lower: Array, upper: Array) -> Array:
    low, high = (jnp.where(jnp.isinf(end), 0, end) for end in (lower, upper))
    bounded = jnp.where(
        jnp.isinf(upper), jnp.exp(jnp.where(jnp.isinf(lower), 0, jnp.minimum(x, 80))), (high - low) * jax.nn.sigmoid(x)
    )
    return jnp.where(jnp.isinf(lower), x, low + bounded)

"""A model's parameters as one flat vector."""

from collections.abc import Callable, Iterable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxcop.core.inputs import as_floats
from jaxcop.core.model import AnyModel, Model, anonymous, is_valid, slots_of
from jaxcop.core.slots import Slots
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import host, is_concrete, is_float, poisoned, take, to_device

_WEAK_STEP = 0.2
Choice = str | int | Iterable[str | int | bool]
"""Some parameters: by name, by the last word of a name, by position, or as a mask."""


def parameters(
    model: AnyModel, unconstrained: bool | Literal["centred"] = False
) -> tuple[Float[Array, " p"], Callable[[Array], AnyModel]]:
    """Return the vector of a model's free parameters, in the order of `parameter_names`, and a function that rebuilds
    it.

    A vector outside the model's domain gives NaN. With ``_unconstrained``, any vector is valid: the logistic
    function maps it into the estimators' boxes, with 0 at weak dependence, which suits a start or a prior.
    A model that is itself traced gives a longer vector, whose extra
    entries come last and have no effect.

    Examples
    --------
    >>> theta, rebuild = jc.parameters(jc.StudentT(0.5, 4.0))
    >>> jax.grad(lambda theta: rebuild(theta).logpdf([0.2, 0.3]))(theta).shape
    (2,)
    """
    check_model(model)
    if isinstance(unconstrained, str):
        check_choice(unconstrained, "unconstrained", (True, False, "centred"))
    if unconstrained:
        model = model._unconstrained()
    slots, index = listed_slots(model)
    values, lower, upper = take(slots[:3], index)
    if unconstrained and is_concrete(values) and np.any(outside := (values < lower) | (values > upper)):
        name = parameter_names(model)[outside.argmax()]
        raise ValueError(f"{name} lies outside the box that estimators search, so it has no unconstrained form.")
    box = (lower, upper) if unconstrained else None
    theta = _to_real_line(values, lower, upper) if unconstrained else to_device(values)
    rebuild = Partial(_rebuilt, model, slots.values, index, box)
    if not unconstrained:
        return theta, rebuild
    origin = _weak_origin(take(slots, index))
    return theta - origin, Partial(_rebuilt_from, rebuild, origin)


def parameter_names(model: Model) -> list[str]:
    """Return a name for each free parameter, such as ``"0,2|1 theta"``. Those of a vine follow its `edges`."""
    check_model(model)
    model._require_single("parameter_names")
    return model.slot_names()


def named_gradient(model: AnyModel, gradient: AnyModel) -> dict[str, float]:
    """Label a gradient that has the form of the model, as ``eqx.filter_grad`` gives, by `parameter_names`.

    Examples
    --------
    >>> import equinox as eqx
    >>> model = jc.StudentT(0.5, 4.0)
    >>> list(jc.named_gradient(model, eqx.filter_grad(lambda m: m.logpdf([0.2, 0.3]))(model)))
    ['rho', 'df']
    """
    names = parameter_names(model)
    theta, rebuild = parameters(model)

    def floats(tree: Model) -> list[Array]:
        return [jnp.asarray(leaf, theta.dtype) for leaf in jax.tree.leaves(tree) if is_float(leaf)]

    leaves, pull_back = jax.vjp(lambda theta: floats(rebuild(theta)), theta)
    slopes = floats(gradient)
    if type(gradient) is not type(model) or list(map(np.shape, slopes)) != list(map(np.shape, leaves)):
        raise ValueError("The gradient does not have the form of this model. Pass the model that it was taken at.")
    return dict(zip(names, pull_back(slopes)[0].tolist(), strict=True))


def check_model(model: object) -> None:
    if not isinstance(model, Model) or model.batch_shape:
        raise ValueError(f"Give one model, such as fit.model or fit[0].model, not a {type(model).__name__} or a batch.")


def listed_slots(model: Model) -> tuple[Slots, Array]:
    """Return the slots, and the positions of those in use; for a traced model, followed by all the others."""
    if not is_concrete(model):
        slots = slots_of(anonymous(model))
        return slots, used_first(slots.used)
    slots = model._slots_on_host()
    return slots, host(np.flatnonzero(slots.used))


def used_first(used: Array) -> Array:
    return jnp.argsort(~used, stable=True)


def chosen_parameters(names: list[str], choice: Choice) -> np.ndarray:
    """Return the positions meant by names, last words of names, positions or a mask."""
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


def chosen_slots(model: Model, choice: Choice) -> np.ndarray:
    slots, index = listed_slots(model)
    return np.isin(np.arange(len(slots.values)), index[chosen_parameters(parameter_names(model), choice)])


def leading_slots(model: Model, tied: str | Iterable[Choice]) -> np.ndarray:
    """Give each slot the first that it is tied to. A last word or a list is a group, and so are the other entries."""
    names = parameter_names(model)
    entries: list = [tied] if isinstance(tied, str) else list(tied)
    is_single = [
        isinstance(entry, int | np.integer) or (isinstance(entry, str) and entry in names) for entry in entries
    ]
    singles = [entry for entry, single in zip(entries, is_single, strict=True) if single]
    groups = [entry for entry, single in zip(entries, is_single, strict=True) if not single] + [singles] * bool(singles)
    slots, index = listed_slots(model)
    leaders = np.arange(len(slots.values), dtype=np.int32)
    for group in groups:
        members = np.flatnonzero(np.isin(leaders, leaders[index[chosen_parameters(names, group)]]))
        if np.ptp(slots.reciprocal[members].astype(int)) or slots.lower[members].max() >= slots.upper[members].min():
            raise ValueError(f"The parameters {group!r} are of different kinds, so they cannot be tied.")
        leaders[members] = members[0]
    return leaders


def blanked(model: AnyModel, held: np.ndarray | None) -> AnyModel:
    """Give a concrete model weak and uneven dependence, so that it shows its form and nothing of its values."""
    values, lower, upper, reciprocal = slots = model._slots_on_host()
    step = np.minimum(_WEAK_STEP, (upper - lower) / 2) * (0.75 + np.sin(np.arange(len(values))) / 4)
    weak = np.where(reciprocal, np.sqrt(np.abs(lower * upper)), np.clip(0, lower, upper - step) + step)
    is_free = slots.used if held is None else slots.used & ~held
    return jax.device_get(with_values(model, jnp.asarray(np.where(is_free, weak, values), values.dtype)))


def with_values(model: AnyModel, values: Array) -> AnyModel:
    """Set its slots. Its integers stay concrete, so that a vine's `edges` work under ``grad`` and ``jit``."""
    return jax.tree.map(
        lambda new, old: new if is_float(old) else old, model.with_values(values).named(model.names), model
    )


def _rebuilt(model: AnyModel, values: Array, index: Array, box: tuple[Array, Array] | None, theta: Array) -> AnyModel:
    theta = jnp.asarray(as_floats(theta, "theta"))
    if theta.shape != index.shape:
        raise ValueError(f"This model takes a vector of {len(index)} parameters, not shape {theta.shape}.")
    theta = theta if box is None else _into_box(theta, *box)
    rebuilt = with_values(model, jnp.asarray(values, theta.dtype).at[index].set(theta))
    return _nan_if_invalid(rebuilt) if box is None else rebuilt._unconstrained(False)


def _rebuilt_from(rebuild: Callable[[Array], AnyModel], origin: Array, theta: Array) -> AnyModel:
    theta = jnp.asarray(as_floats(theta, "theta"))
    return rebuild(theta + origin if theta.shape == origin.shape else theta)


@compiled()
def _weak_origin(slots: Slots) -> Array:
    """Independence lies at 0 or at the lower end of a box. Degrees of freedom take the geometric mean of theirs."""
    _, lower, upper, reciprocal = slots
    near_the_end = lower + jnp.minimum(_WEAK_STEP, (upper - lower) / 2)
    weak = jnp.where(
        reciprocal, jnp.sqrt(jnp.abs(lower * upper)), jnp.where((lower < 0) & (upper > 0), 0, near_the_end)
    )
    return jnp.where((lower < upper) & jnp.isfinite(upper - lower), _to_real_line(weak, lower, upper), 0)


def _nan_if_invalid(model: AnyModel) -> AnyModel:
    return poisoned(model, ~_is_valid(model))


_is_valid = compiled()(is_valid)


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

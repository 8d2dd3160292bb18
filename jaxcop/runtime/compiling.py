"""`compiled`, the library's ``jax.jit``."""

import inspect
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import lru_cache, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree, PyTreeDef

from jaxcop.runtime import store, xla
from jaxcop.runtime.devices import Device, advise_on_precision, devices_in_use
from jaxcop.runtime.mappings import holding_programs
from jaxcop.runtime.rehearsal import current_rehearsal, plain_shapes, zeros_like
from jaxcop.runtime.tracing import unshared

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NUMBERS = (jax.Array, np.ndarray, np.generic, bool, int, float)


class _Call(NamedTuple):
    """It holds all that a program depends on, apart from its function."""

    static: tuple[tuple[str, type, Hashable], ...]
    structure: PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], Any, bool], ...]
    """The shape, the dtype and the weakness of each."""
    device: Device
    context: Hashable


def compiled(*static: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Apply ``jax.jit`` with static arguments by name. An outermost call takes the tuning options and is stored."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        jitted = jax.jit(function, static_argnames=static)
        declared = inspect.signature(function)
        names = list(declared.parameters)

        def through_jit(args: tuple, kwargs: dict[str, Any]) -> Result:
            bound = declared.bind(*args, **kwargs)
            bound.arguments |= unshared({name: value for name, value in bound.arguments.items() if name not in static})
            return jitted(*bound.args, **bound.kwargs)

        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if not xla.on_host():
                return through_jit(args, kwargs)
            given = dict(zip(names, args, strict=False)) | kwargs
            fixed = tuple((name, type(given[name]), given.pop(name)) for name in static if name in given)
            leaves, structure = jax.tree.flatten(given)
            device = xla.default_device(devices_in_use()[0])
            advise_on_precision(device)
            if not xla.runs_programs() or not all(_lies_on(device, leaf) for leaf in leaves):
                return through_jit(args, kwargs)
            signature = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
            request = _Call(fixed, structure, signature, device, xla.trace_context())
            program = _program(function, jitted, request)
            if current_rehearsal():
                return zeros_like(_shapes(function, jitted, request))
            return store.finished(program)(*unshared(leaves))

        return call

    return decorate


def _lies_on(device: Device, leaf: object) -> bool:
    return leaf.devices() == {device} if isinstance(leaf, jax.Array) else isinstance(leaf, _NUMBERS)


@holding_programs
def _program(function: Callable, jitted: Callable, call: _Call) -> Future[jax.stages.Compiled]:
    def lower() -> jax.stages.Lowered:
        options = xla.compiler_options(call.device)
        return jax.jit(_of_leaves(function, jitted, call), compiler_options=options).lower(*_inputs(call))

    return store.executable(function.__name__.strip("_"), _recipe(function, call), (call.device,), lower)


@lru_cache(maxsize=2048)
def _shapes(function: Callable, jitted: Callable, call: _Call) -> PyTree:
    def trace() -> tuple[list[jax.ShapeDtypeStruct], PyTreeDef]:
        return plain_shapes(jax.eval_shape(_of_leaves(function, jitted, call), *_inputs(call)))

    leaves, structure = store.remembered("shapes", _recipe(function, call), (call.device,), trace)
    return structure.unflatten(leaves)


def _recipe(function: Callable, call: _Call) -> tuple:
    return function, call.static, call.structure, [(shape, str(dtype), weak) for shape, dtype, weak in call.leaves]


def _inputs(call: _Call) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in call.leaves]


def _of_leaves(function: Callable, jitted: Callable, call: _Call) -> Callable[..., PyTree]:
    def flat(*leaves: jax.Array) -> PyTree:
        given = call.structure.unflatten(leaves) | {name: value for name, _, value in call.static}
        bound = inspect.signature(function).bind(**given)
        return jitted(*bound.args, **bound.kwargs)  # as others call it, so that its trace is shared

    flat.__name__ = function.__name__
    return flat

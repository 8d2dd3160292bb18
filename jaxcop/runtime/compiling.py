"""`compiled`, the library's ``jax.jit``."""

import inspect
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree, PyTreeDef

from jaxcop.runtime import store, xla
from jaxcop.runtime.code import Code, result_shapes
from jaxcop.runtime.devices import Device, advise_on_precision, devices_in_use
from jaxcop.runtime.mappings import holding_programs
from jaxcop.runtime.rehearsal import current_rehearsal, zeros_like
from jaxcop.runtime.tracing import unshared

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NUMBERS = (jax.Array, np.ndarray, np.generic, bool, int, float)


@dataclass(frozen=True)
class _Bound:
    """A compiled function with its static arguments, which takes the others in a dict."""

    function: Callable
    static: tuple[tuple[str, type, Hashable], ...]

    def __call__(self, given: dict[str, Any]) -> PyTree:
        bound = inspect.signature(self.function).bind(**given, **{name: value for name, _, value in self.static})
        jitted = _jitted(self.function, tuple(name for name, _, _ in self.static))
        return jitted(*bound.args, **bound.kwargs)  # as others call it, so that its trace is shared


@cache
def _jitted(function: Callable, static: tuple[str, ...]) -> Callable:
    return jax.jit(function, static_argnames=static)


class _Call(NamedTuple):
    """All that a program depends on."""

    function: _Bound
    arguments: PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], Any, bool], ...]
    """The shape, the dtype and the weakness of each."""
    device: Device
    context: Hashable

    @property
    def code(self) -> Code:
        return Code.split(self.function, self.arguments)[0]

    @property
    def inputs(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in self.leaves]


def compiled(*static: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Apply ``jax.jit`` with static arguments by name. An outermost call takes the tuning options and is stored."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        jitted = _jitted(function, static)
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
            leaves, structure = jax.tree.flatten((given,))
            device = xla.default_device(devices_in_use()[0])
            advise_on_precision(device)
            if not xla.runs_programs() or not all(_lies_on(device, leaf) for leaf in leaves):
                return through_jit(args, kwargs)
            signature = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
            request = _Call(_Bound(function, fixed), structure, signature, device, xla.trace_context())
            program = _program(request)
            if current_rehearsal():
                return zeros_like(_shapes(request))
            return store.finished(program)(*unshared(leaves))

        return call

    return decorate


def _lies_on(device: Device, leaf: object) -> bool:
    return leaf.devices() == {device} if isinstance(leaf, jax.Array) else isinstance(leaf, _NUMBERS)


@holding_programs
def _program(call: _Call) -> Future[jax.stages.Compiled]:
    code = call.code
    name = call.function.function.__name__

    def flat(*leaves: jax.Array) -> PyTree:
        return code((), leaves)

    def lower() -> jax.stages.Lowered:
        return jax.jit(flat, compiler_options=xla.compiler_options(call.device)).lower(*call.inputs)

    flat.__name__ = name
    return store.executable(name.strip("_"), (code, call.inputs), (call.device,), lower)


@holding_programs
def _shapes(call: _Call) -> PyTree:
    leaves, structure = result_shapes(call.code, (), call.inputs, call.device)
    return structure.unflatten(leaves)

"""All that leans on JAX's internals or on XLA's options. A test fails if one of them disappears."""

import functools
import hashlib
import os
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array
from jax._src import xla_bridge
from jax.experimental.compilation_cache import compilation_cache
from jax.extend import core
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxcop.runtime.devices import Device, advise_on_precision, devices_in_use

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_UNWANTED_PASSES = (
    "cse_barrier_expander",  # would undo `numerics.fusion.stored`
    "cpu-parallel-task-assigner",  # hands half of a 2 µs loop to another thread, which takes 20 µs
    "while-loop-invariant-code-motion",  # with the next, a quarter of the compile time for no gain
    "simplify-while-loops",
)
# The first two halve the run time and the compile time of long elementwise formulas. The third keeps such formulas
# out of the matrix library, which is several times slower at them. The fourth orders kernels so that few are ready at
# once, which keeps XLA from handing microsecond ones to other threads.
CPU_OPTIONS: dict[str, str | int] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": ",".join(_UNWANTED_PASSES),
}
GONE_FROM = {"xla_cpu_use_fusion_emitters": (0, 11)}
"""The first JAX that rejects an option. Any that is rejected is left out, which costs speed and no accuracy."""


_FORKED_AFTER_START: list[bool] = []
if hasattr(os, "register_at_fork"):
    # The child reads a plain flag, since the lock around JAX's own test may be held by a thread that it lacks.
    os.register_at_fork(after_in_child=lambda: _FORKED_AFTER_START.append(bool(xla_bridge._backends)))


def refuse_after_fork() -> None:
    """Raise in a process that was forked after JAX had started. Its threads are gone, so any work would hang."""
    if any(_FORKED_AFTER_START):
        raise RuntimeError(
            "This process was forked after JAX had started, and would hang. Use jc.batched, which runs on all cores, "
            'or start processes by multiprocessing.get_context("spawn").'
        )


def on_host() -> bool:
    """Tell whether no JAX transformation is in progress."""
    refuse_after_fork()
    with core.take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def user_context() -> Any:
    """Make a setting that JAX adds to the key of each of its caches."""
    return jax.make_user_context(None)


def forget_cache_folder() -> None:
    """Make JAX read its setting for the folder of compiled programs again."""
    compilation_cache.reset_cache()


def hoisted(function: Callable[..., PyTree], *example: PyTree) -> Partial:
    """Turn a function into a pytree of every array that it closes over, which a custom derivative must be handed."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr = closed.jaxpr
    structure = jax.tree.structure(shapes)

    def call(arrays: list[Array], *arguments: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves(arguments)))

    return Partial(call, list(closed.consts))


def fingerprint(function: Callable[..., PyTree], *example: PyTree) -> Hashable:
    """Trace a function afresh, and give a value that changes whenever what it computes does."""
    closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*example)
    return _program_key(closed), jax.tree.structure(shapes)


class _Key:
    """It holds a long tuple, whose hash is taken only once."""

    def __init__(self, parts: tuple) -> None:
        self._parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Key) and self._hash == other._hash and self._parts == other._parts)


_PROGRAM_KEYS: WeakKeyDictionary = WeakKeyDictionary()
"""JAX reuses the traces of jitted functions, so each is read only once."""
_DERIVATIVE_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "policy")
"""These are new objects in every trace, and have no effect on a program that is only run."""


def _program_key(program: core.Jaxpr | core.ClosedJaxpr) -> _Key:
    if program in _PROGRAM_KEYS:
        return _PROGRAM_KEYS[program]
    jaxpr = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
    constants = program.consts if isinstance(program, core.ClosedJaxpr) else ()
    numbers: dict[object, int] = {}

    def name(atom: core.Var | core.Literal) -> Hashable:
        value = _array_key(atom.val) if isinstance(atom, core.Literal) else numbers.setdefault(atom, len(numbers))
        return value, atom.aval

    parts: list[Hashable] = [*map(_array_key, constants), *map(name, (*jaxpr.constvars, *jaxpr.invars))]
    for step in jaxpr.eqns:
        options = [(key, _option_key(value)) for key, value in step.params.items() if key not in _DERIVATIVE_RULES]
        parts.append((step.primitive, *options, *map(name, (*step.invars, *step.outvars))))
    return _PROGRAM_KEYS.setdefault(program, _Key((*parts, *map(name, jaxpr.outvars))))


def _option_key(value: object) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _program_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_option_key, value))
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so the program is compiled again
    return value


def _array_key(value: Array) -> Hashable:
    is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return (
        array.tobytes()
        if array.size <= 16
        else hashlib.sha256(np.ascontiguousarray(array).view(np.uint8).data).digest()
    )


def compiler_options(device: Device) -> dict[str, str | int]:
    """Give the tuning options for a program that runs on this device."""
    return _known_cpu_options() if device.platform == "cpu" else {}


@functools.cache
def _known_cpu_options() -> dict[str, str | int]:
    with jax.default_device("cpu"):
        probe = jax.jit(lambda x: x).lower(np.float32(0))
    known = {}
    for name, value in CPU_OPTIONS.items():
        try:
            probe.compile({name: value})  # type: ignore[dict-item]
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def compiled(*static: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Apply ``jax.jit`` with static arguments by name, and with the tuning options when it is the outermost call."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        inner = jax.jit(function, static_argnames=static)

        @functools.cache
        def outer(device: Device) -> Callable[..., Result]:
            advise_on_precision(device)
            return jax.jit(function, static_argnames=static, compiler_options=compiler_options(device))

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            return (outer(devices_in_use()[0]) if on_host() else inner)(*args, **kwargs)

        return call

    return decorate

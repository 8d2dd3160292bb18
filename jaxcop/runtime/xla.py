"""All that leans on JAX's internals or on XLA's options, but for `fence`.

If a private name is gone, calls go through plain ``jit`` and no program is stored. A test then fails.
"""

import functools
import gc
import hashlib
import math
import os
import pkgutil
import platform
import re
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array
from jax.experimental.compilation_cache import compilation_cache
from jax.extend import core
from jax.extend.mlir import ir
from jax.tree_util import Partial
from jaxtyping import PyTree, PyTreeDef
from numpy._core._multiarray_umath import __cpu_features__

from jaxcop.runtime.devices import Device


def _optional(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


_trace_context = _optional("jax._src.config:trace_context")
_with_tracebacks = _optional("jax._src.config:include_full_tracebacks_in_locations")
_cached_from_seconds = _optional("jax._src.config:persistent_cache_min_compile_time_secs")
_prepare_lapack = _optional("jax._src.lib:lapack.prepare_lapack_call")
_topology = _optional("jax._src.lib:xla_client.get_topology_for_devices")
_serializer = _optional("jax.experimental.serialize_executable")
HAS_INTERNALS = None not in (
    _trace_context,
    _with_tracebacks,
    _cached_from_seconds,
    _prepare_lapack,
    _topology,
    _serializer,
)
_NO_EFFECT = re.compile("cache|logg|log_compiles|traceback_filtering|jax_num_cpu_devices|jax_platform")
"""Settings that change no program, or that the description of the hardware covers."""
_UNWANTED_PASSES = (
    "cse_barrier_expander",  # would undo `fence.fenced`
    "cpu-parallel-task-assigner",  # hands half of a 2 µs loop to another thread, which takes 20 µs
    "while-loop-invariant-code-motion",  # with the next, a quarter of the compile time for no gain
    "simplify-while-loops",
)
_LEVEL = "xla_backend_optimization_level"
"""A user may set this one in ``XLA_FLAGS``. At 0, programs compile sooner and run slower."""
# The first saves an eighth of the compile time at no cost in speed. The next two halve the run time and the compile
# time of long elementwise formulas. The fourth keeps such formulas out of the matrix library, which is several times
# slower at them. The fifth orders kernels so that few are ready at once, which keeps XLA from handing microsecond ones
# to other threads.
CPU_OPTIONS: dict[str, str | int] = {
    _LEVEL: 1,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": ",".join(_UNWANTED_PASSES),
}
GPU_OPTIONS: dict[str, str | int] = {"xla_gpu_experimental_enable_fusion_autotuner": False}
"""That tuner also compiles each sum by Triton, which can take many minutes over a sum of comparisons, as in a tau."""
GONE_FROM = {"xla_cpu_use_fusion_emitters": (0, 11)}
"""The first JAX that rejects an option. Any that is rejected is left out, which costs speed and no accuracy."""
VECTORISES_SUMS = jax.__version_info__ < (0, 11)
"""Later versions add floats strictly in order, so a formula that is fused into a sum takes one row at a time."""


_FORKED_AFTER_START: list[bool] = []
if hasattr(os, "register_at_fork"):
    # The child reads a plain flag, since the lock around JAX's own test may be held by a thread that it lacks.
    os.register_at_fork(
        after_in_child=lambda: _FORKED_AFTER_START.append(bool(_optional("jax._src.xla_bridge:_backends")))
    )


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


def fingerprint(function: Callable[..., PyTree], *example: PyTree) -> Hashable:
    """Trace a function afresh, and give a value that changes whenever what it computes does."""
    closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*example)
    return _program_key(closed), jax.tree.structure(shapes)


class _Key:
    """A long tuple, whose hash is taken only once."""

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
    """Return the tuning options for a program that runs on this device."""
    return _known_options(device.platform)


@functools.cache
def _known_options(platform: str) -> dict[str, str | int]:
    wanted = {"cpu": CPU_OPTIONS, "gpu": GPU_OPTIONS}.get(platform)
    if wanted is None:
        return {}
    with jax.default_device(platform):
        probe = jax.jit(lambda x: x).lower(np.float32(0))

    def are_accepted(options: dict) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    gone = [name for name, version in GONE_FROM.items() if jax.__version_info__ >= version]
    chosen = [_LEVEL] if f"--{_LEVEL}=" in os.environ.get("XLA_FLAGS", "") else []
    expected = {name: value for name, value in wanted.items() if name not in gone + chosen}
    if are_accepted(expected):
        return expected
    return {name: value for name, value in expected.items() if are_accepted({name: value})}


def default_device(first_in_use: Device) -> Device:
    """Return the device on which a program runs whose inputs are not tied to one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=first_in_use.platform)[0] if isinstance(chosen, str | None) else chosen


def runs_programs() -> bool:
    """Tell whether calls are compiled whole, which they are not while JAX's debugging aids are on."""
    options: Any = jax.config
    return HAS_INTERNALS and not (options.jax_disable_jit or options.jax_debug_nans or options.jax_debug_infs)


def has_mesh() -> bool:
    """Tell whether a user's mesh is in force, which decides the devices of every program."""
    return not jax.sharding.get_abstract_mesh().empty


def trace_context() -> Hashable:
    """Return the settings that JAX adds to the key of each trace, which hold the route. It is valid in this process."""
    return _trace_context()


def settings() -> str:
    """Return every setting of JAX that can change a program, in words that mean the same in another process."""
    named = {name: value for name, value in jax.config.values.items() if not _NO_EFFECT.search(name)}
    unnamed = [text for text in map(repr, _trace_context()) if " at 0x" not in text]  # such as a mesh
    return repr((sorted(named.items()), unnamed, CPU_OPTIONS))


@functools.cache
def hardware(devices: tuple[Device, ...]) -> str:
    """Describe the devices, their driver, and the instructions that this machine's CPU has."""
    client = devices[0].client
    kinds = [(device.id, device.device_kind, getattr(device, "compute_capability", None)) for device in devices]
    topology = _topology(list(devices)).fingerprint()
    return repr((client.platform, client.platform_version, kinds, topology, processor()))


def processor() -> str:
    """Describe the instructions of this machine's CPU, which decide the last bit of NumPy's results."""
    return " ".join([platform.machine(), *sorted(name for name, is_present in __cpu_features__.items() if is_present)])


def marker_name(value: object) -> str | None:
    """Return the name of a marker that Equinox puts in a pytree's structure, and knows again by its identity."""
    if type(value).__name__ != "_Missing" or not (module := type(value).__module__).startswith("equinox."):
        return None
    return next(f"{module}:{name}" for name, known in vars(sys.modules[module]).items() if known is value)


_IS_OURS: ContextVar[bool] = ContextVar("is_ours", default=False)


def has_our_options() -> bool:
    """Tell whether the program that is being lowered will be compiled with `compiler_options`."""
    return _IS_OURS.get()


@contextmanager
def preparing_program() -> Iterator[None]:
    """Open the context in which our own programs are traced and lowered.

    It keeps tracebacks out of them, and pauses the garbage collector, which would only search their many new objects.
    """
    was_collecting = gc.isenabled()
    gc.disable()
    token = _IS_OURS.set(True)
    try:
        with _with_tracebacks(False) if HAS_INTERNALS else nullcontext():
            yield
    finally:
        _IS_OURS.reset(token)
        if was_collecting:
            gc.enable()


def compiled_afresh(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile a program that JAX's own cache must not hold: one that was read from there cannot be stored again."""
    module: Any = lowered.compiler_ir()
    module.operation.attributes["sym_name"] = ir.StringAttr.get("stored", module.context)  # which no entry there has
    with _cached_from_seconds(math.inf):
        return lowered.compile()


def interface(lowered: jax.stages.Lowered) -> str:
    """Describe what an executable holds beside its module: the arguments that it skips, weak types and options."""
    lowering: Any = lowered._lowering
    arguments = lowering.compile_args
    shapes = arguments["all_args_info"].in_avals, arguments["global_out_avals"]
    return repr((shapes, sorted(arguments["kept_var_idx"]), lowering._compiler_options_kvs))


def can_be_stored(lowered: jax.stages.Lowered) -> bool:
    """A program cannot if a user's code in it calls back to the host, or if it cannot be told from others."""
    try:
        interface(lowered)
        arguments = lowered._lowering.compile_args
        return not (arguments["host_callbacks"] or arguments["keepalive"])
    except (AttributeError, KeyError):
        return False


def serialized(program: jax.stages.Compiled) -> bytes | None:
    """Return what `deserialized` takes, or None where the runtime cannot store this program."""
    try:
        return _serializer.serialize(program)[0]
    except (ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        return None


def deserialized(
    content: bytes, inputs: PyTreeDef, outputs: PyTreeDef, devices: tuple[Device, ...]
) -> jax.stages.Compiled:
    if b"lapack_" in content:  # JAX binds that library only when it lowers a call to it, and a call would crash
        _prepare_lapack("potrf_ffi", np.dtype(np.float32))
    return _serializer.deserialize_and_load(content, inputs, outputs, devices[0].client, devices)


def hoisted(function: Callable[..., PyTree], *example: object) -> Partial:
    """Turn a function into a pytree of every array that it closes over, which a custom derivative must be handed."""
    # Equinox's version refuses a call inside `shard_map` whose example was a constant, since their meshes differ.
    closed, results = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(results)

    def call(arrays: list, *arguments: object) -> PyTree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves(arguments)))

    return Partial(call, list(closed.consts))

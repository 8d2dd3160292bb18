"""What leans on JAX's internals and on XLA's options."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import take_current_trace

from jaxcop.runtime.devices import Device, advise_on_precision, devices_in_use

_UNWANTED_PASSES = (
    "cse_barrier_expander",  # would undo `numerics.fusion.stored`
    "cpu-parallel-task-assigner",  # hands half of a 2 µs loop to another thread, which takes 20 µs
    "while-loop-invariant-code-motion",  # with the next, a quarter of the compile time for no gain
    "simplify-while-loops",
)
# The first two halve the run time and the compile time of long elementwise formulas. The third keeps such formulas
# out of the matrix library, which is several times slower at them. The fourth orders kernels so that few are ready at
# once, which keeps XLA from handing microsecond ones to other threads.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": ",".join(_UNWANTED_PASSES),
}


def on_host() -> bool:
    """Whether no JAX transformation is in progress."""
    with take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"


def compiler_options(device: Device) -> dict[str, Any]:
    """The tuning options for a program that runs on this device."""
    return _known_cpu_options() if device.platform == "cpu" else {}


@functools.cache
def _known_cpu_options() -> dict[str, Any]:
    with jax.default_device("cpu"):
        probe = jax.jit(lambda x: x).lower(np.float32(0))
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit`` with static arguments by name, and with the tuning options whenever it is the outermost call."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        inner = jax.jit(function, static_argnames=static)

        @functools.cache
        def outer(device: Device) -> Callable[..., Any]:
            advise_on_precision(device)
            return jax.jit(function, static_argnames=static, compiler_options=compiler_options(device))

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (outer(devices_in_use()[0]) if on_host() else inner)(*args, **kwargs)

        return call

    return decorate

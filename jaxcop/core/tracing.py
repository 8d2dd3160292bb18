"""The boundary between host code and compiled code."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import take_current_trace
from jax.typing import DTypeLike

Tree = TypeVar("Tree")

_UNWANTED_PASSES = (
    "cse_barrier_expander",  # would undo `numerics.fusion.stored`
    "cpu-parallel-task-assigner",  # hands half of a 2 µs loop to another thread, which takes 20 µs
    "while-loop-invariant-code-motion",  # with the next, a quarter of the compile time for no gain
    "simplify-while-loops",
)
# The first two halve the run time and the compile time of long elementwise formulas. The third keeps such formulas
# out of the matrix library, which is several times slower at them.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": ",".join(_UNWANTED_PASSES),
}


def on_host() -> bool:
    """Whether no JAX transformation is in progress."""
    with take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if is_float(leaf) else None), tree)


def poisoned(tree: Tree, flag: Any) -> Tree:
    """With every float NaN where ``flag`` is set, so that a failure cannot pass for a result."""
    return jax.tree.map(lambda leaf: jnp.where(flag, jnp.nan, leaf) if is_float(leaf) else leaf, tree)


def library(*trees: Any) -> Any:
    """NumPy for concrete values, where every new shape would cost JAX a compilation."""
    return np if is_concrete(trees) else jnp


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: library(leaf, index).asarray(leaf)[index], tree)


def stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: library(leaves).stack(leaves), *trees)


def reshape_leading(tree: Tree, axes: int, shape: tuple[int, ...]) -> Tree:
    """With the first ``axes`` axes of every leaf replaced by ``shape``."""
    return jax.tree.map(lambda leaf: library(leaf).asarray(leaf).reshape(shape + np.shape(leaf)[axes:]), tree)


def to_device(tree: Tree) -> Tree:
    return jax.device_put(tree) if on_host() else tree


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the tuning options that the installed XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    probe, known = jax.jit(lambda x: x).lower(np.float32(0)), {}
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
        outer = functools.cache(lambda: jax.jit(function, static_argnames=static, compiler_options=compiler_options()))

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (outer() if on_host() else inner)(*args, **kwargs)

        return call

    return decorate

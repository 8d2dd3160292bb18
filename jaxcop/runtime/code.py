"""A function and its arguments, taken apart into what is compiled and what is data."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree, PyTreeDef

from jaxcop.runtime.devices import Device
from jaxcop.runtime.store import remembered
from jaxcop.runtime.tracing import Tree
from jaxcop.runtime.xla import fingerprint


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Key:
    """A random key as plain integers, which NumPy can hold."""

    data: Array
    impl: Any = field(metadata={"static": True})


def unwrap_keys(tree: Tree) -> Tree:
    def unwrap(leaf: Array) -> Array | _Key:
        is_key = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return _Key(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key else leaf

    return jax.tree.map(unwrap, tree)


def wrap_keys(tree: Tree) -> Tree:
    def wrap(node: object) -> object:
        return jax.random.wrap_key_data(node.data, impl=node.impl) if isinstance(node, _Key) else node

    return jax.tree.map(wrap, tree, is_leaf=lambda node: isinstance(node, _Key))


@dataclass(frozen=True)
class Code:
    """A `Code` is a callable pytree without its arrays, and the structure of its arguments.

    Equal ones share a program.
    """

    structure: PyTreeDef
    static: tuple
    arguments: PyTreeDef
    reading: Hashable = None
    """What a user's function computed when it was last traced, since the values that it reads can change."""

    def retraced(self, shared: Sequence[jax.ShapeDtypeStruct], item: Sequence[jax.ShapeDtypeStruct]) -> "Code":
        return replace(self, reading=fingerprint(partial(_call, self), list(shared), list(item)))

    def __call__(self, shared: Sequence[Array], item: Sequence[Array]) -> PyTree:
        arrays = iter(shared)
        function = self.structure.unflatten([next(arrays) if leaf is None else leaf[1] for leaf in self.static])
        return wrap_keys(function)(*wrap_keys(self.arguments.unflatten(item)))

    @staticmethod
    def split(function: Callable, arguments: PyTreeDef) -> tuple["Code", list[np.ndarray]]:
        leaves, structure = jax.tree.flatten(unwrap_keys(function))
        static = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        return Code(structure, static, arguments), [np.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]


def _call(code: Code, shared: list[Array], item: list[Array]) -> PyTree:
    return unwrap_keys(code(shared, item))


apply = jax.jit(_call, static_argnums=0)


def result_shapes(
    code: Code, shared: Sequence, item: Sequence, device: Device
) -> tuple[list[jax.ShapeDtypeStruct], PyTreeDef]:
    """Return the shapes of one call's results, without their ties to devices, so that they can be stored."""

    def trace() -> tuple[list[jax.ShapeDtypeStruct], PyTreeDef]:
        leaves, structure = jax.tree.flatten(apply.eval_shape(code, list(shared), list(item)))
        return [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in leaves], structure

    return remembered("shapes", (code, shared, item), (device,), trace)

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

from jaxcop.runtime.tracing import Tree
from jaxcop.runtime.xla import fingerprint


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Key:
    """It is a random key as plain integers, which NumPy can hold."""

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
    """It is a callable pytree without its arrays, and the structure of its arguments. Equal ones share a program."""

    structure: PyTreeDef
    static: tuple
    arguments: PyTreeDef
    reading: Hashable = None
    """What a user's function computed when it was last traced, since the values that it reads can change."""

    def retraced(self, shared: Sequence[jax.ShapeDtypeStruct], item: Sequence[jax.ShapeDtypeStruct]) -> "Code":
        return replace(self, reading=fingerprint(partial(_call, self), list(shared), list(item)))

    @staticmethod
    def split(function: Callable, arguments: PyTreeDef) -> tuple["Code", list[np.ndarray]]:
        leaves, structure = jax.tree.flatten(unwrap_keys(function))
        static = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        return Code(structure, static, arguments), [np.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]


def _call(code: Code, shared: list[Array], item: list[Array]) -> PyTree:
    arrays = iter(shared)
    function = code.structure.unflatten([next(arrays) if leaf is None else leaf[1] for leaf in code.static])
    return unwrap_keys(wrap_keys(function)(*wrap_keys(code.arguments.unflatten(item))))


apply = jax.jit(_call, static_argnums=0)

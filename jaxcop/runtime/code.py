"""A function and its arguments, taken apart into what is compiled and what is data."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Key:
    """A random key as plain integers, which NumPy can hold."""

    data: Any
    impl: Any = field(metadata={"static": True})


def unwrap_keys(tree: Any) -> Any:
    def unwrap(leaf: Any) -> Any:
        is_key = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return _Key(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key else leaf

    return jax.tree.map(unwrap, tree)


def wrap_keys(tree: Any) -> Any:
    def wrap(node: Any) -> Any:
        return jax.random.wrap_key_data(node.data, impl=node.impl) if isinstance(node, _Key) else node

    return jax.tree.map(wrap, tree, is_leaf=lambda node: isinstance(node, _Key))


@dataclass(frozen=True)
class Code:
    """A callable pytree without its arrays, and the structure of its arguments. Equal ones share a program."""

    structure: Any
    static: tuple
    arguments: Any

    @staticmethod
    def split(function: Any, arguments: Any) -> tuple["Code", list[np.ndarray]]:
        leaves, structure = jax.tree.flatten(unwrap_keys(function))
        static = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        return Code(structure, static, arguments), [np.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]


@partial(jax.jit, static_argnums=0)
def apply(code: Code, shared: list, item: list) -> Any:
    arrays = iter(shared)
    function = code.structure.unflatten([next(arrays) if leaf is None else leaf[1] for leaf in code.static])
    return unwrap_keys(wrap_keys(function)(*wrap_keys(code.arguments.unflatten(item))))

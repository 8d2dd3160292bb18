"""Two marks that change no value: one keeps XLA's CPU compiler from fusing two loops, and one sets a derivative."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree, PyTreeDef

from jaxcop.runtime.tracing import Tree
from jaxcop.runtime.xla import has_our_options


def fenced(x: Array) -> Array:
    """Return the same array, which XLA cannot fuse with what reads it."""
    return _FENCE.bind(x)


def with_tangent(value: Tree, inputs: PyTree, rule: Callable[[Tree, Any, Any], Tree]) -> Tree:
    """Return the value of a function of the inputs, whose tangent is ``rule(value, inputs, their tangents)``.

    It is for code that cannot itself be differentiated. JAX 0.10 forgets a ``custom_jvp`` once a gradient has passed
    through a scan around it, so a second derivative would be wrong.
    """
    leaves, structure = jax.tree.flatten((value, inputs))
    marked = _TANGENT.bind(*leaves, rule=_Rule(rule, structure))
    return jax.tree.unflatten(jax.tree.structure(value), marked)


@dataclass(frozen=True)
class _Rule:
    """It takes the leaves of the value and of the inputs, and then their tangents."""

    function: Callable
    structure: PyTreeDef
    axes: tuple[tuple[int | None, ...], ...] = ()
    """What each ``vmap`` around it maps, from the innermost."""

    @property
    def count(self) -> int:
        return self.structure.children()[0].num_leaves

    def __call__(self, leaves: tuple, tangents: tuple) -> list[Array]:
        if self.axes:
            return jax.vmap(replace(self, axes=self.axes[:-1]), (self.axes[-1],) * 2)(leaves, tangents)
        value, inputs = self.structure.unflatten(leaves)
        return jax.tree.leaves(self.function(value, inputs, self.structure.unflatten(tangents)[1]))


def _by_rule(primals: Sequence, tangents: Sequence, rule: _Rule) -> tuple[list[Array], list[Array]]:
    value = _TANGENT.bind(*primals, rule=rule)
    return value, rule((*value, *primals[rule.count :]), tuple(map(ad.instantiate_zeros, tangents)))


def _mapped(leaves: Sequence, axes: Sequence, rule: _Rule) -> tuple[list[Array], list[int]]:
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    fronts = tuple(0 if i < rule.count or axis is not None else None for i, axis in enumerate(axes))
    moved = (
        leaf if front is None else batching.bdim_at_front(leaf, axis, size)
        for leaf, axis, front in zip(leaves, axes, fronts, strict=True)
    )
    return _TANGENT.bind(*moved, rule=replace(rule, axes=(*rule.axes, fronts))), [0] * rule.count


def _lowered(context: mlir.LoweringRuleContext, x: ir.Value) -> Sequence:
    """A barrier costs nothing, but lasts only under our options. A user's ``jit`` gets a call that is not inlined."""
    if has_our_options():
        return mlir.lower_fun(lax.optimization_barrier, multiple_results=False)(context, x)
    module = context.module_context
    with module.ip:
        function: Any = func.FuncOp("fence", ([x.type], [x.type]), visibility="private")  # type: ignore[call-arg]
    module.symbol_table.insert(function)  # which makes the name unique
    block = function.add_entry_block()
    with ir.InsertionPoint(block):
        func.ReturnOp(list(block.arguments))
    call = func.CallOp([x.type], function.name.value, [x])
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get({"inlineable": ir.StringAttr.get("false")})
    return call.results


_FENCE = core.Primitive("fence")
_FENCE.def_impl(lambda x: x)
_FENCE.def_abstract_eval(lambda x: x)
ad.deflinear2(_FENCE, lambda cotangent, _: (cotangent if isinstance(cotangent, ad.Zero) else fenced(cotangent),))
batching.defvectorized(_FENCE)
mlir.register_lowering(_FENCE, lambda context, x: [x])
mlir.register_lowering(_FENCE, _lowered, platform="cpu")

_TANGENT = core.Primitive("with_tangent")
_TANGENT.multiple_results = True
_TANGENT.def_impl(lambda *leaves, rule: leaves[: rule.count])
_TANGENT.def_abstract_eval(lambda *leaves, rule: leaves[: rule.count])
ad.primitive_jvps[_TANGENT] = _by_rule
batching.primitive_batchers[_TANGENT] = _mapped
mlir.register_lowering(_TANGENT, lambda context, *leaves, rule: leaves[: rule.count])

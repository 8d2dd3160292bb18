"""Two marks that tell XLA's CPU compiler where a kernel begins and ends. They change no value.

They are attributes in the program and not compiler options, so they also hold under a user's own ``jit``.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jaxcop.runtime.tracing import Tree

_OUT_OF_LINE = {"inlineable": "false"}
_ONE_KERNEL = {**_OUT_OF_LINE, "xla_cpu_small_call": "true"}
_PLAIN_STEPS = re.compile(
    "abs|add(_any)?|sub|mul|div|neg|sign|min|max|clamp|integer_pow|square|r?sqrt|exp|erfc|log|is_finite|"
    "eq|ne|[gl][et]|and|x?or|not|shift_.*|select_n|(bitcast_convert|convert_element)_type|iota|copy|"
    "reduce(_(and|or|min|max|sum|window))?|"
    "broadcast_in_dim|reshape|squeeze|transpose|rev|pad|tile|concatenate|(un)?stack|split|(dynamic_(update_)?)?slice|"
    "gather|jit|closed_call|custom_jvp_call|stop_gradient|cond|while|scan|platform_index|fence"
)
"""What can stand inside one kernel. Sorts, scatters and calls to libraries cannot."""


def fenced(x: Array) -> Array:
    """Give the same array, which XLA cannot fuse with what reads it."""
    return _FENCE.bind(x)


def one_kernel(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Call a function that a CPU runs as one piece of machine code, where it holds only plain steps.

    XLA otherwise dispatches each of its loops apart, and may hand a microsecond of work to another thread. Under
    ``vmap`` or a derivative it is an ordinary call.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = (*closed.consts, *jax.tree.leaves(arguments))
    jaxpr = closed.jaxpr
    results = _KERNEL.bind(*inputs, jaxpr=jaxpr) if _is_plain(jaxpr) else _inlined(*inputs, jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_plain(jaxpr: core.Jaxpr) -> bool:
    def is_plain(step: core.JaxprEqn) -> bool:
        if step.primitive.name == "dot_general":  # that of two matrices calls a library
            return min(operand.aval.ndim for operand in step.invars) == 1  # type: ignore[attr-defined]
        inner = core.jaxprs_in_params(step.params)
        return bool(_PLAIN_STEPS.fullmatch(step.primitive.name)) and all(map(_is_plain, inner))

    return not jaxpr.effects and all(map(is_plain, jaxpr.eqns))


def _inlined(*inputs: Array, jaxpr: core.Jaxpr) -> list[Array]:
    count = len(inputs) - len(jaxpr.invars)
    return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])


def _call(
    context: mlir.LoweringRuleContext, body: Callable[..., Sequence], inputs: Sequence, marks: dict[str, str]
) -> Sequence:
    module = context.module_context
    given = [value.type for value in inputs]
    with module.ip:
        function = func.FuncOp("kernel", (given, []), visibility="private")
    module.symbol_table.insert(function)  # which makes the name unique
    block = function.add_entry_block()
    with ir.InsertionPoint(block):
        results = list(body(*block.arguments))
        func.ReturnOp(results)
    function.attributes["function_type"] = ir.TypeAttr.get(ir.FunctionType.get(given, [r.type for r in results]))
    call = func.CallOp(function, list(inputs))
    attributes = {name: ir.StringAttr.get(value) for name, value in marks.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
    return call.results


def _lowered_kernel(context: mlir.LoweringRuleContext, *inputs: Any, jaxpr: core.Jaxpr) -> Sequence:
    inner = context.replace(const_lowering={})  # the caller's constants are out of reach in another function
    return _call(context, partial(mlir.lower_fun(_inlined), inner, jaxpr=jaxpr), inputs, _ONE_KERNEL)


def _mapped_kernel(inputs: Sequence[Array], axes: Sequence[int | None], jaxpr: core.Jaxpr) -> tuple[list, list]:
    results = jax.vmap(partial(_inlined, jaxpr=jaxpr), tuple(axes))(*inputs)
    return results, [0] * len(results)


def _differentiated_kernel(primals: Sequence[Array], tangents: Sequence, jaxpr: core.Jaxpr) -> tuple:
    return jax.jvp(partial(_inlined, jaxpr=jaxpr), tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


_FENCE = core.Primitive("fence")
_FENCE.def_impl(lambda x: x)
_FENCE.def_abstract_eval(lambda x: x)
ad.deflinear2(_FENCE, lambda cotangent, _: (cotangent if isinstance(cotangent, ad.Zero) else fenced(cotangent),))
batching.defvectorized(_FENCE)
mlir.register_lowering(_FENCE, lambda context, x: [x])
mlir.register_lowering(_FENCE, lambda context, x: _call(context, lambda y: [y], [x], _OUT_OF_LINE), platform="cpu")

_KERNEL = core.Primitive("one_kernel")
_KERNEL.multiple_results = True
_KERNEL.def_impl(_inlined)
_KERNEL.def_abstract_eval(lambda *inputs, jaxpr: [result.aval for result in jaxpr.outvars])
ad.primitive_jvps[_KERNEL] = _differentiated_kernel
batching.primitive_batchers[_KERNEL] = _mapped_kernel
mlir.register_lowering(_KERNEL, mlir.lower_fun(_inlined))
mlir.register_lowering(_KERNEL, _lowered_kernel, platform="cpu")

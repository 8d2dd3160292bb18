"""Two marks that change no value: one keeps XLA's CPU compiler from fusing two loops, and one sets a derivative."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array, lax
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func
from jax.interpreters import ad, batching, mlir

from jaxcop.runtime.xla import has_our_options


def fenced(x: Array) -> Array:
    """Return the same array, which XLA cannot fuse with what reads it."""
    return _FENCE.bind(x)


def with_slope(value: Array, x: Array, slope: Callable[[Array, Array], Array]) -> Array:
    """Return the value of an elementwise function of x, whose derivative is ``slope(value, x)``.

    It backs up the ``custom_jvp`` of a formula that cannot itself be differentiated. JAX 0.10 forgets such a rule once
    a gradient has passed through a scan around it, so a Hessian would be wrong.
    """
    return _SLOPED.bind(value, x, slope=slope)


def _sloped_tangent(primals: tuple, tangents: tuple, slope: Callable) -> tuple[Array, Any]:
    (value, x), (_, change) = primals, tangents
    value = with_slope(value, x, slope)
    return value, change if isinstance(change, ad.Zero) else change * slope(value, x)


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

_SLOPED = core.Primitive("with_slope")
_SLOPED.def_impl(lambda value, x, slope: value)
_SLOPED.def_abstract_eval(lambda value, x, slope: value)
ad.primitive_jvps[_SLOPED] = _sloped_tangent
batching.defbroadcasting(_SLOPED)
mlir.register_lowering(_SLOPED, lambda context, value, x, slope: [value])

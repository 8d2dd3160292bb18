"""Derivatives of a maximum with respect to the function that has it."""

from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcop.numerics.elementary import matmul
from jaxcop.runtime.fence import with_tangent
from jaxcop.runtime.tracing import Tree, is_concrete
from jaxcop.runtime.xla import hoisted


def at_maximum(found: tuple[Array, Array], evaluate: Callable, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The point and value that a search ``found``, made differentiable without going through the search.

    ``evaluate`` is `hoisted`, and gives the value, gradient and Hessian. A parameter on a bound follows that bound, and
    the others move so that their gradient stays zero.
    """
    return with_tangent(found, (evaluate, lower, upper), _derivative)


def at_maximum_of(function: Callable[[Array], Array], x: Array, value: Array, *bounds: Array) -> tuple[Array, Array]:
    """`at_maximum` for a function that gives its value only."""
    return at_maximum(lax.stop_gradient((x, value)), Partial(_quadratic, hoisted(function, x)), *bounds)


def _quadratic(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    return *jax.value_and_grad(function)(x), jax.hessian(function)(x)


def _derivative(found: tuple[Array, Array], problem: tuple, changes: tuple) -> tuple[Array, Array]:
    x, _ = found
    evaluate, lower, upper = problem
    change, lower_change, upper_change = changes
    pushed = jnp.where(x <= lower, lower_change, jnp.where(x >= upper, upper_change, 0))
    (_, _, hessian), (gain, tilt, _) = jax.jvp(lambda f, at: f(at), (evaluate, x), (change, pushed))
    free = (x > lower) & (x < upper) & (jnp.diagonal(hessian) != 0)
    curvature = jnp.where(free[:, None] & free[None], -hessian, jnp.eye(len(x), dtype=x.dtype))
    return pushed + matmul(jnp.linalg.inv(curvature), jnp.where(free, tilt, 0)), gain


def without_derivatives(data: Tree, what: str, instead: str = "jc.JointEstimator(fit.model).fit") -> Tree:
    """Return the input of something that is not smooth. Asking for a derivative is an error, and never a 0."""

    def refuse(*_: object) -> NoReturn:
        raise ValueError(f"{what} has no derivatives. Differentiate {instead} in its place.")

    return data if is_concrete(data) else jax.tree.map(lambda leaf: with_tangent(leaf, (), refuse), data)

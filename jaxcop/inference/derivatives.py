"""Derivatives of a log-likelihood, a few parameters at a time, so that memory does not grow with their number."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.copulas.base import Copula
from jaxcop.core.inputs import Labels, as_floats, as_weights, check_finite
from jaxcop.core.model import anonymous
from jaxcop.core.parameters import check_model, listed_slots
from jaxcop.margins.garch.model import Garch
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import run_first
from jaxcop.runtime.tracing import cast, is_concrete, library, to_device
from jaxcop.vines.passes import ascend
from jaxcop.vines.vine import Vine

EQUATIONS_AT_ONCE = 16
"""On the wide route. Each takes the memory of a gradient."""


class Equation(NamedTuple):
    """What one parameter's estimating equation gives."""

    scores: Array
    """Its term for each row."""
    slopes: Array
    """The derivative of its sum in every slot."""
    correction: Array
    """What each row adds to its sum by moving the ranks of the others."""


class Ordering(NamedTuple):
    """For each column: its rows from the largest down, and the place of the last one that ties with each row."""

    descending: Array
    last: Array

    @staticmethod
    def of(u: Array) -> "Ordering":
        descending = jnp.argsort(-u, axis=1)
        ordered = jnp.take_along_axis(-u, descending, axis=1)
        return Ordering(descending, jax.vmap(lambda a, v: jnp.searchsorted(a, v, side="right"))(ordered, -u) - 1)


def scores(model: Any, data: Any, sequential: bool = False) -> Array:
    """The (n, p) derivatives of each row's log-likelihood in the `parameters` of a copula or of a `Garch`.

    With ``sequential``, each parameter of a vine sees only the log density of its own edge.
    """
    return to_device(_all_equations(model, data, None, sequential)[0].scores.T)


def hessian(model: Any, data: Any, weights: Any = None, sequential: bool = False) -> Array:
    """The (p, p) second derivatives of the summed log-likelihood.

    With ``sequential``, row k is the derivative of the k-th summed sequential score: a block lower-triangular matrix.
    """
    equations, index = _all_equations(model, data, weights, sequential)
    return to_device(equations.slopes[:, index])


def as_columns(model: Any, data: Any) -> Any:
    """Users' data for a model, with the rows along the last axis."""
    if isinstance(model, Copula):
        rows = model._points(data)
    else:
        rows = as_floats(data, "data")
        rows = rows[:, None] if isinstance(model, Garch) and rows.ndim == 1 else rows
    if rows.ndim < 2:
        raise ValueError(f"The data must have shape (rows, variables), not {rows.shape}.")
    if is_concrete(rows) and rows.ndim == 2:
        check_finite(rows, Labels.of(data), "The data")
    return rows.swapaxes(-1, -2)


def row_logliks(model: Any, columns: Array, tree: Any = -1) -> Array:
    """For a vine, a ``tree`` that is not negative leaves out the other trees."""
    if isinstance(model, Garch):
        return model._filtered(columns[0], columns.shape[1])[0].loglik  # type: ignore[arg-type]
    if not isinstance(model, Vine):
        return model._logpdf(Probability.of(columns) if isinstance(model, Copula) else columns)

    def add(total: Array, t: Array, densities: Array, _: Array) -> Array:
        return total + jnp.where((tree < 0) | (t == tree), densities.sum(axis=0), 0)

    depth = jnp.where(tree < 0, model.truncation, jnp.minimum(model.truncation, tree + 1))
    return ascend(model.structure, model.pairs, depth, Probability.of(columns), add, jnp.zeros_like(columns[0]))


def trees_of(model: Any, slots: Any, count: int, sequential: Any) -> Any:
    """For each of these slots, the tree whose likelihood estimates it, or -1 for the whole likelihood."""
    own = slots // max(1, count // model.structure.trees) if isinstance(model, Vine) else 0 * slots
    return library(slots, sequential).where(sequential, own, -1).astype(np.int32)


def equation(
    model: Any, columns: Array, weights: Array, ordering: Ordering | None, slot: Array, tree: Array
) -> Equation:
    """One product of the Hessian with a unit vector, taken in the parameters and the data together, gives it all."""
    model = cast(model, columns.dtype)
    values = model._slots(columns.dtype).values

    def total(values: Array, columns: Array) -> tuple[Array, Array]:
        rows = row_logliks(model._with_values(values), columns, tree)
        return jnp.sum(weights * rows), rows

    def gradients(values: Array) -> tuple[Any, Array]:
        return jax.grad(total, (0,) if ordering is None else (0, 1), has_aux=True)(values, columns)

    slopes, rows = jax.jvp(gradients, (values,), ((jnp.arange(len(values)) == slot).astype(values.dtype),))[1]
    if ordering is None:
        return Equation(rows, slopes[0], jnp.zeros_like(rows))
    above = jnp.cumsum(jnp.take_along_axis(slopes[1], ordering.descending, axis=1), axis=1)
    return Equation(rows, slopes[0], jnp.take_along_axis(above, ordering.last, axis=1).sum(axis=0) / jnp.sum(weights))


def _all_equations(model: Any, data: Any, weights: Any, sequential: bool) -> tuple[Equation, Any]:
    check_model(model)
    columns, (slots, index) = as_columns(model, data), listed_slots(model)
    if columns.ndim != 2 or len(columns) != getattr(model, "dim", 1):
        raise ValueError(f"One model takes one sample of its own dimension, not shape {np.shape(data)}.")
    weights, count = as_weights(weights, columns.shape[1:], columns.dtype), len(slots.values)
    if not len(index):
        return Equation(*(np.zeros((0, size), columns.dtype) for size in (len(weights), count, len(weights)))), index  # type: ignore[arg-type]
    function = Partial(equation, anonymous(model), columns, weights, None)
    trees = trees_of(model, index, count, sequential)
    return run_first(len(index), function, index, trees, width=EQUATIONS_AT_ONCE), index

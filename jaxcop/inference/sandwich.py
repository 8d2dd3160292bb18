"""The sandwich covariance of a likelihood fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.copulas.base import Copula
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import as_weights
from jaxcop.core.parameters import listed_slots, slots_of, used_first
from jaxcop.inference.covariance import Covariance, Flag
from jaxcop.inference.derivatives import (
    EQUATIONS_AT_ONCE,
    Equation,
    Ordering,
    as_columns,
    equation,
    row_logliks,
    trees_of,
)
from jaxcop.joint.estimator import JointEstimator
from jaxcop.margins.garch.model import Garch
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.runtime.batching import run_first, run_over
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import cast, is_concrete, library, take, to_device
from jaxcop.runtime.xla import compiled


def covariance(fit: Fit, u: Any, ranks: bool = True, weights: Any = None) -> Covariance:
    """The covariance ``A^-1 C A^-T / n`` of the parameters of a fit, or of each of a batch.

    C is the covariance of the rows' scores, and A the mean derivative of the scores: the Hessian for a joint fit, a
    single pair, a mixture or a GARCH model, and block triangular for a vine fitted tree by tree. Structure and
    families are taken as given.

    Parameters
    ----------
    u, weights
        The data that were fitted.
    ranks
        Whether u are ranks, whose own noise is then added to the scores. Pass False only if the margins are known.
        It has no effect on GARCH fits, or on fits with their own margins.
    """
    if not isinstance(fit, Fit):
        raise ValueError(f"covariance takes the result of estimator.fit(u), not a {type(fit).__name__}.")
    kind, model, batch = getattr(fit.estimator, "_likelihood", None), fit.padded_model, fit.batch_shape
    if kind is None:
        raise ValueError(
            f"This {type(fit.estimator).__name__} does not fit by maximum likelihood throughout, so the sandwich "
            "formula does not apply. Use jc.bootstrap."
        )
    columns = as_columns(model, u)
    shape = columns.shape[:-2] + columns.shape[-1:]
    row_weights = as_weights(weights, shape, columns.dtype)
    if isinstance(model, Garch) and (batch or columns.shape[0] > 1):
        row_weights = library(row_weights).broadcast_to(row_weights[..., None, :], columns.shape)
        columns = columns[..., None, :]
    if columns.shape[:-2] != batch:
        raise ValueError(
            f"The fit has batch shape {batch}, but the data have shape {np.shape(u)}. Pass the data that were fitted."
        )
    function = Partial(_sandwich, _capacity(fit), bool(ranks) and isinstance(model, Copula))
    held = fit.estimator._mask if isinstance(fit.estimator, JointEstimator) else None
    items = (model, held, columns, row_weights, fit.loglik, np.full(batch, kind == "sequential"))
    *parts, mismatch = run_over(batch, function, *items, progress=None) if batch else function(*items)
    if is_concrete(mismatch) and np.any(mismatch):
        raise ValueError(
            "The fit's log-likelihood is not that of these data. Pass the data and the weights that were fitted."
        )
    if is_concrete(fit.status_code) and not batch and not fit.converged:
        warn(f"The fit is no optimum, so its covariance may be off: {fit.status.message}.")
    return Covariance(model, *to_device(parts), fit.names)  # type: ignore[call-arg]


def _capacity(fit: Fit) -> int:
    """How many parameters to make room for: as few as are known to suffice."""
    first, form = (0,) * len(fit.batch_shape), getattr(fit.estimator, "vine", None)
    model = take(fit.padded_model, first)
    count = jax.eval_shape(slots_of, model).values.size
    if form is not None and is_concrete(form) and getattr(fit.estimator, "margins", None) is None:
        return len(listed_slots(take(form, first))[1])
    if is_concrete(model) and not fit.batch_shape:
        return min(count, -(-len(listed_slots(model)[1]) // 16) * 16)
    return count


def _sandwich(
    size: int, ranks: bool, model: Any, held: Any, columns: Array, weights: Array, loglik: Array, sequential: Any
) -> tuple:
    columns, ordering, index, trees, flags, mismatch = _prepare(
        model, held, columns, weights, loglik, sequential, size, ranks
    )
    estimate, reciprocal = (part[index] for part in slots_of(model)[::3])
    if not size:
        return index, estimate, reciprocal, jnp.zeros((0, 0), columns.dtype), estimate, flags, mismatch
    count = library(flags).sum(flags != Flag.UNUSED.value)
    equations = run_first(
        count, Partial(equation, model, columns, weights, ordering), index, trees, width=EQUATIONS_AT_ONCE
    )
    return index, estimate, reciprocal, *_solve(equations, weights, index, trees, flags), mismatch


@compiled("size", "ranks")
def _prepare(
    model: Any, held: Any, columns: Array, weights: Array, loglik: Array, sequential: Any, size: int, ranks: bool
) -> tuple:
    model, nobs = cast(model, columns.dtype), jnp.sum(weights)
    if isinstance(model, Copula):  # as in a fit
        columns = jnp.where(weights[None] > 0, columns, 0.5)
        columns = jnp.where(columns == 0, 0.5 / nobs, jnp.where(columns == 1, 1 - 0.5 / nobs, columns))
    slots = model._slots(columns.dtype)
    flags = jnp.where(model._on_bound(slots), Flag.AT_BOUND.value, Flag.FINE.value)
    if held is not None:
        flags = jnp.where(jnp.pad(held, (0, len(flags) - len(held))), Flag.FIXED.value, flags)
    gap = jnp.abs(jnp.sum(weights * row_logliks(model, columns)) - loglik)
    mismatch = gap > eps(columns.dtype) ** 0.4 * (nobs + jnp.abs(loglik))
    flags = jnp.where(mismatch | jnp.isnan(loglik), Flag.FAILED.value, flags)
    index = used_first(slots.used)[:size]
    flags = jnp.where(slots.used, flags, Flag.UNUSED.value)[index].astype(jnp.int32)
    trees = trees_of(model, index, len(slots.values), sequential)
    return columns, Ordering.of(columns) if ranks else None, index, trees, flags, mismatch


@compiled()
def _solve(equations: Equation, weights: Array, index: Array, trees: Array, flags: Array) -> tuple:
    """The covariance, the squared relative error of each variance in it, and the flags."""
    tolerance, slopes = eps(weights.dtype) ** 0.55, -equations.slopes[:, index]
    curvature, free = jnp.diagonal(slopes), flags == Flag.FINE.value
    solved = free & (curvature > 0) & jnp.isfinite(jnp.where(free[None], slopes, 0)).all(axis=1)
    scale = jax.lax.rsqrt(jnp.where(solved, curvature, 1))
    unit = jnp.eye(len(flags), dtype=weights.dtype)
    slopes = jnp.where(solved[:, None] & solved[None], slopes * scale[:, None] * scale[None], unit)
    # A block triangular matrix is singular where a diagonal block is, and those are symmetric.
    levels, directions = jnp.linalg.eigh(jnp.where(trees[:, None] == trees[None], slopes, 0))
    flat = jnp.sum(jnp.where(levels[None] < tolerance, directions**2, 0), axis=1) > 1e-6
    terms = jnp.where(solved[:, None], equations.scores + equations.correction, 0) * scale[:, None]
    terms = terms - matmul(terms, weights)[:, None] / jnp.sum(weights)
    influence = matmul(jnp.linalg.pinv(slopes, rtol=tolerance / len(flags)), terms) * scale[:, None]
    matrix = matmul(influence * weights[None], influence.T)
    noise = matmul((influence**2 / jnp.diagonal(matrix)[:, None] - 1 / jnp.sum(weights)) ** 2, weights)
    return matrix, noise, jnp.where(free & (flat | ~solved), Flag.SINGULAR.value, flags)

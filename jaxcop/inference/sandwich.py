"""The sandwich covariance of a likelihood fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxcop.copulas.base import RankModel
from jaxcop.core.fit import Fit
from jaxcop.core.intervals import Intervals
from jaxcop.core.likelihood import Derivatives, Likelihood, Rows
from jaxcop.core.parameters import listed_slots, used_first
from jaxcop.core.slots import Slots
from jaxcop.core.status import Status
from jaxcop.inference.covariance import Covariance, Flag
from jaxcop.inference.derivatives import EQUATIONS_AT_ONCE, Equation, Ordering, check_likelihood, equation, stages_of
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.runtime.batching import run_first, run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import warn
from jaxcop.runtime.rehearsal import rehearse
from jaxcop.runtime.tracing import cast, is_concrete, library, take, to_device

_AT_MAXIMUM = 0.05
_NEAR_MAXIMUM = 2.0
"""How many standard errors from the maximum a fit of unknown origin may lie: without a warning, and at all."""


class _Sandwich(NamedTuple):
    slots: Int[Array, " p"]
    estimate: Float[Array, " p"]
    reciprocal: Bool[Array, " p"]
    limits: Float[Array, "p 2"]
    matrix: Float[Array, "p p"]
    variance_noise: Float[Array, " p"]
    flags: Int[Array, " p"]
    distance: Float[Array, ""]
    """The longest Newton step from the estimate, in standard errors."""
    mismatch: Bool[Array, ""]
    """Whether the fit's log-likelihood is not that of these data."""


def covariance(fit: Fit, u: ArrayLike | Intervals, ranks: bool = True, weights: ArrayLike | None = None) -> Covariance:
    """Give the covariance ``A^-1 C A^-T / n`` of the parameters of a fit, or of each of a batch.

    C is the covariance of the rows' scores, and A the mean derivative of the scores: the Hessian for a joint fit, a
    single pair, a mixture or a GARCH model, and block triangular for a vine fitted tree by tree. Structure and
    families are taken as given. If the fit's estimator does not say what it maximises, the scores must show that it
    is at or near a maximum.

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
    if not isinstance(fit.padded_model, Likelihood) and fit.estimator is None:
        raise ValueError(f"A {type(fit.padded_model).__name__} has no sandwich formula. Use jc.bootstrap.")
    estimator = fit.estimator
    maximand = "unknown" if estimator is None else estimator.maximises
    if maximand == "other":
        raise ValueError(
            f"This {type(estimator).__name__} does not fit by maximum likelihood throughout, so the sandwich "
            "formula does not apply. Use jc.bootstrap."
        )
    model = fit.padded_model
    check_likelihood(model)
    batch = fit.batch_shape
    if estimator is not None and estimator.keeps_missing and not isinstance(u, Intervals):
        u = Intervals(u, u)
    rows = model.named(fit.names or model.variable_names).read(u, weights)
    if rows.columns.shape[:-2] != batch:
        shape = np.shape(u.upper if isinstance(u, Intervals) else u)
        raise ValueError(
            f"The fit has batch shape {batch}, but the data have shape {shape}. Pass the data that were fitted."
        )
    size = _capacity(fit)
    if maximand == "unknown" and not size:
        raise ValueError("This model has no parameters with a likelihood. Use jc.bootstrap with a statistic.")
    function = Partial(_sandwich, size, bool(ranks) and model.takes_ranks)

    def solved(sequential: bool) -> _Sandwich:
        items = (
            estimator.with_penalty(model) if maximand == "penalised" else model,
            None if estimator is None else estimator.held_slots,
            rows,
            fit.loglik,
            np.full(batch, sequential),
        )
        if batch:
            return run_over(batch, function, *items, progress=None)
        rehearse(lambda: function(*items))
        return function(*items)

    found = solved(maximand != "joint")
    if is_concrete(found.mismatch) and np.any(found.mismatch):
        raise ValueError(
            "The fit's log-likelihood is not that of these data. Pass the data and the weights that were fitted."
        )
    if maximand == "unknown":
        found = _near_a_maximum(found if model.stages == 1 else _nearer(found, solved(False)))
    if is_concrete(fit.status_code) and not batch and not fit.converged:
        warn(f"The fit is no optimum, so its covariance may be off: {Status(int(fit.status_code)).message}.")
    index, estimate, reciprocal, limits, matrix, noise, flags, _, _ = to_device(found)
    return Covariance(model, index, estimate, reciprocal, limits, matrix, noise, flags, fit.names)


def _nearer(first: _Sandwich, second: _Sandwich) -> _Sandwich:
    def chosen(one: Array, other: Array) -> Array:
        axes = tuple(range(np.ndim(first.distance), np.ndim(one)))
        return jnp.where(jnp.expand_dims(first.distance <= second.distance, axes), one, other)

    return jax.tree.map(chosen, first, second)


def _near_a_maximum(found: _Sandwich) -> _Sandwich:
    """Say how far a fit of unknown origin is from the maximum. Under a trace, one that is too far gets no errors."""
    if not is_concrete(found):
        too_far = (found.distance[..., None] > _NEAR_MAXIMUM) & (found.flags == Flag.FINE.value)
        return found._replace(flags=jnp.where(too_far, Flag.FAILED.value, found.flags))
    farthest = np.nan_to_num(found.distance).max()
    finding = f"This fit lies {farthest:.2g} standard errors from the likelihood's maximum"
    if farthest > _NEAR_MAXIMUM:
        raise ValueError(f"{finding}, so the sandwich formula does not apply. Use jc.bootstrap.")
    if farthest > _AT_MAXIMUM:
        warn(f"{finding}. Its errors are those of maximum likelihood; jc.bootstrap gives its own.")
    return found


def _capacity(fit: Fit) -> int:
    """Decide how many parameters to make room for: as few as are known to suffice."""
    first = (0,) * len(fit.batch_shape)
    model = take(fit.padded_model, first)
    form = None if fit.estimator is None else fit.estimator.kept_form
    if form is not None and is_concrete(form):
        return len(listed_slots(take(form, first))[1])
    slots, index = listed_slots(model)
    return len(slots.values) if fit.batch_shape else min(len(slots.values), -(-len(index) // 16) * 16)


def _sandwich(
    size: int, ranks: bool, model: Likelihood, held: Array | None, rows: Rows, loglik: Array, sequential: Array
) -> _Sandwich:
    rows = _as_fitted(model, rows)
    derivatives = model.derivatives_at(rows)
    prepared = _prepare(model, derivatives, held, rows, loglik, sequential, size, ranks)
    ordering, index, stages, flags, mismatch, slots = prepared
    estimate, lower, upper, reciprocal = slots
    limits = library(lower).stack([lower, upper], axis=-1)
    if not size:
        nothing = jnp.zeros((0, 0), rows.weights.dtype)
        return _Sandwich(index, estimate, reciprocal, limits, nothing, estimate, flags, nothing.sum(), mismatch)
    count = library(flags).sum(library(flags).asarray(flags) != Flag.UNUSED.value)
    function = Partial(equation, derivatives, rows.weights, ordering)
    equations = run_first(count, function, index, stages, width=EQUATIONS_AT_ONCE)
    return _Sandwich(
        index, estimate, reciprocal, limits, *_solve(equations, rows.weights, index, stages, flags), mismatch
    )


@compiled()
def _as_fitted(model: Likelihood, rows: Rows) -> Rows:
    return cast(model, rows.columns.dtype).as_fitted(rows)


@compiled("size", "ranks")
def _prepare(
    model: Likelihood,
    derivatives: Derivatives,
    held: Array | None,
    rows: Rows,
    loglik: Array,
    sequential: Array,
    size: int,
    ranks: bool,
) -> tuple[Ordering | None, Array, Array, Array, Array, Slots]:
    dtype = rows.columns.dtype
    model = cast(model, dtype)
    slots = model.slots(dtype)
    flags = jnp.where(model.on_bound(slots), Flag.AT_BOUND.value, Flag.FINE.value)
    if held is not None:
        flags = jnp.where(jnp.pad(held, (0, len(flags) - len(held))), Flag.FIXED.value, flags)
    gap = jnp.abs(jnp.sum(rows.weights * derivatives.row_logliks()) - loglik)
    mismatch = gap > eps(dtype) ** 0.4 * (jnp.sum(rows.weights) + jnp.abs(loglik))
    flags = jnp.where(mismatch | jnp.isnan(loglik), Flag.FAILED.value, flags)
    index = used_first(slots.used)[:size]
    flags = jnp.where(slots.used, flags, Flag.UNUSED.value)[index].astype(jnp.int32)
    stages = stages_of(model, index, len(slots.values), sequential)
    return _ordering(model, rows) if ranks else None, index, stages, flags, mismatch, take(slots, index)


def _ordering(model: Likelihood, rows: Rows) -> Ordering:
    has_limits = isinstance(model, RankModel) and len(rows.columns) > model.dim
    return Ordering.with_limits(rows.columns) if has_limits else Ordering.of(rows.columns)


@compiled()
def _solve(
    equations: Equation, weights: Array, index: Array, stages: Array, flags: Array
) -> tuple[Array, Array, Array, Array]:
    """Give the covariance, the squared relative error of each variance in it, the flags and the distance."""
    tolerance = eps(weights.dtype) ** 0.55
    slopes = -equations.slopes[:, index]
    curvature = jnp.diagonal(slopes)
    free = flags == Flag.FINE.value
    solved = free & (curvature > 0) & jnp.isfinite(jnp.where(free[None], slopes, 0)).all(axis=1)
    scale = lax.rsqrt(jnp.where(solved, curvature, 1))
    unit = jnp.eye(len(flags), dtype=weights.dtype)
    slopes = jnp.where(solved[:, None] & solved[None], slopes * scale[:, None] * scale[None], unit)
    # A block triangular matrix is singular where a diagonal block is, and those are symmetric.
    levels, directions = jnp.linalg.eigh(jnp.where(stages[:, None] == stages[None], slopes, 0))
    flat = jnp.sum(jnp.where(levels[None] < tolerance, directions**2, 0), axis=1) > 1e-6
    inverse = jnp.linalg.pinv(slopes, rtol=tolerance / len(flags))
    terms = jnp.where(solved[:, None], equations.scores + equations.correction, 0) * scale[:, None]
    terms = terms - matmul(terms, weights)[:, None] / jnp.sum(weights)
    influence = matmul(inverse, terms) * scale[:, None]
    matrix = matmul(influence * weights[None], influence.T)
    variances = jnp.diagonal(matrix)
    noise = matmul((influence**2 / variances[:, None] - 1 / jnp.sum(weights)) ** 2, weights)
    step = matmul(inverse, jnp.where(solved, matmul(equations.scores, weights), 0) * scale) * scale
    distance = jnp.max(jnp.where(solved & ~flat, jnp.abs(step) * lax.rsqrt(variances), 0))
    return matrix, noise, jnp.where(free & (flat | ~solved), Flag.SINGULAR.value, flags), distance

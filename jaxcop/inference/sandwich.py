"""The sandwich covariance of a likelihood fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxcop.core.fit import Fit
from jaxcop.core.intervals import Intervals
from jaxcop.core.likelihood import Derivatives, Likelihood, Observations
from jaxcop.core.parameters import listed_slots, used_first
from jaxcop.core.slots import Slots
from jaxcop.core.status import Status
from jaxcop.dependence.sample import Sample
from jaxcop.inference.covariance import Covariance, Flag
from jaxcop.inference.derivatives import EQUATIONS_AT_ONCE, Equation, Ordering, check_likelihood, equation, stages_of
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.runtime.batching import run_first, run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import warn
from jaxcop.runtime.rehearsal import side_by_side
from jaxcop.runtime.room import is_room_free, room_for_rows
from jaxcop.runtime.tracing import cast, host, is_concrete, library, pad_rows, take, to_device

_ROOM_FOR_PARAMETERS = 256
_MOST_ROOM = 1 << 22
"""Slots times rows."""


class _Problem(NamedTuple):
    model: Likelihood
    held: Bool[Array, " slots"] | None
    data: Observations
    loglik: Array
    sequential: Bool[Array, ""]


class _Sandwich(NamedTuple):
    slots: Int[Array, " p"]
    estimate: Float[Array, " p"]
    reciprocal: Bool[Array, " p"]
    limits: Float[Array, "p 2"]
    matrix: Float[Array, "p p"]
    variance_noise: Float[Array, " p"]
    flags: Int[Array, " p"]
    mismatch: Bool[Array, ""]
    """Whether the fit's log-likelihood is not that of these data."""


def covariance(fit: Fit, u: ArrayLike | Intervals, ranks: bool = True, weights: ArrayLike | None = None) -> Covariance:
    """Return the covariance ``A^-1 C A^-T / n`` of the parameters of a fit, or of each of a batch.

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

    Examples
    --------
    >>> u = jc.pseudo_obs(jc.Frank(3.0).sample(0, 500))
    >>> lower, upper = jc.covariance(jc.ParametricEstimator("frank").fit(u), u).interval()[0]
    >>> bool(lower < 3.0 < upper)
    True
    """
    if not isinstance(fit, Fit):
        raise ValueError(f"covariance takes the result of estimator.fit(u), not a {type(fit).__name__}.")
    model = fit.padded_model
    check_likelihood(model)
    estimator = fit.estimator
    if estimator is None or estimator.traits.maximises == "other":
        raise ValueError(
            f"This {'fit' if estimator is None else type(estimator).__name__} is not known to maximise a likelihood "
            "throughout, so the sandwich formula does not apply. Use jc.bootstrap; or if it is your own "
            'jc.CopulaEstimator or jc.MarginEstimator and does, set maximises = "joint".'
        )
    traits = estimator.traits
    batch = fit.batch_shape
    data = model.named(fit.names or model.names).read(u, weights, traits.keeps_missing)
    if data.batch_shape != batch:
        shape = np.shape(u.upper if isinstance(u, Intervals) else u)
        raise ValueError(
            f"The fit has batch shape {batch}, but the data have shape {shape}. Pass the data that were fitted."
        )
    problem = _Problem(
        model=estimator.with_penalty(model) if traits.maximises == "penalised" else model,
        held=estimator.held_slots,
        data=data,
        loglik=fit.loglik,
        sequential=host(np.full(batch, traits.maximises != "joint")),
    )
    ranks = bool(ranks) and model._takes_ranks
    if batch:
        found = run_over(batch, Partial(_sandwich, _capacity(fit), ranks), problem, progress=None)
    else:
        found = side_by_side(lambda: _with_room(ranks, problem) or _sandwich(_capacity(fit), ranks, problem))
    if is_concrete(found.mismatch) and np.any(found.mismatch):
        raise ValueError(
            "The fit's log-likelihood is not that of these data. Pass the data and the weights that were fitted."
        )
    if is_concrete(fit.status_code) and not batch and not fit.converged:
        warn(f"The fit is no optimum, so its covariance may be off: {Status(int(fit.status_code)).message}.")
    index, estimate, reciprocal, limits, matrix, noise, flags, _ = to_device(found)
    return Covariance(model, index, estimate, reciprocal, limits, matrix, noise, flags, fit.names)


def _capacity(fit: Fit) -> int:
    """Decide how many parameters to make room for: as few as are known to suffice."""
    first = (0,) * len(fit.batch_shape)
    model = take(fit.padded_model, first)
    form = fit.estimator.kept_form
    if form is not None and is_concrete(form):
        return len(listed_slots(take(form, first))[1])
    slots, index = listed_slots(model)
    return len(slots.values) if fit.batch_shape else min(len(slots.values), -(-len(index) // 16) * 16)


def _with_room(ranks: bool, problem: _Problem) -> _Sandwich | None:
    """Take programs that models and samples of many sizes share, or return None if there are none for this one."""
    model, held, data = problem[:3]
    if not isinstance(data, Sample) or not is_room_free() or (roomy := model._with_room()) is None:
        return None
    slots, used = listed_slots(roomy)
    if len(slots.values) * room_for_rows(data.rows) > _MOST_ROOM:
        return None
    places = model._slots_in(roomy)
    mask = np.zeros(len(slots.values), bool)
    mask[places] = False if held is None else pad_rows(held, len(places), 0)
    size = min(len(mask), _ROOM_FOR_PARAMETERS * (1 + len(used) // _ROOM_FOR_PARAMETERS))
    found = _sandwich(size, ranks, problem._replace(model=roomy, held=host(mask), data=data.with_room().by_row))
    kept = take(found._replace(mismatch=None), slice(len(used)))  # type: ignore[arg-type]
    own_slots = host(np.searchsorted(places, kept.slots))
    return kept._replace(slots=own_slots, matrix=kept.matrix[:, : len(used)], mismatch=found.mismatch)


def _sandwich(size: int, ranks: bool, problem: _Problem) -> _Sandwich:
    model, held, data, loglik, sequential = problem
    derivatives = model._derivatives_at(data)
    prepared = _prepare(model, derivatives, held, data, loglik, sequential, size, ranks)
    ordering, index, stages, flags, mismatch, slots = prepared
    estimate, lower, upper, reciprocal = slots
    limits = library(lower).stack([lower, upper], axis=-1)
    if not size:
        nothing = jnp.zeros((0, 0), data.row_weights.dtype)
        return _Sandwich(index, estimate, reciprocal, limits, nothing, estimate, flags, mismatch)
    count = library(flags).sum(library(flags).asarray(flags) != Flag.UNUSED.value)
    function = Partial(equation, derivatives, data.row_weights, ordering)
    equations = run_first(count, function, index, stages, width=EQUATIONS_AT_ONCE)
    return _Sandwich(
        index, estimate, reciprocal, limits, *_solve(equations, data.row_weights, index, stages, flags), mismatch
    )


@compiled("size", "ranks")
def _prepare(
    model: Likelihood,
    derivatives: Derivatives,
    held: Array | None,
    data: Observations,
    loglik: Array,
    sequential: Array,
    size: int,
    ranks: bool,
) -> tuple[Ordering | None, Array, Array, Array, Array, Slots]:
    dtype = data.row_weights.dtype
    model = cast(model, dtype)
    slots = model.slots(dtype)
    flags = jnp.where(model._on_bound(slots), Flag.AT_BOUND.value, Flag.FINE.value)
    if held is not None:
        flags = jnp.where(jnp.pad(held, (0, len(flags) - len(held))), Flag.FIXED.value, flags)
    gap = jnp.abs(jnp.sum(data.row_weights * derivatives.row_logliks()) - loglik)
    mismatch = gap > eps(dtype) ** 0.4 * (jnp.sum(data.row_weights) + jnp.abs(loglik))
    flags = jnp.where(mismatch | jnp.isnan(loglik), Flag.FAILED.value, flags)
    index = used_first(slots.used)[:size]
    flags = jnp.where(slots.used, flags, Flag.UNUSED.value)[index].astype(jnp.int32)
    stages = stages_of(model, index, len(slots.values), sequential)
    return (
        Ordering.of(data) if ranks and isinstance(data, Sample) else None,
        index,
        stages,
        flags,
        mismatch,
        take(slots, index),
    )


@compiled()
def _solve(
    equations: Equation, weights: Array, index: Array, stages: Array, flags: Array
) -> tuple[Array, Array, Array]:
    """Return the covariance, the squared relative error of each variance in it, and the flags."""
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
    return matrix, noise, jnp.where(free & (flat | ~solved), Flag.SINGULAR.value, flags)

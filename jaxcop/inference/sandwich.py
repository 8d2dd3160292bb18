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


class Problem(NamedTuple):
    model: Likelihood
    held: Bool[Array, " slots"] | None
    data: Observations
    loglik: Array
    sequential: Bool[Array, ""]
    leaders: Int[Array, " slots"] | None = None


class Equations(NamedTuple):
    """`Equations` holds those of the parameters that are in use, and then of some padding."""

    each: Equation
    places: Int[Array, " p"]
    stages: Int[Array, " p"]
    flags: Int[Array, " p"]
    leaders: Int[Array, " p"] | None
    """The place of the parameter that each is tied to."""
    slots: Slots
    mismatch: Bool[Array, ""]

    @property
    def tied(self) -> tuple[Float[Array, "p n"], Float[Array, "p p"], Bool[Array, " p"]]:
        """Return the rows' terms and minus their slopes, with each group's added up in its leader, and mark those."""
        terms, slopes = self.each.scores + self.each.correction, -self.each.slopes[:, self.places]
        if self.leaders is None:
            return terms, slopes, jnp.ones(len(terms), bool)
        slopes = jnp.zeros_like(slopes).at[self.leaders[:, None], self.leaders[None]].add(slopes)
        return jnp.zeros_like(terms).at[self.leaders].add(terms), slopes, self.leaders == jnp.arange(len(terms))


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
    return sandwich(fit, u, ranks, weights)


def sandwich(
    fit: Fit, u: ArrayLike | Intervals, ranks: bool, weights: ArrayLike | None, most: int | None = None
) -> Covariance:
    """Compute `covariance`. Under a trace it saves work to know the ``most`` parameters that the fit can have."""
    problem = problem_of(fit, u, weights, "covariance")
    size = capacity(fit) if most is None else most
    model, batch = fit.padded_model, fit.batch_shape
    ranks = bool(ranks) and model._takes_ranks
    if batch:
        found = run_over(batch, Partial(_sandwich, size, ranks), problem, progress=None)
    else:
        found = side_by_side(lambda: _with_room(ranks, problem) or _sandwich(size, ranks, problem))
    check_match(found.mismatch)
    if is_concrete(fit.status_code) and not batch and not fit.converged:
        warn(f"The fit is no optimum, so its covariance may be off: {Status(int(fit.status_code)).message}.")
    index, estimate, reciprocal, limits, matrix, noise, flags, _ = to_device(found)
    return Covariance(model, index, estimate, reciprocal, limits, matrix, noise, flags, fit.names)


def problem_of(fit: Fit, u: ArrayLike | Intervals, weights: ArrayLike | None, caller: str) -> Problem:
    if not isinstance(fit, Fit):
        raise ValueError(f"{caller} takes the result of estimator.fit(u), not a {type(fit).__name__}.")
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
    return Problem(
        model=estimator.with_penalty(model) if traits.maximises == "penalised" else model,
        held=estimator.held_slots,
        data=data,
        loglik=fit.loglik,
        sequential=host(np.full(batch, traits.maximises != "joint")),
        leaders=estimator._leading_slots,
    )


def check_match(mismatch: Array) -> None:
    if is_concrete(mismatch) and np.any(mismatch):
        raise ValueError(
            "The fit's log-likelihood is not that of these data. Pass the data and the weights that were fitted."
        )


def capacity(fit: Fit) -> int:
    """Decide how many parameters to make room for: as few as are known to suffice."""
    first = (0,) * len(fit.batch_shape)
    model = take(fit.padded_model, first)
    form = fit.estimator.kept_form
    if form is not None and is_concrete(form):
        return int(form._slots_on_host().used.sum(axis=-1).max())
    slots, index = listed_slots(model)
    return len(slots.values) if fit.batch_shape else min(len(slots.values), -(-len(index) // 16) * 16)


def _with_room(ranks: bool, problem: Problem) -> _Sandwich | None:
    """Take programs that models and samples of many sizes share, or return None if there are none for this one."""
    model, held, data = problem[:3]
    if problem.leaders is not None:
        return None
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


def _sandwich(size: int, ranks: bool, problem: Problem) -> _Sandwich:
    found = equations_of(size, ranks, problem)
    estimate, lower, upper, reciprocal = found.slots
    limits = library(lower).stack([lower, upper], axis=-1)
    nothing = jnp.zeros((0, 0), problem.data.row_weights.dtype), estimate, found.flags
    solved = _solve(found, problem.data.row_weights) if size else nothing
    return _Sandwich(found.places, estimate, reciprocal, limits, *solved, found.mismatch)


def equations_of(size: int, ranks: bool, problem: Problem) -> Equations:
    model, held, data, loglik, sequential, leaders = problem
    derivatives = model._derivatives_at(data)
    prepared = _prepare(model, derivatives, held, data, loglik, sequential, size, ranks)
    ordering, index, stages, flags, mismatch, slots = prepared
    xp = library(flags, leaders)
    if leaders is not None:
        own = xp.where(index < len(leaders), xp.asarray(leaders)[xp.minimum(index, len(leaders) - 1)], index)
        leaders = xp.argmax(own[:, None] == index[None], axis=1)
    if not size:
        by_row = jnp.zeros((0, data.rows), data.row_weights.dtype)
        return Equations(Equation(by_row, by_row[:, :0], by_row), index, stages, flags, leaders, slots, mismatch)
    count = xp.sum(xp.asarray(flags) != Flag.UNUSED.value)
    function = Partial(equation, derivatives, data.row_weights, ordering)
    each = run_first(count, function, index, stages, width=EQUATIONS_AT_ONCE)
    return Equations(each, index, stages, flags, leaders, slots, mismatch)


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
def _solve(equations: Equations, weights: Array) -> tuple[Array, Array, Array]:
    """Return the covariance, the squared relative error of each variance in it, and the flags."""
    influence, flags = influences(equations, weights)
    matrix = matmul(influence * weights[None], influence.T)
    variances = jnp.diagonal(matrix)
    return matrix, matmul((influence**2 / variances[:, None] - 1 / jnp.sum(weights)) ** 2, weights), flags


def influences(equations: Equations, weights: Array) -> tuple[Float[Array, "p n"], Array]:
    """Return what each row adds to each estimate, and the flags."""
    tolerance = eps(weights.dtype) ** 0.55
    stages, flags = equations.stages, equations.flags
    terms, slopes, is_leader = equations.tied
    curvature = jnp.diagonal(slopes)
    free = (flags == Flag.FINE.value) & is_leader
    solved = free & (curvature > 0) & jnp.isfinite(jnp.where(free[None], slopes, 0)).all(axis=1)
    scale = lax.rsqrt(jnp.where(solved, curvature, 1))
    unit = jnp.eye(len(flags), dtype=weights.dtype)
    slopes = jnp.where(solved[:, None] & solved[None], slopes * scale[:, None] * scale[None], unit)
    # A block triangular matrix is singular where a diagonal block is, and those are symmetric.
    levels, directions = jnp.linalg.eigh(jnp.where(stages[:, None] == stages[None], slopes, 0))
    flat = jnp.sum(jnp.where(levels[None] < tolerance, directions**2, 0), axis=1) > 1e-6
    inverse = jnp.linalg.pinv(slopes, rtol=tolerance / len(flags))
    terms = jnp.where(solved[:, None], terms, 0) * scale[:, None]
    terms = terms - matmul(terms, weights)[:, None] / jnp.sum(weights)
    found = matmul(inverse, terms) * scale[:, None], jnp.where(free & (flat | ~solved), Flag.SINGULAR.value, flags)
    return found if equations.leaders is None else take(found, equations.leaders)

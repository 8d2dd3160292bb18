"""Derivatives of a log-likelihood, a few parameters at a time, so that memory does not grow with their number."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxcop.core.likelihood import Derivatives, Likelihood, Slopes
from jaxcop.core.model import anonymous
from jaxcop.core.parameters import check_model, listed_slots
from jaxcop.dependence.sample import Sample
from jaxcop.runtime.batching import run_first
from jaxcop.runtime.rehearsal import side_by_side
from jaxcop.runtime.tracing import library, to_device

EQUATIONS_AT_ONCE = 16
"""On the wide route. Each takes the memory of a gradient."""


class Equation(NamedTuple):
    """An `Equation` holds what one parameter's estimating equation gives."""

    scores: Array
    """Its term for each row."""
    slopes: Array
    """The derivative of its sum in every slot."""
    correction: Array
    """What each row adds to its sum by moving the ranks of the others."""


class Ordering(NamedTuple):
    """An `Ordering` holds each column's rows from the largest down, and the place of the last one that each row raises.

    Any left limits follow the values, as further columns.
    """

    descending: Array
    last: Array
    observed: Array | None
    """For data that are not plain, which entries are not missing."""
    is_inside: Array | None = None
    """Which entries lie strictly between 0 and 1, and so can move."""

    @staticmethod
    def of(sample: Sample) -> "Ordering":
        """A row raises the left limits of the larger values only. A missing one comes last, and raises none."""
        ends = sample.columns.ends[: 1 if sample.columns.lower is None else 2]
        keys = [jnp.where(jnp.isnan(end), 1, -end) for end in ends]
        descending = [jnp.argsort(own, axis=1) for own in keys]
        last = [
            jax.vmap(partial(jnp.searchsorted, side=side))(jnp.take_along_axis(own, order, axis=1), own) - 1
            for own, order, side in zip(keys, descending, ("right", "left"), strict=False)
        ]
        table = jnp.concatenate(ends)
        masks = (None, None) if sample.is_plain else (~jnp.isnan(table), (table > 0) & (table < 1))
        return Ordering(jnp.concatenate(descending), jnp.concatenate(last), *masks)


def scores(model: Likelihood, data: ArrayLike, sequential: bool = False) -> Array:
    """Return the (n, p) derivatives of each row's log-likelihood in the `parameters` of a model.

    With ``sequential``, each parameter of a vine sees only the log density of its own edge.
    """
    return to_device(_all_equations(model, data, None, sequential)[0].scores.T)


def hessian(model: Likelihood, data: ArrayLike, weights: ArrayLike | None = None, sequential: bool = False) -> Array:
    """Return the (p, p) second derivatives of the summed log-likelihood.

    With ``sequential``, row k is the derivative of the k-th summed sequential score: a block lower-triangular matrix.
    """
    equations, index = _all_equations(model, data, weights, sequential)
    return to_device(equations.slopes[:, index])


def stages_of(model: Likelihood, slots: Array, count: int, sequential: Array | bool) -> Int[Array, " p"]:
    """Give each of these slots the stage whose likelihood estimates it, or -1 for the whole likelihood."""
    own = slots // max(1, count // model._stages)
    return library(slots, sequential).where(sequential, own, -1).astype(np.int32)


def equation(
    derivatives: Derivatives, weights: Array, ordering: Ordering | None, slot: Array, stage: Array
) -> Equation:
    return with_ranks(derivatives.along(slot, stage, ordering is not None), weights, ordering)


def with_ranks(found: Slopes, weights: Array, ordering: Ordering | None) -> Equation:
    scores, slopes, by_data = found
    if ordering is None or by_data is None:
        return Equation(scores, slopes, jnp.zeros_like(scores))
    by_data = jnp.concatenate(jax.tree.leaves(by_data.columns[:2]))
    by_data = by_data if ordering.is_inside is None else jnp.where(ordering.is_inside, by_data, 0)
    above = jnp.cumsum(jnp.take_along_axis(by_data, ordering.descending, axis=1), axis=1)
    moved = jnp.take_along_axis(above, ordering.last, axis=1)
    if ordering.observed is None:
        return Equation(scores, slopes, moved.sum(axis=0) / jnp.sum(weights))
    own = jnp.where(ordering.observed, weights[None], 0)
    counts = own.sum(axis=1, keepdims=True)
    moved = jnp.where(ordering.last < 0, 0, moved)
    centred = moved - jnp.sum(own * moved, axis=1, keepdims=True) / counts
    return Equation(scores, slopes, jnp.sum(jnp.where(ordering.observed, centred / counts, 0), axis=0))


def check_likelihood(model: object) -> None:
    if not isinstance(model, Likelihood):
        raise ValueError(f"A {type(model).__name__} is no jc.Likelihood, so it has no scores. Use jc.bootstrap.")


def _all_equations(
    model: Likelihood, data: ArrayLike, weights: ArrayLike | None, sequential: bool
) -> tuple[Equation, Array]:
    check_model(model)
    check_likelihood(model)
    sample = model.read(data, weights)
    if sample.batch_shape:
        raise ValueError(f"One model takes one sample of its own dimension, not shape {np.shape(data)}.")
    slots, index = listed_slots(model)
    count = len(slots.values)
    if not len(index):
        by_row = jnp.zeros((0, sample.rows), sample.row_weights.dtype)
        return Equation(by_row, jnp.zeros((0, count), by_row.dtype), by_row), index
    stages = stages_of(model, index, count, sequential)

    def equations() -> Equation:
        function = Partial(equation, anonymous(model)._derivatives_at(sample), sample.row_weights, None)
        return run_first(len(index), function, index, stages, width=EQUATIONS_AT_ONCE)

    return side_by_side(equations), index

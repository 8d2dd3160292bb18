"""Maximum likelihood for one candidate family. One Newton loop can serve several, to compile only once."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.copulas.discrete import mean_log_density
from jaxcop.copulas.parametric.family import Family, boxes
from jaxcop.copulas.parametric.rotation import unrotated
from jaxcop.copulas.parametric.selected import SelectedPair, width_of
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.core.slots import search_scale
from jaxcop.core.status import Status, flagged, status_of
from jaxcop.dependence.concordance import correlation, sample_tau
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.newton import (
    Quadratic,
    by_differences,
    by_forward_mode,
    maximize,
    second_order,
    unpack,
    weighted_sums,
)
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.span import Span
from jaxcop.runtime.room import summed_by_blocks
from jaxcop.runtime.route import is_wide

_FARTHEST_SCORE = 4.0
_STEP = 1e-4
_LEAST_SCALE = 0.01
Column = Any
"""One variable of a pair: a `Probability`, or a `Span` where the data have left limits."""


def search_logpdf(family: type[Family], u: Column, v: Column, *x: Array) -> Array:
    values = [
        -1 / value if parameter.reciprocal else value for parameter, value in zip(family.parameters, x, strict=True)
    ]
    if isinstance(u, Probability) and isinstance(v, Probability):
        return family._unchecked(values).base_logpdf(u, v)
    return mean_log_density(family._unchecked(values), u, v) if values else jnp.zeros_like(u.width)


def search_terms(family: type[Family], u: Column, v: Column, x: Sequence[Array]) -> list[Array]:
    """Return `search_logpdf` at each row, with its derivatives as `second_order` lists them."""
    function = partial(search_logpdf, family, u, v)
    if isinstance(u, Probability) or len(x) < 2:
        return second_order(function, x)
    # Passes for one derivative each would share no work across the branches that intervals take.
    value, gradient, hessian = by_forward_mode(lambda x: function(*x), jnp.stack(x))
    return [value, *gradient.T, *(hessian[:, i, j] for i, j in zip(*np.triu_indices(len(x)), strict=True))]


def starting_values(families: Sequence[type[Family]], index: Array, tau: Array, exact: bool = False) -> Array:
    """Return padded parameters of one family for the tau of the unrotated data."""

    def padded(family: type[Family]) -> Array:
        reachable = jnp.maximum(tau, 0) if family._rotatable() else tau
        values = (
            family.invert_tau(reachable)
            if exact and family.parameters
            else family.start(jnp.clip(reachable, -0.97, 0.97))
        )
        return jnp.asarray([*values, *[0] * (width_of(families) - len(values))], tau.dtype)

    return lax.switch(index, [partial(padded, family) for family in families])


def fit_candidate(
    candidate: SelectedPair,
    columns: tuple[Column, Column],
    weights: Array,
    tau: Array,
    invert_tau: bool = False,
    give_up_below: Array | float = -np.inf,
    used: Array | None = None,
) -> Fit:
    """Fit the parameters of a pair whose family and rotation are given. Only the first ``used`` rows have weight."""
    families = candidate.families
    index = candidate.index
    width = width_of(candidate.families)
    u, v = unrotated(*columns, candidate.rotation)
    tau = jnp.where(candidate.rotation % 180 == 0, tau, -tau)
    lower, upper, reciprocal = (table[index] for table in boxes(families, width, weights.dtype))
    count = jnp.sum(lower < upper)
    start = starting_values(families, index, tau, invert_tau)
    if invert_tau:
        lower = lower.at[0].set(start[0])
        upper = upper.at[0].set(start[0])

    def quadratic(family: type[Family], x: Array) -> Quadratic:
        size = len(family.parameters)

        def totals(rows: tuple[Column, Column, Array]) -> Array:
            u, v, weights = rows
            return weighted_sums(search_terms(family, u, v, [x[i] for i in range(size)]), weights)

        return unpack(summed_by_blocks(totals, (u, v, weights), used), size, width)

    def exactly(x: Array) -> Quadratic:
        return lax.switch(index, [partial(quadratic, family) for family in families], x)

    box = [search_scale(values, reciprocal) for values in (start, lower, upper)]
    search = partial(maximize, size=jnp.sum(weights), give_up_below=give_up_below)
    nearly = partial(_by_differences, candidate, (u, v, weights), used, box[1], box[2])
    takes_differences = isinstance(u, Span) and weights.dtype == np.float64
    if takes_differences and used is not None:  # a fit with room is never differentiated
        optimum = search(nearly, *box)
    else:
        optimum = search(exactly, *box, screened=(lambda x, _: nearly(x)) if takes_differences and is_wide() else None)
    values = jnp.clip(search_scale(optimum.x, reciprocal), lower, upper)
    one_sided = jnp.asarray([family._rotatable() for family in families])[index]
    status = flagged(status_of(optimum), invert_tau & one_sided & (tau < 0), Status.AT_BOUND)
    return Fit(replace(candidate, values=values), optimum.value, jnp.sum(weights), count, status)


def _by_differences(
    candidate: SelectedPair, rows: tuple[Span, Span, Array], used: Array | None, lower: Array, upper: Array, x: Array
) -> Quadratic:
    """Expand the likelihood of intervals, whose exact derivatives take far longer to compile than to run.

    It is half as fast on a CPU, so large batches there do without it. A GPU saves most of its kernels and memory.
    The optimum differs by about 1e-8.
    """
    families, index = candidate.families, candidate.index
    reciprocal = boxes(families, len(x), x.dtype)[2][index]
    sizes = jnp.asarray([len(family.parameters) for family in families])
    # A likelihood changes ever faster near a value that is ruled out, such as a correlation of 1.
    poles = np.full((len(families), len(x), 2), np.inf, x.dtype)
    for k, family in enumerate(families):
        for j, parameter in enumerate(family.parameters):
            poles[k, j, : len(parameter.exclude)] = np.inf if parameter.reciprocal else parameter.exclude

    def loglik(x: Array) -> Array:
        pair = SelectedPair(families, index, 0, search_scale(x, reciprocal))  # type: ignore[arg-type]

        def of_block(rows: tuple[Span, Span, Array]) -> Array:
            return jnp.sum(rows[2] * mean_log_density(pair, *rows[:2]))

        return lax.cond(
            sizes[index] > 0, lambda: summed_by_blocks(of_block, rows, used), lambda: jnp.zeros((), x.dtype)
        )

    scale = jnp.clip(jnp.abs(jnp.asarray(poles)[index] - x[:, None]).min(axis=1), _LEAST_SCALE, 1 + jnp.abs(x))
    return by_differences(loglik, x, _STEP * scale, lower, upper, sizes[index])


def tabulated_columns(sample: Sample) -> tuple[Column, Column]:
    if sample.columns.lower is not None:
        return sample.spans.row(0), sample.spans.row(1)
    both = sample.u.tabulated()
    return jax.tree.map(lambda table: table[0], both), jax.tree.map(lambda table: table[1], both)


def refit_family(pair: Family | SelectedPair, sample: Sample) -> Fit:
    candidate = pair if isinstance(pair, SelectedPair) else SelectedPair.of(pair, (type(pair),), sample.dtype)
    columns = tabulated_columns(sample)
    fit = fit_candidate(candidate, columns, sample.weights, _rough_tau(sample, columns), used=sample.extent.rows)
    return replace(fit, padded_model=pair.with_values(fit.padded_model.values))


def _rough_tau(sample: Sample, columns: tuple[Column, Column]) -> Array:
    """A start needs no count of all pairs of rows. The tau of a Gaussian copula will do."""
    if sample.tau is not None or sample.columns.lower is not None:
        return sample_tau(sample)
    scores = (jnp.clip(column.normal_score, -_FARTHEST_SCORE, _FARTHEST_SCORE) for column in columns)
    return lax.stop_gradient(2 / np.pi * jnp.arcsin(jnp.clip(correlation(*scores, sample.weights), -1, 1)))  # type: ignore[call-arg]

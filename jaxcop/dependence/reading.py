"""From users' ranks, with any left limits and gaps, to a `Sample`."""

from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.core.door import Order, arranged
from jaxcop.core.inputs import Labels, Names, as_floats, as_weights, check_finite, check_unit_interval
from jaxcop.core.intervals import Intervals
from jaxcop.core.module import replace
from jaxcop.dependence.ranks import ranks, tied_columns, warn_about_ties
from jaxcop.dependence.sample import MIN_ROWS, Columns, Sample, collinear_gap
from jaxcop.numerics.probability import as_probabilities
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import host, is_concrete, library

Ends = list[Float[Array, "*batch n d"]]
"""The values, and after them any left limits."""
_MOST_JOINT_TIES = 0.2499
"""The chance that two rows agree in both of two columns. Yes-or-no columns always reach a quarter."""


def read_ends(
    data: Intervals | ArrayLike, weights: ArrayLike | None, order: Order, columns: Names, argument: str = "u"
) -> tuple[Ends, Float[Array, "*batch n"], Labels]:
    """Put the rows and the columns in order, and give each row its weight."""
    parts = tuple(data) if isinstance(data, Intervals) else (data,)
    first, weights = arranged(parts[0], argument, order, weights, columns)
    labels = Labels.of(first)
    tables = [first, *(arranged(part, argument, order, None, columns)[0] for part in parts[1:])]
    ends = [as_floats(table, argument) for table in tables]
    if len(ends) > 1:
        ends = _checked_intervals(ends, labels)
    return ends, as_weights(weights, ends[0].shape[:-1], ends[0].dtype), labels


def _checked_intervals(ends: Ends, labels: Labels) -> Ends:
    upper, lower = ends
    if upper.shape != lower.shape or not upper.ndim:
        raise ValueError(f"upper and lower must have one shape (..., d), not {upper.shape} and {lower.shape}.")
    for end in ends:
        check_unit_interval(end, labels)
    if not is_concrete(ends):
        return [jnp.where(lower > upper, jnp.nan, end) for end in ends]
    if np.any(lower > upper):
        raise ValueError(
            f"lower exceeds upper at {labels.first(lower > upper)}. The order is jc.Intervals(upper, lower)."
        )
    return ends


def sample_of(ends: Ends, weights: Float[Array, "*batch n"], gaps: bool = False) -> Sample:
    """With ``gaps`` a NaN is a missing value. Otherwise it spoils the sample, as one outside the unit line does."""
    xp = library(ends)
    columns = [end.swapaxes(-1, -2) for end in ends]
    present = ~xp.isnan(columns[0] + columns[-1]) if gaps else None
    upper, *lower = (as_probabilities(end if present is None else xp.where(present, end, 0.5)) for end in columns)
    return Sample(Columns(upper, lower[0] if lower else None, present), weights)


def sample_of_values(x: Float[Array, "*batch n d"], weights: Float[Array, "*batch n"]) -> Sample:
    return replace(sample_of([ranks(x) / (x.shape[-2] + 1)], weights), values=x.swapaxes(-1, -2))


def sample_to_fit(ends: Ends, weights: Array, labels: Labels, gaps: bool, is_weighted: bool) -> Sample:
    """Raise for one sample whatever `guarded` would flag. Of a batch, only the first is looked at, for warnings."""
    if is_concrete((ends, weights)):
        first = (0,) * (weights.ndim - 1)
        middles = ends[0][first] if len(ends) == 1 else (ends[0][first] + ends[1][first]) / 2
        if not first:
            check_values(_with_gaps_filled(middles, weights, labels) if gaps else middles, weights, labels)
        if len(ends) == 1 and not is_weighted:
            _warn_about_columns(middles, labels, gaps)
    return sample_of(ends, weights, gaps)


def check_joint_ties(ends: Ends, weights: Float[Array, " n"], labels: Labels) -> None:
    """Refuse columns whose heaps mislead a likelihood: two independent rare events get a correlation near 1 or -1."""
    rows = np.flatnonzero(weights > 0)
    rows = rows[:: 1 + len(rows) // 2000]
    points = np.where(ends[0][rows] == ends[-1][rows], ends[0][rows], np.nan)
    tied = tied_columns(np.sort(points, axis=0))
    coarse = [j for j in tied if _chance_of_a_tie(points[:, [j]], weights[rows]) > _MOST_JOINT_TIES]
    for i, j in combinations(coarse, 2):
        if _chance_of_a_tie(points[:, [i, j]], weights[rows]) > _MOST_JOINT_TIES:
            names = [labels.names[k] if labels.names else int(k) for k in tied]
            raise ValueError(
                f"{labels.column(i)} and {labels.column(j)} of u have so many ties in common that a fit to their "
                f"average ranks would be wrong. Fit a pair or a vine to jc.pseudo_obs(x, discrete={names})."
            )


def _chance_of_a_tie(points: np.ndarray, weights: Float[Array, " n"]) -> float:
    is_whole = ~np.isnan(points).any(axis=1)
    if is_whole.sum() < MIN_ROWS:
        return 0.0
    heaps = np.bincount(np.unique(points[is_whole], axis=0, return_inverse=True)[1].ravel(), weights[is_whole])
    return float(np.sum(heaps**2) / np.sum(heaps) ** 2)


def _with_gaps_filled(u: Float[Array, "n d"], weights: Float[Array, " n"], labels: Labels) -> Array:
    observed = ~np.isnan(u) & (weights > 0)[:, None]
    for j in range(u.shape[1]):
        if len(np.unique(u[observed[:, j], j])) < 2:
            raise ValueError(f"{labels.column(j)} of u is constant or empty, so it has no copula. Drop it.")
    if (complete := weights @ observed.all(axis=1)) < MIN_ROWS <= weights.sum():
        warn(f"Only {complete:g} rows are complete. An edge whose variables share under {MIN_ROWS} is independence.")
    return host(np.where(observed, u, np.random.default_rng(0).uniform(size=u.shape)))


def _warn_about_columns(u: Float[Array, "n d"], labels: Labels, gaps: bool) -> None:
    if not gaps:
        return warn_about_margins(u, labels)
    for j in np.flatnonzero(~np.isnan(u).all(axis=0)):
        warn_about_margins(u[~np.isnan(u[:, j]), j : j + 1], Labels((labels.name(j),)))


def check_shape(shape: tuple[int, ...], argument: str = "u") -> None:
    if len(shape) < 2 or shape[-1] < 2 or shape[-2] < MIN_ROWS:
        turned = len(shape) >= 2 and shape[-1] >= MIN_ROWS and 2 <= shape[-2] < MIN_ROWS
        raise ValueError(
            f"{argument} has shape {shape}, but a fit needs (rows, variables) with at least {MIN_ROWS} rows and "
            f"2 variables. {'Transpose it.' if turned else 'Pass more data.'}"
        )
    if 0 in shape:
        raise ValueError(f"{argument} has shape {shape}, which holds no sample to fit.")


def check_values(u: Array, weights: Array, labels: Labels) -> None:
    """Raise for one (n, d) sample whatever `guarded` would flag."""
    counted = weights > 0
    if weights.sum() < MIN_ROWS:
        raise ValueError(f"weights count rows, and they sum to {weights.sum():g}. Scale them to at least {MIN_ROWS}.")
    u = u if counted.all() else host(np.where(counted[:, None], u, u[counted][0]))
    check_finite(u, labels, "u")
    check_unit_interval(u, labels)
    for j in np.flatnonzero(np.ptp(u, axis=0) == 0):
        raise ValueError(f"{labels.column(j)} of u is constant, so it has no copula. Drop it.")
    collinear = np.triu(np.corrcoef(u[counted], rowvar=False) ** 2 >= 1 - collinear_gap(u.dtype), 1)
    if collinear.any():
        pairs = "; ".join(f"{labels.column(i)} and {labels.column(j)}" for i, j in np.argwhere(collinear)[:5])
        raise ValueError(f"These columns of u are perfectly dependent: {pairs}. Drop one of each.")


def warn_about_margins(u: Array, labels: Labels) -> None:
    """Warn if the columns of one (n, d) sample do not look like ranks."""
    if np.any((u == 0) | (u == 1)):
        place = labels.first((u == 0) | (u == 1))
        warn(f"u is exactly 0 or 1 at {place}; such values are moved half a rank inside. jc.pseudo_obs avoids them.")
    ordered = np.sort(u[:: 1 + len(u) // 20_000], axis=0)
    n = len(ordered)
    if not warn_about_ties(ordered, labels):
        distance = np.abs(ordered - (np.arange(n)[:, None] + 0.5) / n).max(axis=0)
        if distance.max() > 0.03 + 2.2 / np.sqrt(n):
            warn(f"{labels.column(distance.argmax())} of u is far from uniform. Fit to jc.pseudo_obs(x) instead.")

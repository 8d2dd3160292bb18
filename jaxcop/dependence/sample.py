"""The data that a copula is fitted to, and the one set of rules for what it may hold."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.inputs import Labels, as_weights, check_finite, check_unit_interval
from jaxcop.core.model import Module
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import is_concrete, pad_rows, padded_length
from jaxcop.runtime.xla import on_host

MIN_ROWS = 10


class Sample(Module):
    """Columns of shape (d, n) with a frequency weight per row. Padding has weight 0."""

    columns: Probability
    weights: Array
    tau: Array | None = None
    """Kendall's tau of a pair, where the caller already has it."""

    @property
    def dim(self) -> int:
        return len(self.columns.signed)

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    @property
    def nobs(self) -> Array:
        return jnp.sum(self.weights)

    def total(self, terms: Array) -> Array:
        return jnp.sum(jnp.where(self.weights > 0, self.weights * terms, 0), axis=-1)


def guarded_sample(u: Array, weights: Array) -> tuple[Sample, Array]:
    """The sample, and whether it is degenerate. Harmless rows stand in for bad data, so that loops still end early."""
    columns, counted, n = u.T, weights > 0, jnp.sum(weights)
    columns = jnp.where(counted[None], columns, 0.5)
    centred = columns - matmul(columns, weights)[:, None] / n
    products = matmul(centred * weights[None], centred.T)
    spread = jnp.diagonal(products)
    collinear = products**2 >= (1 - _collinear_gap(u.dtype)) * spread[:, None] * spread[None]
    sound = jnp.all((columns >= 0) & (columns <= 1)) & jnp.all(weights >= 0) & (n >= MIN_ROWS) & (n < jnp.inf)
    sound &= jnp.all(spread > n * 1e3 * eps(u.dtype) ** 2) & (jnp.sum(collinear) == len(columns))
    columns = jnp.where(columns == 0, 0.5 / n, jnp.where(columns == 1, 1 - 0.5 / n, columns))
    steps = (np.arange(1, len(columns) + 1) ** 1.1 * np.e % 1).astype(u.dtype)
    stand_in = 0.01 + 0.98 * (jnp.arange(len(weights), dtype=u.dtype)[None] * steps[:, None] % 1)
    return Sample(Probability.of(jnp.where(sound, columns, stand_in)), jnp.where(sound, weights, 1)), ~sound


def _collinear_gap(dtype: Any) -> float:
    return 1e-12 if dtype == np.float64 else 4e-6


def check_shape(shape: tuple[int, ...], argument: str = "u") -> None:
    if len(shape) < 2 or shape[-1] < 2 or shape[-2] < MIN_ROWS:
        turned = len(shape) >= 2 and shape[-1] >= MIN_ROWS and 2 <= shape[-2] < MIN_ROWS
        raise ValueError(
            f"{argument} has shape {shape}, but a fit needs (rows, variables) with at least {MIN_ROWS} rows and "
            f"2 variables. {'Transpose it.' if turned else 'Pass more data.'}"
        )
    if 0 in shape:
        raise ValueError(f"{argument} has shape {shape}, which holds no sample to fit.")


def checked_rows(u: Any, weights: Any, labels: Labels) -> tuple[Any, Any]:
    """Data of shape (..., n, d) and its weights: checked where that is possible, and on the host padded."""
    row_weights, batch = as_weights(weights, u.shape[:-1], u.dtype), u.shape[:-2]
    if is_concrete((u, row_weights)):
        if not batch:
            check_values(u, row_weights, labels)
        if weights is None:
            warn_about_margins(u[(0,) * len(batch)], labels)
    length = padded_length(u.shape[-2], bool(batch)) if on_host() else u.shape[-2]
    return pad_rows(u, length, -2, 0.5), pad_rows(row_weights, length, -1)


def check_values(u: np.ndarray, weights: np.ndarray, labels: Labels) -> None:
    """Raise for one (n, d) sample whatever `guarded_sample` would flag."""
    counted = weights > 0
    if weights.sum() < MIN_ROWS:
        raise ValueError(f"weights count rows, and they sum to {weights.sum():g}. Scale them to at least {MIN_ROWS}.")
    u = u if counted.all() else np.where(counted[:, None], u, u[counted][0])
    check_finite(u, labels, "u")
    check_unit_interval(u, labels)
    for j in np.flatnonzero(np.ptp(u, axis=0) == 0):
        raise ValueError(f"{labels.column(j)} of u is constant, so it has no copula. Drop it.")
    collinear = np.triu(np.corrcoef(u[counted], rowvar=False) ** 2 >= 1 - _collinear_gap(u.dtype), 1)
    if collinear.any():
        pairs = "; ".join(f"{labels.column(i)} and {labels.column(j)}" for i, j in np.argwhere(collinear)[:5])
        raise ValueError(f"These columns of u are perfectly dependent: {pairs}. Drop one of each.")


def warn_about_margins(u: np.ndarray, labels: Labels) -> None:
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


def warn_about_ties(ordered: np.ndarray, labels: Labels) -> bool:
    """Warn if one value fills over a quarter of a sorted column."""
    span = max(len(ordered) // 4, 8)
    tied = np.flatnonzero(np.any(ordered[span:] == ordered[: max(len(ordered) - span, 0)], axis=0))
    if tied.size:
        warn(
            f"Over a quarter of {', '.join(map(labels.column, tied[:5]))} is one tied value, and ties distort a fitted "
            'copula. Break them with jc.pseudo_obs(x, ties="random", key=...).'
        )
    return bool(tied.size)

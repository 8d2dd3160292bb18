"""The data that a copula is fitted to, and the one set of rules for what it may hold."""

from typing import NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, PyTree
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Labels, as_weights, check_finite, check_unit_interval
from jaxcop.core.module import Module, replace
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.span import Span
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import host, is_concrete, pad_rows, padded_length
from jaxcop.runtime.xla import on_host

MIN_ROWS = 10
FEWEST_SHARED = 30
"""Variables that share fewer rows than this are not fitted on those alone."""


class Columns(NamedTuple):
    """It holds the probabilities of d variables in n rows. A part that is None costs nothing.

    Attributes
    ----------
    upper
        The cdf of each observation.
    lower
        Its limit from the left, which differs for a discrete variable.
    present
        Which values were observed. The others hold any valid probability.
    """

    upper: Probability
    lower: Probability | None = None
    present: Bool[Array, "d n"] | None = None


class NeedsPoints(ValueError):
    """An estimator that takes continuous data was given intervals."""


@final
class Sample(Module):
    """It holds the data of a copula, of a tree of a vine, or of one edge.

    Attributes
    ----------
    columns
        Arrays of shape (d, n). Continuous data are read as `u`.
    row_weights
        How many times each row counts. Padding has weight 0. Most code should read `weights`.
    context
        Any pytree of arrays with the rows along their last axis, such as covariates. It reaches every edge.
    variables
        On an edge of a vine, all of the vine's own variables.
    tau
        Kendall's tau of a pair, where the caller already has it.
    """

    columns: Columns
    row_weights: Float[Array, " n"]
    context: PyTree = None
    variables: Columns | None = None
    tau: Float[Array, ""] | None = None

    @staticmethod
    def of(u: Probability, weights: Float[Array, " n"] | None = None) -> "Sample":
        """Make a sample of continuous, complete data of shape (d, n)."""
        return Sample(Columns(u), jnp.ones_like(u.signed[0]) if weights is None else weights)

    @property
    def u(self) -> Probability:
        """Give the (d, n) probabilities, for code that takes them to be continuous."""
        if self.columns.lower is not None:
            raise NeedsPoints(
                "These data have left limits, and this takes continuous data. Fit parametric, mixture or kernel pairs "
                "by their likelihood, alone or in a vine."
            )
        return self.columns.upper

    @property
    def spans(self) -> Span:
        """Give the (d, n) intervals, for code that takes discrete data too."""
        upper, lower, _ = self.columns
        return Span(upper, upper if lower is None else lower)

    @property
    def table(self) -> Float[Array, "n d"]:
        """Give the same as plain numbers, with a column per variable."""
        return self.u.value.T

    @property
    def weights(self) -> Float[Array, " n"]:
        """Give the rows' weights, with 0 where one of these columns is missing."""
        return self.if_complete(self.row_weights)

    @property
    def dim(self) -> int:
        return len(self.columns.upper.signed)

    @property
    def dtype(self) -> np.dtype:
        return self.row_weights.dtype

    @property
    def nobs(self) -> Float[Array, ""]:
        return jnp.sum(self.weights)

    def if_complete(self, terms: Float[Array, " n"]) -> Float[Array, " n"]:
        """Put 0 in the rows where one of these columns is missing."""
        present = self.columns.present
        return terms if present is None else jnp.where(present.all(axis=0), terms, 0)

    def total(self, terms: Float[Array, "*many n"]) -> Float[Array, "*many"]:
        """Sum a term per row, each as often as its row counts."""
        weights = jnp.broadcast_to(self.weights, terms.shape)
        return jnp.sum(jnp.where(weights > 0, weights * terms, 0), axis=-1)

    def with_columns(self, columns: Columns) -> "Sample":
        """Give other columns of the same rows."""
        return replace(self, columns=columns, tau=None)


def guarded_sample(u: Array, weights: Array) -> tuple[Sample, Array]:
    """Give the sample, and whether it is degenerate.

    Harmless rows stand in for bad data, so that loops still end early.
    """
    columns = u.T
    counted = weights > 0
    n = jnp.sum(weights)
    columns = jnp.where(counted[None], columns, 0.5)
    centred = columns - matmul(columns, weights)[:, None] / n
    products = matmul(centred * weights[None], centred.T)
    spread = jnp.diagonal(products)
    collinear = products**2 >= (1 - _collinear_gap(u.dtype)) * spread[:, None] * spread[None]
    sound = jnp.all((columns >= 0) & (columns <= 1)) & jnp.all(weights >= 0) & (n >= MIN_ROWS) & (n < jnp.inf)
    sound &= jnp.all(spread > n * 1e3 * eps(u.dtype) ** 2) & (jnp.sum(collinear) == len(columns))
    columns = moved_inside(columns, n)
    harmless = stand_in(len(columns), len(weights), u.dtype)
    return Sample.of(Probability.of(jnp.where(sound, columns, harmless)), jnp.where(sound, weights, 1)), ~sound


def stand_in(dim: int, n: int, dtype: DTypeLike) -> Float[Array, "d n"]:
    """Give rows that are spread evenly, with no dependence."""
    steps = (np.arange(1, dim + 1) ** 1.1 * np.e % 1).astype(dtype)
    return 0.01 + 0.98 * (jnp.arange(n, dtype=dtype)[None] * steps[:, None] % 1)


def moved_inside(u: Array, nobs: Array) -> Array:
    """Move values of exactly 0 or 1 half a rank inside."""
    return jnp.where(u == 0, 0.5 / nobs, jnp.where(u == 1, 1 - 0.5 / nobs, u))


def _collinear_gap(dtype: DTypeLike) -> float:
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


def checked_rows(u: Array, weights: ArrayLike | None, labels: Labels, pad: bool = True) -> tuple[Array, Array]:
    """Check data of shape (..., n, d) and their weights where that is possible, and on the host pad them."""
    row_weights = as_weights(weights, u.shape[:-1], u.dtype)
    batch = u.shape[:-2]
    if is_concrete((u, row_weights)):
        if not batch:
            check_values(u, row_weights, labels)
        if weights is None:
            warn_about_margins(u[(0,) * len(batch)], labels)
    length = padded_length(u.shape[-2], bool(batch)) if pad and on_host() else u.shape[-2]
    return pad_rows(u, length, -2, 0.5), pad_rows(row_weights, length, -1)


def check_values(u: Array, weights: Array, labels: Labels) -> None:
    """Raise for one (n, d) sample whatever `guarded_sample` would flag."""
    counted = weights > 0
    if weights.sum() < MIN_ROWS:
        raise ValueError(f"weights count rows, and they sum to {weights.sum():g}. Scale them to at least {MIN_ROWS}.")
    u = u if counted.all() else host(np.where(counted[:, None], u, u[counted][0]))
    check_finite(u, labels, "u")
    check_unit_interval(u, labels)
    for j in np.flatnonzero(np.ptp(u, axis=0) == 0):
        raise ValueError(f"{labels.column(j)} of u is constant, so it has no copula. Drop it.")
    collinear = np.triu(np.corrcoef(u[counted], rowvar=False) ** 2 >= 1 - _collinear_gap(u.dtype), 1)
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


def warn_about_ties(ordered: np.ndarray, labels: Labels) -> bool:
    """Warn if over one in twenty pairs of rows are tied in a sorted column."""
    n = len(ordered)
    row = np.arange(n)[:, None]
    starts_a_run = np.vstack([np.ones_like(ordered[:1], bool), ordered[1:] != ordered[:-1]])
    pairs = np.sum(row - np.maximum.accumulate(row * starts_a_run, axis=0), axis=0)
    tied = np.flatnonzero(pairs > max(0.05 * n * (n - 1) / 2, 30))
    if tied.size:
        warn(
            f"Many values of {', '.join(map(labels.column, tied[:5]))} are tied, and ties distort a fitted copula. "
            'jc.pseudo_obs(x, ties="random", key=...) breaks them, but that weakens the dependence. A discrete '
            "variable needs a discrete likelihood: name it in jc.pseudo_obs(x, discrete=[...])."
        )
    return bool(tied.size)

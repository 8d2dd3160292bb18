"""The data that a copula is fitted to, and the guard against samples that cannot be fitted."""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PyTree

from jaxcop.core.module import Module, replace
from jaxcop.numerics.elementary import eps, matmul, tiny
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.span import Span
from jaxcop.runtime.room import by_blocks, room_for_rows, room_for_variables
from jaxcop.runtime.tracing import host, library, pad_rows, take

MIN_ROWS = 10
FEWEST_SHARED = 30
"""Variables that share fewer rows than this are not fitted on those alone."""


class Columns(NamedTuple):
    """`Columns` holds the probabilities of d variables in n rows. A part that is None costs nothing.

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

    @property
    def ends(self) -> tuple[Array, Array]:
        """Return the upper and the lower ends as plain numbers, with NaN where a value is missing."""
        xp = library(self)

        def plain(p: Probability) -> Array:
            value = xp.where(p.signed > tiny(p.signed.dtype), p.signed, xp.where(p.signed > 0, 0, 1 + p.signed))
            return value if self.present is None else xp.where(self.present, value, np.nan)

        return plain(self.upper), plain(self.upper if self.lower is None else self.lower)

    def moved_inside(self, nobs: Array) -> "Columns":
        """Move points at exactly 0 or 1 half a rank inside. An interval may end there."""
        xp = library(self, nobs)
        upper = self.upper.signed
        is_on_end = abs(upper) <= tiny(upper.dtype)
        is_on_end = is_on_end if self.lower is None else is_on_end & (upper == self.lower.signed)
        moved = xp.where(upper > 0, 0.5 / nobs, -0.5 / nobs)
        upper, lower = jax.tree.map(lambda end: xp.where(is_on_end, moved, end), self[:2])
        return self._replace(upper=upper, lower=lower)


class Extent(NamedTuple):
    """An `Extent` counts the real rows and variables of a sample that has room to spare."""

    rows: Int[Array, ""] | None = None
    variables: Int[Array, ""] | None = None


WHOLE = Extent()


class NeedsPoints(ValueError):
    """An estimator that takes continuous data was given intervals."""


@final
class Sample(Module):
    """A `Sample` holds the data of a copula, of a tree of a vine, or of one edge.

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
    values
        For a model with margins of its own, the (d, n) observations, whose ranks are the ``columns``.
    extent
        Its real size, if it has room to spare. Only built-in estimators are given such a sample.
    """

    columns: Columns
    row_weights: Float[Array, " n"]
    context: PyTree = None
    variables: Columns | None = None
    tau: Float[Array, ""] | None = None
    values: Float[Array, "d n"] | None = None
    extent: Extent = WHOLE

    @staticmethod
    def of(u: Probability, weights: Float[Array, " n"] | None = None) -> "Sample":
        """Make a sample of continuous, complete data of shape (d, n)."""
        return Sample(Columns(u), jnp.ones_like(u.signed[0]) if weights is None else weights)

    @property
    def u(self) -> Probability:
        """Return the (d, n) probabilities, for code that takes them to be continuous."""
        if self.columns.lower is not None:
            raise NeedsPoints(
                "These data have left limits, and this takes continuous data. Fit parametric, mixture or kernel pairs "
                "by their likelihood, alone or in a vine."
            )
        return self.columns.upper

    @property
    def spans(self) -> Span:
        """Return the (d, n) intervals, for code that takes discrete data too."""
        upper, lower, _ = self.columns
        return Span(upper, upper if lower is None else lower)

    @property
    def table(self) -> Float[Array, "n d"]:
        """Return the data as users hold them, with a column per variable."""
        return (self.u.value if self.values is None else self.values).T

    @property
    def weights(self) -> Float[Array, " n"]:
        """Return the rows' weights, with 0 where one of these columns is missing."""
        return self.if_complete(self.row_weights)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.row_weights.shape[:-1]

    @property
    def dim(self) -> int:
        return self.columns.upper.signed.shape[-2]

    @property
    def rows(self) -> int:
        return self.row_weights.shape[-1]

    @property
    def is_plain(self) -> bool:
        """Tell whether the data are continuous and complete."""
        return self.columns.lower is None and self.columns.present is None

    @property
    def has_room(self) -> bool:
        return self.extent.rows is not None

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
        """Return other columns of the same rows."""
        return replace(self, columns=columns, tau=None)

    def weighted(self, weights: Float[Array, " n"]) -> "Sample":
        return replace(self, row_weights=weights, tau=None)

    def of_rows(self, rows: Int[Array, " m"]) -> "Sample":
        picked = by_blocks(lambda rows: take(self.by_row, np.s_[..., rows]), rows, self.extent.rows, spare=0.5)
        return replace(picked, extent=self.extent)

    @property
    def by_row(self) -> "Sample":
        """Keep the parts that have an entry for each row."""
        return replace(self, tau=None, extent=WHOLE)

    def padded(self, length: int) -> "Sample":
        """Add rows of weight 0."""
        longer = jax.tree.map(lambda part: pad_rows(part, length, -1, 0.5), self.by_row.weighted(None))  # type: ignore[arg-type]
        return longer.weighted(pad_rows(self.row_weights, length, -1))

    def with_room(self) -> "Sample":
        """Add rows and variables, up to a size that many samples share."""
        variables = room_for_variables(self.dim)
        longer = self.padded(room_for_rows(self.rows))
        counts = (host(np.full(self.batch_shape, count, np.int32)) for count in (self.rows, self.dim))
        wider = jax.tree.map(lambda part: pad_rows(part, variables, -2, 0.5), longer.columns)
        return replace(longer, columns=wider, extent=Extent(*counts))


def guarded(sample: Sample, keeps_missing: bool = False) -> tuple[Sample, Array]:
    """Return the sample that is fitted, and whether it is degenerate.

    Harmless rows stand in for bad data, so that loops still end early.
    """
    upper, lower, present = sample.columns
    weights = sample.row_weights
    n = jnp.sum(weights)
    harmless = stand_in(sample.dim, sample.rows, sample.dtype)
    counted = (weights > 0)[None] & (present if keeps_missing and present is not None else True)
    middles = upper.value if lower is None else (upper.value + lower.value) / 2
    if sample.extent.variables is not None:
        middles = jnp.where(np.arange(sample.dim)[:, None] < sample.extent.variables, middles, harmless)
    is_plain = lower is None and not keeps_missing
    filler = 0.5 if is_plain else harmless
    sound = _is_sound(jnp.where(counted, middles, filler), weights)
    if not is_plain:
        sound &= jnp.all(jnp.max(middles, 1, where=counted, initial=0) > jnp.min(middles, 1, where=counted, initial=1))

    def safe(end: Array) -> Array:
        return jnp.where(sound & counted, end, Probability.of(jnp.where(sound, filler, harmless)).signed)

    upper, lower = jax.tree.map(safe, sample.columns.moved_inside(n)[:2])
    columns = Columns(upper, lower, None if present is None else present | ~sound)
    return sample.with_columns(columns).weighted(jnp.where(sound, weights, 1)), ~sound


def _is_sound(u: Float[Array, "d n"], weights: Float[Array, " n"]) -> Bool[Array, ""]:
    n = jnp.sum(weights)
    centred = u - matmul(u, weights)[:, None] / n
    products = matmul(centred * weights[None], centred.T)
    spread = jnp.diagonal(products)
    collinear = products**2 >= (1 - collinear_gap(u.dtype)) * spread[:, None] * spread[None]
    varies = jnp.all(spread > n * 1e3 * eps(u.dtype) ** 2) & (jnp.sum(collinear) == len(u))
    return varies & jnp.all(weights >= 0) & (n >= MIN_ROWS) & (n < jnp.inf)


def stand_in(dim: int, n: int, dtype: DTypeLike) -> Float[Array, "d n"]:
    """Return rows with no dependence, and none near an edge."""
    return 0.01 + 0.98 * evenly_spread(dim, n, dtype)


def evenly_spread(dim: int, n: int, dtype: DTypeLike) -> Float[Array, "d n"]:
    """Return rows that fill the unit cube evenly."""
    steps = (np.arange(1, dim + 1) ** 1.1 * np.e % 1).astype(dtype)
    turns = jnp.arange(n, dtype=dtype)[None] * steps[:, None]
    return turns - jnp.floor(turns)


def collinear_gap(dtype: DTypeLike) -> float:
    return 1e-12 if dtype == np.float64 else 4e-6

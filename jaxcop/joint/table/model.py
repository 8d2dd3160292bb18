"""A copula with a margin for each column of a table."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, final

import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike
from scipy import special

from jaxcop.copulas.base import Copula
from jaxcop.core.inputs import Labels, Seed, check_finite, position
from jaxcop.core.intervals import Intervals
from jaxcop.core.model import Model
from jaxcop.core.summary import Summary
from jaxcop.joint.table.columns import Column, as_frame, numbers_of
from jaxcop.joint.table.margin import NEAREST_END, Margin
from jaxcop.runtime.tracing import default_float

if TYPE_CHECKING:
    import pandas as pd

_EDGES = np.linspace(-6, 6, 481)
"""The normal scores between which a conditional density is integrated."""
_POINTS_AT_ONCE = 2**18


class _Pieces(NamedTuple):
    """It cuts a margin into atoms and short stretches, in order."""

    left: np.ndarray
    middle: np.ndarray
    right: np.ndarray
    masses: np.ndarray

    @staticmethod
    def of(margin: Margin) -> "_Pieces":
        found = np.array([margin.atoms, margin.atoms, margin.atoms, margin.masses])
        if margin.table.size:
            edges = margin.curve.value_at(_EDGES)
            middles = margin.curve.value_at((_EDGES[1:] + _EDGES[:-1]) / 2)
            found = np.c_[found, [edges[:-1], middles, edges[1:], margin.rest * np.diff(special.ndtr(_EDGES))]]
        return _Pieces(*found[:, np.argsort(found[1], kind="stable")])


@final
class TableDistribution(Model):
    """It is the joint law of a table's columns, on their own scales. Get one from `DistributionEstimator`.

    Its methods take and give DataFrames, so they do not work under ``jit``. Those of its ``copula`` do.
    """

    copula: Copula
    margins: tuple[Margin, ...]
    _layout: tuple[Column, ...]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def labels(self) -> list:
        """List the columns."""
        return [column.label for column in self._layout]

    def sample(self, key: Seed, n: int) -> "pd.DataFrame":
        """Draw ``n`` rows, with the names and the types of the data."""
        import pandas as pd

        if _has_atoms(self.margins):
            u = np.mean(tuple(self.copula.sample_like(key, n, self._atoms())), axis=0, dtype=float)
        else:
            u = np.asarray(self.copula.sample(key, n), float)
        if np.isnan(u).any():
            raise ValueError("The copula's fit failed, so there is nothing to draw. See fit.status.")
        parts = zip(self._layout, self.margins, u.T, strict=True)
        return pd.DataFrame({column.label: column.restored(margin.quantile(p)) for column, margin, p in parts})

    def logpdf(self, data: Any) -> "pd.Series":
        """Give each row's log density, which is a probability in the discrete columns. A row with a gap gives NaN."""
        import pandas as pd

        frame = as_frame(data, "data")
        x = numbers_of(frame, self._layout, "data")
        margins = sum(margin.logpdf(column) for margin, column in zip(self.margins, x.T, strict=True))
        return pd.Series(margins + np.asarray(self.copula.logpdf(to_unit_cube(self.margins, x))), frame.index)

    def conditional_cdf(self, target: Any, values: ArrayLike, given: Any) -> "pd.Series":
        """Give, for each row of ``given``, the chance that the target is at most ``values``, or that row's value.

        ``given`` holds all the other columns.
        """
        import pandas as pd

        j, frame, pieces = self._question(target, given)
        if np.ndim(values) and np.shape(values) != (len(frame),):
            raise ValueError(f"values must be one value, or one for each of {len(frame):,} rows.")
        is_aligned = isinstance(values, pd.Series) and not values.index.equals(frame.index)
        listed = pd.Series(values, frame.index) if is_aligned else pd.Series(np.broadcast_to(values, len(frame)))
        limits = self._layout[j].numbers(listed)[:, None]
        widths = pieces.right - pieces.left
        found = []
        for rows, chances in self._conditional_chances(j, frame, pieces):
            passed = np.clip((limits[rows] - pieces.left) / np.where(widths > 0, widths, 1), 0, 1)
            found.append(np.sum(chances * np.where(limits[rows] >= pieces.right, 1, passed), axis=1))
        return pd.Series(np.minimum(np.concatenate(found), 1), frame.index, name=self.labels[j])

    def conditional_quantile(self, target: Any, levels: ArrayLike, given: Any) -> "pd.DataFrame":
        """Give the target's quantiles for each row of ``given``, with a column per level. They never cross."""
        import pandas as pd

        j, frame, pieces = self._question(target, given)
        probabilities = np.ravel(levels).astype(float)
        if not np.all((probabilities > 0) & (probabilities < 1)):
            raise ValueError(f"levels must lie between 0 and 1, such as [0.05, 0.5, 0.95], not {levels!r}.")
        found = []
        for _, chances in self._conditional_chances(j, frame, pieces):
            passed = np.cumsum(chances, axis=1)
            piece = np.stack([np.sum(passed[:, :-1] < p, axis=1) for p in probabilities], axis=1)
            unused = (np.take_along_axis(passed, piece, 1) - probabilities) / np.take_along_axis(chances, piece, 1)
            found.append(pieces.right[piece] - unused * (pieces.right - pieces.left)[piece])
        column = self._layout[j]
        quantiles = [column.restored(part) if column.is_discrete else part for part in np.concatenate(found).T]
        return pd.DataFrame(dict(zip(probabilities, quantiles, strict=True)), frame.index)

    def conditional_mean(self, target: Any, given: Any) -> "pd.Series":
        """Give the target's mean for each row of ``given``. For a boolean it is a probability."""
        import pandas as pd

        j, frame, pieces = self._question(target, given)
        if len(self._layout[j].categories) > 2:
            raise ValueError(f"The categories of {target!r} have no mean. Use conditional_quantile or conditional_cdf.")
        means = [chances @ pieces.middle for _, chances in self._conditional_chances(j, frame, pieces)]
        return pd.Series(np.concatenate(means), frame.index, name=self.labels[j])

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        return self.copula.count_parameters(dtype) + sum(margin.freedom for margin in self.margins)

    def summary(self) -> Summary:
        margins = [f"  {label}: {margin.description}" for label, margin in zip(self.labels, self.margins, strict=True)]
        copula = self.copula.summary()
        return Summary(["Margins", *margins, *copula.heading], copula.columns, copula.rows)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _atoms(self) -> Intervals:
        """Give every atom's interval. The rest of each column is a point at its top, so that no atom is stretched."""
        ends = np.full((2, 1 + max(len(margin.atoms) for margin in self.margins), len(self.margins)), 1 - NEAREST_END)
        for j, margin in enumerate(self.margins):
            ends[:, : len(margin.atoms), j] = margin.interval(margin.atoms)
        return Intervals(*ends.astype(default_float()))

    def _question(self, target: Any, given: Any) -> "tuple[int, pd.DataFrame, _Pieces]":
        j = position(target, tuple(map(str, self.labels)), len(self.margins))
        frame = as_frame(given, "given")
        if not len(frame):
            raise ValueError("given has no rows.")
        return j, frame, _Pieces.of(self.margins[j])

    def _conditional_chances(
        self, j: int, frame: "pd.DataFrame", pieces: _Pieces
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield, for some rows at a time, the chance of each piece of column j given the other columns."""
        others = self._layout[:j] + self._layout[j + 1 :]
        known = numbers_of(frame, others, "given")
        check_finite(known, Labels(tuple(str(column.label) for column in others), frame.index), "given")
        ends = np.array(_intervals(self.margins, np.insert(known, j, pieces.middle[0], axis=1)))
        own = np.array(self.margins[j].interval(pieces.middle))
        step = max(1, _POINTS_AT_ONCE // len(pieces.middle))
        for start in range(0, len(frame), step):
            rows = slice(start, start + step)
            cells = np.repeat(ends[:, rows, None], len(pieces.middle), axis=2)
            cells[..., j] = own[:, None]
            logs = np.asarray(self.copula.logpdf(_for_copula(self.margins, *cells)), float)
            yield rows, special.softmax(logs + np.log(pieces.masses), axis=1)


def to_unit_cube(margins: Sequence[Margin], x: np.ndarray) -> np.ndarray | Intervals:
    return _for_copula(margins, *_intervals(margins, x))


def _intervals(margins: Sequence[Margin], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ends = np.array([margin.interval(column) for margin, column in zip(margins, x.T, strict=True)])
    return ends[:, 0].T, ends[:, 1].T


def _for_copula(margins: Sequence[Margin], upper: np.ndarray, lower: np.ndarray) -> np.ndarray | Intervals:
    dtype = default_float()
    highest = np.where(upper > lower, 1, 1 - np.finfo(dtype).epsneg)
    upper, lower = (np.minimum(end, highest).astype(dtype) for end in (upper, lower))
    return Intervals(upper, lower) if _has_atoms(margins) else upper


def _has_atoms(margins: Sequence[Margin]) -> bool:
    return any(margin.atoms.size for margin in margins)

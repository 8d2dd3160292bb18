"""A copula with a margin for each column of a table."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, final

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike
from scipy import special

from jaxcop.copulas.base import Copula
from jaxcop.core.inputs import Labels, Seed, as_key, check_finite, position
from jaxcop.core.intervals import Intervals
from jaxcop.core.model import Requirement
from jaxcop.core.summary import Summary
from jaxcop.joint.base import Joint
from jaxcop.joint.table.columns import Column, as_frame, numbers_of
from jaxcop.joint.table.conditional import Pieces
from jaxcop.joint.table.margin import NEAREST_END, Margin
from jaxcop.runtime.tracing import default_float, host, is_concrete, library

if TYPE_CHECKING:
    import pandas as pd

_POINTS_AT_ONCE = 2**18


@final
class TableDistribution(Joint):
    """A `TableDistribution` is the joint law of a table's columns, on their own scales.

    Get one from `DistributionEstimator`.

    Its methods take and give DataFrames. `sample` and `logpdf` also work under ``jit``, ``vmap`` and ``grad``, on the
    arrays that `to_numbers` and `to_table` convert. Its parameters are those of its ``copula``, which joins the columns
    that are not constant.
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

    def to_numbers(self, data: Any) -> np.ndarray:
        """Return a table as an array of shape (n, columns), with categories and dates as their margins count them."""
        return self._read(data, "data")[1]

    def to_table(self, numbers: ArrayLike) -> "pd.DataFrame":
        """Return such an array the names and the types of the data."""
        import pandas as pd

        parts = zip(self._layout, self.margins, np.asarray(numbers, float).T, strict=True)
        return pd.DataFrame({column.label: column.restored(margin.rounded(x)) for column, margin, x in parts})

    def sample(self, key: Seed, n: int, gaps: bool = False) -> "pd.DataFrame | Array":
        """Draw ``n`` rows, with the names and the types of the data, and with ``gaps`` at each column's own rate."""
        if self._has_wide_values:
            upper, lower = self.copula.sample_like(key, n, self._wide_intervals())
        else:
            upper = lower = self.copula.sample(key, n)
        xp = library(self, upper)
        if xp is np and np.isnan(upper).any():
            raise ValueError("The copula's fit failed, so there is nothing to draw. See fit.status.")
        middles = ((xp.asarray(upper, float if xp is np else None) + xp.asarray(lower)) / 2).T
        places = np.maximum(np.cumsum(list(map(varies, self.margins))) - 1, 0)  # a constant takes any
        numbers = self._by_margin(Margin.quantile, middles[places]).T
        if gaps:
            chances = xp.asarray(jax.random.uniform(jax.random.fold_in(as_key(key), 1), numbers.shape))
            numbers = xp.where(chances < np.array([[column.gaps for column in self._layout]]), np.nan, numbers)
        return self.to_table(numbers) if xp is np else numbers

    def logpdf(self, data: Any) -> "pd.Series | Array":
        """Give each row's log density, which is a probability in columns of levels or counts. A gap gives NaN."""
        import pandas as pd

        index, x = self._read(data, "data") if is_concrete(data) else (None, data)
        if x.shape[-1:] != (len(self.margins),):
            raise ValueError(f"data must have shape (..., {len(self.margins)}), as to_numbers gives, not {x.shape}.")
        xp = library(self, x)
        known = [(j, margin) for j, margin in enumerate(self.margins) if self._layout[j].gaps < 1]
        margins = sum(margin.log_density(xp.asarray(x)[..., j]) for j, margin in known)
        joined = xp.asarray(self.copula.logpdf(self._for_copula(self._ends(x))))
        found = xp.where(margins == -np.inf, -np.inf, margins + joined)
        return pd.Series(found, index) if xp is np else found

    def conditional_cdf(self, target: Hashable, values: ArrayLike, given: Any) -> "pd.Series":
        """Return, for each row of ``given``, the chance that the target is at most ``values``, or that row's value.

        ``given`` holds all the other columns.
        """
        import pandas as pd

        j, frame, pieces = self._question(target, given)
        if np.ndim(values) and np.shape(values) != (len(frame),):
            raise ValueError(f"values must be one value, or one for each of {len(frame):,} rows.")
        is_aligned = isinstance(values, pd.Series) and not values.index.equals(frame.index)
        listed = pd.Series(values, frame.index) if is_aligned else pd.Series(np.broadcast_to(values, len(frame)))
        limits, margin = self._layout[j].numbers(listed), self.margins[j]
        limits = np.floor(limits / margin.step + 1e-6) * margin.step if margin.step else limits
        p = margin.interval(limits)[0]
        found = [pieces.cdf(chances, p[rows]) for rows, chances in self._conditional_chances(j, frame, pieces)]
        return pd.Series(np.concatenate(found), frame.index, name=self.labels[j])

    def conditional_quantile(self, target: Hashable, levels: ArrayLike, given: Any) -> "pd.DataFrame":
        """Return the target's quantiles for each row of ``given``, with a column per level. They never cross."""
        import pandas as pd

        j, frame, pieces = self._question(target, given)
        probabilities = np.ravel(levels).astype(float)
        if not np.all((probabilities > 0) & (probabilities < 1)):
            raise ValueError(f"levels must lie between 0 and 1, such as [0.05, 0.5, 0.95], not {levels!r}.")
        found = [pieces.quantiles(chances, probabilities) for _, chances in self._conditional_chances(j, frame, pieces)]
        quantiles = map(self._layout[j].restored, np.asarray(self.margins[j].quantile(np.concatenate(found).T)))
        return pd.DataFrame(dict(zip(probabilities, quantiles, strict=True))).set_axis(frame.index)

    def conditional_mean(self, target: Hashable, given: Any) -> "pd.Series":
        """Return the target's mean for each row of ``given``. For a boolean it is a probability."""
        import pandas as pd

        j, frame, pieces = self._question(target, given)
        column = self._layout[j]
        if len(column.categories) > 2:
            raise ValueError(f"The categories of {target!r} have no mean. Use conditional_quantile or conditional_cdf.")
        values = np.asarray(self.margins[j].quantile(pieces.middle))
        means = np.concatenate([chances @ values for _, chances in self._conditional_chances(j, frame, pieces)])
        return pd.Series(column.restored(means).array if column.unit else means, frame.index, name=self.labels[j])

    def requirements(self) -> Iterator[Requirement]:
        yield len(self.margins) == len(self._layout) and len(self._joined) == self.copula.dim, "A margin is missing."
        yield from super().requirements()

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        return self.copula.count_parameters(dtype) + sum(margin.freedom for margin in self.margins)

    def summary(self) -> Summary:
        def described(column: Column, margin: Margin) -> str:
            order = f", in the order {', '.join(map(str, column.levels[:12]))}" if column.order else ""
            return f"  {column.label}: {margin.description}{order}"

        copula = self.copula.summary()
        heading = ["Margins", *map(described, self._layout, self.margins), *copula.heading]
        return Summary(heading, copula.columns, copula.rows)

    def __repr__(self) -> str:
        return repr(self.summary()) if is_concrete(self) else f"TableDistribution({self.labels})"

    @property
    def _joined(self) -> list[int]:
        return [j for j, margin in enumerate(self.margins) if varies(margin)]

    @property
    def _has_wide_values(self) -> bool:
        return any(self.margins[j].wide_values.size for j in self._joined)

    def _read(self, data: Any, argument: str) -> "tuple[pd.Index, np.ndarray]":
        frame = as_frame(data, argument)
        if isinstance(data, np.ndarray | Array) and frame.shape[1] == len(self.margins):
            return frame.index, frame.to_numpy(float)
        return frame.index, numbers_of(frame, self._layout, argument)

    def _ends(self, x: np.ndarray) -> np.ndarray:
        """Return the upper and the lower ends along a first axis, for the columns of the copula."""
        xp = library(self, x)
        return xp.stack([xp.stack(self.margins[j].for_copula(xp.asarray(x)[..., j])) for j in self._joined], axis=-1)

    def _for_copula(self, ends: np.ndarray) -> Array | Intervals:
        xp = library(ends)
        dtype = default_float()
        upper, lower = xp.minimum(ends, xp.where(ends[:1] > ends[1:], 1, 1 - np.finfo(dtype).epsneg)).astype(dtype)
        return Intervals(upper, lower) if self._has_wide_values else host(upper)

    def _wide_intervals(self) -> Intervals:
        """The rest of each column is a point at its top, so that no interval is stretched."""
        xp = library(self.margins)
        ends = [xp.stack(self.margins[j].interval(self.margins[j].wide_values)) for j in self._joined]
        size = 1 + max(own.shape[1] for own in ends)
        padded = [xp.pad(own, ((0, 0), (0, size - own.shape[1])), constant_values=1 - NEAREST_END) for own in ends]
        return Intervals(*xp.stack(padded, axis=-1).astype(default_float()))

    def _question(self, target: Hashable, given: Any) -> "tuple[int, pd.DataFrame, Pieces]":
        j = position(target, tuple(map(str, self.labels)), len(self.margins))
        frame = as_frame(given, "given")
        if not len(frame):
            raise ValueError("given has no rows.")
        return j, frame, Pieces.of(self.margins[j])

    def _conditional_chances(self, j: int, frame: "pd.DataFrame", pieces: Pieces) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield, for some rows at a time, the chance of each piece of column j given the other columns."""
        others = [k for k in self._joined if k != j]
        x = np.zeros((len(frame), len(self.margins)))
        x[:, others] = numbers_of(frame, [self._layout[k] for k in others], "given")
        self._check_possible(x, others, frame)
        ends = self._ends(x)
        step = max(1, _POINTS_AT_ONCE // len(pieces.upper))
        for start in range(0, len(frame), step):
            rows = slice(start, start + step)
            cells = np.repeat(ends[:, rows, None], len(pieces.upper), axis=2)
            if j in self._joined:
                cells[..., self._joined.index(j)] = pieces.for_copula()[:, None]
            logs = np.asarray(self.copula.logpdf(self._for_copula(cells)), float)
            yield rows, special.softmax(logs + np.log(pieces.upper - pieces.lower), axis=1)

    def _check_possible(self, x: np.ndarray, columns: Sequence[int], frame: "pd.DataFrame") -> None:
        check_finite(x, Labels(tuple(map(str, self.labels)), frame.index), "given")
        for k in columns:
            for value in frame[self.labels[k]][np.asarray(self.margins[k].log_density(host(x[:, k]))) == -np.inf][:1]:
                raise ValueError(
                    f"given has {self.labels[k]} = {value!r}, which its margin ({self.margins[k].description}) rules "
                    "out. Give a value like those of the data."
                )


def varies(margin: Margin) -> bool:
    return bool(margin.table.size) or margin.atoms.size > 1

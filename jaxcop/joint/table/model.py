"""A copula with a margin for each column of a table."""

from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike
from scipy import special

from jaxcop.copulas.base import Copula, Marginal
from jaxcop.copulas.conditioning.given import Given, read_given
from jaxcop.copulas.conditioning.pools import Found, Law
from jaxcop.copulas.conditioning.walk import Atoms
from jaxcop.core.inputs import Names, Seed, as_key, is_labelled, position
from jaxcop.core.intervals import Intervals
from jaxcop.core.model import Requirement
from jaxcop.core.module import replace
from jaxcop.core.summary import Summary
from jaxcop.joint.base import Joint
from jaxcop.joint.table.columns import Column, as_frame, numbers_of
from jaxcop.joint.table.conditional import Pieces
from jaxcop.joint.table.margin import NEAREST_END, Margin
from jaxcop.runtime.tracing import default_float, host, is_concrete, library
from jaxcop.runtime.xla import on_host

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

    def conditional_cdf(self, target: Hashable, values: ArrayLike, given: Any = None, stderr: bool = False) -> Any:
        """Return, under each condition, the chance that the target is at most ``values``, or that row's value."""
        j = position(target, self._names, self._width)
        read = self._given(given, "given", j)
        if is_labelled(values) and read.labels is not None and not values.index.equals(read.labels):
            values = values.reindex(read.labels)
        if np.ndim(values) and np.shape(values) != (len(read.low),):
            raise ValueError(f"values must be one value, or one for each of {len(read.low):,} rows.")
        limits = library(values).broadcast_to(self._numbers(j, values), len(read.low))

        def by_sampler(rows: np.ndarray) -> tuple[Array, Array]:
            box = read_given({j: (None, limits[rows])}, "values", None, self._width, lambda _, numbers: numbers)
            return self._chances(box, read.of_rows(rows))

        def by_pieces(pieces: Pieces, chances: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return pieces.cdf(chances, self.margins[j].between(np.full(len(rows), -np.inf), limits[rows])[0])

        def shown(chances: Array) -> Any:
            xp = library(chances, limits)
            return self._labelled(xp.where(xp.isnan(limits), np.nan, chances), read.labels, self.labels[j])

        found, error = map(shown, self._by_row(j, read, by_pieces, by_sampler))
        return (found, error) if stderr else found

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

    @property
    def _width(self) -> int:
        return len(self.margins)

    @property
    def _names(self) -> Names:
        return tuple(map(str, self.labels))

    @property
    def _labels(self) -> list:
        return self.labels

    @property
    def _is_continuous(self) -> np.ndarray:
        return np.array([bool(margin.table.size) and not margin.step for margin in self.margins])

    @property
    def _atoms(self) -> Atoms:
        """A vine needs them only for wide values. Any other copula's derivatives must know that its draws are cut."""
        has_atoms = any(self.margins[j].atoms.size for j in self._joined)
        if not (self._has_wide_values or (has_atoms and not self.copula._law().copula._reads_cells)):
            return None
        upper, lower = (end.T for end in self._wide_intervals())
        xp = library(upper)
        return xp.sort(xp.where((upper > lower)[:, None], xp.stack([upper, lower], axis=1), np.inf), axis=-1)

    def _law(self, rows: int = 1) -> Law:
        if is_concrete(self.copula) and np.isnan(self.copula._slots_on_host().values).any():
            raise ValueError("The copula's fit failed, so it has no conditional law. See fit.status.")
        places = np.full(self._width, -1)
        places[self._joined] = np.arange(len(self._joined))
        return self.copula._law_with(self._atoms, rows).among(places)

    def _marginal(self, places: np.ndarray) -> Self:
        if not (joined := [self._joined.index(j) for j in places if j in self._joined]):
            raise ValueError("Those columns are all constant. Name at least one that varies.")
        whole = self.copula._with_atoms(self._atoms) if self._has_wide_values else self.copula
        copula = whole._marginal(np.array(joined)).named(None)
        margins, layout = (tuple(part[j] for j in places) for part in (self.margins, self._layout))
        return replace(self, copula=copula, margins=margins, _layout=layout)

    def _numbers(self, j: int, values: Any) -> Array:
        import pandas as pd

        if not is_concrete(values):
            return jnp.asarray(values)
        column = values if is_labelled(values) else pd.Series(values if np.ndim(values) else [values])
        return host(self._layout[j].numbers(column.infer_objects()).reshape(np.shape(values)))

    def _restored(self, j: int, numbers: np.ndarray, is_mean: bool = False) -> "pd.Series":
        column = self._layout[j]
        if is_mean and not column.unit:
            return super()._restored(j, numbers)
        return column.restored(numbers if is_mean else self.margins[j].rounded(numbers.astype(float)))

    def _unit_ends(self, read: Given) -> Array:
        xp = library(self, read.low)

        def of_column(j: int, margin: Margin) -> Array:
            low, high = read.low[:, j], read.high[:, j]
            if self._layout[j].is_unordered and isinstance(read.entries.get(j), tuple):
                raise ValueError(f"The categories of {self.labels[j]!r} have no order, so give one, and not a range.")
            if read.is_range[j]:
                return xp.stack(margin.between(low, high), axis=1)
            ends = xp.stack(margin.for_copula(low), axis=1)
            ends = xp.minimum(ends, xp.where(ends[:, :1] > ends[:, 1:], 1, 1 - np.finfo(default_float()).epsneg))
            return xp.where((margin.log_density(low) > -np.inf)[:, None], ends, np.nan)

        return xp.stack([of_column(j, margin) for j, margin in enumerate(self.margins)], axis=-1)

    def _why_impossible(self, j: int) -> str:
        return f"Its margin ({self.margins[j].description}) rules that out. Give values like those of the data."

    def _own_scale(self, j: int, u: Array) -> Array:
        return self.margins[j].quantile(library(u).asarray(u, float if is_concrete((self, u)) else None))

    def _means(self, j: int, read: Given) -> tuple[Array, Array]:
        if len(self._layout[j].categories) > 2:
            raise ValueError(
                f"The categories of {self.labels[j]!r} have no mean. Use conditional_quantile or conditional_cdf."
            )

        def by_pieces(pieces: Pieces, chances: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return chances @ self._own_scale(j, host(pieces.middle))

        return self._by_row(j, read, by_pieces, lambda rows: Joint._means(self, j, read.of_rows(rows)))

    def _quantiles(self, j: int, levels: np.ndarray, read: Given) -> tuple[Array, Array]:
        def by_pieces(pieces: Pieces, chances: np.ndarray, rows: np.ndarray) -> Array:
            return self._own_scale(j, host(pieces.quantiles(chances, levels)))

        return self._by_row(j, read, by_pieces, lambda rows: Joint._quantiles(self, j, levels, read.of_rows(rows)))

    def _by_row(
        self,
        j: int,
        read: Given,
        by_pieces: Callable[..., Any],
        by_sampler: Callable[[np.ndarray], tuple[Array, Array]],
    ) -> tuple[Array, Array]:
        """Answer rows that give every other column by integrating the density, which is exact. Sample for the rest."""
        rows = np.arange(len(read.low))
        if not on_host() or read.is_range.any() or isinstance(self.copula, Marginal):
            return by_sampler(rows)
        is_whole = ~np.isnan(read.low[:, [k for k in self._joined if k != j]]).any(axis=1)
        pieces = Pieces.of(self.margins[j])
        ends = np.asarray(self._conditions(read).ends)[..., self._joined].swapaxes(0, 1)
        step = max(1, _POINTS_AT_ONCE // len(pieces.upper))
        parts = [] if is_whole.all() else [by_sampler(rows[~is_whole])]
        for some in (rows[is_whole][start : start + step] for start in range(0, is_whole.sum(), step)):
            cells = np.repeat(ends[:, some, None], len(pieces.upper), axis=2)
            if j in self._joined:
                cells[..., self._joined.index(j)] = pieces.for_copula()[:, None]
            logs = np.asarray(self.copula.logpdf(self._for_copula(cells)), float) + np.log(pieces.upper - pieces.lower)
            self._checked(Found(None, logs.max(axis=1), host(np.ones(len(some)))), read.of_rows(some))
            found = by_pieces(pieces, special.softmax(logs, axis=1), some)
            parts.append((found, host(np.zeros(found.shape))))
        order = np.argsort(np.r_[rows[~is_whole], rows[is_whole]])
        return tuple(np.concatenate(own)[order] for own in zip(*parts, strict=True))  # type: ignore[return-value]


def varies(margin: Margin) -> bool:
    return bool(margin.table.size) or margin.atoms.size > 1

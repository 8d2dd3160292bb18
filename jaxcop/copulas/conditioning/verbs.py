"""The methods by which users ask a model about some of its variables, given any others."""

from abc import abstractmethod
from collections.abc import Hashable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.copulas.conditioning import answers
from jaxcop.copulas.conditioning.given import Given, read_given
from jaxcop.copulas.conditioning.pools import Conditions, Found, Law
from jaxcop.copulas.conditioning.walk import Role
from jaxcop.core.inputs import Names, Seed, as_floats, as_key, as_pandas, is_labelled, position
from jaxcop.core.model import Model
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.tracing import is_concrete, library, take, to_device
from jaxcop.runtime.xla import on_host

if TYPE_CHECKING:
    import pandas as pd


class Conditioning(Model):
    """Copulas and joint distributions share these methods.

    ``given`` is a dict from variables, by name or position, to a value or a range ``(low, high)``, where None leaves a
    side open. With columns in place of single values, or as a table or an array, it has a condition in each row, and
    NaN is not given. With ``stderr=True`` a method returns its result and the Monte Carlo standard error of that.
    """

    def sample_conditional(self, key: Seed, n: int, given: Any, stderr: bool = False) -> Any:
        """Draw ``n`` rows with any variables held at values or in ranges, or with a condition for each of the rows.

        The error is that of each column's mean.

        Examples
        --------
        >>> jc.MultivariateClayton(2.0, 4).sample_conditional(0, 1000, {0: 0.01, 2: (0, 0.05)}).shape
        (1000, 4)
        """
        read = self._given(given, "given")
        if read.shape not in ((), (1,), (check_count(n, "n", 1, 2**31 - 1),)):
            raise ValueError(f"given has {read.shape[0]:,} rows. Give one condition, or one for each of {n:,} draws.")
        numbers, share = self._drawn(as_key(key), n, read)
        drawn = self._as_rows(numbers, read.labels if read.shape == (n,) else None)
        if not stderr:
            return drawn
        errors = numbers.std(axis=-2) / library(share).sqrt(n * share)[..., None]
        return drawn, self._labelled(errors, self._labels, None)

    def probability(self, box: Any, given: Any = None, stderr: bool = False) -> Any:
        """Return the chance that each variable in ``box`` lies in its range. Its relative error is about 0.5% at most.

        Examples
        --------
        >>> round(float(jc.Gaussian(0.5).probability({0: (0, 0.5)}, given={1: (0, 0.5)})), 1)
        0.7
        """
        asked, read = self._given(box, "box"), self._given(given, "given")
        rows = read if read.shape or not asked.shape else asked

        def shown(values: Array) -> Any:
            if rows.shape:
                return self._labelled(values, rows.labels, "probability")
            return to_device(values.reshape(self.batch_shape))

        chances, errors = self._chances(asked, read)
        return (shown(chances), shown(errors)) if stderr else shown(chances)

    def conditional_mean(self, target: Hashable, given: Any = None, stderr: bool = False) -> Any:
        """Return the target's mean under each condition. For a boolean it is a probability."""
        j = position(target, self._names, self._width)
        read = self._given(given, "given", j)
        mean, error = self._means(j, read)
        shown = self._as_values(j, mean, read, is_mean=True)
        return (shown, self._as_values(None, error, read)) if stderr else shown

    def conditional_quantile(self, target: Hashable, levels: ArrayLike, given: Any = None, stderr: bool = False) -> Any:
        """Return the target's quantiles under each condition, with a column per level. They never cross."""
        j = position(target, self._names, self._width)
        read = self._given(given, "given", j)
        listed = np.ravel(levels).astype(float) if is_concrete(levels) else np.zeros(1)
        if not listed.size or not np.all((listed > 0) & (listed < 1)):
            raise ValueError(
                f"levels must be fixed numbers between 0 and 1, such as [0.05, 0.5, 0.95], not {levels!r}."
            )
        found, error = self._quantiles(j, listed, read)

        def shown(values: Array, column: int | None) -> Any:
            if not self._gives_labels(values):
                return to_device(values.reshape(self.batch_shape + read.shape + np.shape(levels)))
            import pandas as pd

            columns = [self._as_values(column, own, read) for own in values.T]
            return pd.concat(columns, axis=1, keys=listed)

        return (shown(found, j), shown(error, None)) if stderr else shown(found, j)

    def impute(self, key: Seed, data: Any) -> Any:
        """Return a table or an array with each row's gaps drawn, given the rest of that row. Another key draws anew."""
        self._refuse_batch("impute")
        data = as_pandas(data, dated=False)
        if np.ndim(data) != 2:
            raise ValueError("data must be a table, or an array with a column per variable and NaN in its gaps.")
        read = self._given(data, "data")
        if not on_host():
            return self._drawn(as_key(key), len(read.low), read)[0]
        numbers = np.array(read.low)
        rows = np.flatnonzero(np.isnan(numbers[:, read.is_named]).any(axis=1))
        if len(rows):
            numbers[rows] = self._drawn(as_key(key), len(rows), read.of_rows(rows))[0]
        if not is_labelled(data):
            return to_device(numbers)
        filled = data.copy()
        for j, column in read.entries.items():
            place = data.columns.get_loc(column.name)
            filled.isetitem(place, _filled(column, self._restored(j, numbers[:, j])))
        return filled

    def marginal(self, variables: Iterable[Hashable]) -> Any:
        """Return the model of these variables alone, in this order."""
        listed = [variables] if isinstance(variables, str | int) else list(variables)
        places = [position(variable, self._names, self._width) for variable in listed]
        if not places or len(set(places)) < len(places):
            raise ValueError(f"variables must list one or more different variables, not {listed}.")
        names = self.names and tuple(self.names[j] for j in places)
        return self._marginal(np.array(places)).named(names)

    @abstractmethod
    def _law(self, rows: int = 1) -> Law:
        """Return the copula to walk, in the form that suits so many rows."""

    @abstractmethod
    def _marginal(self, places: np.ndarray) -> Model: ...

    @property
    @abstractmethod
    def _width(self) -> int:
        """Count the variables."""

    @property
    def _names(self) -> Names:
        return self.names

    @property
    def _labels(self) -> list | None:
        return None if self.names is None else list(self.names)

    def _numbers(self, j: int, values: Any) -> Array:
        return as_floats(values, f"What is given for {self._name(j)}")

    def _restored(self, j: int, numbers: np.ndarray, is_mean: bool = False) -> "pd.Series":
        """Invert `_numbers`."""
        import pandas as pd

        return pd.Series(numbers)

    @abstractmethod
    def _unit_ends(self, read: Given) -> Float[Array, "rows 2 d"]:
        """Return the upper and the lower ends on the unit scale, which are NaN for a value that cannot be."""

    @abstractmethod
    def _own_scale(self, j: int, u: Array) -> Array: ...

    def _own_rows(self, u: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return library(self, u).stack([self._own_scale(j, u[..., j]) for j in range(self._width)], axis=-1)

    def _why_impossible(self, j: int) -> str:
        return "Give a value or a range that the variable can take."

    def _means(self, j: int, read: Given) -> tuple[Array, Array]:
        return self._checked(answers.means(self._law(), self._conditions(read), j, partial(self._own_scale, j)), read)

    def _quantiles(self, j: int, levels: np.ndarray, read: Given) -> tuple[Array, Array]:
        law = self._law(len(read.low) * len(levels))
        return self._checked(
            answers.quantiles(law, self._conditions(read), j, levels, partial(self._own_scale, j)), read
        )

    def _name(self, j: int) -> str:
        return self._names[j] if self._names else f"variable {j}"

    def _refuse_batch(self, verb: str) -> None:
        if self.batch_shape:
            raise ValueError(f"{verb} takes one model. Index the batch, or map over it with jc.batched.")

    def _given(self, given: Any, argument: str, target: int | None = None) -> Given:
        return read_given(given, argument, self._names, self._width, self._numbers, target)

    def _conditions(self, read: Given) -> Conditions:
        ends = self._unit_ends(read)
        xp = library(ends)
        # A traced value may be NaN, but one in a dict is taken as given, so that the exact route can be known.
        is_assumed = read.is_by_name and not is_concrete(read.low)
        is_given = read.is_named[None] if is_assumed else ~library(read.low).isnan(read.low)
        is_given = library(is_given).broadcast_to(is_given, read.low.shape)
        is_empty = ~(ends[:, 0] >= ends[:, 1]) | (read.is_range[None] & (ends[:, 0] == ends[:, 1]))
        for row, j in np.argwhere(is_given & is_empty)[:1] if xp is np else ():
            alone = read._replace(entries={j: read.entries[j]})
            raise ValueError(f"{alone.described(row, self._names)} is impossible. {self._why_impossible(j)}")
        held = np.where(read.is_range, Role.RANGED.value, Role.FIXED.value)[None]
        roles = library(is_given).where(is_given, held, Role.FREE.value)
        return Conditions(roles, xp.where(is_given[:, None], ends, np.array([[[1], [0]]], ends.dtype)))

    def _drawn(self, key: Array, n: int, read: Given) -> tuple[Array, Array]:
        u, share = self._checked(answers.draws(self._law(n), self._conditions(read), key, n), read)
        numbers = self._own_rows(u)
        low, high = take((read.low, read.high), (None,) * len(self.batch_shape))
        xp = library(numbers, low)
        # This gives each value back as it was given, and keeps rounding from taking a draw out of its range.
        low, high = xp.where(xp.isnan(low), -np.inf, low), xp.where(xp.isnan(high), np.inf, high)
        return xp.where(low == high, low + 0 * numbers, xp.clip(numbers, low, high)).astype(numbers.dtype), share

    def _chances(self, box: Given, read: Given) -> tuple[Array, Array]:
        if box.shape and read.shape and box.shape != read.shape:
            raise ValueError(f"box has {box.shape[0]:,} rows, and given has {read.shape[0]:,}. Give them as many.")
        given = self._conditions(read)
        both, is_empty = self._inside(box, read, given)
        law = self._law()
        found = answers.log_integrals(law, both)
        xp = library(found)
        is_zero = found.log_mean == -np.inf  # a box that the model rules out is no fault
        sound = found._replace(log_mean=xp.zeros(is_zero.shape), progress=xp.where(is_zero, 1, found.progress))
        logs, errors = self._checked(sound, box)
        logs = xp.where(is_zero, -np.inf, logs)
        if read.is_named.any():
            whole, error = self._checked(answers.log_integrals(law, given), read)
            logs, errors = logs - whole, xp.hypot(errors, error)
        chances = xp.where(is_empty[(None,) * len(self.batch_shape)], 0 * xp.exp(logs), xp.exp(logs))
        chances = xp.where(chances > 1, 1 + 0 * chances, chances)
        return chances, xp.where(chances == 0, 0, chances * errors)

    def _inside(self, box: Given, read: Given, given: Conditions) -> tuple[Conditions, Array]:
        """Return the conditions that the box adds to those given, and tell in which rows the two do not meet."""
        ends = self._unit_ends(box._replace(is_range=box.is_named))
        xp = library(ends, given)
        is_asked = ~xp.isnan(box.low)
        is_point = ~box.is_range[None] & self._is_continuous[None] & (ends[:, 0] == ends[:, 1])
        is_faulty = is_asked & (is_point | (box.low > box.high) | xp.isnan(ends).any(axis=1))
        for row, j in np.argwhere(is_faulty)[:1] if xp is np else ():
            alone = box._replace(entries={j: box.entries[j]}).described(row, self._names)
            raise ValueError(
                f"In box, {alone} is no range of values. Give it as (low, high), with None for an open side."
            )
        is_fixed = given.roles == Role.FIXED.value
        upper, lower = xp.minimum(ends[:, 0], given.ends[:, 0]), xp.maximum(ends[:, 1], given.ends[:, 1])
        misses = is_asked & xp.where(is_fixed, (read.low < box.low) | (read.low > box.high), upper <= lower)
        narrows = is_asked & ~is_fixed & ~misses
        roles = xp.where(narrows, Role.RANGED.value, given.roles)
        both = xp.where(narrows[:, None], xp.stack([upper, lower], axis=1), given.ends)
        return Conditions(roles, both), misses.any(axis=1)

    @property
    def _is_continuous(self) -> np.ndarray:
        """Mark the variables of which no single value has a chance."""
        return np.ones(self._width, bool)

    def _checked(self, found: Found, read: Given) -> Any:
        """Refuse an impossible condition, and warn where the sampler gave up. Under a trace both give NaN."""
        if not is_concrete(found):
            return found.results

        def first(mask: Array) -> str:
            return read.described(int(np.argwhere(mask)[0, -1]), self._names)

        if np.any(is_impossible := found.log_mean == -np.inf):
            raise ValueError(
                f"The model gives no chance to {first(is_impossible)}, or too little to compute with. Give a condition "
                "that is nearer to the data, or a wider range."
            )
        if np.any(is_short := found.progress < 1):
            warn(
                f"Given {first(is_short)}, the sampler reached only {np.nanmin(found.progress):.0%} of the precision "
                "that it aims at. See the error with stderr=True, or hold fewer variables."
            )
        return found.results

    def _gives_labels(self, result: object) -> bool:
        return self._labels is not None and not self.batch_shape and is_concrete(result)

    def _labelled(self, values: Array, index: Any, name: Hashable) -> Any:
        if not self._gives_labels(values):
            return to_device(values)
        import pandas as pd

        return pd.Series(np.asarray(values), index, name=name)

    def _as_values(self, j: int | None, values: Array, read: Given, is_mean: bool = False) -> Any:
        """Present a value for each condition: of variable j, or with None a plain number."""
        if not self._gives_labels(values):
            return to_device(values.reshape(self.batch_shape + read.shape))
        if j is None or self._labels is None:
            return self._labelled(values, read.labels, None)
        column = self._restored(j, np.asarray(values), is_mean).rename(self._labels[j])
        return column if read.labels is None else column.set_axis(read.labels)

    def _as_rows(self, numbers: Array, index: "pd.Index | None") -> Any:
        if self._labels is None or not self._gives_labels(numbers):
            return to_device(numbers)
        import pandas as pd

        columns = [self._restored(j, own) for j, own in enumerate(np.asarray(numbers).T)]
        frame = pd.DataFrame(dict(zip(self._labels, columns, strict=True)))
        return frame if index is None else frame.set_axis(index)


def _filled(column: "pd.Series", drawn: "pd.Series") -> "pd.Series":
    """Numbers keep the column's type, and what was there keeps every digit. Anything else has the fitted type."""
    drawn = drawn.set_axis(column.index)
    if not column.isna().any():
        return column
    if column.dtype.kind == "f" and drawn.dtype.kind in "fiub":
        return column.mask(column.isna(), drawn.astype(column.dtype))
    kept = drawn.copy()
    kept[column.notna().to_numpy()] = column.dropna().astype(drawn.dtype).array
    return kept

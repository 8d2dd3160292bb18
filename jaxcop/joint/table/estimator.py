"""Fitting margins and a copula to a DataFrame."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from functools import partial
from typing import Any, final

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.copulas.best import any_shape
from jaxcop.copulas.estimator import as_copula_estimator, ready
from jaxcop.core.door import arranged
from jaxcop.core.estimator import Estimator, HostEstimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import as_weights
from jaxcop.core.intervals import Intervals
from jaxcop.core.module import replace
from jaxcop.dependence.gaps import filled
from jaxcop.dependence.sample import MIN_ROWS, NeedsPoints
from jaxcop.joint.table import families
from jaxcop.joint.table.columns import Column, as_frame, numbers_of, with_orders
from jaxcop.joint.table.features import Tally
from jaxcop.joint.table.fitting import FREE, SMOOTHERS, Kind, Wishes, fitted_margin
from jaxcop.joint.table.margin import Margin
from jaxcop.joint.table.model import TableDistribution, varies
from jaxcop.runtime.messages import check_choice, warn
from jaxcop.runtime.rehearsal import expecting, side_by_side
from jaxcop.runtime.tracing import default_float, host, is_concrete
from jaxcop.vines.estimator import VineEstimator
from jaxcop.vines.vine import Vine

_NAMING = ("tails", "discrete", "continuous", "zero_inflated")


@final
@dataclass(frozen=True, eq=False)
class DistributionEstimator(HostEstimator):
    """Fit a margin to each column of a DataFrame, and a copula to their ranks. The model is a `TableDistribution`.

    Any table works as it is. A column keeps its type, atoms, sign, natural bounds and grid, and a heavy tail goes on
    beyond the data. The options override that for the columns that they name.

    Parameters
    ----------
    copula
        Any copula estimator. By default a vine, on whose edges the seven usual families and the kernel compete.
    margins
        "kernel", "empirical", or "parametric" for the family with the least AIC. Or a dict that gives some columns one
        of those or a distribution of scipy.stats, and leaves "kernel" to the rest.
    bounds
        A dict of (lower, upper) for some columns, with None to leave a side to the data.
    tails
        Columns whose outer tenths follow generalised Pareto laws; True for all that can, and False for none.
    discrete, continuous, zero_inflated
        Columns to be taken as such, whatever their values.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame(jc.Frank(5.0).sample(jax.random.key(0), 500), columns=["x", "y"])
    >>> model = jc.DistributionEstimator(jc.ParametricEstimator("frank")).fit(table).model
    >>> model.conditional_quantile("y", [0.1, 0.9], given={"x": 0.5}).shape
    (1, 2)
    """

    copula: Estimator = dataclass_field(default_factory=lambda: VineEstimator(any_shape()))
    margins: Kind | Mapping[Hashable, Any] = "kernel"
    bounds: Mapping[Hashable, tuple[float | None, float | None]] = dataclass_field(default_factory=dict)
    tails: bool | Sequence[Hashable] = ()
    discrete: Sequence[Hashable] = ()
    continuous: Sequence[Hashable] = ()
    zero_inflated: Sequence[Hashable] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "copula", as_copula_estimator(self.copula, "copula"))
        if self.copula.traits.rows_are_ordered:
            raise ValueError(f"{self.copula!r} changes over time, and a table's rows have no order. Use a static one.")
        for kind in self.margins.values() if isinstance(self.margins, Mapping) else [self.margins]:
            if not families.is_frozen(kind):
                check_choice(kind, "A margin (unless it is a distribution of scipy.stats)", SMOOTHERS)
        for name in _NAMING:
            given = getattr(self, name)
            if not (name == "tails" and isinstance(given, bool)):
                is_many = isinstance(given, Iterable) and not isinstance(given, str)
                object.__setattr__(self, name, tuple(given) if is_many else (given,))
        for label in set(self.discrete) & set(self.continuous):
            raise ValueError(f"{label!r} is named both in discrete= and in continuous=. Leave it out of one.")

    def fit(self, data: Any, weights: ArrayLike | None = None) -> Fit[TableDistribution]:
        """Fit a DataFrame. ``weights`` count each row that many times. The likelihood is the whole model's."""
        if not is_concrete((data, weights)):
            raise ValueError(
                "The data are traced, but a table is fitted on the host. Fit it first, and trace the model."
            )
        frame, weights = arranged(self.table_of(data), "data", "kept", weights)
        counts = np.asarray(as_weights(weights, (len(frame),), np.float64))
        self._check(frame, counts)
        layout = [Column.of(label, series, counts) for label, series in frame.items()]
        layout = list(with_orders(layout, numbers_of(frame, layout, "data"), counts))
        x = numbers_of(frame, layout, "data")
        margins = [self._margin(column, Tally.of(own, counts)) for column, own in zip(layout, x.T, strict=True)]
        fit = partial(self._joined, margins, layout, x, counts, frame.columns)
        with expecting(lambda: fit().model.sample(0, 1), is_guess=True):
            return side_by_side(fit)

    def _joined(
        self, margins: list[Margin], layout: list[Column], x: np.ndarray, counts: np.ndarray, labels: pd.Index
    ) -> Fit[TableDistribution]:
        """Fit a copula to columns whose margins are known."""
        try:
            fit = self._copula_fit(margins, x, counts, labels)
        except NeedsPoints:
            margins = [replace(margin, wide=np.zeros(0)) for margin in margins]
            fit = self._copula_fit(margins, x, counts, labels)
        if not isinstance(fit.model, Copula):
            raise ValueError(f"copula must fit a copula, and {self.copula!r} does not.")
        copula = fit.model if isinstance(fit.model, Vine) else fit.model._bare()
        model = TableDistribution(copula, tuple(margins), tuple(layout))
        count = fit.n_parameters + sum(margin.freedom for margin in margins)
        return Fit(model, _loglik(model, fit, x, counts), fit.nobs, count, fit.status_code)

    def table_of(self, data: object) -> pd.DataFrame:
        return as_frame(data, "data")

    @property
    def chooses_form(self) -> bool:
        return self.copula.traits.chooses_form

    def _check(self, frame: pd.DataFrame, counts: np.ndarray) -> None:
        options = (self.margins, self.bounds, *(getattr(self, name) for name in _NAMING))
        for label in (label for option in options if isinstance(option, Mapping | tuple) for label in option):
            if label not in frame:
                raise ValueError(f"An option names the column {label!r}, but the data have {list(frame.columns)}.")
        if np.count_nonzero(counts) < MIN_ROWS:
            raise ValueError(f"A joint distribution needs at least {MIN_ROWS} rows, not {np.count_nonzero(counts)}.")
        if isinstance(self.copula, VineEstimator) and self.copula.structure == "rvine":
            ready(replace(self.copula, conditioning=()), len(frame), max(frame.shape[1], 2), None)  # its limits

    def _wishes(self, column: Column) -> Wishes:
        label = column.label
        low, high = self.bounds.get(label, (None, None))
        ends = column.numbers(pd.Series([low, high], dtype=object).infer_objects()) if label in self.bounds else FREE
        is_named = not isinstance(self.tails, bool) and label in self.tails
        if column.has_levels and (
            is_named or any(label in own for own in (self.bounds, self.zero_inflated, self.continuous))
        ):
            raise ValueError("it has categories, so it takes no bounds, tails, continuous or zero_inflated.")
        if is_named and np.isfinite(ends).all():
            raise ValueError("it has two bounds, and so no tail. Leave it out of tails.")
        return Wishes(
            kind=self.margins.get(label, "kernel") if isinstance(self.margins, Mapping) else self.margins,
            bounds=tuple(np.where(np.isnan(ends), FREE, ends).tolist()),
            tails=self.tails if isinstance(self.tails, bool) else is_named or None,
            is_discrete=True if label in self.discrete else False if label in self.continuous else None,
            has_levels=column.has_levels,
            is_zero_inflated=label in self.zero_inflated,
        )

    def _margin(self, column: Column, tally: Tally) -> Margin:
        if not tally.total:
            return replace(Margin.discrete("no values", 0, np.zeros(1), np.ones(1)), atoms=np.full(1, np.nan))
        try:
            wishes = self._wishes(column)
            if self.tails is True and len(tally.values) < tally.total / 20:  # it means all that can
                wishes = wishes._replace(tails=None)
            margin = fitted_margin(tally, wishes)
            if wishes.tails and self.tails is not True and "Pareto" not in margin.description:
                raise ValueError(
                    "it ends at bounds or takes only some levels, and so has no tail. Leave it out of tails."
                )
        except ValueError as error:
            raise ValueError(f"Column {column.label!r}: {error}") from None
        if np.isinf(margin.log_density(host(tally.values))).any():
            raise ValueError(f"Column {column.label!r} has values that {margin.description} rules out. Give another.")
        misfit = np.abs(np.mean(margin.interval(tally.values), axis=0) - tally.midranks(tally.values)[0]).max()
        if misfit > 0.05 + 2.2 / np.sqrt(min(tally.total, 10 * len(tally.values) + 1e3)):
            warn(f"{margin.description} fits column {column.label!r} poorly. Leave its margin to the default.")
        return margin

    def _copula_fit(self, margins: Sequence[Margin], x: np.ndarray, counts: np.ndarray, labels: pd.Index) -> Fit:
        joined = [j for j, margin in enumerate(margins) if varies(margin)]
        if len(joined) < 2:
            raise ValueError("A joint distribution needs at least 2 columns that are not constant.")
        u = np.stack([ranks_of(margins[j], x[:, j], counts) for j in joined], axis=-1).astype(default_float())
        estimator = self.copula
        gaps = np.isnan(u[0])
        if gaps.any() and not estimator.traits.keeps_missing:
            if isinstance(estimator, VineEstimator) and estimator.pairs.traits.takes_gaps:
                estimator = replace(estimator, missing="pairwise")
            elif len(joined) == 2:
                u, counts = u[:, ~gaps.any(axis=1)], counts[~gaps.any(axis=1)]
            else:
                drawn = jax.jit(filled)(u.mean(axis=0).T, ~gaps.T, counts > 0)
                u = np.where(gaps, np.asarray(drawn).T, u)
        upper, lower = (pd.DataFrame(ends, columns=labels[joined]) for ends in u)
        has_intervals = any(margins[j].wide_values.size for j in joined)
        return estimator.fit(Intervals(upper, lower) if has_intervals else upper, counts)  # type: ignore[arg-type]


def ranks_of(margin: Margin, x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the upper and the lower end of each row's rank. They differ at the margin's wide values."""
    x = margin.rounded(x)
    tally = Tally.of(x, counts)
    middles, halves = tally.midranks(x)
    middles = 0.5 + (middles - 0.5) * tally.total / (tally.total + 1)
    halves = np.where(margin.is_wide(x), halves * tally.total / (tally.total + 1), 0)
    return np.array([middles + halves, middles - halves])


def _loglik(model: TableDistribution, copula: Fit, x: np.ndarray, counts: np.ndarray) -> Array:
    x, counts = x[counts > 0], counts[counts > 0]
    if not np.isnan(x).any():
        return counts @ np.asarray(model.logpdf(x))
    margins = (counts * margin.log_density(host(own)) for margin, own in zip(model.margins, x.T, strict=True))
    return copula.loglik + sum(map(np.nansum, margins))

"""Fitting margins and a copula to a DataFrame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, final

import jax
import numpy as np
import pandas as pd

from jaxcop.copulas.base import Copula
from jaxcop.copulas.estimator import as_copula_estimator
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.dependence.sample import MIN_ROWS
from jaxcop.joint.table import families, smoothing
from jaxcop.joint.table.columns import Column, as_frame, numbers_of
from jaxcop.joint.table.margin import Margin
from jaxcop.joint.table.model import TableDistribution, to_unit_cube
from jaxcop.joint.table.smoothing import Bounds
from jaxcop.runtime.messages import check_choice, warn
from jaxcop.vines.estimator import VineEstimator

Kind = Literal["kernel", "empirical", "parametric"]

_CONTINUOUS = {"kernel": smoothing.kernel, "empirical": smoothing.empirical, "parametric": families.best_family}
_DISCRETE = {"kernel": smoothing.kernel_counts, "parametric": families.best_count_family}
_LARGEST_TIE = 0.1


@final
@dataclass(frozen=True, eq=False)
class DistributionEstimator:
    """Fit a margin to each column of a DataFrame, and then a copula. The model is a `TableDistribution`.

    Integer, boolean and ordered categorical columns are discrete. The options name columns by their labels.

    Parameters
    ----------
    copula
        Any copula estimator. For a table with gaps, use ``VineEstimator(missing="pairwise")``.
    margins
        "kernel", "empirical", or "parametric" for the family with the least AIC. Or a dict that gives some columns one
        of those or a distribution of scipy.stats, and leaves "kernel" to the rest.
    bounds
        A dict of (lower, upper) for some columns, with None for no bound.
    tails
        Columns whose outer tenths follow generalised Pareto laws, or True for all the continuous ones.
    discrete, continuous, zero_inflated
        Columns to be taken as such, whatever their types.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame(jc.Frank(5.0).sample(jax.random.key(0), 500), columns=["x", "y"])
    >>> model = jc.DistributionEstimator(jc.ParametricEstimator("frank")).fit(table).model
    >>> model.conditional_quantile("y", [0.1, 0.9], given={"x": 0.5}).shape
    (1, 2)
    """

    copula: Estimator = field(default_factory=VineEstimator)
    margins: Kind | Mapping[Any, Any] = "kernel"
    bounds: Mapping[Any, tuple[float | None, float | None]] = field(default_factory=dict)
    tails: bool | Sequence[Any] = False
    discrete: Sequence[Any] = ()
    continuous: Sequence[Any] = ()
    zero_inflated: Sequence[Any] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "copula", as_copula_estimator(self.copula, "copula"))
        if self.copula.rows_are_ordered:
            raise ValueError(f"{self.copula!r} changes over time, and a table's rows have no order. Use a static one.")
        for kind in self.margins.values() if isinstance(self.margins, Mapping) else [self.margins]:
            if not families.is_frozen(kind):
                check_choice(kind, "A margin (unless it is a distribution of scipy.stats)", _CONTINUOUS)
        for name in ("tails", "discrete", "continuous", "zero_inflated"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, [getattr(self, name)])

    def fit(self, data: Any) -> Fit[TableDistribution]:
        """Fit a DataFrame. The likelihood is that of the margins and the copula together."""
        frame = as_frame(data, "data")
        self._check_labels(frame)
        layout = tuple(Column.of(label, series) for label, series in frame.items())
        x = numbers_of(frame, layout, "data")
        if np.isnan(x).any() and not self.copula.keeps_missing:
            raise ValueError(
                f"The columns {list(frame.columns[np.isnan(x).any(axis=0)])} have gaps. Drop those rows, or pass "
                'copula=jc.VineEstimator(missing="pairwise").'
            )
        observed = [column[~np.isnan(column)] for column in x.T]
        margins = tuple(map(self._margin, layout, observed))
        u = jax.tree.map(lambda ends: pd.DataFrame(ends, columns=frame.columns), to_unit_cube(margins, x))
        # Given weights, a copula fit leaves the checks of ties and of uniformity to `_margin`.
        fit = self.copula.fit(u, np.ones(len(x)))
        if not isinstance(fit.model, Copula):
            raise ValueError(f"copula must fit a copula, and {self.copula!r} does not.")
        loglik = fit.loglik + sum(margin.logpdf(own).sum() for margin, own in zip(margins, observed, strict=True))
        count = fit.n_parameters + sum(margin.freedom for margin in margins)
        return Fit(TableDistribution(fit.model, margins, layout), loglik, fit.nobs, count, fit.status_code)

    def _check_labels(self, frame: pd.DataFrame) -> None:
        options = (self.margins, self.bounds, self.tails, self.discrete, self.continuous, self.zero_inflated)
        for label in (label for option in options if isinstance(option, Mapping | list | tuple) for label in option):
            if label not in frame:
                raise ValueError(f"An option names the column {label!r}, but the data have {list(frame.columns)}.")
        if frame.shape[1] < 2:
            raise ValueError("A joint distribution needs at least 2 columns.")

    def _margin(self, column: Column, x: np.ndarray) -> Margin:
        try:
            margin = self._with_any_zeros(column, x)
        except ValueError as error:
            raise ValueError(f"Column {column.label!r}: {error}") from None
        if np.isinf(margin.logpdf(x)).any():
            raise ValueError(f"Column {column.label!r} has values that {margin.description} rules out. Give another.")
        upper, lower = margin.interval(np.sort(x))
        values, counts = np.unique(x[~np.isin(x, margin.atoms)], return_counts=True)
        steps = np.arange(len(x)) / len(x)
        if len(values) and counts.max() > max(_LARGEST_TIE * len(x), 5):
            warn(
                f"Column {column.label!r} is taken as continuous, but {counts.max():,} of its values are "
                f"{values[counts.argmax()]:g}. Name it in discrete= or zero_inflated=."
            )
        elif np.max(np.maximum(steps - upper, lower - steps)) > 0.05 + 2.2 / np.sqrt(len(x)):
            warn(f"{margin.description} fits column {column.label!r} poorly, which distorts the copula too.")
        return margin

    def _with_any_zeros(self, column: Column, x: np.ndarray) -> Margin:
        if column.label not in self.zero_inflated or np.all(x != 0):
            return self._plain(column, x, self.bounds.get(column.label, (None, None)))
        bounds = self.bounds.get(column.label, (0 if x.min() >= 0 else None, None))
        rest = self._plain(column, x[x != 0], bounds)
        if rest.atoms.size:
            raise ValueError("it is discrete already, so leave it out of zero_inflated.")
        share = np.mean(x == 0, keepdims=True)
        description = f"0 with probability {share[0]:.3g}, or else {rest.description}"
        return replace(rest, description=description, freedom=rest.freedom + 1, atoms=np.zeros(1), masses=share)

    def _plain(self, column: Column, x: np.ndarray, ends: tuple[float | None, float | None]) -> Margin:
        label = column.label
        kind = self.margins.get(label, "kernel") if isinstance(self.margins, Mapping) else self.margins
        bounds: Bounds = (-np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1])
        if len(x) < MIN_ROWS or np.ptp(x) == 0:
            raise ValueError(f"a margin needs at least {MIN_ROWS} values that are not all the same. Drop the column.")
        if x.min() < bounds[0] or x.max() > bounds[1]:
            raise ValueError(f"its values run from {x.min():g} to {x.max():g}, beyond the bounds {ends}.")
        if not isinstance(kind, str):
            return families.tabulated(kind)
        # Frequencies of such whole numbers, as of incomes, would only give the data back.
        is_fine_grained = np.ptp(x) > smoothing.WIDEST_COUNTS and len(np.unique(x)) > len(x) / 2
        is_continuous = is_fine_grained or label in self.continuous or label in self.zero_inflated
        if column.has_levels or label in self.discrete or (column.is_discrete and not is_continuous):
            return smoothing.frequencies(x) if column.has_levels or kind == "empirical" else _DISCRETE[kind](x, bounds)
        margin = _CONTINUOUS[kind](x, bounds)
        has_tails = self.tails if isinstance(self.tails, bool) else label in self.tails
        return smoothing.with_pareto_tails(margin, x) if has_tails else margin

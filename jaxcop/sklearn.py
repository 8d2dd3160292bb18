"""Estimators for scikit-learn, which must be installed."""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import validation  # its functions among these names would count as a patch, and stop stored programs

from jaxcop.copulas.best import any_shape
from jaxcop.copulas.estimator import as_copula_estimator
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import CRITERIA, Criterion
from jaxcop.core.module import replace
from jaxcop.dependence.sample import MIN_ROWS, NeedsPoints
from jaxcop.joint.regression import (
    Step,
    conditional_cdfs,
    conditional_ranks,
    exact_feature,
    forward_selection,
    vine_of,
)
from jaxcop.joint.table.estimator import ranks_of
from jaxcop.joint.table.features import Tally
from jaxcop.joint.table.fitting import Wishes, fitted_margin
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.runtime.tracing import default_float
from jaxcop.vines.edge_fits import not_for_pairs

__all__ = ["VineRegressor"]

_SCORES = np.linspace(-4.5, 4.5, 73)
"""The mean is taken over the quantiles at these normal scores."""
_MOST_COPIES = 5000
_POINTS_AT_ONCE = 2**17


class VineRegressor(RegressorMixin, BaseEstimator):
    """Predict the mean or quantiles from a D-vine, whose features are chosen one by one. Quantiles never cross.

    It works on ranks, so a feature's scale does not matter, and a value beyond those fitted counts as the nearest one.
    Its margins are those of `DistributionEstimator`, so quantiles are possible values, and few levels are discrete.

    Parameters
    ----------
    quantiles
        What `predict` gives: the mean by default, or else this quantile, or a column for each of several.
    pairs
        Any estimator of a pair-copula. By default, the seven usual families and the kernel compete on each edge.
    criterion
        A feature is added while its edge with the response beats independence by this: "aic", "bic" and so on.
    max_features
        The most to choose.
    random_state
        For ``pairs`` that take continuous data only, tied values are fitted in an order drawn from it.

    Attributes
    ----------
    selected_, gains_
        The positions of the chosen features in order, and how much each lowered the criterion.
    """

    def __init__(
        self,
        quantiles: ArrayLike | None = None,
        pairs: Estimator | None = None,
        criterion: Criterion = "aic",
        max_features: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.quantiles = quantiles
        self.pairs = pairs
        self.criterion = criterion
        self.max_features = max_features
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        features, response = validation.validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        check_choice(self.criterion, "criterion", CRITERIA)
        most = features.shape[1] if self.max_features is None else check_count(self.max_features, "max_features", 0)
        pairs = any_shape() if self.pairs is None else as_copula_estimator(self.pairs, "pairs", "jc.KernelEstimator()")
        if not pairs.traits.fits_pairs or pairs.traits.rows_are_ordered:
            raise not_for_pairs(pairs)
        if self.quantiles is not None:
            _as_levels(self.quantiles)

        weights = validation._check_sample_weight(sample_weight, features, ensure_non_negative=True)
        weights = weights * (len(weights) if np.isclose(weights.sum(), 1) else 1)
        if not weights.any():
            raise ValueError("Every sample_weight is zero. Give some rows a positive weight.")
        table, counts = _in_one_form(np.column_stack([response, features])[weights > 0], weights[weights > 0])
        self._margins = [fitted_margin(Tally.of(column, counts), Wishes()) for column in table.T]
        self._range = table[:, 1:].min(axis=0), table[:, 1:].max(axis=0)
        ranks = self._ranks(table, counts)
        exact = exact_feature(ranks[0], ranks[1:]) if most and counts.sum() >= MIN_ROWS else None
        self._curve = None if exact is None else np.unique(table[:, [exact + 1, 0]], axis=0).T
        try:
            steps = self._selected(pairs, ranks, counts, most) if exact is None else [Step(exact, [], np.inf)]
        except NeedsPoints:
            upper, lower = ranks.swapaxes(0, 1)
            noise = validation.check_random_state(self.random_state).random_sample(upper.shape)
            self._margins = [replace(margin, wide=np.zeros(0)) for margin in self._margins]
            steps = self._selected(pairs, (lower + noise * (upper - lower))[:, None], counts, most)
        self.selected_ = np.array([step.feature for step in steps], int)
        self.gains_ = np.array([step.gain for step in steps])
        self._vine = vine_of(steps) if steps and exact is None else None
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        if self.quantiles is not None:
            return self.predict_quantiles(X, self.quantiles)
        validation.check_is_fitted(self)
        margin = self._margins[0]
        if self._curve is not None:
            return self.predict_quantiles(X, 0.5)
        if margin.table.size:
            chances = special.softmax(-(_SCORES**2) / 2)
            return self._in_chunks(X, special.ndtr(_SCORES), lambda *own: self._quantiles(*own) @ chances)
        steps = np.diff(margin.atoms)
        below = np.cumsum(margin.masses)[:-1]
        return self._in_chunks(X, below, lambda *own: margin.atoms[-1] - self._through(conditional_cdfs, *own) @ steps)

    def predict_quantiles(self, X: ArrayLike, levels: ArrayLike) -> np.ndarray:
        """Return any quantiles from the fitted model, with a column per level if there are several."""
        validation.check_is_fitted(self)
        if self._curve is None:
            return self._in_chunks(X, _as_levels(levels), self._quantiles).reshape(-1, *np.shape(levels))
        x = validation.validate_data(self, X, dtype=np.float64, reset=False)[:, self.selected_[0]]
        known, responses = self._curve
        nearest = responses[np.searchsorted((known[1:] + known[:-1]) / 2, x)]
        found = np.interp(x, known, responses) if self._margins[0].table.size else nearest
        return np.repeat(self._margins[0].rounded(found), len(_as_levels(levels))).reshape(-1, *np.shape(levels))

    @property
    def _ends(self) -> int:
        return 1 + any(margin.wide_values.size for margin in self._margins)

    def _ranks(self, table: np.ndarray, counts: np.ndarray) -> np.ndarray:
        ranks = np.array([ranks_of(margin, x, counts) for margin, x in zip(self._margins, table.T, strict=True)])
        ranks[np.ptp(table, axis=0) == 0] = np.nan  # which keeps a constant column from being chosen
        return ranks[:, : self._ends]

    def _selected(self, pairs: Estimator, ranks: np.ndarray, counts: np.ndarray, most: int) -> list[Step]:
        ranks, counts = ranks.astype(default_float()), counts.astype(default_float())
        return forward_selection(pairs, ranks[0], ranks[1:], counts, self.criterion, most)

    def _quantiles(self, chosen: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.asarray(self._margins[0].quantile(self._through(conditional_ranks, chosen, levels).astype(float)))

    def _through(self, function: Callable[..., np.ndarray], chosen: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Without a feature, the response's ranks are their own levels."""
        if self._vine is None or not len(levels):
            return np.tile(levels, (len(chosen), 1))
        return function(self._vine, chosen, levels)

    def _in_chunks(
        self, X: ArrayLike, levels: np.ndarray, answer: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        features = validation.validate_data(self, X, dtype=np.float64, reset=False)
        size = max(1, _POINTS_AT_ONCE // max(len(levels), 1))

        def of_rows(rows: np.ndarray) -> np.ndarray:
            rows = np.clip(rows, *self._range)
            chosen = [self._margins[j + 1].for_copula(rows[:, j]) for j in self.selected_]
            return answer(np.reshape(chosen, (-1, 2, len(rows))).T[:, : self._ends], levels)

        return np.concatenate([of_rows(features[start : start + size]) for start in range(0, len(features), size)])


def _in_one_form(table: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort the rows and share out their weights, so that a weight of 2 is exactly a row given twice."""
    rows, places = np.unique(table, axis=0, return_inverse=True)
    counts = np.bincount(places.ravel(), weights)
    unit = max(1, counts.sum() / max(len(table), _MOST_COPIES))
    copies = np.maximum(np.rint(counts / unit), 1).astype(int)
    return rows.repeat(copies, axis=0), (counts / copies).repeat(copies)


def _as_levels(levels: ArrayLike) -> np.ndarray:
    found = np.atleast_1d(np.asarray(levels, float))
    if found.ndim > 1 or not np.all((found > 0) & (found < 1)):
        raise ValueError(f"Quantiles must lie between 0 and 1, such as [0.05, 0.5, 0.95], not {levels!r}.")
    return found

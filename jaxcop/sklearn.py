"""Estimators for scikit-learn, which must be installed."""

from typing import Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import validation  # its functions among these names would count as a patch, and stop stored programs

from jaxcop.copulas.best import BestOf
from jaxcop.copulas.estimator import as_copula_estimator
from jaxcop.copulas.kernel.estimator import KernelEstimator
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import CRITERIA, Criterion
from jaxcop.joint.regression import conditional_ranks, forward_selection
from jaxcop.joint.table import smoothing
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.vines.edge_fits import not_for_pairs

__all__ = ["VineRegressor"]

_SCORES = np.linspace(-4.5, 4.5, 73)
"""The mean is taken over the quantiles at these normal scores."""


class VineRegressor(RegressorMixin, BaseEstimator):
    """Predict the mean or quantiles from a D-vine, whose features are chosen one by one. Quantiles never cross.

    It works on ranks, so a feature's scale does not matter, and a value beyond those fitted counts as the nearest one.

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
        Tied values, as of a discrete feature, are fitted in an order drawn from it, and predicted at their mean rank.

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

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        features, response = validation.validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        check_choice(self.criterion, "criterion", CRITERIA)
        most = features.shape[1] if self.max_features is None else check_count(self.max_features, "max_features", 0)
        default = BestOf([ParametricEstimator(), KernelEstimator()])
        pairs = default if self.pairs is None else as_copula_estimator(self.pairs, "pairs", "jc.KernelEstimator()")
        if not pairs.fits_pairs or pairs.rows_are_ordered:
            raise not_for_pairs(pairs)
        if self.quantiles is not None:
            _as_levels(self.quantiles)

        table = np.column_stack([response, features]).astype(float)
        noise = validation.check_random_state(self.random_state).random_sample(table.shape)
        u = (np.lexsort((noise, table), axis=0).argsort(axis=0) + 1) / (len(table) + 1)
        # NaN keeps a constant column from being chosen.
        u[:, np.ptp(table, axis=0) == 0] = np.nan
        with jax.enable_x64(True):
            self._steps = forward_selection(pairs, u[:, 0], u[:, 1:], self.criterion, most)
        self._sorted_features = np.sort(features, axis=0)
        is_varied = len(np.unique(response)) > 2
        y = table[:, 0]
        self._margin = smoothing.kernel(y, (-np.inf, np.inf)) if is_varied else smoothing.frequencies(y)
        self.selected_ = np.array([step.feature for step in self._steps], int)
        self.gains_ = np.array([step.gain for step in self._steps])
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        if self.quantiles is not None:
            return self.predict_quantiles(X, self.quantiles)
        return self.predict_quantiles(X, special.ndtr(_SCORES)) @ special.softmax(-(_SCORES**2) / 2)

    def predict_quantiles(self, X: ArrayLike, levels: ArrayLike) -> np.ndarray:
        """Give any quantiles from the fitted model, with a column per level if there are several."""
        validation.check_is_fitted(self)
        features = validation.validate_data(self, X, dtype=np.float64, reset=False)
        u = np.full(features.shape, 0.5)
        for j in self.selected_:
            known = self._sorted_features[:, j]
            u[:, j] = np.interp(features[:, j], known, stats.rankdata(known) / (len(known) + 1))
        with jax.enable_x64(True):
            ranks = conditional_ranks(self._steps, u, _as_levels(levels))
        return self._margin.quantile(ranks).reshape(len(features), *np.shape(levels))


def _as_levels(levels: ArrayLike) -> np.ndarray:
    found = np.atleast_1d(np.asarray(levels, float))
    if found.ndim > 1 or not np.all((found > 0) & (found < 1)):
        raise ValueError(f"Quantiles must lie between 0 and 1, such as [0.05, 0.5, 0.95], not {levels!r}.")
    return found

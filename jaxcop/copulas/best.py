"""Letting pair estimators of any kinds compete."""

from collections.abc import Iterable
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxcop.copulas.covariates.estimator import given_covariates
from jaxcop.copulas.estimator import CopulaEstimator, as_copula_estimator, ready
from jaxcop.copulas.kernel.estimator import KernelEstimator
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.union import UnionPair
from jaxcop.core.estimator import Estimator, Maximand
from jaxcop.core.fit import CRITERIA, Criterion, Fit
from jaxcop.core.inputs import Names
from jaxcop.core.intervals import Intervals
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Sample
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import stack, take


@final
class BestOf(CopulaEstimator[PairCopula]):
    """Fit a pair with each of several estimators, and keep the best fit. In a vine, each edge chooses for itself.

    Parameters
    ----------
    estimators
        Estimators of a pair-copula that does not change over time. The earlier one wins a tie.
    criterion
        "aic", "aicc", "bic", "caic" or "loglik". A nonparametric fit counts its effective degrees of freedom.

    Examples
    --------
    >>> cross = jc.Mixture([jc.Gaussian(0.8), jc.Gaussian(-0.8)], [0.5, 0.5])
    >>> best = jc.BestOf([jc.ParametricEstimator("frank"), jc.KernelEstimator()])
    >>> type(best.fit(cross.sample(jax.random.key(0), 500)).model).__name__
    'KernelCopula'
    """

    estimators: tuple[Estimator, ...]
    criterion: Criterion = eqx.field(static=True)

    def __init__(self, estimators: Iterable[Estimator], criterion: Criterion = "aic") -> None:
        listed = tuple(estimators) if isinstance(estimators, Iterable) else ()
        if not listed:
            raise ValueError("Give a list of estimators, such as [jc.ParametricEstimator(), jc.KernelEstimator()].")
        self.estimators = tuple(as_copula_estimator(each, "Each estimator", "jc.KernelEstimator()") for each in listed)
        for estimator in self.estimators:
            if not estimator.fits_pairs:
                raise _cannot_compete(estimator)
        check_choice(criterion, "criterion", CRITERIA)
        self.criterion = criterion

    @property
    def maximises(self) -> Maximand:
        kinds = {estimator.maximises for estimator in self.estimators}
        return kinds.pop() if len(kinds) == 1 else "penalised" if kinds == {"joint", "penalised"} else "other"

    @property
    def honours_weights(self) -> bool:
        return all(estimator.honours_weights for estimator in self.estimators)

    @property
    def takes_gaps(self) -> bool:
        return all(estimator.takes_gaps for estimator in self.estimators)

    @property
    def rows_are_ordered(self) -> bool:
        return any(estimator.rows_are_ordered for estimator in self.estimators)

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        if dim != 2:
            raise ValueError(f"BestOf fits 2 columns, not shape {(n, dim)}. Use jc.VineEstimator(pairs=BestOf(...)).")
        return replace(self, estimators=tuple(ready(estimator, n, dim, names) for estimator in self.estimators))

    def fit(self, data: ArrayLike | Intervals, weights: ArrayLike | None = None, x: ArrayLike | None = None) -> Fit:
        """Fit as any estimator does. Covariates ``x`` go to a `CovariateEstimator`, for a `ConditionalCopula`."""
        return super().fit(data, weights) if x is None else given_covariates(self, data, x).fit(data, weights)

    def fit_one(self, sample: Sample, /) -> Fit:
        fits = [estimator.fit_one(sample).plain() for estimator in self.estimators]
        for estimator, fit in zip(self.estimators, fits, strict=True):
            if not isinstance(fit.padded_model, PairCopula):
                raise _cannot_compete(estimator)
        figures = stack([replace(fit, padded_model=None) for fit in fits])
        scores = figures.criterion(self.criterion)
        index = jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores)).astype(jnp.int32)
        return replace(take(figures, index), padded_model=UnionPair(index, tuple(fit.padded_model for fit in fits)))


def _cannot_compete(estimator: Estimator) -> ValueError:
    return ValueError(
        f"BestOf takes estimators of one pair-copula that does not change over time, and {estimator!r} is not one. "
        "Fit it alone, and compare the fits' aic."
    )


def any_shape() -> BestOf:
    """Give the pair estimator for data of which nothing is known."""
    return BestOf([ParametricEstimator(), KernelEstimator()])

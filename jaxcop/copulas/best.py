"""Letting pair estimators of any kinds compete."""

from collections.abc import Iterable
from functools import reduce
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp

from jaxcop.copulas.estimator import CopulaEstimator, as_copula_estimator, ready
from jaxcop.copulas.kernel.estimator import KernelEstimator
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.union import UnionPair
from jaxcop.core.estimator import Estimator, Traits
from jaxcop.core.fit import CRITERIA, Criterion, Fit
from jaxcop.core.inputs import Names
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
            if not estimator.traits.fits_pairs:
                raise _cannot_compete(estimator)
        check_choice(criterion, "criterion", CRITERIA)
        self.criterion = criterion

    @property
    def traits(self) -> Traits:
        first, *others = (estimator.traits for estimator in self.estimators)
        return reduce(_of_either, others, first)

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        if dim != 2:
            raise ValueError(f"BestOf fits 2 columns, not shape {(n, dim)}. Use jc.VineEstimator(pairs=BestOf(...)).")
        return replace(self, estimators=tuple(ready(estimator, n, dim, names) for estimator in self.estimators))

    def _with_room(self, dim: int) -> Self | None:
        roomy = tuple(estimator._with_room(dim) for estimator in self.estimators)
        return None if None in roomy else replace(self, estimators=roomy)

    def _without_room(self, model: UnionPair, dim: int) -> UnionPair:
        options = zip(self.estimators, model.options, strict=True)
        return replace(model, options=tuple(estimator._without_room(option, dim) for estimator, option in options))

    def fit_one(self, sample: Sample, /) -> Fit:
        fits = [estimator.fit_one(sample).plain() for estimator in self.estimators]
        for estimator, fit in zip(self.estimators, fits, strict=True):
            if not isinstance(fit.padded_model, PairCopula):
                raise _cannot_compete(estimator)
        figures = stack([replace(fit, padded_model=None) for fit in fits])
        scores = figures.criterion(self.criterion)
        index = jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores)).astype(jnp.int32)
        return replace(take(figures, index), padded_model=UnionPair(index, tuple(fit.padded_model for fit in fits)))


def _of_either(one: Traits, other: Traits) -> Traits:
    """A need of either is a need, and an ability takes both."""
    kinds = {one.maximises, other.maximises}
    return one._replace(
        rows_are_ordered=one.rows_are_ordered or other.rows_are_ordered,
        chooses_form=one.chooses_form or other.chooses_form,
        honours_weights=one.honours_weights and other.honours_weights,
        takes_gaps=one.takes_gaps and other.takes_gaps,
        maximises=one.maximises if len(kinds) == 1 else "penalised" if kinds == {"joint", "penalised"} else "other",
    )


def _cannot_compete(estimator: Estimator) -> ValueError:
    return ValueError(
        f"BestOf takes estimators of one pair-copula that does not change over time, and {estimator!r} is not one. "
        "Fit it alone, and compare the fits' aic."
    )


def any_shape() -> BestOf:
    """Return the pair estimator for data of which nothing is known."""
    return BestOf([ParametricEstimator(), KernelEstimator()])

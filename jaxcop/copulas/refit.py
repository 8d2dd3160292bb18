"""Fitting a copula again with its form held fixed. Each kind of model registers how that is done."""

from functools import partial, singledispatch
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.copulas.bernstein.estimator import fit_table
from jaxcop.copulas.bernstein.grid import GridCopula
from jaxcop.copulas.estimator import BuiltInEstimator, NoFixedForm, checked_sample, guarded_fit
from jaxcop.copulas.factor.elliptical import FactorCopula
from jaxcop.copulas.factor.pairs import PairFactorCopula
from jaxcop.copulas.factor.pairs_fit import refitted
from jaxcop.copulas.mixture.estimator import refit_mixture
from jaxcop.copulas.mixture.model import Mixture
from jaxcop.copulas.multivariate.base import Multivariate
from jaxcop.copulas.multivariate.estimator import MultivariateEstimator
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.likelihood import refit_family
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.copulas.union import UnionPair, union_of_fits
from jaxcop.core.estimator import Maximand, finished
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.intervals import Intervals
from jaxcop.core.model import anonymous, parts_of
from jaxcop.core.module import replace
from jaxcop.core.parameters import blanked
from jaxcop.dependence.reading import check_shape, read_ends
from jaxcop.dependence.sample import Sample
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.tracing import take


@singledispatch
def refit(model: Copula, sample: Sample) -> Fit:
    """Return a fit whose model has the same type and shape."""
    raise NoFixedForm(f"A {type(model).__name__} has no fixed form to refit. Use the estimator that made it.")


refit.register(Family, refit_family)
refit.register(SelectedPair, refit_family)
refit.register(Mixture, refit_mixture)
refit.register(FactorCopula, refitted)
refit.register(PairFactorCopula, refitted)


@refit.register
def _refit_union(model: UnionPair, sample: Sample) -> Fit:
    return union_of_fits(model.index, [partial(refit, option, sample) for option in model.options], model.options)


@refit.register
def _refit_grid(model: GridCopula, sample: Sample) -> Fit:
    if model.cells is not None:
        raise NoFixedForm('A copula stored as cells has no fixed form to refit. Use jc.BernsteinEstimator(m="n").')
    return fit_table(type(model), sample, model.shape, model.sizes, "histogram")


@refit.register
def _refit_multivariate(model: Multivariate, sample: Sample) -> Fit:
    return MultivariateEstimator(type(model)).fit_one(sample)


class TemplateEstimator(BuiltInEstimator[Any]):
    """It keeps the form of a model, or of each of a stack of them."""

    vine: eqx.AbstractVar[Copula]

    def fit(self, data: ArrayLike | Intervals, weights: ArrayLike | None = None, x: ArrayLike | None = None) -> Fit:
        if not (batch := self.vine.batch_shape) or x is not None:
            return super().fit(data, weights, x)
        first = take(self, (0,) * len(batch))
        ends, counts, labels = read_ends(data, weights, "sorted", self.column_order, "u")
        check_shape(ends[0].shape, "u")
        prepared = self.prepared(counts.shape[-1], ends[0].shape[-1], labels.names)
        sample = checked_sample(first, ends, counts, labels, weights is not None)
        if sample.batch_shape not in ((), batch):
            raise ValueError(f"The models have batch shape {batch}. Give one sample, or one each, not {ends[0].shape}.")
        if sample.batch_shape:
            fits = run_over(batch, Partial(guarded_fit), prepared, sample, progress=None)
        else:
            fits = run_over(batch, Partial(_fit_to, sample), prepared, progress=None)
        return replace(finished(fits, first, labels.names), estimator=self)

    def _without_start(self) -> Self:
        held = None if self.held_slots is None else np.asarray(self.held_slots)
        return replace(self, vine=blanked(self.vine, held))


def _fit_to(sample: Sample, estimator: TemplateEstimator) -> Fit:
    return guarded_fit(estimator, sample)


@final
class SequentialEstimator(TemplateEstimator):
    """Refit the parameters of a vine tree by tree, with its structure, families and rotations held fixed.

    Any other copula may stand in for the vine. A `stack` of them is fitted to one sample, or each to its own.
    """

    vine: Copula

    def __init__(self, vine: Copula) -> None:
        self.vine = template(vine)

    @property
    def maximises(self) -> Maximand:
        copulas = [part for part in parts_of(self.vine) if isinstance(part, Copula)]
        return "sequential" if all(copula._refits_by_likelihood for copula in copulas) else "other"

    @property
    def kept_form(self) -> Copula:
        return self.vine

    @property
    def fits_pairs(self) -> bool:
        return isinstance(self.vine, PairCopula) and not self.vine.batch_shape

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        check_template(self.vine, dim)
        return replace(self, vine=anonymous(self.vine))

    def _with_room(self, dim: int) -> Self | None:
        roomy = None if self.vine.batch_shape else self.vine._with_room()
        return None if roomy is None else replace(self, vine=roomy)

    def _without_room(self, model: Copula, dim: int) -> Copula:
        return self.vine._refitted_as(model)

    def fit_one(self, data: Sample, /) -> Fit[Copula]:
        check_single(self.vine)
        return refit(self.vine, data)


def template(model: object) -> Copula:
    """Check a model whose form an estimator is to keep."""
    if not isinstance(model, Copula):
        raise ValueError(f"Give one vine or other copula, such as fit.model, or a stack of them, not {model!r}.")
    return anonymous(model).named(model.names)


def check_template(model: Copula, dim: int) -> None:
    if model.dim != dim:
        raise ValueError(f"The model has {model.dim} variables, but the data have {dim} columns.")


def check_single(model: Copula) -> None:
    if model.batch_shape:
        raise ValueError("Only fit takes a stack of models. Give one here, such as fit[0].model.")

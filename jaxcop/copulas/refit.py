"""Fitting a copula again with its form held fixed. Each kind of model registers how that is done."""

from functools import partial, singledispatch
from typing import Self, final

from jaxcop.copulas.base import Copula
from jaxcop.copulas.bernstein.estimator import fit_table
from jaxcop.copulas.bernstein.grid import GridCopula
from jaxcop.copulas.estimator import BuiltInEstimator, NoFixedForm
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
from jaxcop.core.estimator import Maximand
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.model import anonymous, parts_of
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Sample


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


@final
class SequentialEstimator(BuiltInEstimator[Copula]):
    """Refit the parameters of a vine tree by tree, with its structure, families and rotations held fixed.

    Any other copula may stand in for the vine.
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
        return isinstance(self.vine, PairCopula)

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        check_template(self.vine, dim)
        return replace(self, vine=anonymous(self.vine))

    def _with_room(self, dim: int) -> Self | None:
        roomy = self.vine._with_room()
        return None if roomy is None else replace(self, vine=roomy)

    def _without_room(self, model: Copula, dim: int) -> Copula:
        return self.vine._refitted_as(model)

    def fit_one(self, data: Sample, /) -> Fit[Copula]:
        return refit(self.vine, data)


def template(model: object) -> Copula:
    """Check a model whose form an estimator is to keep."""
    if not isinstance(model, Copula) or model.batch_shape:
        raise ValueError(f"Give one vine or other copula, such as fit.model or fit[0].model, not {model!r}.")
    return anonymous(model).named(model.names)


def check_template(model: Copula, dim: int) -> None:
    if model.dim != dim:
        raise ValueError(f"The model has {model.dim} variables, but the data have {dim} columns.")

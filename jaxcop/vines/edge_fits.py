"""From the fits of a vine's edges to the fit of the vine."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcop.copulas.dynamic.gas import Gas
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.refit import refit
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Sample
from jaxcop.vines.passes import active_edges, visit_edges
from jaxcop.vines.process import GasEdge, with_its_dynamics
from jaxcop.vines.structure import Structure
from jaxcop.vines.vine import Vine


def vine_fit(structure: Structure, fits: Fit, depth: Array, nobs: Array) -> Fit:
    active = active_edges(structure, depth)
    loglik, count, status = (jnp.where(active, part, 0) for part in (fits.loglik, fits.n_parameters, fits.status_code))
    vine = with_its_dynamics(Vine(structure, fits.padded_model, depth))
    return Fit(vine, loglik.sum(), nobs, count.sum(), status.max())


def fit_edge(pairs: Estimator, edge: Sample) -> Fit[PairCopula]:
    """Fit one edge, and drop what only one kind of estimator adds, which a vine does not keep."""
    fit = pairs.fit_one(edge)
    if isinstance(fit.padded_model, Gas):
        fit = replace(fit, padded_model=GasEdge(fit.padded_model))
    if not isinstance(fit.padded_model, PairCopula):
        raise not_for_pairs(pairs)
    return fit.plain()


def not_for_pairs(estimator: Estimator) -> ValueError:
    return ValueError(
        f"pairs must fit a pair-copula, and {estimator!r} does not. Use it in place of the vine, or give "
        'one such as jc.ParametricEstimator("student").'
    )


@refit.register
def _refit_vine(vine: Vine, sample: Sample) -> Fit[Vine]:
    fits = visit_edges(vine.structure, vine.truncation, sample, Partial(_refit_edge), vine.pairs)
    return vine_fit(vine.structure, fits, vine.truncation, jnp.sum(sample.row_weights))


def _refit_edge(edge: Sample, pair: PairCopula) -> tuple[Fit, PairCopula]:
    fit = refit(pair, edge)
    return fit.plain(), fit.padded_model._at_rows(edge)

"""White's information-matrix test."""

from functools import partial
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.copulas.refit import SequentialEstimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Seed
from jaxcop.core.intervals import Intervals
from jaxcop.core.parameters import listed_slots
from jaxcop.core.significance import TestResult, chi_square_tail, simulated_pvalue
from jaxcop.dependence.sample import Sample
from jaxcop.inference.derivatives import EQUATIONS_AT_ONCE, equation
from jaxcop.inference.gof.distances import REPLICATES
from jaxcop.inference.gof.null import Tested, copula_and_sample, observed_and_null
from jaxcop.numerics.elementary import matmul
from jaxcop.runtime.batching import Running
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import is_concrete


def white(
    fit: Tested,
    u: ArrayLike | Intervals,
    seed: Seed = 0,
    replicates: int = REPLICATES,
    ranks: bool = True,
    **batching: Unpack[Running],
) -> TestResult:
    """Test that the Hessian and the outer product of the scores cancel, as they do for the true model.

    The statistic is the Mahalanobis distance of their sum from 0, with its mean and covariance taken from the
    bootstrap itself. With fewer than 4 replicates per distinct entry, only the variances are used. Replicates keep the
    fit's structure and families. A penalised fit is first taken on to the likelihood's maximum.
    """
    if isinstance(fit, Fit) and fit.estimator is not None and fit.estimator.traits.maximises == "penalised":
        fit = SequentialEstimator(fit.padded_model.named(fit.names)).fit(u)
    model, _ = copula_and_sample(fit, u)
    check_count(replicates, "replicates", 19)
    estimator = fit.estimator if isinstance(fit, Fit) else None
    form = None if estimator is None else estimator.kept_form
    _, index = listed_slots(model if form is None or is_concrete(model) else form)
    by_likelihood = estimator is not None and estimator.traits.maximises in ("joint", "sequential")
    if not len(index) or (isinstance(fit, Fit) and not by_likelihood):
        raise ValueError("White's test needs parameters fitted by maximum likelihood. Use jc.gof.rosenblatt.")
    if estimator is not None and (form is None or estimator.traits.maximises != "joint"):
        estimator = SequentialEstimator(model)
    observed, null = observed_and_null(
        Partial(_discrepancy, index), fit, u, seed, replicates, ranks, batching, estimator
    )
    return TestResult(*_distance(jnp.concatenate([observed[None], null])), "the fit failed")


def _discrepancy(index: Array, model: Copula, data: Sample) -> Array:
    used = model.slots(data.dtype).used[index]
    of_slot = partial(equation, model._derivatives_at(data), data.row_weights, None, stage=jnp.int32(-1))
    scores, slopes, _ = each(of_slot, index, width=EQUATIONS_AT_ONCE)
    products = matmul(scores, scores.T)
    scale = jnp.where(used, lax.rsqrt(jnp.diagonal(products) + 1e-12), 0)
    return ((slopes[:, index] + products) * scale[:, None] * scale[None])[np.triu_indices(len(index))]


@compiled()
def _distance(entries: Array) -> tuple[Array, Array, Array]:
    """The data are pooled with the replicates, so that under the null they are exchangeable."""
    defined = jnp.isfinite(entries).all(axis=1, keepdims=True)
    spread = jnp.std(entries, axis=0, where=defined, keepdims=True)
    z = jnp.where(
        defined & (spread > 0), (entries - jnp.mean(entries, axis=0, where=defined, keepdims=True)) / spread, 0
    )
    full = len(entries) > 4 * entries.shape[1]
    turned = (
        matmul(z, jnp.linalg.pinv(matmul(z.T, z) / defined.sum().astype(z.dtype), rtol=1e-5, hermitian=True))
        if full
        else z
    )
    distances = jnp.where(defined[:, 0], jnp.sum(turned * z, axis=1), jnp.nan)
    asymptotic = chi_square_tail(distances[0], jnp.sum(spread > 0)) if full else jnp.nan * distances[0]
    return distances[0], simulated_pvalue(distances[0], distances[1:]), asymptotic

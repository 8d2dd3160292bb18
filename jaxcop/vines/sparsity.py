"""Leaving weak edges and late trees out of a large vine."""

import math
from statistics import NormalDist
from typing import Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxcop.copulas.parametric.independence import Independence
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.dependence.concordance import sample_tau
from jaxcop.dependence.sample import MIN_ROWS, Sample
from jaxcop.runtime.messages import check_number
from jaxcop.runtime.tracing import library
from jaxcop.vines.structure import edge_mask
from jaxcop.vines.vine import Vine

_PRIOR = 0.9
Stopping = Literal["aic", "bic", "caic", "mbicv"]


def mbicv(fit: Fit[Vine], prior: float = _PRIOR) -> Array:
    """Score the fit of a vine, or each of a batch, by the modified BIC of Nagler, Bumann and Czado (2019).

    It adds to the BIC minus twice the log of a prior in which an edge of the t-th tree is not independence with
    probability ``prior**t``. Truncated trees count too. Lower is better.
    """
    vine = fit.padded_model if isinstance(fit, Fit) else None
    if not isinstance(vine, Vine):
        raise ValueError("mbicv takes the result of fitting a vine, such as jc.VineEstimator().fit(u).")
    prior = check_number(prior, "prior", 1e-6, 1 - 1e-6)
    xp = library(fit)
    shape = (*fit.batch_shape, vine.structure.trees)
    levels = np.broadcast_to(np.arange(vine.structure.trees), shape)
    is_edge = np.broadcast_to(edge_mask(vine.structure.trees, vine.dim), (*shape, vine.dim))
    dependent = xp.sum(is_edge & (xp.asarray(vine.pairs.n_parameters) > 0), axis=-1)
    in_use = levels < xp.asarray(vine.truncation)[..., None]
    empty = sum((vine.dim - t) * math.log1p(-(prior**t)) for t in range(1, vine.dim))
    return fit.bic - 2 * empty + xp.sum(in_use * dependent * _price(levels, prior), axis=-1).astype(fit.loglik.dtype)


def tree_score(fits: Fit, criterion: Stopping | Array, level: Array) -> Array:
    """Return a tree's criterion less that of independence. The slots that hold no edge are zeros.

    The criterion is a name, or its place in `Stopping`. The place after the last never stops a vine.
    """
    xp = library(fits, level, criterion)
    if not isinstance(criterion, str):
        return xp.asarray([*(tree_score(fits, name, level) for name in get_args(Stopping)), -1])[criterion]
    real = replace(fits, nobs=xp.maximum(fits.nobs, 1))
    if criterion != "mbicv":
        return xp.sum(real.criterion(criterion))
    return xp.sum(real.bic) + xp.sum(fits.n_parameters > 0) * _price(level, _PRIOR)


def _price(level: Array | np.ndarray, prior: float) -> Array:
    """Return what the prior charges for one more dependent edge in a tree. The first tree is level 0."""
    xp = library(level)
    log_chance = (level + 1) * math.log(prior)
    return 2 * (xp.log1p(-xp.exp(log_chance)) - log_chance)


class Screen(NamedTuple):
    """A `Screen` finds the edges that have too few rows, or a tau that is below the threshold or not significant."""

    is_on: Array | bool
    threshold: Array | float
    critical: Array | float
    """How many standard errors a tau must lie from 0."""

    @staticmethod
    def of(is_on: bool, threshold: float, level: float | None) -> "Screen":
        return Screen(is_on, threshold, 0.0 if level is None else -NormalDist().inv_cdf(level / 2))

    def is_weak(self, edge: Sample) -> Bool[Array, ""]:
        n = edge.nobs
        least = jnp.maximum(self.threshold, self.critical * jnp.sqrt(2 * (2 * n + 5) / (9 * n * (n - 1))))
        # Tau is NaN where a variable is constant on the shared rows.
        return self.is_on & ((n < MIN_ROWS) | ~(jnp.abs(sample_tau(edge)) >= least))


def independence_fit(edge: Sample) -> Fit:
    return Fit(SelectedPair.of(Independence(), (Independence,), edge.dtype), 0 * edge.nobs, edge.nobs, 0)

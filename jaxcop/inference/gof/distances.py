"""Tests of fit that measure a distance."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.core.inputs import Seed
from jaxcop.core.intervals import Intervals
from jaxcop.core.significance import TestResult, normal_tail, simulated_pvalue
from jaxcop.dependence.empirical import share_below
from jaxcop.dependence.sample import Sample
from jaxcop.inference.gof.null import Tested, observed_and_null, transformed
from jaxcop.runtime.batching import Running
from jaxcop.runtime.route import is_wide

REPLICATES = 999


def cramer_von_mises(
    fit: Tested,
    u: ArrayLike | Intervals,
    seed: Seed = 0,
    replicates: int = REPLICATES,
    ranks: bool = True,
    **batching: Unpack[Running],
) -> TestResult:
    """Test the fit by ``Sn``, the sum over the rows of the squared gap between the empirical copula and the model's
    cdf.
    """
    return _result(*observed_and_null(_on_cdf, fit, u, seed, replicates, ranks, batching))


def rosenblatt(
    fit: Tested,
    u: ArrayLike | Intervals,
    seed: Seed = 0,
    replicates: int = REPLICATES,
    ranks: bool = True,
    **batching: Unpack[Running],
) -> TestResult:
    """Test the fit by n times the integrated squared gap between independence and the empirical cdf of the Rosenblatt
    transform.
    """
    return _result(*observed_and_null(_on_transform, fit, u, seed, replicates, ranks, batching))


def chen_fan_patton(
    fit: Tested,
    u: ArrayLike | Intervals,
    seed: Seed = 0,
    replicates: int = REPLICATES,
    ranks: bool = True,
    **batching: Unpack[Running],
) -> TestResult:
    """Test how far from flat a kernel density is of the chi-square cdf of the transform's summed squared normal scores.

    It sees only that one radius, so it has little power against many wrong models: it does not notice a correlation
    of 0.3 in 500 rows that were modelled as independent. Do not select models with it.
    """
    observed, null = observed_and_null(_on_radius, fit, u, seed, replicates, ranks, batching)
    return _result(observed, null, normal_tail(observed))


def _result(observed: Array, null: Array, asymptotic: Array | None = None) -> TestResult:
    nothing = jnp.full_like(observed, jnp.nan)
    pvalue = simulated_pvalue(observed, null) if len(null) else nothing
    return TestResult(observed, pvalue, nothing if asymptotic is None else asymptotic, "the fit failed")


def _on_cdf(model: Copula, data: Sample) -> Array:
    u = data.columns.upper.value.T
    return jnp.sum((share_below(u.T, u.T) - model._rough_cdf(u)) ** 2)


def _points_at_once() -> int:
    return 512 if is_wide() else 32


def _on_transform(model: Copula, data: Sample) -> Array:
    w = transformed(model, data).value
    n, dim = data.rows, model.dim

    def overlap(point: Array) -> Array:
        product = 1 - jnp.maximum(w[0], point[0])
        for j in range(1, dim):
            product = product * (1 - jnp.maximum(w[j], point[j]))
        return jnp.sum(product)

    overlaps = lax.map(overlap, w.T, batch_size=_points_at_once())
    return n / 3.0**dim - 2 * jnp.prod((1 - w * w) / 2, axis=0).sum() + overlaps.sum() / n


def _on_radius(model: Copula, data: Sample) -> Array:
    n, dim = data.rows, model.dim
    grid = ((np.arange(512) + 0.5) / 512).astype(data.dtype)
    w = gammainc(dim / 2, jnp.sum(transformed(model, data).normal_score ** 2, axis=0) / 2)
    h = jnp.std(w, ddof=1) * n**-0.2
    ends = jnp.minimum(jnp.stack([grid, 1 - grid]) / h, 1)
    inside = jnp.sum(15 / 16 * ends * (1 - ends**2 * (2 / 3 - ends**2 / 5)), axis=0)
    sums = lax.map(lambda at: jnp.sum(jnp.maximum(1 - ((at - w) / h) ** 2, 0) ** 2), grid, batch_size=_points_at_once())
    distance = jnp.mean((15 / 16 * sums / (n * h * inside) - 1) ** 2)
    # The null mean and variance for the quartic kernel, with its boundary terms.
    return jnp.sqrt(h) * (n * distance - (1 / h - 2) * 5 / 7 - 2 * 0.91986) / 1.03283**0.5

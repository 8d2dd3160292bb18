"""Fitting dynamic conditional correlations."""

from typing import Literal, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxcop.copulas.dynamic.correlations import MOST_UNROLLED, mean_products
from jaxcop.copulas.dynamic.curvature import dcc_quadratic
from jaxcop.copulas.dynamic.dcc import DF, MEMORY, NEWS, Dcc, without_gaps
from jaxcop.copulas.estimator import BuiltInEstimator
from jaxcop.copulas.multivariate.estimator import MultivariateEstimator
from jaxcop.core.estimator import Maximand
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.module import assemble, replace
from jaxcop.core.status import status_of
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.matrices import shrunk, unit_diagonal
from jaxcop.numerics.newton import Quadratic, maximize, second_order, unpack, weighted_sums
from jaxcop.runtime.messages import check_choice

_SEARCH = np.array(
    [(0.015, *NEWS.box), np.sqrt(1 - np.array([0.98, *MEMORY.box[::-1]])), (-1 / 9, *(-1 / end for end in DF.box))]
)
"""The start and bounds of a, ``sqrt(1 - b / (1 - a))`` and ``-1 / df``. The root saves a quarter of the steps."""
_GENTLE_ABOVE = np.array([0.001, np.inf, np.inf])
"""At a = 0 nothing depends on b, so a search that leaps there cannot find its way back."""


@final
class DccEstimator(BuiltInEstimator[Dcc]):
    """Fit a `Dcc` to rows in order of time. Its target is the mean of the products that drive it.

    Parameters
    ----------
    family
        "student" or "gaussian".
    corrected
        Fit Aielli's cDCC, for which that target is consistent.
    composite
        Maximise the likelihoods of d - 1 pairs, and shrink the target's eigenvalues. With many variables, the whole
        likelihood is slow and gives too small an ``a``. By default this is done from 11 variables on.
    """

    family: Literal["student", "gaussian"] = eqx.field(static=True)
    corrected: bool = eqx.field(static=True)
    composite: bool | None = eqx.field(static=True)

    def __init__(
        self, family: Literal["student", "gaussian"] = "student", corrected: bool = False, composite: bool | None = None
    ) -> None:
        check_choice(family, "family", ("student", "gaussian"))
        check_choice(corrected, "corrected", (True, False))
        check_choice(composite, "composite", (None, True, False))
        self.family = family
        self.corrected = bool(corrected)
        self.composite = composite

    rows_are_ordered = True
    fits_pairs = False

    @property
    def maximises(self) -> Maximand:
        return "other" if self.composite else "joint"

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        MultivariateEstimator(self.family).prepared(n, dim, names)
        return self

    def fit_one(self, data: Sample, /) -> Fit[Dcc]:
        sample, _ = without_gaps(data)
        sample = Sample.of(sample.u.tabulated(), sample.weights)
        composite = sample.dim > MOST_UNROLLED if self.composite is None else self.composite
        groups = _neighbours(sample) if composite else None
        count = 3 if self.family == "student" else 2
        unknown = jnp.zeros((sample.dim,) * 2, sample.dtype)

        def model_at(a: Array, root: Array, *tail: Array) -> Dcc:
            df = -1 / tail[0] if tail else None
            return assemble(Dcc, a=a, b=_memory(a, root), target=unknown, df=df, corrected=self.corrected)

        def daily(*x: Array) -> Array:
            return model_at(*x).targeted_logliks(sample, groups).sum(axis=0)

        def quadratic(x: Array) -> Quadratic:
            if self.corrected or (sample.dim > MOST_UNROLLED and not composite):
                return unpack(weighted_sums(second_order(daily, list(x)), sample.weights), count)
            return _in_roots(dcc_quadratic(sample, groups, x[0], _memory(x[0], x[1]), *x[2:]), x)

        start, lower, upper = jnp.asarray(_SEARCH[:count].T, sample.dtype)
        gentle = _GENTLE_ABOVE[:count].astype(sample.dtype)
        optimum = maximize(quadratic, start, lower, upper, size=sample.nobs * sample.dim, gentle_above=gentle)
        model = model_at(*optimum.x)
        target = model.target_in(sample)
        if composite:
            scale = jnp.sqrt(jnp.diagonal(target))
            target = shrunk(unit_diagonal(target), sample.nobs) * scale[:, None] * scale[None]
        model = replace(model, target=target, origin="shrunk" if composite else "sample")
        loglik = sample.total(model.row_logliks(sample)) if composite else optimum.value
        return Fit(model, loglik, sample.nobs, count + sample.dim * (sample.dim - 1) // 2, status_of(optimum))


def _memory(a: Array, root: Array) -> Array:
    return (1 - a) * (1 - root * root)


def _in_roots(quadratic: Quadratic, x: Array) -> Quadratic:
    """Turn the derivatives in b into those in the search's own coordinates."""
    value, gradient, hessian = quadratic
    _, slopes, bends = unpack(jnp.stack(second_order(_memory, [x[0], x[1]])), 2, len(x))
    jacobian = jnp.eye(len(x), dtype=x.dtype).at[1].set(slopes)
    hessian = jnp.sum(jacobian[:, None, :, None] * hessian[:, :, None, None] * jacobian[None, :, None], axis=(0, 1))
    return value, jnp.sum(gradient[:, None] * jacobian, axis=0), hessian + gradient[1] * bends


def _neighbours(sample: Sample) -> Int[Array, "2 pairs"]:
    """Pair each variable with the next by mean correlation, so that the order of the columns does not matter."""
    order = jnp.argsort(unit_diagonal(mean_products(sample.u.normal_score, sample.weights)).sum(axis=0))
    return jnp.stack([order[:-1], order[1:]])

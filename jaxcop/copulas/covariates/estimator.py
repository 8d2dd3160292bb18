"""Fitting pairs that follow covariates."""

from typing import Any, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.copulas.covariates.conditional import ConditionalCopula, in_row_order
from jaxcop.copulas.covariates.pair import CovariatePair
from jaxcop.copulas.dynamic.links import link_of
from jaxcop.copulas.estimator import CopulaEstimator, PairEstimator, ready
from jaxcop.copulas.parametric.catalogue import FamilyName, family_named
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.rotation import ROTATIONS
from jaxcop.core.estimator import Estimator, Traits
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, Names, as_floats, check_finite
from jaxcop.core.intervals import Intervals
from jaxcop.core.module import replace
from jaxcop.core.status import Status, flagged
from jaxcop.dependence.concordance import sample_tau
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import matmul
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import is_concrete, pad_rows

_NO_COVARIATES = (
    "This needs the covariates of each row, as in fit = estimator.fit(u, x=covariates). A bootstrap then takes "
    "fit.estimator."
)


@final
class CovariateEstimator(PairEstimator[Any]):
    """Fit a pair whose parameter is ``link(intercept + slopes @ x)``, by maximum likelihood, alone or in a vine.

    The link is ``tanh`` for a correlation, ``exp`` for Clayton, ``1 + exp`` for Gumbel and Joe, and 5 times its
    argument for Frank. The fit's model is a `ConditionalCopula`.

    Parameters
    ----------
    family, rotation
        A family with one parameter, or "student". Only "gaussian", "student" and "frank" can change sign.
    """

    family: type[Family] = eqx.field(static=True)
    rotation: int = eqx.field(static=True)

    def __init__(self, family: FamilyName = "gaussian", rotation: int = 0) -> None:
        self.family = family_named(family)
        if not self.family._identified_by_tau():
            raise ValueError(f'family must have one parameter, or be "student"; not {self.family.name!r}.')
        check_choice(rotation, f"The rotation of {self.family.name}", ROTATIONS if self.family._rotatable() else (0,))
        self.rotation = int(rotation)

    maximises = "joint"

    def _tying(self, whole: Estimator, data: ArrayLike | Intervals, x: ArrayLike) -> CopulaEstimator:
        return _given_covariates(whole, data, x)

    def fit_one(self, sample: Sample, /) -> Fit:
        if sample.context is None:
            raise ValueError(_NO_COVARIATES)
        centre = sample.total(sample.context) / sample.nobs
        spread = jnp.sqrt(sample.total((sample.context - centre[:, None]) ** 2) / sample.nobs)
        # The search runs on standardised covariates, so the result does not depend on their units.
        standard = replace(sample, context=(sample.context - centre[:, None]) / spread[:, None])
        fit = self._start(sample_tau(sample), len(centre)).fitted_to(standard, max_steps=60)
        found = fit.padded_model
        predictors = found.intercept + matmul(found.slopes, standard.context)
        low, high = link_of(self.family).reach
        saturated = jnp.any((sample.weights > 0) & ((predictors < low) | (predictors > high)))
        slopes = found.slopes / spread
        model = replace(found, intercept=found.intercept - matmul(slopes, centre), slopes=slopes, centre=centre)
        return replace(fit, padded_model=model, status_code=flagged(fit.status_code, saturated, Status.AT_BOUND))

    def _start(self, tau: Array, count: int) -> CovariatePair:
        signed = -tau if self.rotation % 180 else tau
        first, *others = self.family.start(jnp.clip(signed, 0.05 if self.family._rotatable() else -0.9, 0.9))
        flat = jnp.zeros(count, tau.dtype)
        intercept = link_of(self.family).state_at(jnp.asarray(first, tau.dtype))
        return CovariatePair(self.family, self.rotation, intercept, flat, jnp.asarray(others, tau.dtype), flat)


@final
class _GivenCovariates(CopulaEstimator[ConditionalCopula]):
    """It hands covariates to an estimator, and keeps them with the fitted model."""

    estimator: Estimator
    x: Float[Array, "n k"]
    names: Names = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        return self.estimator.traits._replace(has_covariates=True, fits_pairs=False)

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        if n != self.x.shape[-2]:
            raise ValueError(f"u has {n:,} rows, and x has {self.x.shape[-2]:,}. Give a row of x for each row of u.")
        return replace(self, estimator=ready(self.estimator, n, dim, names))

    def fit_one(self, sample: Sample, /) -> Fit:
        fit = self.estimator.fit_one(replace(sample, context=pad_rows(self.x.T, len(sample.row_weights), 1))).plain()
        return replace(fit, padded_model=ConditionalCopula(fit.padded_model, self.x, self.names))

    def __repr__(self) -> str:
        return f"{self.estimator!r} given covariates"


def _given_covariates(estimator: Estimator, data: ArrayLike | Intervals, x: ArrayLike) -> CopulaEstimator:
    """Tie an estimator to the covariates of these data. Labelled rows are matched by their labels."""
    x = in_row_order(x, data)
    labels = Labels.of(x)
    table = as_floats(x, "x")
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or not table.shape[1]:
        raise ValueError(f"x must have shape (n,) or (n, k), not {table.shape}. Map over samples with jc.batched.")
    if is_concrete(table):
        check_finite(table, labels, "x")
        centred = table - table.mean(axis=0)
        for j in np.flatnonzero(np.ptp(table, axis=0) == 0):
            raise ValueError(f"{labels.column(j)} of x is constant. The model has its own intercept, so drop it.")
        if np.linalg.matrix_rank(centred / centred.std(axis=0)) < table.shape[1]:
            raise ValueError("One column of x follows from the others, as with a dummy for every level. Drop one.")
    return _GivenCovariates(estimator, table, labels.names)

"""Fitted models in the place of estimators, so that an approved model runs unchanged."""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxcop.copulas.base import RankModel
from jaxcop.copulas.estimator import BuiltInEstimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, Names
from jaxcop.core.model import Model, anonymous
from jaxcop.core.module import replace
from jaxcop.core.status import Status, flagged
from jaxcop.dependence.sample import Sample
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.process import Process, Series
from jaxcop.runtime.tracing import take


@final
class FixedCopula(BuiltInEstimator[RankModel]):
    """A `FixedCopula` gives the same copula on every window. The state of one that changes is still filtered."""

    model: RankModel
    names: Names = eqx.field(static=True)

    def __init__(self, model: RankModel, names: Names = None) -> None:
        model._require_single("copula=")
        self.model = anonymous(model)
        self.names = names or model.names

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        if self.model.dim != dim:
            raise ValueError(f"The copula has {self.model.dim} variables, but the returns have {dim} assets.")
        if self.names and names and self.names != names:
            raise ValueError(
                f"The copula was fitted to {self.names}, but the returns have {names}. Give them in that order."
            )
        return replace(self, names=None)

    def fit_one(self, data: Sample, /) -> Fit[RankModel]:
        return _as_fit(self.model, data.total(self.model.row_logliks(data)), data.nobs)


@final
class FixedMargins(MarginEstimator[Process]):
    """`FixedMargins` gives each asset its own model of a batch, or all of them the same one.

    Volatility is still filtered.
    """

    model: Process
    lacking: tuple[int, ...] = eqx.field(static=True, default=())
    """The assets without a model, which are left out of the forecast. The first model keeps their places."""

    @staticmethod
    def of(model: Process, labels: Labels, needed: Bool[np.ndarray, " d"]) -> "FixedMargins":
        names = model.names
        assets = len(needed)
        lacking: tuple[int, ...] = ()
        if model.batch_shape and names and labels.names:
            lacking = tuple(j for j, name in enumerate(labels.names) if name not in names)
            for j in (j for j in lacking if needed[j]):
                raise ValueError(f"The margins have no model of {labels.name(j)!r}. They are of {', '.join(names)}.")
            model = take(model, [names.index(name) if name in names else 0 for name in labels.names])
        if model.batch_shape not in ((), (assets,)):
            raise ValueError(
                f"margins has the batch shape {model.batch_shape}, but the returns have {assets} assets. "
                "Give one model each, such as forecast.margins[-1]."
            )
        return FixedMargins(anonymous(model), lacking)

    honours_weights = True

    def of_columns(self, columns: ArrayLike) -> Self:
        return replace(self, model=take(self.model, columns), lacking=()) if self.model.batch_shape else self

    def fit_one(self, series: Series, /) -> Fit[Process]:
        loglik = jnp.sum(series.weights * self.model.row_logliks(series), where=series.real)
        return _as_fit(self.model, loglik, jnp.sum(series.weights))


def _as_fit(model: Model, loglik: Array, nobs: Array) -> Fit:
    return Fit(model, loglik, nobs, 0, flagged(jnp.int32(0), jnp.isnan(loglik), Status.DEGENERATE))

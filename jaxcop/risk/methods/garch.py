"""The methods that fit volatility models: one for each asset under a copula, or one for each portfolio."""

from typing import ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcop.copulas.estimator import BuiltInEstimator, guarded_fit, ready
from jaxcop.copulas.process import as_process
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.probability import Probability, as_probabilities
from jaxcop.risk.days.window import Window
from jaxcop.risk.methods.paths import Paths
from jaxcop.risk.methods.residuals import filter_window, uniforms_of
from jaxcop.risk.plan import Plan
from jaxcop.risk.settings import ToUniform
from jaxcop.runtime.tracing import take


@final
class CopulaGarch(Paths):
    """A `CopulaGarch` fits a copula to the residuals of the assets' margins."""

    estimator: Estimator
    _ready: Estimator | None = None
    _rows: int | None = eqx.field(static=True, default=None)
    """The estimator sees only so many, if it must not see the padding."""
    _to_uniform: ToUniform = eqx.field(static=True, default="ranks")
    _folders: ClassVar[tuple[str, str]] = ("copulas", "draws")

    def prepared(self, plan: Plan) -> Self:
        checked = ready(self.estimator, int(plan.schedule.lengths[0]), plan.assets, plan.schedule.labels.names)
        return replace(
            super().prepared(plan),
            _ready=checked,
            _rows=plan.schedule.rows_for(checked),
            _to_uniform=plan.settings.to_uniform,
        )

    def fit(self, window: Window) -> Fit:
        assert self._ready is not None
        handed = filter_window(window) if window.handed.residuals is None else window.handed
        u = uniforms_of(jnp.asarray(handed.residuals), window, self._to_uniform)
        traits = self._ready.traits
        # A grid of many variables could use only the rows that all of them share.
        is_a_grid = isinstance(self._ready, BuiltInEstimator) and traits.fits_pairs and len(u) > 2
        columns = Columns(Probability.of(u), present=window.present if traits.takes_gaps and not is_a_grid else None)
        fit = guarded_fit(self._ready, take(Sample(columns, window.real.astype(u.dtype)), np.s_[..., : self._rows]))
        as_process(fit.padded_model)  # checks it
        return fit.plain()

    def _review(self, fitted: Fit, window: Window) -> None:
        if self._ready is not None and window.handed.residuals is not None and not np.isnan(fitted.loglik):
            observed = np.arange(window.returns.shape[1]) < window.length
            residuals = np.asarray(window.handed.residuals)[:, observed]
            u = (residuals.argsort(axis=1).argsort(axis=1) + 1).astype(residuals.dtype) / (residuals.shape[1] + 1)
            self._ready._review(fitted.padded_model, Sample(Columns(as_probabilities(u)), np.ones_like(u[0])))


@final
class PortfolioGarch(Paths):
    """A `PortfolioGarch` fits one volatility model to the history of each portfolio, at each day's weights."""

    takes_stress: ClassVar[bool] = False
    of_portfolios: ClassVar[bool] = True

"""Any model of the arch package as the margins of a forecast."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.core.module import assemble
from jaxcop.core.status import Status
from jaxcop.distributions.tables import Tabulated
from jaxcop.margins.estimator import HostMargins
from jaxcop.margins.fit import MarginFit
from jaxcop.margins.process import Filtered, Process, Series
from jaxcop.runtime.tracing import stack

Forecasted = tuple[Array, Array]


@final
class _Worked(Process[Forecasted]):
    """It holds what arch worked out for one window. Its state is the next day's mean and volatility."""

    residuals: Float[Array, " n"]
    next_mean: Array
    next_volatility: Array
    innovation: Tabulated

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.next_mean)

    def first_state(self, variance: Array) -> Forecasted:
        return self.next_mean, self.next_volatility

    def moments(self, state: Forecasted) -> Forecasted:
        return state

    def advance(self, state: Forecasted, observed: Array) -> Forecasted:
        raise ValueError("ArchMargins serve one-day forecasts only. Use jc.GarchEstimator.")

    def filtered(self, series: Series) -> tuple[Filtered, Forecasted]:
        days = len(series.values)
        unknown = jnp.full_like(series.values, jnp.nan)
        states = jnp.full(days + 1, self.next_mean), jnp.full(days + 1, self.next_volatility)
        return Filtered(unknown, unknown, self.residuals[:days], unknown, self.next_mean, self.next_volatility), states


@final
@dataclass(frozen=True)
class ArchMargins(HostMargins):
    """Have arch fit the margins, one series and window at a time on the host. It is about a hundred times slower.

    ``build`` takes returns with a standard deviation of 1 and gives an unfitted arch model, as in
    ``lambda r: arch.arch_model(r, vol="EGARCH", o=1, dist="ged")``. It serves one-day, out-of-sample forecasts.
    """

    build: Callable[[np.ndarray], Any]

    def fit_windows(self, windows: Array, lengths: Array, refit_every: int) -> MarginFit:
        days = []
        latest = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # failures become statuses
            for day, (window, length) in enumerate(zip(windows, lengths, strict=True)):
                if day % refit_every == 0:
                    latest = [self._estimate(series[:length]) for series in window]
                days.append(
                    stack([self._apply(series, length, *fit) for series, fit in zip(window, latest, strict=True)])
                )
        return stack(days)

    def _estimate(self, returns: np.ndarray) -> tuple[Any, float]:
        stale = np.mean(returns == 0) > 0.5 or not returns.std() > 0
        scale = returns.std()
        return None if stale else self.build(returns / scale).fit(disp="off", show_warning=False), scale

    def _apply(self, series: np.ndarray, length: int, estimate: Any, scale: float) -> MarginFit:
        from scipy.special import ndtr

        residuals = np.zeros_like(series)
        probabilities = ndtr(np.linspace(-Tabulated.REACH, Tabulated.REACH, 1401))
        mean = np.nan
        volatility = np.nan
        loglik = np.nan
        count = 0
        quantiles = probabilities
        status = Status.STALE
        if estimate is not None:
            model = self.build(series[:length] / scale)
            values = estimate.params
            scale = scale / estimate.scale
            if estimate.scale != 1:
                model = self.build(series[:length] / scale)
            fixed = model.fix(values)
            shape = np.asarray(values)[len(values) - model.distribution.num_params :]
            ahead = fixed.forecast(horizon=1)
            mean = scale * ahead.mean.iloc[-1, 0]
            volatility = scale * np.sqrt(ahead.variance.iloc[-1, 0])
            residuals[:length] = np.nan_to_num(fixed.std_resid)
            loglik = fixed.loglikelihood - length * np.log(scale)
            count = len(values)
            quantiles = model.distribution.ppf(probabilities, shape)
            status = Status.STEP_LIMIT if estimate.convergence_flag or not np.isfinite(volatility) else Status.CONVERGED
        number = partial(np.asarray, dtype=series.dtype)
        tomorrow = {"next_mean": number(mean), "next_volatility": number(volatility)}
        innovation = assemble(Tabulated, quantiles=number(quantiles))
        return assemble(
            MarginFit,
            padded_model=assemble(_Worked, residuals=residuals, innovation=innovation, **tomorrow),
            loglik=number(loglik),
            nobs=number(length),
            n_parameters=number(count),
            status_code=np.int32(status),
            **tomorrow,
        )

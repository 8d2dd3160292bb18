"""Any model of the arch package as the margins of a forecast."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.fit import Fit
from jaxcop.core.model import Model, assemble
from jaxcop.core.status import Status
from jaxcop.distributions.innovations import Tabulated
from jaxcop.margins.garch.model import Filtered
from jaxcop.runtime.tracing import stack


class HostMargin(Model):
    """What arch worked out for one window, in the form that a forecast reads from a `Garch`."""

    residuals: Array
    next_mean: Array
    next_volatility: Array
    _innovation: Tabulated

    def _filtered(self, returns: Array, length: Array) -> tuple[Filtered, Any]:
        nothing = jnp.zeros_like(returns)
        states = tuple(jnp.full(len(returns) + 1, part) for part in (self.next_mean, self.next_volatility))
        return Filtered(nothing, nothing, self.residuals, nothing, self.next_mean, self.next_volatility), states

    def _moments(self, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state


@dataclass(frozen=True)
class ArchMargins:
    """Margins fitted by arch, one series and window at a time on the host: about a hundred times slower.

    ``build`` takes returns with a standard deviation of 1 and gives an unfitted arch model, as in
    ``lambda r: arch.arch_model(r, vol="EGARCH", o=1, dist="ged")``. It serves one-day, out-of-sample forecasts.
    """

    build: Callable[[np.ndarray], Any]

    def _fit_windows(self, windows: np.ndarray, lengths: np.ndarray, refit_every: int) -> Fit:
        """For (days, d, n) windows. Between refits, the last parameters filter each new window."""
        days, latest = [], []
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
        stale, scale = np.mean(returns == 0) > 0.5 or not returns.std() > 0, returns.std()
        return None if stale else self.build(returns / scale).fit(disp="off", show_warning=False), scale

    def _apply(self, series: np.ndarray, length: int, estimate: Any, scale: float) -> Fit:
        from scipy.special import ndtr

        residuals, probabilities = np.zeros_like(series), ndtr(np.linspace(-Tabulated.REACH, Tabulated.REACH, 1401))
        mean, volatility, loglik, count, quantiles, status = np.nan, np.nan, np.nan, 0, probabilities, Status.STALE
        if estimate is not None:
            model, values, scale = self.build(series[:length] / scale), estimate.params, scale / estimate.scale
            if estimate.scale != 1:
                model = self.build(series[:length] / scale)
            fixed, shape = model.fix(values), np.asarray(values)[len(values) - model.distribution.num_params :]
            ahead = fixed.forecast(horizon=1)
            mean, volatility = scale * ahead.mean.iloc[-1, 0], scale * np.sqrt(ahead.variance.iloc[-1, 0])
            residuals[:length] = np.nan_to_num(fixed.std_resid)
            loglik, count = fixed.loglikelihood - length * np.log(scale), len(values)
            quantiles = model.distribution.ppf(probabilities, shape)
            status = Status.STEP_LIMIT if estimate.convergence_flag or not np.isfinite(volatility) else Status.CONVERGED
        mean, volatility, quantiles, loglik, nobs, count = (  # type: ignore[assignment]
            np.asarray(part, series.dtype) for part in (mean, volatility, quantiles, loglik, length, count)
        )
        margin = HostMargin(residuals, mean, volatility, Tabulated(quantiles))  # type: ignore[arg-type]
        return assemble(
            Fit, padded_model=margin, loglik=loglik, nobs=nobs, n_parameters=count, status_code=np.int32(status)
        )

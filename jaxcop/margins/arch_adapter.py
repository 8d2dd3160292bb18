"""Any model of the arch package as the margins of a forecast."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, final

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

if TYPE_CHECKING:
    import pandas as pd

Forecasted = tuple[Array, Array]


@final
class _Worked(Process[Forecasted]):
    """What arch worked out for one window. Its state is the next day's mean and volatility."""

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


class _Estimate(NamedTuple):
    values: "pd.Series"
    scale: float
    failed: bool


@final
@dataclass(frozen=True)
class ArchMargins(HostMargins):
    """Have arch fit the margins, one series and window at a time on the host. It is about a hundred times slower.

    ``build`` takes returns with a standard deviation of 1 and gives an unfitted arch model, as in
    ``lambda r: arch.arch_model(r, vol="EGARCH", o=1, dist="ged")``. It serves one-day, out-of-sample forecasts.
    """

    build: Callable[[np.ndarray], Any]

    def description(self) -> str:
        model = self.build(np.sin(np.arange(100.0) ** 2))
        return f"{model} {model.volatility.parameter_names()} {model.distribution.parameter_names()}"

    def fit_windows(self, windows: Array, lengths: Array, refit_every: int) -> MarginFit:
        days = []
        latest: list[_Estimate | None] = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # failures become statuses
            for day, (window, length) in enumerate(zip(np.asarray(windows), lengths, strict=True)):
                if day % refit_every == 0:
                    latest = [self._estimate(series[:length]) for series in window]
                days.append(
                    stack([self._apply(series, int(length), fit) for series, fit in zip(window, latest, strict=True)])
                )
        return stack(days)

    def _estimate(self, returns: np.ndarray) -> _Estimate | None:
        scale = returns.std()
        if np.mean(returns == 0) > 0.5 or not scale > 0:
            return None
        result = self.build(returns / scale).fit(disp="off", show_warning=False)
        return _Estimate(result.params, scale / result.scale, bool(result.convergence_flag))

    def _apply(self, series: np.ndarray, length: int, estimate: _Estimate | None) -> MarginFit:
        from scipy.special import ndtr

        probabilities = ndtr(np.linspace(-Tabulated.REACH, Tabulated.REACH, 1401))
        residuals = np.zeros_like(series)
        if estimate is None:
            return _fit_of(residuals, probabilities, np.nan, np.nan, np.nan, length, 0, Status.STALE)
        values, scale, failed = estimate
        model = self.build(series[:length] / scale)
        fixed = model.fix(values)
        ahead = fixed.forecast(horizon=1)
        volatility = np.sqrt(ahead.variance.iloc[-1, 0])
        # The first days of a window have no residual if the mean has lags.
        found = np.asarray(fixed.std_resid)[np.argmax(np.isfinite(fixed.resid)) :]
        residuals[: len(found)] = found
        last = np.asarray(fixed.conditional_volatility)[-1]
        in_proportion = 0.2 * last < volatility < 3 * last * (1 + abs(found[-1])) and np.isfinite(found).all()
        status = Status.STEP_LIMIT if failed else Status.CONVERGED if in_proportion else Status.UNSTABLE
        shape = np.asarray(values)[len(values) - model.distribution.num_params :]
        quantiles = model.distribution.ppf(probabilities, shape)
        loglik = fixed.loglikelihood - len(found) * np.log(scale)
        mean = scale * ahead.mean.iloc[-1, 0]
        return _fit_of(residuals, quantiles, mean, scale * volatility, loglik, len(found), len(values), status)


def _fit_of(
    residuals: np.ndarray,
    quantiles: np.ndarray,
    mean: float,
    volatility: float,
    loglik: float,
    nobs: int,
    count: int,
    status: Status,
) -> MarginFit:
    number = partial(np.asarray, dtype=residuals.dtype)
    tomorrow = {"next_mean": number(mean), "next_volatility": number(volatility)}
    innovation = assemble(Tabulated, quantiles=number(quantiles))
    return assemble(
        MarginFit,
        padded_model=assemble(_Worked, residuals=residuals, innovation=innovation, **tomorrow),
        loglik=number(loglik),
        nobs=number(nobs),
        n_parameters=number(count),
        status_code=np.int32(status),
        **tomorrow,
    )

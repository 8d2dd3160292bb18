"""The time-varying Bernstein copula, whose grid size follows a forecast of the dependence."""

from functools import partial
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.copulas.bernstein import tables
from jaxcop.copulas.bernstein.estimator import fit_capped
from jaxcop.copulas.bernstein.grid import GridCopula
from jaxcop.copulas.bernstein.grid_size import Rule, penalized_grid
from jaxcop.copulas.estimator import BuiltInEstimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.dependence.sample import Sample
from jaxcop.dependence.statistic import sample_statistic
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.newton import by_forward_mode, maximize
from jaxcop.numerics.recurrence import lagged, recurrence
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import host

_MIN_BLOCKS = 10
_STARTS = ((0.0, 0.0), (0.9, -0.8), (-0.8, 0.7))


@final
class DynamicBernsteinEstimator(BuiltInEstimator[GridCopula]):
    """Fit one Bernstein copula to rows in order of time, on the grid that suits the next block of days.

    The largest absolute Kendall's tau over the pairs is taken in consecutive blocks that end at the last row. An
    ARMA(1,1), fitted by conditional least squares, forecasts it, and the "penalized-grid" formula gives the size.
    Tau on five days is mostly noise: for three independent series its largest size averages 0.55.
    """

    block: int = eqx.field(static=True)
    _rule: Rule = eqx.field(static=True)

    def __init__(self, block: int = 5, max_m: int | None = None) -> None:
        self.block = check_count(block, "block", 3, 250)
        self._rule = Rule("penalized-grid", max_m=max_m)

    @property
    def max_m(self) -> int | None:
        return self._rule.max_m

    def concordance(self, u: ArrayLike) -> tuple[Array, Array]:
        """Return the largest absolute tau in each block, oldest first, and its forecast for the next."""
        series, forecast = sample_statistic(_path, self.prepared(np.shape(u)[-2], np.shape(u)[-1], None), u, None)
        return series[..., -(np.shape(u)[-2] // self.block) :], forecast

    def forecast(self, u: ArrayLike, blocks: int = 5) -> tuple[Array, Array]:
        """Return the forecast of that tau for each of the next ``blocks`` blocks, and the grid size that goes with
        it.
        """
        estimator = self.prepared(np.shape(u)[-2], np.shape(u)[-1], None)
        skipped = host(np.arange(check_count(blocks, "blocks"), dtype=np.int32))
        return sample_statistic(_ahead, (estimator, skipped), u, None)

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        tables.check_dense((self._rule.cap(dim),) * dim)
        if n < _MIN_BLOCKS * self.block:
            raise ValueError(
                f"{n} rows are fewer than {_MIN_BLOCKS} blocks of {self.block}. Use more, or a shorter block."
            )
        return self

    def fit_one(self, sample: Sample, /) -> Fit:
        size = penalized_grid(_path(self, sample)[1], sample.nobs, sample.dim)
        return fit_capped(sample, size, self._rule.cap(sample.dim))


def _ahead(settings: tuple[DynamicBernsteinEstimator, Array], sample: Sample) -> tuple[Array, Array]:
    estimator, skipped = settings
    taus = _path(estimator, sample, skipped)[1]
    return taus, jnp.minimum(penalized_grid(taus, sample.nobs, sample.dim), estimator._rule.cap(sample.dim))


def _path(estimator: DynamicBernsteinEstimator, sample: Sample, skipped: Array | int = 0) -> tuple[Array, Array]:
    real = sample.weights > 0
    block = estimator.block
    count = len(real) // block
    rows = jnp.argsort(real, stable=True)[len(real) - count * block :].reshape(count, block)  # the padding goes first
    u = sample.u.value.T[rows]
    earlier, later = np.triu_indices(block, 1)
    signs = jnp.sign(u[:, earlier] - u[:, later])
    net = matmul(signs.swapaxes(1, 2), signs)
    scale = jnp.sqrt(jnp.maximum(jnp.diagonal(net, axis1=1, axis2=2), 1))
    series = jnp.triu(jnp.abs(net) / (scale[:, :, None] * scale[:, None]), 1).max(axis=(1, 2))
    return series, jnp.clip(arma_forecast(series, real[rows].all(axis=1), skipped), 0, 1)


def arma_forecast(series: Array, real: Array, skipped: Array | int = 0) -> Array:
    """Forecast ``x[t] = mean + ar (x[t-1] - mean) + ma e[t-1] + e[t]``, so many steps after the next.

    Entries that are not real come first.
    """

    def filtered(x: Array) -> tuple[Array, Array]:
        deviations = jnp.where(real, series - x[0], 0)
        errors = recurrence(-x[2:], [deviations - x[1] * lagged(deviations, 1)])[0]
        drift = x[1] * deviations[-1] + x[2] * errors[-1]
        loglik = -0.5 * jnp.sum(real).astype(x.dtype) * jnp.log(jnp.sum(errors**2) + 1e-12)
        return loglik, x[0] + drift * x[1] ** skipped

    quadratic = partial(by_forward_mode, lambda x: filtered(x)[0])

    def attempt(start: Array) -> tuple[Array, Array]:
        lower, upper = (np.array(ends, series.dtype) for ends in ([0, -0.99, -0.99], [1, 0.99, 0.99]))
        return filtered(maximize(quadratic, jnp.append(jnp.mean(series, where=real), start), lower, upper).x)  # type: ignore[arg-type]

    values, forecasts = each(attempt, np.array(_STARTS, series.dtype))
    return forecasts[jnp.argmax(values)]

"""Fitting GARCH models."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxcop._words import LawName, MeanName
from jaxcop.core.fit import CRITERIA, Criterion, Fit
from jaxcop.core.module import replace
from jaxcop.core.status import Status, flagged, status_of
from jaxcop.distributions.base import Distribution
from jaxcop.margins import laws
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.fit import MarginFit
from jaxcop.margins.garch.model import Garch, Start
from jaxcop.margins.garch.search import MEANS, Search
from jaxcop.margins.process import Series
from jaxcop.runtime.messages import check_choice, check_count


@final
class GarchEstimator(MarginEstimator[Garch]):
    """Fit a `Garch` by maximum likelihood, from several starts. The result does not depend on the units of the returns.

    Parameters
    ----------
    p, q, o
        The lags of squared shocks, of variances, and of negative squared shocks (GJR). Give several, as in
        ``p=(1, 2)``, to choose for each series by ``criterion``.
    mean
        "constant", "zero", "arma" for ARMA(1,1), "in-mean" for a term in the volatility, or "arma-in-mean".
    innovations
        "normal", "t", "skew-t" or "ged", each with variance 1; or any `Distribution`, whose parameters start at its
        values.
    start
        "backcast" begins the variance recursion as arch does, and "sample" as rugarch does.
    min_alpha
        The least response to yesterday's shock, ``alpha + gamma / 2``. Some windows have their best likelihood at a
        variance that ignores shocks, and so is slow in a crisis; about 0.03 rules that out.
    """

    p: int | tuple[int, ...] = eqx.field(static=True)
    q: int | tuple[int, ...] = eqx.field(static=True)
    o: int | tuple[int, ...] = eqx.field(static=True)
    mean: MeanName = eqx.field(static=True)
    _innovations: laws.StaticLaw = eqx.field(static=True)
    criterion: Criterion = eqx.field(static=True)
    start: Start = eqx.field(static=True)
    min_alpha: float = eqx.field(static=True)

    def __init__(
        self,
        p: int | Sequence[int] = 1,
        q: int | Sequence[int] = 1,
        o: int | Sequence[int] = 0,
        mean: MeanName = "constant",
        innovations: LawName | Distribution = "t",
        criterion: Criterion = "bic",
        start: Start = "backcast",
        min_alpha: float = 0.0,
    ) -> None:
        check_choice(mean, "mean", MEANS)
        self._innovations = laws.as_static(innovations)
        check_choice(criterion, "criterion", CRITERIA)
        check_choice(start, "start", ("backcast", "sample"))
        self.p = _orders(p, "p", 1)
        self.q = _orders(q, "q", 0)
        self.o = _orders(o, "o", 0)
        self.mean = mean
        self.criterion = criterion
        self.start = start
        if not 0 <= min_alpha <= 0.5:
            raise ValueError(f"min_alpha must lie in [0, 0.5], such as 0.03, not {min_alpha}.")
        self.min_alpha = float(min_alpha)

    @property
    def innovations(self) -> LawName | Distribution:
        return laws.as_chosen(self._innovations)

    maximises = "joint"
    honours_weights = True

    def fit_one(self, series: Series, /) -> Fit[Garch]:
        scale = series.scale
        optimum, count, order = self._search.best(Series(series.values / scale, series.weights, series.length))
        model = self._search.model(optimum.x, scale)
        nobs = jnp.sum(series.weights)
        drifts = (model.alpha.sum() + model.gamma.sum() / 2 < 0.005) & (model.persistence > 0.98)
        status = flagged(status_of(optimum), drifts, Status.IGNORES_SHOCKS)
        return replace(MarginFit(model, optimum.value - nobs * jnp.log(scale), nobs, count, status), order=order)

    @property
    def _search(self) -> Search:
        p, o, q = (orders if isinstance(orders, tuple) else (orders,) for orders in (self.p, self.o, self.q))
        law = laws.starting_law(self._innovations)
        return Search(p, o, q, self.mean, law, self.start, self.criterion, self.min_alpha)


def _orders(value: int | Sequence[int], name: str, least: int) -> int | tuple[int, ...]:
    orders = {check_count(order, name, least, 10) for order in np.array(value, object).ravel()}
    if not orders:
        raise ValueError(f"{name} needs at least one order.")
    return tuple(sorted(orders)) if len(orders) > 1 else orders.pop()

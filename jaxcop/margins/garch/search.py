"""Maximum likelihood for one standardised series, on a scale where every constraint is a bound."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._words import MeanName
from jaxcop.core.fit import Criterion, penalty
from jaxcop.core.module import assemble
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.normal import Normal
from jaxcop.distributions.student import SkewStudent, UnitStudent
from jaxcop.margins.garch import derivatives
from jaxcop.margins.garch.model import BOXES, Garch, Start
from jaxcop.margins.laws import law_at, search_rows
from jaxcop.margins.process import Series
from jaxcop.numerics.newton import Optimum, Quadratic, by_forward_mode, maximize
from jaxcop.numerics.products import ITSELF, REST, TWICE, Products
from jaxcop.numerics.starts import best_from, first_best, merit
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import take

MEANS: dict[MeanName, tuple[str, ...]] = {
    "constant": ("mu",),
    "zero": (),
    "arma": ("mu", "ar", "ma"),
    "in-mean": ("mu", "in_mean"),
    "arma-in-mean": ("mu", "ar", "ma", "in_mean"),
}

# (alpha, beta, ar). The likelihood often has one optimum with a usual memory, one with almost none, and one where the
# variance mostly drifts; an ARMA mean adds a ridge with an optimum at each end.
_STARTS = ((0.06, 0.7, 0.1), (0.1, 0.1, 0.1), (0.01, 0.985, 0.1))
_RIDGE_STARTS = ((0.08, 0.89, 0.9), (0.08, 0.89, -0.8))
# With several lags of the variance, another has most of beta on the later ones. The last entry is that part.
_LATE_STARTS = ((0.08, 0.85, 0.1, 0.9),)


@dataclass(frozen=True)
class Search:
    """The search vector is the mean's terms, omega, a share per lag, a tilt per asymmetric lag, and the law's shape.

    Each shock's share takes that part of the persistence that earlier lags have left below 1. A lag with persistence a
    and tilt t has ``alpha = a (1 - t)`` and ``gamma = 2 a t``. The first share of beta is that of all its lags,
    and each later one the part that is passed on to that lag and beyond, which keeps the ridge between lags nearly
    straight. Smaller orders hold some of these fixed.
    """

    p: tuple[int, ...]
    o: tuple[int, ...]
    q: tuple[int, ...]
    mean: MeanName
    law: Distribution
    """The innovations, at the values from which their parameters are searched."""
    start: Start
    criterion: Criterion
    min_alpha: float

    @cached_property
    def names(self) -> list[str]:
        lags = ["shock"] * max(self.p + self.o) + ["beta"] * max(self.q) + ["tilt"] * max(self.o)
        return ["mu", *MEANS[self.mean][1:], "omega", *lags, *self._shape]

    @property
    def _shape(self) -> list[str]:
        return [f"law {parameter.name}" for parameter in self.law.parameters]

    @cached_property
    def _products(self) -> Products:
        """Return the model's parameters in their own order, with the law's as they are searched."""
        shocks, betas, tilts = (
            np.flatnonzero(np.array(self.names) == name).tolist() for name in ("shock", "beta", "tilt")
        )
        sizes = [{shock: ITSELF} | dict.fromkeys(shocks[:i], REST) for i, shock in enumerate(shocks)]
        alphas = [sizes[i] | dict.fromkeys(tilts[i : i + 1], REST) for i in range(max(self.p))]
        gammas = [sizes[i] | {tilt: TWICE} for i, tilt in enumerate(tilts)]
        left = dict.fromkeys(shocks, REST)
        passed = [left | dict.fromkeys(betas[: j + 1], ITSELF) for j in range(len(betas))]
        kept = [factors | dict.fromkeys(betas[j + 1 : j + 2], REST) for j, factors in enumerate(passed)]
        first = [{self.names.index(name): ITSELF} for name in (*MEANS[self.mean], "omega")]
        last = [{self.names.index(name): ITSELF} for name in self._shape]
        return Products.of([*first, *alphas, *gammas, *kept, *last], len(self.names))

    def model(self, x: Array, scale: Array | float = 1.0) -> Garch:
        values = self._products(x)
        lags = {"alpha": max(self.p), "gamma": max(self.o), "beta": max(self.q)}
        fields: dict[str, Array] = {}
        place = 0
        for name in (*MEANS[self.mean], "omega", *lags):
            fields[name] = values[place : place + lags[name]] if name in lags else values[place]
            place += lags.get(name, 1)
        fields["omega"] *= scale**2
        if "mu" in fields:
            fields["mu"] *= scale
        law = law_at(self.law, *(values[place + i] for i in range(len(self._shape))), invert=lambda x: 1 / x)
        built_in = isinstance(law, Normal | UnitStudent | SkewStudent)
        if built_in:
            fields |= dict(zip(law.slot_names(), law.values, strict=True))
        return assemble(Garch, start=self.start, law=None if built_in else law, **(dict.fromkeys(BOXES) | fields))

    def best(self, series: Series) -> tuple[Optimum, Array, Array]:
        """Return the best optimum over orders and starts, with its number of parameters and its (p, o, q)."""
        returns = series.values
        nobs = jnp.sum(series.weights)
        quadratic = self.quadratic(series)
        # Where alpha is 0, beta hardly matters, so a long step to that bound would lose the way to a nearby optimum.
        gentle = np.where(np.arange(len(self.names)) == self.names.index("shock"), 0.004, np.inf).astype(returns.dtype)

        def of_order(starts: Array, lower: Array, upper: Array) -> tuple[Optimum, Array]:
            def search(start: Array, known: Array | None) -> Optimum:
                return maximize(
                    quadratic,
                    start,
                    lower,
                    upper,
                    size=nobs,
                    max_steps=150,
                    gentle_above=gentle,
                    screened=quadratic,
                    known=known,
                )

            starts = jnp.asarray(starts).at[:, 0].set(jnp.mean(returns, where=series.real))
            optimum = best_from(search, starts)
            return optimum, jnp.sum(lower < upper).astype(returns.dtype)

        orders = list(product(self.p, self.o, self.q))
        table = np.array([[self._bounded_start(order, *at) for at in self._starts] for order in orders], returns.dtype)
        optima, counts = each(of_order, table[:, :, 0], table[:, 0, 1], table[:, 0, 2])
        chosen = first_best(merit(optima) - penalty(self.criterion, counts, nobs) / 2)
        return take((optima, counts, jnp.array(orders, jnp.int32)), chosen)

    @property
    def _starts(self) -> tuple[tuple[float, ...], ...]:
        return _STARTS + _RIDGE_STARTS * ("ar" in self.names) + _LATE_STARTS * (max(self.q) > 1)

    def quadratic(self, series: Series) -> Callable[..., Quadratic]:
        """Return the log-likelihood with its gradient and Hessian, as a function of the search vector and a floor."""
        if "in_mean" in self.names:
            return partial(self._differentiated, series)
        returns = series.values
        shares = series.real.astype(returns.dtype) / jnp.asarray(series.length, returns.dtype)
        data = derivatives.Data(returns, series.weights, jnp.sum(series.weights), series.backcast, shares)
        return partial(self._derived, data)

    def _derived(self, data: derivatives.Data, x: Array, floor: Array | None = None) -> Quadratic:
        model = self.model(x)
        shape = [x[self.names.index(name)] for name in self._shape]
        law = partial(law_at, self.law)
        found = derivatives.quadratic(model.linear_mean, model.linear_variance, law, shape, data, floor)
        return self._products.pulled_back(found, x)

    def _differentiated(self, series: Series, x: Array, floor: Array | None = None) -> Quadratic:
        return by_forward_mode(lambda x: jnp.sum(series.weights * self.model(x).row_logliks(series)), x)

    def _bounded_start(
        self, order: tuple[int, int, int], alpha: float, beta: float, ar: float, late: float = 0.0
    ) -> np.ndarray:
        """Return rows of starting values, lower bounds and upper bounds."""
        p, o, q = order
        if alpha < self.min_alpha:
            beta *= (1 - self.min_alpha) / (1 - alpha)
            alpha = self.min_alpha
        reach = 0 if self.mean == "zero" else 10
        plain: dict[str, tuple[float, ...]] = {
            "mu": (0, -reach, reach),
            "ar": (ar, *BOXES["ar"]),
            "ma": (-ar, *BOXES["ma"]),
            "in_mean": (0, *BOXES["in_mean"]),
            "omega": (1 - alpha - beta * (q > 0), 1e-8, 10),
        }
        plain |= dict(zip(self._shape, search_rows(self.law), strict=True))
        columns = []
        for place, name in enumerate(self.names):
            lag = place - self.names.index(name)
            if name in plain:
                columns.append(plain[name])
            elif name == "tilt":
                columns.append((0, 0, 0) if lag >= o else (1, 1, 1) if lag >= p else (0.2, -1, 1))
            elif name == "shock":
                columns.append((alpha * (lag == 0), self.min_alpha * (lag == 0), lag < max(p, o)))
            else:
                columns.append((beta / (1 - alpha) if lag == 0 else late, 0, lag < q))
        return np.array(columns, float).T

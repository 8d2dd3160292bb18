"""Maximum likelihood for one standardised series, on a scale where every constraint is a bound."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.fit import penalty
from jaxcop.core.model import assemble
from jaxcop.margins import garch11
from jaxcop.margins.garch import BOXES, Garch, backcast
from jaxcop.numerics.newton import Optimum, Quadratic, maximize
from jaxcop.numerics.probability import select

MEANS = {
    "constant": ("mu",),
    "zero": (),
    "arma": ("mu", "ar", "ma"),
    "in-mean": ("mu", "in_mean"),
    "arma-in-mean": ("mu", "ar", "ma", "in_mean"),
}
SHAPES = {"normal": (), "t": ("df",), "skew-t": ("df", "skew")}

# (alpha, beta, ar). The likelihood often has one optimum with a usual memory, one with almost none, and one where the
# variance mostly drifts; an ARMA mean adds a ridge with an optimum at each end.
_STARTS = ((0.06, 0.7, 0.1), (0.1, 0.1, 0.1), (0.01, 0.985, 0.1))
_RIDGE_STARTS = ((0.08, 0.89, 0.9), (0.08, 0.89, -0.8))


@dataclass(frozen=True)
class Search:
    """The search vector is the mean's terms, omega, a share per lag, a tilt per asymmetric lag, -1 / df and skew.

    Each share takes that part of the persistence that earlier lags have left below 1. A lag with persistence a and
    tilt t has ``alpha = a (1 - t)`` and ``gamma = 2 a t``. Smaller orders hold some of these fixed.
    """

    p: tuple[int, ...]
    o: tuple[int, ...]
    q: tuple[int, ...]
    mean: str
    innovations: str
    start: str
    criterion: str

    @cached_property
    def names(self) -> list[str]:
        lags = ["shock"] * max(self.p + self.o) + ["beta"] * max(self.q) + ["tilt"] * max(self.o)
        return ["mu", *MEANS[self.mean][1:], "omega", *lags, *SHAPES[self.innovations]]

    def model(self, x: Array, scale: Array | float = 1.0) -> Garch:
        def part(name: str) -> Array:
            return x[np.flatnonzero(np.array(self.names) == name)]

        shares, lags = jnp.concatenate([part("shock"), part("beta")]), max(self.p + self.o)
        sizes = shares * jnp.concatenate([jnp.ones(1, x.dtype), jnp.cumprod(1 - shares)[:-1]])
        tilt = jnp.pad(part("tilt"), (0, lags - max(self.o)))
        fields = dict.fromkeys(BOXES) | {name: part(name)[0] for name in MEANS[self.mean] + SHAPES[self.innovations]}
        fields |= {
            "alpha": (sizes[:lags] * (1 - tilt))[: max(self.p)],
            "gamma": (2 * sizes[:lags] * tilt)[: max(self.o)],
        }
        fields |= {"omega": part("omega")[0] * scale**2, "beta": sizes[lags:]}
        changed = {"mu": lambda mu: mu * scale, "df": lambda x: -1 / x}
        fields |= {name: change(fields[name]) for name, change in changed.items() if fields[name] is not None}
        return assemble(Garch, start=self.start, **fields)

    def best(self, returns: Array, weights: Array, length: Array) -> tuple[Optimum, Array, Array]:
        """The best optimum over orders and starts, with its number of parameters and its (p, o, q)."""
        real = jnp.arange(len(returns)) < length
        if (self.p, self.o, self.q, self.start) == ((1,), (0,), (1,), "backcast") and self._symmetric_and_level:
            quadratic = partial(garch11.quadratic, returns, weights, backcast(returns, real))
        else:
            quadratic = partial(self._differentiated, returns, weights, length)

        # Where alpha is 0, beta hardly matters, so a long step to that bound would lose the way to a nearby optimum.
        gentle = np.where(np.arange(len(self.names)) == self.names.index("shock"), 0.004, np.inf).astype(returns.dtype)

        def attempt(best: tuple, row: tuple) -> tuple[tuple, None]:
            order, (start, lower, upper) = row
            count, start = jnp.sum(lower < upper).astype(returns.dtype), start.at[0].set(jnp.mean(returns, where=real))
            cost = penalty(self.criterion, count, jnp.sum(weights)) / 2
            optimum = maximize(
                quadratic, start, lower, upper, size=jnp.sum(weights), max_steps=150, gentle_above=gentle
            )
            merit = optimum.value - cost - 1e-4 * ~optimum.converged
            return select(merit > best[0] + 1e-7, (merit, optimum, count, order), best), None

        orders = list(product(self.p, self.o, self.q))
        starts = _STARTS + (_RIDGE_STARTS if "ar" in self.names else ())
        table = np.array([self._bounded_start(order, *start) for order in orders for start in starts], returns.dtype)
        rows = np.repeat(np.array(orders, np.int32), len(starts), axis=0), tuple(table.transpose(1, 0, 2))
        worst, no = jnp.full((), -jnp.inf, returns.dtype), jnp.array(False)
        nothing = (
            worst,
            Optimum(jnp.asarray(table[0, 0]), worst, no, no, jnp.int32(0)),
            jnp.zeros_like(worst),
            rows[0][0],
        )
        return lax.scan(attempt, nothing, rows)[0][1:]

    @property
    def _symmetric_and_level(self) -> bool:
        return self.mean in ("constant", "zero") and self.innovations != "skew-t"

    def _differentiated(self, returns: Array, weights: Array, length: Array, x: Array) -> Quadratic:
        def loglik(x: Array) -> tuple[Array, Array]:
            return (jnp.sum(weights * self.model(x)._filtered(returns, length)[0].loglik),) * 2

        def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
            gradient, value = jax.jacfwd(loglik, has_aux=True)(x)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
        return value, gradient, hessian

    def _bounded_start(self, order: tuple[int, int, int], alpha: float, beta: float, ar: float) -> np.ndarray:
        """Rows of starting values, lower bounds and upper bounds."""
        (p, o, q), reach = order, 0 if self.mean == "zero" else 10
        plain = {
            "mu": (0, -reach, reach),
            "ar": (ar, *BOXES["ar"]),
            "ma": (-ar, *BOXES["ma"]),
            "in_mean": (0, *BOXES["in_mean"]),
            "omega": (1 - alpha - beta * (q > 0), 1e-8, 10),
            "df": (-1 / 7, *(-1 / end for end in BOXES["df"])),
            "skew": (0, *BOXES["skew"]),
        }
        columns = []
        for place, name in enumerate(self.names):
            lag = place - self.names.index(name)
            if name in plain:
                columns.append(plain[name])
            elif name == "tilt":
                columns.append((0, 0, 0) if lag >= o else (1, 1, 1) if lag >= p else (0.2, -1, 1))
            else:
                first = alpha if name == "shock" else beta / (1 - alpha)
                columns.append((first * (lag == 0), 0, lag < (max(p, o) if name == "shock" else q)))
        return np.array(columns, float).T

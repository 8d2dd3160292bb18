"""Copulas of two variables, with everything that follows from a density and its conditional cdfs."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.base import Copula
from jaxcop.copulas.rows import evaluate, measure
from jaxcop.core.fit import Fit
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import tiny
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.quadrature import between, tanh_sinh
from jaxcop.numerics.roots import increasing_root

Side = bool | np.ndarray | Array
"""Whether the given variable is the copula's first argument. An array chooses elementwise."""

BOTH_SIDES = np.array([[True], [False]])


class PairCopula(Copula):
    """A copula of two variables. In the names of h-functions, the digit is the conditioning argument."""

    @property
    def dim(self) -> int:
        return 2

    def hfunc1(self, u: Any) -> Array:
        """``P(U2 <= u2 | U1 = u1)``."""
        return evaluate(self, "_hfunc", self._points(u), np.True_)

    def hfunc2(self, u: Any) -> Array:
        """``P(U1 <= u1 | U2 = u2)``."""
        return evaluate(self, "_hfunc", self._points(u), np.False_)

    def hinv1(self, u: Any) -> Array:
        """For points ``(u1, q)``, the u2 at which `hfunc1` equals q."""
        return evaluate(self, "_hinv", self._points(u), np.True_)

    def hinv2(self, u: Any) -> Array:
        """For points ``(q, u2)``, the u1 at which `hfunc2` equals q."""
        return evaluate(self, "_hinv", self._points(u), np.False_)

    def kendall_tau(self) -> Array:
        return measure(self, "_tau")

    def spearman_rho(self) -> Array:
        return measure(self, "_rho")

    def blomqvist_beta(self) -> Array:
        return measure(self, "_beta")

    def tail_dependence(self) -> tuple[Array, Array]:
        """The coefficients (lower, upper) at the corners (0, 0) and (1, 1)."""
        corners = measure(self, "_corners")
        return corners[..., 0, 0], corners[..., 1, 1]

    @abstractmethod
    def flip(self) -> "PairCopula":
        """The copula with its arguments swapped."""

    @abstractmethod
    def _density(self, u: Probability, v: Probability) -> Array:
        """The log density."""

    @abstractmethod
    def _conditional(self, given: Probability, other: Probability, first: Side) -> Probability: ...

    @abstractmethod
    def _corners(self, dtype: Any) -> Array:
        """The tail dependence at each corner of the square, as a 2 x 2 array."""

    @abstractmethod
    def _refit(self, sample: Sample) -> Fit:
        """A fit of the same type and shape, with the family held fixed."""

    def _quantile(self, given: Probability, q: Probability, first: Side) -> Probability:
        """The inverse of `_conditional`. On the logit scale it is close to linear in both tails."""
        target, reach = q.logit, -np.log(tiny(q.signed.dtype))

        def excess(x: Array) -> Array:
            return self._conditional(given, Probability.from_logit(x), first).logit - target

        return Probability.from_logit(increasing_root(excess, target + 0 * given.signed, (-reach, reach)))

    def _joint(self, u: Probability, v: Probability) -> Array:
        """The cdf, by integrating an h-function along the smaller argument, in two parts split at the antidiagonal."""
        first = u.value <= v.value
        end, other = select(first, (u, v), (v, u))
        ridge = select(other.complement.value < end.value, other.complement, end)
        starts = Probability(jnp.stack([jnp.full_like(end.signed, tiny(end.signed.dtype)), ridge.signed]))
        stops = Probability(jnp.stack([ridge.signed, end.signed]))

        def add(total: Array, rule: tuple[Array, Array, Array]) -> tuple[Array, None]:
            s, width = between(starts, stops, rule[0], rule[1])
            return total + rule[2] * jnp.sum(width * self._conditional(s, other[None], first[None]).value, axis=0), None

        rule = tuple(part.astype(end.signed.dtype) for part in tanh_sinh(101))
        return jax.lax.scan(add, jnp.zeros_like(end.signed), rule)[0]  # type: ignore[arg-type]

    def _tau(self, dtype: Any) -> Array:
        u, v, weights = _square_rule(dtype)
        h = self._both_conditionals(Probability(jnp.stack([u.signed, v.signed]))).value
        return 1 - 4 * jnp.sum(weights * h[0] * h[1])

    def _rho(self, dtype: Any) -> Array:
        u, v, weights = _square_rule(dtype)
        return 3 - 12 * jnp.sum(weights * u.value * self._conditional(u, v, True).value)

    def _beta(self, dtype: Any) -> Array:
        half = Probability(jnp.full(1, 0.5, dtype))
        return 4 * self._joint(half, half)[0] - 1

    def _at(self, variables: Probability) -> "PairCopula":
        """The pair at these rows of a vine's variables. Only a non-simplified pair depends on them."""
        return self

    def _refit_at(self, variables: Probability, sample: Sample) -> Fit:
        return self._refit(sample)

    def _placed(self, given: tuple[int, ...]) -> "PairCopula":
        """The pair on an edge with these conditioning variables."""
        return self

    def _stackable(self, others: list["PairCopula"], dtype: Any) -> "PairCopula":
        """An equal pair in a form that as many as possible of the others can take too."""
        return self

    def _both_conditionals(self, u: Probability) -> Probability:
        """Each of two columns given the other."""
        return self._conditional(u[::-1], u, ~BOTH_SIDES)

    def _hfunc(self, u: Probability, first: Array) -> Array:
        return _nan_where_missing(u, self._conditional(*select(first, (u[0], u[1]), (u[1], u[0])), first))  # type: ignore[call-arg]

    def _hinv(self, u: Probability, first: Array) -> Array:
        return _nan_where_missing(u, self._quantile(*select(first, (u[0], u[1]), (u[1], u[0])), first))  # type: ignore[call-arg]

    def _logpdf(self, u: Probability) -> Array:
        return self._density(u[0], u[1])

    def _cdf(self, u: Probability) -> Array:
        return self._joint(u[0], u[1])

    def _rosenblatt(self, u: Probability) -> Probability:
        return Probability(jnp.stack([u.signed[0], self._conditional(u[0], u[1], True).signed + 0 * u.signed[0]]))

    def _inverse_rosenblatt(self, w: Probability) -> Probability:
        return Probability(jnp.stack([w.signed[0], self._quantile(w[0], w[1], True).signed + 0 * w.signed[0]]))


def _nan_where_missing(u: Probability, result: Probability) -> Array:
    return jnp.where(jnp.isnan(u.signed).any(axis=0), jnp.nan, result.value)


def _square_rule(dtype: Any) -> tuple[Probability, Probability, Array]:
    """A rule on the unit square, split along both diagonals, where strong dependence puts its ridges."""
    nodes, remainders, weights = tanh_sinh(65)
    s, gap, weight = nodes[:, None] / 2, remainders[:, None], weights[:, None] * weights[None] / 2
    edge = s * nodes[None]
    middle = np.where(nodes < 0.5, s + gap * nodes[None], -(s + gap * remainders[None]))
    v = np.stack([edge, middle, -edge])
    u, weight = np.broadcast_to(s, v.shape), np.stack([weight * s, weight * gap, weight * s])
    u, v, weight = (jnp.asarray(np.ravel(part), dtype) for part in ([u, -u], [v, v], [weight, weight]))  # type: ignore[assignment]
    return Probability(u).floored(tiny(dtype)), Probability(v).floored(tiny(dtype)), weight  # type: ignore[arg-type]

"""Probabilities that keep all their digits near 1 as well as near 0."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.numerics import normal
from jaxcop.numerics.elementary import at_least, expm1, log, log_near_one, reciprocal, tiny
from jaxcop.numerics.fusion import of_both
from jaxcop.runtime.tracing import Index, Tree, is_concrete

Flag = bool | np.ndarray | Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Probability:
    """An array of probabilities, stored as ``p`` up to one half and as ``p - 1`` above.

    Taking the complement is a change of sign, so a rotated copula is as exact in its corner as the plain one.
    Neither tail is ever smaller than 1e-305 (1e-36 in float32), so logarithms are finite.
    """

    signed: Array

    @staticmethod
    def of(p: Array) -> "Probability":
        """From plain numbers. Anything outside [0, 1] becomes NaN."""
        p = jnp.where((p >= 0) & (p <= 1), p, jnp.nan)
        return Probability.from_tails(p, 1 - p)

    @staticmethod
    def from_tails(lower: Array, upper: Array) -> "Probability":
        """From ``p`` and ``1 - p``, each computed accurately where it is small."""
        floor = tiny(lower.dtype)
        return Probability(jnp.where(lower > upper, -at_least(upper, floor), at_least(lower, floor)))

    @staticmethod
    def from_log(log_p: Array) -> "Probability":
        return Probability.from_tails(jnp.exp(log_p), -expm1(log_p))

    @staticmethod
    def from_logit(x: Array) -> "Probability":
        odds = jnp.exp(jnp.where(x > 0, -x, x))
        tail = at_least(odds * reciprocal(1 + odds), tiny(x.dtype))
        return Probability(jnp.where(x > 0, -tail, tail))

    @staticmethod
    def from_normal_score(z: Array) -> "Probability":
        signed = normal.signed_cdf(z)
        floor = tiny(z.dtype)
        return Probability(jnp.where(jnp.abs(signed) < floor, jnp.where(z > 0, -floor, floor), signed))

    @property
    def value(self) -> Array:
        return jnp.where(self.signed > 0, self.signed, 1 + self.signed)

    @property
    def complement(self) -> "Probability":
        return Probability(-self.signed)

    @property
    def log(self) -> Array:
        return log_near_one(self.value, lax.stop_gradient(-self.complement.value))

    @property
    def loglog(self) -> Array:
        """``log(-log(p))``."""
        return log(-self.log)

    @property
    def logit(self) -> Array:
        tail = jnp.where(self.signed > 0, self.signed, -self.signed)
        log_odds = log(tail * reciprocal(1 - tail))
        return jnp.where(self.signed > 0, log_odds, -log_odds)

    @property
    def normal_score(self) -> Array:
        return normal.signed_quantile(self.signed)

    def normal_scores_with(self, other: "Probability") -> tuple[Array, Array]:
        """Return its normal scores and those of another, which compiles faster than asking each."""
        return of_both(normal.signed_quantile, self.signed, other.signed)

    def __getitem__(self, index: Index) -> "Probability":
        return Probability(self.signed[index])

    def reflected_if(self, flag: Flag) -> "Probability":
        return select(flag, self.complement, self)

    def floored(self, floor: float) -> "Probability":
        """With both tails raised to at least ``floor``."""
        small = jnp.abs(self.signed) < floor
        return Probability(jnp.where(small, jnp.where(self.signed > 0, floor, -floor), self.signed))

    def tabulated(self) -> "Probability":
        """The same numbers with their transforms computed once, for use inside an optimiser's loop."""
        logs = (self.log, self.complement.log)
        return _Tabulated(self.signed, logs, (log(-logs[0]), log(-logs[1])), self.normal_score)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Tabulated(Probability):
    logs: tuple[Array, Array]
    loglogs: tuple[Array, Array]
    score: Array

    @property
    def complement(self) -> Probability:
        return _Tabulated(-self.signed, self.logs[::-1], self.loglogs[::-1], -self.score)

    @property
    def log(self) -> Array:
        return self.logs[0]

    @property
    def loglog(self) -> Array:
        return self.loglogs[0]

    @property
    def normal_score(self) -> Array:
        return self.score

    def normal_scores_with(self, other: Probability) -> tuple[Array, Array]:
        return self.score, other.normal_score


def select(flag: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """``where`` over two pytrees of the same structure."""
    if isinstance(flag, bool):
        return if_true if flag else if_false
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def as_probabilities(p: Array) -> Probability:
    """Do what `Probability.of` does, but to concrete values in NumPy, where JAX would compile for each shape."""
    if not is_concrete(p):
        return Probability.of(p)
    signed = p - (p > 0.5)
    floor = tiny(p.dtype)
    if np.any(is_odd := ~((p > floor) & (p < 1))):
        odd = p[is_odd]
        np.asarray(signed)[is_odd] = np.select([odd == 1, (odd >= 0) & (odd < 1)], [-floor, floor], np.nan)
    return Probability(signed)


def cell_of(m: int | Array, u: Array) -> Array:
    """Tell in which of m equal cells of the unit line each value lies."""
    return jnp.clip(jnp.floor(u * jnp.asarray(m, u.dtype)).astype(jnp.int32), 0, m - 1)

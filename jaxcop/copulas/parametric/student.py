"""Student's t copula."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import final

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.gaussian import CORRELATION
from jaxcop.core.slots import Parameter
from jaxcop.numerics import student
from jaxcop.numerics.bivariate import student_copula_cdf
from jaxcop.numerics.elementary import exprel, log, reciprocal, tiny
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability

DEGREES_OF_FREEDOM = Parameter("df", box=(2, 50), valid=(student.MIN_DF, student.MAX_DF), reciprocal=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Scored(Probability):
    """It also holds what `StudentT._direction` makes of its t score."""

    parts: tuple[Array, Array]


@final
class StudentT(Family):
    """`StudentT` is the copula of a bivariate t with correlation ``rho`` and ``df`` degrees of freedom, 1 to 500."""

    rho: Array
    df: Array

    name = "student"
    parameters = (CORRELATION, DEGREES_OF_FREEDOM)

    # With w a t score, w**2 / df is log1p(t**2 / df), which the formulas need anyway.

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        rho = self.rho
        df = self.df
        rest = (1 - self.rho) * (1 + self.rho)
        (x, a), (y, b) = self._directions(u, v)
        shift = lax.stop_gradient(jnp.maximum(a, b))
        x = stored(x * jnp.exp(a - shift))
        y = stored(y * jnp.exp(b - shift))
        log_form = 2 * shift + log(jnp.exp(-2 * shift) + x * x + (y - rho * x) ** 2 * reciprocal(rest))
        constant = -2 * student.log_peak_ratio(df) - 0.5 * log(rest)
        return constant + (df + 1) * (a + b) - 0.5 * (df + 2) * log_form

    def _base_quick_cdf(self, u: Probability, v: Probability) -> Array:
        return student_copula_cdf(u, v, self.rho, self.df)

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        (x, a), (y, b) = self._directions(given, other)
        y = y * jnp.exp(b - a)
        return student.reduced_cdf((y - self.rho * x) * reciprocal(self._spread), self.df + 1)

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        x, shift = self._direction(student.score(given, self.df))
        noise = student.reduce_score(student.score(q, self.df + 1), self.df + 1)
        reach = 1 / tiny(x.dtype)
        return student.reduced_cdf(
            jnp.clip((self.rho * x + self._spread * noise) * jnp.exp(shift), -reach, reach), self.df
        )

    def base_tau(self) -> Array:
        return 2 / math.pi * jnp.arcsin(self.rho)

    def base_corners(self) -> Sequence[Sequence[Array]]:
        odds = jnp.sqrt((1 - self.rho) / (1 + self.rho))
        along, across = 2 * student.reduced_cdf(-jnp.stack([odds, 1 / odds]), self.df + 1).value
        return [[along, across], [across, along]]

    @classmethod
    def invert_tau(cls, tau: Array) -> Sequence[Array | float]:
        return [jnp.sin(math.pi / 2 * tau), 8.0]

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array | float]:
        return cls.invert_tau(tau)

    @classmethod
    def _identified_by_tau(cls) -> bool:
        return True

    @property
    def _spread(self) -> Array:
        return jnp.sqrt((1 - self.rho) * (1 + self.rho))

    def _tabulated(self, u: Probability) -> Probability:
        return _Scored(u.signed, self._direction(student.score(u, self.df)))

    def _directions(self, u: Probability, v: Probability) -> Iterable[tuple[Array, Array]]:
        if isinstance(u, _Scored) and isinstance(v, _Scored):
            return u.parts, v.parts
        return map(self._direction, student.scores(u, v, self.df))

    def _direction(self, w: Array) -> tuple[Array, Array]:
        """From a t score, return r / sqrt(1 + r**2) for r = t / sqrt(df), and the log of that denominator."""
        shift = 0.5 * w * w * reciprocal(self.df)
        return stored(w * jnp.sqrt(stored(exprel(-2 * shift)) * reciprocal(self.df))), shift

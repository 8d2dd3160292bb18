"""The uncorrelated normal or t coordinates, of which every elliptical copula is a linear map."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxcop.copulas.conditioning.walk import Condition, Role, level_of
from jaxcop.numerics import student
from jaxcop.numerics.elementary import log, tiny
from jaxcop.numerics.probability import Probability, select

Lengths = Callable[[Float[Array, "d n"]], tuple[Float[Array, " n"], Array]]
"""It gives each column's squared Mahalanobis length, and half the log determinant of the correlations."""
_ALWAYS_IN_TABLES = 13
"""With so few variables, no conditional law has more degrees of freedom than the tables of `student` hold."""


class Walked(NamedTuple):
    x: Float[Array, "d n"]
    white: Float[Array, "d n"]
    log_weights: Float[Array, " n"]


class Spherical(NamedTuple):
    """Coordinates are normal scores, or with ``df`` t / sqrt(df). Each earlier one adds a degree of freedom."""

    df: Array | None
    dim: int

    def quantile(self, u: Probability, earlier: Array | None = None, squares: Array | int = 0) -> Array:
        """Return a coordinate, given so many earlier ones with this sum of squares."""
        if self.df is None:
            return u.normal_score
        df = self.df if earlier is None else self.df + earlier
        score = student.score if earlier is None or self.dim <= _ALWAYS_IN_TABLES else student.score_at_any_df
        return student.reduce_score(score(u.floored(tiny(u.signed.dtype) ** (1 / 3)), df), df) * (1 + squares) ** 0.5

    def cdf(self, y: Array, earlier: Array | None = None, squares: Array | int = 0) -> Probability:
        """Invert `quantile`."""
        if self.df is None:
            return Probability.from_normal_score(y)
        if earlier is None:
            return student.reduced_cdf(y, self.df)
        cdf = student.reduced_cdf if self.dim <= _ALWAYS_IN_TABLES else student.reduced_cdf_at_any_df
        return cdf(y / (1 + squares) ** 0.5, self.df + earlier)

    def drawn(self, noise: Probability, earlier: Float[Array, "k n"] | None = None) -> Float[Array, "d n"]:
        """Turn each row of noise into a coordinate, after any ``earlier`` ones."""
        if self.df is None:
            return noise.normal_score

        def step(squares: Array, row: tuple[Array, Probability]) -> tuple[Array, Array]:
            y = self.quantile(row[1], row[0], squares)
            return squares + y * y, y

        earlier = noise.signed[:0] if earlier is None else earlier
        counts = len(earlier) + jnp.arange(len(noise.signed), dtype=earlier.dtype)
        return lax.scan(step, jnp.sum(earlier**2, axis=0), (counts, noise))[1]

    def walked(self, factor: Float[Array, "d d"], condition: Condition, noise: Probability) -> Walked:
        """Draw the variables in their order, given the lower Cholesky factor of their correlations."""
        roles, span = condition

        def step(state: tuple[Array, Array, Array], row: tuple[Array, Probability]) -> tuple[tuple, Array]:
            x, squares, log_weights = state
            j, noise = row
            is_fixed = roles[j] == Role.FIXED.value
            earlier = jnp.where(is_fixed, 0, j).astype(x.dtype)

            def cdf(ends: Probability) -> Probability:
                return self.cdf((self.quantile(ends) - x[j][None]) / factor[j, j], earlier, squares[None])

            level, log_chance = level_of(roles[j], span.row(j), cdf, noise)
            drawn = self.quantile(select(is_fixed, span.upper[j], level), earlier, jnp.where(is_fixed, 0, squares))
            y = jnp.where(is_fixed, (drawn - x[j]) / factor[j, j], drawn)
            return (x + factor[:, j, None] * y[None], squares + y * y, log_weights + log_chance), y

        start = 0 * noise.signed, 0 * noise.signed[0], 0 * noise.signed[0]
        (x, _, log_weights), white = lax.scan(step, start, (jnp.arange(len(roles)), noise))
        return Walked(x, white, log_weights)

    def density_and_pull(self, u: Probability, lengths: Lengths) -> tuple[Float[Array, " n"], Float[Array, "d n"]]:
        """Return the log density, and rows whose mean outer product is what the likelihood pulls the matrix towards."""
        df, dim = self
        if df is None:
            x = u.normal_score
            squares, half_log_determinant = lengths(x)
            return 0.5 * (jnp.sum(x * x, axis=0) - squares) - half_log_determinant, x
        w = student.score(u, df)
        logs = w * w / df
        shift = lax.stop_gradient(logs.max(axis=0))
        x = student.reduce_score(w, df, shift[None] / 2)
        squares, half_log_determinant = lengths(x)
        form = jnp.exp(-shift) + squares
        constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim * (student.log_peak_ratio(df) + 0.5 * log(df / 2))
        kernels = 0.5 * (df + 1) * logs.sum(axis=0) - 0.5 * (df + dim) * (shift + log(form))
        return constant - half_log_determinant + kernels, x * jnp.sqrt((df + dim) / form)[None]

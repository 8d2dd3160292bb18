"""The two shapes that a cell's mass can take along one axis of m cells, padded to ``cap``.

A distribution on that axis is given by its running totals: the mass below and the mass above each of the grid's nodes.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcop.copulas.bernstein.basis import UNROLL_LIMIT, basis, crossing_odds, log_basis, overlap, polynomials
from jaxcop.numerics.elementary import at_least, log, tiny
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability, cell_of
from jaxcop.numerics.roots import increasing_root

Totals = tuple[Array, Array]


def running_totals(masses: Array) -> Totals:
    """Sum along the first axis. Summing from each end keeps both tails exact."""
    zero = jnp.zeros_like(masses[:1])
    return jnp.concatenate([zero, jnp.cumsum(masses, 0)]), jnp.concatenate([lax.cumsum(masses, 0, reverse=True), zero])


class UniformCells:
    """Cell k is uniform on ``[k / m, (k + 1) / m)``."""

    @staticmethod
    def log_densities(m: int | Array, cap: int, u: Probability) -> Array:
        inside = np.arange(cap)[:, None] == cell_of(m, u.value)[None]
        return jnp.where(inside, jnp.log(jnp.asarray(m, u.signed.dtype)), -jnp.inf) + 0 * u.signed[None]

    @staticmethod
    def densities(m: int | Array, cap: int, u: Probability) -> Array:
        return jnp.exp(UniformCells.log_densities(m, cap, u))

    @staticmethod
    def cdfs(m: int | Array, cap: int, u: Probability) -> Array:
        dtype = u.signed.dtype
        return jnp.clip(jnp.asarray(m, dtype) * u.value[None] - np.arange(cap, dtype=dtype)[:, None], 0, 1)

    @staticmethod
    def means(m: int | Array, cap: int, dtype: DTypeLike) -> Array:
        return (jnp.arange(cap, dtype=dtype) + 0.5) / jnp.asarray(m, dtype)

    @staticmethod
    def precedence(m: int | Array, cap: int, dtype: DTypeLike) -> Array:
        """Return the chance that a draw from the row's cell is below one from the column's."""
        return jnp.asarray(np.triu(np.ones((cap, cap))) - np.eye(cap) / 2, dtype)

    @staticmethod
    def cdf(m: int | Array, totals: Totals, u: Probability) -> Probability:
        cell = cell_of(m, u.value)
        size = jnp.asarray(m, u.signed.dtype)
        into = size * u.value - cell.astype(size.dtype)
        left = size * u.complement.value - (m - 1 - cell).astype(size.dtype)
        return Probability.from_tails(*(_row(t, cell) * left + _row(t, cell + 1) * into for t in totals))

    @staticmethod
    def quantile(m: int | Array, totals: Totals, q: Probability) -> Probability:
        below, above = totals
        size = jnp.asarray(m, q.signed.dtype)
        low = q.signed > 0
        passed = jnp.where(low[None], below[1:] < q.signed[None], above[1:] >= -q.signed[None])
        cell = jnp.minimum(jnp.sum(passed, axis=0, dtype=jnp.int32), m - 1)
        into = jnp.where(low, q.signed - _row(below, cell), _row(above, cell) + q.signed)
        left = jnp.where(low, _row(below, cell + 1) - q.signed, -q.signed - _row(above, cell + 1))
        mass = at_least(into + left, tiny(size.dtype))
        lower = cell.astype(size.dtype) + into / mass
        upper = (m - 1 - cell).astype(size.dtype) + left / mass
        return Probability.from_tails(lower / size, upper / size)


class BetaCells:
    """Cell k has the distribution Beta(k + 1, m - k)."""

    @staticmethod
    def log_densities(m: int | Array, cap: int, u: Probability) -> Array:
        return log_basis(m - 1, cap, u) + jnp.log(jnp.asarray(m, u.signed.dtype))

    @staticmethod
    def densities(m: int | Array, cap: int, u: Probability) -> Array:
        return basis(m - 1, cap, u) * jnp.asarray(m, u.signed.dtype)

    @staticmethod
    def cdfs(m: int | Array, cap: int, u: Probability) -> Array:
        return lax.cumsum(basis(m, cap + 1, u)[1:], 0, reverse=True)

    @staticmethod
    def means(m: int | Array, cap: int, dtype: DTypeLike) -> Array:
        return (np.arange(cap, dtype=dtype) + 1) / jnp.asarray(m + 1, dtype)

    @staticmethod
    def precedence(m: int | Array, cap: int, dtype: DTypeLike) -> Array:
        return jnp.asarray(m, dtype) * lax.cumsum(overlap(m, m - 1, cap + 1, dtype)[1:, :-1], 0, reverse=True)

    @staticmethod
    def cdf(m: int | Array, totals: Totals, u: Probability) -> Probability:
        return Probability.from_tails(*polynomials(m, list(totals), u))

    @staticmethod
    def quantile(m: int | Array, totals: Totals, q: Probability) -> Probability:
        floor = tiny(q.signed.dtype)
        target = q.logit

        def excess(x: Array) -> Array:
            lower, upper = polynomials(m, list(totals), Probability.from_logit(x))
            return log(at_least(lower, floor) / at_least(upper, floor)) - target

        # The start treats the logit of the answer as linear in that of q, between the mean and a spread that fits it.
        size = jnp.asarray(m, target.dtype)
        mean = (jnp.sum(totals[1][1:], axis=0) + 1) / (size + 1)
        start = log(mean / (1 - mean)) + 0.7 * target
        solved = None
        if len(totals[0]) <= UNROLL_LIMIT:
            gaps = jnp.where(q.signed[None] > 0, totals[0], -totals[1]) - q.signed[None]
            odds, converged = crossing_odds(m, stored(lax.stop_gradient(gaps)))
            start = jnp.where(converged, log(odds), start)
            solved = jnp.all(converged)
        return Probability.from_logit(increasing_root(excess, start, (np.log(floor), -np.log(floor)), solved))


def _row(table: Array, index: Array) -> Array:
    return jnp.take_along_axis(table, index[None], axis=0)[0]


Kernel = type[UniformCells] | type[BetaCells]

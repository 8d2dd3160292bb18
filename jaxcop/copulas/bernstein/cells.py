"""Evaluation from a list of occupied cells, at a cost per point that is linear in their number and in the dimension."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp, softmax
from jaxtyping import PyTree

from jaxcop.copulas.bernstein.kernels import Kernel, running_totals
from jaxcop.copulas.bernstein.tables import in_blocks
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.mapping import each


class Cells(NamedTuple):
    kernel: Kernel
    indices: Array
    """Of shape (d, cells)."""
    masses: Array
    sizes: Array
    cap: int

    def logpdf(self, u: Probability) -> Array:
        def at(signed: Array) -> Array:
            return logsumexp(self._sweep(signed, lambda _, index, m, u: (u, None))[0], axis=0)

        return in_blocks(at, len(self.masses) + self.cap, u.signed)

    def cdf(self, u: Probability) -> Array:
        def multiply(product: Array, axis: tuple) -> tuple[Array, None]:
            index, m, signed = axis
            return product * self.kernel.cdfs(m, self.cap, Probability(signed))[index], None

        def at(signed: Array) -> Array:
            ones = jnp.ones((len(self.masses), signed.shape[1]), signed.dtype)
            return matmul(self.masses, lax.scan(multiply, ones, (self.indices, self.sizes, signed))[0])

        return in_blocks(at, len(self.masses) + self.cap, u.signed)

    def rosenblatt(self, u: Probability, inverse: bool) -> Probability:
        def visit(log_weights: Array, index: Array, m: Array, u: Probability) -> tuple[Probability, Array]:
            masses = jnp.zeros((self.cap, len(u.signed)), u.signed.dtype).at[index].add(softmax(log_weights, axis=0))
            result = (self.kernel.quantile if inverse else self.kernel.cdf)(m, running_totals(masses), u)
            return result if inverse else u, result.signed

        return Probability(
            in_blocks(lambda signed: self._sweep(signed, visit)[1], len(self.masses) + self.cap, u.signed)
        )

    def draw(self, w: Probability) -> Probability:
        """The first uniform picks a cell, and one more per axis picks a place in it."""
        running = jnp.cumsum(self.masses)
        chosen = jnp.minimum(jnp.searchsorted(running, w[0].value * running[-1]), jnp.argmax(running))

        def place(cell: Array, m: Array, signed: Array) -> Array:
            below = (jnp.arange(self.cap + 1)[:, None] > cell[None]).astype(signed.dtype)
            return self.kernel.quantile(m, (below, 1 - below), Probability(signed)).signed

        def axis(index: Array, m: Array, signed: Array) -> Array:
            return in_blocks(lambda cell, signed: place(cell, m, signed), self.cap, index[chosen], signed)

        return Probability(each(axis, self.indices, self.sizes, w.signed[1:]) + 0 * running[-1])

    def _sweep(self, signed: Array, visit: Callable[..., tuple]) -> tuple[Array, PyTree]:
        """Condition on one variable after another, carrying the log weight of each cell at each point."""

        def step(log_weights: Array, axis: tuple) -> tuple[Array, PyTree]:
            index, m, signed = axis
            u, result = visit(log_weights, index, m, Probability(signed))
            return log_weights + self.kernel.log_densities(m, self.cap, u)[index], result

        logs = jnp.where(self.masses <= 0, -jnp.inf, jnp.log(jnp.where(self.masses <= 0, 1, self.masses)))
        return lax.scan(
            step, jnp.broadcast_to(logs[:, None], (len(logs), signed.shape[1])), (self.indices, self.sizes, signed)
        )

"""Residuals that each depend on a few earlier ones, so that their precision matrix is sparse."""

import graphlib
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop.numerics.elementary import eps
from jaxcop.numerics.matrices import inverse_factor, lower_factor
from jaxcop.runtime.mapping import each


class Residuals(NamedTuple):
    """Residual j is ``slopes[j] @ residuals[parents[j]]`` plus noise of its own, and ``order`` puts parents first."""

    order: Int[Array, " d"]
    parents: Int[Array, "d m"]
    """A spare place holds -1, and has a slope of 0."""
    slopes: Float[Array, "d m"]

    @staticmethod
    def of(links: Mapping[tuple[int, int], float], dim: int) -> "Residuals":
        graph = {j: [parent for child, parent in links if child == j] for j in range(dim)}
        if not all(0 <= j < dim for pair in links for j in pair):
            raise ValueError(f"links must map pairs of positions below {dim} to slopes, as in {{(1, 0): 0.5}}.")
        try:
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            raise ValueError(f"The links go round in a circle, {error.args[1]}. Leave one of them out.") from None
        parents = np.full((dim, max(map(len, graph.values()))), -1, np.int32)
        slopes = np.zeros(parents.shape)
        for j, own in graph.items():
            parents[j, : len(own)] = own
            slopes[j, : len(own)] = [links[j, parent] for parent in own]
        return Residuals(np.array(order, np.int32), parents, slopes)  # type: ignore[arg-type]

    def noise_of(self, residuals: Float[Array, "d n"]) -> Float[Array, "d n"]:
        columns = zip(self.parents.T, self.slopes.T, strict=True)
        return residuals - sum(slopes[:, None] * residuals[parents] for parents, slopes in columns)

    def from_noise(self, noise: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return _solved(self, noise, False) if self.parents.size else noise

    def from_noise_transposed(self, weights: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Turn weights on the residuals into weights on the noise."""
        return _solved(self, weights, True) if self.parents.size else weights

    def spreads(self) -> Float[Array, " d"]:
        """Return their standard deviations under unit noise."""
        if not self.parents.size:
            return jnp.ones(len(self.order), self.slopes.dtype)
        return jnp.sqrt(jnp.sum(self.from_noise(jnp.eye(len(self.order), dtype=self.slopes.dtype)) ** 2, axis=1))


def _solved(links: Residuals, given: Float[Array, "d n"], is_transposed: bool) -> Float[Array, "d n"]:
    """Substitute in place. A gradient through the loop itself would copy the whole array at each step."""
    order, parents, slopes = (jnp.asarray(part) for part in links)

    def forwards(_: object, values: Array) -> Array:
        def step(values: Array, j: Array) -> tuple[Array, None]:
            return values.at[j].set(values[j] + jnp.sum(slopes[j][:, None] * values[parents[j]], axis=0)), None

        return lax.scan(step, values, order)[0]

    def backwards(_: object, values: Array) -> Array:
        def step(values: Array, j: Array) -> tuple[Array, None]:
            return values.at[parents[j]].add(slopes[j][:, None] * values[j][None]), None

        return lax.scan(step, values, order, reverse=True)[0]

    def transposed(weights: Array) -> Array:
        return jax.linear_transpose(links.noise_of, weights)(weights)[0]

    if is_transposed:
        return lax.custom_linear_solve(transposed, given, backwards, forwards)
    return lax.custom_linear_solve(links.noise_of, given, forwards, backwards)


def chosen(covariance: Float[Array, "d d"], most: int, least_gain: Array) -> Residuals:
    """Give each variable parents, one at a time, while one explains more than that share of its variance."""
    dim = len(covariance)
    order = _spanning_order(covariance)
    ranks = jnp.argsort(order)
    variances = jnp.diagonal(covariance)

    def of_variable(j: Array) -> Array:
        def add(state: tuple) -> tuple:
            count, best, parents, columns, row, left = state
            column = covariance[best] - jnp.sum(columns * columns[:, best, None], axis=0)
            column = column * lax.rsqrt(column[best])
            row, left = row - column * column[j], left - column**2
            return count + 1, choice(row, left), parents.at[count].set(best), columns.at[count].set(column), row, left

        def choice(row: Array, left: Array) -> Array:
            is_open = (ranks < ranks[j]) & (left > eps(row.dtype) ** 0.5 * variances)
            gains = jnp.where(is_open, row**2 / left, 0)
            best = jnp.argmax(gains).astype(jnp.int32)
            return jnp.where(gains[best] > least_gain * row[j], best, -1)

        nothing = jnp.full(most, -1, jnp.int32), jnp.zeros((most, dim), covariance.dtype)
        start = 0, choice(covariance[j], variances), *nothing, covariance[j], variances
        return lax.while_loop(lambda state: (state[0] < most) & (state[1] >= 0), add, start)[2]

    parents = each(of_variable, jnp.arange(dim), width=512)
    return Residuals(order, parents, jnp.zeros(parents.shape, covariance.dtype))


def _spanning_order(covariance: Float[Array, "d d"]) -> Int[Array, " d"]:
    """List the variables as they join a maximum spanning tree. Its root is the most correlated one."""
    precisions = 1 / jnp.diagonal(covariance)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        j, nearest = state
        strengths = covariance[j] ** 2 * precisions * precisions[j]
        nearest = jnp.where(nearest < 0, nearest, jnp.fmax(nearest, strengths)).at[j].set(-1)
        return (jnp.argmax(nearest), nearest), j.astype(jnp.int32)

    root = jnp.argmax(jnp.sum(covariance**2 * precisions[None], axis=1) * precisions)
    return lax.scan(step, (root, jnp.zeros_like(precisions)), length=len(covariance))[1]


def regressed(links: Residuals, covariances: Float[Array, "d m+1 m+1"]) -> tuple[Residuals, Float[Array, " d"]]:
    """Return the slopes of least squares and the noise's spreads, from the covariances of parents and child."""
    is_real = jnp.pad(links.parents >= 0, ((0, 0), (0, 1)), constant_values=True)
    identity = jnp.eye(is_real.shape[1], dtype=covariances.dtype)[None]
    own = jnp.where(is_real[:, :, None] & is_real[:, None], covariances, identity)
    last = jax.vmap(lambda matrix: inverse_factor(lower_factor(matrix))[-1])(own)
    return links._replace(slopes=-last[:, :-1] / last[:, -1:]), 1 / last[:, -1]

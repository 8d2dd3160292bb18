"""Maximising a likelihood in one parameter."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcop.core.status import status_of
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.newton import Optimum, Quadratic, maximize, second_order, unpack

Logliks = Callable[[Array], Float[Array, " n"]]


def line_search(
    logliks: Logliks, sample: Sample, start: Array | float, lower: Array | float, upper: Array | float
) -> Optimum:
    def quadratic(x: Array) -> Quadratic:
        return unpack(jnp.stack(second_order(lambda x: sample.total(logliks(x)), [x[0]])), 1)

    return maximize(
        quadratic, *(jnp.full(1, x, sample.dtype) for x in (start, lower, upper)), size=sample.nobs * sample.dim
    )


def best_df(logliks: Logliks, sample: Sample, start: Array, box: tuple[float, float]) -> tuple[Array, Array]:
    """Return the degrees of freedom and a status. The likelihood is nearer to quadratic in their reciprocal."""
    optimum = line_search(lambda x: logliks(-1 / x), sample, -1 / start, *(-1 / end for end in box))
    return -1 / optimum.x[0], status_of(optimum)

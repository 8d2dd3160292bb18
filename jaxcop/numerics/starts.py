"""Searching from several starts, and keeping the best."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop.numerics.newton import Optimum
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import take


def best_from(search: Callable[[Array, Array | None], Optimum], starts: Float[Array, "starts p"]) -> Optimum:
    """The best of ``search(start, known)``. Taken in turn, each is told the optima found so far, to end sooner."""

    def in_turn(known: Array, start: Array) -> tuple[Array, Optimum]:
        optimum = search(start, known)
        return jnp.concatenate([jnp.where(optimum.converged, optimum.x, jnp.nan)[None], known[:-1]]), optimum

    if is_wide():
        optima = jax.vmap(lambda start: search(start, None))(starts)
    else:
        optima = lax.scan(in_turn, jnp.full_like(starts, jnp.nan), starts)[1]
    return take(optima, first_best(merit(optima)))


def merit(optimum: Optimum) -> Array:
    """Its value, a little less if it did not converge."""
    return optimum.value - 1e-4 * (~optimum.converged).astype(optimum.value.dtype)


def first_best(merits: Float[Array, " starts"]) -> Array:
    """The first of those that are the highest but for rounding, so that every device picks the same one."""
    merits = jnp.where(jnp.isnan(merits), -jnp.inf, merits)
    return jnp.argmax(merits >= merits.max() - 1e-7)

"""Fixed rules on [0, 1]."""

from collections.abc import Callable, Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcop.numerics.probability import Probability
from jaxcop.runtime.route import is_wide


@cache
def tanh_sinh(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, their distances from 1, and weights. They crowd at both ends, where copulas change fastest."""
    t = np.linspace(-3.1, 3.1, count)
    odds = np.exp(np.pi * np.sinh(t))
    nodes = odds / (1 + odds)
    remainders = 1 / (1 + odds)
    weights = np.cosh(t) * nodes * remainders
    return nodes, remainders, weights / weights.sum()


@cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def summed(
    term: Callable[..., Array], rule: Sequence[np.ndarray | Array], dtype: DTypeLike, at_once: bool = True
) -> Array:
    """Add up a term per node of a rule. With ``at_once``, the wide route takes no loop over them."""
    parts = [jnp.asarray(part, dtype) for part in rule]
    if at_once and is_wide():
        return jnp.sum(jax.vmap(term)(*parts), axis=0)
    shape = jax.eval_shape(term, *(part[0] for part in parts)).shape
    return lax.scan(lambda total, node: (total + term(*node), None), jnp.zeros(shape, dtype), parts)[0]


def between(low: Probability, high: Probability, node: Array, remainder: Array) -> tuple[Probability, Array]:
    """A node of `tanh_sinh` moved to the interval from ``low`` to ``high``, and that interval's width."""
    width = jnp.where(low.signed > 0, high.value - low.value, high.signed - low.signed)
    return Probability.from_tails(low.value + width * node, high.complement.value + width * remainder), width

"""Finding out whether an estimator may be given rows of weight 0."""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.core.estimator import Estimator
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.tracing import host, is_concrete
from jaxcop.runtime.xla import on_host

_LEFT_OUT = 3
"""One row in so many is left out."""


def ignores_padding(estimator: Estimator, table: Float[Array, "n ..."]) -> bool:
    """Take the estimator's word for it. One that gives none is tried on this sample, with and without padding."""
    if estimator.honours_weights:
        return True
    if not on_host() or not is_concrete((estimator, table)):
        return False
    real = len(table) - len(table) // _LEFT_OUT
    weights = host((np.arange(len(table)) < real).astype(table.dtype))
    padded = _figures(estimator, table, weights)
    plain = _figures(estimator, table[:real], weights[:real])
    tolerance = np.finfo(table.dtype).eps ** 0.35

    def agree(one: Array, other: Array) -> bool:
        return one.shape == other.shape and np.allclose(one, other, tolerance, tolerance, equal_nan=True)

    return all(map(agree, padded, plain))


@compiled()
def _figures(estimator: Estimator, table: Float[Array, "n ..."], weights: Float[Array, " n"]) -> list[Array]:
    return jax.tree.leaves(estimator.fit(table, weights).padded_model)

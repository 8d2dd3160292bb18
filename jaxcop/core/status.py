"""How a fit ended."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.numerics.newton import Optimum


class Status(IntEnum):
    """A `Status` says how a fit ended, from best to worst. A model with several parts reports the worst of theirs."""

    CONVERGED = 0
    AT_BOUND = 1
    IGNORES_SHOCKS = 2
    STEP_LIMIT = 3
    STALE = 4
    DEGENERATE = 5
    UNSTABLE = 6
    TOO_SHORT = 7

    @property
    def message(self) -> str:
        """Tell what it means, and what to try."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.AT_BOUND: "converged with a parameter on its bound, where standard errors do not apply",
    Status.IGNORES_SHOCKS: (
        "converged to a variance that ignores shocks (alpha near 0); "
        "rule that out with min_alpha, as in jc.GarchEstimator(min_alpha=0.03)"
    ),
    Status.STEP_LIMIT: "stopped before converging; try a simpler model or more data",
    Status.STALE: "stale series (most returns are zero); drop it or use a lower frequency",
    Status.DEGENERATE: "degenerate data (missing, out of range, constant or duplicated columns); the results are NaN",
    Status.UNSTABLE: "the volatility filter is unstable, or its forecast out of all proportion; try a simpler model",
    Status.TOO_SHORT: "too few returns in the window, as around a listing; hold none of the asset on those days",
}


def status_of(optimum: Optimum) -> Array:
    reached = jnp.where(optimum.at_bound, Status.AT_BOUND.value, Status.CONVERGED.value)
    status = jnp.where(optimum.converged, reached, Status.STEP_LIMIT.value)
    return jnp.where(jnp.isfinite(optimum.value), status, Status.DEGENERATE.value).astype(jnp.int32)


def flagged(status: Array, condition: Array | bool, flag: Status) -> Array:
    return jnp.where(condition, jnp.maximum(status, flag.value), status).astype(jnp.int32)


def describe_failures(codes: ArrayLike, noun: str) -> str:
    found = np.asarray(codes)
    counts = {status: np.sum(found == status) for status in Status if status >= Status.STEP_LIMIT}
    return "; ".join(f"{n} of {found.size} {noun}: {status.message}" for status, n in counts.items() if n)

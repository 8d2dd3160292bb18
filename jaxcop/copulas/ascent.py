"""Maximising a likelihood over all of a model's parameters at once."""

import time
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcop.core.fit import Fit, M
from jaxcop.core.likelihood import Likelihood
from jaxcop.core.module import assemble
from jaxcop.core.slots import search_scale
from jaxcop.core.status import status_of
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.implicit import at_maximum_of
from jaxcop.numerics.lbfgs import Ascent, Search, advanced
from jaxcop.numerics.newton import Optimum
from jaxcop.runtime.batching import progress_bar
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.room import summed_by_blocks
from jaxcop.runtime.tracing import host
from jaxcop.runtime.xla import on_host

_SECONDS_A_REPORT = 0.5


@final
class JointFit(Fit[M]):
    """A `JointFit` is a `Fit` of all the parameters at once.

    Attributes
    ----------
    steps
        How many the optimiser took.
    lasso
        The penalty that was given or chosen, or 0.
    """

    steps: Array = None  # type: ignore[assignment]
    lasso: Array = None  # type: ignore[assignment]


class Climb(NamedTuple):
    """A `Climb` holds a likelihood and a box. Points are on the scale that is searched."""

    model: Likelihood[Sample]
    data: Sample
    starts: Float[Array, "2 slots"]
    low: Float[Array, " slots"]
    high: Float[Array, " slots"]
    reciprocal: Bool[Array, " slots"]
    limits: Float[Array, "2 slots"]
    """The box on the parameters' own scale, to which a result is rounded."""
    leaders: Int[Array, " slots"] | None = None
    """The slot whose value each one takes."""
    prices: Float[Array, " slots"] | None = None
    """Of a linear penalty."""

    @staticmethod
    def of(
        given: Likelihood[Sample],
        other: Likelihood[Sample],
        data: Sample,
        held: Array | np.ndarray | bool = False,
        leaders: Array | None = None,
    ) -> "Climb":
        """Start from the better of two models of one form."""
        model = given._unconstrained()
        values, lower, upper, reciprocal = slots = model.slots(data.dtype)
        free = slots.used & ~jnp.asarray(held)
        # A given value outside its box widens it, so that the result is never below the start.
        limits = jnp.where(
            free[None], jnp.stack([jnp.minimum(lower, values), jnp.maximum(upper, values)]), values[None]
        )
        starts = jnp.clip(jnp.stack([other.slots(data.dtype).values, values]), limits[:1], limits[1:])
        starts = search_scale(starts, reciprocal[None])
        low, high = search_scale(limits, reciprocal[None])
        if leaders is not None:
            is_leader = leaders == np.arange(len(values))
            low, high = low.at[leaders].max(low), high.at[leaders].min(high)
            means = (0 * starts).at[:, leaders].add(starts) / jnp.maximum(jnp.bincount(leaders, length=len(low)), 1)[
                None
            ]
            starts = jnp.where(is_leader[None], jnp.clip(means, low[None], high[None]), 0)
            low, high = jnp.where(is_leader, low, 0), jnp.where(is_leader, high, 0)
        return Climb(model, data, starts, low, high, reciprocal, limits, leaders)

    def values_at(self, x: Float[Array, " slots"]) -> Float[Array, " slots"]:
        return search_scale(x if self.leaders is None else x[self.leaders], self.reciprocal)

    def model_at(self, x: Float[Array, " slots"]) -> Likelihood[Sample]:
        return self.model.with_values(jnp.clip(self.values_at(x), *self.limits))._unconstrained(False)

    def loglik(self, x: Array, weights: Array, data: Sample | None = None) -> Array:
        return jnp.sum(weights * self.model.with_values(self.values_at(x)).row_logliks(data or self.data))

    def with_gradient(self, x: Array, weights: Array) -> tuple[Array, Array]:
        rows = weights, self.data.by_row
        value, gradient = summed_by_blocks(
            lambda own: jax.value_and_grad(self.loglik)(x, *own), rows, self.data.extent.rows
        )
        if self.prices is None:
            return value, gradient
        prices = self.prices * (jnp.sum(weights) / jnp.sum(self.data.row_weights))
        return value - jnp.sum(prices * x), gradient - prices

    def searched(self, max_steps: Array | int) -> Search:
        """Run L-BFGS. Outside a trace it comes back often, to show its progress and to heed Ctrl-C."""
        search = _first(self.starts)
        if not on_host():
            return _advanced(self, search, jnp.int32(max_steps))
        with progress_bar(None, None, "joint fit, steps") as bar:
            done, stride = 0, 1
            while done < max_steps:
                began, wanted = time.perf_counter(), min(done + stride, int(max_steps))
                search = jax.device_get(_advanced(self, search, host(np.int32(wanted))))
                if search.climbed < wanted:
                    break
                bar.set_postfix_str(f"log-likelihood {search.best.value:,.3f}", refresh=False)
                bar.update(wanted - done)
                done, stride = wanted, stride * (1 + (time.perf_counter() - began < _SECONDS_A_REPORT))
        return search

    def fit_at(self, best: Ascent, steps: Array, count: Array) -> JointFit:
        """``count`` is the number of parameters before any were held or tied."""
        x, loglik, weights = best.x, best.value, self.data.row_weights
        if not self.data.has_room:  # or nothing will differentiate it
            x, loglik = at_maximum_of(lambda x: self.loglik(x, weights), x, loglik, self.low, self.high)
        is_free = self.low < self.high
        at_bound = jnp.any(is_free & ((x <= self.low) | (x >= self.high)))
        status = status_of(Optimum(x, loglik, best.converged, at_bound, loglik))
        count = count - jnp.sum(self.model.slots(x.dtype).used & ~is_free)
        return as_joint(Fit(self.model_at(x), loglik, jnp.sum(weights), count, status), steps)


def as_joint(fit: Fit, steps: Array | int, lasso: Array | float = 0) -> JointFit:
    extras = {"steps": jnp.asarray(steps, jnp.int32), "lasso": jnp.asarray(lasso, fit.loglik.dtype)}
    return assemble(JointFit, **vars(fit) | extras)


@compiled()
def ended(climb: Climb, search: Search, count: Array) -> JointFit:
    return climb.fit_at(search.result(climb.low, climb.high), jnp.maximum(search.climbed, 0), count)


@compiled()
def _first(starts: Float[Array, "2 slots"]) -> Search:
    return Search.first(starts[0])


@compiled()
def _advanced(climb: Climb, search: Search, max_steps: Array) -> Search:
    return advanced(search, climb.with_gradient, climb.data.row_weights, climb.starts, climb.low, climb.high, max_steps)

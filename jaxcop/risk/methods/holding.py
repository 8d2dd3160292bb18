"""Holding some assets in place on the first simulated day."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxcop.copulas.base import Copula
from jaxcop.distributions.base import Distribution
from jaxcop.margins.process import Process
from jaxcop.numerics.elementary import tiny
from jaxcop.numerics.probability import Probability, select
from jaxcop.risk.days import Window
from jaxcop.risk.methods.base import Simulation
from jaxcop.runtime.mapping import each


class Held(NamedTuple):
    marked: Bool[Array, " d"]
    probabilities: Probability
    residuals: Float[Array, " d"] | None
    """Those that make each shock, or NaN."""
    at_or_below: bool

    @staticmethod
    def of(simulation: Simulation, window: Window, margins: Process, laws: Distribution, states: PyTree) -> "Held":
        quantiles = jnp.asarray(simulation.held)
        held = Held(~jnp.isnan(quantiles), Probability.of(quantiles), None, simulation.settings.at_or_below)
        if simulation.shocks is None:
            return held
        rarest_seen = 1 / (window.length.astype(quantiles.dtype) + 1)

        def asset(model: Process, law: Distribution, state: PyTree, shock: Array) -> tuple[Array, Probability]:
            mean, volatility = model.moments(state)
            z = (shock - mean) / volatility
            harmless = jnp.nan_to_num(z)[None]
            own = law.cdf(harmless)[0]
            fitted = model.innovation.cdf(harmless)[0]
            # Beyond the window's residuals their own law may end, and the fitted one says how rare the shock is.
            least = jnp.clip(jnp.abs(fitted.signed), tiny(z.dtype) ** (1 / 3), rarest_seen)
            return z, select(jnp.abs(own.signed) < least, Probability(jnp.copysign(least, fitted.signed)), own)

        residuals, shocked = each(asset, margins, laws, states, simulation.shocks)
        probabilities = select(jnp.isnan(simulation.shocks), held.probabilities, shocked)
        return held._replace(probabilities=probabilities, residuals=residuals)

    def residuals_on(self, step: Array) -> Float[Array, " d"] | None:
        return None if self.residuals is None else jnp.where(step == 0, self.residuals, jnp.nan)

    def draw(self, copula: Copula, noise: Probability, step: Array) -> Probability:
        marked = self.marked & (step == 0)
        given = self.probabilities[:, None]
        given = Probability.of(given.value * noise.value) if self.at_or_below else given
        return copula.from_noise_given(select(marked[:, None], given, noise), marked)

"""Holding some assets in place on the first simulated day."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcop.copulas.base import Copula
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.normal import Normal
from jaxcop.margins.process import Process
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.probability import Probability, select
from jaxcop.risk.days.window import Window
from jaxcop.risk.methods.contract import Simulation
from jaxcop.risk.methods.news import News
from jaxcop.runtime.mapping import each

_EDGE = 0.025
"""The copula is asked about shocks up to this tail probability, where the window still has days to say."""


class Today(NamedTuple):
    """A `Today` holds the models, and what they have made of the window."""

    margins: Process
    innovations: Distribution
    margin_states: PyTree
    residuals: Float[Array, "d n"] | None


class Shift(NamedTuple):
    """A `Shift` carries each path's residuals from the shocks that the copula was given to the real ones."""

    added: Float[Array, "d paths"]
    times: Float[Array, "d paths"]


class _Shocks(NamedTuple):
    """Each explanation of the shocks: that so many of the smallest are the market's, as in `News`.

    The market's are scaled back until none is beyond the edge, and the copula is given those. The others' response is
    then extended in a straight line. Its variance grows in proportion too, unless the innovations are normal.
    """

    residuals: Float[Array, " d"]
    """Those that make each shock, or NaN."""
    places: Int[Array, " d"]
    """Each asset's place in the order of the news."""
    news: News
    reaches: Float[Array, " d+1"]
    """How many times beyond the edge the market's shocks are."""
    at_edge: Probability

    @staticmethod
    def of(shocks: Float[Array, " d"], window: Window, today: Today) -> "_Shocks":
        def asset(model: Process, law: Distribution, state: PyTree, shock: Array) -> tuple[Array, Array]:
            mean, volatility = model.moments(state)
            z = (shock - mean) / volatility
            edge = law.quantile(Probability(jnp.where(z > 0, -_EDGE, _EDGE).astype(z.dtype)[None]))[0]
            return z, jnp.maximum(jnp.nan_to_num(z / edge), 1)

        z, reaches = each(asset, today.margins, today.innovations, today.margin_states, shocks)
        order = jnp.argsort(jnp.abs(z))
        count = jnp.sum(~jnp.isnan(z))
        news = News.of(jnp.asarray(today.residuals)[order], window.observed[order], jnp.nan_to_num(z)[order], count)
        if isinstance(today.margins.innovation, Normal):  # they have no jumps
            news = news._replace(chances=(jnp.arange(len(z) + 1) == count).astype(z.dtype))
        reaches = jnp.maximum.accumulate(jnp.pad(reaches[order], (1, 0), constant_values=1))
        at_edge = each(lambda law, z: law.cdf(z / reaches), today.innovations, jnp.nan_to_num(z))
        return _Shocks(z, jnp.argsort(order), news, reaches, at_edge)

    def explained(self, noise: Probability) -> tuple[Int[Array, " paths"], Probability]:
        """Choose each path's explanation by the noise of the largest shock, and give noise that is uniform again."""
        is_largest = self.places == jnp.sum(~jnp.isnan(self.residuals)) - 1
        drawn = jnp.sum(jnp.where(is_largest[:, None], noise.value, 0), axis=0)
        ends = jnp.cumsum(self.news.chances[::-1])
        margin = eps(drawn.dtype)
        drawn = jnp.clip(drawn, margin, 1 - margin) * ends[-1]
        chosen = jnp.sum(ends[:, None] < drawn[None], axis=0)
        again = jnp.clip((ends[chosen] - drawn) / self.news.chances[::-1][chosen], margin, 1 - margin)
        return len(self.places) - chosen, select(is_largest[:, None], Probability.of(again[None]), noise)

    def probabilities(self, markets: Int[Array, " paths"], scores: Float[Array, "d paths"]) -> Probability:
        """Return what the copula is told. An asset with news of its own has an ordinary day, given the market's."""
        is_market = self.places[:, None] < markets[None]
        white = self.news.whitened[self.places][:, None] / self.reaches[markets][None]
        ordinary = matmul(self.news.factor[self.places][:, self.places], jnp.where(is_market, white, scores))
        return select(is_market, self.at_edge[:, markets], Probability.from_normal_score(ordinary))


class Held(NamedTuple):
    marked: Bool[Array, " d"]
    probabilities: Probability
    at_or_below: bool
    shocks: _Shocks | None = None
    shifts: Shift | None = None
    """A column for each explanation of the shocks."""

    @staticmethod
    def of(simulation: Simulation, window: Window, today: Today, copula: Copula | None) -> "Held":
        quantiles = jnp.asarray(simulation.held)
        held = Held(~jnp.isnan(quantiles), Probability.of(quantiles), simulation.settings.at_or_below)
        if simulation.shocks is None:
            return held
        shocks = _Shocks.of(simulation.shocks, window, today)
        held = held._replace(shocks=shocks)
        markets = np.arange(len(quantiles) + 1)
        medians = Probability.of(jnp.full((len(quantiles), len(markets)), 0.5, quantiles.dtype))
        u = held._in_place(medians, jnp.asarray(markets))
        u = u if copula is None else copula._from_noise_given(u, held.marked)
        centres = each(lambda law, u: law.quantile(u), today.innovations, u)
        reaches = shocks.reaches[None]
        times = jnp.ones_like(reaches) if isinstance(today.margins.innovation, Normal) else jnp.sqrt(reaches)
        added = (reaches - times) * centres - (reaches - 1) * centres[:, :1]
        is_shocked = ~jnp.isnan(shocks.residuals)[:, None]
        shifts = Shift(jnp.where(is_shocked, shocks.residuals[:, None], added), jnp.where(is_shocked, 0, times))
        return held._replace(shifts=shifts)

    def placed(self, noise: Probability, step: Array) -> tuple[Probability, Shift | None]:
        """On the first day, put each held asset's probability in the place of its noise."""
        if self.shocks is None or self.shifts is None:
            return select(step == 0, self._in_place(noise, None), noise), None
        markets, own = self.shocks.explained(noise)
        added, times = (part[:, markets] for part in self.shifts)
        shift = Shift(jnp.where(step == 0, added, 0), jnp.where(step == 0, times, 1))
        return select(step == 0, self._in_place(own, markets), noise), shift

    def draw(self, copula: Copula, placed: Probability, step: Array) -> Probability:
        return copula._from_noise_given(placed, self.marked & (step == 0))

    def _in_place(self, noise: Probability, markets: Int[Array, " paths"] | None) -> Probability:
        given = self.probabilities[:, None]
        given = Probability.of(given.value * noise.value) if self.at_or_below else given
        if self.shocks is not None and markets is not None:
            shocked = self.shocks.probabilities(markets, noise.normal_score)
            given = select(jnp.isnan(self.shocks.residuals)[:, None], given, shocked)
        return select(self.marked[:, None], given, noise)

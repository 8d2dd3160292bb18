"""Holding some assets in place on the first simulated day."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from jaxcop.copulas.base import Copula
from jaxcop.copulas.conditioning.answers import MANY_DRAWS, resampled
from jaxcop.copulas.conditioning.pools import USABLE
from jaxcop.copulas.conditioning.sampler import POOL, net_for, pool_of
from jaxcop.copulas.conditioning.walk import Condition, Needs, Role, inside
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.normal import Normal
from jaxcop.margins.process import Process
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.random import uniforms
from jaxcop.numerics.span import Span
from jaxcop.risk.days.window import Window
from jaxcop.risk.methods.contract import Simulation
from jaxcop.risk.methods.news import News
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import cast, poisoned, take

_EDGE = 0.025
"""The copula is asked about shocks up to this tail probability, where the window still has days to say."""


class Today(NamedTuple):
    """A `Today` holds the models, and what they have made of the window."""

    margins: Process
    innovations: Distribution
    margin_states: PyTree
    residuals: Float[Array, "d n"] | None

    def residuals_at(self, u: Probability) -> Float[Array, "d k"]:
        return each(lambda law, u: law.quantile(u), self.innovations, u)


class Shift(NamedTuple):
    """A `Shift` carries each path's residuals from the shocks that the copula was given to the real ones."""

    added: Float[Array, "d paths"]
    times: Float[Array, "d paths"]

    def on(self, step: Array) -> "Shift":
        return Shift(jnp.where(step == 0, self.added, 0), jnp.where(step == 0, self.times, 1))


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
    def of(shocks: Float[Array, " d"], window: Window, today: Today, is_range: Array | bool = False) -> "_Shocks":
        def asset(model: Process, law: Distribution, state: PyTree, shock: Array) -> tuple[Array, Array]:
            mean, volatility = model.moments(state)
            z = (shock - mean) / volatility
            edge = law.quantile(Probability(jnp.where(z > 0, -_EDGE, _EDGE).astype(z.dtype)[None]))[0]
            return z, jnp.maximum(jnp.nan_to_num(z / edge), 1)

        z, reaches = each(asset, today.margins, today.innovations, today.margin_states, shocks)
        order = jnp.argsort(jnp.abs(z))
        count = jnp.sum(~jnp.isnan(z))
        news = News.of(jnp.asarray(today.residuals)[order], window.observed[order], jnp.nan_to_num(z)[order], count)
        if isinstance(today.margins.innovation, Normal):  # they have no jumps, and a range needs no scaling back
            news = news._replace(chances=(jnp.arange(len(z) + 1) == count).astype(z.dtype))
            reaches = jnp.where(is_range, 1, reaches)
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

    def shifts(
        self, centres: Float[Array, "d k"], calm: Float[Array, "d 1"], markets: Int[Array, " k"], today: Today
    ) -> Shift:
        """``centres`` are the typical residuals under some explanations, and ``calm`` those with no market shock."""
        reaches = self.reaches[markets][None]
        times = jnp.ones_like(reaches) if isinstance(today.margins.innovation, Normal) else jnp.sqrt(reaches)
        added = (reaches - times) * centres - (reaches - 1) * calm
        is_shocked = ~jnp.isnan(self.residuals)[:, None]
        return Shift(jnp.where(is_shocked, self.residuals[:, None], added), jnp.where(is_shocked, 0, times))

    def probabilities(self, markets: Int[Array, " paths"], scores: Float[Array, "d paths"]) -> Probability:
        """Return what the copula is told. An asset with news of its own has an ordinary day, given the market's."""
        is_market = self.places[:, None] < markets[None]
        white = self.news.whitened[self.places][:, None] / self.reaches[markets][None]
        ordinary = matmul(self.news.factor[self.places][:, self.places], jnp.where(is_market, white, scores))
        return select(is_market, self.at_edge[:, markets], Probability.from_normal_score(ordinary))


class Held(NamedTuple):
    """`Held` serves a stress that the copula meets exactly, by a map from each path's noise."""

    condition: Condition
    has_copula: bool
    shocks: _Shocks | None = None
    shifts: Shift | None = None
    """A column for each explanation of the shocks."""

    @staticmethod
    def of(simulation: Simulation, window: Window, today: Today, copula: Copula | None) -> "Held":
        held = Held(_condition_of(simulation), copula is not None)
        if simulation.shocks is None:
            return held
        shocks = _Shocks.of(simulation.shocks, window, today)
        held = held._replace(shocks=shocks)
        dim = len(simulation.shocks)
        markets = jnp.arange(dim + 1)
        u = held._in_place(Probability.of(jnp.full((dim, dim + 1), 0.5, simulation.shocks.dtype)), markets)
        centres = today.residuals_at(u if copula is None else held._drawn(copula, u))
        return held._replace(shifts=shocks.shifts(centres, centres[:, :1], markets, today))

    def first_day(self, copula: Copula | None, noise: Probability) -> tuple[Probability, Shift | None]:
        noise, markets, shift = noise[: len(self.condition.roles)], None, None
        if self.shocks is not None and self.shifts is not None:
            markets, noise = self.shocks.explained(noise)
            shift = take(self.shifts, np.s_[:, markets])
        placed = self._in_place(noise, markets)
        return placed if copula is None else self._drawn(copula, placed), shift

    def _drawn(self, copula: Copula, placed: Probability) -> Probability:
        span = select(self.condition.is_fixed[:, None], Span(placed, placed), self.condition.span)
        return copula._walk(self.condition._replace(span=span), None, Needs(densities=False)).draw(placed).u

    def _in_place(self, noise: Probability, markets: Int[Array, " paths"] | None) -> Probability:
        """Put each fixed asset's probability in the place of its noise."""
        given = self.condition.span.upper
        if self.shocks is not None and markets is not None:
            shocked = self.shocks.probabilities(markets, noise.normal_score)
            given = select(jnp.isnan(self.shocks.residuals)[:, None], given, shocked)
        if not self.has_copula:
            noise = select(self.condition.is_ranged[:, None], inside(self.condition.span, noise)[0], noise)
        return select(self.condition.is_fixed[:, None], given, noise)


class Sampled(NamedTuple):
    """`Sampled` serves any other stress, with the first day of each path from the sampler.

    A range of returns is explained as its median would be. The copula is told that range, scaled back in probability.
    """

    u: Probability
    shift: Shift | None = None

    @staticmethod
    def of(simulation: Simulation, window: Window, today: Today, copula: Copula | None, paths: int) -> "Sampled":
        condition = _condition_of(simulation)
        keys = jax.random.split(jax.random.fold_in(simulation.key, simulation.settings.horizon + 1))
        if simulation.shocks is None:
            return Sampled(_drawn(copula, condition, keys[0], paths))
        is_shocked = ~jnp.isnan(simulation.shocks)
        is_range = is_shocked & condition.is_ranged
        real, medians = _ranges_of_returns(simulation, today, is_range)
        shocks = _Shocks.of(jnp.where(is_range, medians, simulation.shocks), window, today, is_range)
        noise = uniforms(keys[1], jnp.arange(paths), len(is_range), medians.dtype)
        markets, shares = shocks.explained(noise)

        def under(
            count: Array, state: tuple[Probability, Array, Probability]
        ) -> tuple[Probability, Array, Probability]:
            """Draw with so many of the shocks as the market's. The copula is not told the others."""
            is_told = is_shocked & (shocks.places < count)
            typical = shocks.at_edge[:, count][:, None]
            span = select(is_range[:, None], _moved_to(typical, real), Span(typical, typical))
            roles = jnp.where(is_shocked & ~is_told, Role.FREE.value, condition.roles)
            u = _drawn(copula, Condition(roles, select(is_shocked[:, None], span, condition.span)), keys[0], paths)
            inner = Probability.of(jnp.clip(Span(u, span.lower).width / span.width, 0, 1))
            is_own = (markets == count)[None]
            drawn, scores, shares = state
            scores = scores.at[:, count].set(u.normal_score.mean(axis=1))
            return select(is_own, u, drawn), scores, select(is_own & (is_told & is_range)[:, None], inner, shares)

        def if_needed(count: Array, state: tuple) -> tuple:
            return lax.cond((count == 0) | jnp.any(markets == count), partial(under, count), lambda state: state, state)

        start = noise, jnp.zeros((len(is_range), len(is_range) + 1), medians.dtype), shares
        u, scores, shares = lax.fori_loop(0, is_shocked.sum() + 1, if_needed, start)
        centres = today.residuals_at(Probability.from_normal_score(scores))
        shift = shocks.shifts(centres[:, markets], centres[:, :1], markets, today)
        in_ranges = today.residuals_at(inside(real, shares)[0])
        return Sampled(u, shift._replace(added=jnp.where(is_range[:, None], in_ranges, shift.added)))

    def first_day(self, copula: Copula | None, noise: Probability) -> tuple[Probability, Shift | None]:
        return self.u, self.shift


def _condition_of(simulation: Simulation) -> Condition:
    """An asset with a shock has its role, and as yet any probability."""
    quantiles = jnp.asarray(simulation.held)
    roles = jnp.where(jnp.isnan(quantiles), Role.FREE.value, Role.FIXED.value)
    ends = jnp.stack([jnp.nan_to_num(quantiles, nan=0.5)] * 2)
    if simulation.ranges is None:
        return Condition.of(roles, ends)
    is_range = ~jnp.isnan(simulation.ranges)
    ends = jnp.where(is_range, jnp.clip(simulation.ranges, 0, 1), ends)
    return Condition.of(jnp.where(is_range[0], Role.RANGED.value, roles), ends)


def _ranges_of_returns(simulation: Simulation, today: Today, is_range: Array) -> tuple[Span, Float[Array, " d"]]:
    """Return each asset's range as (d, 1) probabilities, and the median return in it."""

    def asset(model: Process, law: Distribution, state: PyTree, ends: Array) -> tuple[Span, Array]:
        mean, volatility = model.moments(state)
        inner = law.cdf((jnp.where(jnp.isfinite(ends), ends, 0) - mean) / volatility)
        p = select(jnp.isfinite(ends), inner, Probability.of(jnp.clip(ends, 0, 1)))
        span = Span(p[:1], p[1:])
        return span, mean + volatility * law.quantile(span.middle)[0]

    whole = jnp.array([jnp.inf, -jnp.inf], jnp.asarray(simulation.shocks).dtype)[:, None]
    ends = jnp.where(is_range[None], whole if simulation.ranges is None else simulation.ranges, whole)
    return each(asset, today.margins, today.innovations, today.margin_states, ends.T)


def _moved_to(middle: Probability, span: Span) -> Span:
    """Stretch a range from its nearer end of the unit line, so that it has this middle."""
    is_high = span.middle.signed < 0
    own, middle = span.reflected_if(is_high), middle.reflected_if(is_high)
    ends = (Probability.of(jnp.minimum(end.value * (middle.value / own.middle.value), 1)) for end in own)
    return Span(*ends).reflected_if(is_high)


def _drawn(copula: Copula | None, condition: Condition, key: Array, paths: int) -> Probability:
    """Return (d, paths) draws, which are NaN if the sampler fails."""
    dtype = condition.span.upper.signed.dtype
    if copula is None:
        noise = uniforms(key, jnp.arange(paths), len(condition.roles), dtype)
        return select(condition.is_held[:, None], inside(condition.span, noise)[0], noise)
    law = copula._law()
    roles = law.spread(condition.roles, Role.FREE.value)
    condition = Condition(roles, jax.tree.map(lambda end: law.spread(end.T, 0.5).T, condition.span))
    walk = law.copula._walk(condition, None, Needs())
    goal = cast(MANY_DRAWS, dtype)

    def of_pool(key: Array) -> Array:
        pool = pool_of(walk, condition, jnp.asarray(net_for(law.copula.dim)), goal, key)
        return poisoned(resampled(pool, POOL)[law.places], ~(pool.progress >= USABLE))

    pools = each(of_pool, jax.random.split(key, -(-paths // POOL)))
    return Probability.of(pools.swapaxes(0, 1).reshape(copula.dim, -1)[:, :paths])

"""From the assets' log returns to what a portfolio gains."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcop.numerics.elementary import matmul
from jaxcop.prices.units import UNITS, Units
from jaxcop.risk.days.history import booked_on, unlisted
from jaxcop.runtime.tracing import host, library
from jaxcop.runtime.xla import hoisted

Compounding = Units | None
Revalue = Callable[[Float[Array, " d"]], Array]
_LEAST_WORTH = 1e-9
_BASIS_POINTS = 1e4
_LARGEST_RISE = 9.0
"""A price rises at most 8,000-fold. The farthest draw from a Pareto tail could otherwise overflow."""


class Terms(NamedTuple):
    """`Terms` names the positions that are not plain amounts of the base currency."""

    yields: tuple[int, ...] = ()
    """The position in each of these columns is a DV01: what it loses if the yield rises by a basis point."""
    rates: tuple[tuple[int, int, int], ...] = ()
    """An asset, the column of the exchange rate that converts its profit, and the power of that rate: 1 or -1."""

    def of_columns(self, columns: Int[np.ndarray, " some"]) -> "Terms":
        new = {int(j): i for i, j in enumerate(columns)}
        rates = tuple((new[j], new[rate], power) for j, rate, power in self.rates if j in new and rate in new)
        return Terms(tuple(new[j] for j in self.yields if j in new), rates)

    def updated(self, later: "Terms") -> "Terms":
        rates = {own[0]: own for own in (*self.rates, *later.rates)}
        return Terms(later.yields, tuple(sorted(rates.values())))

    def powers(self, dim: int, dtype: np.dtype) -> Float[np.ndarray, "d d"]:
        """Return the power of each column, in the rows, that converts each asset."""
        powers = np.zeros((dim, dim), dtype)
        for j, rate, power in self.rates:
            powers[rate, j] = power
        return powers

    def unit_profits(self, moves: Array) -> Array:
        """Return the profit of a position of 1 in each column, from moves as decimals."""
        xp = library(moves)
        dim = moves.shape[-1]
        profits = xp.expm1(xp.minimum(moves, _LARGEST_RISE))
        if self.yields:
            is_yield = np.broadcast_to(np.isin(np.arange(dim), self.yields), moves.shape)
            profits = xp.where(is_yield, -_BASIS_POINTS * moves, profits)
        if self.rates:
            powers = self.powers(dim, moves.dtype)
            sources = np.abs(powers).argmax(axis=0)
            profits = profits * xp.exp(moves[..., sources] * np.broadcast_to(powers.sum(axis=0), moves.shape))
        return profits


PLAIN = Terms()


@dataclass(frozen=True)
class Valuation:
    """Its gains are a weighted sum of log returns, the portfolio's exact log return, or a profit in money."""

    compounding: Compounding = None
    in_money: bool = False
    revalue: Revalue | None = None
    terms: Terms = PLAIN

    @property
    def is_linear(self) -> bool:
        return self.compounding is None and self.revalue is None

    @property
    def can_be_ruined(self) -> bool:
        return self.compounding is not None and not self.in_money

    def parts(self, returns: Array, weights: Array) -> Array:
        """Give each asset's part of the gain, along the last axis. With exact compounding the rest is cash."""
        xp = library(returns, weights)
        if self.compounding is None:
            return self._with_revalued(returns * weights, returns)
        unit = UNITS[self.compounding]
        parts = weights * self.terms.unit_profits(returns / unit)
        if self.in_money:
            return self._with_revalued(parts, returns)
        gain = parts.sum(axis=-1, keepdims=True)
        safe = xp.where(gain == 0, 1, gain)
        # A leveraged portfolio can lose everything, and then has no log return: count it as keeping a billionth.
        return unit * parts * xp.where(gain == 0, 1, xp.log(xp.maximum(1 + safe, _LEAST_WORTH)) / safe)

    def past_gains(self, returns: Array, weights: Array, unknown: np.ndarray | bool = False) -> np.ndarray:
        """Return the gains on days with closed markets.

        They are NaN if nothing held trades, or a move is ``unknown``.
        """
        gains = np.asarray(self.parts(host(np.nan_to_num(returns)), weights)).sum(axis=-1)
        needed = self.needed(weights)
        watched = needed | ~needed.any(axis=-1, keepdims=True)
        trades = (~np.isnan(returns) & watched).any(axis=-1)
        return np.where(trades & ~(unknown & needed).any(axis=-1), gains, np.nan)

    def own_history(self, returns: Float[Array, "n d"], weights: Float[Array, " d"]) -> Float[np.ndarray, " n"]:
        """Return a portfolio's past gains as those of one asset, with NaN on the days that it was mostly closed.

        The moves of such a day count on the next. Otherwise a few coins would make a book of stocks look calm on two
        days in seven.
        """
        closed = np.isnan(returns)
        if not closed.any():
            return self.past_gains(returns, weights)
        sizes = np.sum(np.asarray(self.parts(host(np.nan_to_num(returns)), weights[None])) ** 2, axis=0)
        sizes = sizes / np.maximum((~closed).sum(axis=0), 1)
        is_day = closed @ sizes <= sizes.sum() / 2
        is_day[-1] = True
        days = np.flatnonzero(is_day)
        gains = np.full(len(returns), np.nan, returns.dtype)
        gains[days] = self.past_gains(booked_on(returns, days), weights, unlisted(returns)[days])
        return gains

    def needed(self, weights: Array) -> Bool[Array, "... d"]:
        """Mark the assets that the gain depends on."""
        held = (weights != 0) | (self.revalue is not None)
        return held | held @ (self.terms.powers(weights.shape[-1], weights.dtype).T != 0) if self.terms.rates else held

    def ever_needed(self, weights: Float[Array, "portfolios days d"]) -> Bool[np.ndarray, " d"]:
        return np.array(self.needed(without_repeats(weights)).any(axis=(0, 1)))

    def floored_loss(self, scenarios: Float[Array, "d n"], mass: Float[Array, " n"], weights: Array) -> Array:
        """Return the part of the expected loss that comes from scenarios which lose everything."""
        unit = UNITS[str(self.compounding)]
        worth = 1 + matmul(weights, PLAIN.unit_profits(scenarios / unit))
        return -unit * math.log(_LEAST_WORTH) * jnp.sum(jnp.where(worth <= _LEAST_WORTH, mass, 0))

    def splits_by_asset(self, assets: int) -> bool:
        """Check ``revalue``, and tell whether its value has a part for each asset."""
        if self.revalue is None:
            return True
        if not callable(self.revalue):
            raise ValueError(f"revalue must be a function of one day's returns, not {self.revalue!r}.")
        try:
            shape = jax.eval_shape(self._value, jnp.zeros(assets)).shape
        except jax.errors.JAXTypeError as error:
            raise ValueError("revalue is compiled, so write it with jax.numpy, and jnp.where for a branch.") from error
        if shape not in ((), (assets,)):
            raise ValueError(f"revalue must give one value, or one for each of the {assets} assets, not shape {shape}.")
        return bool(shape)

    def frozen(self, example: Float[Array, " d"]) -> Revalue | None:
        """Return ``revalue`` as it is now, whatever becomes of the variables that it reads."""
        if self.revalue is None:
            return None
        return jax.tree.map(np.array, hoisted(lambda returns: self._value(returns), example))

    def _value(self, returns: Float[Array, " d"]) -> Array:
        assert self.revalue is not None
        return jnp.asarray(self.revalue(returns), returns.dtype)

    def _with_revalued(self, parts: Array, returns: Array) -> Array:
        if self.revalue is None:
            return parts
        rows = jnp.reshape(returns, (-1, returns.shape[-1]))
        change = jax.vmap(self._value)(rows) - self._value(jnp.zeros_like(rows[0]))[None]
        # One value for all is spread evenly, and such a forecast shows no contributions.
        change = change if change.ndim == 2 else change[:, None] / rows.shape[1] + jnp.zeros_like(rows)
        return parts + library(parts, change).asarray(change).reshape(returns.shape)


def without_repeats(weights: Array) -> Array:
    """Return the one day that stands for all, if the weights never change."""
    return weights[:, :1] if np.asarray(weights).strides[1] == 0 else weights


def of_days(weights: Array, days: np.ndarray) -> Array:
    some = without_repeats(weights)
    some = some if some.shape[1] == 1 else some[:, days]
    return host(np.broadcast_to(some, (len(weights), len(days), weights.shape[2])))

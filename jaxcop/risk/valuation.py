"""From the assets' log returns to what a portfolio gains."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.numerics.elementary import matmul
from jaxcop.runtime.tracing import host, library

Compounding = Literal["decimal", "percent"] | None
Revalue = Callable[[Float[Array, " d"]], Array]
UNITS = {"decimal": 1.0, "percent": 100.0}
_LEAST_WORTH = 1e-9


@dataclass(frozen=True)
class Valuation:
    """Its gains are a weighted sum of log returns, the portfolio's exact log return, or a profit in money."""

    compounding: Compounding = None
    in_money: bool = False
    revalue: Revalue | None = None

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
        parts = weights * xp.expm1(returns / unit)
        if self.in_money:
            return self._with_revalued(parts, returns)
        gain = parts.sum(axis=-1, keepdims=True)
        safe = xp.where(gain == 0, 1, gain)
        # A leveraged portfolio can lose everything, and then has no log return: count it as keeping a billionth.
        return unit * parts * xp.where(gain == 0, 1, xp.log(xp.maximum(1 + safe, _LEAST_WORTH)) / safe)

    def past_gains(self, returns: Array, weights: Array) -> np.ndarray:
        """Give the gains on days that may have gaps. They are NaN only where a return that counts is missing."""
        gains = np.asarray(self.parts(host(np.nan_to_num(returns)), weights)).sum(axis=-1)
        missing = np.isnan(returns)
        return np.where((missing & self.needed(weights)).any(axis=-1) | missing.all(axis=-1), np.nan, gains)

    def needed(self, weights: Array) -> Bool[Array, "... d"]:
        """Mark the assets that the gain depends on."""
        return (weights != 0) | (self.revalue is not None)

    def is_ruined(self, scenarios: Float[Array, "d n"], count: Array | int, weights: Array) -> Bool[Array, ""]:
        worth = 1 + matmul(weights, jnp.expm1(scenarios / UNITS[str(self.compounding)]))
        return jnp.any((worth <= _LEAST_WORTH) & (jnp.arange(len(worth)) < count))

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

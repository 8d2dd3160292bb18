"""How a model declares its parameters, and how optimisers see them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, final

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxcop.runtime.tracing import library


@final
@dataclass(frozen=True)
class Parameter:
    """A `Parameter` declares one scalar parameter of a family, an innovation law or a volatility model.

    Attributes
    ----------
    box
        The interval that estimators search.
    valid
        The interval that the constructor accepts; by default, the box.
    exclude
        Ends of that interval that are not valid themselves.
    reciprocal
        Search, and build intervals, on the scale of one over the parameter.
    """

    name: str
    box: tuple[float, float]
    valid: tuple[float, float] | None = None
    exclude: tuple[float, ...] = ()
    reciprocal: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        return self.valid or self.box

    @property
    def harmless(self) -> float:
        """Return a small value well inside the box, for a family that is evaluated although it was not chosen."""
        low, high = self.box
        anchor = min(max(low, 0), high)
        return (max(low, anchor - 1) + min(high, anchor + 1)) / 2

    def admits(self, value: Array) -> Bool[Array, "..."]:
        """Tell where a value is valid."""
        low, high = self.limits
        valid = (value >= low) & (value <= high) & (abs(value) < math.inf)
        for end in self.exclude:
            valid = valid & (value != end)
        return valid

    @property
    def interval(self) -> str:
        """Print the valid values."""
        low, high = self.limits
        opening = "(" if low in self.exclude or math.isinf(low) else "["
        closing = ")" if high in self.exclude or math.isinf(high) else "]"
        return f"{opening}{low:g}, {high:g}{closing}"


class Slots(NamedTuple):
    """`Slots` holds a model's parameters as one padded vector. A slot that is not in use has equal bounds."""

    values: Float[Array, " slots"]
    lower: Float[Array, " slots"]
    upper: Float[Array, " slots"]
    reciprocal: Bool[Array, " slots"]
    """Whether the likelihood is closer to quadratic in one over the parameter, as for degrees of freedom."""

    @staticmethod
    def empty(dtype: DTypeLike) -> "Slots":
        nothing = jnp.zeros(0, dtype)
        return Slots(nothing, nothing, nothing, jnp.zeros(0, bool))

    @staticmethod
    def within(values: Float[Array, " slots"], box: tuple[float, float], reciprocal: bool = False) -> "Slots":
        """Make slots that share one box."""
        lower = jnp.full_like(values, box[0])
        upper = jnp.full_like(values, box[1])
        return Slots(values, lower, upper, jnp.full(len(values), reciprocal))

    @staticmethod
    def joined(parts: Sequence["Slots"]) -> "Slots":
        return Slots(*(jnp.concatenate(column) for column in zip(*parts, strict=True)))

    @property
    def used(self) -> Bool[Array, " slots"]:
        return self.lower < self.upper

    def used_if(self, flag: Bool[Array, "..."]) -> "Slots":
        upper = library(self, flag).where(flag, self.upper, self.lower)
        return self._replace(upper=upper, reciprocal=self.reciprocal & flag)  # a slot out of use may hold 0


def search_scale(values: Array, reciprocal: Array) -> Array:
    """Go from parameters to the scale that is searched, or back. It keeps their order."""
    return jnp.where(reciprocal, -1 / jnp.where(reciprocal, values, 1), values)

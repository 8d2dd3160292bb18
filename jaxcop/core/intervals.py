"""Ranks of discrete data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, final

import jax
import numpy as np
from jax import Array

from jaxcop.runtime.tracing import Index, library


@final
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Intervals:
    """`Intervals` holds the cdf of each observation, and its limit from the left, as arrays or DataFrames of shape
    (..., n, d).

    The two are equal for a continuous value. `pseudo_obs` builds them from data, and an index selects from both.
    """

    upper: Any
    lower: Any

    def __iter__(self) -> Iterator[Any]:
        return iter((self.upper, self.lower))

    def __getitem__(self, index: Index) -> "Intervals":
        return Intervals(self.upper[index], self.lower[index])

    def side_by_side(self) -> Array | np.ndarray:
        """Return the (..., n, 2 d) table of the values and then their left limits, which pyvinecopulib takes."""
        return library(self).concatenate([self.upper, self.lower], axis=-1)

"""Copulas of any dimension whose every pair of variables follows one parametric family."""

from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcop.copulas.base import Copula
from jaxcop.copulas.conditioning.walk import is_exact_in
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.rows import measure
from jaxcop.core.inputs import position
from jaxcop.runtime.mapping import each


class Multivariate(Copula):
    def pair(self, i: int, j: int) -> PairCopula:
        """Return the copula of two of the variables."""
        if position(i, None, self.dim) == position(j, None, self.dim):
            raise ValueError(f"Give two different variables, not {i} twice.")
        return self._pair(i, j)

    def kendall_tau(self) -> Array:
        """Return the (d, d) matrix of Kendall's tau."""
        return measure(self, Multivariate._taus)

    @abstractmethod
    def _pair(self, i: int | Array, j: int | Array) -> PairCopula: ...

    @abstractmethod
    def _of_variables(self, places: np.ndarray) -> Copula:
        """Return the copula of two or more of its variables."""

    def _marginal(self, places: np.ndarray) -> Copula:
        return self._of_variables(places) if len(places) > 1 else super()._marginal(places)

    def _is_exact(self, roles: np.ndarray) -> bool:
        return is_exact_in(np.argsort(roles), roles)

    def _taus(self, dtype: DTypeLike) -> Array:
        taus = each(lambda ij: self._pair(*ij).compute_tau(dtype), np.indices((self.dim, self.dim)).reshape(2, -1).T)
        return jnp.where(np.eye(self.dim, dtype=bool), 1, taus.reshape(self.dim, self.dim))

"""Changes of variables in which each new variable is a product of factors ``a + b x[j]``, at most one for each j."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.numerics.fusion import stored
from jaxcop.numerics.newton import Quadratic

Factor = tuple[float, float]
ITSELF = (0.0, 1.0)
REST = (1.0, -1.0)
TWICE = (0.0, 2.0)


class Products(NamedTuple):
    """A derivative of such a product is another one, so that the chain rule takes a few kernels of any size."""

    offsets: Float[np.ndarray, "*results p"]
    slopes: Float[np.ndarray, "*results p"]

    @staticmethod
    def of(products: Sequence[Mapping[int, Factor]], size: int) -> "Products":
        """From the factors of each product, by the position of their variable."""
        table = np.array([[factors.get(j, (1.0, 0.0)) for j in range(size)] for factors in products])
        return Products(table[..., 0], table[..., 1])

    def __call__(self, x: Float[Array, " p"]) -> Float[Array, " *results"]:
        # Most derivatives are zero, and without those most variables drop out.
        alive = ((self.offsets != 0) | (self.slopes != 0)).all(axis=-1)
        varies = (self.slopes[alive] != 0).any(axis=0)
        offsets, slopes = (part.astype(x.dtype) for part in self)
        factors = [offsets[..., j] + slopes[..., j] * x[j] for j in np.flatnonzero(varies)]
        return reduce(jnp.multiply, factors, jnp.asarray(alive * offsets[..., ~varies].prod(axis=-1)))

    def pulled_back(self, quadratic: Quadratic, x: Float[Array, " p"]) -> Quadratic:
        """From derivatives in the products to derivatives in x."""
        value, gradient, hessian = quadratic
        firsts = self._derivative()
        both = (np.concatenate([a[:, None], b], axis=1) for a, b in zip(firsts, firsts._derivative(), strict=True))
        table = stored(Products(*both)(x))
        jacobian = table[:, 0]
        bends = table[:, 1:]
        half = jnp.sum(hessian[:, :, None] * jacobian[None], axis=1)
        curvature = jnp.sum(jacobian[:, :, None] * half[:, None] + gradient[:, None, None] * bends, axis=0)
        return value, jnp.sum(gradient[:, None] * jacobian, axis=0), curvature

    def _derivative(self) -> "Products":
        """With a further last axis of results, for the variable."""
        own = np.eye(self.offsets.shape[-1], dtype=bool)
        offsets = self.offsets[..., None, :]
        slopes = self.slopes[..., None, :]
        return Products(np.where(own, slopes, offsets), np.where(own, 0.0, slopes))

"""The contract of a univariate law."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop.core.model import Parametric
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.roots import increasing_root

_REACH = 60.0
"""Quantiles are searched up to the sinh of this."""


class Distribution(Parametric):
    """A distribution gives its `cdf`, and lists any ``parameters`` as a `Family` does.

    The density and the quantile then come from differentiation and root finding; closed forms are faster and more
    exact. Every method is elementwise and pure. As the innovations of a volatility model, a law must have mean 0 and
    variance 1.
    """

    @abstractmethod
    def cdf(self, x: Float[Array, "*shape"]) -> Probability:
        """Return ``P(X <= x)``."""

    def cdf_from_left(self, x: Float[Array, "*shape"]) -> Probability:
        """Return ``P(X < x)``, which differs only where the law has an atom."""
        return self.cdf(x)

    def log_density(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Return the log of the density."""
        return jnp.log(jax.jvp(lambda x: self.cdf(x).signed, (x,), (jnp.ones_like(x),))[1])

    def quantile(self, p: Probability) -> Float[Array, "*shape"]:
        """Invert the cdf."""
        target = p.logit

        def excess(y: Array) -> Array:
            return self.cdf(jnp.sinh(y)).logit - target

        return jnp.sinh(increasing_root(excess, jnp.arcsinh(p.normal_score), (-_REACH, _REACH)))

    def log_constant(self) -> Array | float:
        """Return a part of the log density that does not depend on the point, so that a fit computes it only once."""
        return 0.0

    def scaled_kernel(self, shock: Float[Array, "*shape"], variance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Return the rest of the log density, at a shock divided by its volatility."""
        return self.log_density(shock * lax.rsqrt(variance)) - self.log_constant()

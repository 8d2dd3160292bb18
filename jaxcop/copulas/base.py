"""What every copula can do."""

from abc import abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.copulas.rows import draw, evaluate, measure
from jaxcop.core.inputs import Labels, as_floats, as_key, check_unit_interval
from jaxcop.core.model import Model
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import library, to_device


class Copula(Model):
    """A distribution on the unit cube with uniform margins.

    Points have shape (..., d). A NaN gives NaN; a value outside [0, 1] raises, or gives NaN under a trace.
    Subclasses define hooks that take a `Probability` of shape (d, n).
    """

    _refits_by_likelihood: ClassVar[bool] = True

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of variables."""

    @property
    def n_parameters(self) -> Array:
        return measure(self, "_count")

    def logpdf(self, u: Any) -> Array:
        """The log of the density, computed without leaving log space."""
        return evaluate(self, "_checked_logpdf", self._points(u))

    def pdf(self, u: Any) -> Array:
        """The density."""
        logpdf = self.logpdf(u)
        return to_device(library(logpdf).exp(logpdf))

    def cdf(self, u: Any) -> Array:
        """The probability that no variable exceeds its entry of ``u``."""
        u = self._points(u)
        return within_frechet_bounds(evaluate(self, "_cdf", u), u)

    def sample(self, key: Any, n: int) -> Array:
        """``n`` draws, of shape (n, d). They are differentiable in the parameters, and a larger n extends them."""
        return draw(self, "_from_uniforms", as_key(key), check_count(n, "n", 0, 2**31 - 1))

    def rosenblatt(self, u: Any) -> Array:
        """Successive conditional cdfs, which are independent uniforms if the copula is the true one."""
        return evaluate(self, "_rosenblatt", self._points(u))

    def inverse_rosenblatt(self, w: Any) -> Array:
        """The inverse of `rosenblatt`: it turns independent uniforms into draws."""
        return evaluate(self, "_inverse_rosenblatt", self._points(w))

    def _points(self, data: Any) -> Any:
        labels, u = Labels.of(data), as_floats(data, "u")
        if u.shape[-1:] != (self.dim,):
            raise ValueError(f"u must have shape (..., {self.dim}), with a column per variable, not {u.shape}.")
        names = getattr(self, "names", None)
        if names and labels.names and names != labels.names and set(names) == set(labels.names):
            raise ValueError(f"The columns of u are {labels.names}, but the model's are {names}. Reorder them.")
        check_unit_interval(u, labels)
        return u

    def _checked_logpdf(self, u: Probability) -> Array:
        return jnp.where(jnp.isnan(u.signed).any(axis=0), jnp.nan, self._logpdf(u))

    def _count(self, dtype: Any = np.float32) -> Array:
        return jnp.sum(self._slots(dtype).used)

    @property
    def _noise_dim(self) -> int:
        """How many uniforms one draw takes."""
        return self.dim

    def _from_uniforms(self, w: Probability) -> Probability:
        return self._inverse_rosenblatt(w)

    @abstractmethod
    def _logpdf(self, u: Probability) -> Array: ...

    @abstractmethod
    def _cdf(self, u: Probability) -> Array: ...

    @abstractmethod
    def _rosenblatt(self, u: Probability) -> Probability: ...

    @abstractmethod
    def _inverse_rosenblatt(self, w: Probability) -> Probability: ...


def within_frechet_bounds(cdf: Array, u: Any) -> Array:
    """Exact on the faces of the cube, where the bounds meet. Derivatives are those of the unclipped value."""
    xp = library(cdf, u)
    upper = u.min(axis=-1)
    lower = xp.minimum(xp.maximum(upper - ((1 - u).sum(axis=-1) - (1 - upper)), 0), upper)
    if xp is np:
        return to_device(np.clip(np.asarray(cdf), lower, upper))
    return cdf + lax.stop_gradient(jnp.clip(cdf, lower, upper) - cdf)

"""What every copula can do."""

from abc import abstractmethod
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.copulas.rows import draw, evaluate, measure
from jaxcop.core.door import Order, arranged, in_column_order
from jaxcop.core.inputs import Labels, Seed, as_floats, as_key, check_unit_interval
from jaxcop.core.likelihood import Likelihood, Rows
from jaxcop.dependence.sample import Sample, moved_inside
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import host, library, to_device


class RankModel(Likelihood[Sample]):
    """A model of rows in the unit cube is either a `Copula` or a `CopulaProcess`. This is how both read their data."""

    takes_ranks: ClassVar[bool] = True
    row_order: ClassVar[Order] = "kept"
    """What becomes of dated rows."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """Count the variables."""

    @abstractmethod
    def sample(self, key: Seed, n: int) -> Float[Array, "n d"]:
        """Draw ``n`` rows."""

    def read_points(self, data: ArrayLike) -> Float[Array, "... d"]:
        """Check that users' points lie in the unit cube, and have this model's columns."""
        data = in_column_order(data, self.variable_names, "u")
        u = as_floats(data, "u")
        if u.shape[-1:] != (self.dim,):
            raise ValueError(f"u must have shape (..., {self.dim}), with a column per variable, not {u.shape}.")
        check_unit_interval(u, Labels.of(data))
        return u

    def read(self, data: ArrayLike, weights: ArrayLike | None = None) -> Rows:
        data, weights = arranged(data, "u", self.row_order, weights, self.variable_names)
        return Rows.of(self.read_points(data), weights, Labels.of(data))

    def as_data(self, rows: Rows) -> Sample:
        return Sample.of(Probability.of(rows.columns), rows.weights)

    def as_fitted(self, rows: Rows) -> Rows:
        counted = jnp.where(rows.weights[None] > 0, rows.columns, 0.5)
        return Rows(moved_inside(counted, jnp.sum(rows.weights)), rows.weights)

    def simulate_like(self, key: Array, table: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self.sample(key, len(table))


class Copula(RankModel):
    """A copula is a distribution on the unit cube with uniform margins.

    Points have shape (..., d). A NaN gives NaN; a value outside [0, 1] raises, or gives NaN under a trace.

    A subclass gives `dim`, ``batch_shape``, `log_density`, `joint_cdf`, `to_independent` and `from_independent`. Those
    four see one model and a `Probability` of shape (d, n). The methods for users check, batch and compile them.
    """

    refits_by_likelihood: ClassVar[bool] = True
    """Whether `SequentialEstimator` refits it by maximum likelihood."""

    @abstractmethod
    def log_density(self, u: Probability) -> Float[Array, " n"]:
        """Compute `logpdf`."""

    @abstractmethod
    def joint_cdf(self, u: Probability) -> Float[Array, " n"]:
        """Compute `cdf`."""

    @abstractmethod
    def to_independent(self, u: Probability) -> Probability:
        """Compute `rosenblatt`."""

    @abstractmethod
    def from_independent(self, w: Probability) -> Probability:
        """Compute `inverse_rosenblatt`."""

    @property
    def noise_dim(self) -> int:
        """Count the uniforms that one draw takes."""
        return self.dim

    def from_noise(self, w: Probability) -> Probability:
        """Turn (`noise_dim`, n) independent uniforms into draws."""
        return self.from_independent(w)

    def from_noise_given(self, w: Probability, held: Bool[Array, " d"]) -> Probability:
        """Do the same with some variables held, whose rows of ``w`` hold their values instead."""
        raise ValueError(f"A {type(self).__name__} cannot hold variables fixed. Use a vine or an elliptical copula.")

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        return data.if_complete(self.log_density(data.u))

    @property
    def n_parameters(self) -> Array:
        """Count the free parameters."""
        return measure(self, type(self).count_parameters)

    def logpdf(self, u: ArrayLike) -> Float[Array, "..."]:
        """Give the log of the density, without leaving log space."""
        return evaluate(self, _logpdf, self.read_points(u))

    def pdf(self, u: ArrayLike) -> Float[Array, "..."]:
        """Give the density."""
        logpdf = self.logpdf(u)
        return to_device(library(logpdf).exp(logpdf))

    def cdf(self, u: ArrayLike) -> Float[Array, "..."]:
        """Give the probability that no variable exceeds its entry of ``u``."""
        points = self.read_points(u)
        return within_frechet_bounds(evaluate(self, type(self).joint_cdf, points), points)

    def rough_cdf(self, u: ArrayLike) -> Float[Array, "..."]:
        """Give the cdf at very many points, where only its absolute error matters. A vine has a quicker way."""
        return self.cdf(u)

    def sample(self, key: Seed, n: int) -> Float[Array, "n d"]:
        """Draw ``n`` rows. They are differentiable in the parameters, and a larger n extends them."""
        return draw(self, type(self).from_noise, as_key(key), check_count(n, "n", 0, 2**31 - 1), self.noise_dim)

    def rosenblatt(self, u: ArrayLike) -> Float[Array, "... d"]:
        """Give successive conditional cdfs, which are independent uniforms if the copula is the true one."""
        return evaluate(self, type(self).to_independent, self.read_points(u))

    def inverse_rosenblatt(self, w: ArrayLike) -> Float[Array, "... d"]:
        """Invert `rosenblatt`, which turns independent uniforms into draws."""
        return evaluate(self, type(self).from_independent, self.read_points(w))


def _logpdf(copula: Copula, u: Probability) -> Float[Array, " n"]:
    return nan_where_missing(u, copula.log_density(u))


def nan_where_missing(u: Probability, values: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.where(jnp.isnan(u.signed).any(axis=0), jnp.nan, values)


def within_frechet_bounds(cdf: Array, u: Array) -> Array:
    """Clip a cdf, which makes it exact on the faces of the cube. Derivatives are those of the unclipped value."""
    xp = library(cdf, u)
    upper = u.min(axis=-1)
    lower = xp.minimum(xp.maximum(upper - ((1 - u).sum(axis=-1) - (1 - upper)), 0), upper)
    if xp is np:
        return to_device(host(np.clip(np.asarray(cdf), lower, upper)))
    return cdf + lax.stop_gradient(jnp.clip(cdf, lower, upper) - cdf)

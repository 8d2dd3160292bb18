"""The copula with dynamic conditional correlations."""

import math
from collections.abc import Iterator
from typing import Literal, Self, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxcop.copulas.dynamic.ahead import SharedMatrix
from jaxcop.copulas.dynamic.correlations import (
    Shocks,
    Targeting,
    corrected_shocks,
    group_logliks,
    log_densities,
    mean_products,
)
from jaxcop.copulas.dynamic.large import by_blocks_of_days
from jaxcop.copulas.multivariate.elliptical import (
    Elliptical,
    elliptical,
    matrix_requirements,
)
from jaxcop.copulas.process import Ahead, CopulaProcess
from jaxcop.core.inputs import as_parameter
from jaxcop.core.likelihood import Derivatives
from jaxcop.core.model import Parametric, Requirement
from jaxcop.core.module import replace, show
from jaxcop.core.slots import Parameter, Slots
from jaxcop.dependence.sample import Sample
from jaxcop.numerics import student
from jaxcop.numerics.elementary import eps
from jaxcop.numerics.matrices import lower_factor, row_products, unit_diagonal
from jaxcop.numerics.ordering import marked_first
from jaxcop.numerics.probability import Probability

NEWS = Parameter("a", box=(0, 0.5), valid=(0, 1), exclude=(1,))
MEMORY = Parameter("b", box=(0, 0.9995), valid=(0, 1), exclude=(1,))
DF = Parameter("df", box=(2.5, 50), valid=(2, student.MAX_DF), exclude=(2,), reciprocal=True)
_MOST_FOR_EACH_PATH = 25
_MOST_FOR_ALL_DAYS = 64
"""With more variables than these, a matrix for each path, or for all the days at once, costs too much."""
Origin = Literal["given", "sample", "shrunk", "following"]
"""The last is for derivatives only, in which the target follows the data and the parameters."""


@final
class Dcc(CopulaProcess[Array], Parametric):
    """This copula has dynamic conditional correlations.

    On day t it is Gaussian, or Student's t if it has ``df``, with ``Q[t]`` scaled to a unit diagonal, where

    ``Q[t+1] = (1 - a - b) target + a z[t] z[t]' + b Q[t]``, and ``Q[0] = target``.

    z holds the day's normal or t quantiles, scaled to variance 1. If ``corrected``, it is Aielli's (2013) cDCC, in
    which ``sqrt(diag Q[t]) z[t]`` stands for z.

    Attributes
    ----------
    origin
        Whether the target was "given", or estimated from the "sample", or also "shrunk".
    relative
        Set by `_unconstrained` only. The slot of b then holds ``b / (1 - a)``, so that a + b stays below 1.
    """

    a: Array
    b: Array
    target: Float[Array, "d d"]
    df: Array | None = None
    corrected: bool = eqx.field(static=True, default=False)
    origin: Origin = eqx.field(static=True, default="given")
    relative: bool = eqx.field(static=True, default=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "target", as_parameter(self.target, "target", 2))
        super().__post_init__()

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return (NEWS, MEMORY) if self.df is None else (NEWS, MEMORY, DF)

    @property
    def dim(self) -> int:
        return np.shape(self.target)[-1]

    def first_state(self) -> Array:
        return self.target

    def copula_at(self, state: Array) -> Elliptical:
        return elliptical(unit_diagonal(state), self.df)

    def draw_at(self, state: Array, noise: Probability) -> Probability:
        copula = self.copula_at(state)
        return copula._from_factor(lower_factor(copula.corr), noise)

    def advance(self, state: Array, u: Probability) -> Array:
        z = Shocks.of(u, self.df).standard
        z = z * jnp.sqrt(jnp.diagonal(state)) if self.corrected else z
        return self.target + self.a * (z[:, None] * z[None] - self.target) + self.b * (state - self.target)

    def _ahead(self, state: Array, horizon: int) -> Ahead:
        if not 1 < horizon <= self.dim or self.dim <= _MOST_FOR_EACH_PATH:
            return super()._ahead(state, horizon)
        return SharedMatrix(self.a, self.b, self.target, self.df, self.corrected, state, horizon - 1)

    def taus_at(self, state: Array) -> Array:
        return 2 / math.pi * jnp.arcsin(unit_diagonal(state)[np.triu_indices(self.dim, 1)])

    def state_after(self, sample: Sample) -> Array:
        real = sample.weights > 0
        drivers = self._drivers(Shocks.of(sample.u, self.df), real, jnp.diagonal(self.target))
        later = (jnp.sum(real) - jnp.cumsum(real)).astype(sample.dtype)
        discounts = jnp.where(real, self.b**later, 0)
        return self.target + self.a * (row_products(drivers, discounts) - jnp.sum(discounts) * self.target)

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        if self.dim > _MOST_FOR_ALL_DAYS and self.origin != "following":
            return _large_logliks(self, data.u, data.weights)
        packed, places = without_gaps(data)
        if self.origin == "following":
            return self.targeted_logliks(packed, None)[0, places]
        shocks = Shocks.of(packed.u, self.df)
        drivers = self._drivers(shocks, packed.weights > 0, jnp.diagonal(self.target))
        return group_logliks(shocks, drivers, self.target, None, self.a, self.b, self.df)[0, places]

    def target_in(self, sample: Sample) -> Float[Array, "d d"]:
        """Return the target that these parameters find in a sample without gaps."""
        drivers = self._drivers(Shocks.of(sample.u, self.df), sample.weights > 0, jnp.ones(self.dim, sample.dtype))
        target = mean_products(drivers, sample.weights)
        return unit_diagonal(target) if self.corrected else target

    def targeted_logliks(self, sample: Sample, groups: Int[Array, "size groups"] | None) -> Float[Array, "groups n"]:
        """Give each group's daily log density under that target."""
        shocks = Shocks.of(sample.u, self.df)
        drivers = self._drivers(shocks, sample.weights > 0, jnp.ones(self.dim, sample.dtype))
        target = Targeting(sample.weights / sample.nobs, self.corrected)
        return group_logliks(shocks, drivers, target, groups, self.a, self.b, self.df)

    def _derivatives_at(self, data: Sample) -> Derivatives:
        if self.origin == "shrunk":
            raise ValueError('A composite fit is no maximum of the likelihood. Use jc.bootstrap(method="parametric").')
        if self.origin == "sample":  # as in the likelihood that was maximised
            return replace(self, origin="following")._derivatives_at(data)
        return super()._derivatives_at(data)

    def _unconstrained(self, on: bool = True) -> Self:
        return replace(self, relative=on)

    def slots(self, dtype: DTypeLike) -> Slots:
        slots = super().slots(dtype)
        if not self.relative:
            return slots
        share = slots.values[1] / (1 - slots.values[0])
        is_rounding = jnp.abs(share - MEMORY.box[1]) <= 8 * eps(share.dtype)
        return slots._replace(values=slots.values.at[1].set(jnp.where(is_rounding, MEMORY.box[1], share)))

    def with_values(self, values: Float[Array, " slots"]) -> Self:
        return super().with_values(values.at[1].multiply(1 - values[0]) if self.relative else values)

    def requirements(self) -> Iterator[Requirement]:
        yield self.origin in get_args(Origin), f"origin is {self.origin!r}."
        yield from super().requirements()
        yield self.a + self.b < 1, f"a + b must be below 1, not {show(self.a + self.b)}. Lower one of them."
        yield from matrix_requirements(self.target, "target")

    def _on_bound(self, slots: Slots) -> Bool[Array, " slots"]:
        is_longest = self.b >= (1 - self.a) * MEMORY.box[1] - 8 * eps(slots.values.dtype)
        return super()._on_bound(slots).at[1].max(is_longest | (self.a == 0))

    def __repr__(self) -> str:
        fields = [f"{name}={show(getattr(self, name))}" for name in (*self.slot_names(), "target")]
        return f"Dcc({', '.join(fields + ['corrected=True'] * self.corrected)})"

    def _drivers(self, shocks: Shocks, real: Bool[Array, " n"], levels: Float[Array, " d"]) -> Float[Array, "d n"]:
        z = jnp.where(real[None], shocks.standard, 0)
        return corrected_shocks(z, self.a, self.b, levels, real) if self.corrected else z


@jax.custom_jvp
def _large_logliks(model: Dcc, u: Probability, weights: Array) -> Float[Array, " n"]:
    packed, places = without_gaps(Sample.of(u, weights))
    shocks = Shocks.of(packed.u, model.df)
    drivers = model._drivers(shocks, packed.weights > 0, jnp.diagonal(model.target))
    found = by_blocks_of_days(shocks.scores, drivers, model.target, model.a, model.b)
    return log_densities(shocks.surprise, *found, model.df)[places]


@_large_logliks.defjvp
def _day_by_day(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(lambda model, *data: CopulaProcess.row_logliks(model, Sample.of(*data)), primals, tangents)


def without_gaps(sample: Sample) -> tuple[Sample, Int[Array, " n"]]:
    """Move the rows of weight 0 to the end. Give the sample, and the new place of each row."""
    order, places = marked_first(sample.weights > 0)
    return Sample.of(sample.u[:, order], sample.weights[order]), places

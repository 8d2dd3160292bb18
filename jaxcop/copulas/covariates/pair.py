"""A family whose first parameter is a link of a linear function of covariates."""

from collections.abc import Iterator
from typing import NoReturn, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcop.copulas.dynamic.links import link_of
from jaxcop.copulas.linked import LinkedPair
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.rotation import ROTATIONS, mirrored
from jaxcop.core.model import Record, Requirement
from jaxcop.core.module import replace, show
from jaxcop.core.slots import Slots
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import at_least, at_most, matmul


@final
class CovariatePair(LinkedPair):
    """Its first parameter is ``link(intercept + slopes @ x)``, with the links of `Gas`, and any others are constant.

    It reads x from the context of a `Sample`. Its own measures are those at ``centre``, the mean of the fitted x.
    """

    family: type[Family] = eqx.field(static=True)
    rotation: int = eqx.field(static=True)
    intercept: Float[Array, ""]
    slopes: Float[Array, " k"]
    others: Float[Array, " rest"]
    centre: Float[Array, " k"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.intercept)

    @property
    def _family_labels(self) -> Record:
        return {"family": self.family.name, "rotation": self.rotation}

    def at(self, x: Float[Array, "k *rows"]) -> Family:
        """Return the plain copula at these covariates. Its parameter stays in the family's box."""
        link = link_of(self.family)
        predictor = self.intercept + matmul(self.slopes, x)
        first = link.parameter_at(at_most(at_least(predictor, link.reach[0]), link.reach[1]))
        return self.family._unchecked([first, *jnp.moveaxis(self.others, -1, 0)], self.rotation)

    def _family_at(self, sample: Sample) -> PairCopula:
        return self._alone if sample.context is None else self.at(sample.context)

    @property
    def _typical(self) -> PairCopula:
        return self.at(self.centre)

    @property
    def _alone(self) -> NoReturn:
        raise ValueError("A pair that follows covariates is no copula alone. Call .at(x) on the fitted model.")

    def requirements(self) -> Iterator[Requirement]:
        rest = self.family.parameters[1:]
        yield (
            self.slopes.shape == self.centre.shape and self.others.shape == (*self.batch_shape, len(rest)),
            "A pair's coefficients have the wrong shape.",
        )
        yield self.rotation in ROTATIONS, "A rotation is out of range."
        for j, parameter in enumerate(rest):
            yield parameter.admits(self.others[..., j]), f"{parameter.name} must lie in {parameter.interval}."

    def flip(self) -> Self:
        return replace(self, rotation=mirrored(self.rotation))

    def slots(self, dtype: DTypeLike) -> Slots:
        coefficients = jnp.asarray(jnp.append(self.intercept, self.slopes), dtype)
        constant = Slots(*(part[1:] for part in self.at(self.centre).slots(dtype)))
        return Slots.joined([Slots.within(coefficients, (-np.inf, np.inf)), constant])

    def with_values(self, values: Array) -> Self:
        split = 1 + len(self.slopes)
        return replace(self, intercept=values[0], slopes=values[1:split], others=values[split:])

    def slot_names(self) -> list[str]:
        slopes = [f"slope[{j}]" for j in range(len(self.slopes))]
        return ["intercept", *slopes, *(parameter.name for parameter in self.family.parameters[1:])]

    def __repr__(self) -> str:
        turn = f", rotation={self.rotation}" if self.rotation else ""
        others = f", others={show(self.others)}" if np.size(self.others) else ""
        coefficients = f"intercept={show(self.intercept)}, slopes={show(self.slopes)}"
        return f"CovariatePair({self.family.name!r}{turn}, {coefficients}{others})"

"""A weighted sum of pair-copulas."""

from collections.abc import Callable, Iterator, Sequence
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.copulas.rows import evaluate
from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import Requirement, anonymous
from jaxcop.core.module import assemble, holds_numbers, replace, show
from jaxcop.core.slots import Slots
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import at_most, log
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.tracing import Tree, host, is_concrete, library

_MAX_RATIO = 1e4


@final
class Mixture(PairCopula):
    """A `Mixture` is the copula ``C = sum(weights[k] * components[k])`` for any pair-copulas.

    Kendall's tau is not their weighted sum.

    Examples
    --------
    >>> mixture = jc.Mixture([jc.Clayton(4.0), jc.Gumbel(2.0)], [0.3, 0.7])
    >>> [round(float(tail), 3) for tail in mixture.tail_dependence()]
    [0.252, 0.41]
    """

    components: tuple[PairCopula, ...]
    weights: Array
    chosen: Array | None = None
    """Which components a selection kept, while that is data."""
    relative: bool = eqx.field(static=True, default=False)
    """Whether new weights are rescaled to sum to 1, which turns that constraint into bounds for an optimiser."""
    penalty: float = eqx.field(static=True, default=0.0)
    """Set only while a covariance is computed. The derivatives of `row_logliks` are then those of a penalised fit."""

    def __init__(self, components: Sequence[PairCopula], weights: ArrayLike) -> None:
        self.components = tuple(map(anonymous, components))
        weights = as_parameter(weights, "weights", 1)
        for component in self.components:
            if not isinstance(component, PairCopula) or component.batch_shape or component.dim != 2:
                raise ValueError(f"Each component must be one copula of two variables, not {component!r}.")
        if len(weights) != len(self.components) or not self.components:
            raise ValueError(f"There are {len(self.components)} components but {len(weights)} weights. Give one each.")
        valid = (weights >= 0).all() & (abs(weights.sum() - 1) < 1e-6)
        if is_concrete(weights) and not valid:
            raise ValueError(
                f"weights must not be negative, and must sum to 1, not {weights}. Divide them by their sum."
            )
        self.chosen = None
        self.relative = False
        self.penalty = 0.0
        self.weights = (
            weights / weights.sum() if is_concrete(weights) else jnp.where(valid, weights / weights.sum(), jnp.nan)
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.weights)[:-1]

    def responsibilities(self, u: ArrayLike) -> Array:
        """Return, for each point, the probability that it came from each component, along a last axis."""
        return evaluate(self, Mixture._responsibilities, self._read_points(u))

    def flip(self) -> Self:
        return replace(self, components=tuple(component.flip() for component in self.components), names=None)

    def __repr__(self) -> str:
        if not is_concrete(self) or not holds_numbers(self.weights) or self.batch_shape:
            return f"Mixture({len(self.components)} components, batch_shape={self.batch_shape})"
        terms = zip(np.asarray(self.weights).round(4), self.components, strict=True)
        return f"Mixture({' + '.join(f'{show(weight)} {component!r}' for weight, component in terms)})"

    @property
    def _shares(self) -> Float[Array, " k"]:
        """Return the weights over their sum, which an optimiser's steps move away from 1."""
        return self.weights / jnp.sum(self.weights)

    def requirements(self) -> Iterator[Requirement]:
        yield self.weights.shape[-1:] == (len(self.components),), "A mixture needs one weight for each component."
        yield (
            (self.weights >= 0).all(axis=-1) & (self.weights.sum(axis=-1) > 0),
            "A mixture's weights must not be negative.",
        )
        yield from super().requirements()

    def _average(self, function: Callable[[PairCopula], Tree]) -> Tree:
        def weighted(*parts: Array) -> Array | int:
            return sum(self._shares[k] * part for k, part in enumerate(parts))

        return jax.tree.map(weighted, *map(function, self.components))

    def _responsibilities(self, u: Probability) -> Array:
        return self._shares[:, None] * jnp.stack(mixed(self._shares, [c.log_density(u) for c in self.components])[1])

    def pair_log_density(self, u: Probability, v: Probability) -> Array:
        return mixed(self._shares, [component.pair_log_density(u, v) for component in self.components])[0]

    def conditional_cdf(self, given: Probability, other: Probability, first: Side) -> Probability:
        def tails(component: PairCopula) -> tuple[Array, Array]:
            h = component.conditional_cdf(given, other, first)
            return h.value, h.complement.value

        return Probability.from_tails(*self._average(tails))

    def pair_cdf(self, u: Probability, v: Probability) -> Array:
        return self._average(lambda component: component.pair_cdf(u, v))

    def _quick_cdf(self, u: Probability, v: Probability) -> Array:
        return self._average(lambda component: component._quick_cdf(u, v))

    def compute_rho(self, dtype: DTypeLike) -> Array:
        return self._average(lambda component: component.compute_rho(dtype))

    def corner_tails(self, dtype: DTypeLike) -> Array:
        return self._average(lambda component: component.corner_tails(dtype))

    @property
    def kept(self) -> Bool[Array, " k"]:
        """Mark the components that are in use."""
        return host(np.ones(len(self.components), bool)) if self.chosen is None else self.chosen

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        return jnp.sum(jnp.where(self.kept, jnp.stack([c.count_parameters(dtype) for c in self.components]) + 1, 0)) - 1

    @property
    def _implied(self) -> Bool[Array, " k"]:
        """Tell which weight follows from the others: the last that is not 0."""
        positive = self.weights > 0
        return positive & (positive[::-1].cumsum()[::-1] == 1)

    def slots(self, dtype: DTypeLike) -> Slots:
        weights = jnp.asarray(self._shares, dtype)
        shares = Slots.within(weights, (0, _MAX_RATIO if self.relative else 1))
        parts = [component.slots(dtype).used_if(self.kept[k]) for k, component in enumerate(self.components)]
        return Slots.joined([*parts, shares.used_if(self.kept & ~self._implied)])

    def with_values(self, values: Array) -> Self:
        *parts, weights = jnp.split(values, np.cumsum([len(c.slots(values.dtype).values) for c in self.components]))
        free = jnp.where(self._implied, 0, weights)
        weights = jnp.where(self._implied, self._shares if self.relative else 1 - free.sum(), free)
        components = tuple(component.with_values(part) for component, part in zip(self.components, parts, strict=True))
        return replace(self, components=components, weights=weights / weights.sum())

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        logliks = super().row_logliks(data)
        if not self.penalty:
            return logliks
        logs = log(jnp.where(self.kept, self.weights, 1))
        alone = (jnp.where(self.kept[k], logs[k] + own.row_logliks(data), 0) for k, own in enumerate(self.components))
        added = data.if_complete(self.penalty / data.nobs * sum(alone))
        return logliks + (added - lax.stop_gradient(added))

    def _unconstrained(self, on: bool = True) -> Self:
        return replace(super()._unconstrained(on), relative=on)

    def slot_names(self) -> list[str]:
        kept = np.flatnonzero(self.kept)
        implied = np.asarray(self._implied)
        names = [f"{name}[{i}]" for i, k in enumerate(kept) for name in self.components[k].slot_names()]
        return names + [f"weight[{i}]" for i, k in enumerate(kept) if not implied[k]]

    def _compacted(self) -> Self:
        kept = np.flatnonzero(self.kept)
        components = tuple(self.components[k]._compacted() for k in kept)
        return assemble(type(self), components=components, weights=library(self.weights).asarray(self.weights)[kept])


def mixed(weights: Array, logs: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Return the log density of the mixture, and each component's density as a multiple of it."""
    peak = lax.stop_gradient(
        jnp.stack([jnp.where(weights[k] > 0, each, -jnp.inf) for k, each in enumerate(logs)]).max(0)
    )
    peak = jnp.where(peak > -jnp.inf, peak, 0)
    scaled = [jnp.exp(at_most(each - peak, 30.0)) for each in logs]
    total = sum(weights[k] * each for k, each in enumerate(scaled))
    return peak + log(total), [each / total for each in scaled]  # type: ignore[arg-type]

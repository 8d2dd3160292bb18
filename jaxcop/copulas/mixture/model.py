"""A weighted sum of pair-copulas."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.copulas.rows import evaluate
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import Slots, assemble, replace, show
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import at_most, log
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.tracing import is_concrete, library

_MAX_RATIO = 1e4


class Mixture(PairCopula):
    """``C = sum(weights[k] * components[k])`` for any pair-copulas. Kendall's tau is not their weighted sum.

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

    def __init__(self, components: Sequence[PairCopula], weights: Any) -> None:
        self.components, weights = tuple(components), as_parameter(weights, "weights", 1)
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
        self.chosen, self.relative = None, False
        self.weights = (
            weights / weights.sum() if is_concrete(weights) else jnp.where(valid, weights / weights.sum(), jnp.nan)
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.weights)[:-1]

    def responsibilities(self, u: Any) -> Array:
        """For each point, the probability that it came from each component, along a last axis."""
        return evaluate(self, "_responsibilities", self._points(u))

    def flip(self) -> Self:
        return replace(self, components=tuple(component.flip() for component in self.components))

    def __repr__(self) -> str:
        if not is_concrete(self) or not eqx.is_array(self.weights) or self.batch_shape:
            return f"Mixture({len(self.components)} components, batch_shape={self.batch_shape})"
        terms = zip(np.asarray(self.weights).round(4), self.components, strict=True)
        return f"Mixture({' + '.join(f'{show(weight)} {component!r}' for weight, component in terms)})"

    def _average(self, function: Callable[[Any], Any]) -> Any:
        def weighted(*parts: Array) -> Any:
            return sum(self.weights[k] * part for k, part in enumerate(parts))

        return jax.tree.map(weighted, *map(function, self.components))

    def _responsibilities(self, u: Probability) -> Array:
        return self.weights[:, None] * jnp.stack(mixed(self.weights, [c._logpdf(u) for c in self.components])[1])

    def _density(self, u: Probability, v: Probability) -> Array:
        return mixed(self.weights, [component._density(u, v) for component in self.components])[0]

    def _conditional(self, given: Probability, other: Probability, first: Side) -> Probability:
        def tails(component: PairCopula) -> tuple[Array, Array]:
            h = component._conditional(given, other, first)
            return h.value, h.complement.value

        return Probability.from_tails(*self._average(tails))

    def _joint(self, u: Probability, v: Probability) -> Array:
        return self._average(lambda component: component._joint(u, v))

    def _rho(self, dtype: Any) -> Array:
        return self._average(lambda component: component._rho(dtype))

    def _corners(self, dtype: Any) -> Array:
        return self._average(lambda component: component._corners(dtype))

    def _refit(self, sample: Sample) -> Fit:
        from jaxcop.copulas.mixture.estimator import refit

        return refit(self, sample)

    @property
    def _kept(self) -> Any:
        return np.ones(len(self.components), bool) if self.chosen is None else self.chosen

    def _count(self, dtype: Any = np.float32) -> Array:
        return jnp.sum(jnp.where(self._kept, jnp.stack([c._count(dtype) for c in self.components]) + 1, 0)) - 1

    @property
    def _implied(self) -> Any:
        """Which weight follows from the others: the last that is not 0."""
        positive = self.weights > 0
        return positive & (positive[::-1].cumsum()[::-1] == 1)

    def _slots(self, dtype: Any) -> Slots:
        def only_if(used: Array, slots: Slots) -> Slots:
            return slots._replace(upper=jnp.where(used, slots.upper, slots.lower))

        weights = jnp.asarray(self.weights, dtype)
        shares = Slots(weights, 0 * weights, jnp.full_like(weights, _MAX_RATIO if self.relative else 1), weights < 0)
        parts = [only_if(self._kept[k], component._slots(dtype)) for k, component in enumerate(self.components)]
        return Slots.joined([*parts, only_if(self._kept & ~self._implied, shares)])

    def _with_values(self, values: Array) -> Self:
        *parts, weights = jnp.split(values, np.cumsum([len(c._slots(values.dtype).values) for c in self.components]))
        free = jnp.where(self._implied, 0, weights)
        weights = jnp.where(self._implied, self.weights if self.relative else 1 - free.sum(), free)
        components = tuple(component._with_values(part) for component, part in zip(self.components, parts, strict=True))
        return replace(self, components=components, weights=weights / weights.sum())

    def _unconstrained(self, on: bool = True) -> Self:
        return replace(super()._unconstrained(on), relative=on)

    def _slot_names(self) -> list[str]:
        kept, implied = np.flatnonzero(self._kept), np.asarray(self._implied)
        names = [f"{name}[{i}]" for i, k in enumerate(kept) for name in self.components[k]._slot_names()]
        return names + [f"weight[{i}]" for i, k in enumerate(kept) if not implied[k]]

    def _compacted(self) -> Any:
        kept = np.flatnonzero(self._kept)
        components = tuple(self.components[k]._compacted() for k in kept)
        return assemble(type(self), components=components, weights=library(self.weights).asarray(self.weights)[kept])


def mixed(weights: Array, logs: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The log density of the mixture, and each component's density as a multiple of it."""
    peak = lax.stop_gradient(
        jnp.stack([jnp.where(weights[k] > 0, each, -jnp.inf) for k, each in enumerate(logs)]).max(0)
    )
    peak = jnp.where(peak > -jnp.inf, peak, 0)
    scaled = [jnp.exp(at_most(each - peak, 30.0)) for each in logs]
    total = sum(weights[k] * each for k, each in enumerate(scaled))
    return peak + log(total), [each / total for each in scaled]  # type: ignore[arg-type]

"""Pair-copulas of different types in one array."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.core.fit import Fit
from jaxcop.core.model import Place, Record, Requirement, is_among, required_where
from jaxcop.core.module import replace
from jaxcop.core.slots import Slots
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.mapping import nan_unless
from jaxcop.runtime.tracing import Tree, is_concrete, library, pad_rows


@final
class UnionPair(PairCopula):
    """A `UnionPair` acts as the option at ``index``. The others hold placeholders, and are never evaluated."""

    index: Array
    options: tuple[PairCopula, ...]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.index)

    def flip(self) -> Self:
        return replace(self, options=tuple(option.flip() for option in self.options), names=None)

    def _chosen(self, function: Callable[[PairCopula], Tree]) -> Tree:
        return lax.switch(self.index, [partial(function, option) for option in self.options])

    def pair_log_density(self, u: Probability, v: Probability) -> Array:
        return self._chosen(lambda pair: pair.pair_log_density(u, v))

    def conditional_cdf(self, given: Probability, other: Probability, first: Side) -> Probability:
        return self._chosen(lambda pair: pair.conditional_cdf(given, other, first))

    def conditional_quantile(self, given: Probability, q: Probability, first: Side) -> Probability:  # type: ignore[override]
        def branch(i: int) -> Probability:
            return self.options[i].conditional_quantile(
                given, Probability(nan_unless(self.index == i, q.signed)), first
            )

        return lax.switch(self.index, [partial(branch, i) for i in range(len(self.options))])

    def _both_conditionals(self, u: Probability) -> Probability:
        return self._chosen(lambda pair: pair._both_conditionals(u))

    def pair_cdf(self, u: Probability, v: Probability) -> Array:
        return self._chosen(lambda pair: pair.pair_cdf(u, v))

    def _quick_cdf(self, u: Probability, v: Probability) -> Array:
        return self._chosen(lambda pair: pair._quick_cdf(u, v))

    def compute_tau(self, dtype: DTypeLike) -> Array:
        return self._chosen(lambda pair: pair.compute_tau(dtype))

    def compute_rho(self, dtype: DTypeLike) -> Array:
        return self._chosen(lambda pair: pair.compute_rho(dtype))

    def corner_tails(self, dtype: DTypeLike) -> Array:
        return self._chosen(lambda pair: pair.corner_tails(dtype))

    def requirements(self) -> Iterator[Requirement]:
        if is_concrete(self):
            yield is_among(self.index, range(len(self.options))), "A pair's kind is out of range."
        for i, option in enumerate(self.options):
            yield from required_where(self.index == i, option)

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        return self._chosen(lambda pair: jnp.asarray(pair.count_parameters(dtype), dtype))

    def _at_rows(self, sample: Sample) -> Self:
        return replace(self, options=tuple(option._at_rows(sample) for option in self.options))

    def _passed_on(self, sample: Sample) -> Columns:
        return self._chosen(lambda pair: pair._passed_on(sample))

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        return self._chosen(lambda pair: pair.row_logliks(data))

    def slots(self, dtype: DTypeLike) -> Slots:
        return self._of_chosen([option.slots(dtype) for option in self.options])

    def _slots_on_host(self) -> Slots:
        return self._of_chosen([option._slots_on_host() for option in self.options])

    def _of_chosen(self, slots: list[Slots]) -> Slots:
        width = max(own.values.shape[-1] for own in slots)
        return jax.tree.map(lambda *parts: self._picked([pad_rows(part, width, -1) for part in parts]), *slots)

    def _picked(self, parts: Sequence[Array]) -> Array:
        """Take each member's entry from the part that belongs to its option."""
        xp = library(self.index, parts)
        index = xp.asarray(self.index)
        places = index.reshape(1, *index.shape, *[1] * (np.ndim(parts[0]) - index.ndim))
        return xp.take_along_axis(xp.stack(parts), places, axis=0)[0]

    def with_values(self, values: Array) -> Self:
        def changed(i: int, option: PairCopula) -> PairCopula:
            own = option.slots(values.dtype).values
            return option.with_values(jnp.where(self.index == i, values[: len(own)], own))

        return replace(self, options=tuple(changed(i, option) for i, option in enumerate(self.options)))

    def slot_names(self) -> list[str]:
        return self.options[int(self.index)].slot_names()

    def _kind_at(self, place: Place) -> tuple[Record, list[str]]:
        return self.options[int(self.index[place])]._kind_at(place)

    def _compacted(self) -> PairCopula:
        return self.options[int(self.index)]._compacted()


def union_of_fits(
    index: Array, fitters: Sequence[Callable[[], Fit]], placeholders: Sequence[PairCopula] | None = None
) -> Fit:
    """Run only the fitter at ``index``, although their models differ in type."""
    fitters = [jax.jit(fitter) for fitter in fitters]
    if placeholders is None:
        models = [jax.eval_shape(fitter).padded_model for fitter in fitters]
        placeholders = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), models)

    def branch(i: int) -> Fit:
        fit = fitters[i]()
        options = tuple(fit.padded_model if j == i else other for j, other in enumerate(placeholders))
        return Fit(UnionPair(index, options), fit.loglik, fit.nobs, fit.n_parameters, fit.status_code)

    return lax.switch(index, [partial(branch, i) for i in range(len(fitters))])

"""Pair-copulas of different types in one array."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.core.fit import Fit
from jaxcop.core.model import Slots, replace
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.mapping import nan_unless
from jaxcop.runtime.tracing import is_float, library, stack


class UnionPair(PairCopula):
    """The option at ``index``. The others hold placeholders, and are never evaluated."""

    index: Array
    options: tuple[PairCopula, ...]

    def flip(self) -> Self:
        return replace(self, options=tuple(option.flip() for option in self.options))

    def _chosen(self, function: Callable[[Any], Any]) -> Any:
        return lax.switch(self.index, [partial(function, option) for option in self.options])

    def _density(self, u: Probability, v: Probability) -> Array:
        return self._chosen(lambda pair: pair._density(u, v))

    def _conditional(self, given: Probability, other: Probability, first: Side) -> Probability:
        return self._chosen(lambda pair: pair._conditional(given, other, first))

    def _quantile(self, given: Probability, q: Probability, first: Side) -> Probability:
        def branch(i: int) -> Probability:
            return self.options[i]._quantile(given, Probability(nan_unless(self.index == i, q.signed)), first)

        return lax.switch(self.index, [partial(branch, i) for i in range(len(self.options))])

    def _both_conditionals(self, u: Probability) -> Probability:
        return self._chosen(lambda pair: pair._both_conditionals(u))

    def _joint(self, u: Probability, v: Probability) -> Array:
        return self._chosen(lambda pair: pair._joint(u, v))

    def _tau(self, dtype: Any) -> Array:
        return self._chosen(lambda pair: pair._tau(dtype))

    def _rho(self, dtype: Any) -> Array:
        return self._chosen(lambda pair: pair._rho(dtype))

    def _corners(self, dtype: Any) -> Array:
        return self._chosen(lambda pair: pair._corners(dtype))

    def _count(self, dtype: Any = np.float32) -> Array:
        return self._chosen(lambda pair: jnp.asarray(pair._count(dtype), dtype))

    def _at(self, variables: Probability) -> Self:
        return replace(self, options=tuple(option._at(variables) for option in self.options))

    def _refit(self, sample: Sample) -> Fit:
        return self._refit_at(sample.columns, sample)

    def _refit_at(self, variables: Probability, sample: Sample) -> Fit:
        fitters = [partial(option._refit_at, variables, sample) for option in self.options]
        return union_of_fits(self.index, fitters, self.options)

    def _slots(self, dtype: Any) -> Slots:
        parts = [option._slots(dtype) for option in self.options]
        width = max(len(part.values) for part in parts)
        padded = [jax.tree.map(lambda column: jnp.pad(column, (0, width - len(column))), part) for part in parts]
        return jax.tree.map(lambda *columns: jnp.stack(columns)[self.index], *padded)

    def _with_values(self, values: Array) -> Self:
        def changed(i: int, option: PairCopula) -> PairCopula:
            own = option._slots(values.dtype).values
            return option._with_values(jnp.where(self.index == i, values[: len(own)], own))

        return replace(self, options=tuple(changed(i, option) for i, option in enumerate(self.options)))

    def _slot_names(self) -> list[str]:
        return self.options[int(self.index)]._slot_names()

    def _compacted(self) -> Any:
        return self.options[int(self.index)]._compacted()


def union_of_fits(index: Array, fitters: Sequence[Callable[[], Fit]], placeholders: Any = None) -> Fit:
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


def stacked(pairs: list[PairCopula], dtype: Any) -> PairCopula:
    """A batch that holds these pairs, whatever their types."""
    forms = [pair._stackable(pairs, dtype) for pair in pairs]
    forms = jax.tree.map(lambda leaf: library(leaf).asarray(leaf, dtype if is_float(leaf) else None), forms)
    kinds = [(jax.tree.structure(form), tuple(map(np.shape, jax.tree.leaves(form)))) for form in forms]
    distinct = list(dict.fromkeys(kinds))
    if len(distinct) == 1:
        return stack(forms)
    options = [
        stack([form if own == kind else forms[kinds.index(kind)] for form, own in zip(forms, kinds, strict=True)])
        for kind in distinct
    ]
    return UnionPair(np.array([distinct.index(kind) for kind in kinds], np.int32), tuple(options))  # type: ignore[arg-type]

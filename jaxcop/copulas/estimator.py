"""What the estimators of copulas share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Self, TypeVar, Unpack, final

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula, RankModel
from jaxcop.copulas.room import Room
from jaxcop.core.door import Order
from jaxcop.core.estimator import (
    Estimator,
    Traits,
    as_estimator,
    checked_fit,
    failed_if,
    finished,
    fitted,
    is_built_in,
    wrapped_by,
)
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, Names, check_finite
from jaxcop.core.intervals import Intervals
from jaxcop.core.module import replace
from jaxcop.core.status import Status
from jaxcop.dependence.reading import (
    Ends,
    check_joint_ties,
    check_shape,
    check_values,
    read_ends,
    sample_of_values,
    sample_to_fit,
)
from jaxcop.dependence.sample import Sample, guarded
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import Running, run
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.notice import is_at_prompt
from jaxcop.runtime.rehearsal import expecting, side_by_side
from jaxcop.runtime.room import is_room_free
from jaxcop.runtime.tracing import cast, default_float, is_concrete, padded_length, reshape_leading, take
from jaxcop.runtime.xla import fingerprint

R = TypeVar("R", bound=RankModel, covariant=True)

_SHARED_CHUNK = 32
_FEW_SAMPLES = 32
"""A larger batch is compiled for its own shape."""


class CopulaEstimator(Estimator[Sample, R]):
    """A copula estimator defines `fit_one`, a pure function from a `Sample` to a `Fit`.

    `fit` then checks users' data, compiles, maps over batches and reports failures. The sample holds the real rows
    only, unless the subclass sets ``honours_weights = True``. One that does is given padding of weight 0, and so
    serves samples of many lengths with one compiled program.
    """

    @abstractmethod
    def fit_one(self, data: Sample, /) -> Fit[R]:
        """Fit one sound sample."""

    def fit(self, data: ArrayLike | Intervals, weights: ArrayLike | None = None, x: ArrayLike | None = None) -> Fit[R]:
        """Fit to pseudo-observations of shape (n, d), or to each of a batch of shape (..., n, d).

        Bad values in one sample raise a ``ValueError``. In a batch, or under a trace, they give that member a status
        and NaN results.

        Parameters
        ----------
        data
            Discrete data come as `Intervals`.
        weights
            Of shape (n,) or (..., n). Each row counts that many times.
        x
            Covariates of shape (n,) or (n, k) for a `CovariateEstimator`, alone or in a vine. A batch shares them.
        """
        if x is not None:
            return self._tying(self, data, x).fit(data, weights)
        traits = self.traits
        ends, counts, labels = read_ends(
            data, weights, row_order(self), self.column_order, "u" if traits.takes_ranks else "x"
        )
        check_shape(ends[0].shape, "u" if traits.takes_ranks else "x")
        prepared = ready(self, counts.shape[-1], ends[0].shape[-1], labels.names)
        sample = checked_sample(self, ends, counts, labels, weights is not None)
        fit = self._fit_checked(prepared, sample)
        if is_concrete((sample, fit)):
            first = (0,) * len(sample.batch_shape)
            if first and np.all(fit.status_code == Status.DEGENERATE):  # to name the cause
                checked_sample(self, take(ends, first), counts[first], labels, True)
            if all(sample.batch_shape) and not np.isnan(take(fit.loglik, first)):
                prepared._review(*take((fit.padded_model, sample), first))
            if not first and len(ends) > 1 and isinstance(fit.padded_model, Copula):
                fit = replace(fit, padded_model=fit.padded_model._with_cells(sample))
        return finished(fit, self, labels.names)

    def _tying(self, whole: Estimator, data: ArrayLike | Intervals, x: ArrayLike) -> "CopulaEstimator":
        """Tie covariates to the ``whole`` estimator. Only a part that uses them knows how."""
        for part in wrapped_by(self):
            if isinstance(part, CopulaEstimator):
                with suppress(_UnusedCovariates):
                    return part._tying(whole, data, x)
        raise _UnusedCovariates(f"{whole!r} makes no use of x. Fit its pairs with jc.CovariateEstimator.")

    def _fit_checked(self, prepared: Estimator, data: Sample) -> Fit[R]:
        batch = data.batch_shape
        room = Room.of(prepared, data) if math.prod(batch) <= _FEW_SAMPLES else None
        if room is None:
            return fitted(self, data, Partial(guarded_fit, prepared), partial(self._fit_single, prepared))
        if not batch:
            return _before_use(lambda: room.restored(self._fit_single(room.roomy, data.with_room()), data), data)
        fits = fit_each(prepared, reshape_leading(data, len(batch), (math.prod(batch),)), progress=None)
        return reshape_leading(fits, 1, batch)

    def _fit_single(self, prepared: Estimator, data: Sample) -> Fit[R]:
        if not _shares_program(prepared, data):
            return guarded_fit(prepared, data)
        return take(fit_each(prepared, take(data, None)), 0)


def _before_use(fit: Callable[[], Fit], data: Sample) -> Fit:
    """In a notebook, compile a model's draws and density while its fit compiles. A script may never ask for them."""

    def use() -> None:
        model = fit().padded_model
        model.sample(0, 1)
        model.logpdf(np.full(data.dim, 0.5))

    with expecting(use, is_guess=True) if is_at_prompt() and data.is_plain else nullcontext():
        return side_by_side(fit)


class _UnusedCovariates(ValueError):
    pass


def checked_sample(estimator: Estimator, ends: Ends, weights: Array, labels: Labels, is_weighted: bool) -> Sample:
    traits = estimator.traits
    if traits.takes_ranks:
        sample = sample_to_fit(ends, weights, labels, traits.keeps_missing, is_weighted)
        if is_concrete(sample) and not sample.batch_shape and _uses_likelihood(estimator):
            check_joint_ties(ends, weights, labels)
        return sample
    if len(ends) > 1:
        raise ValueError(f"{estimator!r} fits its own margins to continuous data, and takes no Intervals.")
    sample = sample_of_values(ends[0], weights)
    if is_concrete(sample) and not sample.batch_shape:
        check_finite(ends[0], labels, "x")
        check_values(sample.columns.ends[0].T, weights, labels)
    return sample


def _uses_likelihood(estimator: Estimator) -> bool:
    return estimator.traits.maximises != "other" or any(map(_uses_likelihood, wrapped_by(estimator)))


def row_order(estimator: Estimator) -> Order:
    if estimator.traits.has_covariates:
        return "kept"
    return "time" if estimator.traits.rows_are_ordered else "sorted"


class BuiltInEstimator(CopulaEstimator[R]):
    """Every estimator of this library counts each row as often as its weight."""

    honours_weights = True


class PairEstimator(BuiltInEstimator[R]):
    """A `PairEstimator` fits two variables only."""

    takes_gaps = True

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        if dim != 2:
            name = type(self).__name__
            raise ValueError(f"{name} fits 2 columns, not shape {(n, dim)}. Use jc.VineEstimator(pairs={name}(...)).")
        return self


@final
class _Traced(Estimator):
    """It ties a user's estimator to what that computes now, so that no program made from older values is reused."""

    estimator: Estimator
    reading: Hashable = eqx.field(static=True)

    def fit(self, data: ArrayLike, weights: ArrayLike | None = None) -> Fit:
        return self.estimator.fit(data, weights)

    def fit_one(self, data: Sample, /) -> Fit:
        return checked_fit(self.estimator, data)

    @property
    def traits(self) -> Traits:
        return self.estimator.traits

    def __repr__(self) -> str:
        return repr(self.estimator)


def as_copula_estimator(candidate: object, argument: str, example: str = "jc.VineEstimator()") -> Estimator:
    estimator = as_estimator(candidate, argument, example)
    if not estimator.traits.takes_ranks:
        raise ValueError(
            f"{argument} must fit a copula to ranks, as {example} does, but {estimator!r} fits raw data. "
            "In a forecast, a volatility model goes in margins=."
        )
    return estimator


def ready(estimator: Estimator, n: int, dim: int, names: Names) -> Estimator:
    """Prepare an estimator of ranks for `guarded_fit` on samples of this shape."""
    estimator = estimator.prepared(n, dim, names)
    if is_built_in(estimator) or not is_concrete(estimator):
        return estimator

    takes_ranks = estimator.traits.takes_ranks

    def fit(estimator: Estimator, u: Array, weights: Array) -> Fit:
        return checked_fit(estimator, replace(Sample.of(Probability(u), weights), values=None if takes_ranks else u))

    rows = (jax.ShapeDtypeStruct(shape, default_float()) for shape in ((dim, n), (n,)))
    return _Traced(estimator, fingerprint(fit, cast(estimator, default_float()), *rows))


guarded_sample = compiled("keeps_missing")(guarded)
"""`guarded` as a program of its own, for a fit that is driven from the host."""


@compiled()
def guarded_fit(estimator: Estimator[Sample, R], data: Sample) -> Fit[R]:
    """Fit one sample, or give NaN and a status if it is degenerate."""
    sample, degenerate = guarded(data, estimator.traits.keeps_missing)
    return failed_if(degenerate, cast(estimator, sample.dtype).fit_one(sample))


def fit_each(estimator: Estimator[Sample, R], samples: Sample, **options: Unpack[Running]) -> Fit[R]:
    """Map `guarded_fit` over samples; where that is possible, by the very program that fits a single one."""
    if room := Room.of(estimator, samples, options):
        return room.restored(fit_each(room.roomy, samples.with_room(), **options), samples)
    if _shares_program(estimator, samples):
        samples = samples if samples.has_room else samples.padded(padded_length(samples.rows, batch=False))
        options["chunk_size"] = options.get("chunk_size") or _SHARED_CHUNK
    return run(Partial(guarded_fit, estimator), samples, **options)


def _shares_program(estimator: Estimator, data: Sample) -> bool:
    """A pair is too quick to bear the cost of a batch."""
    return data.dim > 2 and estimator.traits.honours_weights and is_room_free()


class NoFixedForm(ValueError):
    """A model cannot be refitted with its form held fixed."""

"""What the estimators of copulas share."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Self, TypeVar, Unpack, final

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula, RankModel
from jaxcop.core.door import Order, arranged
from jaxcop.core.estimator import Estimator, Maximand, as_estimator, checked_fit, failed_if, finished, is_built_in
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, Names, as_floats
from jaxcop.core.intervals import Intervals
from jaxcop.core.module import replace
from jaxcop.core.status import Status
from jaxcop.dependence.intervals import check_table, guarded_table, read_table
from jaxcop.dependence.sample import Sample, check_shape, check_values, checked_rows, guarded_sample
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import Running, run, run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.devices import platform_in_use
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import cast, default_float, is_concrete, pad_rows, padded_length, take
from jaxcop.runtime.xla import fingerprint, on_host

R = TypeVar("R", bound=RankModel, covariant=True)

_SHARED_CHUNK = 32


class CopulaEstimator(Estimator[Sample, R]):
    """A copula estimator defines `fit_one`, a pure function from a `Sample` to a `Fit`.

    `fit` then checks users' data, compiles, maps over batches and reports failures. The sample holds the real rows
    only, unless the subclass sets ``honours_weights = True``. One that does is given padding of weight 0, and so
    serves samples of many lengths with one compiled program.
    """

    @abstractmethod
    def fit_one(self, data: Sample, /) -> Fit[R]:
        """Fit one sound sample."""

    def fit(self, data: ArrayLike | Intervals, weights: ArrayLike | None = None) -> Fit[R]:
        """Fit to pseudo-observations of shape (n, d), or to each of a batch of shape (..., n, d).

        Discrete data come as `Intervals`.
        ``weights``, of shape (n,) or (..., n), count each row that many times. Bad values in one sample raise a
        ``ValueError``; in a batch, or under a trace, they give that member a status and NaN results.
        """
        if isinstance(data, Intervals) or self.keeps_missing:
            return self._fit_table(data, weights)
        data, weights = arranged(data, "u", row_order(self), weights, self.column_order)
        labels = Labels.of(data)
        u = as_floats(data, "u")
        check_shape(u.shape)
        estimator = ready(self, u.shape[-2], u.shape[-1], labels.names)
        u, row_weights = checked_rows(u, weights, labels, pad=self.honours_weights)
        if batch := u.shape[:-2]:
            fit = run_over(batch, Partial(guarded_fit, estimator), u, row_weights, progress=None)
            if is_concrete((u, row_weights, fit)) and np.all(fit.status_code == Status.DEGENERATE):
                check_values(u[(0,) * len(batch)], row_weights[(0,) * len(batch)], labels)
        else:
            fit = self._fit_single(estimator, u, row_weights)
        return finished(fit, self, labels.names)

    def conditioned_on(self, variables: tuple[int, ...], names: Names) -> Self:
        """Give an estimator whose models can hold these variables fixed, as a stress scenario needs."""
        raise ValueError(NO_STRESS)

    def _fit_table(self, data: ArrayLike | Intervals, weights: ArrayLike | None) -> Fit[R]:
        table, row_weights, labels = read_table(data, row_order(self), weights, self.column_order)
        dim = table.shape[-1] // (1 + isinstance(data, Intervals))
        check_shape((*table.shape[:-1], dim))
        *batch, n, _ = table.shape
        estimator = ready(self, n, dim, labels.names)
        if not batch and is_concrete((table, row_weights)):
            check_table(table, dim, row_weights, labels, self.keeps_missing)
        length = padded_length(n, bool(batch)) if self.honours_weights and on_host() else n
        rows = pad_rows(table, length, -2, 0.5), pad_rows(row_weights, length, -1)
        function = Partial(guarded_table_fit, estimator, dim)
        fit = run_over(tuple(batch), function, *rows, progress=None) if batch else function(*rows)
        if isinstance(data, Intervals) and not batch and is_concrete((table, row_weights)):
            fit = _with_cells(fit, np.asarray(table)[np.asarray(row_weights) > 0])
        return finished(fit, self, labels.names)

    def _fit_single(self, prepared: Estimator, u: Float[Array, "n d"], weights: Float[Array, " n"]) -> Fit[R]:
        if not _shares_program(prepared, u.shape[-1]):
            return guarded_fit(prepared, u, weights)
        return take(fit_each(prepared, u[None], weights[None]), 0)


NO_STRESS = "A stress scenario needs a vine, or a DCC, Gaussian or Student copula, unless it shocks every asset."


def _with_cells(fit: Fit, table: np.ndarray) -> Fit:
    model = fit.padded_model
    return replace(fit, padded_model=model.with_cells(table)) if isinstance(model, Copula) else fit


def row_order(estimator: Estimator) -> Order:
    if estimator.has_covariates:
        return "kept"
    return "time" if estimator.rows_are_ordered else "sorted"


class BuiltInEstimator(CopulaEstimator[R]):
    """Every estimator of this library counts each row as often as its weight."""

    @property
    def honours_weights(self) -> bool:
        return True

    @property
    def maximises(self) -> Maximand:
        return "other"


class PairEstimator(BuiltInEstimator[R]):
    """It fits two variables only."""

    @property
    def takes_gaps(self) -> bool:
        return True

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
    def honours_weights(self) -> bool:
        return self.estimator.honours_weights

    @property
    def takes_gaps(self) -> bool:
        return self.estimator.takes_gaps

    @property
    def maximises(self) -> Maximand:
        return self.estimator.maximises

    def __repr__(self) -> str:
        return repr(self.estimator)


def as_copula_estimator(candidate: object, argument: str, example: str = "jc.VineEstimator()") -> Estimator:
    estimator = as_estimator(candidate, argument, example)
    if not estimator.takes_ranks:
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

    def fit(estimator: Estimator, u: Array, weights: Array) -> Fit:
        return checked_fit(estimator, Sample.of(Probability(u), weights))

    rows = (jax.ShapeDtypeStruct(shape, default_float()) for shape in ((dim, n), (n,)))
    return _Traced(estimator, fingerprint(fit, cast(estimator, default_float()), *rows))


@compiled()
def guarded_fit(
    estimator: Estimator[Sample, R],
    u: Float[Array, "n d"],
    weights: Float[Array, " n"],
    present: Bool[Array, "d n"] | None = None,
) -> Fit[R]:
    """Fit one sample of ranks, or give NaN and a status if it is degenerate. Values not ``present`` were filled in."""
    sample, degenerate = guarded_sample(u, weights)
    # A grid of many variables could use only the rows that all of them share.
    is_a_grid = isinstance(estimator, BuiltInEstimator) and estimator.fits_pairs and u.shape[-1] > 2
    if present is not None and estimator.takes_gaps and not is_a_grid:
        sample = sample.with_columns(sample.columns._replace(present=present | degenerate))
    return failed_if(degenerate, cast(estimator, u.dtype).fit_one(sample))


@compiled("dim")
def guarded_table_fit(
    estimator: Estimator[Sample, R], dim: int, table: Float[Array, "n columns"], weights: Float[Array, " n"]
) -> Fit[R]:
    """Do the same for ranks with left limits beside them, or with gaps."""
    sample, degenerate = guarded_table(table, dim, weights, estimator.keeps_missing)
    return failed_if(degenerate, cast(estimator, table.dtype).fit_one(sample))


def fit_each(
    estimator: Estimator[Sample, R],
    u: Float[Array, "samples n d"],
    weights: Float[Array, "samples n"],
    **options: Unpack[Running],
) -> Fit[R]:
    """Map `guarded_fit` over samples; where that is possible, by the very program that fits a single one."""
    if _shares_program(estimator, u.shape[-1]):
        length = padded_length(u.shape[1], batch=False)
        u = pad_rows(u, length, 1, 0.5)
        weights = pad_rows(weights, length, 1)
        options["chunk_size"] = options.get("chunk_size") or _SHARED_CHUNK
    return run(Partial(guarded_fit, estimator), u, weights, **options)


def _shares_program(estimator: Estimator, dim: int) -> bool:
    """A pair is too quick to bear the cost of a batch. A wide batch pays for its spare places, and one on several hosts
    would wait for the others.
    """
    is_local_loop = on_host() and not is_wide() and platform_in_use() == "cpu" and jax.process_count() == 1
    return dim > 2 and estimator.honours_weights and is_local_loop


class NoFixedForm(ValueError):
    """A model cannot be refitted with its form held fixed."""

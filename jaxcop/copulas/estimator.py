"""What the estimators of copulas share."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.core.description import Description
from jaxcop.core.estimator import failed_if, finished
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, Names, as_floats
from jaxcop.core.model import replace
from jaxcop.core.status import Status
from jaxcop.dependence.sample import Sample, check_shape, check_values, checked_rows, guarded_sample
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.tracing import cast, is_concrete, is_float, poisoned, to_device
from jaxcop.runtime.xla import compiled


class Estimator(Description):
    """Base class of copula estimators.

    To write your own, subclass it and override `fit` with a pure function of one (n, d) sample and its weights that
    returns a `Fit`. Vines, forecasts and the bootstrap accept it like any other.
    """

    def fit(self, data: Any, weights: Any = None) -> Fit:
        """Fit to pseudo-observations of shape (n, d), or to each of a batch of shape (..., n, d).

        ``weights``, of shape (n,) or (..., n), count each row that many times. Bad values in one sample raise a
        ``ValueError``; in a batch, or under a trace, they give that member a status and NaN results.
        """
        labels, u = Labels.of(data), as_floats(data, "u")
        check_shape(u.shape)
        estimator = self._prepared(u.shape[-2], u.shape[-1], labels.names)
        u, row_weights = checked_rows(u, weights, labels)
        if batch := u.shape[:-2]:
            fit = run_over(batch, Partial(guarded_fit, estimator), u, row_weights, progress=None)
            if is_concrete((u, row_weights, fit)) and np.all(fit.status_code == Status.DEGENERATE):
                check_values(u[(0,) * len(batch)], row_weights[(0,) * len(batch)], labels)
        else:
            fit = estimator._fit_single(u, row_weights)
        return finished(fit, self, labels.names)

    @property
    def _likelihood(self) -> str | None:
        """What the fit maximises: the "joint" likelihood, a "sequential" one tree by tree, or neither."""
        return None

    def _prepared(self, n: int, dim: int, names: Names) -> "Estimator":
        """Checked against the shape of the data, with variable names replaced by positions."""
        return self

    def _fit_single(self, u: Array, weights: Array) -> Fit:
        return guarded_fit(self, u, weights)

    def _fit(self, sample: Sample) -> Fit:
        """The traceable core, which a subclass that overrides `fit` gets for free."""
        if type(self).fit is Estimator.fit:
            raise NotImplementedError(f"{type(self).__name__} must define fit(data, weights=None).")
        return replace(self.fit(sample.columns.value.T, sample.weights), estimator=None)


class PairEstimator(Estimator):
    """An estimator for two variables only."""

    def _prepared(self, n: int, dim: int, names: Names) -> Estimator:
        if dim != 2:
            name = type(self).__name__
            raise ValueError(f"{name} fits 2 columns, not shape {(n, dim)}. Use jc.VineEstimator(pairs={name}(...)).")
        return self


class _Foreign(Estimator):
    """Any hashable object with a ``fit`` method."""

    wrapped: Any = eqx.field(static=True)

    def fit(self, data: Any, weights: Any = None) -> Fit:
        return self.wrapped.fit(data, weights)

    def __repr__(self) -> str:
        return repr(self.wrapped)


def as_estimator(candidate: Any, argument: str, example: str = "jc.VineEstimator()") -> Estimator:
    if isinstance(candidate, type) or not callable(getattr(candidate, "fit", None)):
        raise ValueError(f"{argument} must be an estimator instance, such as {example}, not {candidate!r}.")
    return candidate if isinstance(candidate, Estimator) else _Foreign(candidate)


@compiled()
def guarded_fit(estimator: Estimator, u: Array, weights: Array) -> Fit:
    sample, degenerate = guarded_sample(u, weights)
    return failed_if(degenerate, cast(estimator, u.dtype)._fit(sample))


def sample_statistic(function: Callable[..., Any], settings: Any, data: Any, weights: Any) -> Any:
    """``function(settings, sample)`` for users' data, under the rules of a fit. Bad data give NaN, or integer 0."""
    labels, u = Labels.of(data), as_floats(data, "u")
    check_shape(u.shape)
    u, weights = checked_rows(u, weights, labels)
    guarded = Partial(_guarded_statistic, Partial(function), settings)
    return to_device(run_over(u.shape[:-2], guarded, u, weights) if u.ndim > 2 else guarded(u, weights))


@compiled()
def _guarded_statistic(function: Callable[..., Any], settings: Any, u: Array, weights: Array) -> Any:
    sample, degenerate = guarded_sample(u, weights)
    result = poisoned(function(cast(settings, u.dtype), sample), degenerate)
    return jax.tree.map(lambda leaf: leaf if is_float(leaf) else leaf * ~degenerate, result)

"""Estimators: small immutable descriptions with one verb."""

from abc import ABC, abstractmethod
from collections.abc import Sized
from typing import Any, Generic, Literal, Self, TypeVar, final

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxcop.core.description import Description
from jaxcop.core.fit import Fit, M, warn_about_failures
from jaxcop.core.inputs import Names
from jaxcop.core.likelihood import Data
from jaxcop.core.model import AnyModel, Model
from jaxcop.core.module import replace
from jaxcop.core.status import Status, flagged
from jaxcop.runtime.tracing import library, poisoned, to_device

Maximand = Literal["joint", "sequential", "penalised", "other", "unknown"]
AnyFit = TypeVar("AnyFit", bound=Fit)


class Estimator(Description, Generic[Data, M]):
    """An estimator turns data into a `Fit` of a model.

    To write one, subclass `CopulaEstimator` or `MarginEstimator` and define `fit_one`. A direct subclass defines `fit`
    instead, as a pure function of one (n, d) sample of ranks and its weights. Vines, forecasts and the bootstrap take
    either. The properties below describe it to them, and a subclass may set each as a plain class attribute.
    """

    @abstractmethod
    def fit(self, data: ArrayLike, weights: ArrayLike | None = None) -> Fit[M]:
        """Fit users' data. ``weights`` count each row that many times."""

    def fit_one(self, data: Data, /) -> Fit[M]:
        """Fit one sample that has been checked already. It is pure, and is called under ``jit`` and ``vmap``."""
        return replace(self.fit(data.table, data.weights), estimator=None)

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        """Check it against the shape of the data before anything compiles, and turn names into positions."""
        return self

    @property
    def takes_ranks(self) -> bool:
        """Tell whether its rows are ranks, as for a copula, and not raw observations."""
        return True

    @property
    def rows_are_ordered(self) -> bool:
        """Tell whether its rows are in order of time, so that they cannot be resampled one by one."""
        return False

    @property
    def honours_weights(self) -> bool:
        """Tell whether rows of weight 0 have no effect. Only then is it given padding, to share compiled programs."""
        return False

    @property
    def takes_gaps(self) -> bool:
        """Tell whether it reads a `Sample`'s mask of present values. If not, a forecast gives it the gaps filled in."""
        return False

    @property
    def keeps_missing(self) -> bool:
        """Tell whether a NaN in users' data is a missing value, and not an error."""
        return False

    @property
    def has_covariates(self) -> bool:
        """Tell whether it holds outside variables for each row, so that the rows must stay where they are."""
        return False

    @property
    def fits_pairs(self) -> bool:
        """Tell whether it can give a `PairCopula`, as an edge of a vine needs."""
        return self.takes_ranks

    @property
    def maximises(self) -> Maximand:
        """Say what it maximises: the "joint" likelihood, a "sequential" or "penalised" one, or some "other" thing."""
        return "unknown"

    def with_penalty(self, model: AnyModel) -> AnyModel:
        """Give the model whose likelihood has the derivatives of the "penalised" one. Wrappers ask their parts."""
        for part in jax.tree.leaves(self, is_leaf=lambda part: part is not self and isinstance(part, Estimator)):
            model = part.with_penalty(model) if isinstance(part, Estimator) else model
        return model

    @property
    def chooses_form(self) -> bool:
        """Tell whether the parameters of two of its fits are bound to mean different things."""
        return False

    @property
    def kept_form(self) -> Model | None:
        """Give the model whose form every fit shares, if there is one."""
        return None

    @property
    def column_order(self) -> Names:
        """Give the names of the columns that its `kept_form` was fitted to, by which it matches a DataFrame's."""
        return vars(self).get("_columns")

    @property
    def held_slots(self) -> Bool[Array, " slots"] | None:
        """Mark those of the model's first slots that it holds at given values."""
        return None


class HostEstimator(ABC):
    """It fits a DataFrame outside compiled code, so the bootstrap hands it one replicate at a time."""

    @abstractmethod
    def fit(self, data: Any, weights: ArrayLike | None = None) -> Fit: ...

    @abstractmethod
    def table_of(self, data: object) -> Sized:
        """Read users' data once, into a form that `fit` takes."""

    @property
    @abstractmethod
    def chooses_form(self) -> bool: ...


@final
class _Foreign(Estimator):
    """It adapts any hashable object with a ``fit`` method."""

    wrapped: Any = eqx.field(static=True)

    def fit(self, data: ArrayLike, weights: ArrayLike | None = None) -> Fit:
        return self.wrapped.fit(data, weights)

    def __repr__(self) -> str:
        return repr(self.wrapped)


def as_estimator(candidate: object, argument: str, example: str = "jc.VineEstimator()") -> Estimator:
    if isinstance(candidate, type) or not callable(getattr(candidate, "fit", None)):
        raise ValueError(f"{argument} must be an estimator instance, such as {example}, not {candidate!r}.")
    return candidate if isinstance(candidate, Estimator) else _Foreign(candidate)


def remember_columns(estimator: Estimator, model: Model) -> None:
    """Keep a model's names outside the estimator's pytree, where they would make each table compile again."""
    object.__setattr__(estimator, "_columns", model.variable_names)


def is_built_in(estimator: Estimator) -> bool:
    return type(estimator).__module__.startswith("jaxcop.") and not isinstance(estimator, _Foreign)


def checked_fit(estimator: Estimator[Data, M], data: Data) -> Fit[M]:
    """Call `Estimator.fit_one`, and make sure that it keeps its side of the contract."""
    fit = estimator.fit_one(data)
    if not isinstance(fit, Fit):
        raise ValueError(f"{estimator!r} must return a jc.Fit(model, loglik, nobs), not a {type(fit).__name__}.")
    return fit


def failed_if(degenerate: Bool[Array, ""], fit: AnyFit) -> AnyFit:
    status = flagged(fit.status_code, degenerate, Status.DEGENERATE)
    return replace(poisoned(fit, status == Status.DEGENERATE.value), status_code=status)


def signed(fit: AnyFit, estimator: Estimator | None, names: Names) -> AnyFit:
    """Attach the names of the columns, and a copy of the estimator for each member of a batch."""
    shape = fit.batch_shape
    copies = jax.tree.map(lambda leaf: library(leaf).broadcast_to(leaf, shape + np.shape(leaf)), estimator)
    return replace(fit, estimator=copies, names=names)


def finished(fit: AnyFit, estimator: Estimator, names: Names) -> AnyFit:
    """Give a fit as users get it, after one warning for any failures."""
    warn_about_failures(fit)
    return signed(to_device(fit), estimator, names)

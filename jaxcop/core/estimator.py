"""Estimators: small immutable descriptions with one verb."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sized
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from jaxcop.core.description import Description
from jaxcop.core.fit import Fit, M, warn_about_failures
from jaxcop.core.inputs import Names
from jaxcop.core.likelihood import Data
from jaxcop.core.model import AnyModel, Model
from jaxcop.core.module import replace
from jaxcop.core.status import Status, flagged
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.tracing import library, padded_length, poisoned, to_device
from jaxcop.runtime.xla import on_host

Maximand = Literal["joint", "sequential", "penalised", "other"]
AnyFit = TypeVar("AnyFit", bound=Fit)


class Traits(NamedTuple):
    """What vines, forecasts and inference need to know about an estimator.

    An estimator declares a trait by a class attribute of the same name, and a wrapper passes them all on.

    Attributes
    ----------
    takes_ranks
        Its rows are ranks, as for a copula, and not raw observations.
    rows_are_ordered
        Its rows are in order of time, so they cannot be resampled one by one.
    honours_weights
        Rows of weight 0 have no effect. Only then is it given padding, which lets samples share compiled programs.
    takes_gaps
        It reads a `Sample`'s mask of present values. If not, a forecast fills the gaps in.
    keeps_missing
        A NaN in users' data is a missing value, and not an error.
    has_covariates
        It holds outside variables for each row, so the rows must stay where they are.
    fits_pairs
        It can give a `PairCopula`, as an edge of a vine needs.
    chooses_form
        The parameters of two of its fits are bound to mean different things.
    maximises
        The "joint" likelihood, a "sequential" or a "penalised" one, or some "other" thing.
    """

    takes_ranks: bool = True
    rows_are_ordered: bool = False
    honours_weights: bool = False
    takes_gaps: bool = False
    keeps_missing: bool = False
    has_covariates: bool = False
    fits_pairs: bool = True
    chooses_form: bool = False
    maximises: Maximand = "other"


class Estimator(Description, Generic[Data, M]):
    """An estimator turns data into a `Fit` of a model.

    To write one, subclass `CopulaEstimator` or `MarginEstimator` and define `fit_one`. A direct subclass defines `fit`
    instead, as a pure function of one (n, d) sample of ranks and its weights. Vines, forecasts and the bootstrap take
    either. Class attributes declare its `Traits`.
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
    def traits(self) -> Traits:
        """Gather the traits that it declares."""
        return Traits(**{name: getattr(self, name) for name in Traits._fields if hasattr(self, name)})

    def with_penalty(self, model: AnyModel) -> AnyModel:
        """Return the model whose likelihood has the derivatives of the "penalised" one. Wrappers ask their parts."""
        for part in wrapped_by(self):
            model = part.with_penalty(model)
        return model

    def _with_room(self, dim: int) -> Self | None:
        """Return the estimator for `Sample.with_room`, with its options as data, or None if it has no such form."""
        return None

    def _without_room(self, model: Any, dim: int) -> M:
        """Turn a model that such an estimator fitted, or a batch of them, into what this one gives."""
        return model

    def _after_room(self, fit: AnyFit, data: Data) -> AnyFit:
        """Take any steps of `fit_one` that the shared program leaves out, for one fit or a batch."""
        return fit

    def _review(self, model: Any, data: Data) -> None:
        """Warn of anything that one concrete fit gets wrong about its data, and that its status does not show."""

    @property
    def kept_form(self) -> Model | None:
        """Return the model whose form every fit shares, if there is one."""
        return None

    @property
    def column_order(self) -> Names:
        """Return the names by which it matches the columns of a DataFrame."""
        return None if self.kept_form is None else self.kept_form.names

    @property
    def held_slots(self) -> Bool[Array, " slots"] | None:
        """Mark those of the model's first slots that it holds at given values."""
        return None

    @property
    def _leading_slots(self) -> Int[Array, " slots"] | None:
        """If it ties parameters, give each of the model's first slots the one whose value it takes."""
        return None

    def _without_start(self) -> Self:
        """Forget any values of a given model that only serve as a start."""
        return self


class HostEstimator(ABC):
    """A `HostEstimator` fits a DataFrame outside compiled code, so the bootstrap hands it one replicate at a time."""

    @abstractmethod
    def fit(self, data: Any, weights: ArrayLike | None = None) -> Fit: ...

    @abstractmethod
    def table_of(self, data: object) -> Sized:
        """Read users' data once, into a form that `fit` takes."""

    @property
    @abstractmethod
    def chooses_form(self) -> bool: ...


def as_estimator(candidate: object, argument: str, example: str = "jc.VineEstimator()") -> Estimator:
    if not isinstance(candidate, Estimator):
        raise ValueError(f"{argument} must be an estimator instance, such as {example}, not {candidate!r}.")
    return candidate


def wrapped_by(estimator: Estimator) -> list[Estimator]:
    parts = jax.tree.leaves(estimator, is_leaf=lambda part: part is not estimator and isinstance(part, Estimator))
    return [part for part in parts if isinstance(part, Estimator)]


def is_built_in(estimator: Estimator) -> bool:
    return type(estimator).__module__.startswith("jaxcop.")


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
    """Return a fit as users get it, after one warning for any failures."""
    warn_about_failures(fit)
    return signed(to_device(fit), estimator, names)


def fitted(
    estimator: Estimator, data: Data, fit_one: Callable[[Data], AnyFit], fit_single: Callable | None = None
) -> AnyFit:
    """Pad checked data and map ``fit_one``, a pytree, over their batch. ``fit_single`` takes a single sample."""
    batch = data.batch_shape
    if estimator.traits.honours_weights and on_host():
        data = data.padded(padded_length(data.rows, bool(batch)))
    return run_over(batch, fit_one, data, progress=None) if batch else (fit_single or fit_one)(data)

"""The result of an estimator."""

from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.inputs import Names
from jaxcop.core.model import Model
from jaxcop.core.module import Batchable, holds_numbers
from jaxcop.core.status import Status, describe_failures
from jaxcop.core.summary import Summary
from jaxcop.core.tidy import tidy_frame
from jaxcop.runtime.messages import check_choice, warn
from jaxcop.runtime.tracing import is_concrete, library

if TYPE_CHECKING:
    import pandas as pd

Criterion = Literal["aic", "aicc", "bic", "caic", "loglik"]
CRITERIA = get_args(Criterion)
M = TypeVar("M", bound=Model, covariant=True)


def penalty(criterion: Criterion | Array, k: Array, n: Array) -> Array:
    """Return what an information criterion adds to minus twice the log-likelihood, for k parameters and n rows.

    The criterion is a name, or its place in `CRITERIA`.
    """
    xp = library(criterion, k, n)
    if not isinstance(criterion, str):
        return xp.stack([penalty(name, k, n) for name in CRITERIA])[criterion]
    if criterion == "aicc":
        return xp.where(n > k + 1, 2 * k * n / xp.maximum(n - k - 1, 1e-6), xp.inf)
    return k * {"aic": 2, "bic": xp.log(n), "caic": xp.log(n) + 1, "loglik": 0}[criterion]


class Fit(Batchable, Generic[M]):
    """A `Fit` holds a fitted model with its likelihood and status, or a batch of them.

    Attributes
    ----------
    loglik, nobs, n_parameters
        The log-likelihood, the sum of the weights, and the number of free parameters.
    estimator
        What made it.
    names
        The column names of the data, if it had any.
    """

    padded_model: M
    loglik: Array
    nobs: Array
    n_parameters: Array
    status_code: Array
    estimator: Any = None  # an Estimator, which is defined in terms of Fit
    names: Names = eqx.field(static=True, default=None)

    def __init__(
        self,
        model: M,
        loglik: Array | float,
        nobs: Array | float,
        n_parameters: Array | float | None = None,
        status: Status | Array = Status.CONVERGED,
    ) -> None:
        self.padded_model = model
        self.loglik = jnp.asarray(loglik)
        self.nobs = jnp.asarray(nobs, self.loglik.dtype)
        self.n_parameters = jnp.asarray(
            model.count_parameters() if n_parameters is None else n_parameters, self.loglik.dtype
        )
        self.status_code = jnp.asarray(int(status) if isinstance(status, Status) else status, jnp.int32)
        self.estimator = None
        self.names = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.loglik)

    @property
    def model(self) -> M:
        """Return the fitted model. Outside a trace, one selected pair-copula is a plain family such as `Clayton`."""
        model = self.padded_model
        if not isinstance(model, Model):
            return model
        return model._presented().named(self.names) if self.names else model._presented()

    @property
    def status(self) -> Status | Array:
        """Return a `Status`, or an array of their codes for a batch and under a trace."""
        single = is_concrete(self.status_code) and not self.batch_shape
        return Status(int(self.status_code)) if single else self.status_code

    @property
    def converged(self) -> Array:
        return library(self.status_code).asarray(self.status_code) < Status.STEP_LIMIT.value

    @property
    def aic(self) -> Array:
        return self.criterion("aic")

    @property
    def bic(self) -> Array:
        return self.criterion("bic")

    def criterion(self, name: Criterion) -> Array:
        """Score the fit by "aic", "aicc", "bic" or "caic", or by "loglik" for no penalty. Lower is better."""
        check_choice(name, "The criterion", CRITERIA)
        parts = (self.loglik, self.n_parameters, self.nobs)
        loglik, k, n = map(library(parts).asarray, parts)
        return penalty(name, k, n) - 2 * loglik

    def plain(self) -> "Fit[M]":
        """Drop what only one kind of estimator adds, and the estimator itself."""
        return Fit(self.padded_model, self.loglik, self.nobs, self.n_parameters, self.status_code)

    def to_frame(self) -> "pd.DataFrame":
        """Return a DataFrame with a row per member of a batch, edge and parameter.

        `Covariance.to_frame` adds intervals.

        Examples
        --------
        >>> u = jc.Frank(3.0).sample(jax.random.key(0), 500)
        >>> list(jc.ParametricEstimator("frank").fit(u).to_frame())
        ['family', 'rotation', 'tau', 'parameter', 'estimate', 'loglik', 'status']
        """
        if not is_concrete(self):
            raise ValueError("to_frame needs concrete values. Call it outside jit, vmap and grad.")
        words = np.array([str(status) for status in Status], object)[np.asarray(self.status_code)]
        failed = np.isnan(self.loglik)
        return tidy_frame(self.padded_model, self.names, failed, {}, {"loglik": self.loglik, "status": words})

    def summary(self) -> Summary:
        if self.batch_shape:
            return self._batch_summary()
        model = self.model
        body = model.summary() if isinstance(model, Model) else Summary([repr(model)])
        columns = [f"columns: {', '.join(self.names)}"] if self.names else []
        figures = (
            f"n = {float(self.nobs):g}, parameters = {float(self.n_parameters):.4g}, "
            f"log-likelihood = {float(self.loglik):.3f}, AIC = {float(self.aic):.3f}, BIC = {float(self.bic):.3f}"
        )
        return Summary(
            [*body.heading, *columns, figures, f"status: {Status(int(self.status_code)).message}"],
            body.columns,
            body.rows,
        )

    def _batch_summary(self) -> Summary:
        codes = np.ravel(self.status_code)
        loglik = np.ravel(self.loglik)
        rows = [(str(s), str(np.sum(codes == s)), f"{loglik[codes == s].mean():.3f}") for s in Status if s in codes]
        heading = f"Batch of fits with shape {self.batch_shape}; index it to see one."
        return Summary([heading], ("status", "fits", "mean log-likelihood"), rows)

    def __repr__(self) -> str:
        readable = is_concrete(self) and holds_numbers(self.status_code, kinds="i") and holds_numbers(self.loglik)
        return repr(self.summary()) if readable else f"Fit(loglik={self.loglik!r})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def warn_about_failures(results: object) -> None:
    """Warn once about all the fits in a concrete pytree."""
    nodes = jax.tree.leaves(results, is_leaf=lambda node: isinstance(node, Fit))
    codes = [np.ravel(node.status_code) for node in nodes if isinstance(node, Fit) and is_concrete(node)]
    if codes and (failures := describe_failures(np.concatenate(codes), "fits")):
        warn(f"{failures}. See fit.status.")

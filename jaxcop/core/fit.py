"""The result of an estimator."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.inputs import Names
from jaxcop.core.model import Model, replace
from jaxcop.core.status import Status
from jaxcop.core.summary import Summary
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import is_concrete, library

CRITERIA = ("aic", "aicc", "bic", "caic", "loglik")


def penalty(criterion: str, k: Any, n: Any) -> Array:
    """What an information criterion adds to minus twice the log-likelihood, for k parameters and n rows."""
    xp = library(k, n)
    if criterion == "aicc":
        return xp.where(n > k + 1, 2 * k * n / xp.maximum(n - k - 1, 1e-6), xp.inf)
    return k * {"aic": 2, "bic": xp.log(n), "caic": xp.log(n) + 1, "loglik": 0}[criterion]


class Fit(Model):
    """A fitted model with its likelihood and status, or a batch of them.

    Attributes
    ----------
    loglik, nobs, n_parameters
        The log-likelihood, the sum of the weights, and the number of free parameters.
    estimator
        What made it.
    names
        The column names of the data, if it had any.
    """

    padded_model: Any
    loglik: Array
    nobs: Array
    n_parameters: Array
    status_code: Array
    estimator: Any = None
    names: Names = eqx.field(static=True, default=None)

    def __init__(self, model: Any, loglik: Any, nobs: Any, n_parameters: Any = None, status: Any = Status.CONVERGED):  # noqa: ANN204
        self.padded_model, self.loglik = model, jnp.asarray(loglik)
        self.nobs = jnp.asarray(nobs, self.loglik.dtype)
        self.n_parameters = jnp.asarray(model._count() if n_parameters is None else n_parameters, self.loglik.dtype)
        self.status_code = jnp.asarray(int(status) if isinstance(status, Status) else status, jnp.int32)
        self.estimator, self.names = None, None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.loglik)

    @property
    def model(self) -> Any:
        """The fitted model. Outside a trace, one selected pair-copula is a plain family such as `Clayton`."""
        model = self.padded_model
        if self.names and hasattr(model, "names"):
            model = replace(model, names=self.names)
        return model._presented() if isinstance(model, Model) else model

    @property
    def status(self) -> Any:
        """A `Status`, or an array of their codes for a batch and under a trace."""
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

    def criterion(self, name: str) -> Array:
        """One of "aic", "aicc", "bic", "caic", or "loglik" for no penalty. Lower is better."""
        check_choice(name, "The criterion", CRITERIA)
        parts = (self.loglik, self.n_parameters, self.nobs)
        loglik, k, n = map(library(parts).asarray, parts)
        return penalty(name, k, n) - 2 * loglik

    def summary(self) -> Summary:
        if self.batch_shape:
            return self._batch_summary()
        model = self.model
        body = model.summary() if hasattr(model, "summary") else Summary([repr(model)])
        columns = [f"columns: {', '.join(self.names)}"] if self.names else []
        figures = (
            f"n = {float(self.nobs):g}, parameters = {float(self.n_parameters):.4g}, "
            f"log-likelihood = {float(self.loglik):.3f}, AIC = {float(self.aic):.3f}, BIC = {float(self.bic):.3f}"
        )
        return Summary([*body.heading, *columns, figures, f"status: {self.status.message}"], body.columns, body.rows)

    def _batch_summary(self) -> Summary:
        codes, loglik = np.ravel(self.status_code), np.ravel(self.loglik)
        rows = [(str(s), str(np.sum(codes == s)), f"{loglik[codes == s].mean():.3f}") for s in Status if s in codes]
        heading = f"Batch of fits with shape {self.batch_shape}; index it to see one."
        return Summary([heading], ("status", "fits", "mean log-likelihood"), rows)

    def __repr__(self) -> str:
        readable = is_concrete(self) and eqx.is_array(self.status_code)
        return repr(self.summary()) if readable else f"Fit(loglik={self.loglik!r})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

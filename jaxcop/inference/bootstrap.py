"""The bootstrap, for any estimator and any statistic."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.copulas.base import Copula
from jaxcop.copulas.estimator import as_estimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, as_floats, as_key
from jaxcop.core.model import Module, anonymous
from jaxcop.core.parameters import listed_slots
from jaxcop.core.status import Status, describe_failures, flagged
from jaxcop.inference.intervals import bca_interval, check_confidence, percentile_interval
from jaxcop.inference.resampling import refitted, reranked, resampled_rows
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.runtime.batching import run
from jaxcop.runtime.messages import check_choice, check_count, warn
from jaxcop.runtime.tracing import is_concrete, is_float, library, to_device
from jaxcop.runtime.xla import compiled
from jaxcop.vines.estimator import VineEstimator

_GROUPS = 40
_VARYING_FORM = (
    "This estimator chooses a structure, family or rotation anew in each replicate, so their parameters do not line "
    "up. Pass jc.SequentialEstimator(fit.model) to hold the form fixed, or a statistic."
)


class Bootstrap(Module):
    """A statistic and its replicates.

    Attributes
    ----------
    replicates, status
        Along a first axis. A replicate whose fit failed is NaN, and is left out of everything else.
    jackknife
        The statistic without each of 40 groups of rows, from which BCa intervals take their acceleration.
    """

    estimate: Array
    replicates: Array
    status: Array
    jackknife: Array
    names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def failed(self) -> Any:
        """How many replicates failed."""
        return (library(self.status).asarray(self.status) >= Status.STEP_LIMIT.value).sum(axis=-1)

    @property
    def stderr(self) -> Array:
        return library(self.replicates).nanstd(self.replicates, axis=self.status.ndim - 1, ddof=1)

    def interval(self, confidence: float = 0.95, method: str = "percentile") -> Array:
        """(lower, upper) along a last axis, by "percentile" or "bca"."""
        check_confidence(confidence)
        check_choice(method, "method", ("percentile", "bca"))
        return _intervals(self.estimate, self.replicates, self.jackknife, self.status.ndim - 1, confidence, method)

    def table(self, confidence: float = 0.95, method: str = "percentile") -> Any:
        """A DataFrame with a row per entry of the statistic."""
        import pandas as pd

        lower, upper = np.reshape(self.interval(confidence, method), (-1, 2)).T
        figures = {"estimate": np.ravel(self.estimate), "stderr": np.ravel(self.stderr), "lower": lower, "upper": upper}
        return pd.DataFrame(figures, self.names and pd.Index(self.names, name="parameter"))

    def __repr__(self) -> str:
        if not is_concrete(self) or self.status.ndim > 1:
            return f"Bootstrap(replicates={self.replicates.shape})"
        return f"{len(self.status):,} replicates, of which {self.failed} failed\n{self.table()!r}"


class _Plan(NamedTuple):
    estimator: Any
    statistic: Any
    model: Any
    data: Array
    key: Array
    block: Array
    method: str
    ranks: bool


def bootstrap(
    key: Any,
    estimator: Any,
    data: Any,
    replicates: int = 2000,
    method: str = "nonparametric",
    statistic: Callable[[Fit], Any] | None = None,
    *,
    block: float | None = None,
    ranks: bool = True,
    progress: bool | None = None,
    **batching: Any,
) -> Bootstrap:
    """Refit an estimator to many samples like ``data``, on all devices.

    Parameters
    ----------
    method
        "nonparametric" draws rows with replacement, "parametric" draws from the fitted model, and "block" draws runs
        of consecutive rows with the mean length ``block``, by default the cube root of n.
    statistic
        A pure function of a `Fit` that gives an array, such as ``lambda fit: fit.model.kendall_tau()``. By default it
        is the `parameters`, which line up with those of `covariance`.
    ranks
        Take ranks again in each replicate. Pass False only if the margins are known. It concerns copulas only.
    progress, **batching
        As in `batched`, ``checkpoint`` included.
    """
    check_choice(method, "method", ("nonparametric", "parametric", "block"))
    key, count, values = as_key(key), check_count(replicates, "replicates", 2), as_floats(data, "data")
    if isinstance(estimator, GarchEstimator):
        if method == "nonparametric" or values.ndim != 1:
            raise ValueError(
                'A GARCH bootstrap takes one series, whose order matters: use method="parametric" or "block".'
            )
    elif values.ndim != 2:
        raise ValueError(
            f"data must be one sample of shape (n, d), not {values.shape}. Map over samples with jc.batched."
        )
    if block is not None and not (method == "block" and 1 <= block <= len(values)):
        raise ValueError(f'block is a mean length from 1 to {len(values)}, and goes with method="block".')
    if statistic is None and isinstance(estimator, VineEstimator) and isinstance(estimator.structure, str):
        raise ValueError(_VARYING_FORM)
    checked = as_estimator(estimator, "estimator")
    fit = estimator.fit(data)
    if not isinstance(estimator, GarchEstimator):
        estimator = checked._prepared(len(values), values.shape[1], Labels.of(data).names)
    model, names = anonymous(fit.padded_model), None
    if statistic is None:
        form = getattr(estimator, "vine", model) if isinstance(model, Copula) and not is_concrete(model) else model
        statistic = Partial(_parameters, listed_slots(form)[1])
        names = tuple(fit.model._slot_names()) if is_concrete(fit) else None
    length = np.asarray((block or len(values) ** (1 / 3)) if method == "block" else 1, values.dtype)
    plan = _Plan(estimator, statistic, model, values, key, length, method, ranks and isinstance(model, Copula))  # type: ignore[arg-type]
    numbers = np.arange(-_GROUPS - 1, count, dtype=np.int32)
    found, status, same_form = run(Partial(_replicate, plan), numbers, progress=progress, **batching)
    if names is not None and not same_form[status < Status.STEP_LIMIT].all():
        raise ValueError(_VARYING_FORM)
    status = status[_GROUPS + 1 :]
    if is_concrete(status) and (failures := describe_failures(status, "replicates")):
        warn(f"{failures}. They are left out; see .status.")
    return Bootstrap(*to_device((found[0], found[_GROUPS + 1 :], status, found[1 : _GROUPS + 1])), names)


def _parameters(index: Array, fit: Fit) -> Array:
    return fit.padded_model._slots(fit.loglik.dtype).values[index]


def _replicate(plan: _Plan, number: Array) -> tuple[Array, Array, Array]:
    """Negative numbers stand for the data as they are: the lowest whole, and each other without one group of rows."""
    data, n, key = jnp.asarray(plan.data), len(plan.data), jax.random.fold_in(plan.key, number)
    fresh = plan.model.sample(key, n) if plan.method == "parametric" else data[resampled_rows(key, n, plan.block)]
    group = np.arange(n) * _GROUPS // n if plan.method == "block" else np.arange(n) % _GROUPS
    sample, weights = jnp.where(number < 0, data, fresh.astype(data.dtype)), (group != -1 - number).astype(data.dtype)
    if plan.ranks:
        sample = jnp.where(number < -_GROUPS, data, reranked(sample, weights))
    fit = refitted(plan.estimator, sample, weights)
    value = jnp.asarray(plan.statistic(fit), data.dtype)
    status = flagged(fit.status_code, jnp.isnan(value).any(), Status.DEGENERATE)
    leaves = zip(jax.tree.leaves(fit.padded_model), jax.tree.leaves(plan.model), strict=True)
    same_form = jnp.array([jnp.all(new == old) for new, old in leaves if not is_float(new)], bool).all()
    return jnp.where((status >= Status.STEP_LIMIT.value) & (number >= -_GROUPS), jnp.nan, value), status, same_form


@compiled("axes", "confidence", "method")
def _intervals(
    estimate: Array, replicates: Array, jackknife: Array, axes: int, confidence: float, method: str
) -> Array:
    def one(estimate: Array, replicates: Array, jackknife: Array) -> Array:
        if method == "percentile":
            return percentile_interval(replicates, confidence)
        return bca_interval(replicates, estimate, -jackknife, confidence)

    rows = (jnp.moveaxis(part, axes, -1).reshape(estimate.size, part.shape[axes]) for part in (replicates, jackknife))
    return jax.vmap(one)(estimate.ravel(), *rows).reshape(*estimate.shape, 2)

"""A statistic of a model and its data, and its values on samples from that model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.copulas.base import Copula
from jaxcop.copulas.estimator import as_estimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, as_key, check_finite
from jaxcop.core.model import anonymous
from jaxcop.inference.resampling import refitted, reranked
from jaxcop.runtime.batching import run
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.tracing import cast, is_concrete


def copula_and_rows(fit: Any, u: Any) -> tuple[Copula, Any]:
    model = fit.padded_model if isinstance(fit, Fit) else fit
    if not isinstance(model, Copula) or model.batch_shape:
        raise ValueError("Give one copula, or its fit. Index a batch, or map over it with jc.batched.")
    rows = (fit.model if isinstance(fit, Fit) else fit)._points(u)
    if rows.ndim != 2 or len(rows) < 2:
        raise ValueError(f"u must have shape (rows, {model.dim}), not {rows.shape}.")
    if is_concrete(rows):
        check_finite(rows, Labels.of(u), "u")
    return anonymous(model), rows


def observed_and_null(
    statistic: Callable,
    fit: Any,
    u: Any,
    seed: Any,
    replicates: int,
    ranks: bool,
    batching: dict,
    estimator: Any = None,
) -> tuple[Array, Array]:
    """Replicates whose fit failed are NaN."""
    model, rows = copula_and_rows(fit, u)
    if isinstance(fit, Fit) and check_count(replicates, "replicates", 0):
        estimator = as_estimator(estimator or fit.estimator, "The fit's estimator")._prepared(*rows.shape, fit.names)  # type: ignore[call-arg]
    plan = (statistic, estimator, model, rows, as_key(seed), bool(ranks), check_count(replicates, "replicates", 0) > 0)
    values = run(
        Partial(_replicate, *plan),
        np.arange(-1, replicates, dtype=np.int32),
        **({"progress": None} | batching),  # type: ignore[arg-type]
    )
    if is_concrete(values) and (failed := np.isnan(values[1:].reshape(replicates, values[0].size)).any(axis=1).sum()):
        warn(f"{failed} of {replicates} bootstrap fits failed, and are left out of the p-value.")
    return jnp.asarray(values[0]), jnp.asarray(values[1:])


def _replicate(
    statistic: Callable, estimator: Any, model: Any, u: Array, key: Array, ranks: bool, draw: bool, number: Array
) -> Array:
    """Number -1 is the data themselves."""
    model, ones = cast(model, u.dtype), jnp.ones(len(u), u.dtype)
    if not draw:
        return statistic(model, jnp.asarray(u))
    sample = model.sample(jax.random.fold_in(key, number), len(u))
    sample = jnp.where(number < 0, u, reranked(sample, ones) if ranks else sample)
    if estimator is None:
        return statistic(model, sample)
    fit = refitted(estimator, sample, ones)
    model = jax.tree.map(lambda given, new: jnp.where(number < 0, given, new), model, fit.padded_model)
    return jnp.where(fit.converged | (number < 0), statistic(model, sample), jnp.nan)

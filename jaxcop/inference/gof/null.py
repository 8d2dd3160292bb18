"""A statistic of a model and its data, and its values on samples from that model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula, as_spans
from jaxcop.core.door import arranged
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, Seed, as_key, check_finite
from jaxcop.core.intervals import Intervals
from jaxcop.core.model import anonymous
from jaxcop.dependence.intervals import reranked_table
from jaxcop.inference.resampling import OnTables, Stages, over_replicates, prepared_for, reranked, same_shapes
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.batching import Running, check_options
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.tracing import cast, is_concrete

Tested = Fit | Copula
Statistic = Callable[[Copula, Float[Array, "n d"]], Array]


def copula_and_rows(tested: Tested, u: ArrayLike | Intervals) -> tuple[Copula, Float[Array, "n columns"]]:
    """Any left limits lie beside the values."""
    model = tested.padded_model if isinstance(tested, Fit) else tested
    if not isinstance(model, Copula):
        raise ValueError(
            f"The tests of fit take a copula or its fit, not a {type(model).__name__}. "
            "For a volatility model use fit.diagnostics()."
        )
    if model.batch_shape:
        raise ValueError("Give one copula, or its fit. Index a batch, or map over it with jc.batched.")
    names = tested.names if isinstance(tested, Fit) else tested.variable_names
    if isinstance(u, Intervals):
        u = Intervals(*(arranged(ends, "u", "sorted", columns=names)[0] for ends in u))
        rows = model.read_intervals(u)
    else:
        u, _ = arranged(u, "u", "sorted", columns=names)
        rows = model.read_points(u)
    if rows.ndim != 2 or len(rows) < 2:
        raise ValueError(f"u must have shape (rows, {model.dim}), not {rows.shape}.")
    if is_concrete(rows):
        check_finite(rows[:, : model.dim], Labels.of(u.upper if isinstance(u, Intervals) else u), "u")
    return anonymous(model), rows


def observed_and_null(
    statistic: Statistic,
    tested: Tested,
    u: ArrayLike | Intervals,
    seed: Seed,
    replicates: int,
    ranks: bool,
    batching: Running,
    estimator: Estimator | None = None,
) -> tuple[Array, Array]:
    """Give the statistic of the data, and that of each replicate, which is NaN where its fit failed."""
    check_options(batching, observed_and_null)
    model, rows = copula_and_rows(tested, u)
    draws = check_count(replicates, "replicates", 0) > 0
    if isinstance(tested, Fit) and draws:
        estimator = tested.estimator if estimator is None else estimator
        if estimator is None:
            raise ValueError(
                "This fit does not know its estimator, so it cannot be repeated. Subclass jc.CopulaEstimator and "
                "define fit_one, or pass fit.model to test that very model."
            )
        estimator = prepared_for(estimator, rows[:, : model.dim], tested.names)
        estimator = OnTables(estimator, model.dim) if isinstance(u, Intervals) else estimator
    options: Running = {"progress": None, **batching}
    numbers = np.arange(-1, replicates, dtype=np.int32)
    draw = Partial(_sample, model, rows, as_key(seed), bool(ranks)) if draws else Partial(_data, rows)
    estimator = estimator if draws else None
    values = over_replicates(Stages(draw, estimator, Partial(_measure, statistic, model)), numbers, rows, **options)
    if is_concrete(values) and (failed := np.isnan(values[1:].reshape(replicates, values[0].size)).any(axis=1).sum()):
        warn(f"{failed} of {replicates} bootstrap fits failed, and are left out of the p-value.")
    return jnp.asarray(values[0]), jnp.asarray(values[1:])


def _data(u: Array, number: Array) -> tuple[Array, Array]:
    return jnp.asarray(u), jnp.ones(len(u), u.dtype)


def _sample(model: Copula, u: Array, key: Array, ranks: bool, number: Array) -> tuple[Array, Array]:
    """Number -1 is the data themselves."""
    u, ones = _data(u, number)
    sample = cast(model, u.dtype).simulate_like(jax.random.fold_in(key, number), u)
    if ranks:
        sample = reranked(sample, ones) if u.shape[1] == model.dim else reranked_table(sample, model.dim, ones)
    return jnp.where(number < 0, u, sample), ones


def transformed(model: Copula, u: Float[Array, "n columns"]) -> Probability:
    """Give the Rosenblatt transform. Intervals give a point inside each, from noise that every sample shares."""
    if u.shape[1] == model.dim:
        return model.to_independent(Probability.of(u.T))
    share = uniforms(jax.random.key(0), jnp.arange(len(u)), model.dim, u.dtype)
    return model.spans_to_independent(as_spans(Probability.of(u.T))).at(share.value, share.complement.value)


def _measure(statistic: Statistic, model: Copula, number: Array, sample: Array, fit: Fit | None) -> Array:
    model = cast(model, sample.dtype)
    if fit is None:
        return statistic(model, sample)
    is_data = number < 0
    if same_shapes(model, fit.padded_model):
        value = statistic(select(is_data, model, fit.padded_model), sample)
    else:
        value = lax.cond(is_data, lambda: statistic(model, sample), lambda: statistic(fit.padded_model, sample))
    return jnp.where(fit.converged | is_data, value, jnp.nan)

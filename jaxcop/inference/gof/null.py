"""A statistic of a model and its data, and its values on samples from that model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.copulas.estimator import ready
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Seed, as_key
from jaxcop.core.intervals import Intervals
from jaxcop.core.model import anonymous
from jaxcop.dependence.sample import Sample
from jaxcop.inference.resampling import Stages, over_replicates, reranked, same_shapes
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.batching import Running, check_options
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.tracing import cast, is_concrete

Tested = Fit | Copula
Statistic = Callable[[Copula, Sample], Array]


def copula_and_sample(tested: Tested, u: ArrayLike | Intervals) -> tuple[Copula, Sample]:
    model = tested.padded_model if isinstance(tested, Fit) else tested
    if not isinstance(model, Copula):
        raise ValueError(
            f"The tests of fit take a copula or its fit, not a {type(model).__name__}. "
            "For a volatility model use fit.diagnostics()."
        )
    if model.batch_shape:
        raise ValueError("Give one copula, or its fit. Index a batch, or map over it with jc.batched.")
    sample = model.named(tested.names)._read_sample(u, None, "sorted")
    if sample.batch_shape or sample.rows < 2:
        raise ValueError(f"u must be one sample of shape (rows, {model.dim}). Map over samples with jc.batched.")
    return anonymous(model), sample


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
    """Return the statistic of the data, and that of each replicate, which is NaN where its fit failed."""
    check_options(batching, observed_and_null)
    model, sample = copula_and_sample(tested, u)
    draws = check_count(replicates, "replicates", 0) > 0
    if isinstance(tested, Fit) and draws:
        estimator = tested.estimator if estimator is None else estimator
        if estimator is None:
            raise ValueError(
                "This fit does not know its estimator, so it cannot be repeated. Subclass jc.CopulaEstimator and "
                "define fit_one, or pass fit.model to test that very model."
            )
        estimator = ready(estimator, sample.rows, sample.dim, tested.names)
    options: Running = {"progress": None, **batching}
    numbers = np.arange(-1, replicates, dtype=np.int32)
    draw = Partial(_sample, model, sample, as_key(seed), bool(ranks)) if draws else Partial(_data, sample)
    estimator = estimator if draws else None
    values = over_replicates(Stages(draw, estimator, Partial(_measure, statistic, model)), numbers, sample, **options)
    if is_concrete(values) and (failed := np.isnan(values[1:].reshape(replicates, values[0].size)).any(axis=1).sum()):
        warn(f"{failed} of {replicates} bootstrap fits failed, and are left out of the p-value.")
    return jnp.asarray(values[0]), jnp.asarray(values[1:])


def _data(data: Sample, number: Array) -> Sample:
    return data


def _sample(model: Copula, data: Sample, key: Array, ranks: bool, number: Array) -> Sample:
    """Number -1 is the data themselves."""
    drawn = cast(model, data.dtype).simulate_like(jax.random.fold_in(key, number), data)
    return select(number < 0, data, reranked(drawn) if ranks else drawn)


def transformed(model: Copula, data: Sample) -> Probability:
    """Return the Rosenblatt transform. Intervals give a point inside each, from noise that every sample shares."""
    if data.is_plain:
        return model.to_independent(data.u)
    share = uniforms(jax.random.key(0), jnp.arange(data.rows), model.dim, data.dtype)
    return model._spans_to_independent(data.spans).at(share.value, share.complement.value)


def _measure(statistic: Statistic, model: Copula, number: Array, sample: Sample, fit: Fit | None) -> Array:
    model = cast(model, sample.dtype)
    if fit is None:
        return statistic(model, sample)
    is_data = number < 0
    if same_shapes(model, fit.padded_model):
        value = statistic(select(is_data, model, fit.padded_model), sample)
    else:
        value = lax.cond(is_data, lambda: statistic(model, sample), lambda: statistic(fit.padded_model, sample))
    return jnp.where(fit.converged | is_data, value, jnp.nan)

"""New samples like a given one, and fits to them."""

from collections.abc import Callable
from typing import NamedTuple, Unpack, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxcop.copulas.estimator import fit_each, guarded_fit, guarded_table_fit, ready
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.module import replace
from jaxcop.dependence.concordance import ranked_columns
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.batching import Running, run
from jaxcop.runtime.rehearsal import rehearse
from jaxcop.runtime.xla import on_host

_MOST_SAMPLE_BYTES = 1 << 27


def resampled_rows(key: Array, n: int, block: Array) -> Array:
    """Draw rows by the stationary bootstrap (Politis and Romano 1994), whose mean block length of 1 gives independent
    rows.
    """
    position = jnp.arange(n, dtype=jnp.int32)
    place, coin = uniforms(key, position, 2, block.dtype).value
    began = lax.cummax(jnp.where(coin * block <= 1, position, 0))
    return ((place * n).astype(jnp.int32)[began] + position - began) % n


def reranked(x: Array, weights: Array) -> Array:
    return ranked_columns(x.T, weights).T / (jnp.sum(weights) + 1)


@final
class OnTables(Estimator):
    """It refits an estimator to ranks with their left limits beside them, or with gaps."""

    estimator: Estimator
    dim: int = eqx.field(static=True)

    def fit(self, data: ArrayLike, weights: ArrayLike | None = None) -> Fit:
        return guarded_table_fit(self.estimator, self.dim, jnp.asarray(data), jnp.asarray(weights))

    @property
    def takes_ranks(self) -> bool:
        return False


def prepared_for(estimator: Estimator, table: Float[Array, "n ..."], names: Names) -> Estimator:
    """Get an estimator ready for `refitted` on samples like this one."""
    return ready(estimator, len(table), table.shape[1], names) if estimator.takes_ranks else estimator


def refitted(estimator: Estimator, table: Float[Array, "n ..."], weights: Float[Array, " n"]) -> Fit:
    """Fit one sample under a trace."""
    if estimator.takes_ranks:
        return replace(guarded_fit(estimator, table, weights), estimator=estimator)
    return estimator.fit(table, weights)


def same_shapes(first: PyTree, second: PyTree) -> bool:
    """Tell whether two models can stand in for each other. One that keeps its rows cannot, if only one was padded."""
    return bool(eqx.tree_equal(jax.tree.map(np.shape, first), jax.tree.map(np.shape, second)))


class Stages(NamedTuple):
    """It holds the steps of one replicate, each a pytree."""

    draw: Callable[[Array], tuple[Array, Array]]
    """From the replicate's number to a sample and its weights."""
    estimator: Estimator | None
    measure: Callable[[Array, Array, Fit | None], PyTree]
    """From the number, the sample and its fit to the result."""


def over_replicates(
    stages: Stages, numbers: np.ndarray, table: Array, retrace: bool = False, **options: Unpack[Running]
) -> PyTree:
    """Run the replicates with these numbers, whose samples are like ``table``.

    A short job takes a program for each stage. Those compile side by side, and are shared with the fit and
    with other tests. A long job or a checkpoint takes one program, so that no sample is kept.
    """
    is_long = len(numbers) * table.nbytes > _MOST_SAMPLE_BYTES
    if is_long or options.get("checkpoint") is not None or not on_host():
        return run(Partial(_whole_replicate, stages), numbers, retrace=retrace, **options)

    measure = Partial(_measure_fit, stages.estimator, stages.measure)

    def job() -> PyTree:
        samples, weights = run(stages.draw, numbers, label="samples", **options)
        fits = None if stages.estimator is None else _fit_all(stages.estimator, samples, weights, options)
        return run(measure, numbers, samples, fits, retrace=retrace, label="statistics", **options)

    rehearse(job)
    return job()


def _fit_all(estimator: Estimator, samples: Array, weights: Array, options: Running) -> Fit:
    if estimator.takes_ranks:
        return fit_each(estimator, samples, weights, **options)
    return run(Partial(refitted, estimator), samples, weights, **options)


def _measure_fit(
    estimator: Estimator | None, measure: Callable, number: Array, sample: Array, fit: Fit | None
) -> PyTree:
    return measure(number, sample, None if fit is None else replace(fit, estimator=estimator))


def _whole_replicate(stages: Stages, number: Array) -> PyTree:
    sample, weights = stages.draw(number)
    fit = None if stages.estimator is None else refitted(stages.estimator, sample, weights)
    return stages.measure(number, sample, fit)

"""New samples like a given one, and fits to them."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import PyTree
from tqdm import tqdm

from jaxcop.copulas.estimator import fit_each, guarded_fit
from jaxcop.copulas.room import Room
from jaxcop.core.estimator import Estimator, HostEstimator
from jaxcop.core.fit import Fit
from jaxcop.core.likelihood import Observations
from jaxcop.core.module import replace
from jaxcop.core.status import Status
from jaxcop.dependence.concordance import ranked_columns
from jaxcop.dependence.intervals import ranked_intervals
from jaxcop.dependence.reading import sample_of
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.batching import Running, progress_bar, run
from jaxcop.runtime.messages import JaxcopWarning
from jaxcop.runtime.rehearsal import side_by_side
from jaxcop.runtime.xla import on_host

_MOST_NUMBERS = 1 << 24
_ROUND_NUMBERS = 1 << 22
_SHORTEST_ROUND = 32


def resampled_rows(key: Array, rows: int, block: Array, used: Array | None = None) -> Array:
    """Draw rows by the stationary bootstrap (Politis and Romano 1994), whose mean block length of 1 gives independent
    rows. With ``used``, they are among the first so many.
    """
    n = rows if used is None else used
    position = jnp.arange(rows, dtype=jnp.int32)
    place, coin = uniforms(key, position, 2, block.dtype).value
    began = lax.cummax(jnp.where(coin * block <= 1, position, 0))
    return ((place * n).astype(jnp.int32)[began] + position - began) % n


def reranked(sample: Sample) -> Sample:
    """Take ranks again, as `pseudo_obs` would, with each row counted by its weight."""
    weights = sample.row_weights
    if sample.is_plain:
        ranks = ranked_columns(sample.table.T, weights, sample.extent) / (jnp.sum(weights) + 1)
        return sample.with_columns(Columns(Probability.of(ranks)))
    upper, lower = sample.columns.ends
    ends = list(ranked_intervals(upper.T, (upper > lower).T, weights))[: 1 if sample.columns.lower is None else 2]
    return sample.with_columns(sample_of(ends, weights, sample.columns.present is not None).columns)


def refitted(estimator: Estimator, data: Observations) -> Fit:
    """Fit one sample under a trace."""
    if isinstance(data, Sample):
        return replace(guarded_fit(estimator, data), estimator=estimator)
    return estimator.fit(data.table, data.weights)


def same_shapes(first: PyTree, second: PyTree) -> bool:
    """Tell whether two models can stand in for each other. One that keeps its rows cannot, if only one was padded."""
    return bool(eqx.tree_equal(jax.tree.map(np.shape, first), jax.tree.map(np.shape, second)))


class Stages(NamedTuple):
    """`Stages` holds the steps of one replicate, each a pytree."""

    draw: Callable[[Array], Any]
    """From the replicate's number to its sample."""
    estimator: Estimator | None
    measure: Callable[[Array, Any, Fit | None], PyTree]
    """From the number, the sample and its fit to the result."""


def over_replicates(
    stages: Stages, numbers: np.ndarray, data: Observations, retrace: bool = False, **options: Unpack[Running]
) -> PyTree:
    """Run the replicates with these numbers, whose samples are like ``data``.

    A short job takes a program for each stage. Those compile side by side, and are shared with the fit and
    with other tests. A long job or a checkpoint takes one program, so that no sample is kept.
    """
    if not (isinstance(data, Sample) and data.has_room) and not is_staged(numbers, data, options):
        return run(Partial(_whole_replicate, stages), numbers, retrace=retrace, **options)

    measure = Partial(_measure_fit, stages.estimator, stages.measure)

    def job(numbers: np.ndarray, options: Running) -> PyTree:
        samples = run(stages.draw, numbers, label="samples", **options)
        fits = None if stages.estimator is None else _fit_all(stages.estimator, samples, options)
        return run(measure, numbers, samples, fits, retrace=retrace, label="statistics", **options)

    step = _round_length(stages.estimator, data, options)
    if step is None:
        return side_by_side(lambda: job(numbers, options))
    quiet: Running = {**options, "progress": False}
    results = []
    with progress_bar(len(numbers), options.get("progress"), "replicates") as bar:
        for part in np.split(numbers, range(step, len(numbers), step)):
            results.append(side_by_side(partial(job, part, quiet)))
            bar.update(len(part))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def is_staged(numbers: np.ndarray, data: Observations, options: Running) -> bool:
    return len(numbers) * _size(data) <= _MOST_NUMBERS and options.get("checkpoint") is None and on_host()


def _round_length(estimator: Estimator | None, data: Observations, options: Running) -> int | None:
    """Samples with room to spare are large, so only so many of them are held at a time."""
    if isinstance(data, Sample) and estimator is not None and Room.of(estimator, data, options):
        data = data.with_room()
    return max(_SHORTEST_ROUND, _ROUND_NUMBERS // _size(data)) if isinstance(data, Sample) and data.has_room else None


def _size(data: Observations) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(data))


def _fit_all(estimator: Estimator, samples: Observations, options: Running) -> Fit:
    if isinstance(samples, Sample):
        return fit_each(estimator, samples, **options)
    return run(Partial(refitted, estimator), samples, **options)


def _measure_fit(
    estimator: Estimator | None, measure: Callable, number: Array, sample: Observations, fit: Fit | None
) -> PyTree:
    return measure(number, sample, None if fit is None else replace(fit, estimator=estimator))


def _whole_replicate(stages: Stages, number: Array) -> PyTree:
    sample = stages.draw(number)
    fit = None if stages.estimator is None else refitted(stages.estimator, sample)
    return stages.measure(number, sample, fit)


def table_replicates(
    key: Array,
    estimator: HostEstimator,
    data: object,
    fit: Fit,
    statistic: Callable[[Fit], Array],
    count: int,
    groups: int,
    block: float | None,
    progress: bool | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the statistics and statuses of the jackknife's groups and then of the replicates.

    Rows are drawn in runs of the mean length ``block``, or with None from the fitted model.
    """
    frame = estimator.table_of(data)
    rows = np.arange(len(frame))
    members = rows * groups // len(rows) if block and block > 1 else rows % groups
    failed = np.full(np.shape(statistic(fit)), np.nan)

    def refitted(number: int) -> Fit:
        if number < 0:
            return estimator.fit(frame, members != -1 - number)
        own = jax.random.fold_in(key, number)
        if block is None:
            return estimator.fit(fit.model.sample(own, len(frame), gaps=True))
        return estimator.fit(
            frame, np.bincount(resampled_rows(own, len(frame), jnp.asarray(block)), minlength=len(frame))
        )

    def outcome(number: int) -> tuple[np.ndarray, int]:
        try:
            again = refitted(number)
        except ValueError:  # such as a column that this sample has left constant
            return failed, Status.DEGENERATE
        return np.asarray(statistic(again), float) if again.converged else failed, int(again.status_code)

    numbers = tqdm(range(-groups, count), "bootstrap", disable=None if progress is None else not progress, delay=1)
    with warnings.catch_warnings(action="ignore", category=JaxcopWarning):  # the first fit has said them
        values, statuses = zip(*map(outcome, numbers), strict=True)
    return np.array(values), np.array(statuses, np.int32)

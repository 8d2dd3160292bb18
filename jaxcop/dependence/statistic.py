"""Any function of a `Sample`, applied to users' data under the rules of a fit."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.dependence.reading import check_shape, read_ends, sample_to_fit
from jaxcop.dependence.sample import Sample, guarded
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.tracing import Tree, cast, is_float, padded_length, poisoned, to_device
from jaxcop.runtime.xla import on_host

Options = TypeVar("Options")


def sample_statistic(
    function: Callable[[Options, Sample], Tree], settings: Options, data: ArrayLike, weights: ArrayLike | None
) -> Tree:
    """Return ``function(settings, sample)``. Bad data give NaN, or integer 0."""
    ends, counts, labels = read_ends(data, weights, "sorted", None)
    check_shape(ends[0].shape)
    sample = sample_to_fit(ends, counts, labels, False, weights is not None)
    batch = sample.batch_shape
    sample = sample.padded(padded_length(sample.rows, bool(batch))) if on_host() else sample
    statistic = Partial(_guarded_statistic, Partial(function), settings)
    return to_device(run_over(batch, statistic, sample) if batch else statistic(sample))


@compiled()
def _guarded_statistic(function: Callable[[Options, Sample], Tree], settings: Options, data: Sample) -> Tree:
    sample, degenerate = guarded(data)
    result = poisoned(function(cast(settings, sample.dtype), sample), degenerate)
    return jax.tree.map(lambda leaf: leaf if is_float(leaf) else leaf * ~degenerate, result)

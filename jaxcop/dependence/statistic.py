"""Any function of a `Sample`, applied to users' data under the rules of a fit."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.core.door import arranged
from jaxcop.core.inputs import Labels, as_floats
from jaxcop.dependence.sample import Sample, check_shape, checked_rows, guarded_sample
from jaxcop.runtime.batching import run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.tracing import Tree, cast, is_float, poisoned, to_device

Options = TypeVar("Options")


def sample_statistic(
    function: Callable[[Options, Sample], Tree], settings: Options, data: ArrayLike, weights: ArrayLike | None
) -> Tree:
    """Give ``function(settings, sample)``. Bad data give NaN, or integer 0."""
    data, weights = arranged(data, "u", "sorted", weights)
    labels = Labels.of(data)
    u = as_floats(data, "u")
    check_shape(u.shape)
    u, weights = checked_rows(u, weights, labels)
    guarded = Partial(_guarded_statistic, Partial(function), settings)
    return to_device(run_over(u.shape[:-2], guarded, u, weights) if u.ndim > 2 else guarded(u, weights))


@compiled()
def _guarded_statistic(
    function: Callable[[Options, Sample], Tree], settings: Options, u: Array, weights: Array
) -> Tree:
    sample, degenerate = guarded_sample(u, weights)
    result = poisoned(function(cast(settings, u.dtype), sample), degenerate)
    return jax.tree.map(lambda leaf: leaf if is_float(leaf) else leaf * ~degenerate, result)

"""The step from one tree of a vine to the next, which every fit and every upward pass takes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float, Int

from jaxcop.copulas.pair import PairCopula
from jaxcop.core.fit import Fit
from jaxcop.numerics.elementary import tiny
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import run_first
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import library, pad_rows, take

Columns = Float[Array, "2*d n"]
"""The signed probabilities that a tree passes on, two for each edge."""
Visit = Callable[..., tuple[Any, PairCopula]]
"""Takes an edge's two columns and its own extras, and gives any result and the edge's copula. It is a pytree."""


def tree_step(
    visit: Visit,
    columns: Columns,
    feeds: Int[Array, "d 2"],
    extras: Any,
    count: Any,
    passes_on: Any = True,
    recompute: bool = False,
) -> tuple[Any, Columns]:
    """Visit the first ``count`` edges of a tree, and give their results and the next tree's columns.

    The other edges count as independence, and their results are zeros. Unless ``passes_on``, no h-function is
    evaluated. With ``recompute``, a gradient keeps only each edge's inputs.
    """
    dim = len(feeds)
    inputs = take(columns, feeds)
    edge = Partial(_recomputed_edge_step if recompute else edge_step, visit, passes_on)
    if is_wide():  # the last slot is never an edge, but would be paid for
        found = run_first(count, edge, *take((inputs, extras), slice(dim - 1)))
        results, h = jax.tree.map(lambda part: pad_rows(part, dim, 0), found)
    else:
        results, h = run_first(count, edge, inputs, extras)
    visited = np.arange(dim)[:, None, None] < count
    return results, library(h, visited).where(visited, h, inputs).reshape(columns.shape)


def edge_step(visit: Visit, passes_on: Any, inputs: Float[Array, "2 n"], extras: Any) -> tuple[Any, Array]:
    """One edge's result, and the two columns that it passes on."""
    both = Probability(inputs)
    result, pair = visit(both, extras)
    return result, lax.cond(passes_on, lambda: floored(pair._both_conditionals(both)), lambda: inputs)


_recomputed_edge_step = jax.checkpoint(edge_step)


def plain_fit(fit: Fit) -> Fit:
    """Without what only one kind of estimator adds, which a vine does not keep."""
    return Fit(fit.padded_model, fit.loglik, fit.nobs, fit.n_parameters, fit.status_code)


def first_columns(u: Probability) -> Columns:
    return jnp.repeat(u.signed, 2, axis=0)


def floored(p: Probability) -> Array:
    """An h-value as it is passed on: far enough from 0 and 1 that second derivatives stay finite."""
    return p.floored(tiny(p.signed.dtype) ** (1 / 3)).signed

"""The step from one tree of a vine to the next, which every fit and every upward pass takes."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Int

from jaxcop.copulas.pair import PairCopula
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.elementary import h_floor
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import run_first
from jaxcop.runtime.mapping import only_if
from jaxcop.runtime.room import by_blocks
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import Tree, library, pad_rows, take

Extras = TypeVar("Extras")
Visit = Callable[[Sample, Extras], tuple[Tree, PairCopula | Columns]]
"""Takes an edge's sample and its own extras. Gives any result, and the edge's copula or else the columns that it passes
on. It is a pytree."""


def first_columns(sample: Sample) -> Columns:
    """Lay out a vine's variables as the columns of a tree, of which each edge has two."""
    return jax.tree.map(lambda part: jnp.repeat(part, 2, axis=0), sample.columns)


def tree_step(
    visit: Visit[Extras, Tree],
    sample: Sample,
    columns: Columns,
    feeds: Int[Array, "d 2"],
    extras: Extras,
    count: Array | int,
    passes_on: Array | bool = True,
    recompute: bool = False,
) -> tuple[Tree, Columns]:
    """Visit the first ``count`` edges of a tree of the vine on ``sample``. Give their results and the next columns.

    The other edges count as independence, and their results are zeros. Unless ``passes_on``, no h-function is
    evaluated. With ``recompute``, a gradient keeps only each edge's inputs.
    """
    dim = len(feeds)
    inputs = take(columns, feeds)
    edge = Partial(_recomputed_edge_step if recompute else edge_step, visit, passes_on, sample)
    if is_wide():  # the last slot is never an edge, but would be paid for
        found = run_first(count, edge, *take((inputs, extras), slice(dim - 1)))
        results, outputs = jax.tree.map(lambda part: pad_rows(part, dim, 0), found)
    else:
        results, outputs = run_first(count, edge, inputs, extras)
    visited = np.arange(dim)[:, None, None] < count

    def following(new: Array, old: Array) -> Array:
        return library(new, visited).where(visited, new, old).reshape(2 * dim, -1)

    return results, jax.tree.map(following, outputs, inputs)


def edge_step(
    visit: Visit[Extras, Tree], passes_on: Array | bool, sample: Sample, inputs: Columns, extras: Extras
) -> tuple[Tree, Columns]:
    """Return one edge's result, and the two columns that it passes on."""
    own = Sample(inputs, sample.row_weights, sample.context, variables=sample.columns, extent=sample.extent)
    result, pair = visit(own, extras)
    if isinstance(pair, Columns):
        return result, pair

    def ends(rows: Sample) -> tuple[Probability, Probability | None]:
        upper, lower, _ = pair._passed_on(rows)
        return floored(upper), None if lower is None else floored(lower)

    def outputs() -> Columns:
        # A conditional cdf is known only where both variables are.
        present = None if inputs.present is None else inputs.present & inputs.present[::-1]
        return Columns(*by_blocks(ends, own.by_row, own.extent.rows, spare=0.5), present)

    return result, lax.cond(passes_on, outputs, lambda: inputs)


_recomputed_edge_step = jax.checkpoint(edge_step)


def floored(p: Probability) -> Probability:
    """Keep an h-value far enough from 0 and 1 that second derivatives stay finite."""
    return p.floored(h_floor(p.signed.dtype))


def meets_floor(h: Columns) -> Bool[Array, " n"]:
    """An interval that only begins at 0, or ends at 1, has lost nothing."""
    upper = h.upper.signed
    floor = h_floor(upper.dtype)

    def at_floor() -> Bool[Array, "d 2 n"]:
        return jnp.abs(upper) == floor if h.lower is None else (upper == floor) | (h.lower.signed == -floor)

    # A CPU is slow at reducing all but the last axis, and nearly every block has nothing to find.
    return only_if(jnp.any(at_floor()), lambda: jnp.any(at_floor(), axis=(0, 1)), jnp.zeros(upper.shape[-1], bool))

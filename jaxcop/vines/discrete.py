"""Draws from a vine with discrete variables.

Cutting the draws of the continuous vine gives another law than the likelihood has, once an edge is conditioned on a
discrete variable. So each variable is drawn given the intervals of the earlier ones, and then takes its own interval.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.base import Copula
from jaxcop.copulas.discrete import conditional_spans, quantile_given_span
from jaxcop.copulas.pair import PairCopula
from jaxcop.dependence.intervals import atoms_of, snapped
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.span import Span
from jaxcop.runtime.room import scan_first
from jaxcop.runtime.tracing import host, take
from jaxcop.vines.passes import Wiring, in_order, pair_at, turns, wiring_of
from jaxcop.vines.step import floored
from jaxcop.vines.structure import Structure

Table = Float[Array, "rows 2 n"]
"""It is laid out as `Wiring` says, with both ends of each interval."""
_FEWEST_CELLS = 32


def drawn_spans(
    structure: Structure, pairs: PairCopula, depth: Array, w: Probability, atoms: Float[Array, "d 2 k"]
) -> Span:
    """Turn (d, n) independent uniforms into draws. Each variable goes down its edges, and then up them again."""
    dim = structure.dim
    wiring, owner, top = wiring_of(structure)
    middle = 2 * structure.trees * turns(structure)[owner]
    schedule, count = in_order(structure, jnp.concatenate([middle - 1 - wiring.level, middle + wiring.level]))
    edges = schedule % len(owner)

    def descend(table: Table, edge: Wiring) -> Table:
        pair = pair_at(pairs, edge, table[:dim, 0])
        q = Probability(table[edge.output, 0])
        given = _span(table[edge.given])
        drawn = lax.cond(edge.level < depth, lambda: quantile_given_span(pair, given, q, edge.side == 1), lambda: q)
        own = select(edge.level == 0, snapped(drawn, atoms[jnp.minimum(edge.own, dim - 1)]), Span(drawn, drawn))
        return table.at[edge.own].set(floored(own.ends).signed)

    def climb(table: Table, edge: Wiring) -> Table:
        pair = pair_at(pairs, edge, table[:dim, 0])
        inputs = table[select(edge.side == 1, jnp.stack([edge.given, edge.own]), jnp.stack([edge.own, edge.given]))]

        def passed_on() -> Array:
            found = conditional_spans(pair, _span(inputs[0]), _span(inputs[1]))
            return floored(found.ends).signed.swapaxes(0, 1)

        outputs = lax.cond(edge.level < depth, passed_on, lambda: inputs)
        return table.at[edge.output].set(outputs[edge.side]).at[edge.partner].set(outputs[1 - edge.side])

    def step(table: Table, inputs: tuple[Array, Wiring]) -> tuple[Table, None]:
        downward, edge = inputs
        return lax.cond(downward, descend, climb, table, edge), None

    first = structure.order[0]
    table = jnp.full((dim + 2 * len(owner), 2, w.signed.shape[1]), 0.5, w.signed.dtype).at[top, 0].set(w.signed)
    table = table.at[first].set(floored(snapped(w[first], atoms[first]).ends).signed)
    table, _ = scan_first(count, step, table, (schedule < len(owner), take(wiring, edges)))
    return _span(table[:dim].swapaxes(0, 1))


def _span(ends: Array) -> Span:
    return Span(Probability(ends[0]), Probability(ends[1]))


def cells_of(sample: Sample) -> Float[np.ndarray, "d 2 k"] | None:
    atoms = atoms_of(sample.of_rows(host(np.flatnonzero(sample.row_weights))).columns)
    distinct = [np.unique(own[:, np.isfinite(own[0])], axis=1) for own in np.asarray(atoms)]
    most = max(own.shape[1] for own in distinct)
    size = max(_FEWEST_CELLS, 1 << most.bit_length())  # few sizes, so that fits share their programs
    cells = [np.pad(own, ((0, 0), (0, size - own.shape[1])), constant_values=np.inf) for own in distinct]
    return np.stack(cells) if most else None


def inside_cells(vine: Copula, noise: Probability, cells: Float[Array, "d 2 k"]) -> Probability:
    share = noise[1::2]  # so that a variable's noise does not depend on the number of others
    return vine._spans_from_independent(noise[::2], cells).at(share.value, share.complement.value)

"""A vine's walk under a condition, as one loop of steps that each read and write rows of a table.

A free variable goes down its edges, and a fixed one up. One in a range sends its limits up, is placed between them, and
goes down. With discrete data, a variable that was drawn then takes its cell, and goes up with that.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop.copulas.conditioning.walk import Atoms, Condition, Drawn, Needs, Walk, inside, is_open
from jaxcop.copulas.discrete import conditional_spans, quantile_given_span
from jaxcop.copulas.pair import PairCopula
from jaxcop.dependence.intervals import snapped
from jaxcop.numerics.elementary import at_least, h_floor, log
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.span import Span
from jaxcop.runtime.mapping import nan_unless, only_if
from jaxcop.runtime.room import scan_first
from jaxcop.runtime.tracing import take
from jaxcop.vines.passes import Wiring, pair_at, turns, wiring_of
from jaxcop.vines.step import floored
from jaxcop.vines.structure import Structure, edge_mask

Row = Float[Array, "ends n"]
"""The signed probabilities of a point, or with discrete data of both ends of an interval."""


class _Move(IntEnum):
    PASS = 0
    UP = 1
    DOWN = 2
    PLACE = 3
    SNAP = 4


class _Step(NamedTuple):
    """The table is laid out as `Wiring` says. Then come each variable's upper limit, its lower one, and a spare row."""

    is_needed: Bool[Array, ""]
    time: Int[Array, ""]
    move: Int[Array, ""]
    edge: Int[Array, ""]
    variable: Int[Array, ""]
    source: Int[Array, ""]
    beside: Int[Array, ""]
    result: Int[Array, ""]
    other_result: Int[Array, ""]


def walk_of(
    structure: Structure, pairs: PairCopula, depth: Array, condition: Condition, atoms: Atoms, needs: Needs
) -> Walk:
    dim = structure.dim
    structure = structure._in_order_of(condition.roles)
    wiring, owner, top = wiring_of(structure)
    uppers = dim + 2 * len(owner)
    spare = uppers + 2 * dim
    steps = _schedule(structure, depth, wiring, owner, top, condition, atoms is not None, needs)

    def advance(state: tuple[Array, Array], step: _Step) -> tuple[tuple[Array, Array], None]:
        table, log_weights = state
        edge = take(wiring, step.edge)
        counts = condition.is_fixed[step.variable] if needs.densities else None
        own_atoms = None if atoms is None else atoms[step.variable]
        rows = table[step.source], table[step.beside], table[step.result]
        pair = pair_at(pairs, edge, table[:dim, 0])
        wanted = step.other_result < spare
        first, second, log_chance = _moved(step.move, pair, edge.side == 1, counts, wanted, own_atoms, *rows)
        table = lax.dynamic_update_index_in_dim(table, first, step.result, 0)
        return (lax.dynamic_update_index_in_dim(table, second, step.other_result, 0), log_weights + log_chance), None

    def draw(w: Probability) -> Drawn:
        ends = jnp.broadcast_to(floored(condition.span.ends).signed, (2, *w.signed.shape))
        values = ends.swapaxes(0, 1)[:, : 1 if atoms is None else 2]
        table = jnp.full((spare + 1, *values.shape[1:]), 0.5, w.signed.dtype).at[top].set(w.signed[:, None])
        table = table.at[:dim].set(jnp.where(condition.is_fixed[:, None, None], values, table[:dim]))
        table = table.at[uppers:spare].set(ends.reshape(2 * dim, 1, -1))
        count = None if needs.gradients and not structure._has_room else steps.is_needed.sum()
        (table, log_weights), _ = scan_first(count, advance, (table, jnp.zeros_like(w.signed[0])), steps)
        drawn = table[:dim, 0] if atoms is None else table[uppers : uppers + dim, 0]
        return Drawn(condition.with_values(Probability(drawn)), log_weights)

    return Walk(structure.order, draw)


def _schedule(
    structure: Structure,
    depth: Array,
    wiring: Wiring,
    owner: Int[Array, " edges"],
    top: Int[Array, " d"],
    condition: Condition,
    is_discrete: bool,
    needs: Needs,
) -> _Step:
    """List the steps that are needed, in order, and then the others, which do nothing."""
    dim, trees = structure.dim, structure.trees
    variables, edges = np.arange(dim), np.arange(len(owner))
    upper = dim + 2 * len(owner) + jnp.arange(dim)
    lower, spare = upper + dim, 3 * dim + 2 * len(owner)
    turn = turns(structure)
    last = jnp.max(jnp.where(condition.is_held, turn, -1))
    is_drawn = ~condition.is_fixed & (needs.draws | (turn < last))
    is_edge = structure._holds_edge[edge_mask(trees, dim)]
    partner = jnp.where(wiring.wanted, wiring.partner, spare)

    def of_edges(phase: int, move: _Move, takes_part: Array, source: Array, result: Array, other: Array | int) -> tuple:
        time = (6 * turn[owner] + phase) * trees + (trees - 1 - wiring.level if move is _Move.DOWN else wiring.level)
        moves = jnp.where(wiring.level < depth, move.value, _Move.PASS.value)
        return is_edge & takes_part[owner], time, moves, edges, owner, source, wiring.given, result, other

    def of_variables(phase: int, move: _Move, takes_part: Array, *rows: Array | np.ndarray | int) -> tuple:
        return takes_part, (6 * turn + phase) * trees, move.value, 0, variables, *rows

    def limits(phase: int, end: Probability, rows: Array) -> tuple:
        takes_part = condition.is_ranged & ~is_open(end).all(axis=1)
        return of_edges(phase, _Move.UP, takes_part, rows[owner], rows[owner], spare)

    phases = [
        limits(0, condition.span.upper, upper),
        limits(1, condition.span.lower, lower),
        of_variables(2, _Move.PLACE, condition.is_ranged, upper, lower, top, spare),
        of_edges(3, _Move.DOWN, is_drawn, wiring.output, wiring.own, spare if is_discrete else partner),
        of_edges(5, _Move.UP, condition.is_fixed | (is_discrete & is_drawn), wiring.own, wiring.output, partner),
        *[of_variables(4, _Move.SNAP, is_drawn, variables, spare, variables, upper)] * is_discrete,
    ]
    columns = zip(*(jnp.broadcast_arrays(*phase) for phase in phases), strict=True)
    steps = _Step(*(jnp.concatenate(column).astype(jnp.int32) for column in columns))
    is_needed = steps.is_needed > 0
    steps = steps._replace(
        move=jnp.where(is_needed, steps.move, _Move.PASS.value),
        result=jnp.where(is_needed, steps.result, spare),
        other_result=jnp.where(is_needed, steps.other_result, spare),
    )
    return take(steps, jnp.argsort(jnp.where(is_needed, steps.time, 6 * dim * trees)))


@jax.checkpoint
def _moved(
    move: Array,
    pair: PairCopula,
    is_second: Array,
    counts: Array | None,
    wanted: Array,
    atoms: Float[Array, "2 k"] | None,
    source: Row,
    beside: Row,
    noise: Row,
) -> tuple[Row, Row, Float[Array, " n"]]:
    """Return a step's two rows and its share of the weights."""
    own, given = Probability(source), Probability(beside)
    nothing = jnp.zeros_like(source[0])

    def up() -> tuple[Row, Row, Array]:
        ends = Probability(
            jnp.where(is_second, jnp.stack([beside, source], axis=1), jnp.stack([source, beside], axis=1))
        )
        if atoms is None:
            passed = pair._both_conditionals(ends[0])[:, None]
        else:
            spans = Span(ends[0], ends[1])
            passed = Probability(
                conditional_spans(pair, spans.row(0), spans.row(1), is_rough=True).ends.signed.swapaxes(0, 1)
            )
        logs = (
            nothing if counts is None else lax.cond(counts, lambda: _log_density(pair, ends, passed), lambda: nothing)
        )
        first, second = floored(passed).signed
        return *select(is_second, (second, first), (first, second)), logs

    def down() -> tuple[Row, Row, Array]:
        level = Probability(nan_unless(move == _Move.DOWN.value, source[0]))
        if atoms is not None:
            drawn = quantile_given_span(pair, Span(given[0], given[1]), level, is_second)
            return jnp.stack([floored(drawn).signed] * 2), beside, nothing
        drawn = floored(pair.conditional_quantile(given[0], level, is_second))
        h = lax.cond(wanted, lambda: floored(pair.conditional_cdf(drawn, given[0], ~is_second)), lambda: given[0])
        return drawn.signed[None], h.signed[None], nothing

    def place() -> tuple[Row, Row, Array]:
        level, log_chance = inside(Span(own[0], given[0]), Probability(noise[0]))
        return jnp.broadcast_to(floored(level).signed, source.shape), beside, log_chance

    def snap() -> tuple[Row, Row, Array]:
        return floored(snapped(own[0], jnp.asarray(atoms)).ends).signed, source, nothing

    return lax.switch(move, [lambda: (source, beside, nothing), up, down, place, *[snap] * (atoms is not None)])


def _log_density(pair: PairCopula, ends: Probability, passed: Probability) -> Float[Array, " n"]:
    """Where a variable has an interval, its conditional cdfs already hold the mean density, as `row_logliks` has it."""
    if len(ends.signed) == 1:
        return pair.pair_log_density(ends[0, 0], ends[0, 1])
    spans = Span(ends[0], ends[1])
    is_wide, middle = spans.is_wide, spans.middle
    nothing = jnp.zeros_like(ends.signed[0, 0])
    of_points = only_if(
        jnp.any(~is_wide[0] & ~is_wide[1]), lambda: pair.pair_log_density(middle[0], middle[1]), nothing
    )
    ratios = Span(passed[:, 0], passed[:, 1]).width / jnp.where(is_wide, spans.width, 1)
    of_intervals = log(
        at_least(jnp.where(is_wide[0], ratios[0], jnp.where(is_wide[1], ratios[1], 1)), h_floor(nothing.dtype))
    )
    return jnp.where(is_wide[0] | is_wide[1], of_intervals, of_points)

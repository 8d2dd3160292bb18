"""Replacing each edge of a vine by its Taylor polynomial of second order, at given parameters and rows.

The vine then has the same value, gradient and Hessian there. Each family is differentiated once, forwards and on its
own, which compiles and runs several times as fast as differentiating the whole vine twice.
"""

from typing import NoReturn, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.selected import SelectedPair, width_of
from jaxcop.core.module import replace
from jaxcop.core.slots import Slots
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import cast, host, is_concrete, pad_rows, padded_length, take
from jaxcop.runtime.xla import on_host
from jaxcop.vines.step import first_columns, floored, tree_step
from jaxcop.vines.structure import Structure

_MOST_BYTES = 1 << 29
_OUTPUTS = 3
"""The log density, and the two conditional cdfs."""


@final
class ExpandedPair(PairCopula):
    """It serves only the rows and the parameters at which it was made, and only up to second derivatives.

    Its variables are the relative changes in the two columns' tails, and then the parameters. ``bends`` holds the
    lower triangle of the second derivatives, by rows.
    """

    pair: SelectedPair
    centre: Float[Array, " slots"]
    inputs: Float[Array, "2 n"]
    outputs: Float[Array, "outputs n"]
    slopes: Float[Array, "variables outputs n"]
    bends: Float[Array, "pairs outputs n"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.pair.batch_shape

    def slots(self, dtype: DTypeLike) -> Slots:
        return self.pair.slots(dtype)

    def with_values(self, values: Array) -> Self:
        return replace(self, pair=self.pair.with_values(values))

    def pair_log_density(self, u: Probability, v: Probability) -> Array:
        return self._at(u.signed, v.signed, 0)

    def both_conditionals(self, u: Probability) -> Probability:
        return Probability(jnp.stack([self._at(*u.signed, 1), self._at(*u.signed, 2)]))

    def conditional_cdf(self, *_: object) -> NoReturn:  # type: ignore[override]
        raise NotImplementedError("An expansion gives both conditional cdfs at once.")

    def flip(self) -> NoReturn:
        raise NotImplementedError("An expansion belongs to its edge.")

    def _at(self, u: Array, v: Array, output: int) -> Array:
        moves = [(new - old) / jnp.abs(old) for new, old in zip((u, v), self.inputs, strict=True)]
        moves += list(self.pair.values - self.centre)
        total = self.outputs[output]
        for j, move in enumerate(moves):
            first = j * (j + 1) // 2
            across = sum(self.bends[first + i, output] * moves[i] for i in range(j))
            total += move * (self.slopes[j, output] + across + self.bends[first + j, output] * move / 2)
        return total


def expanded_pairs(structure: Structure, pairs: PairCopula, depth: Array, u: Float[Array, "d n"]) -> PairCopula:
    """Give the expansions of a vine's pairs; or the pairs, if they are not parametric or there are too many rows."""
    if not isinstance(pairs, SelectedPair):
        return pairs
    variables = 2 + width_of(pairs.families)
    numbers = _OUTPUTS * (variables + 1) * (variables + 2) // 2
    if structure.trees * u.size * u.dtype.itemsize * numbers > _MOST_BYTES:
        return pairs
    if on_host() and is_concrete((structure, pairs, depth, u)):
        return _family_by_family(*jax.device_get((structure.feeds, pairs, depth, u)))
    sample = Sample.of(Probability.of(jnp.asarray(u)))

    def tree(columns: Columns, inputs: tuple) -> tuple[Columns, ExpandedPair]:
        t, feeds, own = inputs
        count = (structure.dim - 1 - t) * (t < depth)
        found, following = tree_step(Partial(_visit), sample, columns, feeds, own, count)
        return following, found

    pairs = cast(pairs, u.dtype)
    found = lax.scan(tree, first_columns(sample), (jnp.arange(structure.trees), structure.feeds, pairs))[1]
    return replace(found, pair=pairs, inputs=jnp.where(found.inputs == 0, 1, found.inputs))


def _visit(edge: Sample, pair: SelectedPair) -> tuple[ExpandedPair, PairCopula]:
    found = _expanded(pair, edge.u.signed)
    return found, found


def _family_by_family(feeds: np.ndarray, pairs: SelectedPair, depth: np.ndarray, u: np.ndarray) -> ExpandedPair:
    """Only the families in use are compiled, each into a program that serves every vine."""
    dim, n = u.shape
    values = np.asarray(pairs.values, u.dtype)
    variables = 2 + values.shape[-1]
    sizes = ((2,), (_OUTPUTS,), (variables, _OUTPUTS), (variables * (variables + 1) // 2, _OUTPUTS))
    tables = [np.zeros((*feeds.shape[:2], *size, n), u.dtype) for size in sizes]
    tables[0] += 1
    columns = np.repeat(np.asarray(_signed(pad_rows(u, padded_length(n, batch=False), 1, 0.5))), 2, axis=0)
    for t in range(int(depth)):
        inputs = columns[feeds[t]]
        for slot in range(dim - 1 - t):
            families = (pairs.families[pairs.index[t, slot]],)
            own = host(values[t, slot, : width_of(families)])
            pair = SelectedPair(families, host(np.int32(0)), host(np.int32(pairs.rotation[t, slot])), own)
            found = jax.device_get(_expanded(pair, host(inputs[slot])))
            for table, part in zip(tables, (found.inputs, found.outputs, found.slopes, found.bends), strict=True):
                table[t, slot, : len(part)] = part[..., :n]
            columns[2 * slot : 2 * slot + 2] = found.outputs[1:]
    return ExpandedPair(replace(pairs, values=values), *map(host, (values, *tables)))


@compiled()
def _signed(u: Array) -> Array:
    return Probability.of(u).signed


@compiled()
def _expanded(pair: SelectedPair, inputs: Float[Array, "2 n"]) -> ExpandedPair:
    variables = 2 + len(pair.values)
    later, earlier = np.tril_indices(variables)

    def outputs(signed: Array, values: Array) -> tuple[Array, Array]:
        u = Probability(signed)
        moved = pair.with_values(values)
        return stored(moved.log_density(u)), stored(floored(moved.both_conditionals(u)).signed)

    def direction(variable: Array) -> tuple[Array, Array]:
        # A column moves in proportion to its tail, which keeps every term finite.
        chosen = (np.arange(variables) == variable).astype(inputs.dtype)
        return chosen[:2, None] * jnp.abs(inputs), chosen[2:]

    def terms(i: Array, j: Array) -> Float[Array, "3 outputs n"]:
        def along_j(*at: Array) -> tuple:
            return jax.jvp(outputs, at, direction(j))

        (value, slope), (_, bend) = jax.jvp(along_j, (inputs, pair.values), direction(i))
        return jnp.stack([jnp.concatenate([density[None], h]) for density, h in (value, slope, bend)])

    in_use = 2 + jnp.asarray([len(family.parameters) for family in pair.families])[pair.index]
    found = each(terms, earlier, later, count=in_use * (in_use + 1) // 2)
    slopes = take(found, np.flatnonzero(earlier == later))[:, 1]
    return ExpandedPair(pair, pair.values, inputs, found[0, 0], slopes, found[:, 2])

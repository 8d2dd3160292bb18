"""The DCC likelihood with its gradient and Hessian in closed form, which takes far fewer passes over the days than
automatic derivatives do.

With ``y = sqrt(diag Q) x``, a day's log density depends on Q through ``log |R| = log |Q| - sum(log diag Q)`` and the
form ``y' Q^-1 y``. The second derivatives of Q are never formed: their sums against the density's slope in Q come from
one recursion backwards in time.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.copulas.dynamic.correlations import Shocks, log_densities
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import log, reciprocal
from jaxcop.numerics.fusion import joined, stored
from jaxcop.numerics.newton import Quadratic, second_order, sums, unpack, weighted_sums
from jaxcop.numerics.recurrence import discounted, discounted_back
from jaxcop.runtime.tracing import Tree

Daily = Float[Array, "groups n"]
Vectors = Float[Array, "size groups n"]
Entries = Float[Array, "entries groups n"]
"""The upper triangles of symmetric matrices."""
Matrices = Float[Array, "size size groups n"]


def dcc_quadratic(
    sample: Sample, groups: Int[Array, "size groups"] | None, a: Array, b: Array, tail: Array | None = None
) -> Quadratic:
    """Return the log-likelihood of a sample without gaps, and its derivatives in a, b and any ``tail = -1 / df``."""

    def shocks_at(tail: Array | None) -> Shocks:
        shocks = Shocks.of(sample.u, None if tail is None else -1 / tail)
        shocks = shocks._replace(standard=jnp.where(sample.weights[None] > 0, shocks.standard, 0))
        return jax.tree.map(lambda rows: rows[:, None] if groups is None else stored(rows)[groups], shocks)

    orders = [shocks_at(None)] if tail is None else _with_two_derivatives(shocks_at, tail)
    scores, standard, surprise = ([stored(part) for part in parts] for parts in zip(*orders, strict=True))
    size = len(scores[0])
    products = _products(standard)
    levels = [jnp.sum(own * (sample.weights / sample.nobs)[None, None], axis=-1, keepdims=True) for own in products]
    news = [own - level for own, level in zip(products, levels, strict=True)]
    past = _along_days(discounted, b, news[0])
    older = _along_days(discounted, b, past)
    moves = [past, a * older]
    if tail is not None:
        past_slope = _along_days(discounted, b, news[1])
        moves.append(levels[1] + a * past_slope)
    day = _Day.of(_symmetric(levels[0] + a * past, size), scores[0])

    def density(form: Array, *tail: Array) -> Array:
        return log_densities(jnp.zeros_like(surprise[0]), day.log_determinant, form, -1 / tail[0] if tail else None)

    value, *partials = map(stored, second_order(density, [day.form] if tail is None else [day.form, tail]))
    by_form, by_form_twice = partials[0], partials[1 if tail is None else 2]
    shifts = [None, None, *scores[1:2]]
    along = [_Move.of(day, _symmetric(move, size), shift) for move, shift in zip(moves, shifts, strict=False)]
    slopes = [by_form * move.form - 0.5 * move.log_determinant for move in along]
    bends = {
        (i, j): first.bend_with(along[j], day, by_form) + by_form_twice * first.form * along[j].form
        for i, first in enumerate(along)
        for j in range(i, len(along))
    }
    value += _total(surprise[0])
    pull = stored(day.slope_in_entries(by_form) * sample.weights[None, None])
    pull_back = _along_days(discounted_back, b, pull)
    through_q = {(0, 1): pull * older, (1, 1): 2 * a * pull_back * older}
    if tail is not None:
        _, by_tail, _, by_both, by_tail_twice = partials
        slopes[2] += by_tail + _total(surprise[1])
        for i, move in enumerate(along):
            bends[i, 2] += (1 + (i == 2)) * by_both * move.form
        bends[2, 2] += by_tail_twice + _total(surprise[2] + 2 * by_form[None] * day.solved * day.scale * scores[2])
        through_q[0, 2] = pull * past_slope
        through_q[1, 2] = a * pull_back * past_slope
        through_q[2, 2] = pull * levels[2] + a * pull_back * news[2]
    totals = weighted_sums([term.sum(axis=0) for term in (value, *slopes, *bends.values())], sample.weights)
    extra = dict(zip(through_q, sums([term.ravel() for term in through_q.values()]), strict=True))
    nothing = jnp.zeros_like(a)
    return unpack(
        totals + jnp.stack([nothing] * (1 + len(along)) + [extra.get(at, nothing) for at in bends]), len(along)
    )


class _Day(NamedTuple):
    """What the likelihood takes from each day's Q."""

    inverse: Matrices
    precision: Vectors
    """The reciprocals of its diagonal."""
    scale: Vectors
    y: Vectors
    solved: Vectors
    log_determinant: Daily
    form: Daily

    @staticmethod
    def of(q: Matrices, x: Vectors) -> "_Day":
        diagonal = _diagonal(q)
        inverse, pivots = _inverted(q)
        precision = stored(reciprocal(diagonal))
        scale = stored(jnp.sqrt(diagonal))
        y = stored(scale * x)
        solved = _times(inverse, y)
        determinant = reduce(jnp.multiply, [pivot * own for pivot, own in zip(pivots, precision, strict=True)])
        return _Day(inverse, precision, scale, y, solved, log(stored(determinant)), stored(_total(solved * y)))

    def slope_in_entries(self, by_form: Daily) -> Entries:
        """Return the log density's derivative in each entry, of which those off the diagonal stand twice in Q."""
        rows, columns = np.triu_indices(len(self.y))
        whole = -self.inverse - 2 * (by_form[None] * self.solved)[:, None] * self.solved[None]
        own = self.precision * (0.5 + by_form[None] * self.solved * self.y)
        is_diagonal = np.eye(len(self.y), dtype=bool)[:, :, None, None]
        return stored(jnp.where(is_diagonal, 0.5 * whole + own[None], whole))[rows, columns]


class _Move(NamedTuple):
    """How a day's terms change with one parameter, which moves Q and may also move x."""

    relative: Matrices
    """``Q^-1 dQ``."""
    growth: Vectors
    """That of the log of Q's diagonal."""
    shift: Vectors | None
    """The part of dy that comes from dx."""
    excess: Vectors
    """``dy - dQ Q^-1 y``."""
    solved: Vectors
    log_determinant: Daily
    form: Daily

    @staticmethod
    def of(day: _Day, dq: Matrices, dx: Vectors | None) -> "_Move":
        size = len(dq)
        relative = stored(_total(day.inverse[k, :, None] * dq[k, None] for k in range(size)))
        growth = stored(_diagonal(dq) * day.precision)
        shift = None if dx is None else day.scale * dx
        dy = 0.5 * day.y * growth + (0 if shift is None else shift)
        excess = stored(dy - _total(dq[k] * day.solved[k, None] for k in range(size)))
        log_determinant = stored(_total(relative[k, k] - growth[k] for k in range(size)))
        form = stored(_total(day.solved * (dy + excess)))
        return _Move(relative, growth, shift, excess, _times(day.inverse, excess), log_determinant, form)

    def bend_with(self, other: "_Move", day: _Day, by_form: Daily) -> Daily:
        """Return the log density's second derivative, were Q and x linear in the two parameters."""
        size = len(day.y)
        both = self.growth * other.growth
        trace = _total(self.relative[:, k] * other.relative[k] for k in range(size))
        shifted = [one.shift * two.growth for one, two in ((self, other), (other, self)) if one.shift is not None]
        form = 2 * self.excess * other.solved + day.solved * _total([-0.5 * day.y * both, *shifted])
        return _total(stored(0.5 * (trace - both) + by_form[None] * form))


def _with_two_derivatives(function: Callable[[Array], Tree], x: Array) -> list[Tree]:
    def with_slope(x: Array) -> tuple[Tree, Tree]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    (value, slope), (_, bend) = jax.jvp(with_slope, (x,), (jnp.ones_like(x),))
    return [value, slope, bend]


def _products(orders: Sequence[Vectors]) -> list[Entries]:
    """Return ``z z'`` and its derivatives, from those of z."""
    size = len(orders[0])

    def of(*pairs: tuple[int, int]) -> Entries:
        rows = [_total(orders[i][k, None] * orders[j][k:] for i, j in pairs) for k in range(size)]
        return joined(rows, 0)

    return (
        [of((0, 0)), of((0, 1), (1, 0)), of((0, 2), (1, 1), (1, 1), (2, 0))][: len(orders)]
        if len(orders) > 1
        else [of((0, 0))]
    )


def _along_days(recursion: Callable[[Array, Array], Array], factor: Array, entries: Entries) -> Entries:
    return recursion(factor, entries.reshape(-1, entries.shape[-1])).reshape(entries.shape)


def _symmetric(entries: Entries, size: int) -> Matrices:
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = np.arange(len(entries))
    return stored(stored(entries)[np.maximum(places, places.T)])


def _inverted(matrices: Matrices) -> tuple[Matrices, list[Daily]]:
    """Sweep each pivot in turn (Goodnight 1979), and also give the pivots."""
    size = len(matrices)
    pivots = []
    for k in range(size):
        is_pivot = (np.arange(size) == k)[:, None, None]
        pivots.append(matrices[k, k])
        row = stored(jnp.where(is_pivot, -1, matrices[k]))
        ratios = stored(row * stored(reciprocal(pivots[k]))[None])
        kept = jnp.where(is_pivot[:, None] | is_pivot[None], 0, matrices)
        matrices = stored(kept - row[:, None] * ratios[None])
    return -matrices, pivots


def _diagonal(matrices: Matrices) -> Vectors:
    return joined([matrices[k, k][None] for k in range(len(matrices))], 0)


def _times(symmetric: Matrices, vectors: Vectors) -> Vectors:
    return stored(_total(symmetric[k] * vectors[k, None] for k in range(len(vectors))))


def _total(terms: Iterable[Array]) -> Array:
    """Add up along the first axis, by elementwise steps that fuse with their neighbours."""
    return reduce(jnp.add, terms)

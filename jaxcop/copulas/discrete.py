"""A pair-copula at intervals of its arguments, as discrete variables need (Panagiotelis, Czado and Joe 2012).

Each row takes its own formula. A point, or an interval too narrow to subtract across, takes a derivative at its middle.
A difference of cdfs that has lost its digits is integrated instead.
"""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jaxcop.numerics.elementary import at_least, eps, h_floor, log
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.ordering import marked_first
from jaxcop.numerics.probability import Flag, Probability, select
from jaxcop.numerics.quadrature import gauss_legendre, summed, tanh_sinh
from jaxcop.numerics.roots import increasing_root
from jaxcop.numerics.span import Span
from jaxcop.runtime.mapping import batch_maximum, each, only_if, rarely
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import pad_rows, take

_NODES = 101
_ROUGH_NODES = 3
_GROUPS = 16
"""With all the nodes at once, a group is about six times as wide as the sample."""
_BOTH_SIDES = np.array([[[True]], [[False]]])


class Formulas(Protocol):
    """These are methods of `PairCopula`."""

    def pair_log_density(self, u: Probability, v: Probability) -> Array: ...
    def conditional_cdf(self, given: Probability, other: Probability, first: Flag) -> Probability: ...
    def conditional_quantile(self, given: Probability, q: Probability, first: Flag) -> Probability: ...
    def _quick_cdf(self, u: Probability, v: Probability) -> Array: ...


def mean_log_density(pair: Formulas, u: Span, v: Span) -> Float[Array, " n"]:
    """Return the log of the density's mean over each cell, which is 0 under independence."""
    wide = u.is_wide, v.is_wide
    both = wide[0] & wide[1]
    # Where it must be integrated, the narrower side is the smoother one.
    first = jnp.where(both, u.width <= v.width, ~wide[0])
    given, other = jax.tree.map(stored, select(first, (u, v), (v, u)))
    nothing = jnp.zeros_like(u.width)

    def chance_given(point: Probability, other: Span = other, first: Array = first) -> Array:
        h = _conditional(pair, point[None], other.ends, first[None])
        return Span(h[0], h[1]).width

    def integrated(given: Span, other: Span, first: Array, at_once: bool) -> Array:
        return _mean_over(given, lambda point: chance_given(point, other, first), at_once)

    def mass() -> Array:
        corners = _cdf(pair, u.ends[:, None], v.ends[None])
        return (corners[0, 0] - corners[0, 1]) - (corners[1, 0] - corners[1, 1])

    of_points = only_if(jnp.any(~wide[0] & ~wide[1]), lambda: pair.pair_log_density(u.middle, v.middle), nothing)
    of_lines = only_if(jnp.any(wide[0] != wide[1]), lambda: chance_given(given.middle), nothing)
    masses = only_if(jnp.any(both), mass, nothing)
    lost = both & (masses < _least_mass(masses))
    of_cells = masses / jnp.where(both, given.width, 1)
    of_cells = _mended(pair, of_cells, lost, integrated, given, other, first)
    either = wide[0] | wide[1]
    chance = jnp.where(either, at_least(jnp.where(both, of_cells, of_lines), h_floor(masses.dtype)), 1)
    return jnp.where(either, log(chance) - log(jnp.where(either, other.width, 1)), of_points)


def is_floored(log_density: Float[Array, " n"], u: Span, v: Span) -> Bool[Array, " n"]:
    """Tell where `mean_log_density` came from the floor."""
    widest = jnp.maximum(*(jnp.where(side.is_wide, side.width, 0) for side in (u, v)))
    return (widest > 0) & (jnp.exp(log_density) * widest < 1.001 * h_floor(log_density.dtype))


def conditional_spans(pair: Formulas, u: Span, v: Span, is_rough: bool = False) -> Span:
    """Return the cdf of each variable at both of its ends, given the other's interval. Each end has shape (2, n).

    ``is_rough`` is for a sampler, which strays far into the tails in every block, and needs few digits there.
    """
    given = jax.tree.map(lambda first, second: jnp.stack([second, first])[:, None], u, v)
    ends = Probability(jnp.stack([u.ends.signed, v.ends.signed]))
    wide = given.is_wide
    width = jnp.where(wide, given.width, 1)

    def at(point: Probability, ends: Probability = ends) -> Probability:
        return _conditional(pair, point, ends, ~_BOTH_SIDES)

    def masses() -> Array:
        corners = _cdf(pair, u.ends[:, None], v.ends[None])
        return jnp.stack([corners[:, 0] - corners[:, 1], corners[0] - corners[1]])

    def integrated(given: Span, ends: Probability, at_once: bool) -> Array:
        return Probability.from_tails(
            *_mean_over(given, lambda point: _tails(at(point, ends)), at_once, is_rough)
        ).signed

    of_points = only_if(jnp.any(~wide), lambda: at(given.middle), ends)
    below = only_if(jnp.any(wide), masses, jnp.zeros_like(ends.signed))
    inner = wide & ~_is_end(ends)
    lost = inner & (jnp.minimum(below, width - below) < _least_mass(below, is_rough))
    found = select(inner, Probability.from_tails(below / width, (width - below) / width), select(wide, ends, of_points))
    found = Probability(_mended(pair, found.signed, lost, integrated, given, ends))
    return Span(found[:, 0], found[:, 1])


def quantile_given_span(pair: Formulas, given: Span, q: Probability, first: Bool[Array, ""]) -> Probability:
    """Invert a variable's cdf given the other's interval."""
    wide = given.is_wide
    width = jnp.where(wide, given.width, 1)
    of_points = pair.conditional_quantile(given.middle, q, first)

    def excess(x: Array) -> Array:
        other = Probability(jnp.broadcast_to(Probability.from_logit(x).signed, (2, len(x))))
        corners = _cdf(pair, *select(first, (given.ends, other), (other, given.ends)))
        gap = (corners[0] - corners[1]) / width - q.value
        # A gap that is all rounding ends the search, which would otherwise bisect to the last digit.
        is_rounding = jnp.abs(gap) * width < 4 * eps(gap.dtype) * corners[0]
        return jnp.where(wide, gap - lax.stop_gradient(jnp.where(is_rounding, gap, 0)), x)

    def searched() -> Probability:
        reach = -np.log(eps(width.dtype))
        root = increasing_root(excess, jnp.where(wide, of_points.logit, 0), (-reach, reach))
        return select(wide, Probability.from_logit(root), of_points)

    return only_if(jnp.any(wide), searched, of_points)


def _least_mass(like: Array, is_rough: bool = False) -> float:
    return eps(like.dtype) ** (0.75 if is_rough else 0.42)


def _is_end(p: Probability) -> Array:
    return jnp.abs(p.signed) <= h_floor(p.signed.dtype)


def _tails(p: Probability) -> Array:
    return jnp.stack([p.value, p.complement.value])


def _conditional(pair: Formulas, given: Probability, other: Probability, first: Flag) -> Probability:
    """A limit of 0 or 1 stays what it is."""
    is_end = _is_end(other)
    inside = Probability(stored(jnp.where(is_end, 0.5, other.signed)))
    return select(is_end, other, pair.conditional_cdf(given.floored(h_floor(given.signed.dtype)), inside, first))


def _cdf(pair: Formulas, u: Probability, v: Probability) -> Array:
    """On the edge of the square every copula is the product."""
    edges = [jnp.abs(p.signed) < eps(p.signed.dtype) / 4 for p in (u, v)]
    inside = (Probability(stored(jnp.where(edge, 0.5, p.signed))) for edge, p in zip(edges, (u, v), strict=True))
    return stored(jnp.where(edges[0] | edges[1], u.value * v.value, pair._quick_cdf(*inside)))


def _mended(pair: Formulas, values: Array, lost: Array, integrated: Callable[..., Array], *rows: PyTree) -> Array:
    """Replace the lost values by their integrals. The rows lie along the last axis of everything.

    A wide batch nearly always has a lost cell somewhere, but few in any sample. So it gathers those, a group at a time.
    """
    n = values.shape[-1]
    may_follow_rows = any(n in jnp.shape(leaf) for leaf in jax.tree.leaves(pair))
    if not is_wide() or may_follow_rows:
        return rarely(jnp.any(lost), lambda: jnp.where(lost, integrated(*rows, False), values), values)
    needy = lost.reshape(-1, n).any(axis=0)
    size = -(-n // _GROUPS)
    trips = batch_maximum(-(-needy.sum() // size))

    def mended() -> Array:
        order, places = marked_first(needy)
        groups = pad_rows(order, _GROUPS * size, 0).reshape(_GROUPS, size)
        found = each(lambda group: integrated(*take(rows, (..., group)), True), groups, count=trips, width=1)
        by_row = jnp.moveaxis(found, 0, -2).reshape(*found.shape[1:-1], -1)[..., places]
        return jnp.where(lost, by_row, values)

    return lax.cond(trips > 0, mended, lambda: values)


def _mean_over(span: Span, function: Callable[[Probability], Array], at_once: bool, is_rough: bool = False) -> Array:
    def term(share: Array, remainder: Array, weight: Array) -> Array:
        return weight * function(span.at(share, remainder))

    nodes, weights = gauss_legendre(_ROUGH_NODES)
    rule = (nodes, 1 - nodes, weights) if is_rough else tanh_sinh(_NODES)
    return summed(jax.checkpoint(term), rule, span.width.dtype, at_once)

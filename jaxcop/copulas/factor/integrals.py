"""Integrating the latent factors out, with nodes that follow each row's own peak.

Given the common factor the groups are independent, so the integral is one over that factor, of a product of integrals
over each group's. The peaks are first guessed as if every link were Gaussian.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jaxtyping import Float, Int, PyTree

from jaxcop.copulas.factor.latent import Links
from jaxcop.copulas.pair import PairCopula
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.peaks import Peaks
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.mapping import each
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import take

_PASSES = 8
_INNER_PASSES = 3
_LINKS_AT_ONCE = 32


class Term(IntEnum):
    """What a variable adds to the integrand."""

    NOTHING = 0
    DENSITY = 1
    BELOW = 2
    ABOVE = 3


class Places(NamedTuple):
    common: Peaks
    own: Peaks | None
    """For each group, and each of the common factor's nodes."""


class Integral(NamedTuple):
    links: Links
    groups: tuple[int, ...] | None
    u: Probability
    terms: Int[Array, " d"] | None = None
    """By default every variable adds its density."""

    def value(self) -> Float[Array, " n"]:
        """Return its log."""
        return self.value_at(self.places())

    def places(self) -> Places:
        fixed = self._replace(links=lax.stop_gradient(self.links), u=lax.stop_gradient(self.u))
        common = fixed._guess().located(lambda z: fixed._integrand(None, z), self._counts[0], _PASSES)
        if self.groups is None:
            return Places(common, None)
        return Places(common, fixed._by_group(_Group.peaks, common.nodes(self._counts[0])))

    def value_at(self, places: Places) -> Float[Array, " n"]:
        return logsumexp(self._log_terms(places), axis=0)

    def means(self) -> Float[Array, "factors n"]:
        """Return the factors' mean normal scores."""
        places = self.places()
        z, shares = places.common.nodes(self._counts[0]), jax.nn.softmax(self._log_terms(places), axis=0)
        if places.own is not None:
            own = self._by_group(_Group.means, z, places.own).reshape(-1, *z.shape)
            return jnp.sum(shares[None] * jnp.concatenate([z[None], own]), axis=1)
        return jnp.sum(shares * z, axis=0)[None]

    def _log_terms(self, places: Places) -> Float[Array, "nodes n"]:
        return places.common.log_terms(partial(self._integrand, places.own), self._counts[0])

    @property
    def _counts(self) -> tuple[int, int]:
        """Count the nodes of the common factor and of a group's. Few variables, and cdfs, make odd shapes."""
        if self.terms is not None:
            return (161, 0) if self.groups is None else (49, 49)
        if self.groups is None:
            return _nodes_for(len(self.u.signed)), 0
        return min(25, _nodes_for(len(self.groups))), min(25, _nodes_for(np.bincount(self.groups).min()))

    def _integrand(self, own: Peaks | None, z: Float[Array, "nodes n"]) -> Float[Array, "nodes n"]:
        if self.groups is None:
            return _summed_terms(self.links.common, self.u, self.terms, z)
        terms = None if self.terms is None else jnp.where(self.terms == Term.DENSITY.value, self.terms, 0)
        inner = self._by_group(_Group.log_integrals, z, own).sum(axis=0).reshape(z.shape)
        return _summed_terms(self.links.common, self.u, terms, z) + inner

    def _by_group(self, function: Callable, z: Float[Array, "nodes n"], *extras: PyTree) -> PyTree:
        members = _members(self.groups)
        terms = Term.DENSITY.value if self.terms is None else self.terms[members]
        common = Probability.from_normal_score(z)

        def one(links: Links, u: Probability, terms: Array, *extras: PyTree) -> PyTree:
            passed = each(lambda own, u: own.passed_on(u[None], common).signed.ravel(), links, u)
            assert links.own is not None
            group = _Group(links.own, Probability(passed), terms, self.terms is None, self._counts[1])
            return function(group, *extras)

        items = take((self.links, self.u), members)
        return each(jax.checkpoint(one), *items, jnp.where(members >= 0, terms, 0), *extras, width=1)

    def _guess(self) -> Peaks:
        slopes = _slopes(self.links.common, self.terms, self.u.signed.dtype)
        scaled = jnp.sqrt(1 + slopes**2)[:, None] * self.u.normal_score
        weights = slopes
        if self.links.own is not None:  # whose factors make part of each variable's noise common
            own = _slopes(self.links.own, self.terms, slopes.dtype)
            scales, groups = jnp.sqrt(1 + own**2), np.array(self.groups)
            shared = jnp.bincount(groups, own * scales * slopes, length=groups.max() + 1)
            shared = shared / (1 + jnp.bincount(groups, own**2, length=groups.max() + 1))
            weights = scales * (scales * slopes - own * shared[groups])
        precision = 1 + jnp.sum(weights * slopes)
        centres = jnp.sum(weights[:, None] * scaled, axis=0) / precision
        return Peaks(centres, jnp.full_like(centres, lax.rsqrt(precision)))


class _Group(NamedTuple):
    """One group's variables, given the common factor at each node of each row."""

    pairs: PairCopula
    u: Probability
    terms: Int[Array, " m"]
    has_densities_only: bool
    nodes: int

    def peaks(self) -> Peaks:
        return self._guess().located(self._integrand(), self.nodes, _INNER_PASSES)

    def log_integrals(self, peaks: Peaks | None) -> Array:
        """The guess is good enough for finding the common factor's peak."""
        return (peaks or self._guess()).log_integrals(self._integrand(), self.nodes)

    def means(self, peaks: Peaks) -> Array:
        shares = jax.nn.softmax(peaks.log_terms(self._integrand(), self.nodes), axis=0)
        return jnp.sum(shares * peaks.nodes(self.nodes), axis=0)

    def _integrand(self) -> Callable[[Array], Array]:
        return partial(
            _summed_terms, self.pairs, self.u.tabulated(), self.terms, kinds=2 if self.has_densities_only else 4
        )

    def _guess(self) -> Peaks:
        return Integral(Links(self.pairs, None), None, self.u, self.terms)._guess()


def _nodes_for(variables: int) -> int:
    return 65 if variables < 10 else 33 if variables < 25 else 19 if variables < 75 else 11


def _members(groups: tuple[int, ...] | None) -> Int[np.ndarray, "groups most"]:
    """List each group's variables, and then -1."""
    sizes = np.bincount(groups or ())
    members = np.full((len(sizes), sizes.max()), -1)
    members[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(groups or (), kind="stable")
    return members


def _slopes(pairs: PairCopula, terms: Array | None, dtype: np.dtype) -> Float[Array, " d"]:
    """Return ``rho / sqrt(1 - rho^2)`` of the Gaussian pairs that have the same conditional cdfs near the middle."""
    given = Probability.of(jnp.array([0.158655, 0.841345], dtype))
    middle = Probability(jnp.full(2, 0.5, dtype))
    count = pairs.batch_shape[0]
    scores = each(lambda pair, _: pair.conditional_cdf(given, middle, False).normal_score, pairs, np.arange(count))
    slopes = (scores[:, 0] - scores[:, 1]) / 2
    return slopes if terms is None else jnp.where(terms == Term.DENSITY.value, slopes, 0)


def _summed_terms(
    pairs: PairCopula, u: Probability, terms: Array | None, z: Float[Array, "nodes n"], kinds: int = len(Term)
) -> Float[Array, "nodes n"]:
    factor = jax.tree.map(stored, Probability.from_normal_score(z).tabulated())

    @jax.checkpoint
    def of_variable(pair: PairCopula, u: Probability, term: Array | None) -> Array:
        def density() -> Array:
            own = u if type(u) is not Probability else u.tabulated()
            return pair.pair_log_density(jax.tree.map(lambda part: jnp.broadcast_to(part[None], z.shape), own), factor)

        def chance() -> Array:
            return pair.conditional_cdf(factor, u[None], False).reflected_if(term == Term.ABOVE.value).log

        return density() if term is None else lax.switch(term, [lambda: jnp.zeros_like(z), density, chance][:kinds])

    if is_wide():
        return each(of_variable, pairs, u, terms, width=_LINKS_AT_ONCE).sum(axis=0)
    return lax.scan(lambda total, own: (total + of_variable(*own), None), jnp.zeros_like(z), (pairs, u, terms))[0]

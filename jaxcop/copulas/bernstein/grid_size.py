"""Choosing the grid size from the data."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.copulas.bernstein import tables
from jaxcop.copulas.bernstein.basis import overlap
from jaxcop.copulas.bernstein.models import Bernstein
from jaxcop.copulas.bernstein.projection import project
from jaxcop.core.fit import penalty
from jaxcop.dependence.concordance import correlation, medial_correlation, pair_matrix, sort_keys, tau_b
from jaxcop.dependence.sample import Sample
from jaxcop.dependence.ties import with_ties_spread
from jaxcop.numerics.probability import cell_of
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_choice, check_count

RuleName = Literal["lscv", "aicc", "penalized-grid"]
Concordance = Literal["tau", "rho", "mean", "beta"]
OverPairs = Literal["max", "mean"]
RULES = get_args(RuleName)
_MEASURES = {"tau": (tau_b,), "rho": (correlation,), "mean": (tau_b, correlation), "beta": (medial_correlation,)}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Rule:
    """A `Rule` holds the options of `grid_size`."""

    name: RuleName
    measure: Concordance = "tau"
    over_pairs: OverPairs = "max"
    max_m: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.name, "The rule for m", RULES)
        check_choice(self.measure, "measure", _MEASURES)
        check_choice(self.over_pairs, "over_pairs", ("max", "mean"))
        if self.max_m is not None:
            check_count(self.max_m, "max_m", 2, tables.MAX_SIZE)

    def cap(self, dim: int) -> int:
        """A search tries every size, so it gets fewer cells than the formula does."""
        cells = 2**16 if self.name == "penalized-grid" else 2**13
        return self.max_m or int(np.clip(cells ** (1 / dim) + 1e-9, 2, 50))

    def size(self, sample: Sample) -> Array:
        """The formula's size is not yet capped."""
        if self.name == "penalized-grid":
            return penalized_grid(self.concordance(sample), sample.nobs, sample.dim)
        return 2 + jnp.argmin(self.scores(sample)).astype(jnp.int32)

    def concordance(self, sample: Sample) -> Array:
        keys = sort_keys(sample.u)
        upper = np.triu_indices(sample.dim, 1)
        values = [pair_matrix(f, keys, sample.weights, ranked=f is not tau_b)[upper] for f in _MEASURES[self.measure]]
        sizes = jnp.abs(jnp.nan_to_num(jnp.stack(values).mean(axis=0)))
        return sizes.max() if self.over_pairs == "max" else sizes.mean()

    def scores(self, sample: Sample) -> Array:
        """Return the criterion at each m from 2 to the cap. Lower is better."""
        cap = self.cap(sample.dim)
        score = _lscv if self.name == "lscv" else _aicc
        untied = with_ties_spread(sample)
        # Small sizes are scored on small tables.
        ends = [1, *(end for end in (12, 24) if 1.3 * end < cap), cap]
        parts = [
            each(lambda m, high=high: score(untied, m, high), jnp.arange(low + 1, high + 1, dtype=jnp.int32))
            for low, high in pairwise(ends)
        ]
        return jnp.nan_to_num(jnp.concatenate(parts), nan=jnp.inf, posinf=jnp.inf)


def penalized_grid(theta: Array, n: Array, dim: int) -> Array:
    """Return ``|theta| exp(|theta|**(1 / n)) n**(2 / (d + 4))``, rounded, and at least 2."""
    size = jnp.abs(theta)
    return jnp.maximum(jnp.round(size * jnp.exp(size ** (1 / n)) * n ** (2 / (dim + 4))), 2).astype(jnp.int32)


def _lscv(sample: Sample, m: Array, cap: int) -> Array:
    """Return the integral of the squared histogram estimate, less twice its mean at rows that are each left out."""
    sizes = jnp.full(sample.dim, m)
    n = sample.nobs
    table = tables.histogram(sample, sizes, (cap,) * sample.dim)
    gram = m.astype(n.dtype) ** 2 * overlap(m - 1, m - 1, cap, n.dtype)
    densities = Bernstein._unchecked(table, sizes).cell_densities(sample.u)
    own = jnp.take_along_axis(jnp.stack(densities), cell_of(m, sample.u.value)[:, None], axis=1).prod(axis=(0, 1))
    left_out = (n * tables.contract(table, densities) - own) / (n - 1)
    return jnp.sum(table * tables.transformed(table, [gram] * sample.dim)) - 2 * sample.total(left_out) / n


def _aicc(sample: Sample, m: Array, cap: int) -> Array:
    sizes = jnp.full(sample.dim, m)
    cost = penalty("aicc", tables.free_cells(sizes, sample.dtype), sample.nobs)

    def score() -> Array:
        table = project(tables.histogram(sample, sizes, (cap,) * sample.dim), sizes)[0]
        return cost - 2 * sample.total(Bernstein._unchecked(table, sizes).log_density(sample.u))

    return lax.cond(cost < jnp.inf, score, lambda: cost)

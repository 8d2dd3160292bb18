"""Locally optimal Bernstein copulas, whose grid size follows the dependence near chosen points."""

from typing import Literal, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxcop.copulas.bernstein import freedom, tables
from jaxcop.copulas.bernstein.basis import elevation
from jaxcop.copulas.bernstein.grid import GridCopula
from jaxcop.copulas.bernstein.grid_size import Concordance, OverPairs, Rule, penalized_grid
from jaxcop.copulas.bernstein.models import Bernstein
from jaxcop.copulas.bernstein.projection import project
from jaxcop.copulas.estimator import BuiltInEstimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, Names, as_parameter, check_finite, check_unit_interval
from jaxcop.core.status import Status, flagged
from jaxcop.dependence.sample import Sample
from jaxcop.dependence.statistic import sample_statistic
from jaxcop.dependence.ties import with_ties_spread
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.runtime.tracing import host

_MAX_ROWS = 5000


@final
class LocalBernsteinEstimator(BuiltInEstimator[GridCopula]):
    """Fit a weighted sum of Bernstein copulas of all the data, each with the grid size that suits one point.

    A point's size is the "penalized-grid" formula, with the concordance of the rows in its information set and the n
    of the whole sample. The sum is returned exactly, as one `Bernstein` on the finest of the grids.

    Parameters
    ----------
    region
        "spherical": the rows within half the range of the rows' sums. "quadrant": the cube between the point's nearest
        corner and its farthest coordinate from that corner.
    at, shares
        The points, of shape (d,) or (k, d), and their weights, equal by default. One point gives the locally optimal
        copula. By default they are the rows of the data, of which there may then be 5,000.
    min_rows
        A smaller information set is replaced by the whole sample.
    measure, over_pairs, max_m
        As in `grid_size`.
    """

    at: Array | None
    shares: Array | None
    region: Literal["spherical", "quadrant"] = eqx.field(static=True)
    min_rows: int = eqx.field(static=True)
    measure: Concordance = eqx.field(static=True)
    over_pairs: OverPairs = eqx.field(static=True)
    max_m: int | None = eqx.field(static=True)

    def __init__(
        self,
        region: Literal["spherical", "quadrant"] = "spherical",
        at: ArrayLike | None = None,
        shares: ArrayLike | None = None,
        min_rows: int = 20,
        measure: Concordance = "tau",
        over_pairs: OverPairs = "max",
        max_m: int | None = None,
    ) -> None:
        check_choice(region, "region", ("spherical", "quadrant"))
        self.region = region
        self.min_rows = check_count(min_rows, "min_rows", 3)
        self.measure = measure
        self.over_pairs = over_pairs
        self.max_m = max_m
        Rule("penalized-grid", measure, over_pairs, max_m)  # checks them
        self.at = None if at is None else host(np.atleast_2d(as_parameter(at, "at", None)))
        self.shares = None if shares is None else as_parameter(shares, "shares", 1)
        if self.at is not None:
            check_finite(self.at, Labels(), "at")
            check_unit_interval(self.at, Labels(), "at")
        if self.shares is not None and (
            self.at is None or len(self.shares) != len(self.at) or not (self.shares.min() >= 0 < self.shares.sum())
        ):
            raise ValueError("shares needs one weight for each point of at. None may be negative, nor all zero.")

    @property
    def _rule(self) -> Rule:
        return Rule("penalized-grid", self.measure, self.over_pairs, self.max_m)

    def grid_sizes(self, u: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """Return the grid size at each point, before any cap."""
        sizes = sample_statistic(_sizes, self.prepared(np.shape(u)[-2], np.shape(u)[-1], None), u, weights)
        return sizes[..., : np.shape(u)[-2]] if self.at is None else sizes

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        tables.check_dense((self._rule.cap(dim),) * dim)
        if self.at is None and n > _MAX_ROWS:
            raise ValueError(
                f"Each of {n:,} rows would get its own information set. Pass at= up to {_MAX_ROWS:,} points."
            )
        if self.at is not None and self.at.shape[1:] != (dim,):
            raise ValueError(f"at must have shape ({dim},) or (points, {dim}), not {self.at.shape}.")
        return self

    def fit_one(self, sample: Sample, /) -> Fit:
        dim = sample.dim
        cap = self._rule.cap(sample.dim)
        wanted = _sizes(self, sample)
        shares = (
            sample.weights if self.at is None else jnp.ones_like(self.at[:, 0]) if self.shares is None else self.shares
        )
        by_size = jnp.zeros(cap + 1, sample.dtype).at[jnp.minimum(wanted, cap)].add(shares / shares.sum())
        coarsest = jnp.argmax(by_size > 0).astype(jnp.int32)
        finest = jnp.max(jnp.where(by_size > 0, jnp.arange(cap + 1, dtype=jnp.int32), 0))
        untied = with_ties_spread(sample)

        def add(m: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, all_reached = state
            sizes = jnp.full(dim, m)
            table, reached = project(tables.histogram(untied, sizes, (cap,) * dim), sizes)
            table = tables.transformed(table, [elevation(m, finest, cap, sample.dtype)] * dim)
            return total + by_size[m] * table, all_reached & reached

        empty = jnp.zeros((cap,) * dim, sample.dtype), jnp.array(True)
        table, reached = lax.fori_loop(coarsest, finest + 1, add, empty)
        status = flagged(flagged(jnp.int32(0), finest >= cap, Status.AT_BOUND), ~reached, Status.STEP_LIMIT)
        model = Bernstein._unchecked(table, jnp.full(dim, finest))
        log_density = model.log_density(sample.u)

        def add_freedom(m: Array, total: Array) -> Array:
            sizes = jnp.full(dim, m)
            densities = Bernstein._unchecked(table, sizes).cell_densities(sample.u)
            return total + by_size[m] * freedom.of_histogram(sizes, densities, log_density, sample)

        count = lax.fori_loop(coarsest, finest + 1, add_freedom, jnp.zeros((), sample.dtype))
        return Fit(model, sample.total(log_density), sample.nobs, count, status)


def _sizes(estimator: LocalBernsteinEstimator, sample: Sample) -> Array:
    u = sample.u.value
    real = sample.weights > 0
    radius = (jnp.max(u.sum(axis=0), where=real, initial=0) - jnp.min(u.sum(axis=0), where=real, initial=len(u))) / 2

    def size(point: Array) -> Array:
        if estimator.region == "spherical":
            near = jnp.sum((u - point[:, None]) ** 2, axis=0) <= radius**2
        else:
            reach = jnp.max(jnp.minimum(point, 1 - point))
            near = jnp.all(jnp.where(point[:, None] <= 0.5, u, 1 - u) <= reach * (1 + 1e-6), axis=0)
        weights = jnp.where(near | (jnp.sum(near & real) < estimator.min_rows), sample.weights, 0)
        return penalized_grid(estimator._rule.concordance(Sample.of(sample.u, weights)), sample.nobs, sample.dim)

    return each(size, u.T if estimator.at is None else estimator.at, width=128)

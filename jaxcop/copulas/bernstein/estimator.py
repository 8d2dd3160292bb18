"""Fitting a Bernstein copula."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self, final, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.copulas.bernstein import freedom, smooth, tables
from jaxcop.copulas.bernstein.grid import GridCopula
from jaxcop.copulas.bernstein.grid_size import RULES, Concordance, OverPairs, Rule, RuleName
from jaxcop.copulas.bernstein.models import Bernstein, grid_shape
from jaxcop.copulas.bernstein.projection import most_likely, pfeifer, project
from jaxcop.copulas.bernstein.tables import Sizes
from jaxcop.copulas.estimator import BuiltInEstimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.module import replace
from jaxcop.core.status import Status, flagged
from jaxcop.dependence.concordance import sort_keys
from jaxcop.dependence.sample import Sample
from jaxcop.dependence.statistic import sample_statistic
from jaxcop.dependence.ties import with_ties_spread
from jaxcop.numerics.elementary import eps, log
from jaxcop.numerics.squarem import squarem
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_choice, warn
from jaxcop.runtime.tracing import is_concrete

Fitting = Literal["histogram", "pfeifer", "em", "smooth"]


@final
class BernsteinEstimator(BuiltInEstimator[GridCopula]):
    """Fit a `Bernstein` copula of any dimension. Every result has uniform margins.

    A fit's ``n_parameters``, and so its criteria, count effective degrees of freedom, which are fewer than the cells.

    Parameters
    ----------
    m
        The grid size, or one per variable; a rule of `grid_size`; or "n" for the empirical beta copula, which works in
        high dimensions. A rule that reaches ``max_m`` gives the status "at bound".
    method
        "histogram" projects the contingency table onto the copulas by least squares, and "pfeifer" corrects it in
        closed form. "em" maximises the likelihood. "smooth" penalises its roughness, with a weight chosen by AICc, on
        at most 2,500 cells.
    measure, over_pairs, max_m
        As in `grid_size`. For "smooth", ``max_m`` is by default the most that gives 400 cells.

    Examples
    --------
    >>> u = jc.pseudo_obs(jc.Frank(5.0).sample(jax.random.key(0), 500))
    >>> jc.BernsteinEstimator(m=10).fit(u).model
    Bernstein(m=10, dim=2)
    """

    m: Any = eqx.field(static=True)
    method: Fitting = eqx.field(static=True)
    measure: Concordance = eqx.field(static=True)
    over_pairs: OverPairs = eqx.field(static=True)
    max_m: int | None = eqx.field(static=True)

    def __init__(
        self,
        m: int | Sequence[int] | RuleName | Literal["n"] = "lscv",
        method: Fitting = "histogram",
        measure: Concordance = "tau",
        over_pairs: OverPairs = "max",
        max_m: int | None = None,
    ) -> None:
        check_choice(method, "method", get_args(Fitting))
        self.method = method
        self.measure = measure
        self.over_pairs = over_pairs
        self.max_m = max_m
        Rule("lscv", measure, over_pairs, max_m)  # checks them
        if not isinstance(m, str):
            self.m = grid_shape(m, len(m)) if np.ndim(m) else grid_shape(m, 1)[0]  # type: ignore[arg-type]
            return
        check_choice(m, "m (unless it is a number)", (*RULES, "n"))
        if m == "n" and method != "histogram":
            raise ValueError(f'm="n" gives the empirical beta copula, which leaves method={method!r} nothing to fit.')
        self.m = m

    @property
    def _rule(self) -> Rule | None:
        return Rule(self.m, self.measure, self.over_pairs, self.max_m) if self.m in RULES else None

    takes_gaps = True

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        if self.m == "n":
            return self
        prepared = self
        if self._rule and self.method == "smooth" and self.max_m is None:
            prepared = replace(self, max_m=max(2, int(400 ** (1 / dim) + 1e-9)))
        shape = prepared._shape(dim)
        tables.check_dense(shape)
        if self.method == "smooth" and math.prod(shape) > smooth.MAX_CELLS:
            raise ValueError(f'method="smooth" takes at most {smooth.MAX_CELLS:,} cells, not a grid {shape}. Lower m.')
        width = {"em": math.prod(shape[1:]), "smooth": math.prod(shape)}.get(self.method, 0) + sum(shape)
        check_memory(24 * n * width, f"A grid {shape} on {n:,} rows", "Lower m, or fit a subsample.")
        return prepared

    def _shape(self, dim: int) -> tuple[int, ...]:
        return (self._rule.cap(dim),) * dim if self._rule else grid_shape(self.m, dim)

    def fit_one(self, sample: Sample, /) -> Fit:
        if self.m == "n":
            return _fit_ranks(Bernstein, sample)
        if self._rule is None:
            return fit_table(Bernstein, sample, self._shape(sample.dim), None, self.method)
        return fit_capped(sample, self._rule.size(sample), self._rule.cap(sample.dim), self.method)


def grid_size(
    u: ArrayLike,
    rule: RuleName = "lscv",
    measure: Concordance = "tau",
    over_pairs: OverPairs = "max",
    max_m: int | None = None,
    weights: ArrayLike | None = None,
) -> Array:
    """Return the grid size that a rule gives for pseudo-observations of shape (..., n, d); 0 for bad data in a batch.

    Parameters
    ----------
    rule
        "lscv" minimises the leave-one-out estimate of the integrated squared error, and "aicc" the corrected AIC.
        "penalized-grid" is the formula ``|theta| exp(|theta|**(1 / n)) n**(2 / (d + 4))``, which smooths more.
    measure, over_pairs
        The formula's theta: "tau", "rho", their "mean" or Blomqvist's "beta"; and the "max" or the "mean" of its size
        over the pairs of variables.
    max_m
        The largest size tried: by default 50, 20, 9 and 6 for 2 to 5 variables. The formula is capped only in a fit,
        by default at 50, 40, 16 and 9.
    """
    chosen = Rule(rule, measure, over_pairs, max_m)
    if rule != "penalized-grid" and np.ndim(u) > 1:
        tables.check_dense((chosen.cap(np.shape(u)[-1]),) * np.shape(u)[-1])
    size = sample_statistic(Rule.size, chosen, u, weights)
    if rule != "penalized-grid" and is_concrete(size) and np.ndim(size) == 0 and size == chosen.cap(np.shape(u)[-1]):
        warn(f"The best grid size is the largest one tried, {size}. Raise max_m to search further.")
    return size


def fit_capped(sample: Sample, size: Array, cap: int, method: Fitting = "histogram") -> Fit:
    fit = fit_table(Bernstein, sample, (cap,) * sample.dim, jnp.full(sample.dim, jnp.minimum(size, cap)), method)
    return replace(fit, status_code=flagged(fit.status_code, size >= cap, Status.AT_BOUND))


def fit_table(
    kind: type[GridCopula], sample: Sample, shape: tuple[int, ...], sizes: Array | None, method: Fitting
) -> Fit:
    grid = shape if sizes is None else sizes
    count = None
    untied = with_ties_spread(sample)
    table = tables.histogram(untied, grid, shape)
    converged = jnp.array(True)
    densities_at = kind._unchecked(table, sizes).cell_densities
    if method == "smooth":
        table, converged, count = smooth.smooth_table(shape, grid, untied)
    elif method == "pfeifer":
        table = pfeifer(table, grid)
    else:
        table, converged = project(table, grid)
    if method == "em":
        table, converged = em_table(table, grid, densities_at(untied.u), untied)
        count = freedom.of_maximum(table, grid, sample)
    model = kind._unchecked(table, sizes)
    log_density = model.log_density(sample.u)
    count = freedom.of_histogram(grid, densities_at(sample.u), log_density, sample) if count is None else count
    status = flagged(jnp.int32(0), ~converged, Status.STEP_LIMIT)
    return Fit(model, sample.total(log_density), sample.nobs, count, status)


def _fit_ranks(kind: type[GridCopula], sample: Sample) -> Fit:
    real = sample.weights > 0
    count = jnp.sum(real, dtype=jnp.int32)
    length = len(real)
    keys = sort_keys(with_ties_spread(sample).u)
    ranks = jnp.argsort(jnp.argsort(jnp.where(real[None], keys, jnp.inf), axis=1), axis=1)
    cells = jnp.where(real[None], ranks, 0).T.astype(jnp.int32)
    model = kind._unchecked(sample.weights / sample.nobs, jnp.full(sample.dim, count), cells, (length,) * sample.dim)
    uneven = jnp.any(real & (sample.weights != sample.weights.max()))  # the margins would not be uniform
    log_density = model.log_density(sample.u)
    effective = freedom.of_ranks(cells.T, count, log_density, sample)
    return Fit(
        model, sample.total(log_density), sample.nobs, effective, flagged(jnp.int32(0), uneven, Status.DEGENERATE)
    )


def em_table(start: Array, sizes: Sizes, densities: list[Array], sample: Sample) -> tuple[Array, Array]:
    """Return the table, and whether it converged. ``densities`` holds each cell's density at the rows, per axis."""
    real = tables.inside(sizes, start.shape)
    floor = eps(sample.dtype) ** 0.75

    def step(logs: Array) -> tuple[Array, Array]:
        table = jnp.where(real, jnp.exp(jnp.clip(logs, jnp.log(floor), 0)), 0)
        density = tables.contract(table, densities)
        counts = table * tables.gather(table.shape, densities, sample.weights / (sample.nobs * density))
        table = most_likely(counts, sizes, -jnp.ones_like(table))[0]
        return log(jnp.maximum(table, floor)), sample.total(log(density))

    # EM never revives an empty cell, so begin with some mass in each.
    softened = 0.9 * start + 0.1 / jnp.prod(jnp.asarray(sizes, sample.dtype))
    tolerance = sample.nobs * max(1e-9, eps(sample.dtype))
    climb = squarem(step, log(softened), cycles=2000, tolerance=tolerance)
    table, reached = project(jnp.where(real, jnp.exp(climb.x), 0), sizes)
    return table, reached & climb.converged

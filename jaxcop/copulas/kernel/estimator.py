"""Fitting a kernel pair-copula."""

import math
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop.copulas.estimator import PairEstimator
from jaxcop.copulas.kernel import knots
from jaxcop.copulas.kernel.local import local_fit, marginal_influence
from jaxcop.copulas.kernel.model import KernelCopula
from jaxcop.copulas.kernel.moments import Bandwidth
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.module import assemble, replace
from jaxcop.core.status import Status, flagged
from jaxcop.dependence.concordance import correlation
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.elementary import at_least, log, matmul
from jaxcop.numerics.fusion import stored
from jaxcop.numerics.newton import Quadratic, maximize
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.span import Span
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_count, check_number

_FLOOR = 1e-12
"""The least density, where no row is near."""
_FARTHEST_SCORE = 4.0
"""A conditional cdf in a later tree can lie far beyond the grid, where it would distort the correlation."""
_SQUARINGS = 5
_EM_STEPS = 5
_LATTICE = (3242174889, 2447445414)
"""Two steps round a circle of 2**32 that fill the square evenly, from the plastic number."""
Table = Float[Array, "size size"]

_SWEEPS = 12
_LARGEST_LOG_SCALE = 30.0
_MAGNIFIED = 1e8
"""The outer knots weigh so little that the optimiser would stop before their margins are right."""


@final
class KernelEstimator(PairEstimator[KernelCopula]):
    """Fit a `KernelCopula` by local likelihood on normal scores. It takes any shape, and has uniform margins.

    A fit's ``n_parameters``, and so its criteria, count effective degrees of freedom.

    Parameters
    ----------
    smoothing
        It multiplies the kernel's covariance, which by default is ``2 n**-0.2`` times the scores' correlation matrix,
        and less where the dependence is not monotone.
    grid_size
        The knots on each axis. With 30, a Kendall's tau above about 0.85 is blurred, and the status is "at bound".

    Examples
    --------
    >>> u = jc.pseudo_obs(jc.Gumbel(2.0).sample(jax.random.key(0), 500))
    >>> jc.KernelEstimator().fit(u).model.densities.shape
    (30, 30)
    """

    smoothing: float = eqx.field(static=True)
    grid_size: int = eqx.field(static=True)

    def __init__(self, smoothing: float = 1.0, grid_size: int = 30) -> None:
        self.smoothing = check_number(smoothing, "smoothing", 0.01, 100)
        self.grid_size = check_count(grid_size, "grid_size", knots.SMALLEST_GRID, knots.LARGEST_GRID)

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        check_memory(130 * n * self.grid_size, f"A kernel fit to {n:,} rows", "Lower grid_size, or fit a subsample.")
        return super().prepared(n, dim, names)

    def _with_room(self, dim: int) -> Self:
        return self

    def fit_one(self, sample: Sample, /) -> Fit:
        if sample.columns.lower is None:
            return self._of_points(sample)
        spans = sample.spans

        def fitted_to(points: Probability) -> Fit:
            return self._of_points(sample.with_columns(Columns(points, None, sample.columns.present))).plain()

        def again(step: Array, state: tuple[Probability, Fit]) -> tuple[Probability, Fit]:
            points = _redrawn(state[1].padded_model, spans, state[0], step)
            return points, fitted_to(points)

        # Stochastic EM: the points inside the intervals are drawn from the latest fit, at first from independence.
        flat = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(fitted_to, spans.middle))
        fit = lax.fori_loop(0, _EM_STEPS, again, (spans.middle, flat))[1]
        return replace(fit, loglik=sample.total(fit.padded_model.row_logliks(sample)))

    def _of_points(self, sample: Sample) -> Fit:
        scores = stored(jnp.clip(sample.u.normal_score, -_FARTHEST_SCORE, _FARTHEST_SCORE))
        bandwidth = self._bandwidth(sample, scores)
        local = local_fit(scores, sample.weights, bandwidth, self.grid_size)
        areas = knots.areas(self.grid_size).astype(sample.dtype)
        mass = matmul(matmul(areas, local.densities), areas)
        densities, converged = with_uniform_margins(at_least(local.densities / mass, _FLOOR))

        places = [knots.place_of(sample.u[j], self.grid_size) for j in range(2)]
        at_rows = stored(knots.interpolated(densities, *places))
        influence = knots.interpolated(stored(densities * local.influence), *places) / at_rows
        # The margins are known, so what the smoother spends on them does not count.
        on_margins = stored(marginal_influence(scores, sample.nobs, bandwidth.variance)).sum(axis=0)
        freedom = at_least(sample.total(influence - on_margins) + 1, 1.0)

        spearman = correlation(sample.u.value[0], sample.u.value[1], sample.weights)
        too_coarse = 1 - spearman * spearman < knots.spacing(self.grid_size) ** 2
        status = flagged(flagged(jnp.int32(0), too_coarse, Status.AT_BOUND), ~converged, Status.STEP_LIMIT)
        model = assemble(KernelCopula, densities=densities, freedom=freedom)
        return Fit(model, sample.total(log(at_rows)), sample.nobs, freedom, status)

    def _bandwidth(self, sample: Sample, scores: Float[Array, "2 n"]) -> Bandwidth:
        """Shape the kernel like the data, as far as the grid resolves that.

        Where their correlation misses some of the dependence, it narrows by the rule that pyvinecopulib has.
        """
        strongest = math.sqrt(1 - knots.spacing(self.grid_size) ** 2 / 4)
        linear = correlation(scores[0], scores[1], sample.weights)
        size = jnp.clip(jnp.abs(linear), 1e-3, strongest)
        maximal = jnp.clip(_maximal_correlation(sample), size, 1)
        narrowing = at_least(size / maximal, 0.1) ** (maximal / 2)
        return Bandwidth(2 * self.smoothing * narrowing * sample.nobs**-0.2, jnp.clip(linear, -strongest, strongest))


def _redrawn(model: KernelCopula, spans: Span, points: Probability, step: Array) -> Probability:
    """Draw each variable inside its interval, given the other. The noise is a lattice over the rows."""
    rows = jnp.arange(points.signed.shape[1], dtype=jnp.uint32) + step.astype(jnp.uint32) * jnp.uint32(7919)

    def redrawn(j: Array, points: Probability) -> Probability:
        span, given = spans.row(j), points[1 - j]
        share = ((rows * jnp.array(_LATTICE, jnp.uint32)[j] >> 9) + 0.5).astype(points.signed.dtype) / 2**23
        ends = (model.conditional_cdf(given, end, j == 1) for end in span)
        drawn = model.conditional_quantile(given, Span(*ends).at(share, 1 - share), j == 1)
        return Probability(points.signed.at[j].set(jnp.where(span.is_wide, drawn.signed, span.upper.signed)))

    return lax.fori_loop(0, 2, redrawn, points)


def _maximal_correlation(sample: Sample) -> Array:
    """Return the largest correlation between cubics of the two variables."""
    x = 2 * sample.u.value - 1
    legendre = jnp.stack([math.sqrt(3) * x, math.sqrt(5 / 4) * (3 * x**2 - 1), math.sqrt(7 / 4) * (5 * x**3 - 3 * x)])
    first, second = stored(legendre[:, 0] * sample.weights[None]), stored(legendre[:, 1])
    cross = jnp.sum(first[:, None] * second[None], axis=-1) / sample.nobs
    gram = matmul(cross, cross.T)

    def squared(_: Array, power: Array) -> Array:
        return matmul(power, power) / at_least(jnp.sum(power * power), 1e-30)

    # A high power of the matrix projects on its leading eigenvector.
    projection = lax.fori_loop(0, _SQUARINGS, squared, gram)
    return jnp.sqrt(at_least(jnp.sum(projection * gram), 1e-30))


def with_uniform_margins(table: Table) -> tuple[Table, Bool[Array, ""]]:
    """Return the scaled table, and whether it converged.

    Scaling rows and columns in turn takes thousands of sweeps under strong dependence, so Newton's method finishes.
    """
    areas = knots.areas(len(table)).astype(table.dtype)

    def by_rows(table: Table) -> Table:
        return table / matmul(table, areas)[:, None]

    def objective(log_scales: Array) -> Quadratic:
        scaled = table * (areas * jnp.exp(log_scales))[None]
        totals = scaled.sum(axis=1)
        shares = scaled / totals[:, None]
        columns = matmul(areas, shares)
        value = jnp.sum(areas * (log_scales - log(totals)))
        hessian = matmul(stored(shares.T * areas[None]), shares) - jnp.diag(columns)
        return _MAGNIFIED * value, _MAGNIFIED * (areas - columns), _MAGNIFIED * hessian

    def sweep(_: Array, scales: Array) -> Array:
        return 1 / matmul(areas / matmul(table, areas * scales), table)

    table = by_rows(table * lax.fori_loop(0, _SWEEPS, sweep, jnp.ones(len(table), table.dtype))[None])
    # A common factor would change nothing, so one column keeps its scale.
    reach = jnp.asarray(_LARGEST_LOG_SCALE * (np.arange(len(table)) != len(table) // 2), table.dtype)
    optimum = maximize(objective, jnp.zeros_like(reach), -reach, reach, size=_MAGNIFIED)
    return by_rows(table * jnp.exp(optimum.x)[None]), optimum.converged

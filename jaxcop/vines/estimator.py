"""Fitting a vine tree by tree."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple, Self, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Int

from jaxcop.copulas.estimator import CopulaEstimator, as_copula_estimator, ready
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.union import union_of_fits
from jaxcop.core.estimator import Estimator, Traits, failed_if
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names, position
from jaxcop.core.module import replace
from jaxcop.dependence.concordance import sample_tau
from jaxcop.dependence.sample import FEWEST_SHARED, MIN_ROWS, Columns, Sample, guarded
from jaxcop.runtime.batching import run_first
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_choice, check_count, check_number
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import host, library, stack, take
from jaxcop.runtime.xla import on_host
from jaxcop.vines import sparsity, trees
from jaxcop.vines.edge_fits import fit_edge, not_for_pairs, vine_fit
from jaxcop.vines.step import first_columns, tree_step
from jaxcop.vines.structure import Structure, completed
from jaxcop.vines.vine import Vine

MAX_DIM = 1000
_PARAMETRIC = ParametricEstimator()
_SPREAD_FROM = 12
"""From this many variables, a single looped fit gains by spreading each tree's edges over the cores."""
_TAUS_AT_ONCE = 128
"""Later trees have few of the first one's candidates, so the wide route takes them in groups."""


class _Growth(NamedTuple):
    columns: Columns
    nodes: trees.Nodes
    depth: Array


Kind = Literal["rvine", "cvine", "dvine"]
Missing = Literal["error", "pairwise"]
Stopping = Literal["aic", "bic", "caic", "mbicv"]


@final
class VineEstimator(CopulaEstimator[Vine]):
    """Select and fit a vine, tree by tree.

    Parameters
    ----------
    pairs
        Any estimator of a pair-copula; `ParametricEstimator` by default. `GasEstimator` gives a `VineProcess`.
    structure
        "rvine" for maximum spanning trees on the absolute Kendall's tau, "cvine" or "dvine" with the order chosen from
        the data, or a `Structure`.
    truncation
        The number of trees to fit; or "aic", "bic", "caic" or "mbicv" to stop at the first tree that is no better than
        independence by that criterion.
    gaussian_after
        Fit this many trees with ``pairs``, and Gaussian pairs in the later ones.
    conditioning
        Variables, by position or name, that `Vine.sample_conditional` must be able to hold fixed together.
    threshold
        An edge whose absolute Kendall's tau is below this is independence, and is not fitted.
    independence_level
        So is one whose tau does not differ from 0 in a test at this level, such as 0.05.
    missing
        With "pairwise", a NaN is a missing value, and each edge is fitted to the rows that have all of its variables.
        An edge with fewer than 10 is independence. This is sound if values are missing completely at random.

    Examples
    --------
    >>> u = jc.pseudo_obs(jc.MultivariateClayton(2.0, 3).sample(0, 500))
    >>> fit = jc.VineEstimator(jc.ParametricEstimator(("gaussian", "clayton"))).fit(u)
    >>> [edge.copula.name for edge in fit.model.edges()[:2]]
    ['clayton', 'clayton']
    """

    pairs: Estimator
    _given: Structure | None
    _kind: str = eqx.field(static=True)
    truncation: int | Stopping | None = eqx.field(static=True)
    gaussian_after: int | None = eqx.field(static=True)
    conditioning: tuple[int | str, ...] = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    independence_level: float | None = eqx.field(static=True)
    missing: Missing = eqx.field(static=True)

    def __init__(
        self,
        pairs: Estimator | None = _PARAMETRIC,
        structure: Kind | Structure = "rvine",
        truncation: int | Stopping | None = None,
        gaussian_after: int | None = None,
        conditioning: Sequence[int | str] = (),
        threshold: float = 0.0,
        independence_level: float | None = None,
        missing: Missing = "error",
    ) -> None:
        self.pairs = (
            _PARAMETRIC if pairs is None else as_copula_estimator(pairs, "pairs", 'jc.ParametricEstimator("frank")')
        )
        if not self.pairs.traits.fits_pairs:
            raise not_for_pairs(self.pairs)
        if isinstance(structure, Structure):
            if structure.batch_shape or len(conditioning):
                raise ValueError("A given structure must be a single one, and leaves conditioning nothing to choose.")
            self._given = structure
            self._kind = "given"
        else:
            check_choice(structure, "structure (unless it is a jc.Structure)", ("rvine", "cvine", "dvine"))
            self._given = None
            self._kind = structure
        if isinstance(truncation, str):
            check_choice(truncation, "truncation (unless it is a number of trees)", get_args(Stopping))
        self.truncation = truncation if isinstance(truncation, str | None) else check_count(truncation, "truncation", 0)
        self.gaussian_after = None if gaussian_after is None else check_count(gaussian_after, "gaussian_after", 0)
        self.conditioning = (conditioning,) if isinstance(conditioning, str | int) else tuple(conditioning)
        self.threshold = check_number(threshold, "threshold", 0, 1)
        self.independence_level = (
            None if independence_level is None else check_number(independence_level, "independence_level", 1e-12, 0.5)
        )
        check_choice(missing, "missing", get_args(Missing))
        self.missing = missing
        if self.traits.keeps_missing and not self.pairs.traits.takes_gaps:
            raise ValueError(f'{self.pairs!r} needs complete rows. Drop the others, and leave missing="pairwise" out.')

    @property
    def structure(self) -> str | Structure:
        return self._kind if self._given is None else self._given

    @property
    def traits(self) -> Traits:
        of_pairs = self.pairs.traits
        return of_pairs._replace(
            keeps_missing=self.missing == "pairwise",
            fits_pairs=False,
            chooses_form=self._given is None,
            maximises="sequential" if of_pairs.maximises == "joint" else of_pairs.maximises,
        )

    def with_structure(self, structure: Structure) -> Self:
        """Return the estimator that takes this structure as given. A batch of estimators takes a batch of them."""
        return replace(self, _given=structure, _kind="given")

    def conditioned_on(self, variables: tuple[int, ...], names: Names) -> Self:
        if self._given is None:
            return replace(self, conditioning=tuple(names[j] if names else j for j in variables))
        if not self._given.holds_together(variables):
            raise ValueError('This structure cannot hold the given assets fixed together. Use structure="rvine".')
        return self

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        if self._given is not None and self._given.dim != dim:
            raise ValueError(f"The structure has {self._given.dim} variables, but u has {dim} columns.")
        if dim > MAX_DIM:
            raise ValueError(
                f"u has {dim:,} columns, for {dim * (dim - 1) // 2:,} pairs. The limit is {MAX_DIM:,} columns."
            )
        check_memory(100 * n * dim, f"A vine fit to shape {(n, dim)}", "Fit a subsample of the rows.")
        conditioning = tuple(sorted(position(variable, names, dim) for variable in self.conditioning))
        return replace(self, pairs=ready(self.pairs, n, 2, None), conditioning=conditioning)

    def fit_one(self, sample: Sample, /) -> Fit[Vine]:
        levels = jnp.arange(self._trees(sample.dim), dtype=jnp.int32)
        state, steps = lax.scan(partial(self._grow, sample), _start(self, sample), levels)
        feeds, fits = steps
        return vine_fit(completed(feeds), fits, state.depth, jnp.sum(sample.row_weights))

    def _fit_single(self, prepared: Estimator, data: Sample) -> Fit[Vine]:
        if not isinstance(prepared, VineEstimator) or not on_host() or is_wide() or data.dim < _SPREAD_FROM:
            return super()._fit_single(prepared, data)
        sample, degenerate = _guarded(data, self.traits.keeps_missing)
        state = jax.tree.map(np.asarray, _start(prepared, sample))
        steps = []
        for t in range(self._trees(sample.dim)):
            state, step = prepared._grow(sample, state, host(np.int32(t)))
            steps.append(step)
        return _finish(degenerate, *stack(steps), state.depth, sample.row_weights)

    def _trees(self, dim: int) -> int:
        most = dim - 1 if self._given is None else self._given.trees
        return max(1, min(most, self.truncation)) if isinstance(self.truncation, int) else most

    def _grow(self, sample: Sample, state: _Growth, t: Array) -> tuple[_Growth, tuple[Array, Fit]]:
        """Choose and fit tree t. The same code runs under a scan, and on the host with every device at work."""
        columns, nodes, depth = state
        dim = sample.dim
        xp = library(state, t)
        if self._given is None:
            count, listed = trees.candidates(nodes)
            tau_of = Partial(
                _tau_by_shared_rows if self.traits.keeps_missing else _tau, Sample(columns, sample.row_weights)
            )
            taus = run_first(xp.asarray(count) * (t < depth), tau_of, listed, width=_TAUS_AT_ONCE)
            feeds, tau, nodes = trees.choose(nodes, taus, self._kind)
        else:
            feeds = take(self._given.feeds, t)
            tau = None
        count = (dim - 1 - t) * (t < depth)
        visit = Partial(_fit_edge, replace(self, _given=None), t)
        fits, following = tree_step(visit, sample, columns, feeds, tau, count, passes_on=t + 1 < self._trees(dim))
        if isinstance(self.truncation, str):
            depth = xp.where((t < depth) & (sparsity.tree_score(fits, self.truncation, t) >= 0), t, depth)
        return _Growth(following, nodes, depth), (feeds, fits)


def _tau(tree: Sample, feeds: Int[Array, " 2"]) -> Array:
    return sample_tau(_with_enough_rows(tree.with_columns(take(tree.columns, feeds))))


def _tau_by_shared_rows(tree: Sample, feeds: Int[Array, " 2"]) -> Array:
    """Weigh a tau by the root of the share of rows behind it, as pyvinecopulib does, or noise would win."""
    edge = tree.with_columns(take(tree.columns, feeds))
    return jnp.where(edge.nobs < MIN_ROWS, 0, sample_tau(edge) * jnp.sqrt(edge.nobs / jnp.sum(edge.row_weights)))


def _with_enough_rows(edge: Sample) -> Sample:
    """Let an edge whose variables share too few rows count those that were filled in too."""
    present = edge.columns.present
    if present is None:
        return edge
    return edge.with_columns(edge.columns._replace(present=present | (edge.nobs < FEWEST_SHARED)))


def _fit_edge(estimator: VineEstimator, t: Array, edge: Sample, tau: Array | None) -> tuple[Fit, PairCopula]:
    if not estimator.traits.keeps_missing:
        edge = replace(_with_enough_rows(edge), tau=tau)
    is_screened = estimator.threshold > 0 or estimator.independence_level is not None or estimator.traits.keeps_missing
    if is_screened:
        edge = replace(edge, tau=sample_tau(edge))
    options = [partial(fit_edge, estimator.pairs, edge)]
    index = jnp.int32(0)
    if estimator.gaussian_after is not None:
        index = (t >= estimator.gaussian_after).astype(jnp.int32)
        options.append(partial(fit_edge, ParametricEstimator("gaussian"), edge))
    if is_screened:
        index = jnp.where(
            sparsity.is_weak(edge, estimator.threshold, estimator.independence_level), len(options), index
        )
        options.append(partial(sparsity.independence_fit, edge))
    fit = union_of_fits(index, options) if len(options) > 1 else options[0]()
    return fit, fit.padded_model._at_rows(edge)


_guarded = compiled("keeps_missing")(guarded)


@compiled()
def _start(estimator: VineEstimator, sample: Sample) -> _Growth:
    nodes = trees.Nodes.first(np.isin(np.arange(sample.dim), estimator.conditioning))
    depth = 0 if estimator.truncation == 0 else estimator._trees(sample.dim)
    return _Growth(first_columns(sample), nodes, jnp.int32(depth))


@compiled()
def _finish(degenerate: Array, feeds: Array, fits: Fit, depth: Array, weights: Array) -> Fit:
    return failed_if(degenerate, vine_fit(completed(feeds), fits, depth, jnp.sum(weights)))

"""Fitting a vine tree by tree."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, Self, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Int

from jaxcop.copulas.estimator import CopulaEstimator, as_copula_estimator, guarded_sample, ready
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.union import union_of_fits
from jaxcop.core.estimator import Estimator, Traits, failed_if
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names, position
from jaxcop.core.module import replace
from jaxcop.dependence.concordance import sample_tau
from jaxcop.dependence.sample import FEWEST_SHARED, MIN_ROWS, Columns, Sample
from jaxcop.runtime.batching import progress_bar, run_first, run_over
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_choice, check_count, check_number
from jaxcop.runtime.room import room_for_trees, room_for_variables, scan_first
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import host, library, pad_rows, stack, take
from jaxcop.runtime.xla import on_host
from jaxcop.vines import sparsity, trees
from jaxcop.vines.edge_fits import fit_edge, not_for_pairs, vine_fit
from jaxcop.vines.market import warn_of_lost_market, with_the_market
from jaxcop.vines.sparsity import Screen, Stopping
from jaxcop.vines.step import first_columns, tree_step
from jaxcop.vines.structure import Structure, completed
from jaxcop.vines.unsimplified import unsimplified
from jaxcop.vines.vine import Vine

MAX_DIM = 1000
_PARAMETRIC = ParametricEstimator()
_SPREAD_FROM = 12
"""From this many variables, a single looped fit gains by spreading each tree's edges over the cores."""
_TALL = 20_000
"""So does one of this many rows."""
_TAUS_AT_ONCE = 128
"""Later trees have few of the first one's candidates, so the wide route takes them in groups."""


class _Growth(NamedTuple):
    columns: Columns
    nodes: trees.Nodes
    depth: Array


Kind = Literal["rvine", "cvine", "dvine"]
Missing = Literal["error", "pairwise"]


class _Rules(NamedTuple):
    """What the options decide. As arrays, they let one program serve all their values."""

    trees: Array | int
    """How many the structure holds."""
    depth: Array | int
    """The most that are fitted."""
    early: Bool[np.ndarray, " d"]
    stopping: Stopping | Array | None
    screen: Screen | None
    gaussian_after: Array | int | None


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
        independence by that criterion. If that would lose the spread of the variables' sum, the later trees get
        Gaussian pairs from a shrunk correlation matrix. A number of trees or a threshold that loses it gives a warning.
    gaussian_after
        Fit this many trees with ``pairs``, and Gaussian pairs in the later ones.
    conditioning
        Variables, by position or name, that `sample_conditional` must be able to hold exactly, without its sampler.
    threshold
        An edge whose absolute Kendall's tau is below this is independence, and is not fitted.
    independence_level
        So is one whose tau does not differ from 0 in a test at this level, such as 0.05.
    missing
        With "pairwise", a NaN is a missing value, and each edge is fitted to the rows that have all of its variables.
        An edge with fewer than 10 is independence. This is sound if values are missing completely at random.
    simplified
        If False, an edge's first parameter may follow its conditioning values smoothly, where BIC says that this pays.
        All edges are then refined jointly. It takes parametric pairs and continuous data.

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
    simplified: bool = eqx.field(static=True)
    _rules: _Rules | None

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
        simplified: bool = True,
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
        self._rules = None
        check_choice(simplified, "simplified", (True, False))
        self.simplified = bool(simplified)
        is_parametric = isinstance(self.pairs, ParametricEstimator) and self.pairs.method == "mle"
        if not simplified and not (is_parametric and gaussian_after is None and not self._screen.is_on):
            raise ValueError(
                "simplified=False takes parametric pairs by likelihood, with no gaussian_after, threshold, "
                "independence_level or missing values. Leave those out."
            )
        if self.traits.keeps_missing and not self.pairs.traits.takes_gaps:
            raise ValueError(f'{self.pairs!r} needs complete rows. Drop the others, and leave missing="pairwise" out.')

    @property
    def structure(self) -> str | Structure:
        return self._kind if self._given is None else self._given

    @property
    def traits(self) -> Traits:
        of_pairs = self.pairs.traits
        if not self.simplified:
            return of_pairs._replace(fits_pairs=False, takes_gaps=False, chooses_form=True)
        return of_pairs._replace(
            keeps_missing=self.missing == "pairwise",
            fits_pairs=False,
            chooses_form=self._given is None,
            maximises="sequential" if of_pairs.maximises == "joint" else of_pairs.maximises,
        )

    def with_structure(self, structure: Structure) -> Self:
        """Return the estimator that takes this structure as given. A batch of estimators takes a batch of them."""
        return replace(self, _given=structure, _kind="given")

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
        count = self._rules.trees if self._rules else None
        state, (feeds, fits) = scan_first(count, partial(self._grow, sample), _start(self, sample), levels)  # type: ignore[arg-type]
        fit = vine_fit(completed(feeds, sample.has_room), fits, state.depth, jnp.sum(sample.row_weights))
        return self._after_room(fit, sample)

    def _after_room(self, fit: Any, data: Sample) -> Any:
        if self.simplified and not isinstance(self.truncation, str):
            return fit
        finish = Partial(_finished, replace(self, _given=None))
        return run_over(batch, finish, fit, data, progress=None) if (batch := data.batch_shape) else finish(fit, data)

    def _review(self, model: Any, data: Sample) -> None:
        is_cut = self.truncation != 0 and self._trees(data.dim) < data.dim - 1 and self._given is None
        if is_cut or self.threshold > 0 or self.independence_level is not None:
            warn_of_lost_market(model, data)

    def _fit_single(self, prepared: Estimator, data: Sample) -> Fit[Vine]:
        is_small = data.dim <= room_for_variables(_SPREAD_FROM) if data.has_room else data.dim < _SPREAD_FROM
        is_small &= data.rows < _TALL
        if not isinstance(prepared, VineEstimator) or not on_host() or is_wide() or is_small:
            return super()._fit_single(prepared, data)
        sample, degenerate = guarded_sample(data, self.traits.keeps_missing)
        state = jax.tree.map(np.asarray, _start(prepared, sample))
        steps = []
        variables = data.dim if data.extent.variables is None else int(data.extent.variables)
        edges = variables - 1 - np.arange(int(prepared._rules_for(data.dim).trees))
        with progress_bar(int(edges.sum()), None, "edges") as bar:
            for t, count in enumerate(edges):
                state, step = prepared._grow(sample, state, host(np.int32(t)))
                steps.append(step)
                bar.update(int(count))
        feeds, fits = jax.tree.map(lambda part: pad_rows(part, prepared._trees(data.dim), 0), stack(steps))
        fit = _finish(degenerate, feeds, fits, state.depth, sample.row_weights, data.has_room)
        return prepared._after_room(fit, data)

    def _trees(self, dim: int) -> int:
        most = dim - 1 if self._given is None else self._given.trees
        return max(1, min(most, self.truncation)) if isinstance(self.truncation, int) else most

    @property
    def _screen(self) -> Screen:
        is_on = self.threshold > 0 or self.independence_level is not None or self.traits.keeps_missing
        return Screen.of(is_on, self.threshold, self.independence_level)

    def _rules_for(self, dim: int) -> _Rules:
        return self._rules or _Rules(
            trees=self._trees(dim),
            depth=0 if self.truncation == 0 else self._trees(dim),
            early=np.isin(np.arange(dim), self.conditioning),
            stopping=self.truncation if isinstance(self.truncation, str) else None,
            screen=self._screen if self._screen.is_on else None,
            gaussian_after=self.gaussian_after,
        )

    def _with_room(self, dim: int) -> Self | None:
        if (pairs := self.pairs._with_room(2)) is None:
            return None
        variables = room_for_variables(dim)
        own = self._rules_for(dim)
        stopping = (*get_args(Stopping), None).index(own.stopping)
        rules = own._replace(early=pad_rows(own.early, variables, 0), stopping=stopping, screen=self._screen)  # type: ignore[arg-type]
        return replace(
            self,
            pairs=pairs,
            _given=None if self._given is None else self._given._with_room(),
            truncation=room_for_trees(self._trees(dim), variables),
            gaussian_after=None,
            conditioning=(),
            threshold=0.0,
            independence_level=None,
            simplified=True,
            _rules=jax.tree.map(np.asarray, rules),
        )

    def _without_room(self, model: Vine, dim: int) -> Vine:
        trees = self._trees(dim)
        structure = model.structure._without_room(trees, dim)
        if self._given is not None:  # whose padding is then the same as in a fit without room
            given = take((self._given.feeds, self._given.conditioned), slice(trees))
            feeds, conditioned = (library(part).broadcast_to(part, structure.feeds.shape) for part in given)
            structure = replace(structure, feeds=feeds, conditioned=conditioned)
        union: Any = take(model.pairs, (slice(None),) * len(model.batch_shape) + np.s_[:trees, :dim])
        fitted, *others = union.options if self._screen.is_on else union.options[:-1]
        fitted = self.pairs._without_room(fitted, 2)
        return replace(
            model, structure=structure, pairs=replace(union, options=(fitted, *others)) if others else fitted
        )

    def _grow(self, sample: Sample, state: _Growth, t: Array) -> tuple[_Growth, tuple[Array, Fit]]:
        """Choose and fit tree t. The same code runs under a scan, and on the host with every device at work."""
        columns, nodes, depth = state
        rules = self._rules_for(sample.dim)
        xp = library(state, t)
        edges = xp.asarray(sample.extent.variables if sample.has_room else sample.dim) - 1 - t
        if self._given is None:
            count, listed = trees.candidates(nodes)
            tree = Sample(columns, sample.row_weights, extent=sample.extent)
            tau_of = Partial(_tau_by_shared_rows if self.traits.keeps_missing else _tau, tree)
            taus = run_first(xp.asarray(count) * (t < depth), tau_of, listed, width=_TAUS_AT_ONCE)
            feeds, tau, nodes = trees.choose(nodes, taus, self._kind)
            feeds = xp.where(np.arange(sample.dim)[:, None] < edges, feeds, 0) if sample.has_room else feeds
        else:
            feeds = take(self._given.feeds, t)
            tau = None
        visit = Partial(_fit_edge, self.pairs, self.traits.keeps_missing, rules.screen, rules.gaussian_after, t)
        fits, following = tree_step(visit, sample, columns, feeds, tau, edges * (t < depth), t + 1 < rules.trees)
        if rules.stopping is not None:
            depth = xp.where((t < depth) & (sparsity.tree_score(fits, rules.stopping, t) >= 0), t, depth)
        return _Growth(following, nodes, depth), (feeds, fits)


def _finished(estimator: VineEstimator, fit: Fit, data: Sample) -> Fit:
    if not estimator.simplified and isinstance(estimator.pairs, ParametricEstimator):
        fit = unsimplified(estimator.pairs, fit, guarded_sample(data, False)[0])
    return with_the_market(fit, data) if isinstance(estimator.truncation, str) else fit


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


def _fit_edge(
    pairs: Estimator,
    keeps_missing: bool,
    screen: Screen | None,
    gaussian_after: Array | int | None,
    t: Array,
    edge: Sample,
    tau: Array | None,
) -> tuple[Fit, PairCopula]:
    if not keeps_missing:
        edge = replace(_with_enough_rows(edge), tau=tau)
    if screen is not None:
        edge = replace(edge, tau=sample_tau(edge))
    options = [partial(fit_edge, pairs, edge)]
    index = jnp.int32(0)
    if gaussian_after is not None:
        index = (t >= gaussian_after).astype(jnp.int32)
        options.append(partial(fit_edge, ParametricEstimator("gaussian"), edge))
    if screen is not None:
        index = jnp.where(screen.is_weak(edge), len(options), index)
        options.append(partial(sparsity.independence_fit, edge))
    fit = union_of_fits(index, options) if len(options) > 1 else options[0]()
    return fit, fit.padded_model._at_rows(edge)


@compiled()
def _start(estimator: VineEstimator, sample: Sample) -> _Growth:
    rules = estimator._rules_for(sample.dim)
    size = sample.dim if sample.extent.variables is None else sample.extent.variables
    return _Growth(first_columns(sample), trees.Nodes.first(host(rules.early), size), jnp.int32(rules.depth))


@compiled("has_room")
def _finish(degenerate: Array, feeds: Array, fits: Fit, depth: Array, weights: Array, has_room: bool) -> Fit:
    return failed_if(degenerate, vine_fit(completed(feeds, has_room), fits, depth, jnp.sum(weights)))

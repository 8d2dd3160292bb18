"""Fitting a vine tree by tree."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxcop.copulas.estimator import Estimator, as_estimator
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.union import union_of_fits
from jaxcop.core.estimator import failed_if
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names, position
from jaxcop.core.model import anonymous, parts_of, replace
from jaxcop.dependence.concordance import sample_tau
from jaxcop.dependence.sample import Sample, guarded_sample
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import run_first
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import library, stack, take
from jaxcop.runtime.xla import compiled, on_host
from jaxcop.vines import trees
from jaxcop.vines.passes import active_edges
from jaxcop.vines.step import first_columns, plain_fit, tree_step
from jaxcop.vines.structure import Structure, completed
from jaxcop.vines.vine import Vine

MAX_DIM = 1000
_PARAMETRIC = ParametricEstimator()
_SPREAD_FROM = 12
"""From this many variables, a single looped fit gains by spreading each tree's edges over the cores."""
_TAUS_AT_ONCE = 128
"""Later trees have few of the first one's candidates, so the wide route takes them in groups."""


class _Growth(NamedTuple):
    columns: Array
    nodes: trees.Nodes
    depth: Array


class VineEstimator(Estimator):
    """Select and fit a vine, tree by tree.

    Parameters
    ----------
    pairs
        Any estimator of a pair-copula; `ParametricEstimator` by default.
    structure
        "rvine" for maximum spanning trees on the absolute Kendall's tau, "cvine" or "dvine" with the order chosen from
        the data, or a `Structure`.
    truncation
        The number of trees to fit; or "aic", "bic" or "caic" to stop at the first tree that is no better than
        independence by that criterion.
    gaussian_after
        Fit this many trees with ``pairs``, and Gaussian pairs in the later ones.
    conditioning
        Variables, by position or name, that `Vine.sample_conditional` must be able to hold fixed together.
    """

    pairs: Estimator
    _given: Structure | None
    _kind: str = eqx.field(static=True)
    truncation: int | str | None = eqx.field(static=True)
    gaussian_after: int | None = eqx.field(static=True)
    conditioning: tuple[int | str, ...] = eqx.field(static=True)

    def __init__(
        self,
        pairs: Any = _PARAMETRIC,
        structure: str | Structure = "rvine",
        truncation: int | str | None = None,
        gaussian_after: int | None = None,
        conditioning: Sequence[int | str] = (),
    ) -> None:
        self.pairs = _PARAMETRIC if pairs is None else as_estimator(pairs, "pairs", 'jc.ParametricEstimator("frank")')
        if isinstance(structure, Structure):
            if structure.batch_shape or len(conditioning):
                raise ValueError("A given structure must be a single one, and leaves conditioning nothing to choose.")
            self._given, self._kind = structure, "given"
        else:
            check_choice(structure, "structure (unless it is a jc.Structure)", ("rvine", "cvine", "dvine"))
            self._given, self._kind = None, structure
        if isinstance(truncation, str):
            check_choice(truncation, "truncation (unless it is a number of trees)", ("aic", "bic", "caic"))
        self.truncation = truncation if isinstance(truncation, str | None) else check_count(truncation, "truncation", 0)
        self.gaussian_after = None if gaussian_after is None else check_count(gaussian_after, "gaussian_after", 0)
        self.conditioning = (conditioning,) if isinstance(conditioning, str | int) else tuple(conditioning)

    @property
    def structure(self) -> str | Structure:
        return self._kind if self._given is None else self._given

    @property
    def _likelihood(self) -> str | None:
        return self.pairs._likelihood and "sequential"

    def _prepared(self, n: int, dim: int, names: Names) -> Estimator:
        if self._given is not None and self._given.dim != dim:
            raise ValueError(f"The structure has {self._given.dim} variables, but u has {dim} columns.")
        if dim > MAX_DIM:
            raise ValueError(
                f"u has {dim:,} columns, for {dim * (dim - 1) // 2:,} pairs. The limit is {MAX_DIM:,} columns."
            )
        check_memory(100 * n * dim, f"A vine fit to shape {(n, dim)}", "Fit a subsample of the rows.")
        conditioning = tuple(sorted(position(variable, names, dim) for variable in self.conditioning))
        return replace(self, pairs=self.pairs._prepared(n, 2, None), conditioning=conditioning)

    def _fit_single(self, u: Array, weights: Array) -> Fit:
        if not on_host() or is_wide() or u.shape[1] < _SPREAD_FROM:
            return super()._fit_single(u, weights)
        sample, degenerate = _guarded(u, weights)
        state, steps = jax.tree.map(np.asarray, _start(self, sample)), []
        for t in range(self._trees(sample.dim)):
            state, step = self._grow(sample.weights, state, np.int32(t))  # type: ignore[arg-type]
            steps.append(step)
        return _finish(degenerate, *stack(steps), state.depth, sample.nobs)

    def _fit(self, sample: Sample) -> Fit:
        levels = jnp.arange(self._trees(sample.dim), dtype=jnp.int32)
        state, (feeds, fits) = lax.scan(partial(self._grow, sample.weights), _start(self, sample), levels)  # type: ignore[arg-type, var-annotated]
        return vine_fit(completed(feeds), fits, state.depth, sample.nobs)

    def _trees(self, dim: int) -> int:
        most = dim - 1 if self._given is None else self._given.trees
        return max(1, min(most, self.truncation)) if isinstance(self.truncation, int) else most

    def _grow(self, weights: Array, state: _Growth, t: Array) -> tuple[_Growth, tuple[Array, Fit]]:
        """Choose and fit tree t. The same code runs under a scan, and on the host with every device at work."""
        columns, nodes, depth = state
        dim, xp = len(columns) // 2, library(state, t)
        if self._given is None:
            count, listed = trees.candidates(nodes)
            taus = run_first(
                xp.asarray(count) * (t < depth), Partial(_tau, columns, weights), listed, width=_TAUS_AT_ONCE
            )
            feeds, tau, nodes = trees.choose(nodes, taus, self._kind)
        else:
            feeds, tau = take(self._given.feeds, t), None
        count = (dim - 1 - t) * (t < depth)
        visit = Partial(_fit_edge, replace(self, _given=None), t, weights)
        fits, following = tree_step(visit, columns, feeds, tau, count, passes_on=t + 1 < self._trees(dim))
        if isinstance(self.truncation, str):
            real = replace(fits, nobs=xp.maximum(fits.nobs, 1))
            depth = xp.where((t < depth) & (xp.sum(real.criterion(self.truncation)) >= 0), t, depth)
        return _Growth(following, nodes, depth), (feeds, fits)


class SequentialEstimator(Estimator):
    """Refit the parameters of a vine tree by tree, with its structure, families and rotations held fixed.

    A single pair-copula may stand in for the vine.
    """

    vine: Any

    def __init__(self, vine: Any) -> None:
        self.vine = template(vine)

    @property
    def _likelihood(self) -> str | None:
        by_likelihood = all(getattr(part, "_refits_by_likelihood", True) for part in parts_of(self.vine))
        return "sequential" if by_likelihood else None

    def _prepared(self, n: int, dim: int, names: Names) -> Estimator:
        check_template(self.vine, dim)
        return self

    def _fit(self, sample: Sample) -> Fit:
        vine = self.vine
        if not isinstance(vine, Vine):
            return vine._refit(sample)

        def tree(columns: Array, inputs: tuple) -> tuple[Array, Fit]:
            pairs, feeds, count = inputs
            fits, following = tree_step(Partial(_refit_edge, sample), columns, feeds, pairs, count)
            return following, fits

        counts = active_edges(vine.structure, vine.truncation).sum(axis=1)
        fits = lax.scan(tree, first_columns(sample.columns), (vine.pairs, vine.structure.feeds, counts))[1]
        return vine_fit(vine.structure, fits, vine.truncation, sample.nobs)


def template(model: Any) -> Any:
    """A model whose form an estimator keeps."""
    if not hasattr(model, "_logpdf") or model.batch_shape:
        raise ValueError(f"Give one vine or other copula, such as fit.model or fit[0].model, not {model!r}.")
    return anonymous(model)


def check_template(model: Any, dim: int) -> None:
    if model.dim != dim:
        raise ValueError(f"The model has {model.dim} variables, but the data have {dim} columns.")


def vine_fit(structure: Structure, fits: Fit, depth: Array, nobs: Array) -> Fit:
    active = active_edges(structure, depth)
    loglik, count, status = (jnp.where(active, part, 0) for part in (fits.loglik, fits.n_parameters, fits.status_code))
    return Fit(Vine(structure, fits.padded_model, depth), loglik.sum(), nobs, count.sum(), status.max())


def _tau(columns: Array, weights: Array, feeds: Array) -> Array:
    return sample_tau(Sample(Probability(columns[feeds]), weights))


def _fit_edge(
    estimator: VineEstimator, t: Array, weights: Array, both: Probability, tau: Array | None
) -> tuple[Fit, PairCopula]:
    sample = Sample(both, weights, tau)
    if estimator.gaussian_after is None:
        fit = estimator.pairs._fit(sample)
    else:
        options = [partial(pairs._fit, sample) for pairs in (estimator.pairs, ParametricEstimator("gaussian"))]
        fit = union_of_fits((t >= estimator.gaussian_after).astype(jnp.int32), options)
    return plain_fit(fit), fit.padded_model


def _refit_edge(sample: Sample, both: Probability, pair: PairCopula) -> tuple[Fit, PairCopula]:
    fit = pair._refit_at(sample.columns, Sample(both, sample.weights))
    return plain_fit(fit), fit.padded_model._at(sample.columns)


_guarded = compiled()(guarded_sample)


@compiled()
def _start(estimator: VineEstimator, sample: Sample) -> _Growth:
    nodes = trees.Nodes.first(np.isin(np.arange(sample.dim), estimator.conditioning))
    depth = 0 if estimator.truncation == 0 else estimator._trees(sample.dim)
    return _Growth(first_columns(sample.columns), nodes, jnp.int32(depth))


@compiled()
def _finish(degenerate: Array, feeds: Array, fits: Fit, depth: Array, nobs: Array) -> Fit:
    return failed_if(degenerate, vine_fit(completed(feeds), fits, depth, nobs))

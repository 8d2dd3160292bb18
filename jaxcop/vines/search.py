"""Fitting many structures to one sample, with each pair that they share fitted once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.copulas.estimator import checked_sample, guarded_sample, ready, row_order
from jaxcop.copulas.pair import PairCopula
from jaxcop.core.estimator import Estimator, finished
from jaxcop.core.fit import CRITERIA, Criterion, Fit
from jaxcop.core.intervals import Intervals
from jaxcop.core.module import replace
from jaxcop.dependence.reading import check_shape, read_ends
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.runtime.batching import run
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import is_concrete, padded_length, reshape_leading, stack, take
from jaxcop.vines.edge_fits import fit_edge, vine_fit
from jaxcop.vines.estimator import VineEstimator
from jaxcop.vines.step import edge_step
from jaxcop.vines.structure import Structure, completed


class Ranking(NamedTuple):
    """A `Ranking` holds a batch of fits, best first, and their scores."""

    fits: Fit
    scores: np.ndarray

    def __repr__(self) -> str:
        structures = self.fits.padded_model.structure
        lines = [f"{score:12.3f}  {structures[i]!r}" for i, score in enumerate(self.scores[:5])]
        return "\n".join([f"{len(self.scores):,} vines, best first", *lines])


def search_structures(
    u: ArrayLike | Intervals,
    pairs: Estimator | None = None,
    structures: Structure | Sequence[Structure] | None = None,
    criterion: Criterion | Callable[[Fit], Array] = "aic",
    weights: ArrayLike | None = None,
) -> Ranking:
    """Fit a vine of each structure, tree by tree, and rank them.

    Parameters
    ----------
    pairs
        As in `VineEstimator`.
    structures
        A batch or a list of `Structure`; by default every regular vine, which is possible up to 6 variables.
    criterion
        "aic", "aicc", "bic", "caic", "loglik", or a pure function of one fit. Lower is better.
    """
    estimator = VineEstimator(pairs)
    ends, row_weights, labels = read_ends(u, weights, row_order(estimator), None)
    check_shape(ends[0].shape)
    if row_weights.ndim != 1 or not is_concrete(ends):
        raise ValueError("search_structures batches its own work. Give it one (n, d) sample, outside jit and vmap.")
    if not callable(criterion):
        check_choice(criterion, "criterion (unless it is a function)", CRITERIA)
    n, dim = ends[0].shape
    if structures is None:
        structures = Structure.all(dim)
    elif isinstance(structures, list | tuple):
        structures = stack(list(structures))
    if not isinstance(structures, Structure) or len(structures.batch_shape) != 1 or structures.dim != dim:
        raise ValueError(
            f"structures must be a batch or a list of jc.Structure on {dim} variables, not {structures!r}."
        )
    check_memory(
        48 * n * len(structures) * (1 if dim <= 6 else dim), f"{len(structures):,} vines", "Search fewer at a time."
    )
    sample = checked_sample(estimator, ends, row_weights, labels, weights is not None)
    sample = sample.padded(padded_length(n, batch=False)) if estimator.traits.honours_weights else sample
    sample = jax.device_get(guarded_sample(sample, False)[0])
    fitter = Partial(edge_step, Partial(_fit_pair, ready(estimator.pairs, n, 2, None)), True, sample)
    feeds, fits = _shared_fits(fitter, sample.columns, np.array(structures.feeds))
    fits = finished(run(Partial(_assembled, row_weights.sum()), feeds, fits), estimator, None)
    fits = replace(fits, estimator=fits.estimator.with_structure(fits.padded_model.structure))
    if callable(criterion):
        scores = np.asarray(run(criterion, fits, progress=None, retrace=True))
    else:
        scores = np.asarray(fits.criterion(criterion))
    if scores.shape != fits.batch_shape:
        raise ValueError(f"criterion must give one number for a fit, not shape {scores.shape[1:]}.")
    order = np.argsort(scores, kind="stable")
    return Ranking(replace(take(fits, order), names=labels.names), scores[order])


def _shared_fits(
    fitter: Callable[..., tuple[Fit, Columns]], columns: Columns, feeds: np.ndarray
) -> tuple[np.ndarray, Fit]:
    """Each distinct column has a number, and an edge is known by the two that it joins, smaller first."""
    count, trees, dim, _ = feeds.shape
    numbers = np.broadcast_to(np.arange(2 * dim) // 2, (count, 2 * dim))
    fits = []
    for t in range(trees):
        slots = np.minimum(np.arange(dim), dim - 2 - t)
        joined = np.take_along_axis(numbers, feeds[:, t, slots].reshape(count, -1), axis=1).reshape(count, dim, 2)
        swapped = joined[..., 0] > joined[..., 1]
        feeds[:, t] = np.where(swapped[..., None], feeds[:, t, :, ::-1], feeds[:, t])
        if t + 1 < trees:
            feeds[:, t + 1] ^= swapped[np.arange(count)[:, None, None], feeds[:, t + 1] // 2]
        distinct, which = np.unique(np.sort(joined, axis=-1).reshape(-1, 2), axis=0, return_inverse=True)
        fit, h = run(fitter, take(columns, distinct), None, progress=None, label=f"tree {t}")
        columns = reshape_leading(h, 2, (2 * len(distinct),))
        which = which.reshape(count, dim)
        numbers = (2 * which[..., None] + np.arange(2)).reshape(count, -1)
        fits.append(take(fit, which))
    return feeds, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), stack(fits))


def _fit_pair(pairs: Estimator, edge: Sample, extras: None) -> tuple[Fit, PairCopula]:
    fit = fit_edge(pairs, edge)
    return fit, fit.padded_model._at_rows(edge)


def _assembled(nobs: Array, feeds: Array, fits: Fit) -> Fit:
    return vine_fit(completed(feeds), fits, jnp.int32(len(feeds)), nobs)

"""Keeping the market in a vine that leaves edges out.

A common factor shows in every tree, in edges that are each too weak to pay for themselves. So a truncated vine can
understate a portfolio's risk by a third, and its likelihood gives no sign of it. The measure here is the spread: the
standard deviation of the mean normal score.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.catalogue import in_standard_order
from jaxcop.copulas.parametric.gaussian import Gaussian
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.copulas.union import UnionPair
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.matrices import lower_factor, shrunk, unit_diagonal
from jaxcop.numerics.probability import select
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import rarely
from jaxcop.runtime.messages import warn
from jaxcop.runtime.tracing import cast, is_concrete, library
from jaxcop.vines.structure import Structure, edge_mask
from jaxcop.vines.vine import Vine

_DRAWS = 4096
_TOLERATED = 0.03
_STANDARD_ERRORS = 1.5
"""Of two independent spreads. A vine follows its own data, so chance seldom takes it that far."""


def with_the_market(fit: Fit[Vine], sample: Sample) -> Fit[Vine]:
    """Give a vine that stopped too early Gaussian pairs in all its later trees."""
    vine = fit.padded_model
    if not isinstance(vine, Vine) or vine.dim < 3 or vine.structure.trees < vine.dim - 1:
        return fit
    is_truncated = vine.truncation < vine.dim - 1
    if is_concrete((fit, sample)):
        is_lost = is_truncated and _is_short(share := _share(vine, sample), sample)
        return _completed(fit, sample, share) if is_lost else fit
    same = replace(fit, padded_model=replace(vine, pairs=_with_gaussians(vine, None, sample.dtype)))
    share = rarely(is_truncated, lambda: _share(*lax.stop_gradient((vine, sample))), jnp.ones((), sample.dtype))
    return rarely(_is_short(share, sample), lambda: _completed(fit, sample, share), same)


def warn_of_lost_market(vine: object, sample: Sample) -> None:
    if isinstance(vine, Vine) and vine.dim > 2 and _is_short(share := _share(vine, sample), sample):
        warn(
            f"This vine has only {share:.0%} of the data's spread, so it understates the risk of a portfolio. "
            'The edges that it leaves out add up. Use jc.FactorEstimator(), or truncation="mbicv" with no threshold.'
        )


def _share(vine: Vine, sample: Sample) -> Array:
    drawn = vine.sample(0, _DRAWS)
    xp = library(drawn)
    own = _standard_scores(xp.asarray(drawn).T, xp.ones(_DRAWS, drawn.dtype)).sum(axis=0)
    observed = _scores_of(sample).sum(axis=0)
    return xp.sqrt(xp.sum(own**2) / xp.sum(observed**2))


def _is_short(share: Array, sample: Sample) -> Bool[Array, ""]:
    xp = library(share, sample)
    error = xp.sqrt(0.5 / xp.sum(xp.asarray(sample.row_weights)) + 0.5 / _DRAWS)
    return xp.log(share) < -xp.maximum(_TOLERATED, _STANDARD_ERRORS * error)


def _scores_of(sample: Sample) -> Float[Array, "d n"]:
    """Ties and gaps weaken these correlations, so such data seem to have less spread, and never more."""
    upper, lower = sample.columns.ends
    return _standard_scores((upper + lower) / 2, library(sample).asarray(sample.row_weights))


def _standard_scores(u: Float[Array, "d n"], weights: Float[Array, " n"]) -> Float[Array, "d n"]:
    """Return normal scores whose products add up to their correlations."""
    xp = library(u, weights)
    z = (scipy.special if xp is np else jax.scipy.special).ndtri(xp.where((u > 0) & (u < 1), u, 0.5))
    z = (z - xp.sum(z * weights[None], axis=1, keepdims=True) / weights.sum()) * xp.sqrt(weights)[None]
    return z / xp.sqrt(xp.maximum(xp.sum(z * z, axis=1, keepdims=True), 1e-30))


@compiled()
def _completed(fit: Fit[Vine], sample: Sample, share: Array) -> Fit[Vine]:
    early = cast(fit.padded_model, sample.dtype)
    scores = lax.stop_gradient(_scores_of(sample))
    corr = shrunk(unit_diagonal(matmul(scores, scores.T)), jnp.sum(sample.row_weights))
    rhos = _partial_correlations(early.structure, corr)

    def with_later(rhos: Array) -> Vine:
        pairs = _with_gaussians(early, jnp.clip(rhos, *Gaussian.parameters[0].box), sample.dtype)
        return replace(early, pairs=pairs, truncation=jnp.full_like(early.truncation, early.dim - 1))

    # The early edges were chosen for their strength, so the later ones must add a little less than the matrix says.
    before, after = jnp.log(share), jnp.log(_share(*lax.stop_gradient((with_later(rhos), sample))))
    vine = with_later(rhos * jnp.where(after > 0, before / (before - after), 1))
    later = early.dim - 1 - early.truncation
    loglik = jnp.sum(jnp.where(sample.row_weights > 0, sample.row_weights * vine.row_logliks(sample), 0))
    return replace(fit, padded_model=vine, loglik=loglik, n_parameters=fit.n_parameters + later * (later + 1) // 2)


def _partial_correlations(structure: Structure, corr: Float[Array, "d d"]) -> Float[Array, "trees d"]:
    """Each variable is a unit vector, and an edge passes on what is left of each of its two, given the other."""

    def tree(columns: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        feeds, is_edge = own
        both = columns[feeds]
        rhos = jnp.where(is_edge, jnp.sum(both[:, 0] * both[:, 1], axis=1), 0)
        left = both - rhos[:, None, None] * both[:, ::-1]
        return (left * lax.rsqrt(jnp.sum(left**2, axis=2, keepdims=True))).reshape(columns.shape), rhos

    trees = structure.feeds, jnp.asarray(edge_mask(structure.trees, structure.dim))
    return lax.scan(tree, jnp.repeat(lower_factor(corr), 2, axis=0), trees)[1]


def _with_gaussians(vine: Vine, rhos: Float[Array, "trees d"] | None, dtype: np.dtype) -> PairCopula:
    """Without ``rhos`` the pairs stay the same, in the form that could hold some."""
    shape = vine.structure.feeds.shape[:2]
    is_later = jnp.broadcast_to((jnp.arange(shape[0])[:, None] >= vine.truncation) & (rhos is not None), shape)
    values = (jnp.zeros(shape, dtype) if rhos is None else rhos)[..., None]
    gaussians = SelectedPair((Gaussian,), jnp.zeros(shape, jnp.int32), jnp.zeros(shape, jnp.int32), values)
    if not isinstance(vine.pairs, SelectedPair):
        return UnionPair(is_later.astype(jnp.int32), (vine.pairs, gaussians))
    families = in_standard_order((*vine.pairs.families, Gaussian))

    def picked(new: Array, old: Array) -> Array:
        return select(is_later.reshape(*shape, *[1] * (old.ndim - 2)), new, old).astype(old.dtype)

    return jax.tree.map(picked, gaussians._among(families), vine.pairs._among(families))

"""Shrinking a vine's edges to exact independence, by the adaptive lasso.

A parameter pays the penalty times its distance from independence, as a share of that of its sequential estimate. It
stays on that side of independence, so the penalty is linear, and a search within a box lands on the kink exactly.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.copulas.ascent import Climb, JointFit, as_joint
from jaxcop.copulas.parametric.catalogue import in_standard_order
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.independence import Independence
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.core.fit import Fit
from jaxcop.core.module import replace
from jaxcop.core.slots import search_scale
from jaxcop.core.status import status_of
from jaxcop.numerics.implicit import without_derivatives
from jaxcop.numerics.newton import Optimum
from jaxcop.runtime.batching import run
from jaxcop.runtime.tracing import library, take
from jaxcop.vines.room import roomy_pairs
from jaxcop.vines.vine import Vine

PATH = (0.5, 1, 2, 3, 4.5, 6.5, 9, 13)
_INDEPENDENT_AT = {"student": (0, 50), "bb7": (1, 0.01), "bb8": (1, np.nan), "tawn": (np.nan, np.nan, 1)}
"""In any other family it is the point of the box that is nearest to 0. NaN is a parameter that does not matter."""


def shrinkable(vine: object) -> Vine:
    """Return the vine in a form whose edges can each become independence."""
    pairs = roomy_pairs(vine.pairs) if isinstance(vine, Vine) else None
    if not isinstance(vine, Vine) or not isinstance(pairs, SelectedPair):
        raise ValueError("lasso takes a vine of parametric pairs, such as jc.VineEstimator().fit(u).model.")
    families = in_standard_order([Independence, *(pairs.families[k] for k in np.unique(pairs.index))])
    for family in (own for own in families if not own.__module__.startswith("jaxcop.")):
        if not abs(family._unchecked(_independent_at(family)).kendall_tau()) < 0.02:
            raise ValueError(
                f"lasso needs a family to be independence where its box is nearest to 0, unlike {family.name}."
            )
    return replace(vine, pairs=pairs._among(families))


def lasso_fit(climb: Climb, lasso: float | str, max_steps: int) -> JointFit:
    """Fit at one penalty, or at each of a path at once and keep the least BIC."""
    climb = without_derivatives(climb, "A lasso fit")
    penalties = np.array(PATH if lasso == "bic" else [lasso], climb.data.dtype)
    fits, scores = run(Partial(_shrunk, np.int32(max_steps), climb), penalties, progress=None, label="lasso path")
    xp = library(fits)
    return take(fits, xp.argmin(xp.nan_to_num(scores, nan=np.inf)))


def _independent_at(family: type[Family]) -> tuple[float, ...]:
    return _INDEPENDENT_AT.get(family.name) or tuple(float(np.clip(0, *own.box)) for own in family.parameters)


def _shrunk(max_steps: Array, climb: Climb, lasso: Array) -> tuple[JointFit, Array]:
    """Return the fit, and about the BIC that its edges would have without their shrinkage.

    With the shrinkage counted against it, a stronger penalty would lose although it chose better edges.
    """
    vine = climb.model
    assert isinstance(vine, Vine) and isinstance(vine.pairs, SelectedPair)
    pairs, low, high, start = vine.pairs, climb.low, climb.high, climb.starts[0]
    table = np.full((len(pairs.families), pairs.values.shape[-1]), np.nan, low.dtype)
    for k, family in enumerate(pairs.families):
        table[k, : len(family.parameters)] = _independent_at(family)
    anchors = search_scale(jnp.asarray(table)[pairs.index].ravel(), climb.reciprocal)
    matters = ~jnp.isnan(anchors)
    leaders = jnp.arange(len(low)) if climb.leaders is None else climb.leaders
    is_shrunk = (low < high) & matters & (jnp.bincount(leaders, length=len(low)) == 1)
    anchors = jnp.where(is_shrunk, anchors, start)
    distances = start - anchors
    is_away = jnp.abs(distances) > 1e-6
    prices = jnp.where(is_away, lasso / jnp.where(is_away, distances, 1), 0)
    penalised = climb._replace(
        starts=jnp.stack([jnp.where(is_away, start, anchors), anchors]),
        low=jnp.where(is_shrunk & ~(is_away & (distances < 0)), anchors, low),
        high=jnp.where(is_shrunk & ~(is_away & (distances > 0)), anchors, high),
        prices=prices,
    )
    search = penalised.searched(max_steps)
    best = search.result(penalised.low, penalised.high)

    is_gone = is_shrunk & (best.x == anchors)
    # A df that is held or tied does not keep an edge alive.
    is_left = matters & ~is_gone & (is_shrunk | ~climb.reciprocal)
    is_empty = ~is_left.reshape(pairs.values.shape).any(axis=-1)
    found = climb.model_at(best.x)
    assert isinstance(found, Vine) and isinstance(found.pairs, SelectedPair)
    index, rotation = (jnp.where(is_empty, 0, own) for own in (pairs.index, pairs.rotation))
    values = jnp.where(is_empty[..., None], 0, found.pairs.values)
    found = replace(found, pairs=replace(pairs, index=index, rotation=rotation, values=values))
    is_used = found.slots(low.dtype).used
    is_free = (low < high) & ~is_gone & (jnp.bincount(leaders, is_used.astype(int), length=len(low)) > 0)
    weights = climb.data.row_weights
    loglik = jnp.sum(weights * found.row_logliks(climb.data))
    at_bound = jnp.any(is_free & ((best.x <= low) | (best.x >= high)))
    status = status_of(Optimum(best.x, loglik, best.converged, at_bound, loglik))
    fit = as_joint(Fit(found, loglik, weights.sum(), is_free.sum(), status), jnp.maximum(search.climbed, 0), lasso)
    regained = jnp.sum(jnp.where(is_free, prices * (start - best.x), 0))
    return fit, fit.bic - jnp.maximum(regained, 0)

"""A D-vine with the response first, grown by forward selection (Kraus and Czado 2017).

Ranks have a first axis over their ends: the upper and the lower one, or just one if every column is continuous.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxcop.copulas.conditioning.answers import at_levels
from jaxcop.copulas.conditioning.pools import Law, exactly
from jaxcop.copulas.conditioning.walk import Role
from jaxcop.copulas.estimator import guarded_fit, ready
from jaxcop.copulas.pair import PairCopula
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Criterion, Fit
from jaxcop.dependence.reading import sample_of
from jaxcop.dependence.sample import MIN_ROWS, Columns, Sample
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import run
from jaxcop.runtime.tracing import host, pad_rows, padded_length, take
from jaxcop.vines.vine import Vine

_CANDIDATES_AT_ONCE = 8
Ranks = Float[np.ndarray, "ends n"]


class Step(NamedTuple):
    """A `Step` holds one chosen feature, with its edges to the earlier ones, the latest first, and then to the
    response.
    """

    feature: int
    pairs: list[PairCopula]
    gain: float
    """How much the last edge lowered the criterion."""


def forward_selection(
    estimator: Estimator,
    response: Ranks,
    features: Float[np.ndarray, "count ends n"],
    counts: Float[np.ndarray, " n"],
    criterion: Criterion,
    most: int,
) -> list[Step]:
    """Add the feature whose edge with the response scores best, until none beats independence."""
    n = len(counts)
    if n < MIN_ROWS or not most:
        return []
    edge = Partial(_edge, ready(estimator, n, 2, None))
    length = padded_length(n, batch=False) if estimator.traits.honours_weights else n
    weights = pad_rows(counts, length, 0)
    columns = pad_rows(features, length, 2, 0.5)
    # The cdf of each variable given those after it, from the latest back to the response.
    ends = [pad_rows(response, length, 1, 0.5)]
    left = np.arange(len(features))
    steps: list[Step] = []
    while len(left) and len(steps) < most:
        current = columns[left]
        following = [current]
        fits = []
        for end in ends:
            rows = np.broadcast_to(weights, (len(left), length))
            found = run(edge, _table(end, current), rows, chunk_size=_CANDIDATES_AT_ONCE, progress=False)
            fit, passed = jax.device_get(found)
            given_current, current = _split(passed)
            following.append(given_current)
            fits.append(fit)
        # A feature that repeats an earlier one fails, and adds nothing.
        sound = np.all([fit.converged for fit in fits], axis=0)
        scores = np.where(sound, fits[-1].criterion(criterion), np.inf)
        best = int(scores.argmin())
        if not scores[best] < 0:
            break
        steps.append(Step(int(left[best]), [take(fit.padded_model, best) for fit in fits], -float(scores[best])))
        ends = [column[best] for column in following]
        left = np.delete(left, best)
    return steps


def exact_feature(response: Ranks, features: Float[np.ndarray, "count ends n"]) -> int | None:
    """Find a feature that orders the response exactly, either way. No density describes such a pair."""
    gaps = features.mean(axis=1) - 0.5
    alike = [np.isclose(sign * gaps, response.mean(axis=0) - 0.5, rtol=0, atol=1e-9).all(axis=1) for sign in (1, -1)]
    return next(map(int, np.flatnonzero(np.any(alike, axis=0))), None)


def vine_of(steps: list[Step]) -> Vine:
    """Its variable 0 is the response, and the chosen features follow in order."""
    return Vine.from_edges(
        ((later - 1 - tree, later), tuple(range(later - tree, later)), pair)
        for later, step in enumerate(steps, 1)
        for tree, pair in enumerate(step.pairs)
    )


def conditional_ranks(vine: Vine, chosen: Float[np.ndarray, "n ends k"], levels: np.ndarray) -> np.ndarray:
    """Return the response's conditional quantiles as ranks, from the ranks of the chosen features."""
    law, roles, ends = _question(vine, chosen, Role.ASKED, len(levels))
    return _inside(at_levels(law, roles, ends, levels, densities=False).results[..., 0])


def conditional_cdfs(vine: Vine, chosen: Float[np.ndarray, "n ends k"], ranks: np.ndarray) -> np.ndarray:
    """Invert `conditional_ranks`."""
    law, roles, ends = _question(vine, chosen, Role.RANGED, len(ranks))
    ends = ends.repeat(len(ranks), axis=0)
    ends[:, 0, 0] = np.tile(ranks, len(chosen))
    found = exactly(law, roles, ends, host(np.full((len(ends), law.copula.dim), 0.5)), densities=False)
    return np.exp(found.log_mean).reshape(len(chosen), -1)


def _question(vine: Vine, chosen: np.ndarray, role: Role, levels: int) -> tuple[Law, np.ndarray, Any]:
    """The response can be drawn last, so the exact route serves. The features bring their own cells."""
    rows, sides, _ = chosen.shape
    law = vine._law_with(None if sides == 1 else host(np.full((vine.dim, 2, 1), np.inf)), rows * levels)
    roles = law.spread(host(np.array([role, *[Role.FIXED] * (vine.dim - 1)], np.int32)), np.int32(Role.FREE))
    return law, np.asarray(roles), np.concatenate([np.tile([[1], [0]], (rows, 1, 1)), chosen[:, [0, -1]]], axis=2)


def _table(first: Ranks, second: Float[np.ndarray, "... ends n"]) -> Float[np.ndarray, "... n columns"]:
    """Lay two variables out as a fit takes them: their upper ends, and then any lower ones."""
    both = np.stack([np.broadcast_to(first, second.shape), second], axis=-2)
    return both.reshape(*both.shape[:-3], -1, both.shape[-1]).swapaxes(-1, -2)


def _split(table: Float[np.ndarray, "... n columns"]) -> tuple[np.ndarray, np.ndarray]:
    columns = _inside(table).swapaxes(-1, -2)
    return columns[..., ::2, :], columns[..., 1::2, :]


def _edge(estimator: Estimator, table: Float[Array, "n columns"], weights: Float[Array, " n"]) -> tuple[Fit, Array]:
    fit = guarded_fit(estimator, sample_of(jnp.split(table, table.shape[1] // 2, axis=1), weights))
    return fit.plain(), _passed_on(fit.padded_model, Probability.of(table.T)).value.T


def _passed_on(pair: PairCopula, table: Probability) -> Probability:
    columns = Columns(table[:2], table[2:] if len(table.signed) > 2 else None)
    upper, lower, _ = pair._passed_on(Sample(columns, jnp.ones_like(table.signed[0])))
    return upper if lower is None else Probability(jnp.concatenate([upper.signed, lower.signed]))


def _inside(p: np.ndarray) -> np.ndarray:
    margin = max(1e-12, float(np.finfo(p.dtype).eps))
    return np.clip(p, margin, 1 - margin)

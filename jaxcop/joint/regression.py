"""A D-vine with the response first, grown by forward selection (Kraus and Czado 2017).

Ranks have a first axis over their ends: the upper and the lower one, or just one if every column is continuous.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxcop.copulas import discrete
from jaxcop.copulas.estimator import guarded_fit, ready
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.rows import evaluate
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Criterion, Fit
from jaxcop.dependence.reading import sample_of
from jaxcop.dependence.sample import MIN_ROWS, Columns, Sample
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.span import Span
from jaxcop.runtime.batching import run
from jaxcop.runtime.tracing import host, pad_rows, padded_length, take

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


def conditional_ranks(steps: list[Step], chosen: list[Ranks], levels: Float[np.ndarray, "n levels"]) -> np.ndarray:
    """Return the response's conditional quantiles as ranks, from the ranks of the chosen features."""
    for step, given in zip(steps[::-1], _given_earlier(steps, chosen)[::-1], strict=True):
        levels = _at_each(step.pairs[-1], _quantile, levels, given)
    return levels


def conditional_cdfs(steps: list[Step], chosen: list[Ranks], ranks: Float[np.ndarray, "n levels"]) -> np.ndarray:
    """Invert `conditional_ranks`."""
    for step, given in zip(steps, _given_earlier(steps, chosen), strict=True):
        ranks = _at_each(step.pairs[-1], _cdf, ranks, given)
    return ranks


def _given_earlier(steps: list[Step], chosen: list[Ranks]) -> list[Ranks]:
    """Give each feature's conditional cdf, given those that were chosen before it."""
    ends: list[Ranks] = []
    given = []
    for step, current in zip(steps, chosen, strict=True):
        following = [current]
        for pair, end in zip(step.pairs, ends, strict=False):
            given_current, current = _split(np.asarray(evaluate(pair, _passed_on, host(_table(end, current)))))
            following.append(given_current)
        ends = following
        given.append(current)
    return given


def _table(first: Ranks, second: Float[np.ndarray, "... ends n"]) -> Float[np.ndarray, "... n columns"]:
    """Lay two variables out as a fit takes them: their upper ends, and then any lower ones."""
    both = np.stack([np.broadcast_to(first, second.shape), second], axis=-2)
    return both.reshape(*both.shape[:-3], -1, both.shape[-1]).swapaxes(-1, -2)


def _split(table: Float[np.ndarray, "... n columns"]) -> tuple[np.ndarray, np.ndarray]:
    columns = _inside(table).swapaxes(-1, -2)
    return columns[..., ::2, :], columns[..., 1::2, :]


def _at_each(pair: PairCopula, hook: object, values: Float[np.ndarray, "n levels"], given: Ranks) -> np.ndarray:
    points = np.stack(np.broadcast_arrays(values, *given[..., None]), axis=-1).astype(given.dtype)
    return _inside(np.asarray(evaluate(pair, hook, host(points))))  # type: ignore[arg-type]


def _edge(estimator: Estimator, table: Float[Array, "n columns"], weights: Float[Array, " n"]) -> tuple[Fit, Array]:
    fit = guarded_fit(estimator, sample_of(jnp.split(table, table.shape[1] // 2, axis=1), weights))
    return fit.plain(), _passed_on(fit.padded_model, Probability.of(table.T)).value.T


def _passed_on(pair: PairCopula, table: Probability) -> Probability:
    columns = Columns(table[:2], table[2:] if len(table.signed) > 2 else None)
    upper, lower, _ = pair._passed_on(Sample(columns, jnp.ones_like(table.signed[0])))
    return upper if lower is None else Probability(jnp.concatenate([upper.signed, lower.signed]))


def _quantile(pair: PairCopula, points: Probability) -> Probability:
    if len(points.signed) == 2:
        return pair.conditional_quantile(points[1], points[0], False)
    return discrete.quantile_given_span(pair, Span(points[1], points[2]), points[0], jnp.array(False))


def _cdf(pair: PairCopula, points: Probability) -> Probability:
    return _passed_on(pair, points if len(points.signed) == 2 else points[np.array([0, 1, 0, 2])])[0]


def _inside(p: np.ndarray) -> np.ndarray:
    margin = max(1e-12, float(np.finfo(p.dtype).eps))
    return np.clip(p, margin, 1 - margin)

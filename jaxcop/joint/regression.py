"""A D-vine with the response first, grown by forward selection (Kraus and Czado 2017)."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxcop.copulas.estimator import guarded_fit, ready
from jaxcop.copulas.pair import PairCopula
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Criterion, Fit
from jaxcop.dependence.sample import MIN_ROWS
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.batching import run
from jaxcop.runtime.tracing import pad_rows, padded_length, take

_CANDIDATES_AT_ONCE = 8
_NEAREST_END = 1e-12


class Step(NamedTuple):
    """It holds one chosen feature, with its edges to the earlier ones, the latest first, and then to the response."""

    feature: int
    pairs: list[PairCopula]
    gain: float
    """How much the last edge lowered the criterion."""


def forward_selection(
    estimator: Estimator, response: np.ndarray, features: np.ndarray, criterion: Criterion, most: int
) -> list[Step]:
    """Add, from ranks, the feature whose edge with the response scores best, until none beats independence."""
    n, count = features.shape
    if n < MIN_ROWS:
        return []
    edge = Partial(_edge, ready(estimator, n, 2, None))
    length = padded_length(n, batch=False) if estimator.honours_weights else n
    weights = pad_rows(np.ones(n), length, 0)
    columns = pad_rows(features.T, length, 1, 0.5)
    # The cdf of each variable given those after it, from the latest back to the response.
    ends = [pad_rows(response, length, 0, 0.5)]
    left = np.arange(count)
    steps: list[Step] = []
    while len(left) and len(steps) < most:
        current = columns[left]
        following = [current]
        fits = []
        for end in ends:
            u = np.stack([np.broadcast_to(end, current.shape), current], axis=-1)
            rows = np.broadcast_to(weights, current.shape)
            fit, passed = jax.device_get(run(edge, u, rows, chunk_size=_CANDIDATES_AT_ONCE, progress=False))
            following.append(_inside(passed[:, 0]))
            current = _inside(passed[:, 1])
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


def conditional_ranks(steps: list[Step], features: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Give the response's conditional quantiles as ranks, with a row for each row of features."""
    ends: list[np.ndarray] = []
    given = []
    for step in steps:
        current = features[:, step.feature]
        following = [current]
        for pair, end in zip(step.pairs, ends, strict=False):
            u = np.stack([end, current], axis=-1)
            following.append(_inside(pair.hfunc2(u)))
            current = _inside(pair.hfunc1(u))
        ends = following
        given.append(current)
    q = np.broadcast_to(levels, (len(features), len(levels)))
    for step, column in zip(steps[::-1], given[::-1], strict=True):
        q = _inside(step.pairs[-1].hinv2(np.stack([q, np.broadcast_to(column[:, None], q.shape)], axis=-1)))
    return q


def _edge(estimator: Estimator, u: Float[Array, "n 2"], weights: Float[Array, " n"]) -> tuple[Fit, Array]:
    fit = guarded_fit(estimator, u, weights).plain()
    return fit, fit.padded_model.both_conditionals(Probability.of(u.T)).value


def _inside(p: Array | np.ndarray) -> np.ndarray:
    return np.clip(np.asarray(p), _NEAREST_END, 1 - _NEAREST_END)

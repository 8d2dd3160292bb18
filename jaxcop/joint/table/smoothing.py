"""Margins that assume no family."""

import numpy as np
from scipy import special, stats
from scipy.interpolate import PchipInterpolator

from jaxcop.distributions.pareto import ParetoTail
from jaxcop.joint.table.features import Bounds, Tally
from jaxcop.joint.table.margin import FARTHEST_SCORE, Curve, Margin
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.tracing import default_float, host, pad_rows, padded_length

_BINS = 1024
_KNOTS_A_WIDTH = 5
_NEAR_A_BOUND = 0.05
_TAIL_SHARE = 0.1
_FEWEST_IN_TAIL = 10
_FEWEST_FOR_A_HEAVY_TAIL = 20


def frequencies(tally: Tally) -> Margin:
    return Margin.discrete(f"{len(tally.values)} level(s)", len(tally.values) - 1, *tally)


def empirical(x: np.ndarray, bounds: Bounds) -> Margin:
    """Join the average ranks smoothly. Beyond the data, the normal score goes on as in the outer tenth."""
    values, counts = np.unique(x, return_counts=True)
    scores = special.ndtri((np.cumsum(counts) - (counts - 1) / 2) / (len(x) + 1))
    outer = max(1, len(values) // 10)
    stretch = np.diff(values[[0, outer, -1 - outer, -1]])[::2] / np.diff(scores[[0, outer, -1 - outer, -1]])[::2]
    limits = np.array([-FARTHEST_SCORE, FARTHEST_SCORE])
    ends = np.clip(values[[0, -1]] + stretch * (limits - scores[[0, -1]]), *bounds)
    knots, kept = np.unique(np.r_[values, ends], return_index=True)
    scores = np.r_[scores, limits][kept]
    density = PchipInterpolator(knots, scores)(knots, 1) * stats.norm.pdf(scores)
    curve = Curve.of(knots, special.ndtr(scores), special.ndtr(-scores), density)
    return Margin.continuous("empirical", len(values), curve, bounds)


def kernel(x: np.ndarray, bounds: Bounds) -> Margin:
    """Smooth with a Gaussian kernel, which is reflected at a bound.

    The work is done on an arcsinh scale, which widens the kernel in heavy tails. It is centred on the median, or on a
    bound that the values crowd against if that has the better AIC. One more row is spread over the whole range and
    beyond it, so that no value has a density of 0.
    """
    scales = [(float(np.median(x)), 2 * _spread(x))]
    for end in (end for end in bounds if abs(np.median(x) - end) < 3 * _spread(x)):
        scales.append((end, max(float(np.quantile(np.abs(x - end), _NEAR_A_BOUND)), 1e-9 * _spread(x))))
    fits = [_kernel_on(x, bounds, *scale) for scale in scales]
    return min(fits, key=lambda fit: fit.freedom - np.sum(np.asarray(fit.log_density(host(x)))))


def _kernel_on(x: np.ndarray, bounds: Bounds, centre: float, unit: float) -> Margin:
    t = np.arcsinh((x - centre) / unit)
    low, high = np.arcsinh((np.array(bounds) - centre) / unit)
    counts, edges = np.histogram(t, _BINS)
    places = ((edges[1:] + edges[:-1]) / 2)[counts > 0]
    counts = counts[counts > 0]
    width = max(_plug_in_width(places, counts, _spread(t)), edges[1] - edges[0])
    images = [places, *(2 * end - places for end in (low, high) if np.isfinite(end))]
    means = np.r_[np.concatenate(images), t.mean()]
    weights = np.r_[np.tile(counts, len(images)), 1]
    widths = np.r_[np.full(len(means) - 1, width), max(np.ptp(t) / 4, width)]

    fine = np.linspace(
        t.min() - 6 * width, t.max() + 6 * width, int(min(_KNOTS_A_WIDTH * (12 + np.ptp(t) / width), 2 * _BINS))
    )
    coarse = t.mean() + widths[-1] * np.linspace(-8, 8, 161)
    near = (fine[1] - fine[0]) * np.geomspace(1e-9, 1, 60)
    grid = np.unique(np.r_[fine, coarse[(coarse < fine[0]) | (coarse > fine[-1])], low + near, high - near])
    grid = grid[(grid > low) & (grid < high)]
    offsets = (np.r_[low, grid, high][:, None] - means[None]) / widths[None]
    below, above = (special.ndtr(sign * offsets) @ weights for sign in (1, -1))
    total = below[-1] - below[0]
    density = stats.norm.pdf(offsets[1:-1]) @ (weights / widths) / total
    tails = (below[1:-1] - below[0]) / total, (above[1:-1] - above[-1]) / total
    curve = Curve.of(centre + unit * np.sinh(grid), *tails, density / (unit * np.cosh(grid)))
    freedom = np.sum(stats.norm.pdf(0) / (width * len(x) * np.interp(t, grid, density)))
    return Margin.continuous("kernel", freedom, curve, bounds)


def with_pareto_tails(margin: Margin, x: np.ndarray, only_heavy: bool = False) -> Margin:
    """Replace the outer tenth on each side that has no bound by a generalised Pareto law, whose index is at least 0.

    With ``only_heavy``, a side is replaced only if its index is over two standard errors above 0.
    """
    curve = margin.curve
    indices = []
    for sign, end in zip((-1, 1), margin.support, strict=True):
        threshold = np.quantile(sign * x, 1 - _TAIL_SHARE)
        excess = sign * x[sign * x > threshold] - threshold
        if np.isfinite(end) or (only_heavy and len(excess) < _FEWEST_FOR_A_HEAVY_TAIL):
            continue
        if len(excess) < _FEWEST_IN_TAIL:
            raise ValueError(f"A Pareto tail needs {_FEWEST_IN_TAIL} values in the outer tenth. Leave tails out.")
        index, scale = _pareto_fit(excess)
        if only_heavy and index < 2 / np.sqrt(len(excess)):
            continue
        index, scale = (index, scale) if index > 0 else (0.0, excess.mean())
        curve = _mirrored(_with_upper_tail(_mirrored(curve, sign), threshold, index, scale), sign)
        indices.append(f"{index:.2f}")
    description = (
        f"{margin.description}, Pareto tails of index {' and '.join(indices)}" if indices else margin.description
    )
    return Margin.continuous(description, margin.freedom + 2 * len(indices), curve, tuple(margin.support))


def _pareto_fit(excess: np.ndarray) -> tuple[float, float]:
    unit = np.median(excess)
    descending = pad_rows(np.sort(excess / unit)[::-1], padded_length(len(excess) + 1, batch=False), 0)
    tail = _fitted_tail(host(descending.astype(default_float())), host(np.int32(len(excess))), np.inf)
    return float(tail.index), unit * float(tail.scale)


_fitted_tail = compiled("heaviest")(ParetoTail.of)


def _with_upper_tail(curve: Curve, threshold: float, index: float, scale: float) -> Curve:
    first = curve.score_and_slope(np.array(threshold))[0]
    mass = special.ndtr(-first)
    scores = np.linspace(first, FARTHEST_SCORE, 512)
    excess = stats.genpareto.isf(np.minimum(special.ndtr(-scores) / mass, 1), index, scale=scale)
    kept = curve.knots < threshold
    densities = (
        curve.slopes[kept] * stats.norm.pdf(curve.scores[kept]),
        mass * stats.genpareto.pdf(excess, index, 0, scale),
    )
    scores = np.r_[curve.scores[kept], scores]
    knots = np.r_[curve.knots[kept], threshold + excess]
    return Curve.of(knots, special.ndtr(scores), special.ndtr(-scores), np.concatenate(densities))


def _mirrored(curve: Curve, sign: int) -> Curve:
    return Curve(sign * curve.knots[::sign], sign * curve.scores[::sign], curve.slopes[::sign])


def _spread(x: np.ndarray) -> float:
    return float(min(x.std(), stats.iqr(x) / 1.349 or np.inf))


def _plug_in_width(places: np.ndarray, counts: np.ndarray, spread: float) -> float:
    """Choose the bandwidth by Sheather and Jones's (1991) direct rule, in two stages."""
    n = counts.sum()
    gaps = (places[:, None] - places[None]) / spread
    roughness = 105 / (32 * np.sqrt(np.pi))
    for order in (6, 4):
        peak = special.eval_hermitenorm(order, 0) * stats.norm.pdf(0)
        pilot = (-2 * peak / (roughness * n)) ** (1 / (order + 3))
        terms = special.eval_hermitenorm(order, gaps / pilot) * stats.norm.pdf(gaps / pilot)
        roughness = counts @ terms @ counts / (n * n * pilot ** (order + 1))
    return float(spread * (2 * np.sqrt(np.pi) * roughness * n) ** -0.2)

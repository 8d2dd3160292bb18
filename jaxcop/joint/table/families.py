"""Margins from SciPy's families: a given one, or the best by AIC."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from jaxcop.joint.table.features import Bounds, Tally
from jaxcop.joint.table.margin import FARTHEST_SCORE, Curve, Margin
from jaxcop.joint.table.smoothing import frequencies

Frozen = Any
"""A distribution of scipy.stats with its parameters, as ``stats.gamma(2.0)``."""

_ON_THE_LINE = ("norm", "t", "logistic", "laplace", "skewnorm", "gumbel_r", "gumbel_l")
_ABOVE_A_BOUND = ("expon", "gamma", "lognorm", "weibull_min", "invgauss")
_BETWEEN_BOUNDS = ("uniform", "beta")
_MOST_ATOMS = 10**6


def is_frozen(law: object) -> bool:
    return isinstance(getattr(law, "dist", None), stats.rv_continuous | stats.rv_discrete)


def tabulated(law: Frozen, freedom: int = 0) -> Margin:
    settings = [f"{value:.4g}" for value in law.args] + [f"{name}={value:.4g}" for name, value in law.kwds.items()]
    description = f"{law.dist.name}({', '.join(settings)})"
    if isinstance(law.dist, stats.rv_discrete):
        first, last = law.ppf(1e-14), law.isf(1e-14)
        if not last - first < _MOST_ATOMS:
            raise ValueError(f"{description} spreads over more than {_MOST_ATOMS:,} values. Give a continuous law.")
        atoms = np.arange(first, last + 1)
        return Margin.discrete(description, freedom, atoms, law.pmf(atoms))
    tails = special.ndtr(np.linspace(-FARTHEST_SCORE, 0, 1024))
    # SciPy's quantiles may be rough far out, which only moves the knots.
    with warnings.catch_warnings(action="ignore"):
        knots = np.unique(np.r_[law.ppf(tails), law.isf(tails[:-1])])
        curve = Curve.of(knots, law.cdf(knots), law.sf(knots), law.pdf(knots))
    return Margin.continuous(description, freedom, curve, law.support())


def best_family(x: np.ndarray, bounds: Bounds) -> Margin:
    """Positive data try the families above 0 as well as those on the line."""
    low, high = bounds
    unit = x.std()
    if np.isfinite(high):
        candidates = [(name, {"floc": low / unit, "fscale": (high - low) / unit}) for name in _BETWEEN_BOUNDS]
    else:
        candidates = [] if np.isfinite(low) else [(name, {}) for name in _ON_THE_LINE]
        if np.isfinite(low) or x.min() > 0:
            candidates += [(name, {"floc": low / unit if np.isfinite(low) else 0}) for name in _ABOVE_A_BOUND]
    fitted = [found for name, held in candidates if (found := _fitted(getattr(stats, name), held, x, unit))]
    if not fitted:
        raise ValueError('No family fits within these bounds. Use the margin "kernel", or give a lower bound too.')
    _, law, freedom = min(fitted, key=lambda found: found[0])
    return tabulated(law, freedom)


def _fitted(family: stats.rv_continuous, held: dict, x: np.ndarray, unit: float) -> tuple[float, Frozen, int] | None:
    """Return the AIC, the law and its number of parameters; or None where the family cannot hold the data."""
    with warnings.catch_warnings(action="ignore"):
        try:
            *shapes, loc, scale = family.fit(x / unit, **held) if len(held) < 2 + family.numargs else held.values()
        except (ValueError, RuntimeError):
            return None
        law = family(*shapes, loc=loc * unit, scale=scale * unit)
        loglik = law.logpdf(x).sum()
    freedom = len(shapes) + 2 - len(held)
    return (2 * (freedom - loglik), law, freedom) if np.isfinite(loglik) else None


def best_count_family(tally: Tally, bounds: Bounds) -> Margin:
    """Choose between Poisson, geometric and negative binomial. Other values than counts keep their frequencies."""
    values, counts = tally
    if values[0] < 0 or np.isfinite(bounds[1]) or bounds[0] > 0:
        return frequencies(tally)
    mean = values @ counts / tally.total

    def of_size(size: float) -> Frozen:
        return stats.nbinom(size, size / (size + mean))

    best = optimize.minimize_scalar(
        lambda log_size: -of_size(np.exp(log_size)).logpmf(values) @ counts, bounds=(-6, 10)
    )
    candidates = [(stats.poisson(mean), 1), (of_size(1.0), 1), (of_size(np.exp(best.x)), 2)]
    return tabulated(*min(candidates, key=lambda found: found[1] - found[0].logpmf(values) @ counts))

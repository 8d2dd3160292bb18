"""Three copulas that are also vines, with their conditional laws and chances by NumPy and SciPy alone.

A condition is a dict from variables to values, or else to ranges (low, high).
"""

import itertools

import numpy as np
from scipy import optimize, special, stats
from scipy.interpolate import CubicSpline

import jaxcop as jc


class Law:
    def vine(self):
        edges = jc.Structure.dvine(range(self.dim)).edges()
        return jc.Vine.from_edges([(pair, given, self.edge(pair, given)) for pair, given in edges])

    def distance(self, u, given):
        """The largest Kolmogorov distance of the draws of any free variable."""
        free = [j for j in range(self.dim) if j not in given]
        levels = self.conditional_cdfs(np.sort(u[:, free], axis=0), free, given)
        steps = np.arange(len(u))[:, None] / len(u)
        return float(np.maximum(levels - steps, steps + 1 / len(u) - levels).max())

    def box_with_chance(self, places, wanted):
        def box(log_end):
            return dict.fromkeys(places.tolist(), (0, float(np.exp(log_end))))

        return box(optimize.brentq(lambda end: np.log(self.chance(box(end), 2**8) / wanted), -25, -0.01, xtol=0.02))


class Elliptical(Law):
    """A Student copula, or with ``df`` of infinity a Gaussian one."""

    def __init__(self, name, corr, df):
        self.name, self.corr, self.df, self.dim = name, corr, df, len(corr)

    def edge(self, pair, given):
        precision = np.linalg.inv(self.corr[np.ix_([*pair, *given], [*pair, *given])])
        partial = -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])
        return jc.Gaussian(partial) if np.isinf(self.df) else jc.StudentT(partial, self.df + len(given))

    def cdf(self, x, earlier=0):
        return special.ndtr(x) if np.isinf(self.df) else special.stdtr(self.df + earlier, x)

    def quantile(self, p, earlier=0):
        if np.isinf(self.df):
            return special.ndtri(p)
        return np.where(p == 0, -np.inf, special.stdtrit(self.df + earlier, p))

    def given_values(self, held, x, free):
        """The centres and the scales of the free variables, for each row of held values."""
        slopes = np.linalg.solve(self.corr[np.ix_(held, held)], self.corr[np.ix_(held, free)])
        variances = 1 - np.sum(slopes * self.corr[np.ix_(held, free)], axis=0)
        squares = np.sum(x * np.linalg.solve(self.corr[np.ix_(held, held)], x.T).T, axis=1)
        growth = np.ones(len(x)) if np.isinf(self.df) else (self.df + squares) / (self.df + len(held))
        return x @ slopes, np.sqrt(growth[:, None] * variances[None])

    def inside(self, box, count):
        """Genz's weighted Sobol points in a box."""
        held, noise = list(box), stats.qmc.Sobol(len(box), seed=0).random(count)
        x, weights = np.zeros((count, 0)), np.ones(count)
        for k, j in enumerate(held):
            centre, scale = (part[:, 0] for part in self.given_values(held[:k], x, [j]))
            sign = -1 if box[j][1] == 1 else 1  # an upper tail is mirrored, to keep its digits
            low, high = (self.cdf(sign * (self.quantile(np.float64(end)) - centre) / scale, k) for end in box[j])
            x = np.column_stack([x, centre + sign * scale * self.quantile(low + noise[:, k] * (high - low), k)])
            weights = weights * np.abs(high - low)
        return x, weights

    def chance(self, box, count=2**16):
        return float(self.inside(box, count)[1].mean())

    def conditional_cdfs(self, u, free, given):
        held, entries = list(given), list(given.values())
        has_ranges = isinstance(entries[0], tuple)
        x, weights = self.inside(given, 2**11) if has_ranges else (self.quantile(np.array([entries])), np.ones(1))
        centres, scales = self.given_values(held, x, free)
        scores = special.ndtri(u)
        nodes = np.linspace(scores[0], scores[-1], 40 if has_ranges else 400)
        levels = self.cdf((self.quantile(special.ndtr(nodes))[:, None] - centres[None]) / scales[None], len(held))
        levels = np.average(levels, axis=1, weights=weights)
        return np.column_stack([CubicSpline(*own[:2])(own[2]) for own in zip(nodes.T, levels.T, scores.T, strict=True)])

    def logpdf(self, places, u):
        x, corr = self.quantile(u), self.corr[np.ix_(places, places)]
        if np.isinf(self.df):
            return stats.multivariate_normal(cov=corr).logpdf(x) - stats.norm.logpdf(x).sum(axis=1)
        return stats.multivariate_t(shape=corr, df=self.df).logpdf(x) - stats.t.logpdf(x, self.df).sum(axis=1)


class Clayton(Law):
    name = "Clayton"

    def __init__(self, dim, theta):
        self.dim, self.theta = dim, theta

    def edge(self, pair, given):
        return jc.Clayton(self.theta / (1 + len(given) * self.theta))

    def generator(self, u):
        return np.asarray(u, np.longdouble) ** -self.theta - 1

    def chance(self, box, count=None, beside=0):
        """By inclusion and exclusion. ``beside`` is the generator of one more upper limit."""
        sides = [[(high, 1), (low, -1)][: 1 + (low > 0)] for low, high in box.values()]
        corners = (zip(*corner, strict=True) for corner in itertools.product(*sides))
        terms = (
            np.prod(signs) * (1 + beside + self.generator(ends).sum()) ** (-1 / self.theta) for ends, signs in corners
        )
        return sum(terms).astype(float)

    def conditional_cdfs(self, u, free, given):
        entries = list(given.values())
        if isinstance(entries[0], tuple):
            return self.chance(given, beside=self.generator(u)) / self.chance(given)
        return (1 + self.generator(u) / (1 + self.generator(entries).sum())) ** -(1 / self.theta + len(given))

    def logpdf(self, places, u):
        count, theta = len(places), self.theta
        kernel = (1 / theta + count) * np.log1p(self.generator(u).sum(axis=1)).astype(float)
        return np.log1p(theta * np.arange(count)).sum() - (1 + theta) * np.log(u).sum(axis=1) - kernel


def laws(dim):
    """The correlations come from two factors, and are from about 0.1 to 0.7."""
    rng = np.random.default_rng(0)
    loadings = np.column_stack([rng.uniform(0.5, 1, dim), rng.uniform(-0.5, 0.5, dim)])
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.2, 0.8, dim))
    corr = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    return Elliptical("Gaussian", corr, np.inf), Elliptical("Student", corr, 4.0), Clayton(dim, 2.0)

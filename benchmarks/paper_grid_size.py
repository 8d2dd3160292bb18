"""The thesis's grid-size study, and what a Bernstein copula does to a far-tail VaR.

The integrated squared error of the density is taken on 64 x 64 Gauss-Legendre points. It has no finite limit for the
families with tail dependence, so their best m depends on that rule. Sizes run from 2 to 50.
"""

import numpy as np
from scipy import optimize, stats

import jaxcop as jc
from benchmarks.harness import record, run_chosen
from benchmarks.models import ranked_samples

REPLICATES, SIZES, RULES = 40, (50, 100, 250, 500), ("penalized-grid", "lscv", "aicc")
FAMILIES = (jc.Gaussian, jc.StudentT, jc.Frank, jc.Clayton, jc.Gumbel, jc.Joe)
NODES, WEIGHTS = (np.array(np.polynomial.legendre.leggauss(64)) + np.array([[1], [0]])) / 2


def errors_by_size(u, weights, grid, density):
    """A row per sample, and a column for each m from 2 to 50."""
    fits = (jc.BernsteinEstimator(m).fit(u, weights) for m in range(2, 51))
    return np.stack([np.asarray(fit.model.pdf(grid[None]) - density) ** 2 @ WEIGHTS @ WEIGHTS for fit in fits], axis=1)


def formula(n, theta):
    return abs(theta) * np.exp(abs(theta) ** (1 / n)) * n ** (1 / 3)


def grid_sizes():
    grid, excess = np.stack(np.meshgrid(NODES, NODES, indexing="ij"), axis=-1), []
    for family in FAMILIES:
        for tau in (0.1, 0.3, 0.5, 0.7):
            copula, found = family.from_tau(tau, **({"df": 4} if family is jc.StudentT else {})), []
            density = np.broadcast_to(copula.pdf(grid), (REPLICATES, 64, 64))
            for n in SIZES:
                u = np.pad(
                    ranked_samples(copula, REPLICATES, n, seed=n), ((0, 0), (0, 500 - n), (0, 0)), constant_values=0.5
                )
                weights = np.broadcast_to(np.arange(500) < n, u.shape[:2]).astype(float)
                errors = errors_by_size(u, weights, grid, density)
                chosen = [np.minimum(jc.grid_size(u, rule, weights=weights), 50) for rule in RULES]
                excess.append([errors[np.arange(REPLICATES), m - 2].mean() / errors.mean(axis=0).min() for m in chosen])
                found.append([2 + errors.mean(axis=0).argmin(), *np.median(chosen, axis=1)])
            best, n = np.array(found)[:, 0], np.array(SIZES)
            theta = optimize.curve_fit(formula, n, best, [tau])[0][0]
            columns = dict(zip(("best", *RULES), np.array(found, int).T.tolist(), strict=True))
            record(f"{family.name}, tau {tau}, n = {SIZES}", **columns, fitted_theta=float(abs(theta)))
    record("mean MISE over the best fixed m's", **dict(zip(RULES, np.mean(excess, axis=0).tolist(), strict=True)))


def tail_risk():
    """Clayton(2) with t(5) margins and equal weights; the tables are fitted to 100,000 rows."""
    truth = jc.Clayton(2.0)
    u = jc.pseudo_obs(truth.sample(0, 100_000))

    def var(copula):
        return -np.quantile(stats.t.ppf(copula.sample(1, 10**6), 5).mean(axis=1), [0.01, 0.001])

    exact = var(truth)
    for m in (10, 20, 50):
        record(
            f"Bernstein VaR shortfall at 1% and 0.1%, m = {m}",
            share=(1 - var(jc.BernsteinEstimator(m).fit(u).model) / exact).round(3).tolist(),
        )


if __name__ == "__main__":
    jc.setup()
    run_chosen(grid_sizes, tail_risk)

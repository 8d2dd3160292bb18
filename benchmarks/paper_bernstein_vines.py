"""Weiß and Scheffer's (2012) simulation: Bernstein pairs against AIC selection in random C- and D-vines.

The error is the average squared error of each pair's cdf on a 10 x 10 grid, over the edges, times 1,000. The true
structure is given to both. The paper states neither its grid size nor its parameter ranges; see `random_vine`.
"""

import numpy as np

import jaxcop as jc
from benchmarks.harness import record
from benchmarks.models import random_vine

REPLICATES = 40
GRID = np.stack(np.meshgrid(*[np.arange(1, 11) / 11] * 2), axis=-1).reshape(1, -1, 2)


def edge_cdfs(vines):
    return np.asarray(jc.stack(edge.copula for vine in vines for edge in vine.edges()).cdf(GRID))


if __name__ == "__main__":
    jc.setup()
    rng = np.random.default_rng(0)
    methods = {
        "aic": jc.ParametricEstimator(("gaussian", "student", "clayton", "gumbel")),
        "bernstein": jc.BernsteinEstimator(),
    }
    for dim in (3, 5, 7, 9, 11, 13, 15):
        for kind in ("cvine", "dvine"):
            structure = getattr(jc.Structure, kind)(range(dim))
            truth = jc.stack([random_vine(rng, structure) for _ in range(REPLICATES)])
            draws, expected = np.asarray(truth.sample(dim, 500)), edge_cdfs(truth)
            for n in (200, 500):
                u = np.pad(
                    jc.pseudo_obs(draws[:, :n]), ((0, 0), (0, 500 - n), (0, 0)), constant_values=0.5
                )  # one shape compiles once
                fits = {
                    name: jc.VineEstimator(pairs, structure).fit(u, np.arange(500) < n)
                    for name, pairs in methods.items()
                }
                errors = {
                    name: 1000 * float(np.mean((edge_cdfs(fit.model) - expected) ** 2)) for name, fit in fits.items()
                }
                record(
                    f"{kind}, d = {dim}, n = {n}",
                    **errors,
                    breakdowns=int(sum(np.sum(~fit.converged) for fit in fits.values())),
                )

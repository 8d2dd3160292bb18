"""Models with known truth that several benchmarks draw from."""

import numpy as np

import jaxcop as jc

MIXED = (jc.StudentT(0.5, 5.0), jc.Clayton(1.5), jc.Gumbel(1.6, 180), jc.Frank(3.0), jc.Gaussian(0.4), jc.Joe(1.4, 90))
BB = (jc.BB1(0.6, 1.4), jc.BB6(1.3, 1.3, 180), jc.BB7(1.5, 0.8), jc.BB8(3.0, 0.7, 90))


def vine_of(pairs, dim, seed=0):
    """A random structure, whose edges take the pairs in turn."""
    labels = jc.Structure.random(seed, dim).edges()
    return jc.Vine.from_edges([(*label, pairs[i % len(pairs)]) for i, label in enumerate(labels)])


def random_vine(rng, structure, taus=(0.1, 0.7)):
    """Families as in the papers' simulations, and a size of tau that is uniform in the first tree and then decays."""
    kinds = [(jc.Gaussian, 0), (jc.StudentT, 0), *((f, turn) for f in (jc.Clayton, jc.Gumbel) for turn in (0, 90, 180))]
    edges = []
    for pair, given in structure.edges():
        (family, turn), tau = kinds[rng.integers(len(kinds))], rng.uniform(*taus) * 0.8 ** len(given)
        first = {jc.Clayton: 2 * tau / (1 - tau), jc.Gumbel: 1 / (1 - tau)}.get(family, np.sin(np.pi / 2 * tau))
        extra = [rng.uniform(3, 10)] if family is jc.StudentT else [turn] if family._rotatable() else []
        edges.append((pair, given, family(first, *extra)))
    return jc.Vine.from_edges(edges)


def ranked_samples(copula, count, n, seed=0):
    return np.asarray(jc.pseudo_obs(copula.sample(seed, count * n).reshape(count, n, -1)))


def plain_model():
    """The papers' model, which the peers can run too."""
    model = {"copula": jc.VineEstimator(), "margins": jc.GarchEstimator(), "window": 500}
    return model | {"from_uniform": "fitted", "sampler": "random"}


def plain_forecast(returns, **options):
    return jc.forecast_risk(returns, **plain_model() | {"levels": (0.01, 0.05), "compounding": None} | options)

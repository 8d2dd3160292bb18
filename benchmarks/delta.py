"""Coverage of 95% delta-method intervals for summaries of a Gaussian vine, whose true values are closed forms."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from scipy import stats

import jaxcop as jc
from benchmarks.harness import record

SAMPLES = 1000
ROWS = 500
DRAWS = 10_000
FIRST, SECOND, PARTIAL = 0.7, 0.6, 0.3


def truths():
    outer = FIRST * SECOND + PARTIAL * np.sqrt((1 - FIRST**2) * (1 - SECOND**2))
    corr = np.array([[1, FIRST, outer], [FIRST, 1, SECOND], [outer, SECOND, 1]])
    quantile = stats.norm.ppf(0.01) * np.sqrt(corr.sum()) / 3
    return {
        "tau": 2 / np.pi * np.arcsin(outer),
        "probability": stats.multivariate_normal(cov=corr, abseps=1e-8).cdf(np.full(3, stats.norm.ppf(0.1))),
        "quantile": quantile,
        "drawn_quantile": quantile,
    }


def loadings(vine):
    """In a Gaussian vine, the mean of the normal scores is linear in the noise's normal scores."""
    return ndtri(vine.inverse_rosenblatt(ndtr(jnp.eye(3)))).mean(axis=1)


def drawn_quantile(vine, key):
    return jnp.quantile(ndtri(vine.sample(key, DRAWS)).mean(axis=1), 0.01)


def main(chosen):
    edges = (((0, 1), (), FIRST), ((1, 2), (), SECOND), ((0, 2), (1,), PARTIAL))
    vine = jc.Vine.from_edges([(pair, given, jc.Gaussian(rho)) for pair, given, rho in edges])
    u = jc.pseudo_obs(vine.sample(0, SAMPLES * ROWS).reshape(SAMPLES, ROWS, 3))
    covariances = jc.covariance(jc.SequentialEstimator(vine).fit(u), u)
    summaries = {
        "tau": lambda model, key: model.kendall_tau()[0, 2],
        "probability": lambda model, key: model.cdf(jnp.full(3, 0.1)),
        "quantile": lambda model, key: stats.norm.ppf(0.01) * jnp.linalg.norm(loadings(model)),
        "drawn_quantile": drawn_quantile,
    }
    for name in chosen or summaries:

        def interval(covariance, key, summary=summaries[name]):
            return covariance.delta(lambda model: summary(model, key)).interval()

        ends = jc.batched(interval)(covariances, jax.random.split(jax.random.key(1), SAMPLES))
        lower, upper = np.asarray(ends).reshape(SAMPLES, 2).T
        truth = truths()[name]
        given = np.isfinite(lower)
        record(name, coverage=np.mean(((lower < truth) & (truth < upper))[given]), refused=int(np.sum(~given)))


if __name__ == "__main__":
    jc.setup()
    main(sys.argv[1:])

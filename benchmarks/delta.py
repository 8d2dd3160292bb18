"""Coverage of 95% delta-method intervals for three summaries of a Gaussian vine, whose true values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxcop as jc
from benchmarks.harness import record

SAMPLES = 1000
ROWS = 500
DRAWS = 50_000
FIRST, SECOND, PARTIAL = 0.7, 0.6, 0.3


def truths():
    outer = FIRST * SECOND + PARTIAL * np.sqrt((1 - FIRST**2) * (1 - SECOND**2))
    corr = np.array([[1, FIRST, outer], [FIRST, 1, SECOND], [outer, SECOND, 1]])
    return {
        "implied tau": 2 / np.pi * np.arcsin(outer),
        "joint probability": stats.multivariate_normal(cov=corr, abseps=1e-8).cdf(np.full(3, stats.norm.ppf(0.1))),
        "portfolio quantile": stats.norm.ppf(0.01) * np.sqrt(corr.sum()) / 3,
    }


def summaries(vine, noise):
    returns = jax.scipy.special.ndtri(vine.inverse_rosenblatt(noise)).mean(axis=1)
    worst = -jax.lax.top_k(-returns, DRAWS // 100)[0][-1]
    return jnp.stack([vine.kendall_tau()[0, 2], vine.cdf(jnp.full(3, 0.1)), worst])


def main():
    edges = (((0, 1), (), FIRST), ((1, 2), (), SECOND), ((0, 2), (1,), PARTIAL))
    vine = jc.Vine.from_edges([(pair, given, jc.Gaussian(rho)) for pair, given, rho in edges])
    u = jc.pseudo_obs(vine.sample(0, SAMPLES * ROWS).reshape(SAMPLES, ROWS, 3))
    covariances = jc.covariance(jc.SequentialEstimator(vine).fit(u), u)
    # The error of a simulation is no part of an interval, so Sobol points keep it small.
    noise = stats.qmc.Sobol(3, seed=0).random_base2(16)[:DRAWS]
    ends = np.asarray(jc.batched(lambda own: own.delta(lambda model: summaries(model, noise)).interval())(covariances))
    for (name, truth), (lower, upper) in zip(truths().items(), ends.transpose(1, 2, 0), strict=True):
        given = np.isfinite(lower)
        record(name, coverage=np.mean(((lower < truth) & (truth < upper))[given]), refused=int(np.sum(~given)))


if __name__ == "__main__":
    jc.setup()
    main()

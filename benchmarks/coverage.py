"""Coverage of 95% sandwich intervals, and the size of the tests of fit, where the truth is known."""

import jax
import numpy as np

import jaxcop as jc
from benchmarks.harness import record, run_chosen
from benchmarks.models import ranked_samples

REPLICATES = 2000


def intervals():
    pairs = (
        jc.StudentT(0.6, 4.0),
        jc.Clayton(1.5, 90),
        jc.Gumbel(1.8),
        jc.Gaussian(0.3),
        jc.Gumbel(1.3, 180),
        jc.Gaussian(-0.2),
    )
    vine = jc.Vine.from_edges(
        [(*label, pair) for label, pair in zip(jc.Structure.dvine(range(4)).edges(), pairs, strict=True)]
    )
    long, truth = vine.sample(0, REPLICATES * 700).reshape(REPLICATES, 700, 4), np.asarray(jc.parameters(vine)[0])
    residuals = jc.GarchEstimator().fit(jc.Garch(0.03, 0.08, 0.89, mu=0.03, df=6.0).simulate(long)[:, 200:]).residuals
    samples = {
        "known margins": long[:, 200:],
        "ranks": jc.pseudo_obs(long[:, 200:]),
        "GARCH residuals": jc.pseudo_obs(residuals),
    }
    for kind in (jc.SequentialEstimator, jc.JointEstimator):
        for name, u in samples.items():
            lower, upper = np.moveaxis(
                jc.covariance(kind(vine).fit(u), u, ranks=name != "known margins").interval(), -1, 0
            )
            covered = np.mean((lower < truth) & (truth < upper), axis=0, where=~np.isnan(lower))
            record(
                f"coverage, {kind.__name__}, {name}", each=covered.round(3).tolist(), flagged=int(np.isnan(lower).sum())
            )


def tests_of_fit():
    estimator = jc.SequentialEstimator(jc.Clayton(2.0))
    u, keys = ranked_samples(jc.Clayton(2.0), REPLICATES, 200), jax.random.split(jax.random.key(1), REPLICATES)
    rates = {
        "independence": np.mean(jc.gof.independence(ranked_samples(jc.Independence(), REPLICATES, 200)).pvalue <= 0.05)
    }
    for test in (jc.gof.cramer_von_mises, jc.gof.rosenblatt, jc.gof.chen_fan_patton, jc.gof.white):
        pvalues = jc.batched(lambda u, key, test=test: test(estimator.fit(u), u, key, replicates=39).pvalue)(u, keys)
        rates[test.__name__] = np.mean(pvalues <= 0.05)
    # By symmetry, Clayton's copula and its survival form are equally far from Frank's.
    u = jc.Frank(4.0).sample(2, REPLICATES * 200).reshape(REPLICATES, 200, 2)
    for test in (jc.gof.vuong, jc.gof.clarke):
        rates[test.__name__] = np.mean(
            jc.batched(lambda u, test=test: test(jc.Clayton(1.0), jc.Clayton(1.0, 180), u).pvalue)(u) <= 0.05
        )
    record("size of the tests of fit", **{name: float(rate) for name, rate in rates.items()})


if __name__ == "__main__":
    jc.setup()
    run_chosen(intervals, tests_of_fit)

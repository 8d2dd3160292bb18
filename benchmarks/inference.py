"""The bootstrap and the joint fit beside pyvinecopulib and SciPy; memory at d = 20; the search over all structures."""

import numpy as np

from benchmarks import peers
from benchmarks.harness import in_process, peak_gigabytes, ratio, record, run_chosen, time_peer, timed


def problem(count, dim=5, n=500):
    import jaxcop as jc
    from benchmarks.models import MIXED, ranked_samples, vine_of

    text = jc.to_pyvinecopulib(vine_of(MIXED, dim))
    vine = jc.from_pyvinecopulib(text)  # so that both sides list the parameters in one order
    return vine, text, ranked_samples(vine, count, n)


def bootstrap():
    vine, text, (u,) = problem(1)
    ours, boot = timed(lambda: jc.bootstrap(0, jc.SequentialEstimator(vine), u, 2000))
    peer, replicates = time_peer(peers.bootstrap_refit, [(text, u, seed) for seed in range(2000)])
    spreads = [np.diff(np.quantile(side, [0.25, 0.75], axis=0), axis=0) for side in (boot.replicates, replicates)]
    gap = float(np.abs(spreads[0] / spreads[1] - 1).max())
    ratio("2,000 bootstrap refits", ours, peer, 20, gap < 0.15, quartile_range_gap=gap)


def joint():
    vine, text, u = problem(200)

    def fit_and_errors():
        fit = jc.JointEstimator(vine).fit(u)
        return fit.loglik, jc.covariance(fit, u, ranks=False).stderr

    ours, (loglik, stderr) = timed(fit_and_errors)
    peer, results = time_peer(peers.joint_fit, [(text, each) for each in u])
    gain, gap = (
        loglik - np.array([r[0] for r in results]),
        float(np.nanmedian(np.abs(stderr / [r[1] for r in results] - 1))),
    )
    ratio(
        "200 joint fits with covariance",
        ours,
        peer,
        25,
        gain.min() > -1e-4 and gap < 0.01,
        least_gain=float(gain.min()),
        stderr_gap=gap,
    )


def twenty_once():
    import jaxcop as jc
    from benchmarks.models import random_vine

    jc.setup()
    vine = random_vine(np.random.default_rng(0), jc.Structure.random(0, 20), (0.2, 0.5))
    u = jc.pseudo_obs(vine.sample(0, 2000))
    fit = jc.JointEstimator(vine).fit(u)
    stderr = jc.covariance(fit, u).stderr
    return {
        "gigabytes": peak_gigabytes(),
        "parameters": len(stderr),
        "with_errors": int(np.isfinite(stderr).sum()),
        "status": str(fit.status),
    }


def twenty_variables():
    record("joint fit with covariance, d = 20, n = 2,000", **in_process(twenty_once))


def search():
    u = problem(1)[2][0]
    first, _ = timed(lambda: jc.search_structures(u), 1, warm=False)
    record("all 480 vines", first_s=first, compiled_s=timed(lambda: jc.search_structures(u), 3, warm=False)[0])


if __name__ == "__main__":
    import jaxcop as jc

    jc.setup()
    run_chosen(bootstrap, joint, twenty_variables, search)

"""Mixture pairs and vines: the height of the optimum, and speed beside a SciPy EM on pyvinecopulib's densities."""

from functools import cache

import numpy as np
from scipy import optimize

from benchmarks import peers, plain
from benchmarks.harness import ratio, real_windows, record, run_chosen, time_peer, timed


def direct_best(task):
    """The best of 40 random starts of L-BFGS-B inside the same bounds, on an autodiff gradient."""
    u, rotations = task
    rng, lower, upper = np.random.default_rng(0), *np.r_[plain.BOXES, [(1e-9, 1)] * 4].T
    best = -np.inf
    for rotation in np.resize(rotations, 40):
        taus = rng.uniform([0.01, -0.9, 0.01, -0.9], 0.9)
        start = [
            2 * taus[0] / (1 - taus[0]),
            30 * taus[1],
            1 / (1 - taus[2]),
            np.sin(np.pi / 2 * taus[3]),
            rng.uniform(2, 20),
        ]
        found = optimize.minimize(
            _loss(),
            [*start, *rng.dirichlet(np.ones(4))],
            (u, int(rotation)),
            "L-BFGS-B",
            True,
            bounds=optimize.Bounds(lower, upper),
        )
        best = np.fmax(best, -found.fun)
    return best


@cache
def _loss():
    import jax

    import jaxcop as jc

    def loss(x, u, turn):
        return (
            -jc.Mixture(
                [jc.Clayton(x[0], turn), jc.Frank(x[1]), jc.Gumbel(x[2], turn), jc.StudentT(x[3], x[4])],
                x[5:] / x[5:].sum(),
            )
            .logpdf(u)
            .sum()
        )

    jc.setup(cpu_devices=1)
    return jax.jit(jax.value_and_grad(loss), static_argnums=2)


def optimum():
    u = np.array([peers.ranks(window) for window in real_windows(100, 2)])
    rotations = [(0,) if tau >= 0 else (90, 270) for tau in jc.kendall_tau(u)[:, 0, 1]]
    best = np.array(time_peer(direct_best, zip(u, rotations, strict=True))[1])
    fits = {
        starts: jc.MixtureEstimator(starts=starts, penalty=0).fit(u) for starts in (1, jc.MixtureEstimator().starts)
    }
    single = jc.ParametricEstimator(tuple(plain.COMPONENTS), "loglik", rotations=False).fit(u).loglik
    for starts, fit in fits.items():
        within, below = float(np.mean(fit.loglik > best - 0.05)), int(np.sum(fit.loglik < single - 1e-6))
        record(
            f"mixture optimum, {starts} start(s)",
            within_005=within,
            below_single=below,
            not_converged=int(np.sum(~fit.converged)),
        )


def held_out():
    """The gain over one family chosen by AIC, in the log-likelihood of 500 further days, on 300 real pairs."""
    windows = real_windows(300, 2, seed=2, days=1000)
    for name, halves in (
        ("the next 500 days", np.split(windows, 2, 1)),
        ("the days between", (windows[:, ::2], windows[:, 1::2])),
    ):
        u, fresh = (np.array([peers.ranks(window) for window in half]) for half in halves)
        single = jc.ParametricEstimator().fit(u).model.logpdf(fresh).sum(axis=1)
        for penalty in (0, 10):
            model = jc.MixtureEstimator(penalty=penalty).fit(u).model
            gains = np.asarray(model.logpdf(fresh).sum(axis=1) - single)
            taus = np.array([component.kendall_tau() for component in model.components]).T
            record(
                f"held-out gain on {name}, penalty {penalty}",
                mean=float(gains.mean()),
                stderr=float(gains.std(ddof=1) / np.sqrt(len(gains))),
                needles=int(np.any((np.abs(taus) > 0.85) & (model.weights > 0), axis=1).sum()),
                least_weight=float(model.weights.min()),
            )


def vines():
    u = np.array([peers.ranks(window) for window in real_windows(100, 5)])
    ours, fit = timed(lambda: jc.VineEstimator(jc.MixtureEstimator(penalty=0)).fit(u), 1)
    # The peer is too slow to run on all 100, so its time is scaled up from the first ten.
    peer, logliks = time_peer(plain.mixture_vine, u[:10], warm_up=u[0, :30, :2])
    peer, gain = 10 * peer, float(np.mean(fit.loglik[:10] - np.array(logliks)))
    ratio(
        "100 mixture vines", ours, peer, 30, gain >= 0, mean_loglik_gain=gain, not_converged=int(np.sum(~fit.converged))
    )


if __name__ == "__main__":
    import jaxcop as jc

    jc.setup()
    run_chosen(optimum, held_out, vines)

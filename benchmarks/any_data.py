"""Kernel pairs, discrete variables and regression beside pyvinecopulib."""

import json
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.harness import pool, ratio, real_windows, record, run_chosen, time_peer, timed

SAMPLES = 200
TYPES = ["d", "c", "d", "c", "d"]


def peer_kernel_loglik(task):
    import pyvinecopulib as pv

    u, fresh = task
    return pv.Bicop.from_data(u, controls=peers.controls(("tll",), pv.FitControlsBicop)).loglik(fresh) / len(fresh)


def peer_mixed_aic(table):
    import pyvinecopulib as pv

    return pv.Vinecop.from_data(np.asfortranarray(table), var_types=TYPES, controls=peers.controls()).aic()


def kernel_accuracy():
    """The Kullback-Leibler loss on seven copulas, from 20 samples of each size, on 10,000 fresh rows each."""
    from jaxcop.copulas.parametric.catalogue import FAMILIES

    design = json.loads((Path(__file__).parents[1] / "tests" / "reference" / "kernel.json").read_text())
    losses = []
    for seed, case in enumerate(design["copulas"]):
        parts = [
            FAMILIES[c["family"]](
                *map(float, c["parameters"]), **({"rotation": c["rotation"]} if c["rotation"] else {})
            )
            for c in case["components"]
        ]
        truth = parts[0] if len(parts) == 1 else jc.Mixture(parts, [0.5, 0.5])
        drawn = np.asarray(truth.sample(seed, 20 * 12_000)).reshape(20, -1, 2)
        fresh = drawn[:, 2000:]
        best = np.mean(truth.logpdf(fresh), axis=1)
        for n in (500, 2000):
            u = np.asarray(jc.pseudo_obs(drawn[:, :n]))
            ours = best - np.mean(jc.KernelEstimator().fit(u).model.logpdf(fresh), axis=1)
            with pool() as workers:
                theirs = best - np.array(workers.map(peer_kernel_loglik, zip(u, fresh, strict=True)))
            losses.append([ours, theirs])
            record(f"kernel loss, {case['name']}, n = {n}", jaxcop=float(ours.mean()), peer=float(theirs.mean()))
    ours, theirs = np.mean(losses, axis=0)
    share = float(ours.mean() / theirs.mean())
    stderr = float(np.std(ours - share * theirs, ddof=1) / np.sqrt(20) / theirs.mean())
    record("kernel loss, as a share of the peer's", share=share, stderr=stderr)


def kernel_vines():
    u = np.array([peers.ranks(window) for window in real_windows(SAMPLES, 5)])
    ours, fits = timed(partial(jc.VineEstimator(jc.KernelEstimator()).fit, u))
    peer, _ = time_peer(partial(peers.vine_aic, families=("tll",)), u)
    ratio(f"{SAMPLES} kernel vines", ours, peer, 10, fits.converged.all())


def mixed_vines():
    """Three of five stocks' returns are cut into 2, 4 and 8 levels."""
    x = np.array([peers.ranks(window) for window in real_windows(SAMPLES, 5)])
    x[..., ::2] = np.floor(x[..., ::2] ** 2 * [2, 4, 8])
    u = jc.pseudo_obs(x, discrete=[0, 2, 4])
    began = time.perf_counter()
    ours, fits = timed(partial(jc.VineEstimator().fit, u), 1)
    compiling = time.perf_counter() - began - 2 * ours
    # The peer is too slow to run on all, so its time is scaled up from the first 40.
    peer, aic = time_peer(peer_mixed_aic, u.side_by_side()[:40], warm_up=u.side_by_side()[0, :50])
    gap = float(np.mean(fits.aic[:40] - np.array(aic)))
    ratio(f"{SAMPLES} mixed vines", ours, peer * SAMPLES / 40, 15, gap < 0.5, mean_aic_gap=gap, compiling_s=compiling)


def real_tables():
    from sklearn.datasets import load_diabetes
    from statsmodels import datasets

    yield "diabetes", *load_diabetes(return_X_y=True)
    engel = datasets.engel.load_pandas().data
    yield "engel", engel[["income"]].to_numpy(), engel.foodexp.to_numpy()
    schools = datasets.star98.load_pandas().data
    yield "star98", schools.iloc[:, 2:13].to_numpy(), (schools.NABOVE / (schools.NABOVE + schools.NBELOW)).to_numpy()


def regression():
    """The mean quantile loss at 5, 25, 50, 75 and 95%, by five-fold cross-validation, with each side's defaults."""
    from pyvinecopulib.sklearn import VineRegressor as Peer
    from sklearn.model_selection import KFold, cross_val_predict

    from jaxcop.sklearn import VineRegressor

    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    folds = KFold(5, shuffle=True, random_state=0)
    for name, x, y in real_tables():
        models = VineRegressor(levels), Peer(mean=False, quantiles=levels)
        errors = np.array([y[:, None] - cross_val_predict(model, x, y, cv=folds) for model in models])
        ours, theirs = np.mean(errors * (levels - (errors < 0)), axis=2)
        share = float(ours.mean() / theirs.mean())
        stderr = float(np.std(ours - share * theirs, ddof=1) / np.sqrt(len(y)) / theirs.mean())
        record(f"quantile loss on {name}, as a share of the peer's", share=share, stderr=stderr)


if __name__ == "__main__":
    import jaxcop as jc

    jc.setup()
    run_chosen(kernel_accuracy, kernel_vines, mixed_vines, regression)

"""Ten steps of research in a notebook, from an empty cache, beside pyvinecopulib on all cores.

Each step fits a vine, scores it and draws from it, after one change to the data or the options.
"""

import tempfile
import time
from typing import NamedTuple

import numpy as np

from benchmarks.harness import CORES, in_process, ratio, record, stock_returns

DRAWS = 10_000


class Step(NamedTuple):
    columns: slice = slice(8)
    rows: int = 500
    families: tuple[str, ...] = ("independence", "gaussian", "student", "clayton", "gumbel", "frank", "joe")
    criterion: str = "aic"
    truncation: int | None = None
    threshold: float = 0.0

    @property
    def ranks(self):
        from scipy import stats

        return stats.rankdata(stock_returns().iloc[-self.rows :, self.columns], "ordinal", axis=0) / (self.rows + 1)


STEPS = {
    "the first": Step(),
    "other columns": Step(columns=slice(8, 16)),
    "a column less": Step(columns=slice(7)),
    "600 rows": Step(rows=600),
    "three families": Step(families=("gaussian", "clayton", "gumbel")),
    "two trees": Step(truncation=2),
    "a threshold": Step(threshold=0.05),
    "BIC": Step(criterion="bic"),
    "6 variables, 400 rows": Step(columns=slice(6), rows=400),
    "12 variables, 1,100 rows": Step(columns=slice(12), rows=1100),
}


def our_step(step, u):
    import jaxcop as jc

    pairs = jc.ParametricEstimator(step.families, criterion=step.criterion)
    vine = jc.VineEstimator(pairs, truncation=step.truncation, threshold=step.threshold).fit(u).model
    return vine, np.asarray(vine.logpdf(u)), np.asarray(vine.sample(0, DRAWS))


def their_step(step, u):
    import pyvinecopulib as pv

    controls = pv.FitControlsVinecop(
        family_set=[getattr(pv.BicopFamily, name.replace("independence", "indep")) for name in step.families],
        selection_criterion=step.criterion,
        trunc_lvl=step.truncation or u.shape[1],
        threshold=step.threshold,
        num_threads=CORES,
    )
    vine = pv.Vinecop.from_data(u, controls=controls)
    return vine, np.log(vine.pdf(u, num_threads=CORES)), vine.sample(DRAWS, num_threads=CORES, seeds=[0])


def timed_steps(take_step):
    seconds, logliks = [], []
    for step in STEPS.values():
        u = step.ranks
        began = time.perf_counter()
        _, logpdf, _ = take_step(step, u)
        seconds.append(time.perf_counter() - began)
        logliks.append(logpdf.sum())
    return {"seconds": seconds, "logliks": logliks}


def ours(cache):
    import jaxcop as jc

    jc.setup(cache=cache)
    return timed_steps(our_step)


def theirs():
    return timed_steps(their_step)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        own, peer = in_process(ours, cache), in_process(theirs)
    for name, seconds, peer_seconds in zip(STEPS, own["seconds"], peer["seconds"], strict=True):
        record(name, jaxcop_s=seconds, peer_s=peer_seconds)
    gap = float(np.abs(np.divide(own["logliks"], peer["logliks"]) - 1).max())
    ratio("the nine later steps", sum(own["seconds"][1:]), sum(peer["seconds"][1:]), 2, gap < 0.01, loglik_gap=gap)

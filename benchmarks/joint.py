"""The lasso, vines that are not simplified, the two tests that allow for ranks, and a simulation study.

python -m benchmarks.joint [ratio_size simplifying_size sparse unsimplified study]
python -m benchmarks.joint stocks PRICES
python -m benchmarks.joint tables FILE...
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcop as jc
from benchmarks.factors import ranked_panel
from benchmarks.harness import in_process, ratio, record, run_chosen, time_peer
from benchmarks.models import ranked_samples

SAMPLES, ROWS = 2000, 500
STRENGTHS = {"weak": 0.2, "strong": 0.7}


def on_a_line(pairs, dim):
    labels = jc.Structure.dvine(range(dim)).edges()
    return jc.Vine.from_edges([(*label, pair) for label, pair in zip(labels, pairs, strict=True)])


def ratio_size():
    """Each null is true. "By hand" is the chi-square law with the difference in parameters."""
    from scipy import stats

    for strength, tau in STRENGTHS.items():
        gumbel, gaussian, last = jc.Gumbel.from_tau(tau), jc.Gaussian.from_tau(tau), jc.Frank(1.0)
        equal, chain = on_a_line([gumbel, gumbel, last], 3), on_a_line([gumbel, gumbel, jc.Independence()], 3)
        cases = {
            "a given correlation": (gaussian, jc.JointEstimator(gaussian, fixed="rho"), jc.JointEstimator(gaussian)),
            "Gumbel in BB1, on a bound": (gumbel, *map(jc.SequentialEstimator, (gumbel, jc.BB1(0.2, 1.5)))),
            "Gaussian in Student": (gaussian, *map(jc.SequentialEstimator, (gaussian, jc.StudentT(0.1, 9.0)))),
            "two tied edges": (equal, jc.JointEstimator(equal, tied=[0, 1]), jc.JointEstimator(equal)),
            "an empty edge, tree by tree": (chain, *map(jc.SequentialEstimator, (chain, equal))),
        }
        for name, (truth, smaller, larger) in cases.items():
            u = ranked_samples(truth, SAMPLES, ROWS)
            found = jc.gof.likelihood_ratio(smaller.fit(u), larger.fit(u), u)
            by_hand = np.mean(stats.chi2.sf(found.statistic, 1) <= 0.05)
            record(f"{name}, {strength}", rejected=float(np.mean(found.pvalue <= 0.05)), by_hand=by_hand)


def simplifying_size():
    for strength, tau in STRENGTHS.items():
        kinds = (jc.Gumbel, jc.Clayton, jc.Gaussian, jc.Frank, jc.Gaussian, jc.Frank)
        truth = on_a_line(
            [kind.from_tau(tau * own) for kind, own in zip(kinds, (1, 1, 1, 0.6, 0.6, 0.4), strict=True)], 4
        )
        u = ranked_samples(truth, SAMPLES, ROWS)
        found = jc.gof.simplifying(jc.SequentialEstimator(truth).fit(u), u)
        edges = np.mean(found.pvalues <= 0.05, axis=0).tolist()
        record(f"simplifying, {strength}", overall=float(np.mean(found.pvalue <= 0.05)), edges=edges)


def sparse(samples=3):
    """The first tree and a fifth of the later edges are real. Each empty edge is offered a family too."""
    rng = np.random.default_rng(0)
    is_real = (np.arange(105) < 14) | (rng.random(105) < 0.2 * (np.arange(105) < 60))
    kinds = (jc.Gaussian, jc.Gumbel, jc.Frank, jc.Clayton, jc.StudentT)
    extras = ({},) * 4 + ({"df": 6},)
    offered = [kinds[e % 5].from_tau(rng.uniform(0.15, 0.5 if e < 14 else 0.3), **extras[e % 5]) for e in range(105)]
    truth = on_a_line([pair if real else jc.Independence() for pair, real in zip(offered, is_real, strict=True)], 15)
    fits = [jc.JointEstimator(on_a_line(offered, 15), lasso="bic").fit(u) for u in ranked_samples(truth, samples, 1000)]
    is_empty = np.array([[edge.copula.name == "independence" for edge in fit.model.edges()] for fit in fits])
    shares = {"empty_found": is_empty[:, ~is_real].mean(), "real_kept": 1 - is_empty[:, is_real].mean()}
    record(
        "sparse vine", **shares, penalties=[float(fit.lasso) for fit in fits], steps=[int(fit.steps) for fit in fits]
    )


def stocks(path):
    fitted, held_out = (own[:, np.random.default_rng(0).permutation(own.shape[1])[:30]] for own in ranked_panel(path))
    u = jc.pseudo_obs(fitted[-250:])
    vine = jc.VineEstimator().fit(u).model
    for name, options in {"free": {}, "lasso": {"lasso": "bic"}}.items():
        began = time.perf_counter()
        fit = jc.JointEstimator(vine, **options).fit(u)
        figures = {
            "parameters": float(fit.n_parameters),
            "steps": int(fit.steps),
            "seconds": time.perf_counter() - began,
        }
        record(name, held_out=float(fit.model.logpdf(held_out).mean()), **figures, status=str(fit.status))


def unsimplified(samples=5, rows=1000):
    """Both fits are given the true structure."""
    links = {
        "wave": (jc.Gaussian(0.0), lambda first, slopes, v: 0.7 * jnp.sin(2 * jnp.pi * v[0])),
        "rising Clayton": (jc.Clayton(1.0), lambda first, slopes, v: 0.2 + 5 * v[0] ** 2),
        "Frank bowl": (jc.Frank(1.0), lambda first, slopes, v: 40 * (v[0] - 0.5) ** 2 - 3),
        "simplified": (jc.Gumbel(1.5), lambda first, slopes, v: first + 0 * v[0]),
    }
    for name, (pair, link) in links.items():
        first = [jc.Gumbel(2.5), jc.Clayton(2.5), jc.StudentT(0.75, 5.0)]
        truth = on_a_line([*first, jc.VaryingPair(pair, 0.0, link), jc.Frank(2.0), jc.Gaussian(0.2)], 4)
        fresh = truth.sample(1, 50_000)
        scores = [
            [
                jc.VineEstimator(structure=truth.structure, simplified=own).fit(u).model.logpdf(fresh).mean()
                for own in (True, False)
            ]
            for u in np.asarray(ranked_samples(truth, samples, rows))
        ]
        (plain, ours), best = np.mean(scores, axis=0), float(truth.logpdf(fresh).mean())
        record(name, truth=best, simplified=plain, unsimplified=ours, recovered=(ours - plain) / (best - plain))


def tables(path):
    """Each third is held out in turn. Ties are broken at random, and of the wines only the red are kept."""
    import pyvinecopulib as pv

    table = pd.read_csv(path).drop_duplicates()
    table = table[table.pop("red") == 1] if "red" in table else table
    u = np.asarray(jc.pseudo_obs(table.select_dtypes("number"), "random", 0))
    folds = np.random.default_rng(0).permutation(len(u)) % 3
    estimators = {
        "simplified": jc.VineEstimator(),
        "unsimplified": jc.VineEstimator(simplified=False),
        "kernel": jc.VineEstimator(jc.KernelEstimator()),
    }
    scores = {name: np.zeros(len(u)) for name in (*estimators, "peer")}
    for fold in range(3):
        fitted, held_out = u[folds != fold], u[folds == fold]
        for name, estimator in estimators.items():
            scores[name][folds == fold] = estimator.fit(u, folds != fold).model.logpdf(held_out)
        scores["peer"][folds == fold] = np.log(
            pv.Vinecop.from_data(fitted, controls=pv.FitControlsVinecop(num_threads=2)).pdf(held_out)
        )
    stderr = np.std(scores["unsimplified"] - scores["simplified"]) / np.sqrt(len(u))
    figures = {name: own.mean() for name, own in scores.items()}
    record(Path(path).stem, shape=u.shape, **figures, gain_stderr=stderr)
    if "Co" in table:
        u = jc.pseudo_obs(table[["Co", "Ti", "Sc"]])
        fit = jc.VineEstimator(structure=jc.Structure.dvine(range(3))).fit(u)
        record("simplifying", **jc.gof.simplifying(fit, u).edges.pvalue)


def designs():
    return {
        f"{family.name} {tau}": on_a_line([family.from_tau(tau / (1 + tree)) for tree in (0, 0, 0, 1, 1, 2)], 4)
        for family in (jc.Gaussian, jc.Clayton)
        for tau in (0.3, 0.6)
    }


def our_study(folder):
    jc.setup(cache=folder)
    estimators = {"sequential": jc.SequentialEstimator, "joint": jc.JointEstimator}
    table = jc.study(designs(), estimators, n=(200, 800), replicates=1000).to_frame()
    rmse = table.groupby(["design", "estimator", "n"]).rmse.mean()
    return {"rmse": float(rmse.mean()), "coverage": float(table.coverage.mean()), "failed": int(table.failed.max())}


def peer_replicate(task):
    """Both fits with their sandwich errors. The peer's do not allow for ranks, which spares it work."""
    import pyvinecopulib as pv

    from benchmarks import peers

    text, rows, seed = task
    vine = pv.Vinecop.from_json(text)
    u = peers.ranks(vine.sample(rows, seeds=[seed]))
    truth = np.concatenate([pair.parameters.ravel() for tree in vine.pair_copulas for pair in tree])
    vine.fit(u)
    inverse = np.linalg.inv(vine.hessian(u))
    np.sqrt(np.diag(inverse @ vine.scores_cov(u) @ inverse.T) / rows)
    peers.joint_fit((text, u))
    return np.concatenate([pair.parameters.ravel() for tree in vine.pair_copulas for pair in tree]) - truth


def study(replicates=30):
    """The whole process from an empty cache. The peer's time is scaled from fewer replicates."""
    with tempfile.TemporaryDirectory() as folder:
        ours = in_process(our_study, folder)
    texts = [jc.to_pyvinecopulib(vine) for vine in designs().values()]
    tasks = [(text, rows, seed) for seed in range(replicates) for text in texts for rows in (200, 800)]
    seconds, errors = time_peer(peer_replicate, tasks)
    rmse = np.sqrt(np.mean(np.reshape(errors, (replicates, -1)) ** 2, axis=0)).mean()
    ratio(
        "study",
        ours.pop("process"),
        seconds * 1000 / replicates,
        10,
        abs(rmse / ours["rmse"] - 1) < 0.2,
        **ours,
        peer_rmse=rmse,
    )


if __name__ == "__main__":
    jc.setup()
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    if on_files := {"stocks": stocks, "tables": tables}.get("".join(sys.argv[1:2])):
        for path in sys.argv[2:]:
            on_files(path)
    else:
        run_chosen(ratio_size, simplifying_size, sparse, unsimplified, study)

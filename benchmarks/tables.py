"""Real tables, passed as `pd.read_csv` gives them, beside pyvinecopulib's joint distribution with its defaults.

    python -m benchmarks.tables FILE...

Each table loses its duplicate rows, and a random third is held out. The peer is told that the text and integer columns
are discrete, which are the ones whose values jaxcop gives a probability and not a density. The AUC is that of a
gradient-boosted classifier, cross-validated, which tells draws from the held-out rows: 0.5 is the best.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score

import jaxcop as jc
from benchmarks.harness import CORES, record

DRAWS = 20_000


def auc(draws, real):
    def once(seed):
        both = np.vstack([draws[seed * len(real) :][: len(real)], real])
        labels = np.repeat([0, 1], len(real))
        folds = StratifiedKFold(5, shuffle=True, random_state=seed)
        return cross_val_score(HistGradientBoostingClassifier(), both, labels, scoring="roc_auc", cv=folds).mean()

    return float(np.mean([once(seed) for seed in range(3)]))


def atom_errors(draws, table):
    """For each value that has over 5% of a column, how many standard errors its share of the draws is off."""
    for name, column in table.items():
        shares = column.value_counts(normalize=True).loc[lambda own: own > 0.05]
        found = draws[name].value_counts(normalize=True).reindex(shares.index, fill_value=0)
        yield from np.abs(found - shares) / np.sqrt(shares * (1 - shares) * (1 / len(table) + 1 / len(draws)))


def impossible(draws, table):
    """Count the values with another sign, category or type than the data's."""
    numeric = table.select_dtypes("number")
    signs = (draws[numeric.columns] < 0) & (numeric.min() >= 0)
    levels = sum((~draws[name].isin(table[name])).sum() for name in table.columns.difference(numeric.columns))
    return int(signs.sum().sum() + levels + (draws.dtypes != table.dtypes).sum())


def compare(path):
    table = pd.read_csv(path).drop_duplicates().sample(frac=1, random_state=0)
    held_out, fitted = table[: len(table) // 3], table[len(table) // 3 :]
    began = time.perf_counter()
    model = jc.DistributionEstimator().fit(fitted).model
    seconds = time.perf_counter() - began
    draws = model.sample(0, DRAWS)
    train, test = model.to_numbers(fitted), model.to_numbers(held_out)

    kinds = ["c" if dtype.kind == "f" else "d" for dtype in table.dtypes]
    peer = pv.Vinedist.from_data(train, controls=pv.FitControlsVinecop(num_threads=CORES), var_types=kinds)
    ours, theirs = model.logpdf(held_out).to_numpy(), peer.logpdf(test)
    both = np.isfinite(ours + theirs)
    record(
        Path(path).stem,
        loglik=ours[both].mean(),
        peer_loglik=theirs[both].mean(),
        gap_stderr=np.std((ours - theirs)[both]) / np.sqrt(both.sum()),
        ruled_out=int(np.sum(~np.isfinite(ours))),
        peer_ruled_out=int(np.sum(~np.isfinite(theirs))),
        auc=auc(model.to_numbers(draws), test),
        peer_auc=auc(peer.sample(DRAWS, seeds=[0]), test),
        impossible=impossible(draws, table),
        worst_atom_in_stderrs=max(atom_errors(draws, fitted)),
        first_fit_s=seconds,
    )
    return model


if __name__ == "__main__":
    jc.setup()
    for path in sys.argv[1:]:
        compare(path)

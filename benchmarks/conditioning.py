"""Conditional laws against closed forms, NumPyro's NUTS and scikit-learn's imputer.

    python -m benchmarks.conditioning [triples rare speed growth]
    python -m benchmarks.conditioning imputation FILE...

The vines are D-vines, which hold the fewest sets exactly. Their closed forms are in `benchmarks.closed_forms`.
"""

import itertools
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtr
from scipy import special

import jaxcop as jc
from benchmarks import closed_forms
from benchmarks.harness import CORES, ratio, record, run_chosen, stock_returns, timed

DIM = 10
PLACES = {"0.3": (0.3, 0.3, 0.3), "0.01": (0.01,) * 3, "0.001": (0.001,) * 3, "opposite": (0.001, 0.999, 0.5)}


def triples():
    """The largest Kolmogorov distance of any free variable in 20,000 draws, over all 120 triples."""
    for law, (place, values), in_ranges in itertools.product(closed_forms.laws(DIM), PLACES.items(), (False, True)):
        vine, distances = law.vine(), []
        entries = [((value, 1) if value > 0.5 else (0, value)) if in_ranges else value for value in values]
        for seed, held in enumerate(itertools.combinations(range(DIM), 3)):
            given = dict(zip(held, entries, strict=True))
            distances.append(law.distance(np.asarray(vine.sample_conditional(seed, 20_000, given)), given))
        name = f"{law.name} at {place}, {'ranges' if in_ranges else 'values'}"
        record(name, largest=max(distances), median=float(np.median(distances)))


def rare():
    """The largest errors of chances from 1e-2 to 1e-8 on random sets, and of marginal log densities."""
    rng = np.random.default_rng(0)
    for law in closed_forms.laws(DIM):
        vine, errors, chances = law.vine(), [], []
        for count, wanted, _ in itertools.product((2, 3, 5, 10), (1e-2, 1e-4, 1e-6, 1e-8), range(3)):
            box = law.box_with_chance(rng.choice(DIM, count, replace=False), wanted)
            chances.append(law.chance(box))
            errors.append(vine.probability(box) / chances[-1] - 1)
        gaps = []
        for count in (2, 3, 5, 7):
            places = rng.choice(DIM, count, replace=False)
            u = np.vstack([np.asarray(vine.sample(count, 20))[:, places], np.full((2, count), [[0.001], [0.99]])])
            gaps.extend(vine.marginal(places).logpdf(u) - law.logpdf(places, u))
        record(law.name, least_chance=min(chances), chance=np.abs(errors).max(), log_density=np.abs(gaps).max())


def stock_vine(dim):
    returns = stock_returns().to_numpy()[-1000:]
    rng = np.random.default_rng(0)
    # Beyond the 20 stocks, each column is a stock with the noise of another day added.
    more = returns[:, rng.choice(20, dim)] + rng.permuted(returns[:, rng.choice(20, dim)], axis=0)
    return jc.VineEstimator().fit(jc.pseudo_obs(np.hstack([returns, more])[:, :dim])).model


def hard_triples(vine, count):
    rng = np.random.default_rng(0)
    drawn = (sorted(rng.choice(vine.dim, 3, replace=False).tolist()) for _ in itertools.count())
    return list(itertools.islice((held for held in drawn if not vine.structure.holds_together(held)), count))


def timed_draws(vine, held):
    """The seconds for 10,000 effective draws. A draw that is repeated k times counts k times in the variance."""
    seconds, u = timed(lambda: vine.sample_conditional(0, 12_000, dict.fromkeys(held, 0.01)))
    repeats = np.unique(np.asarray(u), axis=0, return_counts=True)[1]
    return seconds * 10_000 / (len(u) ** 2 / np.sum(repeats**2)), np.asarray(u)


def nuts_draws(vine, held):
    """One compiled chain with a dense mass matrix. Its time leaves out the warm-up, and is divided by the cores."""
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer.hmc import hmc

    free = np.setdiff1d(np.arange(vine.dim), held)

    def potential(z):
        u = jnp.full(vine.dim, 0.01).at[free].set(ndtr(z))
        return jnp.sum(z**2) / 2 - vine.log_density(jc.Probability.of(u[:, None]))[0]

    start, step = hmc(potential)
    chain = jax.jit(lambda state: jax.lax.scan(lambda state, _: (step(state), state.z), state, length=1000))
    warm = chain(start(jnp.full(len(free), -1.5), 1000, dense_mass=True))[0]
    seconds, (_, z) = timed(lambda: chain(warm), 1, warm=False)
    return seconds * 10_000 / effective_sample_size(np.asarray(z)[None]).mean() / CORES, np.asarray(z), free


def speed():
    vine = stock_vine(DIM)
    plain = timed(lambda: vine.sample(0, 10_000), 5)[0]
    held_sets = hard_triples(vine, 12)
    seconds, draws = zip(*(timed_draws(vine, held) for held in held_sets), strict=True)
    record("times plain draws", plain_s=plain, median=np.median(seconds) / plain, most=max(seconds) / plain)
    peer, z, free = nuts_draws(vine, held_sets[0])
    gap = np.abs(special.ndtri(draws[0][:, free]).mean(axis=0) - z.mean(axis=0)).max()
    ratio("NUTS", seconds[0], peer, 20, gap < 0.15, largest_gap_of_means=gap)


def growth():
    for dim in (10, 20, 30, 50):
        vine = stock_vine(dim)
        plain = timed(lambda vine=vine: vine.sample(0, 10_000))[0]
        seconds = float(np.median([timed_draws(vine, held)[0] for held in hard_triples(vine, 3)]))
        record(f"d = {dim}", seconds=seconds, times_plain_draws=seconds / plain)


def scores(draws, truth, scales, rng):
    """The CRPS in standard deviations of each column, and the coverage of 90% intervals, with ties shared at random."""
    count = len(draws)
    spread = np.tensordot(2 * np.arange(count) - count + 1, np.sort(draws, axis=0), 1) / (count * (count - 1))
    crps = (np.abs(draws - truth).mean(axis=0) - spread) / scales
    ranks = ((draws < truth).sum(axis=0) + rng.random(truth.shape) * (1 + (draws == truth).sum(axis=0))) / (count + 1)
    return crps, np.mean(np.abs(ranks - 0.5) < 0.45)


def imputation(path, count=20, rows=400):
    """Both sides fit the whole table with its gaps. The gaps of some rows are then drawn many times."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    rng = np.random.default_rng(0)
    table = pd.read_csv(path).drop_duplicates().sample(frac=1, random_state=0).reset_index(drop=True)
    removed = rng.random(table.shape) < 0.2
    gappy = table.mask(removed)
    model = jc.DistributionEstimator().fit(gappy).model
    is_scored = removed[:rows] & [dtype.kind in "fi" for dtype in table.dtypes]
    ours = [model.to_numbers(model.impute(0, gappy[:rows]))]
    began = time.perf_counter()
    ours += [model.to_numbers(model.impute(seed, gappy[:rows])) for seed in range(1, count)]
    seconds = (time.perf_counter() - began) / (count - 1)
    numbers = model.to_numbers(gappy)
    imputers = (IterativeImputer(sample_posterior=True, random_state=seed) for seed in range(count))
    theirs = [imputer.fit_transform(numbers)[:rows] for imputer in imputers]
    truth = model.to_numbers(table)
    scales = np.broadcast_to(truth.std(axis=0), is_scored.shape)[is_scored]
    (crps, coverage), (peer_crps, peer_coverage) = (
        scores(np.array(draws)[:, is_scored], truth[:rows][is_scored], scales, rng) for draws in (ours, theirs)
    )
    record(
        Path(path).stem,
        crps=crps.mean(),
        peer_crps=peer_crps.mean(),
        gap_stderr=np.std(crps - peer_crps) / np.sqrt(len(crps)),
        coverage=coverage,
        peer_coverage=peer_coverage,
        cells=len(crps),
        ms_a_row=1e3 * seconds / rows,
    )


if __name__ == "__main__":
    jc.setup()
    for path in sys.argv[2:] if sys.argv[1:2] == ["imputation"] else ():
        imputation(path)
    run_chosen(triples, rare, speed, growth)

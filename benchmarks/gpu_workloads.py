"""What `benchmarks.gpu` runs. The data are simulated with NumPy, so that every process has the same ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import rankdata

import jaxcop as jc
from benchmarks.models import MIXED, plain_forecast, vine_of

ROWS = 500
_DISTINCT_SAMPLES = 1000


class Workload(NamedTuple):
    title: str
    prepare: Callable
    """Takes a number of items, and gives a call without arguments that returns figures for each."""
    sizes: tuple[int, ...]
    most_on_cpu: int
    """Beyond this many items a CPU is timed on fewer."""


def innovations(rng, shape):
    """Student t with 6 degrees of freedom and variance 1, with one common factor and more dependence in falls."""
    factor = rng.normal(size=(*shape[:-1], 1))
    loadings = np.linspace(0.4, 0.8, shape[-1])
    z = loadings * (factor - 0.15 * (factor**2 - 1)) + np.sqrt(1 - loadings**2) * rng.normal(size=shape)
    return z * np.sqrt(4 / rng.chisquare(6, factor.shape))


def garch_returns(days, assets):
    returns, variance = innovations(np.random.default_rng(0), (days, assets)), np.ones(assets)
    for day in returns:
        day *= np.sqrt(variance)
        variance = 0.04 + 0.08 * day**2 + 0.88 * variance
    return returns


def ranked(count, dim, rows=ROWS):
    raw = innovations(np.random.default_rng(0), (min(count, _DISTINCT_SAMPLES), rows, dim))
    return np.resize(in_precision(rankdata(raw, axis=1) / (rows + 1)), (count, rows, dim))


def in_precision(array):
    return array.astype(jax.dtypes.canonicalize_dtype(float))


def workloads(small):
    """With ``small``, they are cut to a size that only shows that everything runs."""
    dim = 3 if small else 5
    pairs = jc.ParametricEstimator(("gaussian", "clayton")) if small else jc.ParametricEstimator()
    mixture = jc.MixtureEstimator(("gaussian", "clayton"), starts=2) if small else jc.MixtureEstimator()
    known = (jc.Gaussian(0.5),) if small else (jc.Gaussian(0.5), jc.StudentT(0.4, 6.0), jc.Clayton(0.8))
    form = vine_of(known, dim)
    chunk = 6 if small else 64
    fit_cells = jc.batched(lambda *ends: jc.VineEstimator(pairs).fit(jc.Intervals(*ends)).loglik, chunk_size=chunk)

    def main_job(count):
        returns = in_precision(garch_returns(ROWS + count, dim))
        return lambda: plain_forecast(returns, copula=jc.VineEstimator(pairs), draws=1000 if small else 10_000).var

    def bootstrap(count):
        u, estimator = ranked(1, dim)[0], jc.SequentialEstimator(form)
        return lambda: jc.bootstrap(0, estimator, u, count, statistic=loglik).replicates

    def fits(estimator, **options):
        fit = jc.batched(lambda u: estimator.fit(u).loglik, **options)

        def prepare(count):
            u = ranked(count, dim)
            return lambda: fit(u)

        return prepare

    def discrete_fits(count):
        """Every variable is cut into six levels."""
        levels = np.ceil(6 * ranked(count, dim))
        return lambda: fit_cells(levels / 6, (levels - 1) / 6)

    def large_vine(count):
        u = ranked(1, 6, 200)[0] if small else ranked(1, 50, 2000)[0]
        return lambda: jc.VineEstimator(pairs).fit(u).loglik[None]

    def default_forecast(count):
        returns = in_precision(garch_returns(2 * ROWS + count, dim))
        return lambda: jc.forecast_risk(returns, days=count - 1, draws=1000 if small else 10_000).var

    def draws(count):
        vine = vine_of(known, dim) if small else vine_of(MIXED, 10)
        return lambda: vine.sample(0, count)

    listed = {
        "main": Workload("main job, windows", main_job, (300, 10_000), 2000),
        "default": Workload("default forecast, windows", default_forecast, (10_000,), 2000),
        "selections": Workload("vine selections", fits(jc.VineEstimator(pairs)), (100_000,), 4000),
        "bootstrap": Workload("bootstrap refits", bootstrap, (10_000,), 4000),
        # These three take the longest to compile, so they keep to one program.
        "mixtures": Workload("mixture vines", fits(jc.VineEstimator(mixture), chunk_size=chunk), (256,), 64),
        "discrete": Workload("vines of discrete variables", discrete_fits, (1024,), 256),
        "joint": Workload("joint fits", fits(jc.JointEstimator(form), chunk_size=chunk), (256,), 256),
        "bernstein": Workload("Bernstein vines", fits(jc.VineEstimator(jc.BernsteinEstimator(13))), (10_000,), 4000),
        "large": Workload("one large vine", large_vine, (1,), 1),
        "draws": Workload("draws of ten variables", draws, (10**7,), 10**6),
    }
    if small:
        return {name: work._replace(sizes=(min(6, work.sizes[0]),)) for name, work in listed.items()}
    return listed


def loglik(fit):
    return fit.loglik

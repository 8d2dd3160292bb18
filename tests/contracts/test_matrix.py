"""Every estimator against every consumer. Each cell gives sound numbers, or raises a ValueError that names the mend.

The data are a Clayton pair with a tau of 0.5, which all the models can follow roughly. Their exact values are tested
with each model.
"""

from contextlib import nullcontext
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.runtime.route import Route, following
from tests.contracts.examples import Correlation, page
from tests.support import assert_lowers, close

pytestmark = pytest.mark.slow
ROWS = 128
ONE = jc.ParametricEstimator("clayton", rotations=False)
PAIR = jc.Clayton(2.0)
GARCH = jc.Garch(0.2, 0.3, 0.5)
X = np.sin(np.arange(ROWS))
ESTIMATORS = {
    "parametric": ONE,
    "inverse tau": jc.ParametricEstimator("clayton", method="itau"),
    "tail": jc.TailEstimator(),
    "mixture": jc.MixtureEstimator(("clayton", "gaussian"), starts=1, penalty=0),
    "bernstein": jc.BernsteinEstimator(max_m=4),
    "empirical beta": jc.BernsteinEstimator("n"),
    "local bernstein": jc.LocalBernsteinEstimator(max_m=4),
    "dynamic bernstein": jc.DynamicBernsteinEstimator(max_m=4),
    "penalised mixture": jc.MixtureEstimator(("clayton", "gaussian"), starts=1, penalty=10),
    "kernel": jc.KernelEstimator(grid_size=8),
    "best": jc.BestOf([ONE, page.HistogramEstimator()]),
    "multivariate": jc.MultivariateEstimator(),
    "factors": jc.FactorEstimator(family="gaussian"),
    "vine": jc.VineEstimator(ONE),
    "sequential": jc.SequentialEstimator(PAIR),
    "joint": jc.JointEstimator(PAIR),
    "joint with margins": jc.JointEstimator(PAIR, margins="normal"),
    "garch": jc.GarchEstimator(innovations="normal"),
    "egarch": jc.EgarchEstimator("normal"),
    "aparch": jc.AparchEstimator("normal"),
    "ewma": jc.EwmaEstimator(None),
    "regression": jc.RegressionEstimator(jc.EwmaEstimator(None), mean=X),
    "dcc": jc.DccEstimator("gaussian"),
    "gas": jc.GasEstimator(),
    "covariates": jc.CovariateEstimator("clayton"),
    "table": jc.DistributionEstimator(ONE),
    "own law": page.with_jumps,
    "own volatility": page.EgarchEstimator(),
    "own pair": page.HistogramEstimator(),
    "own process": page.DriftingEstimator(),
    "own fit": Correlation(),
}
PROCESSES = ["dcc", "gas", "own process"]
MARGINS = ["garch", "egarch", "aparch", "ewma", "regression", "own law", "own volatility"]
RAW = [*MARGINS, "joint with margins"]
GRIDS = ["bernstein", "empirical beta", "local bernstein", "dynamic bernstein"]
NO_LIKELIHOOD = ["inverse tau", "tail", "kernel", "best", "factors", *GRIDS, "own pair"]
NO_COPULA = dict.fromkeys([*RAW, *PROCESSES, "covariates", "table"], "take a copula or its fit")
NOT_OF_RANKS = {"table": "must be an estimator instance"}
TAKE_INTERVALS = ["parametric", "mixture", "penalised mixture", "kernel", "vine", "sequential", "joint", "covariates"]
REFUSALS = {
    "vine": dict.fromkeys(RAW, "must fit a copula to ranks")
    | dict.fromkeys(["multivariate", "factors", "vine", "dcc", "own process"], "Use it in place of the vine")
    | NOT_OF_RANKS,
    "resampling": dict.fromkeys([*MARGINS, *PROCESSES, "covariates"], 'method="parametric"'),
    "covariance": dict.fromkeys([*NO_LIKELIHOOD, "own fit", "table"], r"Use jc\.bootstrap"),
    "distance_test": NO_COPULA | {"own fit": r"Subclass jc\.CopulaEstimator"},
    "whites_test": NO_COPULA | dict.fromkeys([*NO_LIKELIHOOD, "own fit"], r"Use jc\.gof\.rosenblatt"),
    "forecast_copula": dict.fromkeys(RAW, "goes in margins=") | NOT_OF_RANKS | {"covariates": "needs the covariates"},
    "forecast_margins": {name: "margins must be" for name in ESTIMATORS if name not in MARGINS},
    "intervals": {
        name: "continuous data|cannot be inverted" for name in ESTIMATORS if name not in [*TAKE_INTERVALS, "table"]
    },
}
REFUSALS["gaps"] = REFUSALS["vine"] | dict.fromkeys(
    ["local bernstein", "dynamic bernstein", "sequential", "joint", "best", "own pair", "own fit"],
    "needs complete rows",
)
del REFUSALS["gaps"]["table"]


@cache
def scores():
    return np.asarray(jax.scipy.special.ndtri(PAIR.sample(0, ROWS)))


@cache
def returns():
    return np.asarray(GARCH.simulate(PAIR.sample(1, ROWS)))


def data(name):
    if name == "table":
        return pd.DataFrame(scores(), columns=["a", "b"])
    return returns()[:, 0] if name in MARGINS else scores() if name in RAW else np.asarray(jc.pseudo_obs(scores()))


def fit_of(name, estimator=None, values=None):
    covariates = {"x": X} if name == "covariates" else {}
    return (estimator or ESTIMATORS[name]).fit(data(name) if values is None else values, **covariates)


fitted = cache(fit_of)


def loglik(fit):
    return fit.loglik


def vine(name, **_):
    fit = fit_of(name, jc.VineEstimator(ESTIMATORS[name]))
    close(fit.loglik, fitted(name).loglik, rtol=1e-5)


def bootstrap(name, method):
    estimator = fitted(name).estimator if name == "covariates" else ESTIMATORS[name]
    boot = jc.bootstrap(0, estimator, data(name), 19, method, loglik)
    close(boot.estimate, fitted(name).loglik, rtol=1e-5)
    assert boot.stderr > 0 and abs(np.nanmedian(boot.replicates) - boot.estimate) < max(6 * boot.stderr, 50)


def resampling(name, **_):
    bootstrap(name, "nonparametric")


def parametric_bootstrap(name, **_):
    bootstrap(name, "parametric")


def covariance(name, **_):
    found = jc.covariance(fitted(name), data(name))
    assert len(found.stderr) and np.array_equal(found.stderr > 0, found.flags == "")


def distance_test(name, **_):
    assert 0.05 <= jc.gof.rosenblatt(fitted(name), data(name), replicates=19).pvalue <= 1


def whites_test(name, **_):
    assert 0.05 <= jc.gof.white(fitted(name), data(name), replicates=19).pvalue <= 1


def forecast(copula, margins):
    options = {"window": ROWS - 2, "levels": 0.1, "draws": 512, "horizon": 2, "from_uniform": "fitted"}
    var = jc.forecast_risk(returns(), copula, margins, **options, sampler="random").var
    volatility = GARCH.filter(returns()).volatility[-2:].mean(axis=1, keepdims=True)
    close(var, 1.28 * np.sqrt(2) * 0.92 * volatility, rtol=0.5)  # the mean of the two has 0.92 of their spread


def forecast_copula(name, **_):
    forecast(ESTIMATORS[name], ESTIMATORS["ewma"])


def forecast_margins(name, **_):
    forecast(ONE, ESTIMATORS[name])


def save(name, tmp_path):
    model = fitted(name).model
    jc.save(model, tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json", classes=[page.Jumpy, page.Egarch, page.Histogram, page.Drifting]) == model


def both_routes(name, **_):
    with following(Route.WIDE):
        wide = fit_of(name)
    close(wide.loglik, fitted(name).loglik, rtol=1e-5)


def accelerators(name, **_):
    if name != "table":  # which is fitted on the host
        assert_lowers(lambda values: fit_of(name, values=values).loglik, data(name).astype(np.float32))


def gaps(name, **_):
    """Rows with a gap say nothing about a pair, as if their weight were 0."""
    if name == "table":
        model = fit_of(name, values=data(name).mask(np.arange(2 * ROWS).reshape(-1, 2) % 11 == 0)).model
        return close(model.copula.kendall_tau(), 0.5, atol=0.1)
    estimator = jc.VineEstimator(ESTIMATORS[name], missing="pairwise")
    is_whole = np.arange(ROWS) >= 20
    found = fit_of(name, estimator, np.where(np.c_[is_whole, np.ones(ROWS)], data(name), np.nan))
    covariates = {"x": X} if name == "covariates" else {}
    close(found.loglik, ESTIMATORS[name].fit(data(name), is_whole, **covariates).loglik, rtol=1e-5)


def intervals(name, **_):
    """Rounding to eight levels costs the likelihood a part of its gain over independence."""
    levels = np.floor(8 * np.asarray(jc.pseudo_obs(scores())))
    if name == "table":
        return close(fit_of(name, values=pd.DataFrame(levels)).model.copula.kendall_tau(), 0.5, atol=0.1)
    estimator = jc.VineEstimator(Correlation()) if name == "own fit" else None  # its own fit has no checks
    assert 0.5 < fit_of(name, estimator, jc.pseudo_obs(levels, discrete=[0, 1])).loglik / fitted(name).loglik < 1.05


CONSUMERS = [
    vine,
    resampling,
    parametric_bootstrap,
    covariance,
    distance_test,
    whites_test,
    forecast_copula,
    forecast_margins,
    save,
    both_routes,
    accelerators,
    gaps,
    intervals,
]


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")  # so few rows leave some parameters on their bounds
@pytest.mark.parametrize("consumer", CONSUMERS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_cell(name, consumer, tmp_path):
    mend = REFUSALS.get(consumer.__name__, {}).get(name)
    with nullcontext() if mend is None else pytest.raises(ValueError, match=mend):
        consumer(name, tmp_path=tmp_path)


def test_the_matrix_has_every_exported_estimator():
    exported = {getattr(jc, name) for name in jc.__all__ if name.endswith(("Estimator", "BestOf"))}
    assert exported - set(map(type, ESTIMATORS.values())) == {jc.Estimator, jc.CopulaEstimator, jc.MarginEstimator}

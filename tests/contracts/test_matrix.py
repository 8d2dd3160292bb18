"""Every estimator against every consumer. Each cell works, or raises a ValueError that names the mend.

The cells are traced and not compiled. Their values are tested with each model.
"""

import jax
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.runtime.route import Route, following
from tests.contracts.examples import Correlation, page

pytestmark = pytest.mark.slow
ROWS = 128
ONE = jc.ParametricEstimator("clayton")
PAIR = jc.Clayton(2.0, rotation=90)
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
    "vine": jc.VineEstimator(ONE),
    "sequential": jc.SequentialEstimator(PAIR),
    "joint": jc.JointEstimator(PAIR),
    "joint with margins": jc.JointEstimator(PAIR, margins="normal"),
    "garch": jc.GarchEstimator(innovations="normal"),
    "egarch": jc.EgarchEstimator("normal"),
    "aparch": jc.AparchEstimator("normal"),
    "ewma": jc.EwmaEstimator(None),
    "regression": jc.RegressionEstimator(jc.EwmaEstimator(None), mean=np.sin(np.arange(ROWS))),
    "dcc": jc.DccEstimator("gaussian"),
    "gas": jc.GasEstimator(),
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
NO_LIKELIHOOD = ["inverse tau", "tail", "kernel", "best", *GRIDS, "own pair"]
NO_COPULA = dict.fromkeys([*RAW, *PROCESSES], "take a copula or its fit")
REFUSALS = {
    "vine": dict.fromkeys(RAW, "must fit a copula to ranks")
    | dict.fromkeys(["multivariate", "vine", "dcc", "own process"], "Use it in place of the vine"),
    "resampling": dict.fromkeys([*MARGINS, *PROCESSES], 'method="parametric"'),
    "covariance": dict.fromkeys(NO_LIKELIHOOD, r"Use jc\.bootstrap"),
    "distance_test": NO_COPULA | {"own fit": r"Subclass jc\.CopulaEstimator"},
    "whites_test": NO_COPULA | dict.fromkeys([*NO_LIKELIHOOD, "own fit"], r"Use jc\.gof\.rosenblatt"),
    "forecast_copula": dict.fromkeys(RAW, "goes in margins="),
    "forecast_margins": {name: "margins must be" for name in ESTIMATORS if name not in MARGINS},
}


def traced(function, estimator):
    shape = (ROWS,) if isinstance(estimator, jc.MarginEstimator) else (ROWS, 2)
    return jax.eval_shape(function, jax.ShapeDtypeStruct(shape, np.float64))


def zeros(shapes, *batch):
    return jax.tree.map(lambda leaf: np.zeros((*batch, *leaf.shape), leaf.dtype), shapes)


def loglik(fit):
    return fit.loglik


def vine(estimator, **_):
    u = jax.ShapeDtypeStruct((ROWS, 3), np.float64)
    assert jax.eval_shape(lambda u: jc.VineEstimator(estimator).fit(u).model.sample(0, 5), u).shape == (5, 3)


def resampling(estimator, **_):
    assert traced(lambda x: jc.bootstrap(0, estimator, x, 3, statistic=loglik).replicates, estimator).shape == (3,)


def parametric_bootstrap(estimator, **_):
    assert traced(lambda x: jc.bootstrap(0, estimator, x, 3, "parametric", loglik).stderr, estimator).shape == ()


def covariance(estimator, **_):
    assert traced(lambda x: jc.covariance(estimator.fit(x), x).stderr, estimator).size > 0


def distance_test(estimator, **_):
    assert traced(lambda x: jc.gof.rosenblatt(estimator.fit(x), x, replicates=3).pvalue, estimator).shape == ()


def whites_test(estimator, **_):
    assert traced(lambda x: jc.gof.white(estimator.fit(x), x, replicates=19).pvalue, estimator).shape == ()


def forecast(monkeypatch, **models):
    def shapes_only(function, *items, **options):
        return zeros(jax.eval_shape(function, *jax.tree.map(lambda leaf: leaf[0], items)), 3)

    monkeypatch.setattr("jaxcop.risk.stages.runner.run", shapes_only)
    returns = np.random.default_rng(0).normal(size=(ROWS, 2))
    assert jc.forecast_risk(returns, **models, window=ROWS - 2, draws=128, horizon=2).var.shape == (2, 2)


def forecast_copula(estimator, monkeypatch, **_):
    forecast(monkeypatch, copula=estimator, margins=ESTIMATORS["garch"])


def forecast_margins(estimator, monkeypatch, **_):
    forecast(monkeypatch, copula=ONE, margins=estimator)


def save(estimator, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxcop.io.storage.validate", lambda model: None)  # zeros are no valid values
    model = zeros(traced(lambda x: estimator.fit(x).padded_model, estimator))
    jc.save(model, tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json", classes=[page.Jumpy, page.Egarch, page.Histogram, page.Drifting]) == model


def both_routes(estimator, **_):
    forms = []
    for route in Route:
        with following(route):
            forms.append(jax.tree.flatten(traced(lambda x: estimator.fit(x), estimator)))
    assert forms[0] == forms[1]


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
]


@pytest.mark.parametrize("consumer", CONSUMERS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_cell(name, consumer, monkeypatch, tmp_path):
    mend = REFUSALS.get(consumer.__name__, {}).get(name)
    if mend is None:
        consumer(ESTIMATORS[name], monkeypatch=monkeypatch, tmp_path=tmp_path)
        return
    with pytest.raises(ValueError, match=mend):
        consumer(ESTIMATORS[name], monkeypatch=monkeypatch, tmp_path=tmp_path)


def test_the_matrix_has_every_exported_estimator():
    exported = {getattr(jc, name) for name in jc.__all__ if name.endswith(("Estimator", "BestOf"))}
    contracts = {jc.Estimator, jc.CopulaEstimator, jc.MarginEstimator}
    # These take covariates or a DataFrame, and have tests of their own.
    others = {jc.CovariateEstimator, jc.DistributionEstimator}
    assert exported - set(map(type, ESTIMATORS.values())) == contracts | others

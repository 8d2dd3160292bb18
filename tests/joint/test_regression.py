import numpy as np
import pytest
from scipy import special
from sklearn.utils.estimator_checks import check_estimator

import jaxcop as jc
from jaxcop.runtime.identity import module_states
from jaxcop.sklearn import VineRegressor
from tests.support import close

GAUSSIAN = jc.ParametricEstimator("gaussian")


def test_importing_it_leaves_programs_storable():
    assert "jaxcop.sklearn" in module_states()


def test_it_finds_the_features_and_the_quantiles_of_a_normal_model():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(8000, 5)) @ np.linalg.cholesky(0.5 * np.eye(5) + 0.5).T
    mean = z[:, 3] - 0.7 * z[:, 0] + 0.4 * z[:, 1]
    x = np.c_[np.exp(z), z[:, 3], np.ones(8000)]
    model = VineRegressor(pairs=GAUSSIAN, criterion="bic").fit(x, mean + 0.5 * rng.normal(size=8000))
    assert model.selected_.tolist() == [3, 0, 1]
    levels = [0.05, 0.5, 0.9]
    errors = model.predict_quantiles(x[:300], levels) - mean[:300, None] - 0.5 * special.ndtri(levels)
    assert np.all(np.abs(errors).mean(axis=0) < 0.06)
    close(np.abs(model.predict(x[:300]) - mean[:300]).mean(), 0, atol=0.05)
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict_quantiles(x, [5, 95])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_the_checks_of_scikit_learn():
    check_estimator(VineRegressor())


@pytest.mark.slow
def test_the_default_pairs_follow_a_curve_and_its_spread():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (500, 1))
    model = VineRegressor([0.1, 0.9]).fit(x, x[:, 0] ** 2 + (0.6 + 0.2 * x[:, 0]) * rng.normal(size=500))
    at = np.array([[-1.5], [0], [1.5]])
    close(model.predict(at), at**2 + (0.6 + 0.2 * at) * special.ndtri([0.1, 0.9]), atol=0.6)


@pytest.mark.parametrize("response", [lambda a: 2 * a, lambda a: np.exp(-a / 2), lambda a: np.round(a)])
def test_a_feature_that_orders_the_response_exactly_is_kept(response):
    x = np.random.default_rng(0).normal(size=(500, 2))
    x[:, 0] = np.round(x[:, 0]) if response(0.3) == 0 else x[:, 0]
    model = VineRegressor().fit(x, response(x[:, 0]))
    assert model.selected_.tolist() == [0]
    close(model.predict(x), response(x[:, 0]), atol=1e-12)


def test_quantiles_keep_the_sign_and_a_weight_counts_as_repeats():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 2))
    y = np.exp(x[:, 0] + rng.normal(size=500))
    counts = rng.integers(0, 3, 500)
    weighted = VineRegressor(0.05, GAUSSIAN).fit(x, y, counts).predict(x)
    close(weighted, VineRegressor(0.05, GAUSSIAN).fit(x.repeat(counts, 0), y.repeat(counts)).predict(x), rtol=1e-9)
    assert weighted.min() > 0
    close(np.median(weighted / np.exp(x[:, 0] - 1.645)), 1, atol=0.2)


def test_a_binary_response_and_a_binary_feature_keep_their_whole_effect():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, (2000, 1))
    y = (rng.random(2000) < np.where(x[:, 0], 0.93, 0.07)).astype(int)
    model = VineRegressor(pairs=GAUSSIAN).fit(x, y)
    close(model.predict([[0], [1]]), [y[x[:, 0] == level].mean() for level in (0, 1)], atol=0.003)
    assert model.predict_quantiles([[0], [1]], [0.5, 0.99]).tolist() == [[0, 1], [1, 1]]

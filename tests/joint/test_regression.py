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

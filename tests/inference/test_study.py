"""Simulation studies, against the asymptotic law of a correlation and against plain calls."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcop as jc
from jaxcop.runtime.route import Route, following
from tests.support import FEW, close, small_vine

pytestmark = pytest.mark.slow


@pytest.mark.optimised
def test_a_gaussian_pair_has_its_known_error_and_coverage(tmp_path):
    designs = {"weak": jc.Gaussian(0.3), "strong": jc.Gaussian(0.8)}
    estimators = {"mle": jc.SequentialEstimator, "itau": jc.ParametricEstimator("gaussian", method="itau")}
    result = jc.study(designs, estimators, n=(200, 800), checkpoint=tmp_path)
    table = result.to_frame()
    assert table[["design", "estimator", "n"]].values.tolist()[:3] == [
        ["weak", "mle", 200],
        ["weak", "mle", 800],
        ["weak", "itau", 200],
    ]
    mle = table[table.estimator == "mle"]
    close(mle.rmse, (1 - mle.truth**2) / np.sqrt(mle.n), rtol=0.1)
    close(mle.rmse_stderr, mle.rmse / np.sqrt(2000), rtol=0.2)
    close(mle.bias_stderr, mle.rmse / np.sqrt(1000), rtol=0.1)
    assert mle.coverage.between(0.9, 0.97).all() and table.coverage.isna().sum() == 4 and not table.failed.any()
    u = jc.pseudo_obs(designs["weak"].sample(jax.random.split(jax.random.key(0), 1000)[7], 200))
    close(result.replicates.estimate[7], jc.ParametricEstimator("gaussian").fit(u).model.rho, atol=1e-7)
    assert jc.study(designs, estimators, n=(200, 800), checkpoint=tmp_path).replicates.equals(result.replicates)
    assert len(jc.plots.study(result, "bias", Figure().subplots()).containers) == 4


def test_selected_forms_are_matched_or_compared_by_a_statistic():
    designs = {"clayton": jc.Clayton(0.3)}
    table = jc.study(designs, {"aic": FEW}, 100, 200).to_frame()
    assert 80 < table.used[0] < 195 and table.truth[0] == 0.3
    taus = jc.study(designs, {"aic": FEW}, 100, 200, lambda model: {"tau": model.kendall_tau()}).to_frame()
    assert taus.parameter[0] == "tau" and taus.used[0] == 200 and abs(taus.bias[0]) < 0.03 and taus.coverage[0] > 0.8
    with pytest.raises(ValueError, match="Compare them by a statistic"):
        jc.study({"frank": jc.Frank(3.0)}, {"aic": FEW}, 100, 200)


def test_an_estimator_is_not_started_at_the_truth_but_keeps_what_it_holds():
    vine = small_vine()
    estimators = {"one step": lambda truth: jc.JointEstimator(truth, fixed="rho")}
    table = jc.study({"vine": vine}, estimators, 200, 50, confidence=None).to_frame()
    assert table.parameter.tolist() == jc.parameter_names(vine) and table.rmse[1] == 0 and table.rmse[0] > 0.05
    start = jc.parameters(estimators["one step"](vine)._without_start().vine)[0]
    assert start[1] == 0.6 and np.all(start[::2] < 0.25)


def test_the_wide_route_gives_the_same_table():
    def table():
        estimators = {"sequential": jc.SequentialEstimator, "joint": jc.JointEstimator}
        return jc.study({"frank": jc.Frank(3.0)}, estimators, (100, 200), 16).to_frame().select_dtypes("number")

    with following(Route.WIDE):
        wide = table()
    close(wide, table(), rtol=1e-4)


def test_failed_fits_are_counted():
    with pytest.warns(jc.JaxcopWarning, match="counted in the column 'failed'"):
        table = jc.study({"tight": jc.Gaussian(0.99)}, {"mle": jc.SequentialEstimator}, 10, 200).to_frame()
    assert table.failed[0] > 0 and table.failed[0] + table.used[0] == 200  # equal ranks cannot be fitted


def test_sizes_give_the_same_replicates_with_programs_of_their_own(monkeypatch):
    def estimates():
        return jc.study({"frank": jc.Frank(3.0)}, {"mle": jc.SequentialEstimator}, (100, 200), 16).replicates.estimate

    padded = estimates()
    monkeypatch.setattr("jaxcop.studies.running._MOST_PADDING", 0)
    close(estimates(), padded, rtol=1e-8)

"""What a user's estimator is handed, and what becomes of its fits."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.copulas.estimator import ready
from tests.contracts.examples import Correlation, NormalScores
from tests.support import KEY, close, plain_forecast, small_sample

NORMAL = jc.GarchEstimator(innovations="normal")
GAUSSIAN = jc.ParametricEstimator("gaussian")


def normal_correlation(u):
    return np.corrcoef(stats.norm.ppf(u).T)[0, 1]


@cache
def pair_sample():
    return np.asarray(jc.pseudo_obs(jc.Gaussian(0.68).sample(KEY, 100)))


@cache
def returns():
    return jc.log_returns(jc.example_prices(), percent=True).to_numpy()[-502:, :2]


def test_an_estimator_that_ignores_weights_sees_the_real_rows_only():
    u = pair_sample()
    fits = [jc.VineEstimator(Correlation()).fit(u), jc.search_structures(u, Correlation()).fits[0]]
    close([fit.model.edges()[0].copula.rho for fit in fits], [normal_correlation(u)] * 2, rtol=1e-10)


def test_so_does_it_in_a_forecast_and_an_expanding_one_needs_weights_honoured():
    forecast = plain_forecast(returns(), Correlation(), NORMAL)
    u = jc.pseudo_obs(forecast.margins[-1].residual_frame())
    close(forecast.copulas[-1].model.rho, normal_correlation(u), rtol=1e-10)
    with pytest.raises(ValueError, match="honours_weights = True"):
        plain_forecast(returns(), jc.VineEstimator(Correlation()), NORMAL, expanding=True)
    expanding = plain_forecast(returns(), NormalScores(), NORMAL, expanding=True)
    assert expanding.copulas.nobs.tolist() == [500, 501, 502]


def test_its_jackknife_drops_rows_in_place_of_weighing_them_out():
    u = small_sample(400)[:, :2]
    boot = jc.bootstrap(0, Correlation(), u, 20)
    without = [stats.rankdata(u[np.arange(400) % 40 != group], axis=0) / 391 for group in range(40)]
    close(np.sort(boot.jackknife[:, 0]), np.sort([normal_correlation(rows) for rows in without]), rtol=1e-10)


def test_an_estimator_that_reads_a_changed_value_is_traced_again():
    state = {}

    class Fixed(jc.Estimator):
        def fit(self, data, weights):
            return jc.Fit(jc.Gaussian(jnp.asarray(state["rho"])), 0.0, len(data))

    fixed = Fixed()
    found = []
    for state["rho"] in (0.1, 0.2):
        found.append(jc.VineEstimator(fixed).fit(pair_sample()).model.edges()[0].copula.rho)
    close(found, [0.1, 0.2])


def test_a_covariance_needs_an_estimator_that_says_what_it_maximises():
    class Silent(jc.CopulaEstimator):
        def fit_one(self, sample):
            return jc.Gaussian(0.0).fitted_to(sample)

    class Declared(Silent):
        maximises = "joint"

    u = pair_sample()
    close(jc.covariance(Declared().fit(u), u).stderr, jc.covariance(GAUSSIAN.fit(u), u).stderr, rtol=1e-6)
    for estimator in (Silent(), Correlation()):
        with pytest.raises(ValueError, match='set maximises = "joint"'):
            jc.covariance(estimator.fit(u), u)


@pytest.mark.parametrize("wrap", [jc.VineEstimator, lambda pairs: jc.VineEstimator(jc.BestOf([pairs]))])
def test_a_wrapper_passes_every_trait_on(wrap):
    class Declared(NormalScores):
        takes_gaps = rows_are_ordered = True

    own = Declared().traits
    assert own == jc.Traits(rows_are_ordered=True, honours_weights=True, takes_gaps=True)
    assert ready(wrap(Declared()), 100, 3, None).traits == own._replace(fits_pairs=False, chooses_form=True)


def test_a_forecasts_fits_have_diagnostics_and_a_covariance():
    forecast = plain_forecast(returns(), GAUSSIAN, NORMAL, refit_every=2)
    for day, window in ((1, returns()[:500]), (-1, returns()[2:])):
        direct = NORMAL.fit(window)
        close(forecast.margins[day].diagnostics(), direct.diagnostics(), rtol=1e-6)
    close(forecast.margins[-1, 1].diagnostics(), direct[1].diagnostics(), rtol=1e-6)
    close(jc.covariance(forecast.margins[-1], window).stderr, jc.covariance(direct, window).stderr, rtol=1e-6)
    u = jc.pseudo_obs(direct.residuals)
    close(jc.covariance(forecast.copulas[-1], u).stderr, jc.covariance(GAUSSIAN.fit(u), u).stderr, rtol=1e-6)
    with pytest.raises(ValueError, match="Index it first"):
        forecast.margins[:, 0].diagnostics()

    alone = plain_forecast(returns(), "portfolio-garch", NORMAL, portfolio=[0.3, 0.7])
    close(alone.margins[-1].diagnostics(), NORMAL.fit(window @ [0.3, 0.7]).diagnostics(), rtol=1e-6)


def test_the_empirical_beta_copula_can_be_bootstrapped_and_tested():
    u = pair_sample()
    estimator = jc.BernsteinEstimator("n")
    boot = jc.bootstrap(0, estimator, u, 30, "parametric", lambda fit: fit.model.spearman_rho())
    close(boot.estimate, stats.spearmanr(u)[0] * 99 / 101, rtol=1e-10)
    assert 0.02 < boot.stderr < 0.12
    fit = estimator.fit(u)
    test = jc.gof.cramer_von_mises(fit, u, replicates=19)
    close(test.statistic, np.sum((jc.measures.empirical_copula(u, u) - fit.model.cdf(u)) ** 2), rtol=1e-9)
    assert 0 < test.pvalue <= 1

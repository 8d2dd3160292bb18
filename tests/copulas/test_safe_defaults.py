"""Cases in which a default once gave a wrong number without a word."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from tests.risk.test_forecast import NORMAL, series
from tests.support import KEY, close, plain_forecast


@pytest.mark.parametrize("rotation", [0, 90])
def test_tail_calibration_follows_the_sign(rotation):
    model = jc.TailEstimator("clayton", rotation).fit(jc.Clayton(3.0, rotation=90).sample(KEY, 500)).model
    assert model.rotation == 90 and 2 < model.theta < 6


def test_a_pair_that_knows_its_columns_can_be_rebuilt():
    theta, rebuild = jc.parameters(jc.Gaussian(0.5).named(("a", "b")))
    assert rebuild(theta).rho == 0.5


def test_a_probability_of_one_is_the_nearest_number_below_it():
    u = jax.scipy.special.ndtr(jnp.array([9.0, 8.5]))
    z = np.full(2, stats.norm.isf(2.0**-53))
    close(
        jc.Gaussian(0.5).logpdf(u),
        stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf(z) - 2 * stats.norm.logpdf(z[0]),
        rtol=1e-9,
    )


def test_crossed_intervals_give_nan_under_jit():
    density = jax.jit(lambda upper, lower: jc.Frank(3.0).logpdf(jc.Intervals(upper, lower)))
    assert np.isnan(density(jnp.array([[0.2, 0.6]]), jnp.array([[0.4, 0.5]]))).all()


def test_a_multivariate_copula_keeps_its_names_on_a_device():
    u = jc.pseudo_obs(series())
    model = jc.MultivariateEstimator().fit(u).model
    close(jax.device_put(model).logpdf(u[["c", "a", "b"]]), model.logpdf(u), rtol=1e-12)


def test_a_kernel_of_counts_finds_the_dependence_behind_them():
    counts = stats.poisson(1).ppf(jc.Gaussian(0.7).sample(KEY, 1000))
    u = jc.pseudo_obs(counts, discrete=[0, 1])
    fit = jc.KernelEstimator().fit(u)
    close(fit.model.kendall_tau(), jc.Gaussian(0.7).kendall_tau(), atol=0.06)
    close(fit.loglik, jc.Gaussian(0.7).logpdf(u).sum(), rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*ignores shocks")
def test_an_own_estimator_that_takes_gaps_sees_them():
    class Counting(jc.CopulaEstimator):
        takes_gaps = honours_weights = True

        def fit_one(self, sample):
            return jc.Fit(jc.MultivariateGaussian(jnp.eye(3)), 0 * sample.nobs, sample.nobs, 0)

    returns = series()[:300].assign(b=series().b.mask(np.arange(520) % 3 == 1))
    assert plain_forecast(returns, Counting(), NORMAL, window=300, missing="pairwise").copulas.nobs.tolist() == [200]


@pytest.mark.parametrize(
    "spelled", [lambda days: days.tz_localize("Asia/Tokyo"), lambda days: days.to_period("D"), lambda days: days.date]
)
def test_extend_reads_dates_however_they_are_spelled(spelled):
    other = series().set_axis(pd.Index(spelled(series().index)))
    expected = plain_forecast(series(), "historical").var
    for first, later in ((series(), other), (other, series())):
        close(plain_forecast(first[:510], "historical").extend(later).var, expected, rtol=1e-12)


def test_work_beyond_the_memory_is_refused_with_an_estimate():
    with pytest.raises(ValueError, match="would need about"):
        jc.bootstrap(0, jc.SequentialEstimator(jc.Frank(1.0)), jc.Frank(1.0).sample(KEY, 50), 10**11)
    margins = NORMAL.fit(series()).model
    with pytest.raises(ValueError, match="would need about"):
        jc.simulate_returns(margins, jc.MultivariateGaussian(np.eye(3)), series(), draws=10**8, horizon=999, paths=True)


@pytest.mark.slow
def test_the_draws_of_a_discrete_fit_follow_the_fitted_law(tmp_path):
    edges = [jc.Edge((0, 1), (), jc.Clayton(4.0)), jc.Edge((1, 2), (), jc.Clayton(4.0))]
    truth = jc.Vine.from_edges([*edges, jc.Edge((0, 2), (1,), jc.Clayton(3.0, rotation=90))])
    u = jc.pseudo_obs(np.asarray(truth.sample(KEY, 1000)) > 0.5, discrete=[0, 1, 2])
    jc.save(jc.VineEstimator(jc.ParametricEstimator("frank")).fit(u).model, tmp_path / "vine.json")
    model = jc.load(tmp_path / "vine.json")
    cells = np.unique(u.side_by_side(), axis=0)
    upper, lower = np.split(cells, 2, axis=1)
    upper = np.where(upper > 0.99, 1, upper)
    expected = np.exp(model.logpdf(jc.Intervals(upper, lower))) * np.prod(upper - lower, axis=1)
    drawn = np.asarray(model.sample(KEY, 100_000))[:, None]
    close(np.all((drawn > lower) & (drawn <= upper), axis=2).mean(axis=0), expected, atol=0.004)

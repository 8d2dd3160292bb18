"""Pairs on discrete data. The reference values are mpmath's."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxcop as jc
from jaxcop.runtime.route import Route, following
from tests.support import KEY, close, pair, reference

GAUSSIAN = jc.ParametricEstimator("gaussian")
TABLE = pd.DataFrame(
    {
        "size": [0.3, -1.0, 0.5, 2.0, np.nan],
        "grade": pd.Categorical(["low", "high", "low", None, "mid"], ["low", "mid", "high"], ordered=True),
        "claim": [0.0, 3.0, 0.0, -1.0, 2.0],
    }
)


def cut(latent, cdfs):
    """Give the intervals of latent uniforms under known margins. None leaves a column continuous."""
    upper, lower = np.array(latent), np.array(latent)
    for j, cdf in enumerate(cdfs):
        if cdf is not None:
            level = np.searchsorted(cdf, upper[..., j])
            upper[..., j], lower[..., j] = np.take(cdf, level), np.take([0, *cdf], level)
    return jc.Intervals(upper, lower)


def binary_samples(count, n=400):
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (count, n))
    return z > [0.5, -0.3]


def test_pseudo_obs_counts_values_up_to_and_below_each_one_also_under_jit():
    options = {"discrete": [1], "zero_inflated": [2], "missing": "keep"}
    u = jc.pseudo_obs(TABLE, discrete="grade", zero_inflated="claim", missing="keep")
    upper = np.array([[2, 1, 3, 4, np.nan], [2, 4, 2, np.nan, 3], [3, 5, 3, 1, 4]]).T / [5, 5, 6]
    lower = np.array([[2, 1, 3, 4, np.nan], [0, 3, 0, np.nan, 2], [1, 5, 1, 1, 4]]).T / [5, 5, 6]
    assert list(u.lower) == list(TABLE)
    np.testing.assert_allclose(u.side_by_side(), np.c_[upper, lower])
    x = TABLE.assign(grade=[0, 2, 0, np.nan, 1]).to_numpy()
    np.testing.assert_allclose(jax.jit(lambda x: jc.pseudo_obs(x, **options))(x).side_by_side(), np.c_[upper, lower])


@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.5, 0.999])
def test_the_direct_cdfs_equal_integrals_of_conditional_laws(rho):
    points = np.array([[0.3, 0.8], [0.3, 0.3], [0.3, 0.7], [0.3, 0.3001], [1e-4, 0.02], [0.999, 0.9]])
    u, v = (jc.Probability.of(column) for column in points.T)

    def integral(df, u, v):
        y = special.stdtrit(df, v)

        def conditional(s):
            x = special.stdtrit(df, s)
            return special.stdtr(df + 1, (y - rho * x) / np.sqrt((df + x * x) * (1 - rho**2) / (df + 1)))

        return integrate.quad(conditional, 0, u, epsabs=1e-13, epsrel=1e-13, limit=200)[0]

    quick = jax.jit(lambda model: model._quick_cdf(u, v))
    close(quick(jc.Gaussian(rho)), [integral(1e15, *point) for point in points], atol=1e-10)
    close(quick(jc.StudentT(rho, 2.5)), [integral(2.5, *point) for point in points], atol=1e-10)


def check_cells(cases):
    points = np.array([reference("discrete")["pairs"]["points"][case["types"]] for case in cases])
    u = jc.Intervals(points[..., :2], points[..., 2:])
    models = jc.stack(pair(case["family"], case["parameters"], case["rotation"]) for case in cases)
    for name in ("logpdf", "hfunc1", "hfunc2"):
        close(getattr(models, name)(u), [case[name] for case in cases], atol=1e-8)


def test_ordinary_narrow_and_tail_cells_of_a_rotated_pair():
    check_cells([case for case in reference("discrete")["pairs"]["cases"] if case["family"] == "clayton"])


@pytest.mark.slow
def test_the_cells_of_every_family():
    check_cells(reference("discrete")["pairs"]["cases"])


@pytest.mark.slow
@pytest.mark.parametrize("family", sorted({fit["family"] for fit in reference("discrete")["pair_fits"]["fits"]}))
def test_fits_reach_the_reference_optima(family):
    stored = reference("discrete")["pair_fits"]
    for case in (case for case in stored["fits"] if case["family"] == family):
        cdfs = [cdf if kind == "d" else None for cdf, kind in zip(stored["cdfs"], case["types"], strict=True)]
        fit = jc.ParametricEstimator(family).fit(cut(stored["latent"], cdfs))
        assert fit.loglik >= (case["loglik"] - 1e-4 if case["interior"] else case["pyvinecopulib"]["loglik"] - 1e-2)


def test_binary_data_give_the_tetrachoric_correlation():
    x = binary_samples(1)[0]
    shares = 1 - x.mean(axis=0)
    both = np.mean(~x.any(axis=1))

    def excess(rho):
        a, b = special.ndtri(shares)
        inner = integrate.quad(lambda z: stats.norm.pdf(z) * special.ndtr((b - rho * z) / np.sqrt(1 - rho**2)), -9, a)
        return inner[0] - both

    u = jc.Intervals(np.where(x, 1, shares), np.where(x, shares, 0))
    close(GAUSSIAN.fit(u).model.rho, optimize.brentq(excess, 0, 0.95), atol=1e-7)


@pytest.mark.slow
@pytest.mark.optimised
def test_intervals_for_a_latent_correlation_cover_it_and_match_the_bootstrap():
    u = jc.pseudo_obs(binary_samples(1000), discrete=[0, 1])
    fits = GAUSSIAN.fit(u)
    cov = jc.covariance(fits, u)
    lower, upper = cov.interval()[:, 0].T
    close(np.mean(cov.estimate), 0.6, atol=0.015)
    assert 0.93 <= np.mean((lower < 0.6) & (upper > 0.6)) <= 0.97
    for method in ("nonparametric", "parametric"):
        close(jc.bootstrap(KEY, GAUSSIAN, u[0], 400, method).stderr, cov.stderr[0], rtol=0.15)


@pytest.mark.slow
def test_a_mixture_reaches_the_maximum_on_both_routes_and_in_float32():
    truth = jc.Mixture([jc.Clayton(4.0), jc.Frank(-3.0)], [0.6, 0.4])
    u = cut(truth.sample(KEY, 2000), [[0.1, 0.3, 0.5, 0.8, 1], [0.15, 0.4, 0.7, 0.9, 1]])
    estimator = jc.MixtureEstimator(("clayton", "frank"), starts=2, penalty=0)
    fit = estimator.fit(u)
    loss = jax.jit(lambda x: -jc.Mixture([jc.Clayton(x[0]), jc.Frank(x[1])], [x[2], 1 - x[2]]).logpdf(u).sum())
    direct = optimize.minimize(loss, [4, -3, 0.6], method="Nelder-Mead", options={"fatol": 1e-8, "xatol": 1e-6})
    close(fit.loglik, -direct.fun, atol=1e-6)
    expected = GAUSSIAN.fit(u).model.rho
    close(GAUSSIAN.fit(jax.tree.map(np.float32, u)).model.rho, expected, atol=1e-3)
    with following(Route.WIDE):
        close(GAUSSIAN.fit(u).model.rho, expected, atol=1e-8)


SOME = jc.pseudo_obs(binary_samples(1, 50)[0], discrete=[0, 1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: GAUSSIAN.fit(jc.Intervals(SOME.lower, SOME.upper)), "lower exceeds upper at row 0"),
        (lambda: GAUSSIAN.fit(jc.Intervals(SOME.upper, SOME.lower[1:])), "one shape"),
        (lambda: GAUSSIAN.fit(SOME[:, [0, 0]]), "perfectly dependent"),
        (lambda: jc.ParametricEstimator("frank", method="itau").fit(SOME), 'method="mle"'),
        (lambda: jc.BernsteinEstimator(4).fit(SOME), "mixture or kernel pairs"),
        (lambda: jc.MultivariateEstimator().fit(SOME), "mixture or kernel pairs"),
        (lambda: jc.Frank(2.0).cdf(SOME), "left limits"),
        (lambda: jc.kendall_tau(SOME), "left limits"),
        (lambda: jc.pseudo_obs(TABLE, discrete=[1]), "2 NaN"),
        (lambda: jc.pseudo_obs(TABLE, discrete=[False, True, False]), "not by a mask"),
        (lambda: jc.pseudo_obs(TABLE.assign(grade=pd.Categorical(list("abcab"))), discrete=[1]), "ordered=True"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_wide_route_integrates_the_same_tiny_cells_as_the_looped_one():
    rng = np.random.default_rng(0)
    lower = rng.uniform(0.01, 0.8, (50, 2))
    lower[::3] = 0.01, 0.9
    cells = jc.Intervals(lower + rng.uniform(1e-4, 0.05, lower.shape), lower)

    def logs_by(route):
        with following(route):
            return jax.jit(jax.vmap(lambda theta: jc.Gumbel(theta).logpdf(cells)))(np.array([1.1, 6.0]))

    looped = logs_by(Route.LOOP)
    assert looped.min() < -15
    close(logs_by(Route.WIDE), looped, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "transform"), [("student", lambda function: function), ("clayton", jax.grad)])
def test_a_wide_batch_finds_the_looped_optima_and_their_gradients(family, transform):
    cells = cut(jc.stack([jc.Gumbel(1.5), jc.Gumbel(6.0)]).sample(KEY, 200), [np.arange(1, 9) / 8] * 2)

    def estimate(weights, cells):
        return jc.ParametricEstimator(family, rotations=False).fit(cells, weights).padded_model.values[0]

    def found_by(route):
        with following(route):
            return jax.jit(jax.vmap(transform(estimate)))(np.ones((2, 200)), cells)

    close(found_by(Route.WIDE), found_by(Route.LOOP), atol=1e-6)

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.joint.table import families, smoothing
from jaxcop.joint.table.features import Tally
from jaxcop.joint.table.fitting import Wishes, fitted_margin
from tests.support import KEY, close

GAUSSIAN = jc.ParametricEstimator("gaussian")
FREE = (-np.inf, np.inf)
Z = np.random.default_rng(0).multivariate_normal([0, 0, 0], [[1, 0.7, -0.4], [0.7, 1, -0.5], [-0.4, -0.5, 1]], 500)
PLAIN = pd.DataFrame({"x": 3 + 2 * Z[:, 0], "y": np.exp(Z[:, 1])})
LEVELS = ["low", "mid", "high"]
MESSY = pd.DataFrame(
    {
        "claim": np.maximum(Z[:, 0], 0) ** 2,
        "grade": pd.Categorical.from_codes(np.digitize(Z[:, 1], [-0.5, 0.8]), LEVELS, ordered=True),
        "visits": stats.poisson(6).ppf(special.ndtr(Z[:, 2])).astype("int16"),
    }
)


@pytest.mark.parametrize("law", [stats.gamma(0.6, scale=1e4), stats.t(2.5, 1, 1e-3), stats.beta(2, 0.8)])
def test_a_given_law_is_tabulated_closely(law):
    margin, p = families.tabulated(law), np.array([1e-6, 0.013, 0.4, 0.77, 0.9999])
    x = law.ppf(p)
    close(margin.interval(x)[0], p, rtol=1e-6)
    close(margin.log_density(x), law.logpdf(x), atol=1e-4)
    close(margin.quantile(p), x, rtol=1e-6)


@pytest.mark.parametrize(
    ("law", "name"),
    [
        (stats.lognorm(0.8, scale=3e5), "lognorm"),
        (stats.t(3, -2), "t"),
        (stats.beta(2, 5), "beta"),
        (stats.expon(), "expon"),
    ],
)
def test_margins_are_near_the_truth_and_are_densities(law, name):
    x = law.rvs(2000, random_state=1)
    bounds = law.support()
    chosen = families.best_family(x, bounds)
    assert chosen.description.startswith(name + "(")
    fresh = law.ppf((np.arange(4000) + 0.5) / 4000)
    smooth = smoothing.kernel(x, bounds)
    for margin, loss in ((chosen, 0.003), (smooth, 0.02), (smoothing.with_pareto_tails(smooth, x), 0.02)):
        assert -1e-3 < np.mean(law.logpdf(fresh) - margin.log_density(fresh)) < loss
        edges = margin.quantile(np.linspace(0.001, 0.999, 5000))
        close(np.sum(np.exp(margin.log_density((edges[1:] + edges[:-1]) / 2)) * np.diff(edges)), 0.998, atol=1e-3)
        assert bounds[0] <= margin.quantile(np.array(1e-12)) < margin.quantile(np.array(1 - 1e-12)) <= bounds[1]
    close(smoothing.empirical(x, bounds).interval(x)[0], stats.rankdata(x) / 2001, atol=1e-12)


def test_pareto_tails_reach_beyond_the_data():
    law = stats.t(3)
    x = law.rvs(20_000, random_state=0)
    margin = smoothing.with_pareto_tails(smoothing.kernel(x, FREE), x)
    close(margin.quantile(np.array([1e-5, 1 - 1e-5])), law.ppf([1e-5, 1 - 1e-5]), rtol=0.4)


def test_counts_choose_their_family_or_are_smoothed():
    law = stats.nbinom(3, 0.2)
    x = law.rvs(2000, random_state=0).astype(float)
    counts, visits = (Tally.of(own, np.ones(len(own))) for own in (x, MESSY.visits.to_numpy(float)))
    assert families.best_count_family(counts, FREE).description.startswith("nbinom")
    assert families.best_count_family(visits, FREE).description.startswith("poisson")
    grid = np.arange(200.0)
    chances = [
        np.exp(own.log_density(grid)) for own in (fitted_margin(counts, Wishes()), smoothing.frequencies(counts))
    ]
    close(chances[0].sum(), 1, atol=1e-3)
    assert np.abs(chances[0] - law.pmf(grid)).sum() < 0.7 * np.abs(chances[1] - law.pmf(grid)).sum()


def test_conditional_laws_equal_the_normal_closed_forms(tmp_path):
    margins = {"x": stats.norm(3, 2), "y": stats.lognorm(1)}
    fit = jc.DistributionEstimator(GAUSSIAN, margins).fit(PLAIN)
    model, rho = fit.model, float(fit.model.copula.rho)
    given = pd.DataFrame({"other": "text", "x": [-3.0, 3.5, 8.0]}, list("abc"))
    mean, sd = rho * (given.x.to_numpy() - 3) / 2, np.sqrt(1 - rho**2)
    quantiles = model.conditional_quantile("y", [0.01, 0.5, 0.9], given)
    close(np.log(quantiles), stats.norm(mean[:, None], sd).ppf([0.01, 0.5, 0.9]), atol=1e-3)
    close(model.conditional_cdf("y", quantiles[0.9][::-1], given), 0.9, atol=1e-9)
    close(model.conditional_mean("y", given), np.exp(mean + sd**2 / 2), rtol=1e-3)
    expected = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).logpdf(Z[:, :2]) - np.log(2 * PLAIN.y)
    close(model.logpdf(PLAIN[["y", "x"]]), expected, atol=1e-5)
    close(fit.loglik, expected.sum(), atol=1e-3)
    jc.save(model, tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json").sample(KEY, 5).equals(model.sample(KEY, 5))


def test_large_whole_numbers_are_drawn_anew():
    table = PLAIN.assign(y=(1e6 * PLAIN.y).astype(int))
    drawn = jc.DistributionEstimator(GAUSSIAN).fit(table).model.sample(KEY, 5)
    assert drawn.dtypes.equals(table.dtypes) and not drawn.y.isin(table.y).any()


@pytest.mark.slow
def test_a_messy_table_comes_back_with_its_types_and_its_own_conditional_laws(tmp_path):
    table = MESSY.assign(visits=MESSY.visits.astype("Int16").mask(MESSY.index < 50))
    model = jc.DistributionEstimator(jc.VineEstimator(GAUSSIAN)).fit(table).model
    jc.save(model, tmp_path / "model.json")
    drawn = jc.load(tmp_path / "model.json").sample(KEY, 40_000)
    assert drawn.dtypes.equals(table.dtypes) and drawn.claim.min() == 0
    close(np.mean(drawn.claim == 0), np.mean(table.claim == 0), atol=0.01)
    close(drawn.grade.value_counts(True, False), table.grade.value_counts(True, False), atol=0.01)
    some = drawn[(drawn.grade == "mid") & (drawn.visits == 5)]
    given = {"grade": "mid", "visits": 5}
    close(
        [model.conditional_cdf("claim", c, given)[0] for c in (0, 1)],
        [np.mean(some.claim <= c) for c in (0, 1)],
        atol=0.03,
    )
    close(model.conditional_mean("claim", given), some.claim.mean(), rtol=0.1)
    some = drawn[(drawn.claim == 0) & (drawn.visits == 5)]
    close(model.conditional_cdf("grade", "low", some[:1]), np.mean(some.grade == "low"), atol=0.03)
    assert model.conditional_quantile("grade", [0.05, 0.999], some[:1]).iloc[0].tolist() == ["low", "high"]


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (PLAIN.assign(y=1.0), {}, "2 columns that are not constant"),
        (PLAIN.assign(y=[[1]] * 500), {}, "'y' holds lists"),
        (PLAIN.assign(y=PLAIN.y > 1), {"tails": "y"}, "'y'.*categories"),
        (PLAIN, {"tails": "y", "bounds": {"y": (0, 99)}}, "'y'.*no tail"),
        (PLAIN, {"discrete": {"z"}}, "names the column 'z'"),
        (PLAIN, {"discrete": "y", "continuous": "y"}, "both"),
        (PLAIN, {"bounds": {"x": (0, None)}}, "'x'.*beyond the bounds"),
        (PLAIN, {"margins": {"x": stats.expon()}}, "rules out"),
        (PLAIN, {"tails": ["z"]}, "names the column 'z'"),
        (PLAIN, {"margins": "kde"}, "'kernel'"),
    ],
)
def test_bad_input_is_refused(table, options, cause):
    with pytest.raises(ValueError, match=cause):
        jc.DistributionEstimator(GAUSSIAN, **options).fit(table)


def test_a_poor_margin_is_warned_of_and_a_traced_fit_is_refused():
    with pytest.warns(jc.JaxcopWarning, match="fits column 'x' poorly"):
        jc.DistributionEstimator(GAUSSIAN, {"x": stats.norm(0, 3)}).fit(PLAIN)
    with pytest.raises(ValueError, match="traced"):
        jax.jit(jc.DistributionEstimator(GAUSSIAN).fit)(Z)

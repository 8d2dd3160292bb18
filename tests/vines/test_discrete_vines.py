"""Vines on discrete data, and on data with gaps."""

import itertools

import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats

import jaxcop as jc
from tests.support import KEY, close, pair, reference

pytestmark = pytest.mark.slow
GAUSSIAN = jc.ParametricEstimator("gaussian")
PATH = jc.Structure.dvine([0, 1, 2])
TRUTH = jc.Vine.from_edges(
    [(*label, jc.Gaussian(rho)) for label, rho in zip(PATH.edges(), (0.7, -0.6, 0.5), strict=True)]
)


def intervals(x, cdfs):
    upper, lower = np.array(x, float), np.array(x, float)
    for j, cdf in enumerate(cdfs):
        if cdf is not None:
            level = upper[:, j].astype(int)
            upper[:, j], lower[:, j] = np.take(cdf, level), np.take([0, *cdf], level)
    return jc.Intervals(upper, lower)


def stored_vine(case):
    edges = [(e["pair"], e["given"], pair(e["family"], e["parameters"], e["rotation"])) for e in case["edges"]]
    return jc.Vine.from_edges(edges)


def check_draws(vine, cdfs, pmf=None):
    shape = [len(cdf) for cdf in cdfs]
    cells = intervals(list(itertools.product(*map(range, shape))), cdfs)
    found = vine.pdf(cells) * np.prod(cells.upper - cells.lower, axis=1)
    close(found.sum(), 1, atol=1e-10)
    if pmf is not None:
        close(found, pmf, atol=1e-10)
    drawn = vine.sample_like(KEY, 30_000, cells)
    levels = [np.searchsorted(cdf, drawn.upper[:, j] - 1e-9) for j, cdf in enumerate(cdfs)]
    counts = np.bincount(np.ravel_multi_index(levels, shape), minlength=len(found))
    common = found > 2e-4
    merged = [np.r_[part[common], part[~common].sum() + 1e-9] for part in (counts, 30_000 * np.asarray(found))]
    assert stats.chisquare(*merged).pvalue > 1e-3
    return drawn


def test_draws_follow_the_likelihood_and_their_transform_is_independent():
    drawn = check_draws(TRUTH, [[0.3, 0.8, 1], [0.6, 1], [0.2, 0.5, 1]])
    w = np.asarray(TRUTH.rosenblatt(drawn[:5000], 1))
    assert min(stats.kstest(column, "uniform").pvalue for column in w.T) > 1e-3
    close(np.corrcoef(w.T), np.eye(3), atol=0.05)


@pytest.mark.parametrize("case", reference("discrete")["vines"], ids=lambda case: case["types"])
def test_reference_vines(case):
    vine = stored_vine(case)
    u = intervals(case["x"], case["cdfs"])
    close(vine.logpdf(u)[:20], case["logpdf"], atol=1e-7)
    close(vine.logpdf(u).sum(), case["loglik"], atol=1e-6)
    assert np.asarray(vine.structure.order).tolist() == case["rosenblatt_order"]
    close(vine.rosenblatt(u)[:20].side_by_side(), np.c_[case["rosenblatt_upper"], case["rosenblatt_lower"]], atol=1e-7)
    fit = jc.SequentialEstimator(vine).fit(u)
    gain = fit.loglik - case["sequential"]["loglik"]
    # The peer, whose refit this is, stops a Tawn pair at theta = 7.
    is_beyond_the_peer = any(edge.copula.name == "tawn" and edge.copula.theta > 7 for edge in fit.model.edges())
    assert gain > 0 if is_beyond_the_peer else abs(gain) < 1e-2
    if "pmf" in case:
        check_draws(vine, case["cdfs"], case["pmf"])


@pytest.mark.parametrize("case", reference("discrete")["vines"], ids=lambda case: case["types"])
def test_reference_selections(case):
    selected = case["selected"]
    estimator = jc.ParametricEstimator(("independence", *selected["families"][1:]), criterion="aic")
    fit = jc.VineEstimator(estimator).fit(intervals(case["x"], case["cdfs"]))

    def choices(vine):
        return {(frozenset(edge.pair), frozenset(edge.given), edge.copula.name) for edge in vine.edges()}

    assert choices(fit.model) == choices(stored_vine(selected))
    close(fit.loglik, selected["loglik"], atol=1e-2)


def test_a_floored_cell_is_warned_of_and_float32_goes_beyond_its_own_floor():
    cells = intervals([[0, 2, 0], [1, 1, 1]], [[0.01, 0.99, 1]] * 3)
    of_two = cells[:, :2]

    def models(rho):
        last = jc.Vine.from_edges([((0, 1), (), jc.Gaussian(rho)), ((1, 2), (), jc.Gaussian(0.1))])
        return (jc.Gaussian(rho), of_two), (last, cells)

    for model, u in models(0.999):
        with pytest.warns(UserWarning, match=r"At 1 point.* floored"):
            model.logpdf(u)
    for model, u in models(0.9):
        exact = model.logpdf(u)
        assert exact[0] + np.log(0.01) < np.log(1e-12)
        close(model.logpdf(jc.Intervals(*map(np.float32, u))), exact, atol=1e-3)


def test_a_mixed_vine_is_fitted_as_the_peer_fits_it_and_goes_both_ways():
    x = np.array(TRUTH.sample(KEY, 500))
    x[:, 1] = np.floor(4 * x[:, 1] ** 2)
    u = jc.pseudo_obs(x, discrete=[1])
    fit = jc.VineEstimator(GAUSSIAN, PATH).fit(u)
    peer = pv.Vinecop.from_json(jc.to_pyvinecopulib(fit.model, discrete=[1]))
    table = np.asfortranarray(u.side_by_side())
    close(peer.loglik(table), fit.loglik, atol=1e-5)
    peer.fit(table)
    close(jc.from_pyvinecopulib(peer).logpdf(u).sum(), fit.loglik, atol=1e-3)


def test_covariance_and_a_joint_fit_with_zeros_counts_and_gaps():
    x = np.array(jc.stack([TRUTH] * 300).sample(KEY, 400))
    x[..., 0] = np.maximum(x[..., 0] - 0.4, 0)
    x[..., 2] = np.floor(5 * x[..., 2])
    x[:, :150, 1] = np.nan
    u = jc.pseudo_obs(x, discrete=[2], zero_inflated=[0], missing="keep")
    fits = jc.VineEstimator(GAUSSIAN, PATH, missing="pairwise").fit(u)
    cov = jc.covariance(fits, u)
    close(np.mean(cov.estimate, axis=0), [0.7, -0.6, 0.5], atol=0.02)
    close(np.mean(cov.stderr, axis=0), np.std(cov.estimate, axis=0), rtol=0.12)
    whole = jc.pseudo_obs(x[0, 150:], discrete=[2], zero_inflated=[0])
    joint = jc.JointEstimator(TRUTH).fit(whole)
    assert joint.converged and 0 < joint.loglik - jc.SequentialEstimator(TRUTH).fit(whole).loglik < 1


def test_each_edge_uses_the_rows_that_it_has():
    x = np.array(TRUTH.sample(KEY, 500))
    x[:100, 0] = np.nan
    x[450:, 2] = np.nan
    u = np.asarray(jc.pseudo_obs(x, missing="keep"))
    estimator = jc.VineEstimator(GAUSSIAN, PATH, missing="pairwise")
    first, second = GAUSSIAN.fit(u[100:, :2]), GAUSSIAN.fit(u[:450, 1:])
    passed_on = np.c_[first.model.hfunc2(u[100:450, :2]), second.model.hfunc1(u[100:450, 1:])]
    expected = [edge.model.rho for edge in (first, second, GAUSSIAN.fit(passed_on))]
    close(jc.parameters(estimator.fit(u).model)[0], expected, rtol=1e-6)
    x[100:, 2] = np.nan
    with pytest.warns(jc.JaxcopWarning, match="Only 0 rows are complete"):
        apart = estimator.fit(jc.pseudo_obs(x, missing="keep"))
    assert [edge.copula.name for edge in apart.model.edges()] == ["gaussian", "gaussian", "independence"]
    with pytest.raises(ValueError, match="NaN"):
        jc.VineEstimator(GAUSSIAN).fit(u)


@pytest.mark.optimised
def test_the_bootstrap_keeps_the_gaps():
    x = np.array(jc.Gaussian(0.6).sample(KEY, 500))
    x[:300, 0] = np.nan
    u = jc.pseudo_obs(x, missing="keep")
    estimator = jc.VineEstimator(GAUSSIAN, jc.Structure.dvine([0, 1]), missing="pairwise")
    for method in ("nonparametric", "parametric"):
        found = jc.bootstrap(KEY, estimator, u, 400, method)
        close(found.stderr, (1 - found.estimate**2) / np.sqrt(200), rtol=0.2)

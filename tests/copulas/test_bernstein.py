from itertools import pairwise

import jax
import numpy as np
import pytest
import quadprog
from scipy import optimize, stats

import jaxcop as jc
from jaxcop.copulas.bernstein.dynamic import arma_forecast
from jaxcop.copulas.bernstein.grid_size import Rule, penalized_grid
from jaxcop.copulas.bernstein.smooth import roughness
from jaxcop.dependence.statistic import sample_statistic
from tests.support import KEY, close, reference, small_sample, square_rule

REFERENCE = reference("bernstein")
RANKS = np.array(REFERENCE["ranks"]) / 47
LOPSIDED = np.array([[3, 1, 0, 0], [0, 0, 1, 3], [0, 2, 2, 0]]) / 12


def assert_uniform(model):
    table = np.asarray(model.table)
    assert table.min() >= 0
    for j, size in enumerate(table.shape):
        close(np.moveaxis(table, j, 0).reshape(size, -1).sum(axis=1), 1 / size, atol=1e-12)


def cell_densities(m, u):
    return stats.beta.pdf(u[None], np.arange(m)[:, None] + 1, m - np.arange(m)[:, None])


@pytest.mark.parametrize("case", REFERENCE["tables"], ids=lambda case: f"m{case['m']}d{case['d']}")
def test_projection_and_values_match_the_reference(case):
    model = jc.BernsteinEstimator(case["m"]).fit(RANKS[:, : case["d"]]).model
    close(model.table, case["projected"], atol=1e-13)
    points = REFERENCE["points" if case["d"] == 2 else "points3"]
    is_pair = case["d"] == 2
    for name in ("pdf", "cdf", *["hfunc1", "hfunc2"] * is_pair):
        close(getattr(model, name)(points), case[name], atol=1e-12)
    for name in ["kendall_tau", "spearman_rho"] * is_pair:
        close(getattr(model, name)(), case[name], atol=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_empirical_copulas_match_the_reference(dim):
    u, points, expected = (
        RANKS[:, :dim],
        REFERENCE["points" if dim == 2 else "points3"],
        REFERENCE["empirical"][f"cdf{dim}"],
    )
    close(jc.measures.empirical_copula(u, points), expected["none"], atol=1e-12)
    close(jc.Bernstein.empirical(u).cdf(points), expected["beta"], atol=1e-12)
    close(jc.Checkerboard.empirical(u).cdf(points), expected["checkerboard"], atol=1e-12)
    if dim == 2:
        densities = np.array(REFERENCE["empirical"]["beta_pdf2"], float)  # R gives none on the faces
        close(jc.BernsteinEstimator("n").fit(u).model.pdf(points)[densities > 0], densities[densities > 0], atol=1e-12)


def test_projection_is_the_exact_programme_on_an_uneven_grid_with_strong_dependence():
    u = np.asarray(jc.pseudo_obs(jc.Clayton(9.0, rotation=90).sample(KEY, 101)))
    counts = np.histogram2d(*u.T, bins=(np.arange(8) / 7 - 1e-12, np.arange(12) / 11 - 1e-12))[0].ravel() / 101
    sums = np.vstack([np.kron(np.eye(7), np.ones(11)), np.kron(np.ones(7), np.eye(11))[1:]])
    targets = np.r_[np.full(7, 1 / 7), np.full(10, 1 / 11), np.zeros(77)]
    exact = quadprog.solve_qp(np.eye(77), counts, np.vstack([sums, np.eye(77)]).T, targets, meq=17)[0]
    model = jc.BernsteinEstimator((7, 11)).fit(u).model
    close(model.table.ravel(), exact, atol=1e-12)
    close(model.cdf([[0.3, 1.0], [1.0, 0.8]]), [0.3, 0.8], atol=1e-12)


@pytest.mark.parametrize("kind", [jc.Bernstein, jc.Checkerboard])
def test_concordance_and_draws_agree_with_quadrature_on_an_asymmetric_table(kind):
    model, grid = kind(LOPSIDED), (np.arange(240) + 0.5) / 240
    points, weights = (
        square_rule() if kind is jc.Bernstein else (np.dstack(np.meshgrid(grid, grid)).reshape(-1, 2), 240.0**-2)
    )
    cdf = np.asarray(model.cdf(points))
    close(model.kendall_tau(), 4 * np.sum(weights * cdf * model.pdf(points)) - 1, atol=1e-12)
    close(model.spearman_rho(), 12 * np.sum(weights * cdf) - 3, atol=1e-12)
    at = np.array([[0.2, 0.7], [0.7, 0.2], [0.5, 0.4]])
    close(jc.measures.empirical_copula(model.sample(KEY, 40_000), at), model.cdf(at), atol=0.007)
    close(model.flip().hfunc1(at[:, ::-1]), model.hfunc2(at), atol=1e-14)


def test_a_fine_grid_is_stable_and_has_no_floor():
    model = jc.Bernstein(np.eye(200) / 200)
    logs = stats.beta.logpdf(np.array([[0.001], [0.999]]), np.arange(200) + 1, 200 - np.arange(200)).sum(axis=0)
    close(model.logpdf([0.001, 0.999]), np.logaddexp.reduce(logs) - np.log(200), rtol=1e-11)
    u = np.array([[0.3, 0.35], [1e-9, 0.01], [0.9, 0.8]])
    close(model.hinv1(np.c_[u[:, 0], model.hfunc1(u)]), u[:, 1], rtol=1e-9)


def test_the_empirical_beta_copula_works_in_twenty_dimensions():
    x = np.random.default_rng(0).normal(size=(60, 20)).cumsum(axis=1)
    model, ranks = jc.Bernstein.empirical(x), stats.rankdata(x, axis=0)
    u = np.asarray(model.sample(KEY, 60))
    close(model.pdf(u[:3]), stats.beta.pdf(u[:3, None], ranks, 61 - ranks).prod(axis=2).mean(axis=1), rtol=1e-10)
    close(model.inverse_rosenblatt(model.rosenblatt(u)), u, atol=1e-9)
    with pytest.raises(ValueError, match="limit is 16,777,216"):
        jc.BernsteinEstimator(5).fit(ranks / 61)


def test_approximation_converges_to_the_copula():
    errors = [
        jc.measures.average_squared_error(jc.Bernstein.approximating(jc.Frank(-5.0), m), jc.Frank(-5.0))
        for m in (5, 10)
    ]
    assert errors[1] < errors[0] / 3 < 1e-3


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from SciPy 1.14's own search
def test_em_reaches_the_constrained_maximum_and_smoothing_beats_it_out_of_sample():
    truth = jc.Frank(4.0)
    u = np.asarray(jc.pseudo_obs(truth.sample(KEY, 300)))
    fits = {method: jc.BernsteinEstimator(7, method).fit(u) for method in ("histogram", "pfeifer", "em", "smooth")}
    for fit in fits.values():
        assert fit.converged
        assert_uniform(fit.model)
    basis = (cell_densities(7, u[:, 0])[:, None] * cell_densities(7, u[:, 1])[None]).reshape(49, -1)
    sums = np.vstack([np.kron(np.eye(7), np.ones(7)), np.kron(np.ones(7), np.eye(7))[1:]])
    direct = optimize.minimize(
        lambda p: (-np.log(p @ basis).mean(), -(basis / (p @ basis)).mean(axis=1)),
        np.full(49, 1 / 49),
        jac=True,
        method="SLSQP",
        bounds=[(1e-12, 1)] * 49,
        constraints=optimize.LinearConstraint(sums, 1 / 7, 1 / 7),
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    close(fits["em"].loglik, -300 * direct.fun, atol=5e-3)
    errors = {method: jc.measures.integrated_squared_error(fit.model, truth) for method, fit in fits.items()}
    assert errors["smooth"] < errors["em"] and 1 < fits["smooth"].n_parameters < 20


def test_roughness_is_the_integral_of_the_squared_second_derivatives():
    points, weights = square_rule(8)
    curvature = jax.jit(jax.vmap(jax.hessian(jc.Bernstein(LOPSIDED).pdf)))(points)
    form = LOPSIDED.ravel() @ roughness((3, 4), (3, 4), float) @ LOPSIDED.ravel()
    close(form, weights @ (curvature[:, 0, 0] ** 2 + curvature[:, 1, 1] ** 2), rtol=1e-9)


def test_cross_validation_leaves_each_row_out():
    u, (points, weights) = RANKS[:, :2], square_rule()

    def density(rows, at, m):
        cells = (rows * m).astype(int)
        return (cell_densities(m, at[:, 0])[cells[:, 0]] * cell_densities(m, at[:, 1])[cells[:, 1]]).mean(axis=0)

    def score(m):
        left_out = [density(np.delete(u, i, 0), u[i : i + 1], m) for i in range(len(u))]
        return weights @ density(u, points, m) ** 2 - 2 * np.mean(left_out)

    expected = [score(m) for m in range(2, 13)]
    close(sample_statistic(Rule.scores, Rule("lscv", max_m=12), u, None), expected, atol=1e-11)
    assert jc.BernsteinEstimator(max_m=12).fit(u).model.shape == (2 + np.argmin(expected),) * 2


def test_penalized_grid_gives_the_thesis_table_5_11():
    assert penalized_grid(np.array([0.5999, 0.6404, 0.6376, 0.6351, 0.6330, 0.6311]), 1832, 3).tolist() == [
        14,
        15,
        15,
        15,
        15,
        15,
    ]
    u = small_sample()
    taus, rhos = (
        np.array([f(u[:, i], u[:, j])[0] for i, j in ((0, 1), (0, 2), (1, 2))])
        for f in (stats.kendalltau, stats.spearmanr)
    )
    assert jc.grid_size(u, "penalized-grid", "mean", "mean") == penalized_grid(np.abs(taus + rhos).mean() / 2, 500, 3)


def test_grid_sizes_differ_by_edge_and_by_replicate_in_one_call():
    u = np.stack([small_sample(), np.asarray(jc.pseudo_obs(np.random.default_rng(0).normal(size=(500, 3))))])
    fits = jc.VineEstimator(jc.BernsteinEstimator("aicc", max_m=12)).fit(u)
    sizes = [[edge.copula.shape[0] for edge in fit.model.edges()] for fit in fits]
    assert len(set(sizes[0])) > 1 and max(sizes[1]) < max(sizes[0])
    vine = jc.Vine.from_edges(fits[0].model.edges())
    close(vine.logpdf(u[0]).sum(), fits.loglik[0], rtol=1e-11)
    close(vine.inverse_rosenblatt(vine.rosenblatt(u[0])), u[0], atol=1e-10)


def test_the_weighted_local_copula_is_the_sum_of_its_parts():
    u, at = small_sample()[:, :2], np.array([[0.2, 0.3], [0.8, 0.7]])
    estimator = jc.LocalBernsteinEstimator("quadrant", at, [1, 3], max_m=20)
    inside = [(u <= 0.3).all(axis=1), (u >= 0.7).all(axis=1)]
    sizes = [int(penalized_grid(stats.kendalltau(*u[rows].T)[0], 500, 2)) for rows in inside]
    assert estimator.grid_sizes(u).tolist() == sizes and sizes[0] > sizes[1]
    parts, model = [jc.BernsteinEstimator(m).fit(u).model.pdf(at) for m in sizes], estimator.fit(u).model
    close(model.pdf(at), 0.25 * parts[0] + 0.75 * parts[1], rtol=1e-11)
    assert_uniform(model)
    near = np.linalg.norm(u - u[7], axis=1) <= np.ptp(u.sum(axis=1)) / 2
    assert jc.LocalBernsteinEstimator().grid_sizes(u)[7] == penalized_grid(stats.kendalltau(*u[near].T)[0], 500, 2)


def test_the_time_varying_grid_follows_the_latest_blocks():
    u = small_sample()[:498]
    series, forecast = jc.DynamicBernsteinEstimator().concordance(u)
    close(
        series[-1], max(abs(stats.kendalltau(u[-5:, i], u[-5:, j])[0]) for i, j in ((0, 1), (0, 2), (1, 2))), atol=1e-12
    )
    assert len(series) == 99 and jc.DynamicBernsteinEstimator().fit(u).model.shape[0] == penalized_grid(
        forecast, 498, 3
    )
    shocks, x = 0.05 * np.random.default_rng(1).normal(size=3000), [0.5]
    for before, shock in pairwise(shocks):
        x.append(0.5 + 0.8 * (x[-1] - 0.5) - 0.3 * before + shock)
    close(arma_forecast(np.array(x[:-1]), np.ones(2999, bool)), x[-1] - shocks[-1], atol=0.005)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[0.5, 0.1], [0.1, 0.3]], "uniform margins"),
        ([[0.6, -0.1], [-0.1, 0.6]], "negative"),
        ([0.5, 0.5], "axis per variable"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        jc.Bernstein(table)


@pytest.mark.slow
def test_forecasts_of_tau_decay_geometrically_from_the_next_block():
    rng = np.random.default_rng(0)
    rho = np.repeat(0.5 + 0.49 * np.sin(np.arange(100) / 3), 20)
    x, y = rng.normal(size=(2, 2000))
    u = jc.pseudo_obs(np.c_[x, rho * x + np.sqrt(1 - rho**2) * y])
    estimator = jc.DynamicBernsteinEstimator(block=20)
    series, following = estimator.concordance(u)
    taus, sizes = map(np.asarray, estimator.forecast(u, 60))
    ratios = np.diff(taus)[1:5] / np.diff(taus)[:4]
    close(taus[0], following, atol=1e-12)
    close(ratios, ratios[0], rtol=1e-9)
    assert 0.5 < ratios[0] < 1
    close(taus[-1], np.mean(series), atol=0.05)
    close(sizes, np.rint(taus * np.exp(taus ** (1 / 2000)) * 2000 ** (1 / 3)))

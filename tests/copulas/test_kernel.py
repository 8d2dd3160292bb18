import jax
import numpy as np
import pytest
from scipy import special

import jaxcop as jc
from jaxcop.copulas.kernel import knots
from jaxcop.copulas.kernel.local import local_fit
from jaxcop.copulas.kernel.moments import Bandwidth, moments
from jaxcop.runtime.route import Route, following
from tests.models import EVERYTHING
from tests.support import FEW, KEY, close, reference

KERNEL = jc.KernelEstimator()
TRUTH = jc.Tawn(0.4, 0.9, 3.0, 270)
CROSS = jc.Mixture([jc.Gaussian(0.8), jc.Gaussian(-0.6)], [0.5, 0.5])


def ranks(truth, n=500):
    return np.asarray(jc.pseudo_obs(truth.sample(KEY, n)))


def test_the_peers_table_gives_the_peers_values():
    case = reference("kernel")["example"]
    model = jc.KernelCopula(case["values"], case["edf"])
    close(knots.knots(30), case["knots"], atol=1e-15)
    for name in ("pdf", "hfunc1", "hfunc2"):
        close(getattr(model, name)(case["points"]), case[name], rtol=1e-9)


@pytest.mark.parametrize("route", Route)
@pytest.mark.parametrize("size", [8, 9])
def test_the_local_fit_equals_its_plain_twin(size, route):
    rng = np.random.default_rng(0)
    z, weights = rng.normal(size=(2, 40)), rng.integers(0, 3, 40).astype(float)
    kernel = 0.7 * np.array([[1, -0.4], [-0.4, 1]])

    def log_density(node, rows, weights):
        offsets = rows.T - node
        near = weights * np.exp(-np.sum(offsets @ np.linalg.inv(kernel) * offsets, axis=1) / 2)
        mean = near @ offsets / (near.sum() + 1)
        spread = (offsets.T * near @ offsets + kernel) / (near.sum() + 1) - np.outer(mean, mean)
        height = near.sum() * np.sqrt(np.linalg.det(kernel) / np.linalg.det(spread))
        return np.log(height) - mean @ np.linalg.solve(spread, mean) / 2 + node @ node / 2

    nodes = np.stack(np.meshgrid(knots.nodes(size), knots.nodes(size), indexing="ij"), -1).reshape(-1, 2)
    plain = np.array([log_density(node, z, weights) for node in nodes])
    raised = np.array([log_density(node, np.c_[z, node], np.r_[weights, 1e-7]) for node in nodes])
    with following(route):
        found = jax.jit(local_fit, static_argnums=3)(z, weights, Bandwidth(0.7, -0.4), size)
    close(np.log(found.densities).ravel(), plain, atol=1e-10)
    close(found.influence.ravel(), np.minimum((raised - plain) / 1e-7, 1), atol=1e-5)


@pytest.mark.parametrize("correlation", [0.0, -0.9, 0.99])
@pytest.mark.parametrize("variance", [0.01, 0.05, 0.1, 0.5, 50.0])
def test_the_moments_are_plain_sums_however_narrow_the_kernel(variance, correlation):
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 200).T
    weights = rng.uniform(size=200)
    first, second = knots.nodes(30)[:, None, None] - z[0], knots.nodes(30)[None, :, None] - z[1]
    x = -(first + second) / np.sqrt(2 * variance * (1 + correlation))
    y = -(first - second) / np.sqrt(2 * variance * (1 - correlation))
    near = weights * np.exp(-(x * x + y * y) / 2)
    plain = np.array([np.sum(near * power, axis=2) for power in (1, x, y, x * x, x * y, y * y)])
    found = jax.jit(moments, static_argnums=3)(z, weights, Bandwidth(variance, correlation), 30)
    scale = plain[0] + plain[3] + plain[5] + 1e-40
    close(found / scale, plain / scale, atol=1e-10)


def test_measures_equal_their_integrals_and_tails_keep_their_digits():
    model = EVERYTHING["kernel"]
    grid, (x, w) = knots.knots(9), np.polynomial.legendre.leggauss(3)
    line = (grid[:-1, None] + np.diff(grid)[:, None] * (x + 1) / 2).ravel()
    along = np.outer(np.diff(grid), w / 2).ravel()
    points, weights = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2), np.outer(along, along).ravel()
    close(model.kendall_tau(), 4 * weights @ (model.cdf(points) * model.pdf(points)) - 1, atol=1e-13)
    close(model.spearman_rho(), 12 * weights @ model.cdf(points) - 3, atol=1e-13)
    close(model.hfunc1([0.5, 1e-40]), 1e-40, rtol=1e-12)
    high = model.conditional_quantile(jc.Probability(np.array([0.5])), jc.Probability(np.array([-1e-40])), True)
    close(high.signed, [-1e-40], rtol=1e-12)


def test_a_fit_has_uniform_margins_and_follows_swaps_reflections_and_weights():
    u = ranks(TRUTH)
    fit = KERNEL.fit(u)
    table = np.asarray(fit.model.densities)
    close([np.trapezoid(table, knots.knots(30), axis=j) for j in (0, 1)], 1, atol=1e-10)
    close(fit.model.logpdf(u).sum(), fit.loglik, atol=1e-9)
    close(KERNEL.fit(u[:, ::-1]).model.densities, table.T, rtol=1e-8)
    close(KERNEL.fit(np.c_[1 - u[:, 0], u[:, 1]]).model.densities, table[::-1], rtol=1e-8)
    counts = np.resize([2, 0, 1, 1], 500)
    close(KERNEL.fit(u, counts).model.densities, KERNEL.fit(u.repeat(counts, axis=0)).model.densities, rtol=1e-8)
    assert fit.status == jc.Status.CONVERGED
    assert KERNEL.fit(ranks(jc.Gaussian(0.995))).status == jc.Status.AT_BOUND


def test_it_is_nearer_the_truth_than_the_peer_and_its_freedom_is_its_optimism():
    case = next(case for case in reference("kernel")["copulas"] if case["name"] == "gaussian")
    rho = case["components"][0]["parameters"][0]
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], (64, 500))
    truth, drawn = jc.Gaussian(rho), special.ndtr(z)
    fits = KERNEL.fit(jc.pseudo_obs(drawn[:32]))
    fresh = drawn[32:].reshape(1, -1, 2)
    loss = np.mean(truth.logpdf(fresh)) - np.mean(fits.model.logpdf(fresh))
    assert 0 < loss < 0.7 * case["fits"][0]["kl"]["mean"]
    optimism = np.mean(fits.loglik) - np.sum(truth.logpdf(drawn[:32])) / 32 + 500 * loss
    close(np.mean(fits.n_parameters), optimism, atol=2)


@pytest.mark.slow
def test_float32_the_wide_route_and_gradients_agree():
    u = ranks(TRUTH)
    expected = KERNEL.fit(u).loglik
    single = KERNEL.fit(u.astype(np.float32))
    assert single.converged and single.model.densities.dtype == np.float32
    close(single.loglik, expected, atol=0.02)
    with following(Route.WIDE):
        close(KERNEL.fit(u).loglik, expected, atol=1e-8)
    step = np.random.default_rng(0).normal(size=u.shape) * 1e-7
    slope = jax.jit(jax.grad(lambda u: KERNEL.fit(u).loglik))(u)
    close(np.sum(slope * step), (KERNEL.fit(u + step).loglik - KERNEL.fit(u - step).loglik) / 2, rtol=1e-4)


@pytest.mark.slow
def test_each_edge_chooses_its_estimator(tmp_path):
    truth = jc.Vine.from_edges([((0, 1), (), CROSS), ((1, 2), (), jc.Clayton(3.0, 90))])
    u = ranks(truth)
    fit = jc.VineEstimator(jc.BestOf([FEW, KERNEL]), truth.structure).fit(u)
    first, second = (edge.copula for edge in fit.model.edges())
    assert isinstance(first, jc.KernelCopula) and isinstance(second, jc.Clayton)
    close(fit.loglik, KERNEL.fit(u[:, :2]).loglik + FEW.fit(u[:, 1:]).loglik, atol=1e-7)
    close(fit.model.logpdf(u).sum(), fit.loglik, atol=1e-7)
    close(fit.n_parameters, first.freedom + 1, atol=1e-9)
    jc.save(fit.model, tmp_path / "vine.json")
    assert jc.load(tmp_path / "vine.json") == fit.model


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jc.KernelEstimator(smoothing=0), "smoothing must be a number"),
        (lambda: jc.KernelEstimator(grid_size=3), "grid_size"),
        (lambda: jc.KernelCopula(np.full((30, 30), 2.0)), "integrate to 1"),
        (lambda: jc.KernelCopula(np.ones((30, 20))), "square"),
        (lambda: jc.BestOf(KERNEL), "list of estimators"),
        (lambda: jc.BestOf([jc.VineEstimator()]), "one pair-copula"),
        (lambda: jc.BestOf([KERNEL]).fit(np.random.default_rng(0).random((50, 3))), "VineEstimator"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_no_factor_overflows_on_the_coarsest_grid():
    z, bandwidth = np.array([[0.2], [0.0]]), Bandwidth(0.2 / 114, 0.0)
    near = jax.jit(moments, static_argnums=3)(z, np.ones(1), bandwidth, 8)[0]
    distances = (knots.nodes(8)[:, None] - 0.2) ** 2 + knots.nodes(8)[None] ** 2
    close(near, np.exp(-distances / (2 * bandwidth.variance)), rtol=1e-9, atol=1e-90)

"""DCC copulas and score-driven pairs, alone and in vines."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.copulas.dynamic.curvature import dcc_quadratic
from jaxcop.copulas.process import CopulaProcess
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.probability import Probability
from tests.models import CORR
from tests.support import close, reference, values_of

FILE = reference("dynamic")
U = np.array(FILE["ranks"]) / (len(FILE["ranks"]) + 1)
DAYS = FILE["days"][:-1]
DCC = {case["model"]: case for case in FILE["dcc"]}
GAS = {f"{case['family']}, {case['scaling']}": case for case in FILE["gas"]}


def dcc_of(case):
    values = dict(zip(case["names"], case["parameters"], strict=True))
    return jc.Dcc(**values, target=case["target"], corrected=case["model"] == "cdcc-t")


@pytest.mark.parametrize("b", [0.9, (1 - 0.03) * 0.9995])
def test_every_unconstrained_vector_gives_a_stationary_dcc(b):
    model = jc.Dcc(0.03, b, CORR, df=6.0)
    theta, rebuild = jc.parameters(model, unconstrained=True)
    close(jc.parameters(rebuild(theta))[0], [0.03, b, 6.0], atol=1e-9)
    extreme = rebuild(np.full(3, 50.0))
    close([extreme.a, extreme.b], [0.5, 0.5 * 0.9995], atol=1e-12)


def sample_of(u):
    return jc.Sample.of(jc.Probability.of(u.T))


@jax.jit
def daily_logliks(model, u):
    return model.row_logliks(sample_of(u))


@pytest.mark.parametrize("name", DCC)
def test_dcc_paths_and_densities_are_the_references(name):
    case = DCC[name]
    model = dcc_of(case)
    logliks = np.asarray(daily_logliks(model, U))
    close(logliks[DAYS], case["logpdf"], atol=1e-9)
    close(logliks.sum(), case["loglik"], atol=1e-7)
    close(np.sin(np.pi / 2 * model.tau_path(U).to_numpy()[DAYS]), case["correlations"][:-1], atol=1e-9)
    close(model.copula_after(U).corr, case["next_correlation"], atol=1e-9)


@pytest.mark.parametrize("name", ["dcc-t", "dcc-gaussian"])
def test_dcc_gradients_and_optima_are_the_references(name):
    case = DCC[name]
    fit = jc.DccEstimator("student" if name == "dcc-t" else "gaussian").fit(U)
    assert fit.status == jc.Status.CONVERGED
    close(fit.loglik, case["optimum"]["loglik"], atol=1e-3)
    close(values_of(fit.model), case["optimum"]["parameters"], rtol=2e-3)
    close(daily_logliks(fit.model, U).sum(), fit.loglik, atol=1e-8)
    slopes = jax.jit(jax.grad(lambda model: model.targeted_logliks(sample_of(U), None).sum()))(dcc_of(case))
    close([getattr(slopes, name) for name in case["names"]], case["gradient"], atol=1e-5)


def test_days_of_weight_zero_leave_the_state_alone():
    kept = np.arange(len(U)) % 7 != 3
    masked, dropped = jc.DccEstimator("gaussian").fit(U, kept * 1.0), jc.DccEstimator("gaussian").fit(U[kept])
    close(values_of(masked.model), values_of(dropped.model), rtol=1e-6)


@pytest.mark.slow
def test_a_known_corrected_dcc_is_recovered_within_its_standard_errors():
    truth = jc.Dcc(0.04, 0.93, CORR, df=7.0, corrected=True)
    u = np.asarray(jc.pseudo_obs(np.stack([truth.sample(seed, 1000) for seed in range(40)])))
    fits = jc.DccEstimator(corrected=True).fit(u)
    estimates = np.array([values_of(fit.model) for fit in fits])
    spread = stats.iqr(estimates, axis=0, scale="normal")
    assert np.all(np.abs(np.median(estimates, axis=0) - [0.04, 0.93, 7]) < 0.7 * spread)
    close(np.mean(fits.model.target, axis=0), CORR, atol=0.03)
    close(np.median([jc.covariance(fits[i], u[i]).stderr for i in range(9)], axis=0), spread, rtol=0.45)


@pytest.mark.slow
def test_dcc_stays_sound_at_a_hundred_assets():
    loadings = np.random.default_rng(0).uniform(0.3, 0.8, 100)
    target = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    u = np.asarray(jc.pseudo_obs(jc.Dcc(0.02, 0.95, target).sample(0, 500)))
    fit = jc.DccEstimator("gaussian").fit(u)
    close(values_of(fit.model), [0.02, 0.95], atol=0.012)
    assert abs(fit.model.a - 0.02) < 0.005

    def true_variance_of_the_safest_portfolio(estimate):
        weights = np.linalg.solve(estimate, np.ones(100))
        return weights @ target @ weights / weights.sum() ** 2

    unshrunk = np.corrcoef(stats.norm.ppf(u).T)
    assert true_variance_of_the_safest_portfolio(fit.model.target) < true_variance_of_the_safest_portfolio(unshrunk)
    with pytest.raises(ValueError, match="parametric"):
        jc.covariance(fit, u)


@pytest.mark.parametrize("name", GAS)
def test_score_driven_pairs_are_the_references(name):
    case = GAS[name]
    u = U[:, :2]
    model = jc.Gas(case["family"], *case["parameters"], scaling=case["scaling"])
    states = np.hstack(jax.jit(lambda model: model.states(sample_of(u)))(model))
    close((np.tanh if case["family"] == "gaussian" else np.exp)(states), case["path"], atol=1e-9)
    close(np.asarray(daily_logliks(model, u))[DAYS], case["logpdf"], atol=1e-9)
    slopes = jax.jit(jax.grad(lambda model: daily_logliks(model, u).sum()))(model)
    close([getattr(slopes, name) for name in case["names"]], case["gradient"], atol=1e-5)
    fit = jc.GasEstimator(case["family"], scaling=case["scaling"]).fit(u)
    assert fit.converged and fit.loglik > case["optimum"]["loglik"] - 1e-3
    close(daily_logliks(fit.model, u).sum(), fit.loglik, atol=1e-8)


def test_the_student_score_is_the_slope_of_the_log_density():
    model = jc.Gas("student", 0.4, 0.05, 0.9, df=5.0)
    score = model.score(0.6, jax.jit(model.observed)(*map(jc.Probability.of, U[:20, :2].T)))
    lower, upper = (jc.StudentT(np.tanh(f), 5.0).logpdf(U[:20, :2]) for f in (0.6 - 1e-5, 0.6 + 1e-5))
    close(score, (upper - lower) / 2e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth", [jc.Gas("student", -0.6, 0.06, 0.95, df=6.0), jc.Gas("gumbel", 0.0, 0.15, 0.95, rotation=90)], ids=repr
)
def test_a_known_score_driven_pair_is_recovered(truth):
    u = np.stack([truth.sample(seed, 1000) for seed in range(30)])
    fits = jc.GasEstimator(truth.family, truth.rotation).fit(u)
    estimates = np.array([values_of(fit.model) for fit in fits])
    spread = stats.iqr(estimates, axis=0, scale="normal")
    assert np.all(np.abs(np.median(estimates, axis=0) - values_of(truth)) < 0.8 * spread)
    assert np.all(spread[:3] < [0.2, 0.06, 0.05])


def moving_vine():
    first, second = jc.Gas("gaussian", 0.8, 0.06, 0.96), jc.Gas("gaussian", -0.6, 0.05, 0.95)
    return jc.VineProcess.from_edges([((0, 1), (), first), ((1, 2), (), second), ((0, 2), (1,), jc.Gaussian(0.2))])


@pytest.mark.slow
def test_a_vine_of_moving_pairs_is_filtered_edge_by_edge_and_recovered():
    truth = moving_vine()
    u = np.asarray(truth.sample(0, 1000))
    x = stats.norm.ppf(u)
    first, second = (edge.copula for edge in sorted(truth.edges()[:2], key=lambda edge: -edge.copula.level))
    r, s = (np.sin(np.pi / 2 * own.tau_path(u[:, i : i + 2]).to_numpy()[:, 0]) for i, own in enumerate((first, second)))
    t = r * s + 0.2 * np.sqrt((1 - r * r) * (1 - s * s))
    matrices = np.array([[1 + 0 * r, r, t], [r, 1 + 0 * r, s], [t, s, 1 + 0 * r]]).T
    expected = [stats.multivariate_normal.logpdf(row, cov=matrix) for row, matrix in zip(x, matrices, strict=True)]
    close(daily_logliks(truth, u), expected - stats.norm.logpdf(x).sum(axis=1), atol=1e-8)
    at_once, day_by_day = (
        jax.jit(lambda u, way=way: way(truth, sample_of(u)))(u)
        for way in (jc.VineProcess.state_after, CopulaProcess.state_after)
    )
    close(at_once, day_by_day, atol=1e-10)

    fit = jc.VineEstimator(jc.GasEstimator(), gaussian_after=1).fit(u)
    close(daily_logliks(fit.model, u).sum(), fit.loglik, atol=1e-6)
    paths = [np.sort(model.tau_path(u).to_numpy(), axis=1) for model in (fit.model, truth)]
    assert np.abs(paths[0] - paths[1]).mean() < 0.035


def test_the_path_of_tau_is_named_dated_and_plotted():
    frame = pd.DataFrame(U, pd.bdate_range("2007-04-16", periods=len(U)), FILE["stocks"])
    model = jc.DccEstimator("gaussian").fit(frame).model
    path = model.tau_path(frame.iloc[::-1, ::-1])
    assert path.index.equals(frame.index) and path.columns[0] == ",".join(FILE["stocks"][:2])
    close(path, model.tau_path(U))
    close(jc.plots.tau_path(model, frame).lines[2].get_ydata(), path.iloc[:, 2])


@pytest.mark.parametrize(
    "model",
    [dcc_of(DCC["cdcc-t"]), jc.Gas("joe", 0.1, 0.2, 0.9, rotation=270), moving_vine().named(("a", "b", "c"))],
    ids=["dcc", "gas", "vine"],
)
def test_saved_models_come_back(model, tmp_path):
    jc.save(model, tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json") == model


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Dcc(0.1, 0.9, CORR), r"a \+ b must be below 1"),
        (lambda: jc.Dcc(0.1, 0.8, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: jc.GasEstimator("bb1"), "one parameter"),
        (lambda: jc.Gas("student", 0.1, 0.1, 0.9), "df goes with"),
        (lambda: jc.plots.tau_path(jc.Gaussian(0.5), U[:, :2]), "changes over time"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("df", "groups"), [(7.0, None), (None, np.array([[2, 0], [0, 1]]))])
def test_the_closed_form_derivatives_are_those_of_the_likelihood(df, groups):
    rng = np.random.default_rng(0)
    weights = np.r_[rng.uniform(0.5, 2, 25), np.zeros(5)]
    sample = Sample.of(Probability.of(rng.uniform(size=(3, 30))), weights)
    x = np.array([0.05, 0.9, -1 / df] if df else [0.05, 0.9])

    @jax.jit
    def loglik(x):
        model = jc.Dcc(x[0], x[1], np.eye(3), -1 / x[2] if df else None)
        return model.targeted_logliks(sample, groups).sum(axis=0) @ weights

    def slopes(function, step=1e-6):
        return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))])

    quadratic = jax.jit(lambda x: dcc_quadratic(sample, groups, *x))
    value, gradient, hessian = quadratic(x)
    close(value, loglik(x), rtol=1e-12)
    close(gradient, slopes(loglik), rtol=1e-6)
    close(hessian, slopes(lambda x: quadratic(x)[1]), rtol=1e-6)

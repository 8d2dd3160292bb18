import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxcop as jc
from tests.support import KEY, close, reference, reference_vine, small_sample, small_vine


def scaled_gap(found, expected):
    size = np.sqrt(np.abs(np.diag(expected)))
    return np.abs((found - np.array(expected)) / np.outer(size, size)).max()


@pytest.mark.parametrize("case", reference("vine_inference")["vines"][2:], ids=lambda case: case["name"])
@pytest.mark.slow
def test_derivatives_and_optima_match_r_and_pyvinecopulib(case):
    vine, u, truth = reference_vine(case["edges"]), np.array(case["data"]), case["truth"]
    scores = np.asarray(jc.scores(vine, u))
    close(jc.parameters(vine)[0], truth["theta"])
    close(vine.logpdf(u).sum(), truth["loglik"], atol=1e-8)
    close(scores.sum(axis=0), truth["gradient"], atol=1e-6)
    assert (
        scaled_gap(scores.T @ scores, truth["opg"]) < 1e-7 and scaled_gap(jc.hessian(vine, u), truth["hessian"]) < 1e-5
    )
    close(jc.parameters(jc.SequentialEstimator(vine).fit(u).model)[0], case["sequential"]["theta_polished"], rtol=1e-5)
    joint = jc.JointEstimator(vine).fit(u)
    assert joint.status == jc.Status.CONVERGED and joint.loglik >= case["joint"]["loglik"] - 1e-8
    close(jc.parameters(joint.model)[0], case["joint"]["theta_polished"], rtol=1e-4)
    close(jc.covariance(joint, u, ranks=False).stderr, case["joint"]["se_sandwich"], rtol=1e-3)


@pytest.mark.slow
def test_fixed_parameters_and_bernstein_pairs_stay():
    table = jc.Bernstein(np.eye(3) / 3)
    vine = jc.Vine.from_edges([((0, 1), (), jc.Clayton(1.0)), ((1, 2), (), table), ((0, 2), (1,), jc.Clayton(0.3, 90))])
    fit = jc.JointEstimator(vine, fixed=["0,2|1 theta"]).fit(small_sample())
    first, second, third = (edge.copula for edge in fit.model.edges())
    assert first.theta > 1.5 and second == table and third.theta == 0.3
    assert fit.loglik > vine.logpdf(small_sample()).sum()


@pytest.mark.parametrize(("options", "slack"), [({"optimizer": optax.adam(0.01)}, 1e-3), ({"batch_size": 200}, 0.1)])
def test_other_optimisers_and_minibatches(options, slack):
    falling = jc.Checkerboard([[0.1, 0.4], [0.4, 0.1]])
    u = jc.Mixture([jc.Gaussian(0.8), falling], [0.7, 0.3]).sample(KEY, 500)
    mixed = jc.Mixture([jc.Gaussian(0.6), falling], [0.6, 0.4])  # it has no sequential fit to start from
    best = jc.JointEstimator(mixed).fit(u)
    close(jc.JointEstimator(mixed, steps=3000, **options).fit(u).loglik, best.loglik, atol=slack)


@pytest.mark.slow
def test_a_non_simplified_edge_is_recovered():
    def vine(rho, slope):
        varying = jc.VaryingPair(jc.Gaussian(rho), slope)
        return jc.Vine.from_edges(
            [((0, 1), (), jc.Gaussian(0.5)), ((1, 2), (), jc.Gaussian(-0.4)), ((0, 2), (1,), varying)]
        )

    u = vine(0.2, 3.0).sample(KEY, 2000)
    fit = jc.JointEstimator(vine(0.0, 0.0)).fit(u)
    cov = jc.covariance(fit, u, ranks=False)
    assert (
        np.all(np.abs(cov.estimate - np.array([0.5, -0.4, 0.2, 3.0])) < 3 * cov.stderr)
        and cov.wald("slope[0]").pvalue < 1e-9
    )


def test_normal_margins_with_a_gaussian_pair_give_the_closed_form():
    x = np.random.default_rng(0).multivariate_normal([1e3, -2], [[4e4, 3], [3, 1e-3]], 400)
    fit = jc.JointEstimator(jc.Gaussian(0.0), margins="normal").fit(x)
    close(jc.parameters(fit.model)[0], [np.corrcoef(x.T)[0, 1], *x.mean(axis=0), *x.std(axis=0)], rtol=1e-5)
    close(fit.loglik, stats.multivariate_normal(x.mean(axis=0), np.cov(x.T, ddof=0)).logpdf(x).sum(), atol=1e-6)
    close(jc.covariance(fit, x).stderr[1:3], x.std(axis=0) / 20, rtol=1e-4)


def test_t_margins_are_recovered():
    truth = jc.JointDistribution(jc.Clayton(2.0), [1.0, -1.0], [2.0, 0.5], [4.0, 7.0])
    fit = jc.JointEstimator(jc.Clayton(1.0), margins="t").fit(truth.sample(KEY, 5000))
    close(jc.parameters(fit.model)[0], jc.parameters(truth)[0], rtol=0.2)


def test_gradient_of_a_simulated_shortfall():
    theta, rebuild = jc.parameters(small_vine(), unconstrained=True)

    @jax.jit
    def shortfall(x):
        losses = -jax.scipy.special.ndtri(rebuild(x[:3]).sample(KEY, 2000)) @ x[3:]
        return jnp.sort(losses)[-100:].mean()

    x = np.r_[theta, 0.5, 0.3, 0.2]
    close(
        jax.jit(jax.grad(shortfall))(x),
        [(shortfall(x + step) - shortfall(x - step)) / 2e-6 for step in 1e-6 * np.eye(6)],
        atol=1e-6,
    )
    close(jc.parameters(rebuild(theta))[0], [2, 0.6, 0.6], rtol=1e-12)


def test_a_joint_fit_starts_from_the_margins_that_it_is_given():
    truth = jc.JointDistribution(jc.Gaussian(0.5), [1.0, -2.0], [0.5, 3.0], [1.5, 2.0])
    x = truth.sample(KEY, 500)
    from_given = jc.JointEstimator(truth, steps=1)
    with pytest.warns(jc.JaxcopWarning, match="stopped before converging"):
        fit = from_given.fit(x)
    start = truth.logpdf(x).sum()
    assert fit.loglik >= start - 8 * np.spacing(
        abs(start)
    )  # it may stay at the start, whose terms it adds in another order
    close(fit.model.df, truth.df, rtol=0.3)

"""Models at and beyond the edges of their domains, and what their parameters count for."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxcop as jc
from tests.support import KEY, close, square_rule


def path_vine(first, second, above):
    return jc.Vine.from_edges([((0, 1), (), first), ((1, 2), (), second), ((0, 2), (1,), above)])


def test_a_vines_cdf_has_its_gradient_and_its_digits_in_the_tail():
    first, second, above = jc.Clayton(2.0), jc.Gaussian(0.5), jc.Gumbel(1.5)
    vine = path_vine(first, second, above)
    nodes, weights = np.polynomial.legendre.leggauss(400)

    def integral(u):
        """Given the middle variable, the other two follow the copula above them."""
        middle = u[1] * ((nodes + 1) / 2) ** 3
        left = first.hfunc2(np.c_[np.full(400, u[0]), middle])
        right = second.hfunc1(np.c_[middle, np.full(400, u[2])])
        return np.sum(above.cdf(np.c_[left, right]) * weights * 1.5 * u[1] * ((nodes + 1) / 2) ** 2)

    points = np.array([[0.3, 0.4, 0.5], [1e-6, 2e-6, 1e-5]])
    close(vine.cdf(points), list(map(integral, points)), rtol=0.002)
    slopes = [(integral(points[0] + step) - integral(points[0] - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    close(jax.grad(vine.cdf)(points[0]), slopes, atol=0.002)
    close(vine._rough_cdf(points[0]), integral(points[0]), atol=0.002)


def test_a_mixture_stays_a_density_under_adam_and_a_model_outside_its_domain_gives_nan():
    mixture = jc.Mixture([jc.Gaussian(0.3), jc.Frank(-2.0)], [0.4, 0.6])
    u = jc.Gaussian(0.3).sample(KEY, 60)
    optimizer = optax.adam(0.02)

    @eqx.filter_jit
    def step(model, state):
        moves, state = optimizer.update(eqx.filter_grad(lambda model: -model.logpdf(u).mean())(model), state)
        return eqx.apply_updates(model, moves), state

    state = optimizer.init(mixture)
    for _ in range(10):
        mixture, state = step(mixture, state)
    points, weights = square_rule()
    close(weights @ eqx.tree_at(lambda m: m.weights, mixture, 3 * mixture.weights).pdf(points), 1, atol=1e-3)
    close(weights @ mixture.pdf(points), 1, atol=1e-3)

    stepped = eqx.tree_at(lambda pair: pair.theta, jc.Gumbel(2.0), 0.7)
    for outside in (jc.parameters(jc.Gumbel(2.0))[1](jnp.array([0.7])), stepped):
        assert np.isnan([outside.logpdf([0.3, 0.4]), outside.kendall_tau(), outside.sample(KEY, 1)[0, 0]]).all()
    with pytest.raises(ValueError, match=r"alpha \+ gamma"):
        jc.Garch(0.05, 0, 0.5, gamma=-1.5)


def test_densities_go_beyond_the_floors_or_say_that_they_met_one():
    vine = path_vine(jc.Gaussian(0.9), jc.Gaussian(0.0), jc.Gaussian(0.5))
    z = stats.norm.ppf([0.001, 0.999, 0.5])
    corr = [[1, 0.9, 0.5 * 0.19**0.5], [0.9, 1, 0], [0.5 * 0.19**0.5, 0, 1]]
    expected = stats.multivariate_normal(cov=corr).logpdf(z) - stats.norm.logpdf(z).sum()
    with jax.enable_x64(False):
        single = vine.logpdf(np.float32([0.001, 0.999, 0.5]))
    assert single.dtype == np.float32
    close(single, expected, rtol=1e-4)
    with pytest.warns(jc.JaxcopWarning, match="floored"):
        vine.logpdf([1e-30, 1 - 1e-15, 0.5])
    normal = jc.JointDistribution(jc.Gaussian(0.9), [0, 0], [1, 1])
    close(normal.logpdf([-25, -25]), stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]]).logpdf([-25, -25]), rtol=1e-9)
    with pytest.warns(jc.JaxcopWarning, match="floored"):
        normal.logpdf([-40, -40])


def test_a_traced_tau_of_either_sign_gives_its_pair():
    taus = jnp.array([-0.5, 0.2])
    close(jax.vmap(lambda tau: jc.pair_from_tau("clayton", tau))(taus).kendall_tau(), taus, rtol=1e-12)
    assert np.isnan(jax.vmap(jc.Clayton.from_tau)(taus).theta).tolist() == [True, False]


def test_structures_with_the_same_edges_are_equal():
    assert jc.Structure.dvine([0, 1, 2]) == jc.Structure.dvine([2, 1, 0]) == jc.Structure.cvine([1, 0, 2])
    assert jc.Structure.dvine([0, 1, 2]) != jc.Structure.dvine([1, 0, 2])
    assert len({jc.Structure.dvine([0, 1, 2, 3]), jc.Structure.dvine([3, 2, 1, 0])}) == 1


def test_rs_tawn_has_two_parameters():
    vine = jc.from_vinecopula([[2, 0], [1, 1]], [[0, 0], [104, 0]], [[0, 0], [3.0, 0]], [[0, 0], [0.4, 0]])
    assert vine.n_parameters == 2
    assert jc.Tawn(0.4, 0.9, 3.0).n_parameters == 3


def test_an_interval_stays_inside_the_range():
    u = jc.pseudo_obs(jc.Clayton(0.08).sample(jax.random.key(1), 500))
    covariance = jc.covariance(jc.SequentialEstimator(jc.Clayton(1.0)).fit(u), u)
    estimate, reach = covariance.estimate[0], 1.959964 * covariance.stderr[0]
    assert 0 < estimate < reach
    close(covariance.interval()[0], [0, estimate + reach], rtol=1e-6)


@pytest.mark.parametrize(("m", "method"), [(12, "histogram"), (6, "em")])
def test_a_bernstein_fits_degrees_of_freedom_are_about_its_optimism(m, method):
    """That is how much better a fit does on its own rows than on new ones, beyond what the truth does."""
    truth = jc.Frank(4.0)
    u = jc.pseudo_obs(truth.sample(KEY, 100 * 500).reshape(100, 500, 2))
    fits = jc.BernsteinEstimator(m, method).fit(u)
    others = np.roll(u, 1, axis=0)
    optimism = np.mean(fits.loglik - fits.model.logpdf(others).sum(axis=1))
    close(fits.n_parameters.mean(), optimism, rtol=0.35)


def test_truncation_by_aic_keeps_a_bernstein_vines_first_tree():
    pair = jc.Gaussian.from_tau(0.5)
    u = jc.pseudo_obs(path_vine(pair, pair, jc.Independence()).sample(KEY, 500))
    fit = jc.VineEstimator(jc.BernsteinEstimator(), truncation="aic").fit(u)
    assert fit.model.truncation >= 1
    assert fit.n_parameters < 150


@pytest.mark.filterwarnings("error")
def test_a_floor_that_no_later_edge_reads_is_not_warned_of():
    first = jc.Gaussian(0.99)
    vine = path_vine(first, jc.Gaussian(0.0), jc.Gaussian(0.0))
    point = stats.norm.cdf([0, -3.045, 0])
    assert first.hfunc1(point[:2]) < 2e-102  # the second tree reads the other h-function, which is above the floor
    close(vine.logpdf(point), first.logpdf(point[:2]), rtol=1e-12)

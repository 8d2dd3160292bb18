import jax
import numpy as np
import pytest
from scipy import optimize

import jaxcop as jc
from tests.support import KEY, close, square_rule

TWO = jc.MixtureEstimator(("clayton", "gumbel"), penalty=0)
TRUTH = jc.Mixture([jc.Clayton(4.0), jc.Gumbel(2.0)], [0.3, 0.7])


def test_tau_is_integrated_and_not_the_weighted_sum():
    parts, (points, weights) = (jc.Frank(12.0), jc.Frank(1.0)), square_rule()
    mixture = jc.Mixture(parts, [0.4, 0.6])
    close(mixture.kendall_tau(), 4 * weights @ (mixture.cdf(points) * mixture.pdf(points)) - 1, atol=1e-9)
    assert abs(mixture.kendall_tau() - 0.4 * parts[0].kendall_tau() - 0.6 * parts[1].kendall_tau()) > 0.01
    close(mixture.responsibilities(points)[:, 0], 0.4 * parts[0].pdf(points) / mixture.pdf(points), rtol=1e-12)


def test_em_never_descends_and_finds_the_weights():
    u = np.asarray(TRUTH.sample(KEY, 5000))
    fit = TWO.fit(u)
    assert fit.converged and np.diff(fit.path).min() > -1e-9 and fit.n_parameters == 3
    close(fit.model.weights, [0.3, 0.7], atol=0.05)
    close(fit.model.logpdf(u).sum(), fit.loglik, atol=1e-7)
    loss = jax.jit(lambda x: -jc.Mixture([jc.Clayton(x[0]), jc.Gumbel(x[1])], [x[2], 1 - x[2]]).logpdf(u).sum())
    direct = optimize.minimize(loss, [4, 2, 0.3], method="Nelder-Mead", options={"fatol": 1e-8, "xatol": 1e-6})
    close(fit.loglik, -direct.fun, atol=1e-6)


@pytest.mark.parametrize("rotation", [90, 270])
def test_negative_dependence_turns_the_components(rotation):
    truth = jc.Mixture([jc.Clayton(6.0, rotation), jc.Gumbel(1.5, rotation)], [0.6, 0.4])
    assert [c.rotation for c in TWO.fit(truth.sample(KEY, 5000)).model.components] == [rotation] * 2


@pytest.mark.slow
def test_a_weight_may_reach_zero_and_the_fit_is_never_below_a_single_component():
    u = jc.pseudo_obs(jax.vmap(lambda key: jc.Gumbel(3.0).sample(key, 500))(jax.random.split(KEY, 12)))
    fits = jc.MixtureEstimator(penalty=0).fit(u)
    singles = jc.ParametricEstimator(("clayton", "gumbel"), "loglik", rotations=False).fit(u)
    assert fits.converged.all() and (fits.loglik >= singles.loglik - 1e-7).all() and (fits.model.weights == 0).any()
    close(fits.model.logpdf(u).sum(axis=1), fits.loglik, atol=1e-6)
    assert fits[0].n_parameters == 8


@pytest.mark.slow
def test_a_vine_chooses_the_components_of_each_edge():
    strong = jc.Mixture([jc.Clayton(8.0), jc.Frank(-4.0)], [0.7, 0.3])
    truth = jc.Vine.from_edges([((0, 1), (), strong), ((1, 2), (), jc.Frank(6.0)), ((0, 2), (1,), jc.Frank(1.0))])
    u = truth.sample(KEY, 560)
    pairs = jc.MixtureEstimator(("clayton", "frank"), criterion="bic", penalty=0)
    fit = jc.VineEstimator(pairs, truth.structure, gaussian_after=1).fit(u)
    first, second, last = (edge.copula for edge in fit.model.edges())
    assert [c.name for c in first.components] == ["clayton", "frank"] and [c.name for c in second.components] == [
        "frank"
    ]
    assert last.name == "gaussian" and fit.n_parameters == 5
    close(fit.model.logpdf(u).sum(), fit.loglik, atol=1e-6)


@pytest.mark.slow
def test_joint_fit_and_covariance_of_a_mixture():
    u = TRUTH.sample(KEY, 5000)
    fit, joint = TWO.fit(u), jc.JointEstimator(TRUTH).fit(u)
    close(joint.loglik, fit.loglik, atol=1e-6)
    cov = jc.covariance(joint, u, ranks=False)
    assert cov.names == ["theta[0]", "theta[1]", "weight[0]"]
    close(cov.delta(lambda model: model.weights).stderr, cov.stderr[2], rtol=1e-9)
    assert np.all(np.abs(cov.estimate - np.array([4, 2, 0.3])) < 3 * cov.stderr)


@pytest.mark.parametrize("weights", [[0.5, 0.6], [1.5, -0.5], [1.0]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="weights"):
        jc.Mixture([jc.Frank(1.0), jc.Frank(2.0)], weights)


@pytest.mark.slow
def test_a_penalised_fit_is_the_maximum_of_its_objective_and_reports_the_plain_likelihood():
    u = np.asarray(jc.pseudo_obs(jc.Gumbel(2.0).sample(KEY, 500)))
    fit = jc.MixtureEstimator(("clayton", "gumbel"), penalty=10).fit(u)

    @jax.jit
    def loss(x):
        parts, weights = [jc.Clayton(x[0]), jc.Gumbel(x[1])], [x[2], 1 - x[2]]
        alone = sum(jax.numpy.log(weight) + part.logpdf(u).mean() for weight, part in zip(weights, parts, strict=True))
        return -jc.Mixture(parts, weights).logpdf(u).sum() - 10 * alone

    direct = optimize.minimize(loss, [1, 2, 0.3], method="Nelder-Mead", options={"fatol": 1e-9, "xatol": 1e-7})
    close(jc.parameters(fit.model)[0], direct.x, atol=1e-5)
    close(fit.path[-1], -direct.fun, atol=1e-6)
    close(fit.model.logpdf(u).sum(), fit.loglik, atol=1e-8)
    assert fit.status == jc.Status.CONVERGED and np.diff(fit.path).min() > -1e-9
    chosen = jc.MixtureEstimator(("clayton", "gumbel"), "bic", starts=2, penalty=10).fit(u).model
    assert [component.name for component in chosen.components] == ["gumbel"]

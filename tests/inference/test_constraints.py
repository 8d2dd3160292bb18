"""Joint fits with ties, the lasso and stacks, against SciPy's optimiser and known truths."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import optimize
from tqdm import tqdm

import jaxcop as jc
from jaxcop.runtime.route import Route, following
from tests.support import KEY, close

pytestmark = pytest.mark.slow


def on_a_line(pairs, dim=3):
    return jc.Vine.from_edges(
        [(*label, pair) for label, pair in zip(jc.Structure.dvine(range(dim)).edges(), pairs, strict=True)]
    )


@cache
def students():
    vine = on_a_line([jc.StudentT(0.6, 5.0), jc.StudentT(-0.4, 5.0), jc.StudentT(0.3, 5.0)])
    return vine, jc.pseudo_obs(vine.sample(KEY, 500))


def test_a_tied_fit_is_the_maximum_in_the_shared_parameter_and_has_its_sandwich():
    vine, u = students()
    estimator = jc.JointEstimator(vine, tied="df")
    fit = estimator.fit(u)
    rebuild, spread = jc.parameters(vine)[1], np.array([0, 3, 1, 3, 2, 3])
    best = optimize.minimize(
        lambda x: -float(rebuild(x[spread]).logpdf(u).sum()), [0.6, -0.4, 0.3, 5], method="Nelder-Mead", tol=1e-7
    )
    close(jc.parameters(fit.model)[0], best.x[spread], rtol=1e-3)
    assert fit.n_parameters == 4 and 0 < fit.steps < 100 and estimator.tied == (("0,1 df", "1,2 df", "0,2|1 df"),)
    ties = np.eye(4)[spread]
    scores = np.asarray(jc.scores(fit.model, u)) @ ties
    inverse = np.linalg.inv(ties.T @ np.asarray(jc.hessian(fit.model, u)) @ ties)
    close(jc.covariance(fit, u, ranks=False).matrix, ties @ inverse @ scores.T @ scores @ inverse @ ties.T, rtol=1e-4)
    assert jc.JointEstimator(vine, tied=[["0,1 df", 3], "rho"]).tied[1] == ("0,1 df", "1,2 df")


def test_a_long_fit_shows_its_progress_and_ends_where_the_compiled_loop_does(monkeypatch, capsys):
    vine, u = students()
    quick = jc.JointEstimator(vine).fit(u)
    monkeypatch.setattr("jaxcop.joint.estimator._LONG", 0)
    monkeypatch.setattr("jaxcop.copulas.ascent.progress_bar", lambda *_: tqdm(mininterval=0))
    driven = jc.JointEstimator(vine).fit(u)
    close(driven.loglik, quick.loglik, rtol=1e-10)
    assert abs(driven.steps - quick.steps) <= 2 and "log-likelihood" in capsys.readouterr().err


def test_the_lasso_empties_the_edges_of_every_family_that_are_empty():
    strong = [jc.Gumbel(2.0), jc.Gaussian(0.6), jc.Clayton(1.5)]
    truth = on_a_line([*strong, *[jc.Independence()] * 3], 4)
    form = on_a_line([*strong, jc.StudentT(0.2, 8.0), jc.Frank(1.0), jc.BB1(0.2, 1.2)], 4)
    u = jc.pseudo_obs(truth.sample(KEY, 3000))
    fit = jc.JointEstimator(form, lasso="bic").fit(u)
    assert [edge.copula.name for edge in fit.model.edges()] == [edge.copula.name for edge in truth.edges()]
    assert fit.converged and fit.n_parameters == 3
    close(fit.model.logpdf(u).sum(), fit.loglik, rtol=1e-10)
    close(jc.parameters(fit.model)[0], jc.parameters(truth)[0], rtol=0.1)
    assert jc.JointEstimator(form, lasso=1e5).fit(u).loglik == 0


@pytest.mark.parametrize("options", [{"tied": "df"}, {"lasso": "bic"}])
def test_constraints_hold_under_jit_and_vmap_on_the_wide_route(options):
    vine = on_a_line([jc.StudentT(0.6, 5.0), jc.StudentT(-0.4, 5.0), jc.Gaussian(0.01)])
    u = jc.pseudo_obs(vine.sample(KEY, 1000).reshape(2, 500, 3))
    estimator = jc.JointEstimator(vine, **options)
    with following(Route.WIDE):
        fits = jax.jit(jax.vmap(estimator.fit))(u)
    alone = [estimator.fit(own) for own in u]
    close(fits.loglik, [fit.loglik for fit in alone], rtol=1e-6)
    assert fits.n_parameters.tolist() == [fit.n_parameters for fit in alone]
    assert np.all(fits.n_parameters < 5)


def test_a_stack_of_templates_is_each_alone():
    vine, u = students()
    other = jc.Vine.from_edges(
        [((0, 2), (), jc.Gaussian(0.1)), ((1, 2), (), jc.StudentT(0.1, 9.0)), ((0, 1), (2,), jc.StudentT(0.1, 9.0))]
    )
    fits = jc.JointEstimator(jc.stack([vine, other]), tied="df").fit(u)
    close(fits.loglik, [jc.JointEstimator(own, tied="df").fit(u).loglik for own in (vine, other)], rtol=1e-8)
    assert fits.n_parameters.tolist() == [4, 4]
    assert np.isfinite(jc.covariance(fits[1], u).stderr).all()
    pairs = jc.stack([jc.Frank(1.0), jc.Gaussian(0.0)])
    close(
        jc.SequentialEstimator(pairs).fit(u[:, :2]).loglik[1],
        jc.ParametricEstimator("gaussian").fit(u[:, :2]).loglik,
        rtol=1e-9,
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tied": ["0,1 rho", "0,1 df"]}, "different kinds"),
        ({"tied": "df", "fixed": "1,2 df"}, "both fixed and tied"),
        ({"tied": "nu"}, "no parameter 'nu'"),
        ({"lasso": "aic"}, "must be one of"),
        ({"lasso": 2, "margins": "t"}, "Leave optimizer"),
    ],
)
def test_a_mistake_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jc.JointEstimator(students()[0], **options)

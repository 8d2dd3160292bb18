"""Vines whose edges follow their conditioning values, and the test for that."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxcop as jc
from jaxcop.runtime.route import Route, following
from tests.support import FEW, KEY, close, small_vine

pytestmark = pytest.mark.slow
ESTIMATOR = jc.VineEstimator(FEW, structure=jc.Structure.dvine(range(3)), simplified=False)


def wave(first, slopes, v):
    return slopes[0] * jnp.sin(2 * jnp.pi * v[0])


@cache
def truth():
    varying = jc.VaryingPair(jc.Gaussian(0.0), 0.7, wave)
    return jc.Vine.from_edges([((0, 1), (), jc.Clayton(2.0)), ((1, 2), (), jc.Gaussian(0.6)), ((0, 2), (1,), varying)])


@cache
def fitted():
    u = pd.DataFrame(jc.pseudo_obs(truth().sample(KEY, 1000)), columns=list("abc"))
    return ESTIMATOR.fit(u), jc.VineEstimator(FEW, structure=ESTIMATOR.structure).fit(u), u


def test_it_recovers_a_dependence_that_changes_sign(tmp_path):
    fit, simplified, u = fitted()
    fresh = truth().sample(1, 20_000)
    best, ours, plain = (own.logpdf(fresh).mean() for own in (truth(), fit.model, simplified.model))
    assert fit.converged and (ours - plain) / (best - plain) > 0.85
    close(fit.model.logpdf(u).sum(), fit.loglik, rtol=1e-10)
    edges = fit.model.edges()
    close([edges[2].copula.at({1: v}).rho for v in (0.25, 0.75)], [0.7, -0.7], atol=0.1)
    close(jc.Vine.from_edges(edges).logpdf(fresh[:50]), fit.model.logpdf(fresh[:50]), atol=1e-9)
    assert "P3(u1)" in repr(fit)
    jc.save(fit.model, tmp_path / "vine.json")
    assert jc.load(tmp_path / "vine.json") == fit.model


def test_it_draws_conditions_and_has_errors():
    fit, _, u = fitted()
    model = fit.model
    close(np.corrcoef(np.asarray(model.rosenblatt(model.sample(KEY, 20_000))).T), np.eye(3), atol=0.025)
    given = {"a": 0.1, "c": (0.7, 1)}
    drawn = np.asarray(model.sample(1, 400_000))
    kept = drawn[(np.abs(drawn[:, 0] - 0.1) < 0.01) & (drawn[:, 2] > 0.7)]
    close(model.conditional_mean("b", given), kept[:, 1].mean(), atol=0.02)
    table = jc.covariance(fit, u).to_frame()
    assert table.stderr.between(0.005, 0.3).all() and "slope[1^3]" in set(table.parameter)


def test_a_simplified_truth_stays_simplified_on_both_routes():
    u = jc.pseudo_obs(np.stack([small_vine().sample(KEY, 1000), truth().sample(KEY, 1000)]))
    fits = ESTIMATOR.fit(u)
    assert fits.n_parameters[0] == 3
    close(fits.loglik[1], fitted()[0].loglik, rtol=1e-8)
    with following(Route.WIDE):
        close(ESTIMATOR.fit(u).loglik, fits.loglik, rtol=1e-7)


def test_the_test_finds_the_edge_and_the_figure_shows_it():
    fit, simplified, u = fitted()
    found = jc.gof.simplifying(simplified, u)
    assert found.pvalue < 1e-10 and list(found.edges.index) == ["a,c|b"]
    ax = jc.plots.conditional_tau(fit, u, "a,c|b", Figure().subplots())
    data, model = ax.containers[0][0].get_ydata(), ax.lines[-1].get_ydata()
    close(model, 2 / np.pi * np.arcsin(0.7 * np.sin(2 * np.pi * ax.lines[-1].get_xdata())), atol=0.15)
    close(data, model, atol=0.2)


def test_the_test_holds_its_size():
    estimator = jc.SequentialEstimator(small_vine())
    samples = np.asarray(jc.pseudo_obs(small_vine().sample(KEY, 400 * 500).reshape(400, 500, 3)))
    pvalues = jc.gof.simplifying(estimator.fit(samples), samples).pvalue
    assert 0.025 < np.mean(pvalues < 0.05) < 0.08 and 0.45 < pvalues.mean() < 0.55
    close(jc.gof.simplifying(estimator.fit(samples[7]), samples[7]).pvalue, pvalues[7], rtol=1e-6)
    with following(Route.WIDE):
        traced = jax.jit(jax.vmap(lambda u: jc.gof.simplifying(estimator.fit(u), u)))(samples[:2])
    close(traced.pvalue, pvalues[:2], rtol=1e-6)


def test_what_it_cannot_take_is_refused():
    with pytest.raises(ValueError, match="takes parametric pairs"):
        jc.VineEstimator(jc.KernelEstimator(), simplified=False)
    u = fitted()[2].iloc[:, :2]
    with pytest.raises(ValueError, match="at least two trees"):
        jc.gof.simplifying(FEW.fit(u), u)

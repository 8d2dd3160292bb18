import jax
import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import stats

import jaxcop as jc
from tests.support import FEW, KEY, close, counting_traces, example_vine, small_sample, small_vine


def edge_set(structure):
    return frozenset((frozenset(pair), given) for pair, given in structure.edges())


def gaussian_vine(structure, corr):
    def partial(pair, given):
        precision = np.linalg.inv(corr[np.ix_(pair + given, pair + given)])
        return -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])

    return jc.Vine.from_edges([(*label, jc.Gaussian(partial(*label))) for label in structure.edges()])


CORR = np.corrcoef(np.random.default_rng(3).normal(size=(5, 9)))


def test_values_match_pyvinecopulib():
    vine, point = example_vine(), [0.2, 0.4, 0.6, 0.8]
    close(vine.logpdf(point), -2.03942947, atol=1e-8)
    close(vine.rosenblatt(point), [0.03090298, 0.4, 0.9022453, 0.87372046], atol=1e-8)
    close(vine.inverse_rosenblatt(vine.rosenblatt(point)), point, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_any_gaussian_vine_is_the_multivariate_normal_and_conditions_like_it(seed):
    structure = jc.Structure.random(jax.random.key(seed), 5)
    vine = gaussian_vine(structure, CORR)
    z = stats.norm.ppf(vine.sample(KEY, 20_000))
    close(np.corrcoef(z.T), CORR, atol=0.025)
    expected = stats.multivariate_normal(cov=CORR).logpdf(z[:50]) - stats.norm.logpdf(z[:50]).sum(axis=1)
    close(vine.logpdf(stats.norm.cdf(z[:50])), expected, atol=1e-9)
    held = list(structure.edges()[0][0])
    free, values = [j for j in range(5) if j not in held], np.array([0.01, 0.7])
    z = stats.norm.ppf(vine.sample_conditional(KEY, 20_000, dict(zip(held, values, strict=True))))[:, free]
    slopes = CORR[np.ix_(free, held)] @ np.linalg.inv(CORR[np.ix_(held, held)])
    close(z.mean(axis=0), slopes @ stats.norm.ppf(values), atol=0.025)
    close(np.cov(z.T), CORR[np.ix_(free, free)] - slopes @ CORR[np.ix_(held, free)], atol=0.03)


def test_conditioning_selects_a_structure_that_allows_it():
    u = pd.DataFrame(small_sample(), columns=list("abc"))
    assert not small_vine().structure.holds_together([0, 2])
    vine = jc.VineEstimator(FEW, conditioning=("a", "c")).fit(u).model
    assert vine.structure.holds_together([0, 2])
    close(vine.sample_conditional(KEY, 5, {"a": 0.1, "c": 0.2})[["a", "c"]], np.tile([0.1, 0.2], (5, 1)))


def test_selection_is_pyvinecopulibs():
    u = np.asarray(jc.pseudo_obs(example_vine().sample(KEY, 500)))
    families = [
        getattr(pv.BicopFamily, name) for name in ("indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe")
    ]
    peer = pv.Vinecop.from_data(
        u, controls=pv.FitControlsVinecop(families, selection_criterion="aic", preselect_families=False)
    )
    fit = jc.VineEstimator().fit(u)
    assert edge_set(fit.model.structure) == edge_set(jc.from_pyvinecopulib(peer).structure)
    close(fit.aic, peer.aic(), atol=0.01)
    with counting_traces() as traces:
        jc.VineEstimator().fit(pd.DataFrame(jc.pseudo_obs(u[:470, ::-1]), columns=list("wxyz")))
    assert not traces


def test_a_batch_equals_its_members_and_a_bad_one_stays_alone():
    u, estimator = np.stack([small_sample(seed=seed) for seed in range(4)]), jc.VineEstimator(FEW)
    u[2, :, 1] = 1 - u[2, :, 0]
    with pytest.warns(jc.JaxcopWarning, match="1 of 4"):
        fits = estimator.fit(u)
    assert fits[2].status == jc.Status.DEGENERATE and np.isnan(fits.model.logpdf(u)[2]).all()
    mapped = jax.jit(jax.vmap(estimator.fit))(u)
    for i in (0, 1, 3):
        alone = estimator.fit(u[i])
        close([fits.loglik[i], mapped.loglik[i]], alone.loglik, rtol=1e-12)
        assert fits[i].model.structure.edges() == alone.model.structure.edges()
    with pytest.raises(ValueError, match="column 0 and column 1"):
        estimator.fit(u[2])


@pytest.mark.parametrize(("kind", "degree"), [("cvine", 4), ("dvine", 2)])
def test_canonical_and_drawable_shapes(kind, degree):
    truth = getattr(jc.Structure, kind)([3, 0, 4, 1, 2])
    vine = jc.Vine.from_edges([(*label, jc.Gaussian(0.05 if label[1] else 0.7)) for label in truth.edges()])
    found = jc.VineEstimator(jc.ParametricEstimator("gaussian"), kind, "bic").fit(vine.sample(KEY, 500)).model
    assert {frozenset(edge.pair) for edge in found.edges()} == {frozenset(pair) for pair, _ in truth.edges()[:4]}
    assert np.bincount(np.ravel([edge.pair for edge in found.edges()])).max() == degree and found.truncation == 1


def test_a_wide_fit_spread_over_devices_equals_the_compiled_one():
    u = jc.pseudo_obs(np.random.default_rng(0).normal(size=(200, 13)).cumsum(axis=1))
    estimator = jc.VineEstimator(jc.ParametricEstimator("gaussian"), truncation=3)
    spread, compiled = estimator.fit(u), jax.jit(estimator.fit)(u)
    assert spread.model.structure.edges() == compiled.model.structure.edges() and spread.n_parameters == 33
    close([spread.loglik, compiled.loglik], spread.model.logpdf(u).sum(), rtol=1e-10)


def test_structures_are_enumerated_and_drawn_uniformly():
    for d, count in ((3, 3), (4, 24), (5, 480)):
        assert len({edge_set(structure) for structure in jc.Structure.all(d)}) == len(jc.Structure.all(d)) == count
    drawn = jc.batched(lambda key: jc.Structure.random(key, 4))(jax.random.split(KEY, 1200))
    counts = pd.Series([edge_set(structure) for structure in jax.tree.map(np.asarray, drawn)]).value_counts()
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > 0.01


def test_the_search_agrees_with_fitting_each_structure():
    u = jc.pseudo_obs(example_vine().sample(KEY, 500))
    fits, scores = jc.search_structures(u, FEW)
    assert len(scores) == 24 and (np.diff(scores) >= 0).all()
    close(fits.model.logpdf(u[None]).sum(axis=1), fits.loglik, rtol=1e-9)
    for i in (0, 11, 23):
        close(jc.VineEstimator(FEW, fits[i].model.structure).fit(u).aic, scores[i], rtol=1e-9)
    close(jc.search_structures(u, FEW, criterion=lambda fit: -fit.bic).scores[0], -fits.bic.max(), rtol=1e-12)


def test_a_tail_calibrated_vine_is_no_likelihood_fit():
    u = small_sample()
    fit = jc.VineEstimator(jc.TailEstimator()).fit(u)
    pair, _, copula = fit.model.edges()[0]
    close(copula.tail_dependence()[0], jc.tail_dependence(u)[pair], atol=1e-12)
    with pytest.raises(ValueError, match="bootstrap"):
        jc.covariance(fit, u)


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (np.where(np.arange(1500).reshape(500, 3) == 22, np.nan, 0.5), "row 7, column 1"),
        (np.c_[np.linspace(0.01, 0.99, 50), np.full(50, 0.5)], "column 1 of u is constant"),
        (np.full((3, 30), 0.5), "Transpose"),
        (np.arange(60.0).reshape(30, 2), "pseudo_obs"),
    ],
)
def test_bad_data_is_named(u, message):
    with pytest.raises(ValueError, match=message):
        jc.VineEstimator().fit(u)


def test_edges_that_are_no_vine_are_refused():
    first = [((0, 1), (), jc.Frank(1.0)), ((1, 2), (), jc.Frank(1.0))]
    with pytest.raises(ValueError, match="neighbouring"):
        jc.Vine.from_edges([*first, ((0, 1), (2,), jc.Frank(1.0))])


def test_many_draws_of_gaussian_pairs_extend_few():
    pairs = (jc.Gaussian(0.9), jc.Gaussian(-0.5), jc.Independence())
    vine = jc.Vine.from_edges([(*label, pairs[k % 3]) for k, label in enumerate(jc.Structure.random(0, 4).edges())])
    close(vine.sample(KEY, 140_000)[:500], vine.sample(KEY, 500), rtol=1e-11)


def test_a_density_is_that_of_its_edges_in_every_rotation_and_orientation():
    shapes = [jc.Tawn(0.9, 0.4, 2.5, turn) for turn in (0, 90, 180, 270)] + [jc.StudentT(-0.6, 3.5)]
    u = np.random.default_rng(0).uniform(size=(20, 3))
    for first, second in zip(shapes, shapes[1:] + shapes[:1], strict=True):
        last = jc.StudentT(0.3, 7.0)
        vine = jc.Vine.from_edges([((0, 1), (), first), ((1, 2), (), second), ((0, 2), (1,), last)])
        passed = np.column_stack([first.hfunc2(u[:, :2]), second.hfunc1(u[:, 1:])])
        close(vine.logpdf(u), first.logpdf(u[:, :2]) + second.logpdf(u[:, 1:]) + last.logpdf(passed), atol=1e-8)

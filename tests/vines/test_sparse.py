import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats

import jaxcop as jc
from tests.support import FEW, KEY, close, example_vine

GAUSSIAN = jc.ParametricEstimator("gaussian")
LABELS = jc.Structure.dvine(range(4)).edges()


def gaussian_vine(*rhos):
    return jc.Vine.from_edges([(*label, jc.Gaussian(rho)) for label, rho in zip(LABELS, rhos, strict=False)])


@pytest.mark.slow
def test_truncating_equals_leaving_the_later_trees_out():
    whole = example_vine()
    short = whole.truncate(1)
    u = np.asarray(whole.sample(KEY, 20))
    assert short.edges() == whole.edges()[:3] and whole.truncate(9) == whole
    close(short.logpdf(u), sum(edge.copula.logpdf(u[:, edge.pair]) for edge in short.edges()), atol=1e-12)


def test_implied_taus_of_a_gaussian_vine():
    found = np.asarray(gaussian_vine(0.7, -0.5, 0.6, 0.3, 0.0).kendall_tau())
    far = 0.3 * np.sqrt((1 - 0.7**2) * (1 - 0.5**2)) - 0.7 * 0.5
    close(found[[0, 1, 0, 1], [1, 2, 2, 3]], 2 / np.pi * np.arcsin([0.7, -0.5, far, -0.3]), atol=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"threshold": 0.1}, {"independence_level": 0.01}])
def test_weak_edges_are_independence_and_the_rest_are_fitted_as_before(options):
    truth = gaussian_vine(0.6, 0.1, -0.25)
    u = np.asarray(jc.pseudo_obs(jc.stack([truth] * 16).sample(KEY, 300)))
    fits = jc.VineEstimator(GAUSSIAN, truth.structure, **options).fit(u)
    tests = [[stats.kendalltau(x[:, j], x[:, j + 1], method="asymptotic") for j in range(3)] for x in u]
    tau, pvalue = np.moveaxis(tests, -1, 0)
    kept = np.abs(tau) >= 0.1 if "threshold" in options else pvalue < 0.01
    assert 16 < kept.sum() < 48
    assert [[edge.copula.name == "gaussian" for edge in fit.model.edges()] for fit in fits] == kept.tolist()
    alone = GAUSSIAN.fit(np.stack([u[..., j : j + 2] for j in range(3)], axis=1)).loglik
    close(fits.loglik, np.sum(alone * kept, axis=1), atol=1e-7)
    close(fits.model.logpdf(u).sum(axis=1), fits.loglik, atol=1e-7)


@pytest.mark.slow
def test_mbicv_equals_the_peers_and_stops_where_it_is_least():
    u = np.asarray(jc.pseudo_obs(gaussian_vine(0.7, -0.5, 0.6, 0.4, 0.0, 0.0).sample(KEY, 500)))
    fit = jc.VineEstimator(FEW, truncation="mbicv", threshold=0.06).fit(u)
    assert fit.model.truncation == 2 and fit.n_parameters == 4
    peer = pv.Vinecop.from_json(jc.to_pyvinecopulib(fit.model))
    close(jc.mbicv(fit, 0.7), peer.mbicv(u, 0.7), atol=1e-6)
    assert jc.mbicv(fit) < pv.Vinecop.from_json(jc.to_pyvinecopulib(fit.model.truncate(1))).mbicv(u)
    assert np.isfinite(jc.covariance(fit, u).stderr).tolist() == [True] * 4


def test_bad_options_are_refused():
    for options in ({"threshold": -0.1}, {"threshold": "auto"}, {"independence_level": 0.95}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be a number"):
            jc.VineEstimator(**options)
    with pytest.raises(ValueError, match="fitting a vine"):
        jc.mbicv(example_vine())

"""`ParametricEstimator` on single pairs."""

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats

import jaxcop as jc
from tests.support import FEW, KEY, close, small_sample


def test_inverse_tau_gives_the_closed_form_in_a_compiled_batch():
    u = np.stack([jc.Clayton(theta, rotation=270).sample(KEY, 500) for theta in (1.0, 4.0)])
    fits = jax.jit(jax.vmap(jc.ParametricEstimator("clayton", method="itau").fit))(u)
    for fit, sample in zip(fits, u, strict=True):
        size = -stats.kendalltau(*sample.T).statistic
        assert fit.model.rotation == 270
        close(fit.model.theta, 2 * size / (1 - size), rtol=1e-10)


def test_a_weak_pair_pays_for_its_parameter_under_aic_and_not_under_bic():
    z = np.random.default_rng(0).normal(size=(500, 2))
    z = np.linalg.qr(z - z.mean(axis=0))[0] * 500**0.5 @ np.linalg.cholesky([[1, 0.09], [0.09, 1]]).T
    aic, bic = (jc.ParametricEstimator(("independence", "gaussian"), c).fit(stats.norm.cdf(z)) for c in ("aic", "bic"))
    assert (aic.model.name, bic.model.name) == ("gaussian", "independence")
    close(aic.loglik, -250 * np.log(1 - 0.09**2), rtol=1e-8)
    for name, penalty in {"aic": 2, "aicc": 2 + 4 / 498, "bic": np.log(500), "caic": np.log(500) + 1}.items():
        close(aic.criterion(name), penalty - 2 * aic.loglik, atol=1e-12)


def test_weights_count_rows():
    u, counts = small_sample()[:250, :2], np.tile([3, 1], 125)
    weighted, repeated = FEW.fit(u, counts), FEW.fit(np.repeat(u, counts, axis=0))
    close([weighted.model.theta, weighted.bic], [repeated.model.theta, repeated.bic], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("truth", [jc.Tawn(0.4, 0.9, 3.0, 90), jc.BB7(2.5, 2.0), jc.BB8(5.0, 0.8, 180)], ids=repr)
def test_selection_among_all_families_is_no_worse_than_pyvinecopulibs(truth):
    u = np.asarray(truth.sample(KEY, 2000))
    controls = pv.FitControlsBicop(pv.families.parametric, selection_criterion="aic", preselect_families=False)
    fit = jc.ParametricEstimator("all").fit(u)
    assert fit.model.name == truth.name
    assert fit.aic <= pv.Bicop.from_data(u, controls=controls).aic() + 0.01

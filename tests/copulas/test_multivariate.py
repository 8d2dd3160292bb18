import jax
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from tests.support import KEY, close, reference

GOF = reference("gof")
CORR = np.array(GOF["densities"]["corr"])
ARCHIMEDEAN = {"clayton": jc.MultivariateClayton, "gumbel": jc.MultivariateGumbel, "frank": jc.MultivariateFrank}
MODELS = [
    jc.MultivariateGaussian(CORR),
    jc.MultivariateStudentT(CORR, 4.5),
    *(kind(2.5, 4) for kind in ARCHIMEDEAN.values()),
]


@pytest.mark.parametrize("case", GOF["densities"]["cases"], ids=lambda case: case["family"])
def test_densities_match_r(case):
    if case["family"] in ARCHIMEDEAN:
        model = ARCHIMEDEAN[case["family"]](case["theta"], 4)
    else:
        model = jc.MultivariateStudentT(CORR, case["nu"]) if "nu" in case else jc.MultivariateGaussian(CORR)
    close(model.logpdf(GOF["densities"]["points"]), case["logpdf"], atol=1e-9)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_draws_transforms_and_fit_agree(model):
    u = np.asarray(model.sample(KEY, 1000))
    close(model.inverse_rosenblatt(model.rosenblatt(u)), u, atol=1e-9)
    close(jc.kendall_tau(u), model.kendall_tau(), atol=0.06)
    close(model.cdf([0.3, 1, 0.6, 1]), model.pair(0, 2).cdf([0.3, 0.6]), atol=1e-7)
    fit = jc.MultivariateEstimator(type(model)).fit(u)
    theta, rebuild = jc.parameters(fit.model)
    assert fit.status == jc.Status.CONVERGED
    close(jax.jit(jax.grad(lambda theta: rebuild(theta).logpdf(u).sum()))(theta), 0, atol=2e-3)
    close(theta, jc.parameters(model)[0], atol=0.08, rtol=0.3)


def test_gaussian_cdf_matches_scipy():
    point = np.array([0.2, 0.7, 0.5, 0.9])
    law = stats.multivariate_normal(cov=CORR, seed=0)
    law.abseps = 1e-7
    law.releps = 0
    close(MODELS[0].cdf(point), law.cdf(stats.norm.ppf(point)), atol=1e-6)


@pytest.mark.parametrize(
    "case", [c for c in GOF["sn"]["cases"] if c["d"] == 4], ids=lambda c: c["family"] + c["method"]
)
def test_fits_and_their_distance_match_r(case):
    u = jc.pseudo_obs(GOF["sn"]["data"])
    fit = jc.MultivariateEstimator(case["family"], {"mpl": "mle", "itau": "itau"}[case["method"]]).fit(u)
    close(fit.model.theta, case["parameters"][0], atol=1e-5 if case["method"] == "mpl" else 1e-6)
    listed = ARCHIMEDEAN[case["family"]](case["parameters"][0], 4)
    close(jc.gof.cramer_von_mises(listed, u, replicates=0).statistic, case["Sn"], atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "theta"), [(jc.MultivariateClayton, 0.0), (jc.MultivariateGumbel, 1.0), (jc.MultivariateFrank, 0.0)]
)
def test_independence_limits(kind, theta):
    close(kind(theta, 4).logpdf(GOF["densities"]["points"]), 0, atol=1e-6)
    with pytest.raises(ValueError, match="negative dependence"):
        kind(theta - 0.5, 4)


def test_a_matrix_that_is_no_correlation_is_refused():
    with pytest.raises(ValueError, match="positive definite"):
        jc.MultivariateGaussian([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])

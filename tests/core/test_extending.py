import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from tests.support import KEY, close, small_sample


class AliMikhailHaq(jc.Family):
    theta: jax.Array

    name = "amh"
    parameters = (jc.Parameter("theta", box=(-1, 1)),)

    def base_cdf(self, u, v):
        return u.value * v.value / (1 - self.theta * u.complement.value * v.complement.value)

    @classmethod
    def start(cls, tau):
        return [2 * tau]


class NormalScores(jc.Estimator):
    def fit(self, data, weights=None):
        z = jax.scipy.special.ndtri(data)
        model = jc.Gaussian(jnp.sum(weights * z[:, 0] * z[:, 1]) / jnp.sum(weights * (z * z).mean(axis=1)))
        return jc.Fit(model, jnp.sum(weights * model.logpdf(data)), weights.sum())


def test_a_family_needs_only_its_cdf(tmp_path):
    copula = AliMikhailHaq(0.8)
    close(copula.kendall_tau(), 1 - 2 * (0.8 + 0.04 * np.log(0.2)) / (3 * 0.64), atol=1e-8)
    fitted = jc.ParametricEstimator([AliMikhailHaq, "independence"]).fit(copula.sample(KEY, 4000)).model
    close(fitted.theta, 0.8, atol=0.05)
    jc.save(fitted, tmp_path / "own.json")
    assert jc.load(tmp_path / "own.json", [AliMikhailHaq]) == fitted
    with pytest.raises(ValueError, match="families="):
        jc.load(tmp_path / "own.json")


def test_an_estimator_needs_only_fit():
    own, built_in = (
        jc.VineEstimator(pairs).fit(small_sample()) for pairs in (NormalScores(), jc.ParametricEstimator("gaussian"))
    )
    close(jc.parameters(own.model)[0], jc.parameters(built_in.model)[0], atol=0.02)

"""One harness for every univariate law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arch.univariate import SkewStudent
from scipy import stats

import jaxcop as jc
from jaxcop.distributions.tables import Empirical, Tabulated
from tests.support import close

X = np.array([-2.9, -0.7, 0.13, 1.9])
UNIT_T = stats.t(5, scale=0.6**0.5)


class Logistic(jc.Distribution):
    def cdf(self, x):
        return jc.Probability.from_logit(x)


LAWS = {
    "normal": (jc.distributions.Normal(), stats.norm.cdf(X), stats.norm.logpdf(X)),
    "t": (jc.distributions.UnitStudent(5.0), UNIT_T.cdf(X), UNIT_T.logpdf(X)),
    "skewed t": (
        jc.distributions.SkewStudent(5.0, -0.3),
        SkewStudent().cdf(X, [5.0, -0.3]),
        SkewStudent().loglikelihood([5.0, -0.3], X, np.ones(4), individual=True),
    ),
    "only a cdf": (Logistic(), stats.logistic.cdf(X), stats.logistic.logpdf(X)),
    "tabulated": (Tabulated(jnp.linspace(-14, 14, 9)), stats.norm.cdf(X, 0, 2), stats.norm.logpdf(X, 0, 2)),
    "empirical": (
        Empirical(jnp.array([-3.0, 0.0, 2.0, np.inf]), jnp.array(3.0)),
        np.interp(X, [-3, 0, 2], [0.25, 0.5, 0.75]),
        np.log([1 / 12, 1 / 12, 1 / 8, 1 / 8]),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_matches_its_peer_and_its_quantile_inverts_its_cdf(name):
    law, cdf, log_density = LAWS[name]
    found = jax.jit(
        lambda x: (law.cdf(x).value, law.cdf_from_left(x).value, law.log_density(x), law.quantile(law.cdf(x)))
    )
    close(found(X), [cdf, cdf, log_density, X], rtol=1e-8)
    close(law.log_constant() + law.scaled_kernel(jnp.asarray(2 * X), jnp.full(4, 4.0)), log_density, rtol=1e-8)


def test_ties_and_the_ends_of_an_empirical_law_are_atoms():
    law = Empirical(jnp.array([-3.0, 1.0, 1.0, 2.0]), jnp.array(4.0))
    x = jnp.array([-3.0, 1.0, 2.0])
    close([law.cdf_from_left(x).value, law.cdf(x).value], [[0, 0.4, 0.8], [0.2, 0.6, 1]], atol=1e-15)


def test_a_parameter_outside_its_range_is_refused():
    with pytest.raises(ValueError, match=r"df must lie in \(2, 500\]"):
        jc.distributions.UnitStudent(2.0)

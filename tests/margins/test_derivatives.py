"""The fast kernels of the margins, each beside a plain twin."""

import jax
import numpy as np
import pytest
from jax import lax

import jaxcop as jc
from jaxcop.runtime.route import Route, following
from tests.support import close

RETURNS = np.r_[np.random.default_rng(0).standard_t(5, 150) * 0.8, np.zeros(10)]
WEIGHTS = np.r_[np.random.default_rng(1).uniform(0, 2, 150), np.zeros(10)]
SERIES = jc.Series(RETURNS, WEIGHTS, 150)
MODELS = {
    "default": {},
    "arch": {"q": 0, "p": 2, "mean": "zero", "innovations": "normal"},
    "gjr": {"o": 1, "innovations": "skew-t"},
    "everything": {"p": 2, "o": 3, "q": 2, "mean": "arma", "innovations": "skew-t", "start": "sample"},
    "arma": {"q": 3, "mean": "arma"},
}


def plain_loglik(model):
    """One day after another, by the step that simulations take."""

    def run(first):
        def day(state, observed):
            mean, volatility = model.moments(state)
            return model.advance(state, observed), (observed - mean, volatility)

        return lax.scan(day, first, RETURNS[:150])[1]

    shocks, volatility = run(model.first_state(SERIES.backcast))
    if model.start == "sample":
        level = (shocks**2).mean()
        shocks, volatility = run(model.first_state(level)._replace(variance=level))
    return WEIGHTS[:150] @ (model.innovation.log_density(shocks / volatility) - jax.numpy.log(volatility))


@pytest.mark.parametrize("name", MODELS)
def test_the_derived_likelihood_and_the_filter_equal_a_differentiated_scan(name):
    search = jc.GarchEstimator(**MODELS[name])._search
    x = np.random.default_rng(2).uniform(0.1, 0.6, len(search.names))
    x[np.array(search.names) == "law df"] = -0.17

    def plain(x):
        return plain_loglik(search.model(x))

    expected = jax.jit(lambda x: (plain(x), jax.jacfwd(plain)(x), jax.jacfwd(jax.jacfwd(plain))(x)))(x)
    for route in Route:
        with following(route):
            found = jax.jit(lambda x: search.quadratic(SERIES)(x))(x)
            filtered = jax.jit(lambda x: search.model(x).row_logliks(SERIES))(x)
        close(WEIGHTS @ filtered, expected[0], rtol=1e-12)
        for ours, theirs in zip(found, expected, strict=True):
            close(ours, theirs, rtol=1e-9, atol=1e-9)

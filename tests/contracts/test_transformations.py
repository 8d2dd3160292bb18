"""Models and fits give the same under a transformation, and new values of one shape are not traced again."""

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from absl.testing import parameterized

import jaxcop as jc
from tests.support import close, small_sample, small_vine

MODELS = {
    "pair": jc.Clayton(2.0, rotation=90),
    "vine": small_vine(),
    "gaussian": jc.MultivariateGaussian([[1, 0.8, 0.1], [0.8, 1, 0.3], [0.1, 0.3, 1]]),
}


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    @parameterized.parameters(*MODELS)
    def test_a_model_keeps_its_names_and_its_density(self, name):
        names = tuple("abc"[: MODELS[name].dim])
        frame = pd.DataFrame(small_sample()[:50, : len(names)], columns=names)
        moved, density = self.variant(lambda model, u: (model, model.logpdf(u)))(
            MODELS[name].named(names), frame.values
        )
        close(moved.logpdf(frame.iloc[:, ::-1]), density, atol=1e-10)
        close(density, MODELS[name].logpdf(frame), atol=1e-10)


def test_other_values_families_and_structures_share_one_trace():
    chex.clear_trace_counter()
    density = jax.jit(chex.assert_max_traces(lambda vine, u: vine.logpdf(u).sum(), n=1))
    u = small_sample()[:50]
    for seed in range(3):
        vine = jc.Vine.random(seed, 3, ("gaussian", "clayton"))
        close(density(vine, u), vine.logpdf(u).sum(), rtol=1e-10)


@pytest.mark.parametrize("honours_weights", [True, False])
def test_an_estimator_is_traced_for_each_length_unless_it_takes_padding(honours_weights):
    chex.clear_trace_counter()

    class Own(jc.MarginEstimator):
        traits = jc.Traits(takes_ranks=False, honours_weights=honours_weights)

        @chex.assert_max_traces(n=1)
        def fit_one(self, series):
            return jc.Fit(jc.Ewma(0.94), 0.0, series.weights.sum())

    returns = np.random.default_rng(0).normal(size=200)
    assert Own().fit(returns).nobs == 200
    if honours_weights:
        assert Own().fit(returns[:150]).nobs == 150
    else:
        with pytest.raises(AssertionError, match="traced > 1 times"):
            Own().fit(returns[:150])

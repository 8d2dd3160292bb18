"""Left limits, missing values and context reach every edge of a vine."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from tests.support import close, small_sample

GAUSSIAN = jc.ParametricEstimator("gaussian")
PATH = jc.Structure.dvine([0, 1, 2])


def probabilities(u):
    return jc.Probability.of(jnp.asarray(u).T)


def test_continuous_data_have_no_further_arrays():
    assert len(jax.tree.leaves(jc.Sample.of(probabilities(small_sample())))) == 2


def test_each_edge_uses_the_rows_that_are_complete_in_its_own_variables():
    u = small_sample()
    present = np.ones((3, 500), bool)
    present[0, :100] = False
    present[2, 450:] = False
    sample = jc.Sample(jc.Columns(probabilities(np.where(present.T, u, 0.5)), present=present), np.ones(500))
    fit = jax.jit(jc.VineEstimator(GAUSSIAN, PATH).fit_one)(sample)
    first = GAUSSIAN.fit(u[:, :2], present[0])
    second = GAUSSIAN.fit(u[:, 1:], present[2])
    passed_on = np.stack([first.model.hfunc2(u[:, :2]), second.model.hfunc1(u[:, 1:])], axis=1)
    third = GAUSSIAN.fit(passed_on, present.all(axis=0))
    close(jc.parameters(fit.model)[0], [edge.model.rho for edge in (first, second, third)], rtol=1e-6)
    close(
        [fit.loglik, jax.jit(fit.model.row_logliks)(sample).sum()],
        [first.loglik + second.loglik + third.loglik] * 2,
        rtol=1e-8,
    )


class Witness(jc.PairCopula):
    """It is independence, and records what its edge was handed."""

    widths: jax.Array
    context: jax.Array

    @property
    def batch_shape(self):
        return self.context.shape

    def flip(self):
        return self

    def pair_log_density(self, u, v):
        return 0 * u.value

    def conditional_cdf(self, given, other, first):
        return other

    def _passed_on(self, sample):
        return sample.columns


class Witnessing(jc.CopulaEstimator):
    def fit_one(self, sample):
        widths = (sample.columns.upper.value - sample.columns.lower.value).mean(axis=1)
        return jc.Fit(Witness(widths, sample.context["age"].sum()), 0.0, sample.nobs)


def test_left_limits_and_context_reach_the_last_tree_and_no_model_drops_them_silently():
    upper = 0.5 + small_sample() / 3
    columns = jc.Columns(probabilities(upper), probabilities(upper - [0.1, 0, 0.3]))
    sample = jc.Sample(columns, np.ones(500), {"age": np.arange(500.0)})
    vine = eqx.filter_jit(jc.VineEstimator(Witnessing(), PATH).fit_one)(sample).model
    close([edge.copula.widths for edge in vine.edges()], [[0.1, 0], [0, 0.3], [0.1, 0.3]], atol=1e-12)
    close([edge.copula.context for edge in vine.edges()], [124_750] * 3)
    with pytest.raises(ValueError, match="left limits"):
        jax.eval_shape(jc.VineEstimator(jc.TailEstimator()).fit_one, sample)

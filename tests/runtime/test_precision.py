"""Models and data that serve in both precisions within one process, as before and after a late `jc.setup()`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.runtime.xla import fingerprint
from tests.models import EVERYTHING
from tests.support import close

POINTS = np.random.default_rng(0).uniform(size=(9000, 2))


def clayton_logpdf(theta, points):
    u, v = points.T
    return np.log1p(theta) - (1 + theta) * np.log(u * v) - (2 + 1 / theta) * np.log(u**-theta + v**-theta - 1)


@pytest.mark.parametrize("rows", [5, len(POINTS)])
def test_arrays_that_jax_has_rounded_elsewhere_keep_their_digits(rows):
    pair, points = jc.Clayton(2.1), POINTS[:rows]
    rounding = jax.jit(lambda x: x * pair.theta + jnp.sin(points))
    with jax.enable_x64(False):
        assert rounding(1.0).dtype == np.float32
    close(pair.logpdf(points), clayton_logpdf(2.1, points), atol=1e-12)
    close(jax.jit(lambda: pair.logpdf(points))(), clayton_logpdf(2.1, points), atol=1e-12)
    close(jc.parameters(pair)[0], [2.1], atol=0, rtol=1e-15)


def test_so_do_a_vector_of_parameters_the_items_of_a_batch_and_its_members():
    theta, pairs = np.array([2.1]), jax.tree.map(np.array, jc.stack([jc.Frank(2.1), jc.Frank(3.1)]))
    rounding = jax.jit(lambda x: x * theta + x * pairs.theta)
    with jax.enable_x64(False):
        assert rounding(1.0).dtype == np.float32
    assert float(jc.parameters(jc.Clayton(1.0))[1](theta).theta) == 2.1
    assert jax.jit(lambda: jc.batched(lambda x: 2 * x)(theta))().tolist() == [4.2]
    assert float(jax.jit(lambda i: pairs[i].theta)(1)) == 3.1


@pytest.mark.parametrize("first_x64", [False, True])
@pytest.mark.parametrize("name", ["student", "kernel", "mixture", "multivariate-gaussian", "distribution", "garch"])
def test_a_trace_in_one_precision_leaves_nothing_for_the_other(name, first_x64):
    def calls(model):
        if name == "garch":
            return lambda: (model.sample(0, 3), model.filter(np.float32([0.1, -0.3, 0.2])))
        return lambda: (model.sample(0, 3), model.logpdf(np.full(model.dim, 0.3, np.float32)))

    used, unused = (jax.tree.map(np.array, EVERYTHING[name]) for _ in range(2))
    earlier = jax.jit(calls(used))
    with jax.enable_x64(first_x64):
        earlier.trace()
    with jax.enable_x64(not first_x64):
        assert fingerprint(calls(used)) == fingerprint(calls(unused))

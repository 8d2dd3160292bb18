"""What steers XLA's loops on a CPU takes effect, and changes no value or derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcop.numerics import elementary
from jaxcop.numerics.newton import weighted_sums
from jaxcop.numerics.ordering import ascending, pair_counts
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.fence import fenced
from tests.support import close

X = np.linspace(0.1, 0.9, 200)
MATRIX = np.outer(X, X[::-1])


def plain(x):
    return lax.fori_loop(0, 3, lambda _, y: fenced(jnp.exp(-y)) + jnp.dot(MATRIX, x) / 100, x)


def by_hand(x):
    y = x
    for _ in range(3):
        y = jnp.exp(-y) + jnp.dot(MATRIX, x) / 100
    return y


def test_a_fence_holds_under_a_users_own_jit():
    with jax.default_device("cpu"):
        program = jax.jit(plain).lower(X).compile()
    assert 'inlineable="false"' in program.as_text()
    close(program(X), by_hand(X), rtol=1e-13)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: lambda x: jax.vmap(f)(jnp.stack([x, x * x])),
        lambda f: jax.grad(lambda x: jnp.sum(f(x) ** 2)),
        lambda f: lambda x: jax.hessian(lambda t: jnp.sum(f(t * x)))(0.7),
    ],
)
def test_a_fence_can_be_transformed(transform):
    close(jax.jit(transform(plain))(X), transform(by_hand)(X), rtol=1e-12)


def test_weighted_sums_and_their_gradient():
    weights = X[::-1].copy()
    close(weighted_sums([jnp.exp(X), jnp.asarray(X)], weights), [np.exp(X) @ weights, X @ weights], rtol=1e-13)
    close(jax.grad(lambda x: weighted_sums([jnp.exp(x), x], weights).sum())(X), (np.exp(X) + 1) * weights, rtol=1e-13)


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_counts_in_fixed_point_keep_every_digit_and_the_gradient(scale):
    rng = np.random.default_rng(1)
    x, y = rng.integers(0, 30, (2, 120)).astype(float)
    weights = scale * rng.lognormal(0, 3, 120)
    signs = np.sign(x[:, None] - x[None]) * np.sign(y[:, None] - y[None])
    close(pair_counts(x, y, weights)[0], weights @ signs @ weights / 2, rtol=1e-12)
    close(jax.grad(lambda w: pair_counts(x, y, w)[0])(weights) / scale, signs @ weights / scale, rtol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fence_may_stand_in_a_small_loop_of_a_user(dtype):
    def total(x):
        return lax.fori_loop(0, 200, lambda i, so_far: so_far + fenced(x)[i], jnp.zeros((), dtype))

    close(jax.jit(total)(X.astype(dtype)), X.sum(), rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sorting_by_integers_is_sorting(dtype):
    x = np.array([[2, -np.nan, -np.inf, 0, -3, 1e-30, np.inf, -1e-30, 2]], dtype)
    np.testing.assert_array_equal(jax.jit(ascending)(x), np.sort(x))
    close(jax.jit(jax.grad(lambda x: ascending(x)[0, 1]))(x), x == -3)


def test_a_hessian_through_a_scan_keeps_the_slopes_of_the_log_and_the_normal_quantile():
    points = np.array([0.2, 0.5, 0.7])

    def total(log, quantile):
        return lambda t: lax.map(lambda p: log(t * p) ** 2 + quantile(t * p) ** 3 + quantile(t * p) ** 2, points).sum()

    found = jax.jit(jax.hessian(total(elementary.log, lambda p: Probability.of(p).normal_score)))(1.0)
    close(found, jax.jit(jax.jacfwd(jax.jacfwd(total(jnp.log, jax.scipy.special.ndtri))))(1.0), rtol=1e-10)


def test_a_hessian_through_a_scan_keeps_the_derivatives_of_counts_and_sorts():
    x, y, weights = np.random.default_rng(0).random((3, 30))
    signs = np.sign(x[:, None] - x[None]) * np.sign(y[:, None] - y[None])

    def total(count, sort):
        def of(t):
            # The scan forgets a rule whose inputs are partly fixed and partly its own.
            return lax.map(lambda k: (k * count(x + k, weights**t) + sort(x**t + k)[3]) ** 2, np.arange(2.0)).sum()

        return jax.jit(jax.hessian(of))(1.5)

    found = total(lambda x, w: pair_counts(x, y, w)[0], ascending)
    close(found, total(lambda _, w: w @ signs @ w / 2, jnp.sort), rtol=1e-9)

"""Derivatives of an estimate with respect to its data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.numerics.newton import maximize
from tests.support import close, small_sample


def summit(slopes, cap):
    """Of slopes @ x - x0^2 - x0 x1 - 2 x1^2, with x1 at most ``cap``."""
    curvature = jnp.array([[2.0, 1.0], [1.0, 4.0]])

    def quadratic(x):
        return slopes @ x - x @ curvature @ x / 2, slopes - curvature @ x, -curvature

    return maximize(quadratic, jnp.zeros(2), jnp.full(2, -9.0), jnp.array([9.0, cap]))[:2]


def test_a_maximum_moves_as_the_closed_form_says():
    slopes, derivatives = jnp.array([3.0, 5.0]), jax.jit(jax.jacrev(summit, (0, 1)))
    (x_by_slopes, x_by_cap), (value_by_slopes, _) = derivatives(slopes, 9.0)
    close(x_by_slopes, np.array([[4, -1], [-1, 2]]) / 7, atol=1e-14)
    close(x_by_cap, 0)
    close(value_by_slopes, [1, 1], atol=1e-14)
    (x_by_slopes, x_by_cap), (_, value_by_cap) = derivatives(slopes, 0.5)
    close(x_by_slopes, [[0.5, 0], [0, 0]], atol=1e-14)
    close(x_by_cap, [-0.5, 1], atol=1e-14)
    close(value_by_cap, 1.75, atol=1e-14)


@pytest.mark.parametrize("estimator", [jc.VineEstimator(jc.ParametricEstimator("clayton")), jc.MultivariateEstimator()])
@pytest.mark.slow
def test_gradients_of_a_fit_match_refitting(estimator):
    u, rng = small_sample(), np.random.default_rng(0)
    shift, tilt = rng.normal(size=u.shape) * u * (1 - u), rng.normal(size=len(u))

    @jax.jit
    @jax.value_and_grad
    def density(step):
        return estimator.fit(u + step[0] * shift, 1 + step[1] * tilt).model.logpdf(jnp.array([0.2, 0.3, 0.6]))

    differences = [(density(step)[0] - density(-step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    close(density(np.zeros(2))[1], differences, rtol=1e-4)


def test_second_derivatives_of_a_maximum_survive_a_scan_and_a_batch():
    def top(t):  # of t x - exp(x), which lies at log t
        quadratic = lambda x: (t * x[0] - jnp.exp(x[0]), t - jnp.exp(x), -jnp.exp(x)[None])  # noqa: E731
        x, value = maximize(quadratic, jnp.zeros(1), jnp.full(1, -9.0), jnp.full(1, 9.0))[:2]
        return x[0] + 2 * value

    scales = np.array([1.0, 3.0])
    for mapped in (lambda t: jax.lax.map(top, t * scales).sum(), lambda t: jax.vmap(top)(t * scales).sum()):
        close(jax.jit(jax.hessian(mapped))(2.0), -2 / 4 + 2 * scales.sum() / 2, rtol=1e-6)


@pytest.mark.slow
def test_the_hessian_of_a_fit_matches_refitting():
    u = small_sample()[:, :2]
    tilt = np.random.default_rng(0).normal(size=len(u))

    @jax.jit
    def figures(step):
        fit = jc.ParametricEstimator("gaussian").fit(u, jnp.exp(step * tilt))
        return jnp.stack([fit.model.values[0], fit.loglik])

    close(jax.jit(jax.hessian(figures))(0.0), (figures(1e-3) - 2 * figures(0.0) + figures(-1e-3)) / 1e-6, rtol=1e-3)

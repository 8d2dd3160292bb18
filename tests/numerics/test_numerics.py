import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxcop.numerics import elementary, newton, student
from jaxcop.numerics.matrices import lower_factor
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import threefry, uniforms
from jaxcop.numerics.roots import increasing_root
from tests.support import KEY, close, reference

T = reference("tails")["student_t"]


def slope(function):
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


@jax.jit
def t_tables(df):
    def cdf(df):
        return student.cdf(jnp.array(T["x"]), df).value

    def ppf(df):
        return student.quantile(Probability.of(jnp.array(T["p"])), df)

    return [f(df) for g in (cdf, ppf) for f in (g, slope(g), slope(slope(g)))]


@pytest.mark.parametrize("case", T["cases"], ids=lambda case: str(case["nu"]))
def test_student_t_matches_mpmath(case):
    tolerances = {"cdf": 1e-10, "dcdf_dnu": 1e-6, "d2cdf_dnu2": 1e-4, "ppf": 1e-8, "dppf_dnu": 1e-6, "d2ppf_dnu2": 1e-4}
    for actual, (name, rtol) in zip(t_tables(float(case["nu"])), tolerances.items(), strict=True):
        close(actual, case[name], rtol=rtol, atol=1e-300)


@pytest.mark.parametrize("df", [1.0, 500.0])
def test_student_t_at_the_ends_of_its_range(df):
    close(t_tables(df)[0], stats.t.cdf(T["x"], df), rtol=1e-10, atol=1e-300)


def test_student_t_derivatives_in_the_argument():
    def cdf(t):
        return student.cdf(t, jnp.array(5.0)).value

    first, second = jax.jit(lambda t: (slope(cdf)(t), slope(slope(cdf))(t)))(np.array([0.0, -2.0]))
    close(first, [0.37960669, stats.t.pdf(-2, 5)], atol=1e-8)
    close(second, [0, stats.t.pdf(-2, 5) * 12 / 9], atol=1e-9)


def test_elementary_functions_keep_relative_accuracy():
    x = np.geomspace(1e-300, 600, 500)
    for ours, exact in [(elementary.log, np.log), (elementary.log1p, np.log1p), (elementary.expm1, np.expm1)]:
        close(jax.jit(ours)(x), exact(x), rtol=2e-15)
    p = np.geomspace(1e-300, 0.49, 500)
    close(jax.jit(lambda p: Probability(p).normal_score)(p), special.ndtri(p), rtol=1e-13)


def test_newton_lands_on_a_bound_and_reports_a_step_limit():
    def rosenbrock(x):
        return -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2

    def solve(upper, steps):
        def quadratic(x):
            return rosenbrock(x), jax.grad(rosenbrock)(x), jax.hessian(rosenbrock)(x)

        return newton.maximize(quadratic, jnp.array([-1.2, 1.0]), jnp.full(2, -5.0), upper, max_steps=steps)

    solve = jax.jit(solve)
    free, bounded = solve(np.array([5.0, 5.0]), 200), solve(np.array([0.5, 5.0]), 200)
    close(free.x, [1, 1], atol=1e-6)
    close(bounded.x, [0.5, 0.25], atol=1e-8)
    assert (free.converged, free.at_bound, bounded.converged, bounded.at_bound) == (True, False, True, True)
    assert not solve(np.array([5.0, 5.0]), 3).converged


def test_roots_have_implicit_derivatives():
    def cube_root(a):
        return increasing_root(lambda x: x**3 - a, jnp.ones_like(a), (-100.0, 100.0))

    close(
        jax.jit(lambda a: [cube_root(a), slope(cube_root)(a), slope(slope(cube_root))(a)])(8.0),
        [2, 1 / 12, -1 / 144],
        rtol=1e-12,
    )


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 280), (np.float32, 28)])
def test_a_convex_root_is_found_however_flat_the_function(dtype, decades):
    scale = np.logspace(-decades, 2, 61).astype(dtype)
    root = jax.jit(lambda c: increasing_root(lambda x: c * (jnp.exp(x) - 3), jnp.full_like(c, 2.5)))(scale)
    close(root, np.full(61, np.log(3)), rtol=8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dim", [3, 37])
def test_the_lower_factor_is_numpys(dim):
    matrix = np.cov(np.random.default_rng(0).normal(size=(dim, 2 * dim)))
    close(jax.jit(lower_factor)(matrix), np.linalg.cholesky(matrix), atol=1e-13)


def test_generator_is_threefry_and_uniform():
    counts = np.arange(8, dtype=np.uint32)
    assert np.array_equal(
        np.concatenate(threefry(KEY, counts[:4], counts[4:])), threefry_2x32(jax.random.key_data(KEY), counts)
    )
    draws = jax.jit(lambda: [uniforms(KEY, jnp.arange(20_000), 2, dtype).value for dtype in (np.float64, np.float32)])()
    assert stats.kstest(draws[0].ravel(), "uniform").pvalue > 0.01
    close(draws[1], draws[0], atol=1e-7)


@pytest.mark.parametrize("x", [[0.4, 0.5, 0.6], [0.0, 1.0, 0.99995]])
@pytest.mark.parametrize("count", [1, 3])
def test_derivatives_by_differences_stay_in_the_box_and_equal_the_exact_ones(x, count):
    def function(x):
        return jnp.where(jnp.all((x >= 0) & (x <= 1)), jnp.exp(x[0] * x[1]) + jnp.sin(x[2] + 2 * x[0]), jnp.nan)

    x = jnp.array(x)
    value, gradient, hessian = newton.by_differences(function, x, jnp.full(3, 1e-4), 0.0, 1.0, jnp.int32(count))
    is_used = np.arange(3) < count
    close(value, function(x), atol=1e-15)
    close(gradient, is_used * jax.grad(function)(x), atol=1e-6)
    close(hessian, np.outer(is_used, is_used) * jax.hessian(function)(x), atol=2e-3)

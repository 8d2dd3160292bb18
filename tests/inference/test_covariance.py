import jax
import numpy as np
import pytest

import jaxcop as jc
from tests.support import FEW, KEY, close, small_sample, small_vine

GAUSSIAN = jc.ParametricEstimator("gaussian")


def test_gaussian_errors_have_their_closed_forms():
    u = jc.pseudo_obs(jc.Gaussian(0.7).sample(KEY, 20_000))
    fit = GAUSSIAN.fit(u)
    on_ranks = (1 - 0.49) / 20_000**0.5
    close(jc.covariance(fit, u).stderr, on_ranks, rtol=0.05)
    cov = jc.covariance(fit, u, ranks=False)
    close(cov.stderr, on_ranks / 1.49**0.5, rtol=0.05)
    close(
        cov.delta(lambda m: m.kendall_tau()).stderr,
        cov.stderr[0] * 2 / np.pi / np.sqrt(1 - fit.model.rho**2),
        rtol=1e-10,
    )
    close(cov.wald("rho", 0.7).statistic, ((cov.estimate - 0.7) / cov.stderr)[0] ** 2, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("kind", [jc.SequentialEstimator, jc.JointEstimator])
def test_intervals_cover_on_ranks_only_with_the_correction(kind):
    vine = small_vine()
    u = jc.pseudo_obs(vine.sample(KEY, 400 * 500).reshape(400, 500, 3))
    fits, truth = kind(vine).fit(u), jc.parameters(vine)[0]

    def coverage(ranks):
        lower, upper = np.moveaxis(jc.covariance(fits, u, ranks).interval(), -1, 0)
        return np.mean((lower < truth[None]) & (truth[None] < upper), axis=0)

    close(coverage(True), 0.95, atol=0.035)
    if kind is jc.SequentialEstimator:
        assert coverage(False)[0] < 0.9


@pytest.mark.slow
def test_the_sequential_form_is_triangular_and_lines_up_with_the_bootstrap():
    u = small_sample()
    fit = jc.VineEstimator(FEW).fit(u)
    slopes = np.asarray(jc.hessian(fit.model, u, sequential=True))
    assert not np.triu(slopes, 1).any() and slopes[2, 0] != 0
    cov, boot = jc.covariance(fit, u), jc.bootstrap(KEY, jc.SequentialEstimator(fit.model), u, 500)
    close(boot.estimate, cov.estimate, rtol=1e-7)
    close(boot.stderr, cov.stderr, rtol=0.2)
    close(boot.interval(method="bca"), cov.interval(), atol=0.15)
    assert list(boot.table().index) == list(cov.table().index) and boot.failed == 0
    tau = cov.delta(lambda vine: vine.edges()[0].copula.kendall_tau())
    close(tau.stderr, 2 / (cov.estimate[0] + 2) ** 2 * cov.stderr[0], rtol=1e-10)
    with pytest.raises(ValueError, match="data and the weights that were fitted"):
        jc.covariance(fit, small_sample(seed=1))


def test_df_intervals_are_symmetric_in_its_reciprocal():
    u = jc.StudentT(0.5, 5).sample(KEY, 500)
    cov = jc.covariance(jc.ParametricEstimator("student").fit(u), u, ranks=False)
    close(np.mean(1 / cov.interval()[1]), 1 / cov.estimate[1], rtol=1e-12)


def test_bounds_singularities_and_empty_models_get_no_number():
    u = small_sample()[:, :2]
    cov = jc.covariance(jc.SequentialEstimator(jc.Clayton(1.0, 90)).fit(u), u)
    assert (
        cov.flags.tolist() == ["at bound"]
        and np.isnan(cov.stderr).all()
        and np.isnan(cov.delta(lambda m: m.theta).stderr)
    )
    twins = jc.JointEstimator(jc.Mixture([jc.Clayton(2.0)] * 2, [0.5, 0.5])).fit(u)
    assert jc.covariance(twins, u).flags[2] == "singular"
    empty = jc.Vine.from_edges([((0, 1), (), jc.Independence())])
    assert jc.covariance(jc.JointEstimator(empty).fit(u), u).table().empty


def test_a_held_parameter_has_no_error():
    u = small_sample()[:, 1:]
    cov = jc.covariance(jc.JointEstimator(jc.Gaussian(0.5), fixed="rho").fit(u), u)
    assert cov.flags.tolist() == ["fixed"] and cov.estimate[0] == 0.5


def test_the_block_bootstrap_sees_serial_dependence_and_the_others_do_not():
    z = np.repeat(np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 125), 4, axis=0)
    u = jc.pseudo_obs(z + 0.01 * np.random.default_rng(1).normal(size=z.shape))
    plain = (1 - GAUSSIAN.fit(u).model.rho ** 2) / 500**0.5
    close(jc.bootstrap(KEY, GAUSSIAN, u, 500, "parametric").stderr, plain, rtol=0.12)
    close(jc.bootstrap(KEY, GAUSSIAN, u, 500, "block", block=20).stderr, 2 * plain, rtol=0.3)


def test_failed_replicates_are_counted():
    with pytest.warns(jc.JaxcopWarning, match="of 100 replicates"):
        boot = jc.bootstrap(
            KEY, GAUSSIAN, small_sample()[:, 1:], 100, statistic=lambda fit: jax.numpy.sqrt(fit.model.rho - 0.58)
        )
    assert 0 < boot.failed == np.isnan(boot.replicates).sum() < 100 and np.isfinite(boot.stderr)
    with pytest.raises(ValueError, match="SequentialEstimator"):
        jc.bootstrap(KEY, jc.VineEstimator(), small_sample())

"""What can be shown without an accelerator: the wide route lowers for one, in float32, and never calls the host."""

import numpy as np
import pytest

import jaxcop as jc
from jaxcop import backtests
from tests.models import COPULAS
from tests.support import FEW, assert_lowers, small_vine

U = np.full((64, 3), 0.5, np.float32)


def fitting(estimator, columns=2):
    return lambda u: estimator.fit(u[:, :columns]).loglik


def all_backtests(u):
    losses, var, es = u.T
    tests = (
        backtests.kupiec,
        backtests.independence,
        backtests.conditional_coverage,
        backtests.weibull_duration,
        backtests.eacd_duration,
    )
    return (
        [test(losses > var, 0.05) for test in (*tests, backtests.traffic_light)],
        backtests.dynamic_quantile(losses > var, var, 0.05),
        backtests.wong(losses, 0.05),
        backtests.mcneil_frey(losses, var, es, es),
        backtests.acerbi_szekely(losses, var, es, 0.05),
    )


KERNELS = {
    "vine of every family": lambda u: jc.VineEstimator(jc.ParametricEstimator("all")).fit(u).model.sample(0, 10),
    "mixture": fitting(jc.MixtureEstimator(("clayton", "gaussian"))),
    "tail": fitting(jc.TailEstimator()),
    "bernstein": lambda u: [
        fitting(jc.BernsteinEstimator(m, method))(u)
        for m, method in (("lscv", "em"), (4, "smooth"), ("n", "histogram"))
    ],
    "local and dynamic": lambda u: [
        fitting(kind())(u) for kind in (jc.LocalBernsteinEstimator, jc.DynamicBernsteinEstimator)
    ],
    "multivariate": lambda u: [fitting(jc.MultivariateEstimator(family), 3)(u) for family in ("student", "gumbel")],
    "joint": lambda u: jc.covariance(jc.JointEstimator(small_vine()).fit(u), u).stderr,
    "bootstrap": lambda u: jc.bootstrap(0, FEW, u[:, :2], 10, statistic=lambda fit: fit.loglik).stderr,
    "garch": lambda u: [jc.GarchEstimator(o=o).fit(u).model.sample(0, 10) for o in (0, 1)],
    "samplers": lambda u: [copula.sample(0, 10) for copula in COPULAS.values()],
    "backtests": all_backtests,
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_lower_for_gpu_and_tpu(name):
    assert_lowers(KERNELS[name], U)

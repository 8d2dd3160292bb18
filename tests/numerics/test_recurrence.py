import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from jaxcop.numerics.recurrence import recurrence
from jaxcop.runtime.route import Route, following
from tests.support import close

PERSISTENT = {"first order": [0.9999], "two lags": [0.3, 0.6999], "a late lag alone": [0, 0, 0.9999]}


def solved(route, coefficients, inputs, reverse):
    with following(route):
        return np.array(jax.jit(lambda b, x: recurrence(b, list(x), reverse))(coefficients, inputs))


def plain(coefficients, inputs, reverse):
    """Day by day, in float64."""
    turn = slice(None, None, -1 if reverse else 1)
    return lfilter([1.0], np.r_[1, -coefficients.astype(float)], inputs.astype(float)[:, turn])[:, turn]


@pytest.mark.parametrize("route", Route)
@pytest.mark.parametrize("name", PERSISTENT)
@pytest.mark.parametrize(("dtype", "length", "rtol"), [(np.float64, 5000, 1e-12), (np.float32, 512, 2e-5)])
def test_doubling_matches_a_plain_scan_at_a_persistence_of_0_9999(route, name, dtype, length, rtol):
    coefficients = np.array(PERSISTENT[name], dtype)
    squares = np.random.default_rng(0).standard_t(3, (2, length)).astype(dtype) ** 2
    for reverse in (False, True):
        found = solved(route, coefficients, squares, reverse)
        assert found.dtype == dtype
        close(found, plain(coefficients, squares, reverse), rtol=rtol)


@pytest.mark.parametrize("length", [1, 2, 8, 9, 65, 100])
def test_any_length_and_sign(length):
    inputs = np.random.default_rng(length).normal(size=(3, length))
    for coefficients in (np.array([-0.999]), np.array([0.0, 0.5])):
        for reverse in (False, True):
            close(solved(Route.WIDE, coefficients, inputs, reverse), plain(coefficients, inputs, reverse), atol=1e-13)

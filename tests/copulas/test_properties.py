import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from tests.models import COPULAS, PAIRS
from tests.support import KEY, close

SEEDED = settings(derandomize=True, deadline=None, max_examples=15, database=None)
POINTS = arrays(float, (8, 3), elements=st.floats(0.01, 0.99))


@pytest.mark.parametrize("name", COPULAS)
def test_margins_are_uniform_and_the_transform_gives_independence(name):
    copula = COPULAS[name]
    u = np.asarray(copula.sample(KEY, 4000))
    w = np.asarray(copula.rosenblatt(u))
    assert min(stats.kstest(column, "uniform").pvalue for column in np.c_[u, w].T) > 1e-3
    close(np.corrcoef(w.T), np.eye(copula.dim), atol=0.06)


@pytest.mark.parametrize("name", COPULAS)
@SEEDED
@given(POINTS)
def test_inverses_invert_and_the_density_is_the_transforms_jacobian(name, points):
    copula = COPULAS[name]
    w = points[:, : copula.dim]
    u = np.asarray(copula.inverse_rosenblatt(w))
    close(copula.rosenblatt(u), w, atol=1e-9)
    if name != "checkerboard":
        slopes = [copula.rosenblatt(u + step) - copula.rosenblatt(u - step) for step in 1e-7 * np.eye(copula.dim)]
        close(np.linalg.det(np.stack(slopes, axis=-1) / 2e-7), copula.pdf(u), rtol=1e-4)


@pytest.mark.parametrize("name", PAIRS)
@SEEDED
@given(POINTS)
def test_h_is_the_derivative_of_the_cdf(name, points):
    copula, u = PAIRS[name], points[:, :2] + 1e-3 * np.pi
    for step, h in zip(1e-6 * np.eye(2), (copula.hfunc1, copula.hfunc2), strict=True):
        close((copula.cdf(u + step) - copula.cdf(u - step)) / 2e-6, h(u), atol=1e-7)
    close(copula.hfunc2(np.c_[copula.hinv2(u), u[:, 1]]), u[:, 0], atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*was floored")
@pytest.mark.parametrize("name", COPULAS)
def test_corners_give_no_nan_and_a_nan_gives_no_number(name):
    copula = COPULAS[name]
    corners = np.array([[0, 0, 0], [1, 1, 1], [0, 1, 0.5], [1e-200, 0.5, 1], [np.nan, 0.5, 0.5]])[:, : copula.dim]
    for result in (
        copula.logpdf(corners),
        copula.rosenblatt(corners).sum(axis=1),
        copula.inverse_rosenblatt(corners).sum(axis=1),
    ):
        assert np.isnan(result).tolist() == [False] * 4 + [True]

"""The likelihood-ratio test, against its classical laws and in repeated samples."""

import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from tests.support import KEY, close

pytestmark = pytest.mark.slow


def held_and_free(truth, u):
    return jc.JointEstimator(truth, fixed=[0]).fit(u), jc.JointEstimator(truth).fit(u)


def test_known_margins_give_the_chi_square_law_and_ranks_stretch_it():
    truth = jc.Gaussian(0.8)
    u = truth.sample(KEY, 40 * 4000).reshape(40, 4000, 2)
    found = jc.gof.likelihood_ratio(*held_and_free(truth, u), u, ranks=False)
    close(found.pvalue, stats.chi2.sf(found.statistic, 1), atol=0.02)
    u = jc.pseudo_obs(u)
    found = jc.gof.likelihood_ratio(*held_and_free(truth, u), u)
    close(found.pvalue, stats.chi2.sf(found.statistic / (1 + 0.8**2), 1), atol=0.05)


def test_a_parameter_on_its_bound_halves_the_p_value():
    u = jc.pseudo_obs(jc.Independence().sample(KEY, 40 * 4000).reshape(40, 4000, 2))
    fits = (jc.SequentialEstimator(own).fit(u) for own in (jc.Independence(), jc.Clayton(1.0)))
    found = jc.gof.likelihood_ratio(*fits, u)
    statistic = np.asarray(found.statistic)
    close(found.pvalue, np.where(statistic < 1e-3, 1, stats.chi2.sf(statistic, 1) / 2), atol=0.03)


@pytest.mark.optimised
def test_sequential_vines_hold_the_size_and_a_wrong_order_is_refused():
    first = [((0, 1), (), jc.Gaussian(0.8)), ((1, 2), (), jc.Gaussian(0.7))]
    u = jc.pseudo_obs(jc.Vine.from_edges(first).sample(KEY, 600 * 300).reshape(600, 300, 3))
    forms = (jc.Vine.from_edges([*first, ((0, 2), (1,), last)]) for last in (jc.Independence(), jc.Gaussian(0.1)))
    smaller, larger = (jc.SequentialEstimator(form).fit(u) for form in forms)
    pvalues = jc.gof.likelihood_ratio(smaller, larger, u).pvalue
    assert 0.03 < np.mean(pvalues < 0.05) < 0.075
    close(jc.gof.likelihood_ratio(smaller[0], larger[0], u[0]).pvalue, pvalues[0], atol=0.02)
    with pytest.raises(ValueError, match="Give the smaller fit first"):
        jc.gof.likelihood_ratio(larger, smaller, u)

import numpy as np
import pytest
import pyvinecopulib as pv

import jaxcop as jc
from tests.models import EVERYTHING
from tests.support import close, example_vine, reference, reference_vine

POINTS = np.random.default_rng(0).uniform(0.02, 0.98, (20, 5))


@pytest.mark.parametrize("name", ["independence", "student", "clayton", "frank", "bb6", "bb7", "tawn"])
def test_pairs_go_both_ways(name):
    peer = pv.Bicop.from_json(jc.to_pyvinecopulib(EVERYTHING[name]))
    close(peer.pdf(POINTS[:, :2]), EVERYTHING[name].pdf(POINTS[:, :2]), rtol=1e-8)
    assert jc.from_pyvinecopulib(peer) == EVERYTHING[name]


@pytest.mark.parametrize(("seed", "edges"), [(0, 10), (1, 10), (2, 10), (3, 7), (4, 7)])
def test_whole_and_truncated_vines_of_rotated_tawn_pairs_go_both_ways(seed, edges):
    labels = jc.Structure.random(seed, 5).edges()[:edges]
    vine = jc.Vine.from_edges(
        [(*label, jc.Tawn(0.3, 0.9, 1.3 + i / 10, 90 * (i % 4))) for i, label in enumerate(labels)]
    )
    peer = pv.Vinecop.from_json(jc.to_pyvinecopulib(vine))
    close(peer.pdf(POINTS), vine.pdf(POINTS), rtol=1e-7)
    close(jc.from_pyvinecopulib(peer.to_json()).pdf(POINTS), vine.pdf(POINTS), rtol=1e-12)


@pytest.mark.parametrize("model", [jc.BB8(2.0, 1.0), jc.Tawn(0.01, 0.8, 3.0, 90)])
def test_pairs_outside_the_estimators_boxes_carry_over(model):
    close(pv.Bicop.from_json(jc.to_pyvinecopulib(model)).pdf(POINTS[:, :2]), model.pdf(POINTS[:, :2]), rtol=1e-8)


@pytest.mark.slow
def test_kernel_pairs_and_vines_go_both_ways():
    u = np.asarray(jc.pseudo_obs(example_vine().sample(0, 300)))
    peer = pv.Vinecop.from_data(u, controls=pv.FitControlsVinecop(family_set=[pv.BicopFamily.tll]))
    vine = jc.from_pyvinecopulib(peer)
    close(vine.logpdf(u), peer.logpdf(u), atol=1e-7)
    close(vine.n_parameters, peer.npars, rtol=1e-12)
    close(pv.Vinecop.from_json(jc.to_pyvinecopulib(vine)).logpdf(u), peer.logpdf(u), atol=1e-7)
    small = EVERYTHING["kernel"]
    close(pv.Bicop.from_json(jc.to_pyvinecopulib(small)).hfunc1(u[:, :2]), small.hfunc1(u[:, :2]), atol=1e-9)


def test_what_has_no_counterpart_is_refused():
    with pytest.raises(ValueError, match="no counterpart"):
        jc.to_pyvinecopulib(EVERYTHING["mixed-vine"])
    close(
        pv.Vinecop.from_json(jc.to_pyvinecopulib(example_vine())).loglik(np.array([[0.2, 0.4, 0.6, 0.8]])),
        -2.03942947,
        atol=1e-8,
    )


def test_r_matrices():
    matrix, family, par = [[3, 0, 0], [2, 2, 0], [1, 1, 1]], [[0, 0, 0], [6, 0, 0], [4, 3, 0]], np.full((3, 3), 2.0)
    close(jc.from_vinecopula(matrix, family, par).logpdf([0.3, 0.5, 0.7]), -0.2736125, atol=1e-7)
    turned = jc.from_vinecopula([[2, 0], [1, 1]], [[0, 0], [124, 0]], [[0, 0], [-3, 0]], [[0, 0], [0.4, 0]])
    assert turned.edges() == [jc.Edge((0, 1), (), jc.Tawn(0.4, 1.0, 3.0, 90))]
    case = reference("vine_inference")["vines"][0]
    u = np.array(case["data"])
    close(
        jc.from_pyvinecopulib(case["pyvinecopulib_json"]).logpdf(u), reference_vine(case["edges"]).logpdf(u), atol=1e-11
    )

import jax
import numpy as np
import pytest

import jaxcop as jc
from tests.models import EVERYTHING
from tests.support import FEW, KEY, close, example_vine, small_sample, small_vine


@pytest.mark.slow
def test_random_vines_mix_families_and_rotations_and_keep_to_their_taus():
    vines = jax.vmap(lambda key: jc.Vine.random(key, 3, ("gaussian", "clayton"), (0.4, 0.6), 0.5))(
        jax.random.split(KEY, 200)
    )
    taus = np.asarray(vines.pairs.kendall_tau())
    close([np.abs(taus[:, 0, :2]).min(), np.abs(taus[:, 0, :2]).max()], [0.4, 0.6], atol=0.005)
    close([np.abs(taus[:, 1, 0]).min(), np.abs(taus[:, 1, 0]).max()], [0.2, 0.3], atol=0.005)
    kinds = [(e.copula.name, e.copula.rotation) for vine in vines for e in vine.edges()]
    close([kinds.count(("clayton", turn)) / 600 for turn in (0, 90, 180, 270)], 1 / 8, atol=0.04)
    close(np.mean(taus[:, 0, :2] < 0), 0.5, atol=0.08)
    assert len({vine.structure for vine in vines}) == 3


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("tau", [0.02, 0.85])
def test_every_family_has_the_tau_that_was_asked_for(tau):
    vine = jc.Vine.random(KEY, 14, "all", (tau, tau), 1.0)
    rows = {row["family"]: abs(row["tau"]) for row in vine._records([()])[0]}
    assert rows.pop("independence") == 0 and len(rows) == 11
    close(list(rows.values()), tau, atol=1e-6)


def test_a_stack_acts_as_its_members():
    pairs = [EVERYTHING[name] for name in ("clayton", "frank", "kernel")]
    close(jc.stack(pairs).logpdf([[[0.2, 0.9]]])[:, 0], [pair.logpdf([0.2, 0.9]) for pair in pairs], atol=1e-12)
    other = jc.Vine.from_edges([(*label, jc.Gaussian(-0.3)) for label in jc.Structure.cvine([2, 0, 1]).edges()])
    vines = [other.truncate(1), small_vine(), other]
    assert [vine.edges() for vine in jc.stack(vines)] == [vine.edges() for vine in vines]
    with pytest.raises(ValueError, match="differ in their variables"):
        jc.stack([small_vine(), example_vine()])
    with pytest.raises(ValueError, match="single pair-copulas"):
        jc.stack([small_vine(), jc.Frank(2.0)])


@pytest.mark.slow
def test_a_frame_has_a_row_per_member_edge_and_parameter():
    u = np.stack([small_sample(seed=seed) for seed in range(4)])
    u[2] = np.nan
    with pytest.warns(jc.JaxcopWarning, match="degenerate"):
        fits = jc.VineEstimator(FEW).fit(u)
    frame = fits.to_frame()
    assert frame.member.tolist() == [0] * 3 + [1] * 3 + [2] + [3] * 3
    assert frame.status[6] == "degenerate" and np.isnan(frame.estimate[6])
    last, edges = frame[frame.member == 3], fits[3].model.edges()
    assert list(zip(last.family, last.rotation, last.estimate, strict=True)) == [
        (edge.copula.name, edge.copula.rotation, edge.copula.values[0]) for edge in edges
    ]
    close(last.tau, [edge.copula.kendall_tau() for edge in edges], atol=1e-12)
    cov = jc.covariance(fits, u)
    wide = cov.to_frame(0.9)
    assert wide.iloc[:, :8].equals(frame.iloc[:, :8])
    close(wide[wide.member == 3][["lower", "upper"]], cov[3].interval(0.9))

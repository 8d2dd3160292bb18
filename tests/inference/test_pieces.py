"""Inference that is compiled in pieces agrees with the same work done whole."""

import jax
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.core.likelihood import Likelihood
from jaxcop.core.module import replace
from jaxcop.inference import resampling
from tests.support import close

EDGES = [
    ((0, 1), (), jc.Clayton(1.5, 90)),
    ((2, 1), (), jc.BB1(0.5, 1.4, 180)),
    ((1, 3), (), jc.Clayton(0.8)),
    ((0, 2), (1,), jc.Clayton(0.6, 270)),
    ((3, 2), (1,), jc.BB1(0.3, 1.2)),
    ((0, 3), (1, 2), jc.Clayton(0.4, 180)),
]


@pytest.mark.slow
def test_the_chain_rule_over_edges_equals_differentiating_the_whole_vine():
    rng = np.random.default_rng(0)
    u = rng.uniform(size=(4, 70))
    u[:, 0] = 1e-30, 1 - 1e-12, 0.5, 1e-9
    rows = jc.Sample.of(jc.Probability.of(u), rng.uniform(0, 2, 70))
    along = jax.jit(lambda derivatives, slot, stage: derivatives.along(slot, stage, True))
    traced = jax.jit(lambda vine: vine._derivatives_at(rows))
    for depth in (3, 2):
        vine = replace(jc.Vine.from_edges(EDGES), truncation=np.int32(depth))
        whole = Likelihood._derivatives_at(vine, rows)
        for pieces in (vine._derivatives_at(rows), traced(vine)):
            assert type(pieces) is not type(whole)
            for slot, stage in ((0, -1), (3, -1), (10, -1), (16, -1), (2, 0), (8, 1), (11, 1), (16, 2)):
                found, expected = along(pieces, slot, stage), along(whole, slot, stage)
                close(found.scores, expected.scores, rtol=1e-9, atol=1e-11)
                close(found.by_slots, expected.by_slots, rtol=1e-9, atol=1e-10)
                tail = np.minimum(u, 1 - u)
                close(found.by_data.u.signed * tail, expected.by_data.u.signed * tail, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_replicates_in_stages_equal_those_of_one_program(monkeypatch):
    estimator = jc.MultivariateEstimator("gaussian")
    u = jc.pseudo_obs(np.random.default_rng(0).normal(size=(80, 3)).cumsum(axis=1))

    def both():
        test = jc.gof.rosenblatt(estimator.fit(u), u, replicates=19)
        return np.append(jc.bootstrap(1, estimator, u, 9).replicates, [test.statistic, test.pvalue])

    in_stages = both()
    monkeypatch.setattr(resampling, "_MOST_NUMBERS", 0)
    close(both(), in_stages, rtol=1e-7)

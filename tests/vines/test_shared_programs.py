"""After the first call of its kind, a vine of another size or with other options compiles nothing."""

import numpy as np
import pytest
import pyvinecopulib as pv

import jaxcop as jc
from benchmarks.harness import factor_ranks, stock_returns
from benchmarks.notebook import STEPS, our_step, their_step
from jaxcop.runtime.route import is_wide
from tests.support import close, counting_programs

pytestmark = pytest.mark.skipif(is_wide(), reason="the wide route compiles for each shape")


def test_nine_later_steps_compile_nothing_and_agree_with_pyvinecopulib():
    first, *later = STEPS.values()
    vine = our_step(first, first.ranks)[0]
    vine.inverse_rosenblatt(vine.rosenblatt(first.ranks))
    for step in later:
        u = step.ranks
        with counting_programs() as programs:
            vine, logpdf, draws = our_step(step, u)
            w = vine.rosenblatt(u)
            back = vine.inverse_rosenblatt(w)
        assert not programs
        peer = pv.Vinecop.from_json(jc.to_pyvinecopulib(vine))
        close(logpdf, np.log(peer.pdf(u)), atol=1e-7)
        close(back, u, atol=1e-9)
        close(np.corrcoef(peer.rosenblatt(draws).T), np.eye(vine.dim), atol=0.05)
        if step.rows <= 500:  # the peer is slow
            close(logpdf.sum(), their_step(step, u)[1].sum(), rtol=0.01)


@pytest.mark.slow
def test_inference_at_another_size_compiles_nothing_and_equals_that_of_its_own_shape(monkeypatch):
    def infer(u, **options):
        fit = jc.VineEstimator(jc.ParametricEstimator(("student", "gumbel"))).fit(u)
        joint = jc.JointEstimator(fit.model, **options).fit(u)
        assert joint.loglik > fit.loglik + 1e-4  # with Student first, the spare slots hold a df of 0
        boot = jc.bootstrap(0, jc.SequentialEstimator(fit.model), u, 20)
        return joint.loglik, jc.covariance(fit, u).stderr, jc.covariance(joint, u).stderr, boot.replicates

    infer(factor_ranks(500, 5))
    with counting_programs() as programs:
        shared = infer(factor_ranks(700, 3), fixed="df")
    assert not programs
    monkeypatch.setattr("jaxcop.runtime.room.platform_in_use", lambda: "one that pays for spare room")
    for found, expected in zip(shared, infer(factor_ranks(700, 3), fixed="df"), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_garch_on_another_length_compiles_nothing():
    jc.GarchEstimator().fit(stock_returns().iloc[-500:, :3])
    with counting_programs() as programs:
        fit = jc.GarchEstimator().fit(stock_returns().iloc[-1100:, :5])
    assert not programs and np.all(fit.converged)

"""What all estimators and their batches of fits have in common."""

import inspect

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from tests.support import FEW, KEY, close, small_sample, small_vine

CALLS = [
    "VineEstimator()",
    "VineEstimator(pairs=BernsteinEstimator(m=8), structure='dvine', truncation='bic', conditioning=('oil',))",
    "ParametricEstimator(families=('gaussian', 'clayton'), method='itau')",
    "TailEstimator(family='bb7', rotation=180)",
    "MixtureEstimator(components=('frank', ('gumbel', 180)), starts=3)",
    "MultivariateEstimator(family='student')",
    "BernsteinEstimator(m='penalized-grid', method='em', measure='rho', max_m=12)",
    "DynamicBernsteinEstimator(block=10, max_m=9)",
    "LocalBernsteinEstimator(region='quadrant', at=[[0.1, 0.2]], over_pairs='mean')",
    "GarchEstimator(p=(1, 2), o=1, innovations='skew-t')",
    "SequentialEstimator(vine=Clayton(theta=2, rotation=90))",
    "JointEstimator(vine=StudentT(rho=0.5, df=4), fixed=('df',))",
]


@pytest.mark.parametrize("call", CALLS)
def test_an_estimator_prints_as_its_call_and_keeps_its_arguments(call):
    estimator = eval(call, {name: getattr(jc, name) for name in jc.__all__})
    assert repr(estimator) == call
    arguments = list(inspect.signature(type(estimator).__init__).parameters)[1:]
    assert type(estimator)(**{name: getattr(estimator, name) for name in arguments}) == estimator


def test_a_vine_inside_an_estimator_takes_one_line():
    assert repr(jc.SequentialEstimator(small_vine())) == "SequentialEstimator(vine=<Vine of 3 variables>)"


def test_a_batch_has_a_length():
    fits = FEW.fit(np.stack([small_sample(seed=seed)[:, :2] for seed in range(3)]))
    assert len(fits) == len(fits.model) == 3
    assert fits[0]
    with pytest.raises(TypeError, match="not a batch"):
        len(fits[0])
    with pytest.raises(ValueError, match="'aic', 'aicc'"):
        fits.criterion("hqc")


@pytest.mark.parametrize("estimator", [FEW, jc.GarchEstimator()])
def test_an_empty_batch_is_refused(estimator):
    with pytest.raises(ValueError, match="holds no"):
        estimator.fit(np.zeros((0, 500, 2)))


def test_mistaken_arguments_are_named():
    with pytest.raises(ValueError, match="ParametricEstimator"):
        jc.VineEstimator("gaussian")
    with pytest.raises(ValueError, match="not an array of key"):
        jc.Clayton(2.0).sample(1000, KEY)
    with pytest.raises(ValueError, match="leave rotation out"):
        jc.Gaussian(0.5, rotation=90)
    with pytest.raises(ValueError, match="in place of the vine"):
        jc.VineEstimator(jc.MultivariateEstimator())
    with pytest.raises(ValueError, match="goes in margins="):
        jc.forecast_risk(np.random.default_rng(0).normal(size=500), jc.GarchEstimator(o=1))


def test_each_fit_of_a_search_knows_its_own_structure():
    fits = jc.search_structures(small_sample(), FEW).fits
    assert len({fit.estimator.structure for fit in fits}) == 3
    assert fits[2].estimator.structure == fits[2].model.structure
    close(fits[2].estimator.fit(small_sample()).loglik, fits[2].loglik, rtol=1e-9)


def test_half_precision_is_widened():
    close(jc.Clayton(2.0).pdf(jnp.array([0.25, 0.75], jnp.bfloat16)), jc.Clayton(2.0).pdf([0.25, 0.75]))


def test_edges_can_name_their_variables():
    names = ["oil", "gas", "coal"]
    named = [([names[j] for j in pair], [names[j] for j in given], c) for pair, given, c in small_vine().edges()]
    assert jc.Vine.from_edges(named, names).edges() == small_vine().edges()
    with pytest.raises(ValueError, match="pass names"):
        jc.Vine.from_edges(named)


def test_batched_maps_keyword_arguments_as_vmap_does():
    close(jc.batched(lambda a, b: a - 2 * b)(np.arange(3.0), b=np.ones(3)), [-2, -1, 0])

import jax
import numpy as np
import pytest

import jaxcop as jc
from tests.support import KEY, close, pair, reference, reference_vine

GOF = reference("gof")


@pytest.mark.parametrize(
    "case", [c for c in GOF["sn"]["cases"] if c["d"] == 2 and c["method"] == "mpl"], ids=lambda c: c["family"]
)
def test_distances_match_r(case):
    model = pair(case["family"], [*case["parameters"], 4][: 1 + (case["family"] == "student")])
    close(
        jc.gof.cramer_von_mises(model, jc.pseudo_obs(GOF["sn"]["data"])[:, :2], replicates=0).statistic,
        case["Sn"],
        atol=1e-10,
    )


def test_independence_test_matches_r():
    for case in GOF["independence"]["cases"]:
        result = jc.gof.independence(np.array(GOF["independence"]["data"])[:, case["columns"]])
        close([result.statistic, result.pvalue], [case["statistic"], case["p.value"]], atol=1e-10)


@pytest.mark.parametrize("test", ["vuong", "clarke"])
def test_comparisons_match_r(test):
    case = GOF["comparison"]
    models = [reference_vine(model["edges"]) for model in case["models"]]
    for correction, suffix in ((None, ""), ("akaike", ".Akaike"), ("schwarz", ".Schwarz")):
        result = getattr(jc.gof, test)(*models, case["data"], correction)
        close(
            [result.statistic, result.pvalue],
            [case[test][name + suffix] for name in ("statistic", "p.value")],
            atol=1e-10,
        )


@pytest.mark.parametrize("test", [jc.gof.cramer_von_mises, jc.gof.rosenblatt, jc.gof.chen_fan_patton, jc.gof.white])
@pytest.mark.slow
@pytest.mark.optimised
def test_size_and_power(test):
    estimator = jc.SequentialEstimator(jc.Clayton(2.0))
    true, false = (copula.sample(KEY, 200 * 150).reshape(200, 150, 2) for copula in (jc.Clayton(2.0), jc.Gumbel(3.0)))
    pvalues = jc.batched(lambda u, key: test(estimator.fit(u), u, key, replicates=39).pvalue)(
        jc.pseudo_obs(np.concatenate([true, false[:40]])), jax.random.split(KEY, 240)
    )
    assert 0.015 <= np.mean(pvalues[:200] <= 0.05) <= 0.09
    assert np.mean(pvalues[200:] <= 0.05) > {"chen_fan_patton": 0.1, "white": 0.4}.get(test.__name__, 0.8)

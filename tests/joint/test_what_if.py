"""A table's conditional laws, against rejection from its own draws."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxcop as jc
from tests.support import KEY, close

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


@cache
def people():
    """The vine is a chain in the columns' order, so that most sets need the sampler."""
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal(np.zeros(4), 0.7 ** np.abs(np.subtract.outer(range(4), range(4))), 2000).T
    table = pd.DataFrame(
        {
            "grade": pd.cut(z[0], [-9, -0.5, 0.7, 9], labels=["low", "mid", "high"]),
            "income": np.exp(z[1] / 2),
            "claim": np.maximum(z[2], 0),
            "visits": stats.poisson.ppf(stats.norm.cdf(z[3]), 3).astype(int),
            "country": "NZ",
        }
    )
    vines = jc.VineEstimator(jc.ParametricEstimator("gaussian"), structure=jc.Structure.dvine(range(4)))
    model = jc.DistributionEstimator(vines).fit(table).model
    return table, model, model.sample(KEY, 130_000)


def test_draws_chances_and_summaries_agree_with_rejection():
    table, model, drawn = people()
    given = {"grade": "high", "visits": (None, 1.5), "claim": 0}
    kept = drawn[(drawn.grade == "high") & (drawn.visits <= 1) & (drawn.claim == 0)]
    found = model.sample_conditional(KEY, 20_000, given)
    assert found.dtypes.equals(table.dtypes) and set(found.visits) == {0, 1} and set(found.claim) == {0}
    assert stats.ks_2samp(found.income, kept.income).pvalue > 0.01
    close(model.probability(given), len(kept) / len(drawn), rtol=0.06)
    close(model.conditional_mean("visits", given), kept.visits.mean(), atol=0.03)
    close(model.conditional_cdf("income", 1.0, given), np.mean(kept.income <= 1), atol=0.03)
    some = drawn[drawn.visits == 6]
    close(model.probability({"grade": ("mid", "high")}, {"visits": 6}), np.mean(some.grade >= "mid"), atol=0.015)
    assert model.conditional_quantile("grade", [0.05, 0.4, 0.9], {"visits": 6}).iloc[0].tolist() == [
        "low",
        "mid",
        "high",
    ]
    bars = jc.plots.conditional(model, "grade", {"visits": 6, "claim": 0}, Figure().subplots()).containers[0]
    close([bar.get_height() for bar in bars], table.grade.value_counts(True, False), atol=0.015)


def test_the_sampler_agrees_with_the_integral_that_whole_rows_get():
    table, model, _ = people()
    rows = table[:3]
    exact, error = model.conditional_mean("income", rows, stderr=True)
    assert not error.any()
    close(jax.jit(lambda rows: model.conditional_mean("income", rows))(model.to_numbers(rows)), exact, rtol=0.005)
    mixed = rows.assign(claim=[np.nan, *rows.claim[1:]])
    found, error = model.conditional_mean("income", mixed, stderr=True)
    close(found[1:], exact[1:], atol=1e-12)
    assert error[0] > 0


def test_gaps_are_filled_from_the_fitted_law_and_nothing_else_changes():
    _, model, drawn = people()
    whole = drawn[:3000].set_axis(np.arange(3000) // 2).assign(note="kept")
    is_gap = (np.random.default_rng(0).random(whole.shape) < 0.3) & (whole.columns != "note")
    gappy = whole.mask(is_gap)
    filled = model.impute(KEY, gappy)
    assert filled.notna().all(axis=None) and filled.mask(is_gap).equals(gappy)
    assert filled.grade.dtype == whole.grade.dtype and (filled.visits % 1 == 0).all()
    ranks = [pd.DataFrame(model.to_numbers(own)[:, :4]).corr("spearman") for own in (filled, drawn)]
    close(*ranks, atol=0.035)
    close(np.mean(filled.claim == 0), np.mean(drawn.claim == 0), atol=0.025)
    assert model.impute(KEY, pl.from_pandas(gappy[["income", "visits"]][:20])).notna().all(axis=None)


def test_a_marginal_has_the_law_of_its_columns(tmp_path):
    _, model, drawn = people()
    jc.save(model.marginal(["visits", "grade"]), tmp_path / "two.json")
    two = jc.load(tmp_path / "two.json")
    shares = drawn.value_counts(["visits", "grade"], normalize=True)[:4]
    close(np.exp(two.logpdf(shares.index.to_frame())), shares, rtol=0.03)
    close(two.sample(KEY, 50_000).value_counts(normalize=True)[shares.index], shares, rtol=0.05)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"claim": -1.0}, "claim = -1 is impossible"),
        ({"visits": (2.2, 2.8)}, r"visits in \(2.2, 2.8\) is impossible"),
        ({"country": "AU"}, "its levels are"),
        ({"incme": 1.0}, "no variable 'incme'"),
    ],
)
def test_an_impossible_condition_is_refused_by_name(given, cause):
    with pytest.raises(ValueError, match=cause):
        people()[1].conditional_mean("income", given)

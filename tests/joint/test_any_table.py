"""Real columns, with no options: atoms, bounds, grids, tails, text, dates and gaps."""

import datetime
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import special, stats

import jaxcop as jc
from tests.support import KEY, close

PAIR = jc.DistributionEstimator(jc.ParametricEstimator("gaussian"))
X, Z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 1000).T
START = pd.Timestamp("2020-01-01")
COLUMNS = {
    "capped": lambda z: np.minimum(87 + 8 * z, 100),
    "a spike": lambda z: np.where(np.abs(z) < 0.6, 40, np.round(40 + 12 * z).clip(1, 99)).astype(int),
    "zeros among wide integers": lambda z: np.where(z < -1.3, 0, np.exp(10 + z)).astype(int),
    "lognormal": np.exp,
    "negative": lambda z: -np.exp(-z),
    "uint32": lambda z: np.exp(8 + 2 * z).astype("uint32"),
    "int8": lambda z: (45 * z).clip(-128, 127).astype("int8"),
    "a share": lambda z: special.ndtr(z) ** 0.5,
    "cents": lambda z: np.round(20 + 3 * z, 2),
    "float32 halves": lambda z: (np.round(40 + 8 * z) / 2).astype("float32"),
    "fives": lambda z: 5 * np.round(30 + 6 * z).astype(int),
    "boolean": lambda z: z > 0.5,
    "text": lambda z: np.array(["pear", "fig", "plum", "apple"])[np.digitize(z, [-1, 0, 1])],
    "unordered": lambda z: pd.Categorical(np.array([7, 1, 9])[np.digitize(z, [-0.5, 0.5])], [9, 7, 1, 4]),
    "qcut": lambda z: pd.qcut(z, 4),
    "days": lambda z: START + pd.to_timedelta(np.round(200 * z), "D"),
    "zoned minutes": lambda z: (START + pd.to_timedelta(np.round(1e5 * z), "min")).tz_localize("Asia/Tokyo"),
    "date objects": lambda z: [datetime.date(2020, 6, 1) + datetime.timedelta(round(50 * own)) for own in z],
    "months": lambda z: pd.PeriodIndex.from_ordinals(np.round(600 + 20 * z).astype(int), freq="M"),
    "durations": lambda z: pd.to_timedelta(np.round(np.exp(6 + z)), "s"),
    "nullable": lambda z: pd.Series(np.round(5 + z)).astype("Int64").mask(np.arange(len(z)) % 10 == 0),
}


@cache
def fitted(name):
    table = pd.DataFrame({"x": X, "y": COLUMNS[name](Z)})
    return table, PAIR.fit(table).model


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_comes_back_as_it_was_with_its_dependence_and_through_a_file(name, tmp_path):
    table, model = fitted(name)
    drawn = model.sample(KEY, 20_000)
    assert drawn.dtypes.equals(table.dtypes)
    close(abs(model.copula.rho), 0.6, atol=0.06)
    ours, theirs = (model.to_numbers(own.dropna())[:, 1] for own in (drawn, table))
    assert stats.ks_2samp(ours, theirs).statistic < 0.04
    assert (ours.min() >= 0 or theirs.min() < 0) and (ours.max() <= 0 or theirs.max() > 0)
    assert np.isfinite(model.logpdf(drawn)).all()
    jc.save(model, tmp_path / "model.json")
    loaded = jc.load(tmp_path / "model.json")
    close(loaded.logpdf(table.dropna()), model.logpdf(table.dropna()))
    assert loaded.sample(KEY, 50).equals(model.sample(KEY, 50))


@pytest.mark.parametrize(("name", "atom"), [("capped", 100), ("a spike", 40), ("zeros among wide integers", 0)])
def test_an_atom_keeps_its_share(name, atom):
    table, model = fitted(name)
    close(np.mean(model.sample(KEY, 20_000).y == atom), np.mean(table.y == atom), rtol=0.08)


def test_grids_and_natural_bounds_are_kept():
    drawn = {name: fitted(name)[1].sample(KEY, 20_000).y for name in ("capped", "a share", "cents", "fives", "days")}
    assert drawn["capped"].max() == 100 and drawn["a share"].max() <= 1
    assert drawn["cents"].equals(drawn["cents"].round(2)) and drawn["cents"].nunique() > 1000
    assert not (drawn["fives"] % 5).any() and drawn["days"].equals(drawn["days"].dt.normalize())
    assert "pear, fig, plum, apple" in repr(fitted("text")[1])


@pytest.mark.parametrize("options", [{}, {"tails": ["y"], "bounds": {"y": (0, None)}}])
def test_a_heavy_tail_of_whole_numbers_goes_on_past_the_largest(options):
    law = stats.genpareto(0.5, scale=1000)
    table = pd.DataFrame({"x": X, "y": np.round(law.ppf(special.ndtr(Z))).astype(int)})
    margin = jc.DistributionEstimator(PAIR.copula, **options).fit(table).model.margins[1]
    assert 0.3 < margin.quantile(np.array(1 - 1e-4)) / law.isf(1e-4) < 3


def test_a_condition_just_beyond_the_data_is_answered_and_an_impossible_one_refused():
    table = pd.DataFrame({"x": X, "age": np.round(45 + 10 * Z).astype(int)})
    age = table.age.max() + 1
    close(PAIR.fit(table).model.conditional_mean("x", {"age": age}), 0.06 * (age - 45), atol=0.4)
    for name, value, message in (
        ("text", "kiwi", "its levels"),
        ("unordered", 4, "rules that out"),
        ("lognormal", -1, "rules"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted(name)[1].conditional_mean("x", {"y": value})


def test_constant_and_empty_columns_and_gaps_come_back():
    table = pd.DataFrame({"one": "same", "x": X, "none": np.nan, "y": np.where(np.arange(1000) % 5, Z, np.nan)})
    model = PAIR.fit(table).model
    drawn = model.sample(KEY, 20_000, gaps=True)
    assert drawn.dtypes.equals(table.dtypes) and set(drawn.one) == {"same"}
    close(drawn.isna().mean(), [0, 0, 1, 0.2], atol=0.01)
    assert model.sample(KEY, 100).y.notna().all()
    assert np.isfinite(model.logpdf(table)).mean() == 0.8


@pytest.mark.parametrize("name", ["lognormal", "a spike"])
def test_the_density_and_the_draws_work_under_jit_vmap_and_grad(name):
    table, model = fitted(name)
    rows = jnp.asarray(model.to_numbers(table[:8]))
    close(jax.jit(lambda own, x: own.logpdf(x))(model, rows), model.logpdf(table[:8]), rtol=1e-9)
    draws = jax.jit(jax.vmap(lambda key: model.sample(key, 8)))(jnp.stack([KEY, KEY]))
    close(draws[1], model.to_numbers(model.sample(KEY, 8)), rtol=1e-9)
    slopes = jax.jit(jax.grad(lambda x: model.logpdf(x).sum()))(rows)
    above, below = (model.logpdf(table[:8].assign(x=X[:8] + step)) for step in (1e-6, -1e-6))
    close(slopes[:, 0], (above - below) / 2e-6, rtol=1e-4)
    theta, rebuild = jc.parameters(model)
    product = jax.jit(lambda theta: jnp.corrcoef(rebuild(theta).sample(KEY, 2000).T)[0, 1])
    assert isinstance(model.margins[1], jc.Distribution)
    assert name == "a spike" or 0.5 < jax.grad(product)(theta)[0] < 1.2


def test_weights_count_as_repeats_and_the_bootstrap_has_the_normal_theorys_error():
    table = fitted("cents")[0][:500]
    counts = np.random.default_rng(0).integers(0, 3, 500)
    weighted, repeated = PAIR.fit(table, counts), PAIR.fit(table.loc[table.index.repeat(counts)])
    close(weighted.loglik, repeated.loglik, rtol=1e-7)
    for method in ("nonparametric", "parametric"):
        found = jc.bootstrap(0, PAIR, table, 40, method)
        close(found.stderr, (1 - found.estimate**2) / 500**0.5, rtol=0.3)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_are_read_as_pandas_is(convert):
    table, model = fitted("text")
    close(PAIR.fit(convert(table)).model.logpdf(convert(table[["y", "x"]])), model.logpdf(table))
    prices = jc.example_prices()[-600:]
    returns = jc.log_returns(prices)
    pd.testing.assert_frame_equal(jc.log_returns(convert(prices[::-1].reset_index())), returns, check_index_type=False)
    options = {"copula": "historical", "positions": {"WTI": 1e6}, "compounding": "decimal"}
    ours, theirs = (jc.forecast_risk(own, **options) for own in (convert(returns.reset_index()), returns))
    close(ours.var, theirs.var)
    assert list(jc.pseudo_obs(convert(returns.reset_index()))) == list(returns)


def test_too_many_columns_are_refused_before_any_is_fitted():
    with pytest.raises(ValueError, match="limit is 1,000"):
        jc.DistributionEstimator().fit(pd.DataFrame(np.zeros((20, 1001))))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_made_up_mixed_table_keeps_its_types_and_support_with_the_defaults(seed, tmp_path):
    rng = np.random.default_rng(seed)
    names = ["a spike", *rng.choice(list(COLUMNS)[2:-1], 3, replace=False)]
    table = pd.DataFrame({name: COLUMNS[name](0.7 * Z + 0.7 * rng.normal(size=1000)) for name in names})
    model = jc.DistributionEstimator().fit(table).model
    drawn = model.sample(KEY, 2000)
    assert drawn.dtypes.equals(table.dtypes) and np.isfinite(model.logpdf(drawn)).all()
    ours, theirs = (stats.spearmanr(model.to_numbers(own))[0] for own in (drawn, table))
    close(ours, theirs, atol=0.1)
    jc.save(model, tmp_path / "model.json")
    close(jc.load(tmp_path / "model.json").logpdf(table), model.logpdf(table))

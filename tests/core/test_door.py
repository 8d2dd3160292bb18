"""Labelled data mean the same in any order, and with their dates in any form."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.support import FEW, KEY, close, plain_forecast, small_vine

NORMAL = jc.GarchEstimator(innovations="normal")
SPELLINGS = {
    "as they are": lambda days: days,
    "iso text": lambda days: days.strftime("%Y-%m-%d"),
    "american text": lambda days: days.strftime("%m/%d/%Y"),
    "numbers": lambda days: days.strftime("%Y%m%d").astype(int),
    "dates": lambda days: pd.Index(days.date),
    "periods": lambda days: days.to_period("D"),
    "a zone": lambda days: days.tz_localize("Asia/Tokyo"),
    "text with two offsets": lambda days: days.tz_localize("America/New_York").astype(str),
}


@cache
def prices():
    return jc.example_prices()[-511:]


@cache
def returns():
    return jc.log_returns(prices(), percent=True)


@cache
def fitted():
    u = jc.pseudo_obs(returns())
    return u, NORMAL.fit(returns()), jc.VineEstimator(FEW).fit(u)


def results(rows, columns):
    """What each entry point gives, with the rows of every table changed, and its columns where a model names them."""
    x = returns()
    u, margins, vine = fitted()
    counts = rows(pd.Series(1.0 + np.arange(510) % 3, x.index))
    var = rows(x.SP500.abs().shift(fill_value=1) + 0.5)
    hits = rows(x.SP500 < -1)
    held = rows(pd.DataFrame([[0.2, 0.3, 0.5], [1.0, -0.5, 0.1]], x.index[[0, 505]], x.columns))
    dated = pd.DataFrame(held[held.columns[::-1]])
    return {
        "log_returns": jc.log_returns(rows(prices())).to_numpy(),
        "kendall_tau": jc.kendall_tau(rows(x), counts),
        "grid_size": jc.grid_size(rows(u), "penalized-grid", weights=counts),
        "garch": NORMAL.fit(rows(x), counts).next_volatility,
        "filter": margins.model.filter(columns(rows(x))).residuals,
        "garch covariance": jc.covariance(margins, columns(rows(x))).stderr,
        "vine": jc.VineEstimator(FEW).fit(rows(u), counts).loglik,
        "refit": jc.SequentialEstimator(vine.model).fit(columns(rows(u))).loglik,
        "logpdf": vine.model.logpdf(columns(rows(u))).sum(),
        "vuong": jc.gof.vuong(vine, small_vine().named(vine.names), columns(rows(u))).statistic,
        "bootstrap": jc.bootstrap(0, FEW, rows(u).iloc[:, :2], 3, "block", aic).replicates,
        "forecast": plain_forecast(columns(rows(x)), "historical", portfolio=dated).var,
        "backtest": jc.backtest(rows(x.SP500), var, level=0.05, replicates=9).statistic.to_numpy(),
        "independence": jc.backtests.independence(hits, 0.05, replicates=9).statistic,
        "dynamic_quantile": jc.backtests.dynamic_quantile(hits, var, 0.05, replicates=9).statistic,
    }


def aic(fit):
    return fit.aic


@cache
def plain():
    return results(lambda table: table, lambda table: table)


@pytest.mark.parametrize("seed", range(len(SPELLINGS)))
def test_no_order_and_no_spelling_changes_a_result(seed):
    rng = np.random.default_rng(seed)
    spellings = list(SPELLINGS.values())

    def rows(table):
        # Two dates alone can leave day and month open.
        spell = spellings[seed if len(table) < 9 and seed != 2 else rng.integers(len(spellings)) * (len(table) > 9)]
        return table.set_axis(spell(table.index)).iloc[rng.permutation(len(table))]

    for name, found in results(rows, lambda table: table.iloc[:, rng.permutation(3)]).items():
        np.testing.assert_allclose(found, plain()[name], rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_prices_newest_first_give_returns_forwards(spelling):
    days = pd.DatetimeIndex(["2024-03-14", "2024-03-13", "2024-03-11", "2024-03-08"])
    found = jc.log_returns(pd.Series([121, 110, 105, 100], SPELLINGS[spelling](days)), percent=True)
    close(found, [4.88, 4.65, 9.53], atol=0.005)


def test_an_index_whose_order_depends_on_day_and_month_is_refused():
    with pytest.raises(ValueError, match="ambiguous"):
        jc.log_returns(pd.Series([1.0, 1.1, 1.2], ["01/02/2024", "02/01/2024", "03/01/2024"]))


def test_every_fitted_model_knows_its_columns_and_a_saved_one_too(tmp_path):
    u = pd.DataFrame(np.asarray(jc.Clayton(3.0, 90).sample(KEY, 500)), columns=["a", "b"])
    for estimator in (FEW, jc.BernsteinEstimator(4)):
        model = estimator.fit(u).model
        jc.save(model, tmp_path / "model.json")
        close(jc.load(tmp_path / "model.json").logpdf(u[["b", "a"]]), model.logpdf(u.to_numpy()))
        with pytest.raises(ValueError, match="the model's are"):
            model.logpdf(u.set_axis(["b", "c"], axis=1))
        close(jax.tree.map(np.array, model).logpdf(u[["b", "a"]]), model.logpdf(u))


def risk(portfolio, table=None, **options):
    return plain_forecast(returns() if table is None else table, "historical", portfolio=portfolio, **options)


def test_lots_add_up_and_labels_come_before_positions():
    close(risk(pd.Series([0.5, 0.3, 0.2], ["WTI", "WTI", "SP500"])).es, risk([0.2, 0, 0.8]).es)
    numbered = returns().set_axis([1, 2, 3], axis=1)
    close(risk({1: 1}, numbered).es, risk([1, 0, 0]).es)
    with pytest.raises(ValueError, match="no variable 0"):
        risk({0: 1}, numbered)


@pytest.mark.parametrize(("date", "held"), [("2019-06-28", [1, 0, 0]), ("2018-12-31", [0, 0, 1])])
def test_the_next_day_takes_the_weights_that_are_held_then(date, held):
    weights = pd.DataFrame([[1, 0, 0], [0, 0, 1]], pd.DatetimeIndex(["2016-01-04", date]), returns().columns)
    assert f"{returns().index[-1]:%a %F}" == "Fri 2018-12-28"
    close(risk(weights).next_day.es, risk(held).next_day.es)


def test_as_many_portfolios_as_rows_is_settled_by_an_option():
    matrix = np.random.default_rng(0).uniform(size=(510, 3))
    with pytest.warns(jc.JaxcopWarning, match="portfolio_rows="):
        changing = risk(matrix)
    close(risk(matrix, portfolio_rows="days").var, changing.var)
    close(risk(matrix, portfolio_rows="portfolios").var[503, 3], changing.var[3], rtol=1e-12)


def test_a_wrong_keyword_is_named_with_the_nearest_real_one():
    with pytest.raises(TypeError, match=r"no argument 'level'\. Did you mean 'levels'"):
        plain_forecast(returns(), level=0.01)
    with pytest.raises(TypeError, match="Did you mean 'replicates'"):
        jc.bootstrap(0, FEW, fitted()[0], replicate=5)


@pytest.mark.parametrize(("value", "scale", "message"), [(-99.99, 1, "missing value"), (-69.3, 0.01, "split")])
def test_returns_that_are_passed_in_are_screened(value, scale, message):
    table = returns().copy()
    table.loc["2018-03-01", "WTI"] = value
    with pytest.warns(jc.JaxcopWarning, match=f"{message}.*WTI on 2018-03-01"):
        risk(None, scale * table)


def test_names_follow_the_columns_that_an_index_picks_and_a_flip_drops_them():
    table = returns()[-500:]
    margins = jc.EwmaEstimator().fit(table).model
    backwards = margins[::-1]
    assert (backwards.names, margins[1].names) == (tuple(table.columns[::-1]), (table.columns[1],))
    close(backwards.filter(table).next_volatility, margins.filter(table).next_volatility[::-1])
    u = pd.DataFrame([[0.2, 0.7]], columns=["a", "b"])
    pair = jc.Clayton(2.0, 90).named(("a", "b"))
    close(pair.flip().logpdf(u[["b", "a"]]), pair.logpdf(u), rtol=1e-12)

"""Books in money, the scenarios behind a forecast, and stress in market terms."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxcop as jc
from tests.risk.test_forecast import NORMAL, VINE, normal_moments, series
from tests.support import close, plain_forecast

pytestmark = pytest.mark.filterwarnings("ignore:.*ignores shocks")
BOOK = {"a": 3e6, "b": -1e6, "c": 5e5}
AMOUNTS = np.array(list(BOOK.values()))
MONEY = {"positions": BOOK, "compounding": "percent"}
GAUSSIAN = {"copula": jc.MultivariateEstimator(), "margins": NORMAL}


def money_losses(returns):
    return -np.expm1(np.asarray(returns) / 100) @ AMOUNTS


def var_and_es(losses):
    return np.quantile(losses, 0.99, method="weibull"), np.sort(losses)[-len(losses) // 100 :].mean()


@cache
def gaussian():
    return plain_forecast(series(), **GAUSSIAN, **MONEY, refit_every=8)


def test_historical_risk_in_money_is_plain_numpy():
    forecast = plain_forecast(series(), "historical", **MONEY)
    losses = money_losses(series())
    expected = np.array([var_and_es(losses[day : day + 500]) for day in range(20)])
    close(np.column_stack([forecast.var[:, 0], forecast.es[:, 0]]), expected, rtol=1e-10)
    close(forecast.losses, losses[500:], rtol=1e-10)
    close(forecast.contributions.sum(axis=-1), forecast.es, rtol=1e-10)
    table = forecast.breakdown().loc[0.01]
    without_short = losses[20:] + np.expm1(series().b[20:].to_numpy() / 100) * BOOK["b"]
    fall = np.subtract(var_and_es(losses[20:]), var_and_es(without_short))
    close(table.loc["b", ["incremental_var", "incremental_es"]], fall, rtol=1e-9)
    close(table[["component_var", "component_es"]].sum(), forecast.next_day_frame().loc[0.01, ["var", "es"]], rtol=1e-9)
    days = series().index
    close(forecast.replay(days[3], days[9]).loss.sum(), money_losses(series()[3:10].sum()), rtol=1e-10)
    with pytest.raises(ValueError, match="no period within"):
        forecast.replay("1990-01-01", days[9])


def test_a_close_is_held_from_the_next_day_and_shares_give_their_change_in_value():
    prices = 100 * np.exp(series().cumsum() / 100)
    shares = pd.DataFrame({"a": [1000, 0], "b": [-400, 700]}, prices.index[[0, 510]])
    forecast = plain_forecast(series(), "historical", positions=jc.market_values(shares, prices), compounding="percent")
    moves = prices.diff()
    close(forecast.realized, np.r_[(1000 * moves.a - 400 * moves.b)[500:511], 700 * moves.b[511:]], rtol=1e-9)
    with pytest.raises(ValueError, match="held from the next"):
        plain_forecast(series(), "historical", positions=shares[1:], compounding="percent", days=10)


def test_an_option_is_revalued_in_every_scenario_and_read_afresh():
    strike = [100.0]

    def put(returns):
        return 1e4 * jnp.maximum(strike[0] - 100 * jnp.exp(returns[0] / 100), 0)

    for strike[0] in (99.0, 101.0):
        forecast = plain_forecast(series(), "historical", **MONEY, revalue=put)
        gains = 1e4 * (np.maximum(strike[0] - 100 * np.exp(series().a.to_numpy() / 100), 0) - max(strike[0] - 100, 0))
        losses = money_losses(series()) - gains
        close([forecast.next_day.var[0], forecast.next_day.es[0]], var_and_es(losses[20:]), rtol=1e-9)
        close(forecast.losses, losses[500:], rtol=1e-9)
    assert forecast.contributions is None


def test_scenarios_are_the_draws_behind_any_day():
    forecast = gaussian()
    assert list(forecast.scenarios().columns) == list("abc")
    close(
        var_and_es(money_losses(forecast.scenarios())), [forecast.next_day.var[0], forecast.next_day.es[0]], rtol=1e-9
    )
    for day in (0, 11):
        found = var_and_es(money_losses(forecast.scenarios(f"{forecast.dates[day]:%Y-%m-%d}")))
        close(found, [forecast.var[day, 0], forecast.es[day, 0]], rtol=1e-9)
    with pytest.raises(ValueError, match="No day"):
        forecast.scenarios("1999-01-01")


def test_component_var_and_covar_have_their_gaussian_closed_forms():
    forecast = plain_forecast(series(), **GAUSSIAN, portfolio=AMOUNTS / 1e6, days=0, draws=2**17, sampler="sobol")
    mean, covariance = normal_moments(forecast)
    weights = AMOUNTS / 1e6
    pulls = weights * (covariance @ weights) / np.sqrt(weights @ covariance @ weights)
    close(forecast.breakdown().loc[0.05].component_var, stats.norm.isf(0.05) * pulls - weights * mean, atol=0.03)
    found = forecast.covar("a", quantile=0.05, level=0.02)
    edge = stats.norm.ppf(0.05)
    for name, exposure in {"b": np.eye(3)[1], "c": np.eye(3)[2], "portfolio": weights}.items():
        spread = np.sqrt(exposure @ covariance @ exposure)
        rho = covariance[0] @ exposure / spread / np.sqrt(covariance[0, 0])

        def both_below(y, rho=rho):
            inner = integrate.quad(
                lambda x: stats.norm.pdf(x) * stats.norm.cdf(y, rho * x, (1 - rho**2) ** 0.5), -9, edge
            )
            return inner[0] - 0.05 * 0.02

        expected = spread * np.array([-optimize.brentq(both_below, -6, 0), rho * stats.norm.pdf(edge) / 0.05])
        close(found.loc[name], expected - exposure @ mean, rtol=0.004)


def test_a_shock_holds_its_asset_and_moves_the_others_by_their_beta():
    stressed = plain_forecast(series(), **GAUSSIAN, **MONEY, days=0, shocks={"a": -8.0})
    mean, covariance = normal_moments(stressed)
    draws = stressed.scenarios()
    close(draws.a, -8, atol=1e-10)
    beta = covariance[0] / covariance[0, 0]
    close(draws.mean(), mean + beta * (-8 - mean[0]), atol=0.03)
    close(draws.std() ** 2, np.diag(covariance) - beta * covariance[0], atol=0.03)
    assert "a at a price move of -7.688%" in repr(stressed) and "not refitted" in stressed.stress


def test_ten_days_match_plain_path_simulation_and_fitted_models_run_unchanged():
    margins = gaussian().margins[-1]
    copula = gaussian().copulas[-1]
    forecast = plain_forecast(series(), copula, margins, **MONEY, horizon=10, days=0, draws=40_000)
    model = margins.model
    assert np.array_equal(forecast.margins[0].model.omega, model.omega)
    assert np.array_equal(forecast.copulas[0].model.corr, copula.model.corr)
    mu, omega, alpha, beta = (np.ravel(own) for own in (model.mu, model.omega, model.alpha, model.beta))
    variance = np.asarray(forecast.margins.next_volatility[-1]) ** 2
    total = 0
    rng = np.random.default_rng(0)
    for _ in range(10):
        shock = np.sqrt(variance) * rng.multivariate_normal(np.zeros(3), np.asarray(copula.model.corr), 200_000)
        total = total + mu + shock
        variance = omega + alpha * shock**2 + beta * variance
    var, es, var_stderr, es_stderr = (own[0] for own in forecast.next_day[:4])
    assert np.all(np.abs(np.subtract(var_and_es(money_losses(total)), [var, es])) < [3 * var_stderr, 3 * es_stderr])
    paths = forecast.scenarios(paths=True)
    assert paths.shape == (40_000, 10, 3)
    close(var_and_es(money_losses(paths.sum(axis=1))), [var, es], rtol=1e-9)
    with pytest.raises(ValueError, match="in that order"):
        plain_forecast(series()[["b", "a", "c"]], copula, margins)


def test_es_is_differentiable_in_the_latest_returns():
    margins, copula = gaussian().margins[-1].model, gaussian().copulas[-1].model
    history = jnp.asarray(series()[-500:].to_numpy())

    def es(today):
        draws = jc.simulate_returns(margins, copula, history.at[-1].set(today), draws=2000)
        return jnp.sort(-jnp.expm1(draws / 100) @ AMOUNTS)[-20:].mean()

    steps = 1e-5 * np.eye(3)
    close(jax.grad(es)(history[-1]), [(es(history[-1] + h) - es(history[-1] - h)) / 2e-5 for h in steps], rtol=1e-5)
    forecast = plain_forecast(series()[-500:], copula, margins, **MONEY, draws=2000)
    close(es(history[-1]), forecast.next_day.es[0], rtol=1e-9)


@pytest.mark.slow
def test_rescaled_and_aimed_scenarios_come_with_their_weights_and_keep_a_shock():
    options = jc.recommended() | MONEY | {"window": 500, "days": 0}
    forecast = plain_forecast(series(), **options)
    draws, chances = forecast.scenarios(weights=True)
    losses, var = money_losses(draws), forecast.next_day.var[0]
    close(var + chances @ np.maximum(losses - var, 0) / 0.01, forecast.next_day.es[0], rtol=1e-9)
    close(var_and_es(money_losses(forecast.scenarios())), [var, forecast.next_day.es[0]], rtol=0.04)
    draws, _ = plain_forecast(series(), **options, shocks={"b": 40.0}).scenarios(weights=True)
    close(draws.b, 40, rtol=1e-10)
    assert np.isfinite(draws).all(axis=None)


@pytest.mark.slow
def test_a_stressed_vine_says_that_it_was_refitted_and_one_asset_is_valued_exactly():
    assert "not refitted" in plain_forecast(series(), VINE, days=0, given={"a": 0.01}, shocks={"c": -3}).stress
    alone = plain_forecast(series().a, None, NORMAL, positions=[-1e6], compounding="percent", sampler="sobol")
    rise = alone.margins.next_mean[-1, 0] + stats.norm.isf(0.01) * alone.margins.next_volatility[-1, 0]
    close(alone.next_day.var[0], 1e6 * np.expm1(rise / 100), rtol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": BOOK}, "units of the returns"),
        (MONEY | {"portfolio": [1, 0, 0]}, "Leave portfolio out"),
        ({"portfolio": BOOK, "compounding": "percent"}, "positions="),
        (MONEY | {"positions": {"a": np.nan}}, "Positions must be finite"),
        ({"revalue": lambda returns: np.exp(returns)}, "jax.numpy"),
        ({"revalue": lambda returns: returns[:2]}, "one for each"),
        ({"shocks": {"a": "-10%"}}, "log returns"),
        ({"shocks": {"a": -1}, "given": {"a": 0.1}}, "twice"),
    ],
)
def test_mistakes_name_their_mend(options, message):
    with pytest.raises(ValueError, match=message):
        plain_forecast(series(), VINE, **options)

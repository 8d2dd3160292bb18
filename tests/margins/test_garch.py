import importlib
from collections import Counter
from functools import cache

import numpy as np
import pytest
from arch import arch_model
from scipy import stats
from skfolio.datasets import load_sp500_dataset
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxcop as jc
from tests.support import KEY, close, reference

WINDOWS = reference("garch")["windows"]
NAMES = {"nu": "df", "ar1": "ar", "ma1": "ma", "archm": "in_mean"}


def returns_of(window):
    prices = importlib.import_module(f"arch.data.{window['series']}").load()["Adj Close"]
    return 100 * np.log(prices).diff()[window["first_return_date"] : window["last_return_date"]].to_numpy()


@cache
def stocks():
    return 100 * np.log(load_sp500_dataset()).diff()


@pytest.mark.parametrize(
    ("name", "mean", "optima", "errors"),
    [
        ("arch", "constant", 4, 4),
        ("garch_t", "constant", 4, 0),
        pytest.param("arma11_garch_m_t", "arma-in-mean", 2, 0, marks=[pytest.mark.slow, pytest.mark.optimised]),
    ],
)
def test_filters_fits_and_errors_match_arch_and_rugarch(name, mean, optima, errors):
    """So many windows share the peer's optimum, and so many have its standard errors to compare."""
    compared = Counter()
    start = "backcast" if name == "arch" else "sample"
    for window in WINDOWS:
        case, returns = window.get(name) or window["rugarch"][name], returns_of(window)
        filtered = jc.Garch(
            **{NAMES.get(key, key): value for key, value in case["params"].items()}, start=start
        ).filter(returns)
        close(
            [filtered.loglik, filtered.next_volatility, filtered.next_mean],
            [case[k] for k in ("loglik", "sigma_forecast", "mean_forecast")],
            atol=1e-8,
        )
        fit = jc.GarchEstimator(mean=mean, start=start).fit(returns)
        assert fit.loglik >= case["loglik"] - (1e-5 if case["interior"] else 0.01)
        if case["interior"] and fit.loglik < case["loglik"] + 1e-5:
            close(fit.next_volatility, case["sigma_forecast"], rtol=1e-4)
            compared["optima"] += 1
            if name == "arch" and case["robust_se_ok"]:
                close(jc.covariance(fit, returns).stderr, list(case["sandwich_se_recomputed"].values()), rtol=1e-3)
                compared["errors"] += 1
    assert (compared["optima"], compared["errors"]) == (optima, errors)


def test_gjr_with_skewed_innovations_is_as_good_as_archs():
    returns = returns_of(WINDOWS[2])
    peer = arch_model(returns, o=1, dist="skewt").fit(disp="off")
    mu, omega, alpha, gamma, beta, df, skew = peer.params
    model = jc.Garch(omega, alpha, beta, gamma, mu=mu, df=df, skew=skew)
    close(model.filter(returns).loglik, peer.loglikelihood, atol=1e-8)
    close(
        model.innovation_quantile([0.01, 0.6]),
        peer.model.distribution.ppf(np.array([0.01, 0.6]), [df, skew]),
        rtol=1e-9,
    )
    assert jc.GarchEstimator(o=1, innovations="skew-t").fit(returns).loglik >= peer.loglikelihood - 1e-5


def test_orders_are_chosen_per_series():
    models = jc.Garch(0.05, 0.1, 0.85), jc.Garch(0.05, 0.0, 0.85, 0.25)
    fit = jc.GarchEstimator(o=(0, 1), mean="zero", innovations="normal").fit(
        np.stack([m.sample(KEY, 2000) for m in models], 1)
    )
    assert fit.order.tolist() == [[1, 0, 1], [1, 1, 1]]


def test_units_do_not_matter():
    fit = jc.GarchEstimator().fit(returns_of(WINDOWS[1])[:, None] * [1, 100, 0.01])
    close(fit.model.df, fit.model.df[0], rtol=1e-8)
    close(fit.next_volatility / np.array([1, 100, 0.01]), fit.next_volatility[0], rtol=1e-9)
    close(jc.Garch(1, 0, 0, df=5).innovation_quantile(0.01), -2.606463569, atol=1e-9)


@pytest.mark.parametrize(("stock", "end", "best"), [("BAC", "2004-11-12", -713.625), ("KO", "2017-10-11", -537.099)])
def test_the_better_of_two_optima_is_found(stock, end, best):
    fit = jc.GarchEstimator().fit(stocks()[stock][:end][-500:])
    assert fit.loglik > best - 0.01 and (fit.status == jc.Status.IGNORES_SHOCKS) == (fit.model.alpha[0] < 0.005)


@pytest.mark.filterwarnings("ignore:A (huge|jump).*RRC")
def test_stale_series_are_flagged():
    for returns in (stocks()["RRC"][:"1991-12-23"][-500:], np.zeros(500)):
        with pytest.warns(jc.JaxcopWarning, match="stale"):
            assert not jc.GarchEstimator().fit(returns).converged


def test_diagnostics_match_statsmodels_and_scipy():
    fit = jc.GarchEstimator().fit(returns_of(WINDOWS[1]))
    z, table = np.asarray(fit.residuals), fit.diagnostics()
    boxes = [acorr_ljungbox(series, [10]).lb_pvalue.item() for series in (z, z * z)]
    close(table.pvalue[:3], [*boxes, stats.jarque_bera(z).pvalue], rtol=1e-8)
    design = np.c_[np.ones(499), z[:-1] < 0, np.minimum(z[:-1], 0), np.maximum(z[:-1], 0)]
    close(table.statistic.iloc[3], 499 - np.linalg.lstsq(design, z[1:] ** 2)[1][0] / np.var(z[1:] ** 2), rtol=1e-8)


def test_a_parametric_bootstrap_keeps_the_scale_of_a_variance_that_never_settles():
    returns = stats.norm.ppf(jc.Clayton(2.0).sample(0, 128))[:, 0]
    estimator = jc.GarchEstimator(innovations="normal")
    assert estimator.fit(returns).model.persistence > 0.99
    boot = jc.bootstrap(0, estimator, returns, 19, "parametric", lambda fit: fit.loglik)
    assert abs(np.median(boot.replicates) - boot.estimate) < 3 * boot.stderr

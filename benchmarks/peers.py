"""The same work done with arch, pyvinecopulib, skfolio and SciPy, each in its fastest ordinary form."""

import warnings

import numpy as np
import pyvinecopulib as pv
from scipy import special, stats

SEVEN = ("indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe")
TWELVE = (*SEVEN, "bb1", "bb6", "bb7", "bb8", "tawn")


def controls(families=SEVEN, kind=pv.FitControlsVinecop, **options):
    return kind(family_set=[getattr(pv.BicopFamily, name) for name in families], selection_criterion="aic", **options)


def ranks(x):
    return stats.rankdata(x, axis=0) / (len(x) + 1)


def garch(returns):
    from arch import arch_model

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return arch_model(returns, dist="t", rescale=False).fit(disp="off", show_warning=False)


def garch_loglik(returns):
    return garch(returns).loglikelihood


def vine_aic(u, **options):
    return pv.Vinecop.from_data(u, controls=controls(**options)).aic()


def pyvinecopulib_draws(u, method, seed):
    return pv.Vinecop.from_data(u, controls=controls(parametric_method=method)).sample(10_000, seeds=[seed])


def skfolio_draws(u, method, seed):
    from skfolio.distribution import VineCopula

    # Its default candidates are the same families less Frank, fitted by inverse tau.
    vine = VineCopula(fit_marginals=False, max_depth=None, random_state=seed)
    return vine.fit(u).sample(10_000)


def window_risk(task):
    """VaR and ES at 1% and 5% of an equally weighted portfolio, for the day after one window."""
    window, draw, method, seed = task
    fits = [garch(series) for series in window.T]
    u = draw(ranks(np.column_stack([fit.std_resid for fit in fits])), method, seed)
    mu, omega, alpha, beta, df = np.array([fit.params for fit in fits]).T
    shock, volatility = np.array([(fit.resid[-1], fit.conditional_volatility[-1]) for fit in fits]).T
    scale = np.sqrt((omega + alpha * shock**2 + beta * volatility**2) * (df - 2) / df)
    losses = -(mu + scale * special.stdtrit(df, u)).mean(axis=1)
    var = np.quantile(losses, [0.99, 0.95])
    return var, [losses[losses >= each].mean() for each in var]

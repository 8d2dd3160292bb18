"""The same work done with arch, pyvinecopulib, skfolio and SciPy, each in its fastest ordinary form."""

import warnings

import numpy as np
import pyvinecopulib as pv
from scipy import optimize, special, stats

SEVEN = ("indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe")
TWELVE = (*SEVEN, "bb1", "bb6", "bb7", "bb8", "tawn")


def controls(families=SEVEN, kind=pv.FitControlsVinecop, **options):
    return kind(family_set=[getattr(pv.BicopFamily, name) for name in families], selection_criterion="aic", **options)


def ranks(x):
    return stats.rankdata(x, axis=0) / (len(x) + 1)


def garch(returns, **options):
    from arch import arch_model

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return arch_model(returns, rescale=False, **({"dist": "t"} | options)).fit(disp="off", show_warning=False)


def garch_loglik(returns):
    return garch(returns).loglikelihood


def garch_estimate(returns, **options):
    fit = garch(returns, **options)
    return fit.loglikelihood, fit.params.to_dict()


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


def bootstrap_refit(task):
    """The parameters of a vine with its form held fixed, on one resample."""
    text, u, seed = task
    vine = pv.Vinecop.from_json(text)
    vine.fit(ranks(u[np.random.default_rng(seed).integers(len(u), size=len(u))]))
    return np.concatenate([pair.parameters.ravel() for tree in vine.pair_copulas for pair in tree])


def joint_fit(task):
    """The joint optimum by L-BFGS-B on the analytic gradient, from the sequential one, and its sandwich errors."""
    text, u = task
    vine = pv.Vinecop.from_json(text)
    vine.fit(u)
    trees, structure = vine.pair_copulas, vine.structure
    pairs = [pair for tree in trees for pair in tree]
    start, lower, upper = (
        np.concatenate([getattr(p, name).ravel() for p in pairs])
        for name in ("parameters", "parameters_lower_bounds", "parameters_upper_bounds")
    )
    scale = np.maximum(np.abs(start), 0.3)

    def rebuilt(x):
        for pair, values in zip(
            pairs, np.split(x * scale, np.cumsum([p.parameters.size for p in pairs])), strict=False
        ):
            pair.parameters = values.reshape(-1, 1)
        return pv.Vinecop.from_structure(structure=structure, pair_copulas=trees)

    def loss(x):
        model = rebuilt(x)
        return -model.loglik(u) / len(u), -model.gradient(u, step_wise=False) * scale

    bounds = optimize.Bounds((lower + 1e-4) / scale, (upper - 1e-4) / scale)
    best = optimize.minimize(loss, start / scale, jac=True, method="L-BFGS-B", bounds=bounds)
    model = rebuilt(best.x)
    inverse = np.linalg.inv(model.hessian(u, step_wise=False))
    return -best.fun * len(u), np.sqrt(np.diag(inverse @ model.scores_cov(u, step_wise=False) @ inverse) / len(u))

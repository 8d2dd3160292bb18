"""Factor copulas and the other models of many variables.

    python -m benchmarks.factors [quadrature recovery groups gumbel growth]
    python -m benchmarks.factors panel|morning|backtest PRICES

PRICES is a file of daily prices of some hundreds of stocks, with over 1,100 days.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

import jaxcop as jc
from benchmarks.harness import in_process, peak_gigabytes, ratio, record, run_chosen, timed
from benchmarks.morning import command

FITTED_DAYS = 1000


def ranked_panel(path):
    """Divide the returns by their EWMA volatility, rank them, and split off the days that are held out."""
    returns = jc.log_returns(jc.read_prices(path))
    scaled = (returns / np.sqrt((returns**2).ewm(alpha=0.04).mean().shift(1)))[59:]
    return np.split(np.asarray(jc.pseudo_obs(scaled)), [FITTED_DAYS])


def spread(u):
    return special.ndtri(np.asarray(u)).mean(axis=1).std()


def panel(path):
    fitted, held_out = ranked_panel(path)
    estimators = {
        "factors": jc.FactorEstimator(),
        "t copula": jc.MultivariateEstimator("student"),
        "ten trees": jc.VineEstimator(truncation=10),
        "mbicv": jc.VineEstimator(truncation="mbicv"),
    }
    for columns in (20, 100, fitted.shape[1]):
        chosen = np.sort(np.random.default_rng(0).permutation(fitted.shape[1])[:columns])
        for name, estimator in estimators.items():
            if name == "mbicv" and columns > 100:
                continue
            seconds, fit = timed(lambda estimator=estimator, u=fitted[:, chosen]: estimator.fit(u), 1)
            share = spread(fit.model.sample(0, 20_000)) / spread(fitted[:, chosen])
            loglik = float(fit.model.logpdf(held_out[:, chosen]).mean())
            record(f"{name}, d = {columns}", held_out=loglik, spread=share, seconds=seconds)


def mixed_links(dim, low, high, seed=0):
    makers = (jc.Gumbel.from_tau, jc.Clayton.from_tau, lambda tau: jc.StudentT.from_tau(tau, df=4), jc.Frank.from_tau)
    return [makers[j % 4](tau) for j, tau in enumerate(np.random.default_rng(seed).uniform(low, high, dim))]


def quadrature():
    """Beside a rule of 4,001 fixed nodes, at 200 draws and at rows far in each tail."""
    z = np.linspace(-8, 8, 4001)
    for dim in (4, 10, 25, 75, 500):
        links = mixed_links(dim, 0.2, 0.7)
        model = jc.PairFactorCopula(links)
        u = np.vstack([model.sample(0, 200), np.full((2, dim), [[1e-4], [1 - 1e-4]])])
        terms = np.log((z[1] - z[0]) / np.sqrt(2 * np.pi)) - z**2 / 2
        for link, column in zip(links, u.T, strict=True):
            terms = terms + np.asarray(link.logpdf(np.stack(np.broadcast_arrays(column[:, None], special.ndtr(z)), -1)))
        record(f"d = {dim}", largest_error=np.abs(model.logpdf(u) - special.logsumexp(terms, axis=1)).max())


def recovery(samples=300, rows=500):
    """The coverage of 95% sandwich intervals on ranks, over all parameters of a known model."""
    taus = np.random.default_rng(0).uniform(0.3, 0.6, 10)
    gumbels = jc.PairFactorCopula(map(jc.Gumbel.from_tau, taus))
    student = jc.FactorCopula(np.sin(np.pi / 2 * taus), 6, {(1, 0): 0.5})
    designs = {
        "ten Gumbel links": (gumbels, jc.FactorEstimator(1, jc.ParametricEstimator("gumbel", rotations=False))),
        "a t copula with one link": (student, jc.SequentialEstimator(student)),
    }
    for name, (truth, estimator) in designs.items():
        record_coverage(name, truth, estimator, samples, rows)


def groups(samples=24, rows=500):
    """The same with two groups of four variables, whose fits take far longer."""
    common, own = (map(jc.Gumbel.from_tau, taus) for taus in np.random.default_rng(0).uniform(0.35, 0.55, (2, 8)))
    truth = jc.PairFactorCopula(common, [0, 1] * 4, own)
    estimator = jc.FactorEstimator(1, jc.ParametricEstimator("gumbel", rotations=False), truth.groups)
    record_coverage("Gumbel links with two groups", truth, estimator, samples, rows)


def record_coverage(name, truth, estimator, samples, rows):
    u = jc.pseudo_obs(truth.sample(1, samples * rows).reshape(samples, rows, -1))
    fits = estimator.fit(u)
    covariances, values = jc.covariance(fits, u), np.asarray(jc.parameters(truth)[0])
    lower, upper = np.moveaxis(np.asarray(covariances.interval()), -1, 0)
    bias = np.abs(np.mean(covariances.estimate, axis=0) / values - 1).max()
    coverage = np.mean((lower < values) & (values < upper))
    record(name, coverage=coverage, intervals=lower.size, largest_bias=bias, converged=np.mean(fits.converged))


def plain_gumbel_fit(u, nodes):
    """L-BFGS-B on Gauss-Legendre nodes, as Krupskii and Joe fit it, with analytic derivatives."""
    v, weights = special.roots_sh_legendre(nodes)
    x, y = -np.log(u.T[:, :, None]), -np.log(v)
    log_x, log_y = np.log(x), np.log(y)

    def objective(thetas):
        total, slopes = np.log(weights), []
        for theta, own, log_own in zip(thetas, x, log_x, strict=True):
            first, second = np.exp(theta * log_own), np.exp(theta * log_y)
            both = first + second
            log_both = np.log(both)
            root = np.exp(log_both / theta)
            rest = root + theta - 1
            logs = log_own + log_y
            total = total + own + y - root + (theta - 1) * logs + (1 / theta - 2) * log_both + np.log(rest)
            change = (first * log_own + second * log_y) / both
            root_change = root * (change - log_both / theta) / theta
            slopes.append(
                logs - root_change - log_both / theta**2 + (1 / theta - 2) * change + (root_change + 1) / rest
            )
        logliks = special.logsumexp(total, axis=1, keepdims=True)
        shares = np.exp(total - logliks)
        return -logliks.sum(), -np.array([np.vdot(shares, own) for own in slopes])

    scores = special.ndtri(u)
    taus = 2 / np.pi * np.arcsin(np.corrcoef(scores.mean(axis=1), scores.T)[0, 1:])
    return optimize.minimize(objective, 1 / (1 - taus), jac=True, method="L-BFGS-B", bounds=[(1, 50)] * len(taus))


def gumbel():
    """The peer gets the fewest nodes at which its parameters are within 0.1% of those of the exact likelihood."""
    truth = jc.PairFactorCopula([jc.Gumbel.from_tau(tau) for tau in np.random.default_rng(0).uniform(0.2, 0.6, 100)])
    u = np.asarray(jc.pseudo_obs(truth.sample(0, 1000)))
    estimator = jc.FactorEstimator(1, jc.ParametricEstimator("gumbel", rotations=False))
    seconds, fit = timed(lambda: estimator.fit(u))
    for nodes in (25, 50, 75, 100, 150, 200, 300):
        began = time.perf_counter()
        found = plain_gumbel_fit(u, nodes)
        peer, gap = time.perf_counter() - began, np.abs(found.x / np.asarray(fit.model.links.theta) - 1).max()
        record(f"plain, {nodes} nodes", seconds=peer, largest_gap=gap, loglik_gap=-found.fun - float(fit.loglik))
        if gap < 1e-3:
            break
    ratio("100 Gumbel links, n = 1,000", seconds, peer, 20, gap < 1e-3)


def fit_and_draw(dim):
    jc.setup()
    rng = np.random.default_rng(0)
    loadings = np.column_stack([rng.uniform(0.4, 0.7, dim), rng.uniform(-0.3, 0.3, (dim, 4))])
    truth = jc.FactorCopula(loadings, 8, {(j + 1, j): 0.5 for j in range(0, dim - 1, 2)})
    u = np.asarray(jc.pseudo_obs(truth.sample(0, 1000)))
    fitting, fit = timed(lambda: jc.FactorEstimator().fit(u), 1)
    density = timed(lambda: fit.model.logpdf(np.tile(u, (10, 1))), 1)[0]
    held = timed(lambda: fit.model.sample_conditional(0, 10_000, {0: 0.01, 5: 0.01, 9: (0, 0.05)}), 1)[0]
    fit.model.sample(0, 10_000)
    drawing = timed(lambda: fit.model.sample(0, 100_000), 1, warm=False)[0]
    found = {"factors": fit.model.loadings.shape[1], "links": len(fit.model.links), "df": float(fit.model.df)}
    return {
        "fit_s": fitting,
        "density_s": density,
        "held_s": held,
        "draws_s": drawing,
        "gigabytes": peak_gigabytes(),
    } | found


def growth():
    """Five factors and d / 2 links: a fit to 1,000 rows, 10,000 densities and conditional draws, and 100,000 draws."""
    for dim in (300, 1000, 3000):
        record(f"d = {dim}", **in_process(fit_and_draw, dim))


def morning(path):
    """The whole process, with a filled cache."""
    prices = jc.read_prices(path)
    for count in (100, prices.shape[1]):
        with tempfile.TemporaryDirectory() as name:
            held = prices.iloc[:, :count]
            held.to_csv(Path(name, "prices.csv"))
            amounts = pd.Series(np.where(np.arange(count) % 4, 1e6, -1.5e6), held.columns, name="amount")
            amounts.to_csv(Path(name, "book.csv"), index_label="asset")
            options = "--horizon", "1,10", "--stress", f"{held.columns[3]}=-10%"
            record(f"{count} assets", **[in_process(command, name, *options) for _ in range(2)][-1])


def backtest(path):
    """The default model on every day after the first 1,000. The hedged book is long and short in turn."""
    returns = jc.log_returns(jc.read_prices(path), percent=True)
    equal = np.full(returns.shape[1], 1 / returns.shape[1])
    books = {"equal": equal, "hedged": equal * (-1) ** np.arange(len(equal))}
    began = time.perf_counter()
    forecast = jc.forecast_risk(returns, positions=books, days=len(returns) - FITTED_DAYS, refit_every=20, draws=2048)
    seconds = time.perf_counter() - began
    for (book, level), tests in jc.backtest(forecast).groupby(["portfolio", "level"]):
        hits = np.asarray(forecast[book].hits)[:, forecast.levels.index(level)]
        pvalues = tests.set_index("test").pvalue.dropna().round(3).to_dict()
        record(f"{book} at {level:.1%}", days=len(hits), hits=int(hits.sum()), seconds=seconds, **pvalues)


if __name__ == "__main__":
    jc.setup()
    warnings.filterwarnings("ignore", ".*spread", jc.JaxcopWarning)
    if len(sys.argv) == 3 and sys.argv[1] in (on_prices := {own.__name__: own for own in (panel, morning, backtest)}):
        on_prices[sys.argv[1]](sys.argv[2])
    else:
        run_chosen(quadrature, recovery, groups, gumbel, growth)

"""Bernstein and mixture vines, and DCC, as one would write them with NumPy, SciPy, quadprog and pyvinecopulib."""

import itertools
from functools import cache

import numpy as np
import pyvinecopulib as pv
import quadprog
from scipy import optimize, signal, special, stats
from scipy.sparse.csgraph import minimum_spanning_tree

COMPONENTS = {
    "clayton": [(1e-4, 28)],
    "frank": [(-35, 35)],
    "gumbel": [(1, 50)],
    "student": [(-0.9999, 0.9999), (2, 50)],
}
BOXES = np.concatenate(list(COMPONENTS.values()))


def fit_vine(u, fit_pair):
    """The log-likelihood of Dißmann's vine. ``fit_pair`` gives that of one pair, and its two h-values."""
    nodes, total = [({j, -1}, {j: column}, {j}) for j, column in enumerate(u.T)], 0.0
    while len(nodes) > 1:
        weights, joined = np.zeros((len(nodes),) * 2), {}
        for (i, a), (j, b) in itertools.combinations(enumerate(nodes), 2):
            if a[0] & b[0]:
                (first,), (second,) = a[2] - b[2], b[2] - a[2]
                joined[i, j] = first, second, a[1][first], b[1][second], a[2] | b[2]
                weights[i, j] = 2 - abs(stats.kendalltau(*joined[i, j][2:4])[0])
        nodes = []
        for ends in zip(*minimum_spanning_tree(weights).nonzero(), strict=True):
            first, second, x, y, members = joined[min(ends), max(ends)]
            loglik, x, y = fit_pair(x, y)
            nodes.append((set(ends), {first: x, second: y}, members))
            total += loglik
    return total


def basis(degree, u):
    k = np.arange(degree + 1)
    return np.vander(u, degree + 1, increasing=True) * np.vander(1 - u, degree + 1) * special.comb(degree, k)


@cache
def constraints(m):
    rows = np.vstack([np.kron(np.eye(m), np.ones(m)), np.kron(np.ones(m), np.eye(m))[1:], np.eye(m * m)])
    return rows.T.copy(), np.r_[np.full(2 * m - 1, 1 / m), np.zeros(m * m)], 2 * m - 1


def running(table, given):
    return basis(len(table) - 1, given) @ (len(table) * np.pad(table.cumsum(axis=1), ((0, 0), (1, 0))))


def h_function(table, given, other):
    return np.einsum("ij,ij->i", running(table, given), basis(len(table), other))


def h_inverse(table, given, q):
    m, totals = len(table), running(table, given)
    slopes, v, low, high = m * np.diff(totals), q, np.zeros_like(q), np.ones_like(q)
    for _ in range(50):
        lower = basis(m - 1, v)
        slope = np.einsum("ij,ij->i", slopes, lower)
        excess = np.einsum("ij,ij->i", totals[:, :-1], lower) + v * slope / m - q
        low, high, moved = np.where(excess < 0, v, low), np.where(excess > 0, v, high), v - excess / slope
        v = np.where((moved >= low) & (moved <= high), moved, (low + high) / 2)
        if np.abs(excess).max() < 1e-7:
            break
    return v


def bernstein_pair(x, y, m=13):
    counts = np.bincount(
        np.minimum((m * x).astype(int), m - 1) * m + np.minimum((m * y).astype(int), m - 1), minlength=m * m
    )
    table = quadprog.solve_qp(np.eye(m * m), counts / len(x), *constraints(m), factorized=True)[0].reshape(m, m)
    density = m * m * np.einsum("ij,ij->i", basis(m - 1, x) @ table, basis(m - 1, y))
    return np.log(density).sum(), h_function(table.T, y, x), h_function(table, x, y)


def bernstein_vine(u):
    return fit_vine(u, bernstein_pair)


def bernstein_draws(task):
    """The correlations of draws. ``edges`` hold (pair, given, table), and ``order`` is a drawing order."""
    edges, order, n, seed = task
    uniforms, known = np.random.default_rng(seed).random((len(order), n)), {}
    oriented = [
        (*pair, frozenset(given), table)
        if order.index(pair[0]) < order.index(pair[1])
        else (*pair[::-1], frozenset(given), table.T)
        for pair, given, table in edges
    ]
    needed = {(earlier, given) for earlier, _, given, _ in oriented}
    for variable, q in zip(order, uniforms, strict=True):
        for earlier, _, given, table in reversed([edge for edge in oriented if edge[1] == variable]):
            known[variable, given | {earlier}] = q
            q = h_inverse(table, known[earlier, given], q)
            if (earlier, given | {variable}) in needed:
                known[earlier, given | {variable}] = h_function(table.T, q, known[earlier, given])
        known[variable, frozenset()] = q
    return np.corrcoef([known[j, frozenset()] for j in range(len(order))])


def component(name, rotation, values):
    turn = rotation if name in ("clayton", "gumbel") else 0
    return pv.Bicop(getattr(pv.BicopFamily, name), turn, np.reshape(values, (-1, 1)))


def mixture_em(u, rotation, tau):
    """One start of EM, until a step gains under 1e-4. Each M step is SciPy's, from the present values."""
    size = abs(tau) + 0.01
    values, weights, last = (
        [[2 * size / (1 - size)], [9 * tau + 1e-3], [1 / (1 - size)], [np.sin(np.pi / 2 * tau), 8]],
        np.full(4, 0.25),
        -np.inf,
    )
    for _ in range(500):
        pairs = [component(name, rotation, own) for name, own in zip(COMPONENTS, values, strict=True)]
        parts = weights[:, None] * np.array([pair.pdf(u) for pair in pairs])
        loglik, shares = np.log(parts.sum(axis=0)).sum(), parts / parts.sum(axis=0)
        if not loglik - last > 1e-4:
            break
        last, weights = loglik, shares.mean(axis=1)
        for k, (name, box) in enumerate(COMPONENTS.items()):
            loss = lambda x, k=k, name=name, shares=shares: -shares[k] @ np.log(component(name, rotation, x).pdf(u))  # noqa: E731
            values[k] = optimize.minimize(loss, values[k], method="L-BFGS-B", bounds=box, options={"maxiter": 2}).x
    return loglik, weights @ [pair.hfunc2(u) for pair in pairs], weights @ [pair.hfunc1(u) for pair in pairs]


def mixture_pair(x, y):
    u, tau = np.clip(np.c_[x, y], 0, 1), stats.kendalltau(x, y)[0]
    return max((mixture_em(u, rotation, tau) for rotation in ((0,) if tau >= 0 else (90, 270))), key=lambda fit: fit[0])


def mixture_vine(u):
    return fit_vine(u, mixture_pair)


def dcc_t_loglik(ranks):
    """The maximum of a DCC-t likelihood. Quantiles are a table, the recursion a linear filter, the days one batch."""
    n, d = ranks.shape
    lower_half = np.arange(1, (n + 1) // 2 + 1) / (n + 1)

    @cache
    def shocks(df):
        half = special.stdtrit(df, lower_half)
        x = np.r_[half, -half[: n // 2][::-1]][ranks - 1]
        products = x[:, :, None] * x[:, None] * (df - 2) / df
        gammas = special.gammaln([(df + d) / 2, df / 2, (df + 1) / 2]) @ [1, d - 1, -d]
        return x, products, n * gammas + (df + 1) / 2 * np.log1p(x * x / df).sum()

    def loss(point):
        a, share, df = point[0] / 10, point[1], 1 / point[2]
        x, products, constant = shocks(df)
        target = products.mean(axis=0)
        q = target + signal.lfilter([0, a], [1, -(1 - a) * share], products - target, axis=0)
        factor, scale = np.linalg.cholesky(q), np.sqrt(np.einsum("tii->ti", q))
        y = x * scale
        for j in range(d):
            y[:, j] = (y[:, j] - np.einsum("ti,ti->t", factor[:, j, :j], y[:, :j])) / factor[:, j, j]
        determinants = np.log(np.einsum("tii->ti", factor) / scale).sum()
        return (determinants + (df + d) / 2 * np.log1p((y * y).sum(axis=1) / df).sum() - constant) / n

    bounds = [(0, 5), (0, 0.9995), (1 / 50, 1 / 2.5)]
    return -n * optimize.minimize(loss, [0.15, 0.975, 1 / 9], method="L-BFGS-B", bounds=bounds).fun

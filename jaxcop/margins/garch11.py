"""The value, gradient and Hessian of the GARCH(1,1) log-likelihood in three passes over the data.

One recursion carries the variance s with its derivatives in (mu, omega, alpha, beta). The second derivatives of s enter
only through a sum weighted by dl/ds, which one backward recursion gives without forming them. This is about twenty
times as fast as differentiating the filter.
"""

from itertools import combinations_with_replacement

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.margins.innovations import Normal, UnitStudent
from jaxcop.numerics.elementary import log, reciprocal
from jaxcop.numerics.newton import Quadratic, second_order, sums, unpack


def quadratic(returns: Array, weights: Array, backcast: Array, x: Array) -> Quadratic:
    """At ``x = (mu, omega, alpha, beta / (1 - alpha))``, followed for t innovations by ``-1 / df``."""
    mu, omega, alpha, share = (x[i] for i in range(4))
    beta, shape = share * (1 - alpha), [x[4]] if len(x) > 4 else []
    shocks = returns - mu

    def forward(state: tuple, shock: Array) -> tuple[tuple, tuple]:
        s, by_mu, by_omega, by_alpha, by_beta = state
        square = shock * shock
        following = omega + alpha * square + beta * s, beta * by_mu - 2 * alpha * shock, 1 + beta * by_omega
        return (*following, square + beta * by_alpha, s + beta * by_beta), state

    first = (omega + (alpha + beta) * backcast, 0 * mu, 0 * mu + 1, backcast, backcast)
    variance, *slopes = lax.scan(forward, first, shocks)[1]

    def innovation(*shape: Array) -> Normal | UnitStudent:
        return UnitStudent(-reciprocal(shape[0])) if shape else Normal()

    def term(s: Array, mean: Array, *shape: Array) -> Array:
        return weights * (innovation(*shape).kernel((returns - mean) ** 2 * reciprocal(s)) - 0.5 * log(s))

    terms, count = second_order(term, [variance, mu, *shape]), 2 + len(shape)
    value, by = terms[0], terms[1 : 1 + count]
    twice = dict(zip(combinations_with_replacement(range(count), 2), terms[1 + count :], strict=True))
    # How much the likelihood of all later days gains from a unit more of tomorrow's variance.
    later = lax.scan(lambda total, slope: (slope + beta * total, total), 0 * mu, by[0], reverse=True)[1]

    gradient = [by[0] * slope for slope in slopes] + by[2:]
    gradient[0] += by[1]
    hessian = {(i, j): twice[0, 0] * slopes[i] * slopes[j] for i in range(4) for j in range(i, 4)}
    for i in range(4):
        hessian[0, i] += (1 + (i == 0)) * twice[0, 1] * slopes[i]
        hessian[i, 3] += (1 + (i == 3)) * later * slopes[i]
    hessian[0, 0] += twice[1, 1] + 2 * alpha * later
    hessian[0, 2] -= 2 * shocks * later
    if shape:
        hessian |= {(i, 4): twice[0, 2] * slopes[i] for i in range(4)} | {(4, 4): twice[2, 2]}
        hessian[0, 4] += twice[1, 2]
    totals = sums([value, *gradient, *(hessian[place] for place in sorted(hessian))])
    constant = second_order(lambda *shape: innovation(*shape).constant() * jnp.sum(weights), shape)
    totals = totals.at[np.array([0, 5, -1][: len(constant)])].add(jnp.stack(constant))
    return _with_beta_as_share(*unpack(totals, len(x)), alpha, share)


def _with_beta_as_share(value: Array, gradient: Array, hessian: Array, alpha: Array, share: Array) -> Quadratic:
    unit = np.eye(len(gradient), dtype=gradient.dtype)
    change = -share * unit[2] - alpha * unit[3]
    bend = np.outer(unit[2], unit[3]) + np.outer(unit[3], unit[2])
    half = change[:, None] * (hessian[3] + 0.5 * hessian[3, 3] * change)[None]
    return value, gradient + gradient[3] * change, hessian + half + half.T - gradient[3] * bend

"""Measures of concordance for data or for a copula, and distances between two copulas."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.core.inputs import Labels, as_floats, check_unit_interval
from jaxcop.dependence.concordance import medial_correlation, pairwise
from jaxcop.dependence.empirical import empirical_copula
from jaxcop.dependence.ranks import as_observations, ranks
from jaxcop.numerics.quadrature import tanh_sinh
from jaxcop.numerics.random import sobol_points
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.runtime.tracing import default_float, library, to_device

__all__ = [
    "average_squared_error",
    "blomqvist_beta",
    "empirical_copula",
    "frechet_bounds",
    "gini_gamma",
    "integrated_squared_error",
    "multivariate_rho",
    "relative_distance",
]

_MAX_POINTS = 2**22


def blomqvist_beta(x: Copula | ArrayLike) -> Array:
    """Return ``4 C(1/2, 1/2) - 1`` for a pair-copula, or the (..., d, d) matrix of its estimates for data."""
    return (
        4 * _at(_pair(x).cdf, x, np.full((1, 2), 0.5))[..., 0] - 1
        if isinstance(x, Copula)
        else pairwise(medial_correlation, x, ranked=True)
    )


def gini_gamma(x: Copula | ArrayLike) -> Array:
    """Return ``4 integral (C(t, t) + C(t, 1 - t)) dt - 2`` for a pair-copula, or the matrix of its estimates for
    data.
    """
    if not isinstance(x, Copula):
        return pairwise(_gini, x, ranked=True)
    nodes, _, weights = tanh_sinh(81)
    t = np.concatenate([nodes / 2, 1 - nodes / 2])
    cdf = _at(_pair(x).cdf, x, np.stack([np.tile(t, 2), np.concatenate([t, 1 - t])], axis=1))
    return to_device(2 * (cdf * np.tile(weights, 4).astype(cdf.dtype)).sum(axis=-1) - 2)


def multivariate_rho(x: Copula | ArrayLike, kind: Literal[1, 2, 3] = 3) -> Array:
    """Return one of Schmid and Schmidt's (2007) versions of Spearman's rho, for a copula or for (..., n, d) data.

    With ``h = (d + 1) / (2**d - d - 1)``, kind 1 is ``h (2**d E prod(1 - U) - 1)``, kind 2 is
    ``h (2**d E prod(U) - 1)``, and kind 3 is the mean over all pairs. A copula is integrated on 2**16 Sobol points.
    """
    check_choice(kind, "kind", (1, 2, 3))
    if isinstance(x, Copula):
        u = _at(x.inverse_rosenblatt, x, _spread_points(x.dim))
    else:
        values = as_observations(x)
        u = ranks(values) / (values.shape[-2] + 1)
    dim = u.shape[-1]
    if kind == 3:
        return to_device(
            12 * ((u - 0.5).sum(axis=-1) ** 2 - ((u - 0.5) ** 2).sum(axis=-1)).mean(axis=-1) / (dim * (dim - 1))
        )
    return to_device(
        (dim + 1) / (2.0**dim - dim - 1) * ((2 * (u if kind == 2 else 1 - u)).prod(axis=-1).mean(axis=-1) - 1)
    )


def frechet_bounds(u: ArrayLike) -> tuple[Array, Array]:
    """Return the least and the most that any copula's cdf can be at points of shape (..., d)."""
    points = as_floats(u, "u")
    check_unit_interval(points, Labels.of(u))
    return to_device((library(points).maximum(1 - (1 - points).sum(axis=-1), 0), points.min(axis=-1)))


def average_squared_error(first: Copula, second: Copula, m: int = 20) -> Array:
    """Return the mean squared difference of two cdfs on the grid ``j / (m + 1)``, j = 1..m."""
    dim = _common_dim(first, second)
    if check_count(m, "m") ** dim > _MAX_POINTS:
        raise ValueError(
            f"m={m} makes {m**dim:,} points in {dim} dimensions, and the limit is {_MAX_POINTS:,}. Lower m."
        )
    points = _product(np.arange(1, m + 1) / (m + 1), dim)
    return to_device(
        ((_at(first._rough_cdf, first, points) - _at(second._rough_cdf, second, points)) ** 2).mean(axis=-1)
    )


def integrated_squared_error(
    first: Copula, second: Copula, of: Literal["pdf", "cdf"] = "pdf", nodes: int = 64
) -> Array:
    """Return the integral of the squared difference of two densities, or with ``of="cdf"`` of two cdfs.

    It takes ``nodes`` Gauss-Legendre points per axis up to 3 dimensions, and 2**16 Sobol points beyond. The square of
    a density with tail dependence has no finite integral, so the result then grows with ``nodes``.
    """
    a, b, weights = _on_rule(first, second, of, nodes)
    return to_device((weights * (a - b) ** 2).sum(axis=-1))


def relative_distance(
    estimate: Copula, truth: Copula, norm: Literal[1, 2, "sup"] = 2, of: Literal["pdf", "cdf"] = "pdf", nodes: int = 64
) -> Array:
    """Return ``|estimate - truth| / |truth|`` in the norm 1, 2 or "sup", on the rule of `integrated_squared_error`."""
    check_choice(norm, "norm", (1, 2, "sup"))
    a, b, weights = _on_rule(estimate, truth, of, nodes)

    def size(f: Array) -> Array:
        return abs(f).max(axis=-1) if norm == "sup" else (weights * abs(f) ** norm).sum(axis=-1) ** (1 / norm)

    return to_device(size(a - b) / size(b))


def _gini(first: Array, second: Array, weights: Array) -> Array:
    n = weights.sum()
    return (weights * (abs(first + second - n - 1) - abs(first - second))).sum() / (n * n // 2)


def _pair(copula: Copula) -> Copula:
    if copula.dim != 2:
        raise ValueError(f"This measure is for a copula of 2 variables, not {copula.dim}. Apply it to draws instead.")
    return copula


def _at(method: Callable[[ArrayLike], Array], copula: Copula, points: np.ndarray) -> Array:
    result = method(points.astype(default_float())[(None,) * len(copula.batch_shape)])
    return library(result).asarray(result)


def _common_dim(first: object, second: object) -> int:
    if not (isinstance(first, Copula) and isinstance(second, Copula) and first.dim == second.dim):
        raise ValueError(f"Give two copulas of the same dimension, not {first!r} and {second!r}.")
    return first.dim


def _product(values: np.ndarray, dim: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[values] * dim, indexing="ij"), axis=-1).reshape(-1, dim)


def _spread_points(dim: int) -> np.ndarray:
    return (sobol_points(2**16, dim, 0) + 0.5) / 2.0**32


def _on_rule(first: Copula, second: Copula, of: Literal["pdf", "cdf"], nodes: int) -> tuple[Array, Array, np.ndarray]:
    check_choice(of, "of", ("pdf", "cdf"))
    dim = _common_dim(first, second)
    if dim > 3:
        points = _spread_points(dim)
        weights = np.full(2**16, 2.0**-16)
    else:
        x, w = np.polynomial.legendre.leggauss(check_count(nodes, "nodes", 2, int(_MAX_POINTS ** (1 / dim))))
        points = _product((x + 1) / 2, dim)
        weights = _product(w / 2, dim).prod(axis=1)
    a, b = (_at(copula.pdf if of == "pdf" else copula._rough_cdf, copula, points) for copula in (first, second))
    return a, b, weights.astype(a.dtype)

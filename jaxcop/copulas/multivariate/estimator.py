"""Fitting an elliptical or Archimedean copula of any dimension."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.copulas.estimator import Estimator
from jaxcop.copulas.multivariate.archimedean import (
    Archimedean,
    MultivariateClayton,
    MultivariateFrank,
    MultivariateGumbel,
)
from jaxcop.copulas.multivariate.elliptical import MultivariateGaussian, MultivariateStudentT
from jaxcop.copulas.parametric.student import DEGREES_OF_FREEDOM
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.model import assemble, replace
from jaxcop.core.status import Status, flagged, status_of
from jaxcop.dependence.concordance import pair_matrix, sort_keys, tau_b
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.implicit import at_maximum_of
from jaxcop.numerics.newton import Optimum, maximize, second_order, unpack
from jaxcop.runtime.messages import check_choice

_KINDS = {
    "gaussian": MultivariateGaussian,
    "student": MultivariateStudentT,
    "clayton": MultivariateClayton,
    "gumbel": MultivariateGumbel,
    "frank": MultivariateFrank,
}
_MAX_STEPS = 300


class MultivariateEstimator(Estimator):
    """Fit one copula to all the variables at once: the usual baseline for a vine.

    Parameters
    ----------
    family
        "gaussian", "student", "clayton", "gumbel" or "frank", or the model's class.
    method
        "mle", or "itau" to invert each pair's Kendall's tau. The Archimedean families then average the results, a
        matrix that is not positive definite has its eigenvalues raised, and Student's df is found by likelihood.
    """

    family: str = eqx.field(static=True)
    method: str = eqx.field(static=True)

    def __init__(self, family: Any = "gaussian", method: str = "mle") -> None:
        family = next((name for name, kind in _KINDS.items() if kind is family), getattr(family, "name", family))
        check_choice(family, "family", _KINDS)
        check_choice(method, "method", ("mle", "itau"))
        self.family, self.method = family, method

    @property
    def _kind(self) -> Any:
        return _KINDS[self.family]

    def _prepared(self, n: int, dim: int, names: Names) -> Estimator:
        most = 463 if self._kind is MultivariateStudentT else 1000
        if dim > most or (n <= dim and not issubclass(self._kind, Archimedean)):
            raise ValueError(
                f"u has shape {(n, dim)}, but this fit needs more rows than columns, and at most {most} columns."
            )
        return self

    @property
    def _likelihood(self) -> str | None:
        return "joint" if self.method == "mle" else None

    def _fit(self, sample: Sample) -> Fit:
        taus = pair_matrix(tau_b, sort_keys(sample.columns), sample.weights) if self.method == "itau" else None
        model, status = (_archimedean if issubclass(self._kind, Archimedean) else _elliptical)(self._kind, sample, taus)
        return Fit(model, sample.total(model._logpdf(sample.columns)), sample.nobs, status=status)


def _line_search(model_at: Any, sample: Sample, start: Array, lower: Any, upper: Any) -> Optimum:
    def quadratic(x: Array) -> Any:
        return unpack(jnp.stack(second_order(lambda x: sample.total(model_at(x)._logpdf(sample.columns)), [x[0]])), 1)

    return maximize(
        quadratic, *(jnp.full(1, x, sample.dtype) for x in (start, lower, upper)), size=sample.nobs * sample.dim
    )


def _scatter_correlation(rows: Array, sample: Sample) -> Array:
    return _unit_diagonal(matmul(rows * sample.weights[None], rows.T))


def _unit_diagonal(matrix: Array) -> Array:
    scale = lax.rsqrt(jnp.diagonal(matrix))
    return jnp.where(np.eye(len(matrix), dtype=bool), 1, (matrix + matrix.T) / 2 * (scale[:, None] * scale[None]))


def _archimedean(kind: Any, sample: Sample, taus: Array | None) -> tuple[Any, Array]:
    def model_at(theta: Array) -> Any:
        return assemble(kind, theta=theta, size=sample.dim)

    _, (lower,), (upper,), _ = model_at(sample.nobs)._slots(sample.dtype)
    pairs = np.triu_indices(sample.dim, 1)
    if taus is not None:
        inverted = jax.vmap(lambda tau: kind.family.invert_tau(tau)[0])(taus[pairs]).mean()
        status = flagged(jnp.int32(0), inverted <= lower, Status.AT_BOUND)
        return model_at(jnp.maximum(inverted, kind.independent_at)), status
    tau = 2 / np.pi * jnp.arcsin(_scatter_correlation(sample.columns.normal_score, sample)[pairs].mean())
    optimum = _line_search(model_at, sample, kind.family.start(jnp.clip(tau, 0.02, 0.95))[0], lower, upper)
    return model_at(optimum.x[0]), status_of(optimum)


def _elliptical(kind: Any, sample: Sample, taus: Array | None) -> tuple[Any, Array]:
    """Alternate Fisher scoring on the correlation matrix with Newton's method on 1 / df."""
    dtype, student = sample.dtype, kind is MultivariateStudentT

    def with_best_df(model: Any) -> tuple[Any, Array]:
        if not student:
            return model, jnp.int32(0)
        ends = (-1 / end for end in DEGREES_OF_FREEDOM.box)
        optimum = _line_search(lambda x: replace(model, df=-1 / x), sample, -1 / model.df, *ends)
        return replace(model, df=-1 / optimum.x[0]), status_of(optimum)

    if taus is not None:
        values, vectors = jnp.linalg.eigh(matrix := jnp.sin(np.pi / 2 * taus))
        repaired = _unit_diagonal(matmul(vectors * jnp.maximum(values, 1e-3)[None], vectors.T))
        return with_best_df(
            assemble(kind, corr=jnp.where(values[0] > 1e-5, matrix, repaired), df=jnp.asarray(8, dtype))
        )

    def step(state: tuple) -> tuple:
        model, status = with_best_df(state[0])
        (logpdf, rows), corr = model._scaled(sample.columns), model.corr
        scatter, loglik = matmul(rows * sample.weights[None], rows.T) / sample.nobs, sample.total(logpdf)
        multipliers = jnp.linalg.solve(corr * corr, jnp.diagonal(scatter) - 1)
        move = scatter - corr - matmul(corr * multipliers[None], corr)

        def moved(length: Array) -> Any:
            return replace(model, corr=_unit_diagonal(corr + length * move))

        def worse(length: Array) -> Array:
            return (length > 1e-4) & ~(sample.total(moved(length)._logpdf(sample.columns)) >= loglik - noise)

        model = moved(lax.while_loop(worse, lambda length: length / 2, jnp.ones((), dtype)))
        return model, status, loglik, loglik - state[2], state[4] + 1

    noise = 16 * eps(dtype) * sample.nobs * sample.dim
    start = assemble(kind, corr=_scatter_correlation(sample.columns.normal_score, sample), df=jnp.asarray(8, dtype))
    first = (start, jnp.int32(0), jnp.asarray(-jnp.inf, dtype), jnp.asarray(jnp.inf, dtype), 0)
    end = lax.while_loop(lambda state: (state[3] > noise + 1e-10) & (state[4] < _MAX_STEPS), step, first)
    model, status, loglik, _, steps = lax.stop_gradient(end)
    values, lower, upper, _ = model._slots(dtype)
    values, _ = at_maximum_of(
        lambda x: sample.total(model._with_values(x)._logpdf(sample.columns)), values, loglik, lower, upper
    )
    status = flagged(status, steps == _MAX_STEPS, Status.STEP_LIMIT)
    return model._with_values(values), flagged(status, ~jnp.isfinite(loglik), Status.DEGENERATE)

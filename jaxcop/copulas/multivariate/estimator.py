"""Fitting an elliptical or Archimedean copula of any dimension."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.copulas.base import Copula
from jaxcop.copulas.estimator import BuiltInEstimator
from jaxcop.copulas.multivariate.archimedean import (
    Archimedean,
    MultivariateClayton,
    MultivariateFrank,
    MultivariateGumbel,
)
from jaxcop.copulas.multivariate.base import Multivariate
from jaxcop.copulas.multivariate.elliptical import Elliptical, MultivariateGaussian, MultivariateStudentT
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.student import DEGREES_OF_FREEDOM
from jaxcop.core.estimator import Maximand
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.module import assemble, replace
from jaxcop.core.status import Status, flagged, status_of
from jaxcop.dependence.concordance import pair_matrix, sort_keys, tau_b
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import eps, matmul
from jaxcop.numerics.implicit import at_maximum_of
from jaxcop.numerics.matrices import unit_diagonal
from jaxcop.numerics.newton import Optimum, Quadratic, maximize, second_order, unpack
from jaxcop.runtime.messages import check_choice

_KINDS: dict[str, type[Archimedean | Elliptical]] = {
    "gaussian": MultivariateGaussian,
    "student": MultivariateStudentT,
    "clayton": MultivariateClayton,
    "gumbel": MultivariateGumbel,
    "frank": MultivariateFrank,
}
_MAX_STEPS = 300


class _Scoring(NamedTuple):
    model: Elliptical
    status: Array
    loglik: Array
    gain: Array
    steps: Array | int


@final
class MultivariateEstimator(BuiltInEstimator[Multivariate]):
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
    method: Literal["mle", "itau"] = eqx.field(static=True)

    def __init__(self, family: str | type[Copula] = "gaussian", method: Literal["mle", "itau"] = "mle") -> None:
        name = family.name if isinstance(family, type) and issubclass(family, Family) else family
        name = next((known for known, kind in _KINDS.items() if kind is family), name)
        check_choice(name, "family", _KINDS)
        check_choice(method, "method", ("mle", "itau"))
        self.family = str(name)
        self.method = method

    @property
    def _kind(self) -> type[Archimedean | Elliptical]:
        return _KINDS[self.family]

    fits_pairs = False

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        most = 463 if self._kind is MultivariateStudentT else 1000
        if dim > most or (n <= dim and not issubclass(self._kind, Archimedean)):
            raise ValueError(
                f"u has shape {(n, dim)}, but this fit needs more rows than columns, and at most {most} columns."
            )
        return self

    @property
    def maximises(self) -> Maximand:
        return "joint" if self.method == "mle" else "other"

    def fit_one(self, sample: Sample, /) -> Fit:
        taus = pair_matrix(tau_b, sort_keys(sample.u), sample.weights) if self.method == "itau" else None
        kind = self._kind
        model, status = (
            _archimedean(kind, sample, taus) if issubclass(kind, Archimedean) else _elliptical(kind, sample, taus)
        )
        return Fit(model, sample.total(model.log_density(sample.u)), sample.nobs, status=status)


def _line_search(
    model_at: Callable[[Array], Copula],
    sample: Sample,
    start: Array | float,
    lower: Array | float,
    upper: Array | float,
) -> Optimum:
    def quadratic(x: Array) -> Quadratic:
        return unpack(jnp.stack(second_order(lambda x: sample.total(model_at(x).log_density(sample.u)), [x[0]])), 1)

    return maximize(
        quadratic, *(jnp.full(1, x, sample.dtype) for x in (start, lower, upper)), size=sample.nobs * sample.dim
    )


def _scatter_correlation(rows: Array, sample: Sample) -> Array:
    return unit_diagonal(matmul(rows * sample.weights[None], rows.T))


def _archimedean(kind: type[Archimedean], sample: Sample, taus: Array | None) -> tuple[Multivariate, Array]:
    def model_at(theta: Array) -> Archimedean:
        return assemble(kind, theta=theta, size=sample.dim)

    _, (lower,), (upper,), _ = model_at(sample.nobs).slots(sample.dtype)
    pairs = np.triu_indices(sample.dim, 1)
    if taus is not None:
        inverted = jax.vmap(lambda tau: jnp.asarray(kind.family.invert_tau(tau)[0]))(taus[pairs]).mean()
        status = flagged(jnp.int32(0), inverted <= lower, Status.AT_BOUND)
        return model_at(jnp.maximum(inverted, kind.independent_at)), status
    tau = 2 / np.pi * jnp.arcsin(_scatter_correlation(sample.u.normal_score, sample)[pairs].mean())
    optimum = _line_search(model_at, sample, kind.family.start(jnp.clip(tau, 0.02, 0.95))[0], lower, upper)
    return model_at(optimum.x[0]), status_of(optimum)


def _elliptical(kind: type[Elliptical], sample: Sample, taus: Array | None) -> tuple[Multivariate, Array]:
    """Alternate Fisher scoring on the correlation matrix with Newton's method on 1 / df."""
    dtype = sample.dtype

    def starting_at(corr: Array) -> Elliptical:
        df = {"df": jnp.asarray(8, dtype)} if kind is MultivariateStudentT else {}
        return assemble(kind, corr=corr, **df)

    def with_best_df(model: Elliptical) -> tuple[Elliptical, Array]:
        if not isinstance(model, MultivariateStudentT):
            return model, jnp.int32(0)
        ends = (-1 / end for end in DEGREES_OF_FREEDOM.box)
        optimum = _line_search(lambda x: replace(model, df=-1 / x), sample, -1 / model.df, *ends)
        return replace(model, df=-1 / optimum.x[0]), status_of(optimum)

    if taus is not None:
        values, vectors = jnp.linalg.eigh(matrix := jnp.sin(np.pi / 2 * taus))
        repaired = unit_diagonal(matmul(vectors * jnp.maximum(values, 1e-3)[None], vectors.T))
        return with_best_df(starting_at(jnp.where(values[0] > 1e-5, matrix, repaired)))

    def step(state: _Scoring) -> _Scoring:
        model, status = with_best_df(state.model)
        logpdf, rows = model.density_and_pull(sample.u)
        corr = model.corr
        scatter = matmul(rows * sample.weights[None], rows.T) / sample.nobs
        loglik = sample.total(logpdf)
        multipliers = jnp.linalg.solve(corr * corr, jnp.diagonal(scatter) - 1)
        move = scatter - corr - matmul(corr * multipliers[None], corr)

        def moved(length: Array) -> Elliptical:
            return replace(model, corr=unit_diagonal(corr + length * move))

        def worse(length: Array) -> Array:
            return (length > 1e-4) & ~(sample.total(moved(length).log_density(sample.u)) >= loglik - noise)

        model = moved(lax.while_loop(worse, lambda length: length / 2, jnp.ones((), dtype)))
        return _Scoring(model, status, loglik, loglik - state.loglik, state.steps + 1)

    noise = 16 * eps(dtype) * sample.nobs * sample.dim
    start = starting_at(_scatter_correlation(sample.u.normal_score, sample))
    first = _Scoring(start, jnp.int32(0), jnp.asarray(-jnp.inf, dtype), jnp.asarray(jnp.inf, dtype), 0)
    end = lax.while_loop(lambda state: (state.gain > noise + 1e-10) & (state.steps < _MAX_STEPS), step, first)
    model, status, loglik, _, steps = lax.stop_gradient(end)
    values, lower, upper, _ = model.slots(dtype)
    values, _ = at_maximum_of(
        lambda x: sample.total(model.with_values(x).log_density(sample.u)), values, loglik, lower, upper
    )
    status = flagged(status, steps == _MAX_STEPS, Status.STEP_LIMIT)
    return model.with_values(values), flagged(status, ~jnp.isfinite(loglik), Status.DEGENERATE)

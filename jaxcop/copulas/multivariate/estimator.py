"""Fitting an elliptical or Archimedean copula of any dimension."""

from functools import partial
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
from jaxcop.copulas.multivariate.elliptical import Elliptical, MultivariateGaussian, MultivariateStudentT, lengths_by
from jaxcop.copulas.multivariate.search import best_df, line_search
from jaxcop.copulas.multivariate.shrinkage import FEWEST_VARIABLES, ROWS_A_VARIABLE, shrunk_fit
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
from jaxcop.runtime.mapping import rarely
from jaxcop.runtime.messages import check_choice

_KINDS: dict[str, type[Archimedean | Elliptical]] = {
    "gaussian": MultivariateGaussian,
    "student": MultivariateStudentT,
    "clayton": MultivariateClayton,
    "gumbel": MultivariateGumbel,
    "frank": MultivariateFrank,
}
_MAX_STEPS = 300
_MOST_VARIABLES = 1000


class _Scoring(NamedTuple):
    model: Elliptical
    status: Array
    loglik: Array
    gain: Array
    steps: Array | int


@final
class MultivariateEstimator(BuiltInEstimator[Multivariate]):
    """Fit one copula to all the variables at once: the usual baseline for a vine.

    With more than 10 variables and fewer than 20 rows for each, a correlation matrix has its eigenvalues shrunk, and
    Student's df is found by cross-validation.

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
        if dim > _MOST_VARIABLES:
            raise ValueError(f"u has {dim:,} columns, and the limit is {_MOST_VARIABLES:,}. Use jc.FactorEstimator().")
        if n <= dim < FEWEST_VARIABLES and not issubclass(self._kind, Archimedean):
            raise ValueError(f"u has shape {(n, dim)}, but this fit needs more rows than columns.")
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
    start = kind.family.start(jnp.clip(tau, 0.02, 0.95))[0]
    optimum = line_search(lambda theta: model_at(theta).log_density(sample.u), sample, start, lower, upper)
    return model_at(optimum.x[0]), status_of(optimum)


def _elliptical(kind: type[Elliptical], sample: Sample, taus: Array | None) -> tuple[Multivariate, Array]:
    if sample.dim < FEWEST_VARIABLES:
        return _unshrunk(kind, sample, taus)

    def shrunk() -> tuple[Multivariate, Array]:
        directions = None if taus is None else jnp.linalg.eigh(jnp.sin(np.pi / 2 * taus))[1]
        return shrunk_fit(sample, kind is MultivariateStudentT, directions)

    is_few = sample.nobs < ROWS_A_VARIABLE * sample.dim
    # Under vmap a branch would run the long search for the maximum even where no member needs it.
    unshrunk = partial(_unshrunk, kind, sample, taus)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(unshrunk))
    return rarely(is_few, shrunk, rarely(~is_few, unshrunk, blank))


def _unshrunk(kind: type[Elliptical], sample: Sample, taus: Array | None) -> tuple[Multivariate, Array]:
    """Alternate Fisher scoring on the correlation matrix with Newton's method on 1 / df."""
    dtype = sample.dtype

    def starting_at(corr: Array) -> Elliptical:
        df = {"df": jnp.asarray(8, dtype)} if kind is MultivariateStudentT else {}
        return assemble(kind, corr=corr, **df)

    def with_best_df(model: Elliptical) -> tuple[Elliptical, Array]:
        if not isinstance(model, MultivariateStudentT):
            return model, jnp.int32(0)
        df, status = best_df(
            lambda df: replace(model, df=df).log_density(sample.u), sample, model.df, DEGREES_OF_FREEDOM.box
        )
        return replace(model, df=df), status

    if taus is not None:
        values, vectors = jnp.linalg.eigh(matrix := jnp.sin(np.pi / 2 * taus))
        repaired = unit_diagonal(matmul(vectors * jnp.maximum(values, 1e-3)[None], vectors.T))
        return with_best_df(starting_at(jnp.where(values[0] > 1e-5, matrix, repaired)))

    def step(state: _Scoring) -> _Scoring:
        model, status = with_best_df(state.model)
        logpdf, rows = model._spherical.density_and_pull(sample.u, lengths_by(model.corr))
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

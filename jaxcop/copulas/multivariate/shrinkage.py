"""Fitting an elliptical copula to few rows for its variables, where the likelihood's own maximum overfits."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.multivariate.elliptical import Elliptical, elliptical, whitened_lengths, whitener
from jaxcop.copulas.multivariate.search import best_df
from jaxcop.copulas.multivariate.spherical import Spherical
from jaxcop.copulas.multivariate.spread import matching_gains
from jaxcop.copulas.parametric.student import DEGREES_OF_FREEDOM
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.matrices import shrunk, unit_diagonal
from jaxcop.numerics.probability import Probability

FEWEST_VARIABLES = 11
ROWS_A_VARIABLE = 20
"""A fit shrinks if it has that many variables, and fewer rows for each than this."""
_FOLDS = 5
_ROUNDS = 3


def shrunk_fit(sample: Sample, is_student: bool, directions: Float[Array, "d d"] | None) -> tuple[Elliptical, Array]:
    """Return the model and a status. Given ``directions``, the matrix has those as its eigenvectors.

    A matrix makes the rows that it was fitted to look alike in length, which inflates df. So df and the rows' weights
    come from the matrix of the other folds.
    """
    df, status, pulls = None, jnp.int32(0), sample.u.normal_score
    if is_student:
        # The folds do not depend on any padding between the rows.
        sample = sample.padded(_FOLDS * -(-sample.rows // _FOLDS))
        sample = sample.of_rows(jnp.argsort(sample.weights == 0, stable=True))
        start = 0 * sample.nobs + 8, status, sample.u.normal_score
        df, status, pulls = lax.fori_loop(0, _ROUNDS, lambda _, state: _crossed(sample, state[0], state[2]), start)
    corr = _matrix(pulls, sample.weights)
    if directions is not None:
        variances = jnp.sum(directions * matmul(corr, directions), axis=0)
        corr = unit_diagonal(matmul(directions * variances[None], directions.T))
    return elliptical(corr if df is None else _with_the_spread(corr, sample, df), df), status


def _with_the_spread(corr: Float[Array, "d d"], sample: Sample, df: Array) -> Float[Array, "d d"]:
    values, vectors = jnp.linalg.eigh(corr)
    market = vectors[:, -1:] * jnp.sqrt(values[-1])

    def scaled(gain: Array) -> Array:
        return unit_diagonal(corr + (gain[0] - 1) * market * market.T)

    return scaled(matching_gains(lambda gain: matmul(market.T, matmul(scaled(gain), market))[0], market, sample, df))


def _matrix(pulls: Float[Array, "d n"], weights: Float[Array, " n"]) -> Float[Array, "d d"]:
    return shrunk(unit_diagonal(matmul(pulls * weights[None], pulls.T)), jnp.sum(weights))


def _crossed(sample: Sample, df: Array, pulls: Float[Array, "d n"]) -> tuple[Array, Array, Float[Array, "d n"]]:
    fold_of = jnp.arange(sample.rows) % _FOLDS
    whiteners = lax.map(lambda k: whitener(_matrix(pulls, sample.weights * (fold_of != k))), jnp.arange(_FOLDS))
    folds = Probability(jnp.moveaxis(sample.u.signed.reshape(sample.dim, -1, _FOLDS), -1, 0))

    def held_out(df: Array) -> tuple[Array, Array]:
        def of_fold(own: tuple[Probability, Array]) -> tuple[Array, Array]:
            return Spherical(df, sample.dim).density_and_pull(own[0], partial(whitened_lengths, own[1]))

        logs, pulls = (jnp.moveaxis(part, 0, -1) for part in lax.map(of_fold, (folds, whiteners)))
        return logs.ravel(), pulls.reshape(sample.dim, -1)

    df, status = best_df(lambda df: held_out(df)[0], sample, df, DEGREES_OF_FREEDOM.box)
    return df, status, held_out(df)[1]

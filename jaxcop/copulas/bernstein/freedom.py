"""The effective number of parameters of a fitted table. Smoothing makes it far fewer than the cells.

It is the trace of the smoother: the sum over the rows of the share of the density at each that is the row's own. What
the same smoother would spend on the margins is taken off, since they are uniform.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln
from jaxtyping import Float, Int

from jaxcop.copulas.bernstein import tables
from jaxcop.copulas.bernstein.tables import Sizes
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.probability import cell_of


def of_histogram(sizes: Sizes, densities: list[Array], log_density: Float[Array, " n"], sample: Sample) -> Array:
    """Count for a smoothed histogram. ``densities`` holds each cell's density at the rows, per axis."""
    own = [
        jnp.take_along_axis(density, cell_of(sizes[j], sample.u.value[j])[None], axis=0)[0]
        for j, density in enumerate(densities)
    ]
    return jnp.minimum(_trace(jnp.log(jnp.stack(own)), log_density, sample), tables.free_cells(sizes, sample.dtype))


def of_ranks(cells: Int[Array, "d n"], size: Array, log_density: Float[Array, " n"], sample: Sample) -> Array:
    """Count for the empirical beta copula, in which each row has a cell to itself."""
    below = cells.astype(sample.dtype)
    above = size.astype(sample.dtype) - 1 - below
    return _trace(
        below * sample.u.log + above * sample.u.complement.log - betaln(below + 1, above + 1), log_density, sample
    )


def of_maximum(table: Array, sizes: Sizes, sample: Sample) -> Array:
    """Count for a maximum of the likelihood, whose empty cells are held on their bound."""
    occupied = jnp.sum(table * sample.nobs > 0.01).astype(sample.dtype)
    return jnp.maximum(occupied - jnp.sum(jnp.asarray(sizes, sample.dtype) - 1) - 1, 0)


def _trace(log_own: Float[Array, "d n"], log_density: Float[Array, " n"], sample: Sample) -> Array:
    joint = sample.total(jnp.minimum(jnp.exp(log_own.sum(axis=0) - log_density) / sample.nobs, 1))
    margins = sample.total(jnp.exp(log_own)) / sample.nobs
    return jnp.maximum(joint - jnp.sum(margins - 1) - 1, 0)

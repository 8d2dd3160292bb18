"""Maximum likelihood for a table: EM on Baker's representation, in which each row's cell is the missing datum."""

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.bernstein import tables
from jaxcop.copulas.bernstein.projection import most_likely, project
from jaxcop.copulas.bernstein.tables import Sizes
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import eps, log
from jaxcop.numerics.squarem import squarem


def em_table(start: Array, sizes: Sizes, densities: list[Array], sample: Sample) -> tuple[Array, Array]:
    """Return the table, and whether it converged. ``densities`` holds each cell's density at the rows, per axis."""
    real = tables.inside(sizes, start.shape)
    floor = eps(sample.dtype) ** 0.75

    def step(logs: Array) -> tuple[Array, Array]:
        table = jnp.where(real, jnp.exp(jnp.clip(logs, jnp.log(floor), 0)), 0)
        density = tables.contract(table, densities)
        counts = table * tables.gather(table.shape, densities, sample.weights / (sample.nobs * density))
        table = most_likely(counts, sizes, -jnp.ones_like(table))[0]
        return log(jnp.maximum(table, floor)), sample.total(log(density))

    # EM never revives an empty cell, so begin with some mass in each.
    softened = 0.9 * start + 0.1 / jnp.prod(jnp.asarray(sizes, sample.dtype))
    tolerance = sample.nobs * max(1e-9, eps(sample.dtype))
    climb = squarem(step, log(softened), cycles=2000, tolerance=tolerance)
    table, reached = project(jnp.where(real, jnp.exp(climb.x), 0), sizes)
    return table, reached & climb.converged

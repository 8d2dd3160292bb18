"""Scaling the rows and columns of a table of densities until both margins are uniform."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop.copulas.kernel import knots
from jaxcop.numerics.elementary import log, matmul
from jaxcop.numerics.newton import Quadratic, maximize

Table = Float[Array, "size size"]

_SWEEPS = 3
_LARGEST_LOG_SCALE = 30.0
_MAGNIFIED = 1e8
"""The outer knots weigh so little that the optimiser would stop before their margins are right."""


def with_uniform_margins(table: Table) -> tuple[Table, Bool[Array, ""]]:
    """Return the scaled table, and whether it converged.

    Scaling rows and columns in turn takes thousands of sweeps under strong dependence, so Newton's method finishes.
    """
    areas = knots.areas(len(table)).astype(table.dtype)

    def by_rows(table: Table) -> Table:
        return table / matmul(table, areas)[:, None]

    def objective(log_scales: Array) -> Quadratic:
        scaled = table * (areas * jnp.exp(log_scales))[None]
        totals = scaled.sum(axis=1)
        shares = scaled / totals[:, None]
        columns = matmul(areas, shares)
        value = jnp.sum(areas * (log_scales - log(totals)))
        hessian = matmul(shares.T * areas[None], shares) - jnp.diag(columns)
        return _MAGNIFIED * value, _MAGNIFIED * (areas - columns), _MAGNIFIED * hessian

    table = lax.fori_loop(0, _SWEEPS, lambda _, table: by_rows(by_rows(table.T).T), table)
    # A common factor would change nothing, so one column keeps its scale.
    reach = jnp.asarray(_LARGEST_LOG_SCALE * (np.arange(len(table)) != len(table) // 2), table.dtype)
    optimum = maximize(objective, jnp.zeros_like(reach), -reach, reach, size=_MAGNIFIED)
    return by_rows(table * jnp.exp(optimum.x)[None]), optimum.converged

"""The pairs of a random vine."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.selected import SelectedPair, width_of
from jaxcop.numerics.roots import increasing_root
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.tracing import default_float, reshape_leading

STRONGEST = 0.85
"""Every family reaches this tau."""
_DEGREES_OF_FREEDOM = (3.0, 10.0)


@compiled("families", "trees", "dim")
def random_pairs(
    key: Array, families: tuple[type[Family], ...], taus: Float[Array, " 2"], decay: Array, trees: int, dim: int
) -> SelectedPair:
    """Return pairs laid out like a structure's edges."""
    family, size, turn, shape = jax.random.uniform(key, (4, trees * dim), default_float())
    index = (family * len(families)).astype(jnp.int32)
    tau = (taus[0] + size * (taus[1] - taus[0])) * decay ** np.repeat(np.arange(trees), dim)
    rotation = 90 * (4 * turn).astype(jnp.int32)
    rotatable = jnp.asarray([family._rotatable() for family in families])[index]
    tau = jnp.where(rotatable | (rotation % 180 == 0), tau, -tau)
    branches = [partial(_values, family, width_of(families)) for family in families]
    values = lax.map(lambda own: lax.switch(own[0], branches, *own[1:]), (index, tau, shape))
    return reshape_leading(SelectedPair(families, index, rotation * rotatable, values), 1, (trees, dim))


def _values(family: type[Family], width: int, tau: Array, shape: Array) -> Array:
    """Return padded parameters with this tau. ``shape`` is uniform, and sets Student's degrees of freedom."""
    if not family.parameters:
        values = []
    elif family.name == "student":
        low, high = _DEGREES_OF_FREEDOM
        values = [family.invert_tau(tau)[0], low + shape * (high - low)]
    elif family._identified_by_tau():
        values = list(family.invert_tau(tau))
    else:
        values = _on_path_of_starts(family, tau)
    return jnp.asarray([*values, *[0] * (width - len(values))], tau.dtype)


def _on_path_of_starts(family: type[Family], tau: Array) -> list[Array | float]:
    """Tau leaves such a family's parameters open. Those that its fits start from have a typical balance."""

    def excess(nominal: Array) -> Array:
        return family._unchecked([value + 0 * nominal for value in family.start(nominal)]).base_tau() - tau

    return list(family.start(increasing_root(excess, tau, (1e-6, 0.99))))

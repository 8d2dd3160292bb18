"""Draws by the law that a fit to discrete data has. Cutting a continuous vine's draws into levels gives another."""

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.base import Copula
from jaxcop.dependence.intervals import atoms_of
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.tracing import host

_FEWEST_CELLS = 32


def cells_of(sample: Sample) -> Float[np.ndarray, "d 2 k"] | None:
    atoms = atoms_of(sample.of_rows(host(np.flatnonzero(sample.row_weights))).columns)
    distinct = [np.unique(own[:, np.isfinite(own[0])], axis=1) for own in np.asarray(atoms)]
    most = max(own.shape[1] for own in distinct)
    size = max(_FEWEST_CELLS, 1 << most.bit_length())  # few sizes, so that fits share their programs
    cells = [np.pad(own, ((0, 0), (0, size - own.shape[1])), constant_values=np.inf) for own in distinct]
    return np.stack(cells) if most else None


def inside_cells(vine: Copula, noise: Probability, cells: Float[Array, "d 2 k"]) -> Probability:
    share = noise[vine.dim :]
    return vine._spans_from_independent(noise[: vine.dim], cells).at(share.value, share.complement.value)

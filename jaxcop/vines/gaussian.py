"""Many draws from a vine of Gaussian pairs, whose normal scores are one linear map of the noise's."""

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.base import Copula
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.gaussian import Gaussian
from jaxcop.copulas.parametric.independence import Independence
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.core.model import dtype_of
from jaxcop.numerics.matrices import mixed_rows
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.tracing import host

_ONE_DEVIATION = 0.8413447460685429


def is_gaussian(pairs: PairCopula) -> bool:
    return isinstance(pairs, SelectedPair) and set(pairs.families) <= {Gaussian, Independence}


def images_of_axes(vine: Copula) -> Float[Array, "d d"]:
    """Return, row by row, the draw whose noise has one normal score of 1, and otherwise zeros."""
    axes = np.where(np.eye(vine.dim, dtype=bool), _ONE_DEVIATION, 0.5).astype(dtype_of(vine))
    return vine._evaluate(type(vine).from_independent, host(axes))


def by_one_matrix(vine: Copula, noise: Probability, images: Float[Array, "d d"]) -> Probability:
    return Probability.from_normal_score(mixed_rows(Probability.of(images).normal_score.T, noise.normal_score))

"""How the variables of a factor copula load on its factors."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcop.copulas.factor.elliptical import FactorCopula
from jaxcop.copulas.factor.pairs import PairFactorCopula
from jaxcop.core.fit import Fit
from jaxcop.plots.axes import axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 40


def loadings(model: FactorCopula | PairFactorCopula | Fit, ax: "Axes | None" = None) -> "Axes":
    """Plot each variable's loading on each factor. Variables that load most on the same later factor stand together."""
    model = model.model if isinstance(model, Fit) else model
    if not isinstance(model, FactorCopula | PairFactorCopula) or model.batch_shape:
        raise ValueError("Give one factor copula, such as jc.FactorEstimator().fit(u).model.")
    values = np.asarray(model.loadings)
    later = values[:, 1:] if values.shape[1] > 1 else values
    strongest = np.abs(later).argmax(axis=1)
    order = np.lexsort((-later[np.arange(model.dim), strongest], strongest))
    ax = axes_or_new(ax, (9, 2 + 0.25 * values.shape[1]))
    image = ax.imshow(values[order].T, "RdBu_r", aspect="auto", interpolation="nearest", vmin=-1, vmax=1)
    named = np.arange(0, model.dim, -(-model.dim // _MOST_NAMES))
    ax.set_xticks(named, [literal((model.names or range(model.dim))[j]) for j in order[named]], rotation=90)
    ax.set(ylabel="factor", yticks=range(values.shape[1]))
    ax.figure.colorbar(image, ax=ax, label="correlation" if isinstance(model, FactorCopula) else "Kendall's tau")
    return ax

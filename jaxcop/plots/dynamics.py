"""Dependence over time."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from jaxcop.copulas.process import CopulaProcess
from jaxcop.plots.axes import along_days, axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 10


def tau_path(model: CopulaProcess, u: ArrayLike, ax: "Axes | None" = None) -> "Axes":
    """Plot each pair's Kendall's tau on the days of ``u``. More than ten pairs are drawn in grey, under their mean."""
    if not isinstance(model, CopulaProcess):
        raise ValueError("Give a model that changes over time, such as jc.DccEstimator().fit(u).model.")
    taus = model.tau_path(u)
    ax = axes_or_new(ax, (10, 4))
    days = along_days(ax, taus.index)
    if taus.shape[1] > _MOST_NAMED:
        ax.plot(days, taus.to_numpy(), color="0.8", linewidth=0.5)
        taus = taus.mean(axis=1).to_frame(f"mean of {taus.shape[1]:,} pairs")
    for name, path in taus.items():
        ax.plot(days, path.to_numpy(), linewidth=1, label=literal(name))
    ax.set(ylabel="Kendall's tau")
    ax.legend(frameon=False, ncols=5, fontsize=9)
    return ax

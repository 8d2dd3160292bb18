"""The results of a simulation study."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from jaxcop.plots.axes import axes_or_new, literal
from jaxcop.runtime.messages import check_choice
from jaxcop.studies.result import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def study(result: Study, measure: Literal["rmse", "bias", "coverage"] = "rmse", ax: "Axes | None" = None) -> "Axes":
    """Plot one measure of a `study` for each design and parameter, with bars of two Monte Carlo errors."""
    if not isinstance(result, Study):
        raise ValueError(f"Give the result of jc.study, not a {type(result).__name__}.")
    check_choice(measure, "measure", ("rmse", "bias", "coverage"))
    table = result.to_frame()
    rows, labels = (table.design.map(str) + ": " + table.parameter).factorize()
    series = table.assign(row=rows).groupby(["estimator", "n"], sort=False)
    ax = axes_or_new(ax, (7, 1.5 + 0.1 * len(labels) * (1 + len(series))))
    for k, ((name, n), own) in enumerate(series):
        places = own.row + 0.8 * ((k + 0.5) / len(series) - 0.5)
        ax.errorbar(
            own[measure], places, xerr=2 * own[f"{measure}_stderr"], fmt="o", ms=3, label=literal(f"{name}, n = {n}")
        )
    if measure == "bias":
        ax.axvline(0, color="0.7", linewidth=0.8)
    ax.set_yticks(np.arange(len(labels)), list(map(literal, labels)))
    ax.set(xlabel=measure, ylim=(len(labels) - 0.5, -0.5))
    ax.legend(frameon=False)
    return ax

"""Forecasts over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcop.plots.axes import along_days, axes_or_new, literal
from jaxcop.risk.result.forecast import Forecast
from jaxcop.runtime.messages import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forecast(
    forecasts: Forecast | Mapping[Any, Forecast], level: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot losses with VaR (solid), ES (dotted) and hits at one level, by default the first. A dict compares models."""
    named = forecasts if isinstance(forecasts, Mapping) else {"": forecasts}
    first = next(iter(named.values()))
    if not isinstance(first, Forecast) or first.portfolios is not None:
        raise ValueError("Give the forecast of one portfolio, or a dict of them. Index a forecast of many first.")
    level = first.levels[0] if level is None else level
    check_choice(str(level), "level", map(str, first.levels))
    ax = axes_or_new(ax, (10, 4))
    ax.vlines(along_days(ax, first.dates), 0, first.losses, color="0.72", linewidth=0.8)
    for i, (name, each) in enumerate(named.items()):
        column = each.levels.index(level)
        color = f"C{i}"
        hits = each.hits[:, column]
        days = along_days(ax, each.dates)
        label = f"{literal(name)} " if name else ""
        ax.plot(days, each.var[:, column], color=color, linewidth=1.2, label=f"{label}VaR")
        ax.plot(days, each.es[:, column], ":", color=color, linewidth=1, label=None if name else "ES")
        ring = (
            {"color": color, "markerfacecolor": "none", "markersize": 5 + 3 * i}
            if name
            else {"color": "C3", "markersize": 4}
        )
        ax.plot(days[hits], each.losses[hits], "o", label=f"{hits.sum()} hits", **ring)
    assets = literal(", ".join(first.assets)) if first.assets and len(first.assets) <= 6 else "Portfolio"
    expected = level * np.isfinite(first.var[:, 0] + first.losses).sum()
    ax.set(
        ylabel="loss", title=f"{assets}: {first.horizon}-day risk at {100 * level:g}% ({expected:.1f} hits expected)"
    )
    if first.in_money:
        ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.legend(frameon=False, ncols=3 if "" in named else min(len(named), 5), loc="lower left", fontsize=9)
    return ax

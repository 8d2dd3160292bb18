"""The figures of a report, as PNG files."""

import io
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxcop import plots
from jaxcop.plots.axes import along_days, literal
from jaxcop.reporting.verdicts import percent, zone_level
from jaxcop.risk.backtests.table import BASEL_DAYS, counted_exceptions, tested_days
from jaxcop.risk.result.forecast import Forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 10
_BINS = 10
Forecasts = Mapping[str, Forecast]


def losses(forecasts: Forecasts, units: str) -> bytes:
    first = next(iter(forecasts.values()))
    figure = _figure(3.4 * len(first.levels))
    for level, ax in zip(first.levels, figure.subplots(len(first.levels), squeeze=False)[:, 0], strict=True):
        plots.forecast(forecasts if len(forecasts) > 1 else first, level, ax)
        ax.set_ylabel(f"loss, in {literal(units)}")
    return _png(figure)


def zones(forecasts: Forecasts) -> bytes:
    """Plot the exceptions among the last 250 tested days, over the zones of the traffic light."""
    from scipy.stats import binom

    figure = _figure(3)
    ax = figure.subplots()
    level = zone_level(next(iter(forecasts.values())).levels)
    top = 0
    for i, (name, forecast) in enumerate(forecasts.items()):
        column = forecast.levels.index(level)
        days = tested_days(forecast)
        counted, exceptions = counted_exceptions(forecast.losses[days], forecast.var[days, column])
        days = days[counted]
        running = np.cumsum(exceptions)
        counts = running - np.pad(running, (BASEL_DAYS, 0))[: len(days)]
        dates = along_days(ax, forecast.dates[days])
        ax.step(dates, counts, where="post", color=f"C{i}", label=literal(name))
        yellow, red = (
            np.maximum(binom.ppf(chance, np.minimum(np.arange(len(days)) + 1, BASEL_DAYS), level), 1) - 0.5
            for chance in (0.95, 0.9999)
        )
        top = max(top, counts.max() + 1, red.max() + 2)
        if i == 0:
            for low, high, color in ((-1, yellow, "#dcefdc"), (yellow, red, "#fdf3cf"), (red, 1e4, "#f8d9d6")):
                ax.fill_between(dates, low, high, color=color, step="post", linewidth=0)
    ax.set(ylim=(-0.5, top), ylabel=f"exceptions of the {percent(level)} VaR")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(frameon=False, ncols=4, loc="upper left", fontsize=9)
    return _png(figure)


def pits(forecasts: Forecasts) -> bytes:
    from scipy.stats import binom

    columns = min(len(forecasts), 3)
    rows = -(-len(forecasts) // columns)
    figure = _figure(2.6 * rows)
    for i, (name, forecast) in enumerate(forecasts.items()):
        ax = figure.add_subplot(rows, columns, i + 1)
        pit = forecast.pit[tested_days(forecast)]
        pit = pit[np.isfinite(pit)]
        ax.hist(pit, _BINS, range=(0, 1), color=f"C{i}", edgecolor="white")
        for bound in binom.interval(0.95, len(pit), 1 / _BINS):
            ax.axhline(bound, color="0.2", linestyle="--", linewidth=0.8)
        ax.set(title=literal(name), xlabel="forecast chance of a worse outcome", ylabel="days", xlim=(0, 1))
    return _png(figure)


def _figure(height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((_WIDTH, height), layout="constrained")


def _png(figure: "Figure") -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=140)
    return picture.getvalue()

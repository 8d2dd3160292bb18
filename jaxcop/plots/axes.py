"""What all figures share."""

from typing import Any

import numpy as np


def axes_or_new(ax: Any, size: tuple[float, float], shape: tuple[int, int] | None = None) -> Any:
    """Return one axes, or an array of them of the given shape."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(*shape or (), figsize=size, layout="constrained", squeeze=shape is None)[1]
    if shape is not None and np.size(ax) != shape[0] * shape[1]:
        raise ValueError(f"This figure needs {shape[0]} x {shape[1]} axes, not {np.size(ax)}.")
    return ax if shape is None else np.reshape(ax, shape)


def along_days(ax: Any, index: Any) -> np.ndarray:
    """Lay out the x axis for an index of days, and give their places on it."""
    from matplotlib.dates import ConciseDateFormatter

    days = np.asarray(index.to_timestamp() if hasattr(index, "to_timestamp") else index)
    ax.xaxis.update_units(days)
    ax.margins(x=0.01)
    if days.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return days


def literal(text: object) -> str:
    """Return text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")

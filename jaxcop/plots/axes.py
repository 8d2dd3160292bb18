"""What all figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    pass


def axes_or_new(ax: Any, size: tuple[float, float], shape: tuple[int, int] | None = None) -> Any:
    """Give one axes, or an array of them of the given shape."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(*shape or (), figsize=size, layout="constrained", squeeze=shape is None)[1]
    if shape is not None and np.size(ax) != shape[0] * shape[1]:
        raise ValueError(f"This figure needs {shape[0]} x {shape[1]} axes, not {np.size(ax)}.")
    return ax if shape is None else np.reshape(ax, shape)


def literal(text: object) -> str:
    """Give text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")

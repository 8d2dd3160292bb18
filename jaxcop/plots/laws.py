"""A variable's law under a condition."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcop.copulas.conditioning.verbs import Conditioning
from jaxcop.core.inputs import is_labelled, position
from jaxcop.plots.axes import axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 20_000
_MOST_BARS = 40


def conditional(model: Conditioning, target: Hashable, given: Any, ax: "Axes | None" = None) -> "Axes":
    """Plot the law of one variable under a condition, in front of its law without it. Each is from 20,000 draws."""
    import pandas as pd

    if not isinstance(model, Conditioning) or model.batch_shape:
        raise ValueError(f"Give one copula or joint distribution, such as fit.model, not {type(model).__name__}.")
    j = position(target, model._names, model._width)
    read = model._given(given, "given")
    if len(read.low) > 1:
        raise ValueError(f"given has {len(read.low):,} rows. Give one condition.")
    draws = model.sample(0, _DRAWS), model.sample_conditional(0, _DRAWS, given)  # type: ignore[attr-defined]
    columns = [own.iloc[:, j] if is_labelled(own) else pd.Series(np.asarray(own)[:, j]) for own in draws]
    styles: tuple[dict[str, Any], ...] = (
        {"label": "with no condition", "color": "0.75"},
        {"label": literal(read.described(0, model._names)), "alpha": 0.6},
    )
    ax = axes_or_new(ax, (6, 3.6))
    both = pd.concat(columns)
    has_levels = both.nunique() <= _MOST_BARS or both.dtype.kind not in "fiuM"
    if has_levels:
        levels = both.value_counts().head(_MOST_BARS).sort_index().index
        places = levels if both.dtype.kind in "fiu" else list(map(literal, levels))
        width = 0.8 * (np.diff(levels).min() if both.dtype.kind in "fiu" and len(levels) > 1 else 1)
        for column, style in zip(columns, styles, strict=True):
            ax.bar(places, column.value_counts(normalize=True).reindex(levels, fill_value=0), width, **style)
    else:
        low, high = both.quantile([0.001, 0.999], interpolation="nearest")
        # Bins that are no multiple of a whole number would hold unequal counts of them.
        bins = np.arange(low - 0.5, high + 1, -(-(high - low) // 50)) if both.dtype.kind in "iu" else 60
        for column, style in zip(columns, styles, strict=True):
            ax.hist(column[column.between(low, high)], bins, density=True, **style)
    ax.set(xlabel=literal(model._name(j)), ylabel="probability" if has_levels else "density")
    ax.legend(frameon=False)
    return ax

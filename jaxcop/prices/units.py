"""What `log_returns` knows about its result. It travels in the ``attrs``, as values that JSON can hold."""

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from jaxcop.core.inputs import Labels, is_labelled
from jaxcop.core.screens import last_digits

if TYPE_CHECKING:
    import pandas as pd

Units = Literal["decimal", "percent"]
UNITS = {"decimal": 1.0, "percent": 100.0}
_MOST_DRIFT = 8
"""pandas hands the attrs on to ``100 * returns``. A calm or a wild stretch is within this factor of the usual size."""


class Provenance(NamedTuple):
    is_from_prices: bool = False
    """Then NaN marks a closed market, whose move is in its next return."""
    units: Units | None = None
    yields: tuple[int, ...] = ()
    """The columns that hold changes of a yield."""
    roundings: tuple[float, ...] = ()
    """The most by which the last digit of each column's lowest price can move a return."""
    rescaled: tuple[int, ...] = ()
    """The columns that are no longer of the size that they had, and so have unknown units."""

    def units_of(self, used: np.ndarray) -> Units | None:
        return None if np.any(used[list(self.rescaled)]) else self.units


def stamp(prices: "pd.DataFrame", returns: "pd.DataFrame", units: Units, is_yield: np.ndarray) -> dict[str, object]:
    names = Labels.of(prices).names or ()
    lowest = prices.min().where(~is_yield, np.inf).to_numpy()
    roundings = np.nan_to_num(2 * UNITS[units] * last_digits(prices.to_numpy()) / lowest)
    return {
        "units": units,
        "yields": [name for name, marked in zip(names, is_yield, strict=True) if marked],
        "sizes": dict(zip(names, np.nan_to_num(_sizes(returns)).tolist(), strict=True)),
        "roundings": dict(zip(names, roundings.tolist(), strict=True)),
    }


def provenance(returns: object) -> Provenance:
    if not is_labelled(returns) or "sizes" not in returns.attrs:
        return Provenance()
    attrs = returns.attrs
    table = returns if returns.ndim == 2 else returns.to_frame()
    names = Labels.of(table).names or ()
    every = list(attrs["sizes"].values())
    least, most = (np.array([attrs["sizes"].get(name, pick(every)) for name in names]) for pick in (min, max))
    sizes = _sizes(table)
    is_scaled = (sizes < least / _MOST_DRIFT) | (sizes > most * _MOST_DRIFT)
    return Provenance(
        True,
        None if is_scaled.all() else attrs["units"],
        tuple(j for j, name in enumerate(names) if name in attrs["yields"]),
        tuple(attrs["roundings"].get(name, 0.0) for name in names),
        tuple(np.flatnonzero(is_scaled).tolist()),
    )


def _sizes(returns: "pd.DataFrame") -> np.ndarray:
    sizes = np.ma.masked_invalid(np.abs(returns.to_numpy(float, na_value=np.nan)))
    return np.ma.filled(np.ma.median(np.ma.masked_equal(sizes, 0), axis=0), np.nan)

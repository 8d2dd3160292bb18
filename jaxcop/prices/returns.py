"""From prices to returns."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxcop.core.door import in_date_order
from jaxcop.core.inputs import Labels, as_pandas, is_labelled, notes_of, position
from jaxcop.core.screens import screen_prices
from jaxcop.prices.units import UNITS, Units, stamp
from jaxcop.runtime.messages import check_choice, collecting, warn

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 3
_YIELD_MOVES = (0.001, 0.5)
"""The mean size of a move lies between these if yields are in percent, and not decimals or basis points."""
_HIGHEST_YIELD = 50


def log_returns(
    prices: ArrayLike, percent: bool = False, gaps: Literal["keep", "drop"] = "keep", yields: Sequence[Hashable] = ()
) -> "pd.DataFrame":
    """Return log returns, as decimals or in percent. A pandas result knows its units, and a forecast uses them.

    No move is lost. Where a price is missing the return is NaN, and the next one runs from the last price.
    ``gaps="drop"`` uses only the days on which every asset has a price, for models that take no NaN.

    The columns named in ``yields`` hold yields in percent, which may be negative. They give their changes in the same
    units: a rise of 25 basis points is 0.0025, or 0.25 in percent.

    Warnings name coarse prices, stale runs, absent rows, splits and other huge moves.

    Examples
    --------
    >>> jc.log_returns([100.0, 110.0, 99.0], percent=True).round(2).tolist()
    [9.53, -10.54]
    """
    import pandas as pd

    check_choice(gaps, "gaps", ("keep", "drop"))
    prices = as_pandas(prices)
    labelled = is_labelled(prices)
    if np.ndim(prices) not in (1, 2):
        raise ValueError(f"prices must have shape (days, assets), not {np.shape(prices)}.")
    table = in_date_order(pd.DataFrame(prices if labelled else np.asarray(prices)), "prices")
    if text := [name for name, dtype in table.dtypes.items() if dtype.kind not in "fiu"]:
        raise ValueError(f"Column {text[0]!r} does not hold numbers. Move dates to the index, or use jc.read_prices.")
    table = table.astype(float)
    is_yield = _checked_yields(table, [yields] if isinstance(yields, str) else yields)
    if (invalid := ((table.to_numpy() <= 0) & ~is_yield) | np.isinf(table.to_numpy())).any():
        raise ValueError(
            f"A price must be positive, but {Labels.of(table).first(invalid)} is {table.to_numpy()[invalid][0]:g}. "
            "Leave a missing price empty. Name a series of yields in yields=, and use returns as they are (--returns)."
        )
    with collecting() as said:
        aligned = _on_shared_days(table) if gaps == "drop" else _with_gaps(table)
        screened = screen_prices(aligned.loc[:, ~is_yield])
    units: Units = "percent" if percent else "decimal"
    levels = np.log(aligned.to_numpy(), out=aligned.to_numpy() / 100, where=~is_yield)
    moves = pd.DataFrame(levels, aligned.index, aligned.columns).ffill().diff().where(~np.isnan(levels))
    returns = moves.iloc[1:] * UNITS[units]
    attrs = {"screened": screened, "notes": [*notes_of(prices), *said]} | stamp(aligned, returns, units, is_yield)
    returns = returns.iloc[:, 0].rename(getattr(prices, "name", None)) if np.ndim(prices) == 1 else returns
    returns.attrs = {**(prices.attrs if is_labelled(prices) else {}), **attrs}
    return returns if labelled else returns.to_numpy()


def _checked_yields(table: "pd.DataFrame", yields: Sequence[Hashable]) -> np.ndarray:
    labels = Labels.of(table)
    is_yield = np.zeros(table.shape[1], bool)
    for j in (position(name, labels.names, table.shape[1]) for name in yields):
        is_yield[j] = True
        if not is_like_a_yield(table.iloc[:, j]):
            raise ValueError(f"{labels.name(j)} does not move like a yield in percent. Give 4.25 for 4.25%.")
    return is_yield


def is_like_a_yield(values: "pd.Series") -> bool:
    moves = values.dropna().diff().abs()
    size = moves[moves > 0].mean()
    return not (size < _YIELD_MOVES[0] or size > _YIELD_MOVES[1] or values.median() > _HIGHEST_YIELD)


def _on_shared_days(table: "pd.DataFrame") -> "pd.DataFrame":
    aligned = table.dropna()
    worst = _most(table.isna().sum())
    if len(aligned) < 2:
        raise ValueError(
            f"Only {len(aligned)} day(s) have a price for every asset (gaps: {worst or 'none'}). "
            'Use fewer assets or more days, or leave gaps="drop" out.'
        )
    if len(aligned) < len(table):
        last, end = (Labels.of(own).day(-1) for own in (table.dropna(how="all"), aligned))
        moved = "" if last == end else f" So the returns end on {end}, and not on {last}."
        warn(
            f"{len(table) - len(aligned):,} of {len(table):,} days were dropped because a price is missing ({worst})."
            f'{moved} Leave gaps="drop" (--gaps drop) out to keep them.'
        )
    return aligned


def _with_gaps(table: "pd.DataFrame") -> "pd.DataFrame":
    kept = table.dropna(how="all")
    labels = Labels.of(kept)
    if len(kept) < 2:
        raise ValueError(f"Only {len(kept)} day(s) have a price. Give more days.")
    if len(kept) < len(table):
        warn(f"{len(table) - len(kept):,} day(s) have no price at all, and are taken for days without trading.")
    priced = kept.notna().to_numpy()
    if len(late := np.flatnonzero(~priced[0] & priced.any(axis=0))):
        warn(f"These prices begin late: {_listed([labels.place(priced[:, j].argmax(), j) for j in late])}.")
    if len(absent := np.flatnonzero(~priced[-1])):
        names = _listed([labels.name(j) for j in absent])
        warn(f"The last day, {labels.day(-1)}, has no price of {names}. Each stands at its last price.")
    return kept


def _most(counts: "pd.Series") -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in counts.nlargest(_SHOWN).items() if count)


def _listed(entries: list[str]) -> str:
    return ", ".join(entries[:10]) + (f", and {len(entries) - 10} more" if len(entries) > 10 else "")

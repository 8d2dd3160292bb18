"""From prices to returns."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxcop.core.door import in_date_order
from jaxcop.core.inputs import Labels, is_labelled
from jaxcop.core.screens import screen_prices
from jaxcop.runtime.messages import check_choice, collecting, warn

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 3
_LARGE_MOVE = 4
"""In standard deviations of a move over so many days."""


def log_returns(prices: ArrayLike, percent: bool = False, gaps: Literal["drop", "keep"] = "drop") -> "pd.DataFrame":
    """Give log returns, as decimals or in percent.

    By default only the days on which every asset has a price are used. ``gaps="keep"`` keeps every day that has any
    price, and gives NaN where a price is missing and on the day after, so that each number is one day's return.

    Warnings count the days dropped, and name coarse prices, stale runs, absent rows, splits and other huge moves.
    """
    import pandas as pd

    check_choice(gaps, "gaps", ("drop", "keep"))
    labelled = hasattr(prices, "iloc")
    if np.ndim(prices) not in (1, 2):
        raise ValueError(f"prices must have shape (days, assets), not {np.shape(prices)}.")
    table = in_date_order(pd.DataFrame(prices if labelled else np.asarray(prices)), "prices")
    if text := [name for name, dtype in table.dtypes.items() if dtype.kind not in "fiu"]:
        raise ValueError(f"Column {text[0]!r} does not hold numbers. Move dates to the index, or use jc.read_prices.")
    table = table.astype(float)
    if (invalid := ((table <= 0) | np.isinf(table)).to_numpy()).any():
        raise ValueError(
            f"A price must be positive, but {Labels.of(table).first(invalid)} is {table.to_numpy()[invalid][0]:g}. "
            "Leave a missing price empty. If these are returns already, use them as they are (--returns)."
        )
    with collecting() as said:
        aligned = _on_shared_days(table) if gaps == "drop" else _with_gaps(table)
        screened = screen_prices(aligned)
    returns = np.log(aligned).diff().iloc[1:] * (100 if percent else 1)
    returns = returns.iloc[:, 0].rename(getattr(prices, "name", None)) if np.ndim(prices) == 1 else returns
    returns.attrs = {**(prices.attrs if is_labelled(prices) else {}), "screened": screened, "warnings": said}
    return returns if labelled else returns.to_numpy()


def _on_shared_days(table: "pd.DataFrame") -> "pd.DataFrame":
    aligned = table.dropna()
    worst = _most(table.isna().sum())
    if len(aligned) < 2:
        raise ValueError(
            f"Only {len(aligned)} day(s) have a price for every asset (gaps: {worst or 'none'}). "
            'Use fewer assets or more days, or gaps="keep".'
        )
    if len(aligned) < len(table):
        last, end = (Labels.of(own).day(-1) for own in (table.dropna(how="all"), aligned))
        moved = "" if last == end else f" So the returns end on {end}, and not on {last}."
        warn(
            f"{len(table) - len(aligned):,} of {len(table):,} days were dropped because a price is missing ({worst})."
            f'{moved} gaps="keep" (--gaps keep) keeps them.'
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
        warn(f"The last day, {labels.day(-1)}, has no price of {names}. It stays the last day.")
    resumes = kept.notna() & kept.shift().isna() & kept.ffill().shift().notna()
    if resumes.any(axis=None):
        logs = np.log(kept)
        days = kept.notna().mul(np.arange(len(kept)), axis=0).where(kept.notna()).ffill().diff()
        large = resumes & (logs.ffill().diff().abs() > _LARGE_MOVE * logs.diff().std() * np.sqrt(days))
        places = [labels.place(i, j) for i, j in np.argwhere(large.to_numpy())]
        warn(
            f"{resumes.sum().sum():,} move(s) across a gap span several days, and are masked ({_most(resumes.sum())})."
            + (f" These are large, and no forecast sees them: {_listed(places)}." if places else "")
        )
    return kept


def _most(counts: "pd.Series") -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in counts.nlargest(_SHOWN).items() if count)


def _listed(entries: list[str]) -> str:
    return ", ".join(entries[:10]) + (f", and {len(entries) - 10} more" if len(entries) > 10 else "")

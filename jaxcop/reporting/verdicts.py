"""What a model's backtests come to, in plain words."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcop.risk.result.forecast import Forecast

if TYPE_CHECKING:
    import pandas as pd

SIZE = 0.05
_FEWEST_EXPECTED = 5
_CLUSTERS = "exceptions come in clusters"
_TAIL = "losses beyond VaR do not fit the forecast tail"
_FAULTS = {
    "independence": _CLUSTERS,
    "weibull_duration": _CLUSTERS,
    "eacd_duration": _CLUSTERS,
    "conditional_coverage": "the rate or the timing of exceptions is wrong",
    "dynamic_quantile": "exceptions can be predicted",
    "wong": _TAIL,
    "mcneil_frey": "ES is too low",
    "acerbi_szekely": "ES is too low",
}
METHOD = (
    f"A model is rejected if any of its tests is, at {SIZE:.0%} after Holm's correction for their number. "
    "So a true model is rejected at most once in twenty."
)


class Verdict(NamedTuple):
    is_rejected: bool
    lines: list[str]

    @property
    def word(self) -> str:
        return "rejected" if self.is_rejected else "not rejected"


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Return Holm's (1979) adjusted p-values, which hold under any dependence. NaN is no test."""
    order = np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def with_adjusted(tests: "pd.DataFrame") -> "pd.DataFrame":
    """Add them to one model's backtests. The traffic light repeats Kupiec's test on fewer days, and is not counted."""
    return tests.assign(adjusted=holm(tests.pvalue.where(tests.test != "traffic_light").to_numpy(float)))


def zone_level(levels: Iterable[float]) -> float:
    return min(levels, key=lambda level: (level != 0.01, level))


def zone_name(level: float, horizon: int) -> str:
    """Basel's zones are for the VaR of one day at 1%."""
    return "Basel zone" if level == 0.01 and horizon == 1 else "traffic light"


def verdict(tests: "pd.DataFrame", horizon: int) -> Verdict:
    tests = with_adjusted(tests)
    lines = []
    for level, own in tests.groupby("level", sort=False):
        rate = own[own.test == "kupiec"].iloc[0]
        light = own[own.test == "traffic_light"].iloc[0]
        faults = _FAULTS | {"kupiec": f"there are too {'many' if rate.hits > rate.expected else 'few'} exceptions"}
        found = dict.fromkeys(faults[test] for test in own.test[own.adjusted <= SIZE])
        line = (
            f"{percent(level)} VaR: {rate.hits} exception(s) in {rate.days:,} tested days, {rate.expected:.1f} expected"
        )
        line += f"; {zone_name(level, horizon)} {light.note}." if level == zone_level(tests.level) else "."
        line += f" The tests find that {'; '.join(found)}." if found else ""
        line += " So few are expected that the tests can show little." if rate.expected < _FEWEST_EXPECTED else ""
        lines.append(line)
    lines.append(f"Of {tests.adjusted.count()} tests, the smallest adjusted p-value is {tests.adjusted.min():.2g}.")
    if left_out := tests.left_out.max():
        lines.append(
            f"{left_out:,} day(s) had no forecast or no known outcome, and are left out. The traffic light counts "
            "a missing forecast as an exception."
        )
    return Verdict(bool((tests.adjusted <= SIZE).any()), lines)


def thinning(forecast: Forecast) -> str:
    """Explain why fewer days are tested than were forecast, if that is so."""
    days = forecast.horizon
    if days == 1:
        return ""
    return (
        f"Returns over {days} days overlap from one day to the next, and the tests need independent ones. So only one "
        f"in {days} of the {len(forecast.dates):,} forecasts is tested."
    )


def percent(level: float) -> str:
    return f"{100 * level:g}%"

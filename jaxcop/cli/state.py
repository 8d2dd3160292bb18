"""The record of one-day forecasts that ``jaxcop forecast`` carries from one morning to the next."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxcop.cli.inputs import Inputs
from jaxcop.io.storage import load
from jaxcop.reporting.verdicts import percent
from jaxcop.risk.recipe import name_of
from jaxcop.risk.result import Forecast, figure

FILE = "forecast.npz"


def stored(folder: Path | None) -> Forecast | None:
    if folder is None or not (folder / FILE).exists():
        return None
    forecast = load(folder / FILE)
    if not isinstance(forecast, Forecast) or forecast.horizon != 1 or forecast.portfolios is not None:
        raise ValueError(f"{folder / FILE} is no one-day forecast of one book. Choose another folder with --state.")
    return forecast


def carried_on(earlier: Forecast, model: dict[str, Any], given: Inputs, options: Namespace) -> Forecast:
    wanted = {name: name_of(value) if name in ("copula", "margins") else str(value) for name, value in model.items()}
    for name, value in earlier.settings.items():
        if wanted.get(name, value) != value:
            raise ValueError(
                f"The state in {options.state} has {name} {value}, and this run {wanted[name]}. Give the same options, "
                "or start another folder with --state."
            )
    if earlier.in_money != bool(options.positions):
        raise ValueError(
            f"The state in {options.state} is {'' if earlier.in_money else 'not '}in money. Start another."
        )
    assets = given.returns.shape[1]
    book = (
        {"positions": model["positions"]}
        if earlier.in_money
        else {"portfolio": model["portfolio"] or [1 / assets] * assets}
    )
    return earlier.extend(given.returns, "recompute" if options.accept_revisions else "error", **book)


def track_record(forecast: Forecast) -> list[str]:
    """Say how the last day's forecast fared, and all of them so far."""
    i = int(np.argmin(forecast.levels))
    known = np.isfinite(forecast.losses + forecast.var[:, i])
    if not len(known):
        return ["The record begins with this forecast."]
    name = f"{percent(forecast.levels[i])} VaR"
    loss, var = (figure(abs(value), forecast.in_money) for value in (forecast.losses[-1], forecast.var[-1, i]))
    result = f"the book {'lost' if forecast.losses[-1] > 0 else 'gained'} {loss}, against a {name} of {var}"
    result += ": an exception" if forecast.hits[-1, i] else ""
    return [
        f"On {forecast.dates[-1]:%Y-%m-%d} {result if known[-1] else 'a return or the forecast is missing'}.",
        f"Since {forecast.dates[0]:%Y-%m-%d} the {name} has had {forecast.hits[:, i].sum()} exception(s) in "
        f"{known.sum():,} day(s), with {forecast.levels[i] * known.sum():.2g} expected.",
    ]

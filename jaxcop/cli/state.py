"""The record of one-day forecasts that ``jaxcop forecast`` carries from one morning to the next."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcop.cli.inputs import Inputs
from jaxcop.cli.models import chosen_models
from jaxcop.core.inputs import as_key
from jaxcop.io.storage import load
from jaxcop.reporting.verdicts import percent
from jaxcop.risk.methods.choices import name_of
from jaxcop.risk.result.forecast import Forecast, figure

FILE = "forecast.npz"
_LOCK = ".lock"


@contextmanager
def locked(folder: Path | None) -> Iterator[None]:
    """Keep other runs out. The system lifts the lock when this process ends, however it ends."""
    from filelock import FileLock, Timeout

    if folder is None:
        yield
        return
    try:
        lock = FileLock(folder / _LOCK).acquire(blocking=False)
    except Timeout:
        raise ValueError(f"Another run is using the state in {folder}. Run this one when it has finished.") from None
    with lock:
        yield


def stored(folder: Path | None) -> Forecast | None:
    if folder is None or not (folder / FILE).exists():
        return None
    forecast = load(folder / FILE)
    if not isinstance(forecast, Forecast) or forecast.horizon != 1 or forecast.portfolios is not None:
        raise ValueError(f"{folder / FILE} is no one-day forecast of one book. Choose another folder with --state.")
    return forecast


def model_of(earlier: Forecast, options: Namespace) -> dict[str, Any]:
    """Return the options of `forecast_risk` that the state was begun with. Any that this run names must agree."""
    if earlier._plan is None:
        raise ValueError(f"The state in {options.state} holds no model. Choose another folder with --state.")
    kept = earlier._plan.options()
    del kept["horizon"]
    (named,) = chosen_models(options, kept)
    (named["copula"],) = named["copula"].values()
    named["compounding"] = options.compounding or kept["compounding"]
    for name, value in kept.items():
        if (was := _comparable(name, value)) != (wanted := _comparable(name, named[name])):
            raise ValueError(
                f"The state in {options.state} has {name} {was}, and this run {wanted}. Leave that option out, "
                "or start another folder with --state."
            )
    if earlier.in_money != bool(options.positions):
        raise ValueError(
            f"The state in {options.state} is {'' if earlier.in_money else 'not '}in money. Start another."
        )
    return kept


def _comparable(name: str, value: Any) -> object:
    if name == "seed":
        return int.from_bytes(np.asarray(jax.random.key_data(as_key(value)), ">u4").tobytes())
    return name_of(value) if name in ("copula", "margins") else value


def carried_on(earlier: Forecast, given: Inputs, options: Namespace) -> Forecast:
    assets = given.returns.shape[1]
    book = {"portfolio": given.book.get("portfolio") or [1 / assets] * assets}
    if earlier.in_money:
        positions = given.book["positions"]
        if positions.ndim == 2:  # the record knows better what was held before
            positions = positions.iloc[max(int((positions.index <= earlier.as_of).sum()) - 1, 0) :]
        book = {"positions": positions}
    revised = "recompute" if options.accept_revisions else "error"
    return earlier.extend(given.returns, revised, **book, missing=given.book["missing"])  # type: ignore[arg-type]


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

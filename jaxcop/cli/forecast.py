"""``jaxcop forecast``: the next day's risk of a book, for a person and for other programs."""

import json
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxcop.cli import inputs, outputs, printing, state
from jaxcop.cli.models import chosen_models
from jaxcop.cli.starting import start
from jaxcop.core.status import Status
from jaxcop.io.forecasts import forecast_bytes
from jaxcop.reporting.verdicts import percent
from jaxcop.risk.forecast import forecast_risk
from jaxcop.risk.methods.choices import name_of, recommended
from jaxcop.risk.result.forecast import WEIGHTED_SUM, Forecast, figure
from jaxcop.runtime.files import write_together
from jaxcop.runtime.messages import JaxcopWarning, collecting, warn
from jaxcop.runtime.rehearsal import side_by_side

if TYPE_CHECKING:
    import pandas as pd

_FILES = ("risk.csv", "contributions.csv", "risk.json")
_FIGURES = ["var", "es", "var_stderr", "es_stderr", "expected_loss"]
_POSITIONS_SHOWN = 20


class _Morning(NamedTuple):
    record: Forecast | None
    by_horizon: dict[int, Forecast]
    stressed: dict[str, Forecast]
    replays: dict[str, float]
    parts: "pd.DataFrame | None"

    @property
    def first(self) -> Forecast:
        return next(iter(self.by_horizon.values()))


def run(options: Namespace) -> None:
    start(options)
    if len(options.copula or ()) + bool(options.preset) > 1:
        raise ValueError("jaxcop forecast runs one model. Compare several with jaxcop backtest.")
    (model,) = chosen_models(options)
    ((name, model["copula"]),) = model["copula"].items()
    read = [*options.files, options.positions]
    folder = outputs.checked_folder(options.out, read, _FILES)
    kept_in = outputs.checked_folder(options.state, read, [state.FILE], "--state") if options.state else None
    with state.locked(kept_in):
        with warnings.catch_warnings(), collecting() as said:
            warnings.simplefilter("ignore", JaxcopWarning)  # they are printed below the figures
            given = inputs.read(options)
            if earlier := state.stored(kept_in):
                is_named = name_of(model["copula"]) == earlier.settings.get("copula")
                name = name if is_named else "state's"
                model = state.model_of(earlier, options)
            morning = side_by_side(lambda: _morning(options, given.book | model, given, earlier))
        checks = list(dict.fromkeys([*given.notes, *said]))
        checks += [WEIGHTED_SUM] if WEIGHTED_SUM in morning.first.notes else []
        risk = _risk_table(morning)
        record = outputs.record(options, {name: morning.first}, given.returns)
        contents = _contents(morning, risk, checks, given.units, record)
        files = {folder / file: content for file, content in contents.items()}
        if kept_in and morning.record:
            files[kept_in / state.FILE] = forecast_bytes(morning.record)
        write_together(files)
    _print(morning, risk, checks, name, given.units)
    print(f"\nWrote {', '.join(contents)} to {folder}" + (f", and the state to {kept_in}" if kept_in else ""))


def _morning(options: Namespace, chosen: dict[str, Any], given: inputs.Inputs, earlier: Forecast | None) -> _Morning:
    stresses = {
        ",".join(f"{name}{value}" for name, value in own.items()): inputs.stress_options(own, options, given.returns)
        for own in options.stress or ()
    }
    length = len(given.held.dropna(how="all"))
    usual = recommended()["window"]
    if earlier and length < (chosen["window"] or 0):  # the state's window is still growing
        chosen = chosen | {"window": None}
    if chosen.get("window") is None and length < usual:
        warn(f"The window is {length:,} days, and not the model's usual {usual:,}. Give a longer history if you can.")

    def next_day(**changes: Any) -> Forecast:
        return _sound(forecast_risk(given.returns, **chosen, **changes, days=0))

    record = None
    if options.state:
        record = _sound(state.carried_on(earlier, given, options)) if earlier else next_day()
    by_horizon = {days: record if record and days == 1 else next_day(horizon=days) for days in options.horizon}
    first = by_horizon[options.horizon[0]]
    replays = {f"{start} to {end}": float(first.replay(start, end).loss.sum()) for start, end in options.replay or ()}
    stressed = {name: next_day(horizon=first.horizon, **stress) for name, stress in stresses.items()}
    parts = None if first.contributions is None else first.breakdown().reset_index()
    return _Morning(record, by_horizon, stressed, replays, parts)


def _sound(forecast: Forecast) -> Forecast:
    if forecast.next_status >= Status.STEP_LIMIT:
        raise ValueError(f"The next day has no forecast. {forecast.failure or forecast.next_status.message}")
    return forecast


def _risk_table(morning: _Morning) -> "pd.DataFrame":
    import pandas as pd

    frames = {("base", days): own for days, own in morning.by_horizon.items()}
    frames |= {(f"stress {name}", own.horizon): own for name, own in morning.stressed.items()}
    return pd.concat(
        {key: own.next_day_frame().filter(_FIGURES) for key, own in frames.items()}, names=["scenario", "horizon"]
    ).reset_index()


def _contents(
    morning: _Morning, risk: "pd.DataFrame", checks: list[str], units: str, run: dict[str, Any]
) -> dict[str, bytes]:
    import pandas as pd

    as_of = f"{morning.first.as_of:%Y-%m-%d}"
    parts = pd.DataFrame(columns=["level", "asset"]) if morning.parts is None else morning.parts
    summary = {
        "as_of": as_of,
        "units": units,
        "risk": _records(risk),
        "contributions": _records(parts.assign(horizon=morning.first.horizon)),
        "stress": {name: own.stress for name, own in morning.stressed.items()},
        "implied_moves": {
            name: pd.Series(own.next_day.implied_moves, own.assets, float).dropna().to_dict()
            for name, own in morning.stressed.items()
        },
        "replays": morning.replays,
        "checks": checks,
    }
    # A leading apostrophe stops a spreadsheet from running a name as a formula.
    parts = parts.assign(
        asset=parts.asset.replace(r"^([=+\-@\t\r])", r"'\1", regex=True), horizon=morning.first.horizon
    )
    tables = (table.assign(as_of=as_of).to_csv(index=False) for table in (risk, parts))
    return dict(zip(_FILES, map(str.encode, [*tables, json.dumps(summary | run, indent=2)]), strict=True))


def _records(table: "pd.DataFrame") -> list[dict]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _print(morning: _Morning, risk: "pd.DataFrame", checks: list[str], model: str, units: str) -> None:
    first = morning.first
    print(f"Risk as of {first.as_of:%Y-%m-%d}, by the {model} model, as losses in {units}\n")
    shown = risk.rename(columns={"horizon": "days"}).drop(columns="expected_loss", errors="ignore")
    printing.table(shown[shown.scenario == "base"].drop(columns="scenario"), first.in_money)
    print("The errors are standard errors of the simulation alone.")
    if morning.parts is not None:
        _print_parts(morning.parts, first)
    for name, own in morning.stressed.items():
        print(f"\nStress {name}")
        printing.lines(own.stress_lines(), indent="")
        printing.table(shown[shown.scenario == f"stress {name}"].drop(columns="scenario"), first.in_money)
    if morning.replays:
        print("\nPast periods, on today's book")
        printing.lines(
            f"{period}: a {'loss' if loss >= 0 else 'gain'} of {figure(abs(loss), first.in_money)}"
            for period, loss in morning.replays.items()
        )
    if morning.record:
        print("\nRecord")
        printing.lines(state.track_record(morning.record))
    print("\nData checks")
    printing.lines(checks or ["They found nothing."])


def _print_parts(parts: "pd.DataFrame", forecast: Forecast) -> None:
    level = min(forecast.levels)
    held = parts[(parts.level == level) & (parts.position != 0)].drop(columns=["level", "incremental_var_stderr"])
    largest = held.loc[held.component_es.abs().nlargest(_POSITIONS_SHOWN).index].sort_values(
        "component_es", ascending=False
    )
    print(f"\nBy position, over {forecast.horizon} day(s) at {percent(level)}")
    printing.table(largest, forecast.in_money)
    more = f" {len(held) - len(largest)} smaller positions are in the files." if len(held) > len(largest) else ""
    print(f"Components add up to the total. Incremental risk is what closing the position would remove.{more}")

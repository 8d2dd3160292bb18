"""Forecasts as archives of plain arrays with a JSON manifest. The format is described in docs/files.md."""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcop.copulas.base import RankModel
from jaxcop.core.estimator import signed
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels
from jaxcop.core.model import validate
from jaxcop.core.module import assemble
from jaxcop.core.status import Status
from jaxcop.io import migrations
from jaxcop.io.encoding import decoded, encoded
from jaxcop.io.estimators import as_call, called
from jaxcop.margins.fit import MarginFit
from jaxcop.prices.units import Provenance
from jaxcop.risk.book.holdings import Book, Holding
from jaxcop.risk.book.stress import Hold
from jaxcop.risk.book.valuation import Terms, without_repeats
from jaxcop.risk.days.history import History
from jaxcop.risk.days.schedule import Schedule
from jaxcop.risk.measures import Risk
from jaxcop.risk.methods.choices import name_of
from jaxcop.risk.methods.fixed import FixedCopula
from jaxcop.risk.plan import Plan, Unsaved
from jaxcop.risk.result.forecast import Forecast, bare_fits
from jaxcop.risk.settings import OPTIONS, Settings
from jaxcop.risk.stages.figures import presented
from jaxcop.runtime.messages import warn

if TYPE_CHECKING:
    import pandas as pd

FORMAT = "jaxcop-forecast"
VERSION = 2
_PLAIN = (
    *Risk._fields,
    "realized",
    "status",
    "levels",
    "side",
    "horizon",
    "assets",
    "in_money",
    "stress",
    "notes",
)
_OF_HISTORY = ("returns", "was_sorted", "missing")
_OF_SCHEDULE = ("calendar", "window", "in_sample", "refit_every")
_OF_SETTINGS = (*OPTIONS, "in_money")
_OF_FITS = ("padded_model", "loglik", "nobs", "n_parameters", "status_code")
_OF_MARGINS = (*_OF_FITS, "next_mean", "next_volatility", "order")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    KeyError,
    TypeError,
    IndexError,
    AttributeError,
    NotImplementedError,
)


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def value(self, value: object) -> object:
        return encoded(value.item() if isinstance(value, np.generic) else value, True, self.arrays)

    def fields(self, owner: object, names: tuple[str, ...]) -> dict[str, object]:
        return {name: self.value(getattr(owner, name)) for name in names}

    def index(self, index: "pd.Index | np.ndarray | tuple | None") -> object:
        """Parquet knows every kind of date."""
        import pandas as pd

        if index is None:
            return None
        frame = pd.DataFrame({"row": np.zeros(len(index), bool)}, index)
        return self.value(np.frombuffer(frame.to_parquet(), np.uint8))

    def fit(self, fit: Fit | None, names: tuple[str, ...]) -> object:
        try:
            return fit and self.fields(fit, names)
        except ValueError as error:
            warn(f"The forecast's figures are saved, but not its fits: {error}")
            return None

    def model(self, choice: object) -> object:
        choice = choice.model if isinstance(choice, Fit) else choice
        choice = FixedCopula(choice) if isinstance(choice, RankModel) else choice
        try:
            return as_call(choice, self.arrays)
        except ValueError:
            return {"unsaved": name_of(choice)}


def forecast_bytes(forecast: Forecast) -> bytes:
    writer = _Writer()
    margins, copulas = bare_fits(forecast)
    names = forecast.portfolios
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "model_version": migrations.VERSION,
        "figures": writer.fields(forecast, _PLAIN),
        "next_day": writer.fields(forecast.next_day, Risk._fields),
        "next_status": int(forecast.next_status),
        "dates": writer.index(forecast.dates),
        "has_labels": not isinstance(forecast.dates, np.ndarray),
        "as_of": writer.index(None if forecast.as_of is None else [forecast.as_of]),
        "portfolios": names and [_label(name) for name in names],
        "margins": writer.fit(margins, _OF_MARGINS),
        "copulas": writer.fit(copulas, _OF_FITS),
        "recipe": forecast._plan and _plan_record(forecast._plan, writer),
    }
    text = np.frombuffer(json.dumps(manifest, allow_nan=False).encode(), np.uint8)
    content = io.BytesIO()
    np.savez_compressed(content, *writer.arrays, manifest=text)
    return content.getvalue()


def _label(name: object) -> str | int:
    return int(name) if isinstance(name, int | np.integer) else str(name)


def _plan_record(plan: Plan, writer: _Writer) -> dict[str, object]:
    history = plan.schedule.history
    return {
        "history": writer.fields(history, _OF_HISTORY),
        "known": writer.fields(history.known, Provenance._fields),
        "index": writer.index(history.labels.index),
        "schedule": writer.fields(plan.schedule, _OF_SCHEDULE) | {"first": int(plan.schedule.rows[0])},
        "columns": plan.columns.tolist(),
        "terms": writer.fields(plan.settings.terms, Terms._fields),
        "settings": writer.fields(plan.settings, _OF_SETTINGS),
        "models": {name: writer.model(choice) for name, choice in plan.models.items()},
        "weights": writer.value(without_repeats(plan.weights)),
        "book": [(writer.value(own.values), writer.index(own.dates)) for own in plan.book.holdings],
        "key": [writer.value(jax.random.key_data(plan.key)), str(jax.random.key_impl(plan.key))],
        "held": [(j, *hold) for j, hold in plan.held.items()],
    }


@dataclasses.dataclass(frozen=True)
class _Reader:
    arrays: list[np.ndarray]
    types: dict[str, type]
    version: int

    def value(self, node: object) -> Any:
        return decoded(node, self.types, self.version, self.arrays)

    def fields(self, record: dict[str, object]) -> dict[str, Any]:
        return {name: self.value(node) for name, node in record.items()}

    def index(self, node: object) -> Any:
        import pandas as pd

        return None if node is None else pd.read_parquet(io.BytesIO(self.value(node).tobytes())).index

    def fit(self, kind: type[Fit], record: dict[str, object] | None) -> Any:
        if record is None:
            return None
        fit = assemble(kind, **self.fields(record))
        validate(fit.padded_model, np.asarray(fit.converged))
        return fit

    def model(self, node: object) -> Any:
        if isinstance(node, dict) and "unsaved" in node:
            return Unsaved(node["unsaved"])
        return called(node, self.types, self.version, self.arrays)


def load_forecast(content: bytes, path: str | os.PathLike, types: dict[str, type]) -> Forecast:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            manifest = json.loads(archive["manifest"].tobytes())
            arrays = [archive[f"arr_{i}"] for i in range(len(archive) - 1)]
        kind, version, model_version = (manifest[name] for name in ("format", "version", "model_version"))
    except (*_DAMAGE, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or is no jaxcop forecast ({error}). Restore it, or run it again."
        ) from None
    if kind != FORMAT or version not in range(1, VERSION + 1) or not migrations.is_readable(model_version):
        raise ValueError(
            f"{path} is a {kind} of version {version}, and this release reads up to {VERSION}. Upgrade jaxcop."
        )
    try:
        manifest = _from_version_1(manifest, arrays) if version == 1 else manifest
        return _forecast(manifest, _Reader(arrays, types, model_version))
    except _DAMAGE as error:
        raise ValueError(f"{path} does not hold a whole forecast ({error!r}). Restore it, or run it again.") from None


def _from_version_1(manifest: dict[str, Any], arrays: list[np.ndarray]) -> dict[str, Any]:
    """Then every row was a day, every asset was modelled, no copula meant a vine, and a stress had no means."""
    for figures in (manifest["figures"], manifest["next_day"]) if manifest["figures"]["stress"] else ():
        days = arrays[figures["pit"]["array"]]
        assets = arrays[figures["contributions"]["array"]].shape[-1] if figures["contributions"] else 0
        for name, shape in (("expected_loss", days.shape), ("implied_moves", (*days.shape, assets))):
            figures[name] = encoded(np.full(shape, np.nan, days.dtype), True, arrays)
    if (record := manifest["recipe"]) is None:
        return manifest
    schedule = record["schedule"]
    length, assets = arrays[schedule["returns"]["array"]].shape
    history = {name: schedule.pop(name) for name in _OF_HISTORY}
    schedule |= {
        "calendar": encoded(np.arange(length), True, arrays),
        "first": int(arrays[schedule.pop("rows")["array"]][0]),
    }
    record["models"]["copula"] = record["models"]["copula"] or {"call": "VineEstimator", "arguments": {}}
    record |= {"history": history, "known": {}, "columns": list(range(assets)), "terms": {}}
    return manifest


def _forecast(manifest: dict[str, Any], reader: _Reader) -> Forecast:
    dates, as_of = (reader.index(manifest[name]) for name in ("dates", "as_of"))
    forecast = Forecast(
        **reader.fields({name: own for name, own in manifest["figures"].items() if name in _PLAIN}),
        next_day=Risk(**reader.fields(manifest["next_day"])),
        next_status=Status(manifest["next_status"]),
        dates=dates if manifest["has_labels"] else dates.to_numpy(),
        as_of=None if as_of is None else as_of[0],
        portfolios=reader.value(manifest["portfolios"]),
        margins=reader.fit(MarginFit, manifest["margins"]),
        copulas=reader.fit(Fit, manifest["copulas"]),
    )
    if manifest["recipe"] is None:
        return forecast
    plan = _plan(manifest["recipe"], forecast, reader)
    margins, copulas = forecast.margins, forecast.copulas
    if any(isinstance(own, Unsaved) for own in (plan.copula, plan.margins)):
        copulas = copulas and signed(copulas, None, forecast.assets and tuple(forecast.assets[j] for j in plan.columns))
    else:
        margins, copulas = presented(plan, margins, copulas)
    return dataclasses.replace(forecast, margins=margins, copulas=copulas, _plan=plan)


def _plan(record: dict[str, Any], forecast: Forecast, reader: _Reader) -> Plan:
    models = {name: reader.model(node) for name, node in record["models"].items()}
    labels = Labels(forecast.assets, reader.index(record["index"]))
    history = History(
        labels=labels, known=Provenance(**reader.fields(record["known"])), **reader.fields(record["history"])
    )
    schedule = Schedule.of(history, **reader.fields(record["schedule"]))
    terms = Terms(**reader.fields(record["terms"]))
    weights = reader.value(record["weights"])
    data, kind = record["key"]
    holdings = tuple(Holding(reader.value(values), reader.index(dates)) for values, dates in record["book"])
    return Plan(
        copula=models["copula"],
        book=Book(holdings, forecast.portfolios, forecast.in_money, terms),
        schedule=schedule,
        settings=Settings(**reader.fields(record["settings"]), revalue=models["revalue"], terms=terms),
        margins=models["margins"],
        weights=np.broadcast_to(weights, (len(weights), len(schedule.rows), weights.shape[2])),  # type: ignore[arg-type]
        key=jax.random.wrap_key_data(reader.value(data), impl=kind),
        held={j: Hold(*hold) for j, *hold in record["held"]},
        columns=np.array(record["columns"]),
    )

"""The tables and files of a backtest. An asset's name never begins a cell, so no spreadsheet runs it as a formula."""

import hashlib
import io
import json
import os
import platform
from argparse import Namespace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcop import plots
from jaxcop._version import __version__
from jaxcop.risk.result import Forecast
from jaxcop.runtime.devices import devices_in_use
from jaxcop.runtime.files import write_together
from jaxcop.runtime.route import current_route

if TYPE_CHECKING:
    import pandas as pd

_FILES = ("forecast.csv", "next_day.csv", "backtests.csv", "comparison.csv", "forecast.png", "run.json")


def checked_folder(name: str, inputs: list[str]) -> Path:
    folder = Path(name).expanduser()
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK) or any((folder / f).is_dir() for f in _FILES):
        raise ValueError(f"Cannot write to the folder {folder}, because of {nearest}. Choose another with --out.")
    if {(folder / file).resolve() for file in _FILES} & {Path(file).expanduser().resolve() for file in inputs}:
        raise ValueError(f"The results in {folder} would replace an input file. Choose another folder with --out.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def forecast_table(forecasts: dict[str, Forecast]) -> "pd.DataFrame":
    import pandas as pd

    frames = {name: forecast.to_frame() for name, forecast in forecasts.items()}
    table = pd.concat(frames, names=["model", "date"]).reset_index()
    return table if len(forecasts) > 1 else table.drop(columns="model")


def next_day_table(forecasts: dict[str, Forecast], stressed: dict[str, Forecast]) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for name, forecast in (forecasts | {f"{name}, stressed": each for name, each in stressed.items()}).items():
        day = forecast.next_day
        for i, level in enumerate(forecast.levels):
            row = {"model": name, "level": level}
            row |= {key: getattr(day, key)[i] for key in ("var", "es", "var_stderr", "es_stderr")}
            if day.contributions is not None:
                parts = zip(forecast.assets or (), day.contributions[i], strict=True)
                row |= {f"es_from_{asset}": part for asset, part in parts}
            rows.append(row)
    return pd.DataFrame(rows)


def shown(table: "pd.DataFrame") -> str:
    text = table.to_string(index=False, float_format="{:.4g}".format, na_rep="-")
    return "\n".join(map(str.rstrip, text.splitlines()))


def write(
    folder: Path, tables: dict[str, "pd.DataFrame"], forecasts: dict[str, Forecast], run: dict[str, Any]
) -> list[str]:
    """Write all of a run's files, or none."""
    contents = {f"{name}.csv": table.to_csv(index=False).encode() for name, table in tables.items()}
    contents["forecast.png"] = _figure(forecasts)
    contents["run.json"] = json.dumps(run | {"files": list(contents)}, indent=2).encode()
    outdated = _written_earlier(folder) - set(contents)  # they would pass for results of this run
    write_together({folder / name: content for name, content in contents.items()}, [folder / name for name in outdated])
    return list(contents)


def _written_earlier(folder: Path) -> set[str]:
    try:
        return set(json.loads((folder / "run.json").read_text())["files"]) & set(_FILES)
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _figure(forecasts: dict[str, Forecast]) -> bytes:
    from matplotlib.figure import Figure

    first = next(iter(forecasts.values()))
    picture = io.BytesIO()
    figure = Figure((10, 3.4 * len(first.levels)), layout="constrained")
    for level, ax in zip(first.levels, figure.subplots(len(first.levels), squeeze=False)[:, 0], strict=True):
        plots.forecast(forecasts if len(forecasts) > 1 else first, level, ax)
    figure.savefig(picture, format="png", dpi=120)
    return picture.getvalue()


def record(options: Namespace, models: list[dict[str, Any]], returns: "pd.DataFrame") -> dict[str, Any]:
    data: dict[str, Any] = {
        "assets": list(returns.columns),
        "first": f"{returns.index[0]:%Y-%m-%d}",
        "last": f"{returns.index[-1]:%Y-%m-%d}",
        "returns": len(returns),
        "notes": returns.attrs.get("notes", []),
        "sha256": hashlib.sha256(returns.to_numpy().tobytes()).hexdigest(),
    }
    versions = {"jaxcop": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "numpy", "pandas", "scipy")}
    hardware = {"device": devices_in_use()[0].device_kind, "route": current_route()}
    settings = {name: value for name, value in vars(options).items() if name != "command"}
    settings |= {name: models[-1][name] for name in ("window", "sampler", "from_uniform")}
    described = {
        name: {
            option: value if isinstance(value, int | str) else repr(value)
            for option, value in (model | {"copula": copula}).items()
        }
        for model in models
        for name, copula in model["copula"].items()
    }
    return {"settings": settings, "models": described, "data": data, "versions": versions, **hardware}

"""Where a command writes, and its record of the run."""

import hashlib
import os
import platform
from argparse import Namespace
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcop._version import __version__
from jaxcop.core.inputs import notes_of
from jaxcop.risk.result.forecast import Forecast
from jaxcop.runtime.devices import devices_in_use
from jaxcop.runtime.route import current_route

if TYPE_CHECKING:
    import pandas as pd


def checked_folder(name: str, inputs: Sequence[str | None], files: Sequence[str], option: str = "--out") -> Path:
    folder = Path(name).expanduser()
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK) or any((folder / f).is_dir() for f in files):
        raise ValueError(f"Cannot write to the folder {folder}, because of {nearest}. Choose another with {option}.")
    if {(folder / file).resolve() for file in files} & {Path(file).expanduser().resolve() for file in inputs if file}:
        raise ValueError(f"The results in {folder} would replace an input file. Choose another folder with {option}.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def record(options: Namespace, forecasts: Mapping[str, Forecast], returns: "pd.DataFrame") -> dict[str, Any]:
    data: dict[str, Any] = {
        "assets": list(returns.columns),
        "first": f"{returns.index[0]:%Y-%m-%d}",
        "last": f"{returns.index[-1]:%Y-%m-%d}",
        "returns": len(returns),
        "notes": notes_of(returns),
        "sha256": hashlib.sha256(returns.to_numpy().tobytes()).hexdigest(),
    }
    versions = {"jaxcop": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "numpy", "pandas", "scipy")}
    hardware = {"device": devices_in_use()[0].device_kind, "route": current_route()}
    settings = {name: value for name, value in vars(options).items() if name != "command"}
    described = {name: forecast.settings for name, forecast in forecasts.items()}
    return {"settings": settings, "models": described, "data": data, "versions": versions, **hardware}

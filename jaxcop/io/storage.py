"""Models as JSON files. The format is described in docs/files.md; `migrations` says how it may change."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxcop.core.model import Model, validate
from jaxcop.io import migrations
from jaxcop.io.encoding import decoded, encoded, known_types
from jaxcop.io.forecasts import forecast_bytes, load_forecast
from jaxcop.risk.result.forecast import Forecast
from jaxcop.runtime.files import atomic_write
from jaxcop.runtime.tracing import is_concrete

FORMAT = "jaxcop-model"


def save(model: Model | Forecast, path: str | os.PathLike) -> None:
    """Write a model or a batch of them as JSON, or a `Forecast` with its returns and settings as an archive.

    `load` restores every bit, in this release and all later ones.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jc.save(jc.Clayton(2.0), f"{folder}/model.json")
    ...     jc.load(f"{folder}/model.json")
    Clayton(theta=2)
    """
    content = forecast_bytes(model) if isinstance(model, Forecast) else _model_bytes(model)
    with atomic_write(path) as file:
        file.write(content)


def _model_bytes(model: Model) -> bytes:
    if not dataclasses.is_dataclass(model) or not is_concrete(model):
        raise ValueError(f"save takes one forecast, or a model with concrete values, not a {type(model).__name__}.")
    body = encoded(model)
    text = json.dumps(
        {"format": FORMAT, "version": migrations.VERSION, "sha256": _digest(body), "model": body}, allow_nan=False
    )
    return text.encode() + b"\n"


def load(path: str | os.PathLike, classes: Sequence[type[Model]] = ()) -> Any:
    """Read what `save` wrote, and check that its values are valid.

    Nothing in the file is executed, so pass any model ``classes`` of your own that it uses.
    """
    content = Path(path).expanduser().read_bytes()
    types = known_types(classes)
    if content.startswith(b"PK"):
        return load_forecast(content, path, types)
    try:
        stored = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is truncated, or is not JSON ({error}). Save the model again.") from None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f"{path} is not a jaxcop model. For pyvinecopulib's JSON use jc.from_pyvinecopulib.")
    version = stored.get("version", 0)
    if not migrations.is_readable(version):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {migrations.VERSION}. "
            "Upgrade to a newer jaxcop."
        )
    if stored.get("sha256") != _digest(stored.get("model")):
        raise ValueError(f"{path} was damaged or edited: its checksum does not match. Save the model again.")
    try:
        model: Any = decoded(stored["model"], types, version)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} does not hold a whole model ({error!r}). Save the model again.") from None
    try:
        validate(model)
    except (ValueError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} does not hold a valid model: {error} Fit or build it again, and save that.") from None
    # Earlier files kept the names beside the fields.
    return model.named(tuple(stored["model"]["columns"])) if "columns" in stored["model"] else model


def _digest(body: object) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()

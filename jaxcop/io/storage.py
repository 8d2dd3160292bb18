"""Models as JSON files. The format is described in docs/files.md; `migrations` says how it may change."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from jaxcop.copulas.bernstein.models import Bernstein, Checkerboard
from jaxcop.copulas.dynamic.dcc import Dcc
from jaxcop.copulas.dynamic.gas import Gas
from jaxcop.copulas.mixture.model import Mixture
from jaxcop.copulas.multivariate.archimedean import MultivariateClayton, MultivariateFrank, MultivariateGumbel
from jaxcop.copulas.multivariate.elliptical import MultivariateGaussian, MultivariateStudentT
from jaxcop.copulas.parametric.catalogue import FAMILIES
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.copulas.union import UnionPair
from jaxcop.core.model import Model
from jaxcop.core.module import assemble
from jaxcop.distributions.ged import Ged
from jaxcop.distributions.normal import Normal
from jaxcop.distributions.student import SkewStudent, UnitStudent
from jaxcop.io import migrations
from jaxcop.io.validation import validate
from jaxcop.joint.distribution import JointDistribution
from jaxcop.margins.aparch import Aparch
from jaxcop.margins.egarch import Egarch
from jaxcop.margins.ewma import Ewma
from jaxcop.margins.garch.model import Garch
from jaxcop.margins.regressors import Regression
from jaxcop.runtime.files import atomic_write
from jaxcop.runtime.tracing import is_concrete
from jaxcop.vines.process import GasEdge, VineProcess
from jaxcop.vines.structure import Structure
from jaxcop.vines.varying import VaryingPair
from jaxcop.vines.vine import Vine

FORMAT = "jaxcop-model"

_MULTIVARIATE = (MultivariateGaussian, MultivariateStudentT, MultivariateClayton, MultivariateGumbel, MultivariateFrank)
_OTHERS = (
    SelectedPair,
    UnionPair,
    Mixture,
    Bernstein,
    Checkerboard,
    VaryingPair,
    Structure,
    Vine,
    JointDistribution,
    Garch,
    Normal,
    UnitStudent,
    SkewStudent,
    Ged,
    Egarch,
    Aparch,
    Ewma,
    Regression,
    Dcc,
    Gas,
    GasEdge,
    VineProcess,
)
_KINDS: tuple[type, ...] = (*FAMILIES.values(), *_MULTIVARIATE, *_OTHERS)
SAVED_TYPES = {kind.__name__: kind for kind in _KINDS}


def save(model: Model, path: str | os.PathLike) -> None:
    """Write a model, or a batch of them, as JSON. `load` restores every bit, in this release and all later ones."""
    if not dataclasses.is_dataclass(model) or not is_concrete(model):
        raise ValueError(f"save takes a model with concrete values, not a {type(model).__name__}.")
    body = _encoded(model)
    if isinstance(model, Model) and isinstance(body, dict) and model.variable_names:
        body["columns"] = list(model.variable_names)
    text = json.dumps(
        {"format": FORMAT, "version": migrations.VERSION, "sha256": _digest(body), "model": body}, allow_nan=False
    )
    with atomic_write(path) as file:
        file.write(text.encode() + b"\n")


def load(path: str | os.PathLike, families: Sequence[type[Family]] = (), classes: Sequence[type[Model]] = ()) -> Any:
    """Read what `save` wrote, and check that its values are valid.

    Nothing in the file is executed, so pass any ``families`` or other model ``classes`` of your own that it uses.
    """
    try:
        stored = json.loads(Path(path).expanduser().read_bytes())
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
        model: Any = _decoded(
            stored["model"], SAVED_TYPES | {_name(kind): kind for kind in (*families, *classes)}, version
        )
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} does not hold a whole model ({error!r}). Save the model again.") from None
    try:
        validate(model)
    except (ValueError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(
            f"{path} does not hold a valid model: {error}. Fit or build it again, and save that."
        ) from None
    return model.named(tuple(stored["model"]["columns"])) if "columns" in stored["model"] else model


def _digest(body: object) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _name(kind: type) -> str:
    if SAVED_TYPES.get(kind.__name__) is kind:
        return kind.__name__
    if issubclass(kind, Family):
        return f"family:{kind.name}"
    if issubclass(kind, Model) and not kind.__module__.startswith("jaxcop."):
        return f"class:{kind.__name__}"
    raise ValueError(f"A {kind.__name__} cannot be saved as JSON. Save a fit's .model; pickle keeps anything else.")


def _encoded(node: object, static: bool = False) -> object:
    if node is None or type(node) in (str, int, bool) or (static and type(node) is float):
        return node
    if isinstance(node, tuple):
        return [_encoded(part, static) for part in node]
    if isinstance(node, type):
        return {"class": _name(node)}
    if eqx.is_array_like(node):
        array = np.asarray(node)
        data = [value if np.isfinite(value) else str(value) for value in array.ravel().tolist()]
        return {"dtype": array.dtype.name, "shape": list(array.shape), "data": data}
    name = _name(type(node))
    fields = {
        field.name: _encoded(getattr(node, field.name), field.metadata.get("static", False))
        for field in dataclasses.fields(node)  # type: ignore[arg-type]
    }
    return {"type": name, "fields": fields}


def _decoded(node: object, types: dict[str, type], version: int) -> object:
    if isinstance(node, list):
        return tuple(_decoded(part, types, version) for part in node)
    if not isinstance(node, dict):
        return node
    if "dtype" in node:
        if np.dtype(node["dtype"]).kind not in "fiub":
            raise TypeError(node["dtype"])
        values = [float(value) if isinstance(value, str) else value for value in node["data"]]
        return np.array(values, node["dtype"]).reshape(node["shape"])
    if "class" in node:
        return _kind(node["class"], types)
    name, fields = migrations.migrated(node["type"], dict(node["fields"]), version)
    kind = _kind(name, types)
    if unknown := fields.keys() - {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"The file gives {name} a field {min(unknown)!r}, which it lacks. Upgrade to a newer jaxcop.")
    return assemble(kind, **{field: _decoded(value, types, version) for field, value in fields.items()})


def _kind(name: str, types: dict[str, type]) -> type:
    if name not in types:
        argument = "families" if name.startswith("family:") else "classes"
        raise ValueError(
            f"The file uses {name!r}, which is not built in. Pass its class: jc.load(path, {argument}=[...])."
        )
    return types[name]

"""Models as JSON files. The format is described in docs/files.md; a change to a model's fields needs a migration."""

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
from jaxcop.copulas.mixture.model import Mixture
from jaxcop.copulas.multivariate.archimedean import MultivariateClayton, MultivariateFrank, MultivariateGumbel
from jaxcop.copulas.multivariate.elliptical import MultivariateGaussian, MultivariateStudentT
from jaxcop.copulas.parametric import FAMILIES
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.copulas.union import UnionPair
from jaxcop.core.model import assemble
from jaxcop.joint.distribution import JointDistribution
from jaxcop.margins.garch.model import Garch
from jaxcop.runtime.files import atomic_write
from jaxcop.runtime.tracing import is_concrete
from jaxcop.vines.structure import Structure
from jaxcop.vines.varying import VaryingPair
from jaxcop.vines.vine import Vine

FORMAT, VERSION = "jaxcop-model", 1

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
)
_KINDS: tuple[type, ...] = (*FAMILIES.values(), *_MULTIVARIATE, *_OTHERS)
_TYPES = {kind.__name__: kind for kind in _KINDS}


def save(model: Any, path: str | os.PathLike) -> None:
    """Write a model, or a batch of them, as JSON. `load` restores every bit, in this release and all later ones."""
    if not dataclasses.is_dataclass(model) or not is_concrete(model):
        raise ValueError(f"save takes a model with concrete values, not a {type(model).__name__}.")
    body = _encoded(model)
    text = json.dumps({"format": FORMAT, "version": VERSION, "sha256": _digest(body), "model": body}, allow_nan=False)
    with atomic_write(path) as file:
        file.write(text.encode() + b"\n")


def load(path: str | os.PathLike, families: Sequence[type[Family]] = ()) -> Any:
    """Read what `save` wrote. Nothing in the file is executed, so pass any ``families`` of your own that it uses."""
    try:
        stored = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is truncated, or is not JSON ({error}). Save the model again.") from None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f"{path} is not a jaxcop model. For pyvinecopulib's JSON use jc.from_pyvinecopulib.")
    if (version := stored.get("version")) != VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads {VERSION}. Upgrade to a newer jaxcop."
        )
    if stored.get("sha256") != _digest(stored.get("model")):
        raise ValueError(f"{path} was damaged or edited: its checksum does not match. Save the model again.")
    try:
        return _decoded(stored["model"], _TYPES | {_name(family): family for family in families})
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} does not hold a whole model ({error!r}). Save the model again.") from None


def _digest(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _name(kind: type) -> str:
    if _TYPES.get(kind.__name__) is kind:
        return kind.__name__
    if issubclass(kind, Family):
        return f"family:{kind.name}"
    raise ValueError(f"A {kind.__name__} cannot be saved as JSON. Save a fit's .model; pickle keeps anything else.")


def _encoded(node: Any) -> Any:
    if node is None or type(node) in (str, int, bool):
        return node
    if isinstance(node, tuple):
        return [_encoded(part) for part in node]
    if isinstance(node, type):
        return {"class": _name(node)}
    if eqx.is_array_like(node):
        array = np.asarray(node)
        data = [value if np.isfinite(value) else str(value) for value in array.ravel().tolist()]
        return {"dtype": array.dtype.name, "shape": list(array.shape), "data": data}
    return {
        "type": _name(type(node)),
        "fields": {f.name: _encoded(getattr(node, f.name)) for f in dataclasses.fields(node)},
    }


def _decoded(node: Any, types: dict[str, type]) -> Any:
    if not isinstance(node, dict):
        return tuple(_decoded(part, types) for part in node) if isinstance(node, list) else node
    if "dtype" in node:
        if np.dtype(node["dtype"]).kind not in "fiub":
            raise TypeError(node["dtype"])
        return np.array([float(x) if isinstance(x, str) else x for x in node["data"]], node["dtype"]).reshape(
            node["shape"]
        )
    if (name := node.get("class") or node["type"]) not in types:
        raise ValueError(
            f"The file uses {name!r}, which is not built in. Pass its class: jc.load(path, families=[...])."
        )
    kind = types[name]
    return (
        kind
        if "class" in node
        else assemble(kind, **{f.name: _decoded(node["fields"][f.name], types) for f in dataclasses.fields(kind)})
    )

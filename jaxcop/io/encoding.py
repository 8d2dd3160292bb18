"""Models as plain data, and back. Nothing is executed: a class is looked up among those that are known."""

import dataclasses
import datetime
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import equinox as eqx
import numpy as np

from jaxcop.copulas.base import Marginal
from jaxcop.copulas.bernstein.models import Bernstein, Checkerboard
from jaxcop.copulas.covariates.conditional import ConditionalCopula
from jaxcop.copulas.covariates.pair import CovariatePair
from jaxcop.copulas.dynamic.dcc import Dcc
from jaxcop.copulas.dynamic.gas import Gas
from jaxcop.copulas.factor.elliptical import FactorCopula
from jaxcop.copulas.factor.pairs import PairFactorCopula
from jaxcop.copulas.kernel.model import KernelCopula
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
from jaxcop.joint.distribution import JointDistribution
from jaxcop.joint.table.columns import Column
from jaxcop.joint.table.margin import Margin
from jaxcop.joint.table.model import TableDistribution
from jaxcop.margins.aparch import Aparch
from jaxcop.margins.egarch import Egarch
from jaxcop.margins.ewma import Ewma
from jaxcop.margins.garch.model import Garch
from jaxcop.margins.regressors import Regression
from jaxcop.vines.process import GasEdge, VineProcess
from jaxcop.vines.smooth import SmoothPair
from jaxcop.vines.structure import Structure
from jaxcop.vines.varying import VaryingPair
from jaxcop.vines.vine import Vine

_MULTIVARIATE = (MultivariateGaussian, MultivariateStudentT, MultivariateClayton, MultivariateGumbel, MultivariateFrank)
_OTHERS = (
    SelectedPair,
    UnionPair,
    Mixture,
    Bernstein,
    Checkerboard,
    KernelCopula,
    VaryingPair,
    SmoothPair,
    Structure,
    Vine,
    Marginal,
    FactorCopula,
    PairFactorCopula,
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
    CovariatePair,
    ConditionalCopula,
    Column,
    Margin,
    TableDistribution,
)
_KINDS: tuple[type, ...] = (*FAMILIES.values(), *_MULTIVARIATE, *_OTHERS)
SAVED_TYPES = {kind.__name__: kind for kind in _KINDS}


def known_types(own: Sequence[type]) -> dict[str, type]:
    return SAVED_TYPES | {stored_name(kind): kind for kind in own}


def stored_name(kind: type) -> str:
    if SAVED_TYPES.get(kind.__name__) is kind:
        return kind.__name__
    if issubclass(kind, Family):
        return f"family:{kind.name}"
    if issubclass(kind, Model) and not kind.__module__.startswith("jaxcop."):
        return f"class:{kind.__name__}"
    raise ValueError(f"A {kind.__name__} cannot be saved as JSON. Save a fit's .model; pickle keeps anything else.")


def encoded(node: object, static: bool = False, arrays: list[np.ndarray] | None = None) -> object:
    """Given a list of ``arrays``, it adds each array to that, and notes only its place."""
    if (static or arrays is not None) and type(node) is float and not np.isfinite(node):
        return {"float": str(node)}
    if node is None or type(node) in (str, int, bool) or (static and type(node) is float):
        return node
    if isinstance(node, tuple):
        return [encoded(part, static, arrays) for part in node]
    if static and (label := as_label(node)) is not None:
        return {"label": label[0], "parts": encoded(label[1], True, arrays)}
    if isinstance(node, type):
        return {"class": stored_name(node)}
    if eqx.is_array_like(node):
        array = np.asarray(node)
        if arrays is not None:
            arrays.append(array)
            return {"array": len(arrays) - 1}
        data = [value if np.isfinite(value) else str(value) for value in array.ravel().tolist()]
        return {"dtype": array.dtype.name, "shape": list(array.shape), "data": data}
    name = stored_name(type(node))
    fields = {
        field.name: encoded(getattr(node, field.name), field.metadata.get("static", False), arrays)
        for field in dataclasses.fields(node)  # type: ignore[arg-type]
        if field.metadata.get("is_saved", True) and (field.name != "names" or node.names)  # type: ignore[attr-defined]
    }
    return {"type": name, "fields": fields}


def decoded(node: object, types: dict[str, type], version: int, arrays: Sequence[np.ndarray] = ()) -> object:
    if isinstance(node, list):
        return tuple(decoded(part, types, version, arrays) for part in node)
    if not isinstance(node, dict):
        return node
    if "float" in node:
        return float(node["float"])
    if "array" in node:
        return arrays[node["array"]]
    if "dtype" in node:
        if np.dtype(node["dtype"]).kind not in "fiub":
            raise TypeError(node["dtype"])
        values = [float(value) if isinstance(value, str) else value for value in node["data"]]
        return np.array(values, node["dtype"]).reshape(node["shape"])
    if "label" in node:
        return from_label(node["label"], decoded(node["parts"], types, version, arrays))
    if "class" in node:
        return _kind(node["class"], types)
    name, fields = migrations.migrated(node["type"], dict(node["fields"]), version)
    kind = _kind(name, types)
    if unknown := fields.keys() - {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"The file gives {name} a field {min(unknown)!r}, which it lacks. Upgrade to a newer jaxcop.")
    return assemble(kind, **{field: decoded(value, types, version, arrays) for field, value in fields.items()})


def _kind(name: str, types: dict[str, type]) -> type:
    if name not in types:
        raise ValueError(
            f"The file uses {name!r}, which is not built in. Pass its class: jc.load(path, classes=[...])."
        )
    return types[name]


def as_label(value: object) -> tuple[str, tuple] | None:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return "plain", (value.item(),)
    if isinstance(value, bytes):
        return "bytes", (value.hex(),)
    if isinstance(value, Decimal):
        return "decimal", (str(value),)
    if isinstance(value, datetime.datetime):
        return "timestamp", (value.isoformat(), value.tzinfo and str(value.tzinfo))
    if isinstance(value, datetime.date | datetime.time):
        return type(value).__name__, (value.isoformat(),)
    if not isinstance(value, datetime.timedelta) and not type(value).__module__.startswith("pandas"):
        return None
    import pandas as pd

    if isinstance(value, pd.Interval):
        return "interval", (value.left, value.right, value.closed)
    if isinstance(value, pd.Period):
        return "period", (value.ordinal, value.freqstr)
    return ("duration", (pd.Timedelta(value).isoformat(),)) if isinstance(value, datetime.timedelta) else None


def from_label(kind: str, parts: Any) -> object:
    import pandas as pd

    makers = {
        "plain": lambda value: value,
        "bytes": bytes.fromhex,
        "decimal": Decimal,
        "timestamp": lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
        "date": datetime.date.fromisoformat,
        "time": datetime.time.fromisoformat,
        "interval": pd.Interval,
        "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
        "duration": pd.Timedelta,
    }
    return makers[kind](*parts)

"""Words for everything that decides a compiled program, which mean the same in every process."""

import dataclasses
import hashlib
import operator
import os
import re
import sys
from enum import Enum
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from types import FunctionType, MethodType

import jax
import jaxlib
import numpy as np

from jaxcop._version import IMPORTED_AT, __version__
from jaxcop.runtime import xla
from jaxcop.runtime.devices import Device
from jaxcop.runtime.route import current_route

_PLAIN = (type(None), bool, int, float, str, bytes, type(...))
_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
_TRUSTED = {"jaxcop", "jaxtyping", *_LIBRARIES, *sys.stdlib_module_names} - {"unittest"}
_CONTAINERS = ("builtins", "functools", "jax", "equinox", "numpy")
"""Their classes only hold things, or name a dtype."""
_NAMELESS = (type(None), FunctionType, MethodType, jax.tree_util.PyTreeDef)
_OUR_MODULE = re.compile(r"jaxcop\.[a-z]")
_FLAGS = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_SEEN: dict[object, tuple[tuple, list]] = {}
"""The members that a module or a class had when it was last read, and those that tell its state."""


class Foreign(Exception):
    """A `Foreign` is not built in, so its name does not tell what it computes."""


def program_name(recipe: object, devices: tuple[Device, ...]) -> str:
    """Return a digest of what is compiled, by which software, for which hardware and under which settings."""
    if not _sources() or any(path.stat().st_ctime_ns > IMPORTED_AT for path in _sources()):
        raise Foreign("jaxcop's source is not installed, or has changed since it was imported")
    return _digest(repr((software(), _versions(), _compiler(devices), current_route(), described(recipe))))


def executable_name(lowered: jax.stages.Lowered, devices: tuple[Device, ...]) -> str:
    """Digest what a program computes and what would compile it. No file name or line number is part of that."""
    return _digest(repr((_compiler(devices), xla.interface(lowered), _digest(lowered.as_text()))))


def _compiler(devices: tuple[Device, ...]) -> tuple:
    flags = [os.environ.get(name) for name in _FLAGS]
    return sys.version_info[:2], jax.__version__, jaxlib.__version__, xla.hardware(devices), xla.settings(), flags


def described(value: object) -> str:
    """Spell a value out in full, or raise `Foreign`."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype):
        return repr(value)
    if marker := xla.marker_name(value):
        return marker
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, jax.ShapeDtypeStruct):
        return f"{value.dtype}{value.shape}{value.weak_type}"
    if isinstance(value, type | FunctionType):
        return _name(value)
    return f"{_name(kind)}({','.join(map(described, _parts(value)))})"


def _parts(value: object) -> list:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, Enum):
        return [value.name]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.node_data(), *value.children()]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    raise Foreign(type(value).__name__)


def _name(code: type | FunctionType) -> str:
    """A name stands for its code only where the code is found under it, which a closure is not."""
    package = code.__module__.partition(".")[0]
    name = f"{code.__module__}.{code.__qualname__}"
    if code in _NAMELESS:
        return name
    found: object = sys.modules.get(code.__module__)
    for part in code.__qualname__.split("."):
        found = getattr(found, part, None)
    is_trusted = package == "jaxcop" or (isinstance(code, type) and package in _CONTAINERS)
    if not is_trusted or code not in (found, getattr(found, "__wrapped__", None)):
        raise Foreign(name)
    return name


def module_states() -> dict[str, str]:
    """Return a digest of the constants of each imported module of jaxcop.

    Raise `Foreign` if a function was replaced.
    """
    modules = {name: module for name, module in sys.modules.copy().items() if _OUR_MODULE.match(name)}
    return {name: _digest(repr(_constants(module, name))) for name, module in modules.items()}


def _constants(holder: object, module: str) -> list:
    """Going through every name takes longer than lowering a small program, so that is done only after a change."""
    members = vars(holder).copy()
    values, telling = _SEEN.get(holder, ((), []))
    if len(values) != len(members) or not all(map(operator.is_, values, members.values())):
        telling = [(name, value) for name, value in members.items() if _tells(name, value, holder, module)]
        _SEEN[holder] = tuple(members.values()), telling
    return [_constants(value, module) if isinstance(value, type) else (name, value) for name, value in telling]


def _tells(name: str, value: object, holder: object, module: str) -> bool:
    """Tell whether a member is a constant, or one of the module's own classes."""
    if name.startswith("__"):
        return False
    code = getattr(value, "fget", None) if isinstance(value, property) else value
    code = code.__func__ if isinstance(code, staticmethod | classmethod) else code
    if isinstance(code, FunctionType) and (code.__module__ or "jaxcop").partition(".")[0] not in _TRUSTED:
        raise Foreign(f"{module}.{name}")
    if isinstance(value, type):
        return value.__module__ == module and not isinstance(holder, type)
    return isinstance(value, int | float | str | tuple) and name != "IMPORTED_AT"


@cache
def software() -> str:
    """Return a digest of jaxcop's source, with its version and that of JAX."""
    digest = hashlib.sha256(f"{__version__} {jax.__version__}".encode())
    for path in _sources():
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


@cache
def _versions() -> list[str]:
    return [sys.version, *map(metadata.version, _LIBRARIES)]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()

"""Telling whether programs or arrays are the same, exactly or but for their last bits, without keeping them."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

_PERIOD = 4099
_SLACK = {4: 2e-6, 8: 1e-12}
"""By the bytes of a float. A log return is a difference, and so differs by hundreds of its own last bits."""
_NAME = re.compile(r'@("[^"]*"|[\w.$-]+)')
_FUNCTION = re.compile(rf"^  func\.func \w+ {_NAME.pattern}(\(.*?)^  }}", re.MULTILINE | re.DOTALL)


def program_digest(module: str) -> str:
    """Digest the text of a lowered module by what its functions do.

    Their names, and which of them are repeated, depend on what the process has traced before.
    """
    bodies = dict(_FUNCTION.findall(module))

    @cache
    def of_function(name: str) -> str:
        return digest(_NAME.sub(lambda call: of_function(call[1]) if call[1] in bodies else call[0], bodies[name]), [])

    return of_function("main")


def digest(text: str, arrays: Iterable[np.ndarray]) -> str:
    found = hashlib.sha256(text.encode())
    for array in arrays:
        found.update(f"{array.dtype.str}{array.shape}".encode())
        for part in _parts(array):
            found.update(np.ascontiguousarray(part).tobytes())
    return found.hexdigest()


def sketch(arrays: Sequence[np.ndarray]) -> dict[str, Any]:
    """Return a digest of the shapes and the integers, and a random sum of each float array with its slack."""
    floats = [array for array in arrays if array.dtype.kind == "f"]
    forms = str([(array.dtype.str, array.shape) for array in floats])
    return {
        "exact": digest(forms, (array for array in arrays if array.dtype.kind != "f")),
        "sums": list(map(_random_sum, floats)),
    }


def sketches_agree(first: dict[str, Any], second: dict[str, Any]) -> bool:
    pairs = zip(first["sums"], second["sums"], strict=False)
    return first["exact"] == second["exact"] and all(abs(one - other) <= slack for (one, slack), (other, _) in pairs)


def _random_sum(array: np.ndarray) -> list[float]:
    weights = np.random.default_rng(0).uniform(-1, 1, _PERIOD)
    total = squares = 0.0
    for part in _parts(array):
        values = np.nan_to_num(part.astype(float).ravel(), copy=False, nan=0.1, posinf=0.2, neginf=0.3)
        rows = np.pad(values, (0, -len(values) % _PERIOD)).reshape(-1, _PERIOD) @ weights
        total += rows @ np.resize(weights, len(rows))
        squares += values @ values
    return [float(total), _SLACK.get(array.itemsize, 0) * float(squares) ** 0.5]


def _parts(array: np.ndarray) -> list[np.ndarray]:
    """A view of overlapping windows can be far larger than the memory."""
    return np.array_split(array, 1 + array.nbytes // 2**26) if array.ndim else [array]

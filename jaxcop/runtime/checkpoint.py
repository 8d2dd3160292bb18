"""The finished part of a batch on disk: ``manifest.json``, and one ``START-STOP.npz`` per chunk."""

import hashlib
import json
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcop.runtime.files import atomic_write
from jaxcop.runtime.messages import warn

FORMAT_VERSION = 1
_PROBES = 8
Chunk = tuple[int, int, list[np.ndarray]]
Compute = Callable[[int, int], list]
"""Gives arrays that begin with the results of the items from a start to a stop."""


@dataclass(frozen=True)
class Keeping:
    """It is a checkpoint for one stage of a longer job.

    Attributes
    ----------
    identity
        The items that the checkpoint is known by, where the others only follow from them.
    derived
        Whether the items hold an earlier stage's results, whose last digits change if that stage runs again elsewhere.
    migrate
        Brings the arrays of a chunk that an earlier release stored to today's outputs.
    vouch
        Says whether stored results are sound although today's differ, as where a search has since been improved.
    """

    folder: str | os.PathLike
    identity: PyTree = None
    derived: bool = False
    migrate: Callable[[int, int, list[np.ndarray]], list] | None = None
    vouch: Callable[[int, int, list[np.ndarray]], bool] | None = None


class Checkpoint:
    """Its manifest holds a digest each of the items, of the program with its shared arrays, and of the software.

    Other software traces another program for the same call, so its chunks are accepted by computing some items again.
    Where derived items differ, every stored item is computed again, and must agree.
    """

    def __init__(self, place: str | os.PathLike | Keeping, program: str, shared: list, items: list) -> None:
        self._keeping = place if isinstance(place, Keeping) else Keeping(place)
        self._folder = Path(self._keeping.folder).expanduser()
        self._writes = jax.process_index() == 0
        self._manifest = {
            "format": "jaxcop-checkpoint",
            "version": FORMAT_VERSION,
            "items": _digest("", map(np.asarray, jax.tree.leaves(self._keeping.identity) or items)),
            "program": _digest(program, shared),
            "software": _software(),
        }
        if not (self._folder / "manifest.json").exists() and not any(self._folder.glob("*-*.npz")):
            self._adopt()
            self._differences = set()
            return
        try:
            found = dict(json.loads((self._folder / "manifest.json").read_text()))
        except (OSError, ValueError, TypeError):
            found = {}
        self._differences = {key for key, value in self._manifest.items() if found.get(key) != value}
        excused = {"software", "program"} if "software" in self._differences else set()
        if self._differences - excused - ({"items"} if self._keeping.derived else set()):
            self._refuse()

    def resume(self, compute: Compute, most: int) -> Iterable[Chunk]:
        """Give the finished chunks. ``compute`` takes at ``most`` so many items at a time."""
        if not self._differences - {"software"}:
            return self._chunks()
        chunks = list(self._chunks())
        for start, stop, stored in _slices(chunks, most) if "items" in self._differences else _probes(chunks):
            fresh = _first_rows(compute(start, stop), stop - start)
            if [array.shape for array in stored] != [array.shape for array in fresh]:
                self._refuse()
            if not _agree(stored, fresh) and not (self._keeping.vouch and self._keeping.vouch(start, stop, stored)):
                self._refuse()
        self._adopt()
        return chunks

    def store(self, start: int, stop: int, arrays: list) -> None:
        if self._writes:
            with atomic_write(self._folder / f"{start}-{stop}.npz") as file:
                np.savez(file, *_first_rows(arrays, stop - start))

    def _adopt(self) -> None:
        if self._writes:
            self._folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(self._folder / "manifest.json") as file:
                file.write(json.dumps(self._manifest).encode())

    def _refuse(self) -> NoReturn:
        raise ValueError(
            f"The checkpoint in {self._folder} comes from other inputs or settings, or from a release with other "
            "results. Repeat the original call to resume it, or give another folder."
        )

    def _chunks(self) -> Iterator[Chunk]:
        """Give the unbroken run of stored chunks from the start of the batch."""
        done = 0
        while paths := sorted(self._folder.glob(f"{done}-*.npz")):
            try:
                with np.load(paths[0], allow_pickle=False) as stored:
                    arrays = [stored[f"arr_{i}"] for i in range(len(stored.files))]
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                warn(f"{paths[0]} is damaged, so the run resumes from item {done}.")
                paths[0].unlink(missing_ok=True)
                continue
            start = done
            done = int(paths[0].stem.split("-")[1])
            yield start, done, self._keeping.migrate(start, done, arrays) if self._keeping.migrate else arrays


def _probes(chunks: list[Chunk]) -> Iterator[Chunk]:
    """Give a few single items, spread over the stored ones."""
    for item in np.unique(np.linspace(0, chunks[-1][1] - 1, _PROBES).astype(int)) if chunks else ():
        start, _, arrays = next(chunk for chunk in chunks if item < chunk[1])
        yield item, item + 1, [array[item - start][None] for array in arrays]


def _slices(chunks: list[Chunk], most: int) -> Iterator[Chunk]:
    """Give all the stored items, at most so many at a time."""
    for start, stop, arrays in chunks:
        for first in range(start, stop, most):
            yield first, min(first + most, stop), [array[first - start :][:most] for array in arrays]


def _first_rows(arrays: list, count: int) -> list[np.ndarray]:
    return [np.asarray(array)[:count] for array in arrays]


def _digest(text: str, arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode())
        for part in np.array_split(array, 1 + array.nbytes // 2**26) if array.ndim else [array]:
            digest.update(np.ascontiguousarray(part).tobytes())
    return digest.hexdigest()


@cache
def _software() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _digest(jax.__version__, (np.frombuffer(path.read_bytes(), np.uint8) for path in sources))


def _agree(stored: list[np.ndarray], fresh: list[np.ndarray]) -> bool:
    def same(old: np.ndarray, new: np.ndarray) -> bool:
        slack = np.finfo(new.dtype).eps ** 0.4 if new.dtype.kind == "f" else 0
        scale = np.abs(new[np.isfinite(new)]).max(initial=0) if slack else 0
        return np.allclose(old, new, slack, slack * scale, equal_nan=True)

    return all(map(same, stored, fresh))

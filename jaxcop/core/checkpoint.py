"""The finished part of a batch on disk: ``manifest.json``, and one ``START-STOP.npz`` per chunk."""

import hashlib
import json
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np

from jaxcop.core.checks import warn
from jaxcop.core.files import atomic_write

FORMAT_VERSION = 1
_PROBES = 8
Chunk = tuple[int, int, list[np.ndarray]]


class Checkpoint:
    """Its manifest holds a digest each of the items, of the program with its shared arrays, and of the software.

    Other software traces another program for the same call, so its chunks are accepted by computing some items again.
    """

    def __init__(self, folder: str | os.PathLike, program: str, shared: list, items: list) -> None:
        self._folder, self._writes = Path(folder).expanduser(), jax.process_index() == 0
        self._manifest = {"format": "jaxcop-checkpoint", "version": FORMAT_VERSION, "items": _digest("", items)}
        same_work = dict(self._manifest)
        self._manifest |= {"program": _digest(program, shared), "software": _software()}
        if not (self._folder / "manifest.json").exists() and not any(self._folder.glob("*-*.npz")):
            self._adopt()
            self._trusted = True
            return
        try:
            found = dict(json.loads((self._folder / "manifest.json").read_text()))
        except (OSError, ValueError, TypeError):
            found = {}
        self._trusted = found | {"software": _software()} == self._manifest
        upgraded = found.get("software") != _software() and all(found.get(k) == v for k, v in same_work.items())
        if not self._trusted and not upgraded:
            self._refuse()

    def resume(self, compute: Callable[[int], list[np.ndarray]]) -> Iterable[Chunk]:
        """The finished chunks. ``compute`` gives the results of one item, with a leading axis."""
        if self._trusted:
            return self._chunks()
        chunks = list(self._chunks())
        for item in np.unique(np.linspace(0, chunks[-1][1] - 1, _PROBES).astype(int)) if chunks else ():
            start, _, arrays = next(chunk for chunk in chunks if item < chunk[1])
            if not _agree([array[item - start][None] for array in arrays], compute(item)):
                self._refuse()
        self._adopt()
        return chunks

    def store(self, start: int, stop: int, arrays: list[np.ndarray]) -> None:
        if self._writes:
            with atomic_write(self._folder / f"{start}-{stop}.npz") as file:
                np.savez(file, *arrays)

    def _adopt(self) -> None:
        if self._writes:
            self._folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(self._folder / "manifest.json") as file:
                file.write(json.dumps(self._manifest).encode())

    def _refuse(self) -> NoReturn:
        raise ValueError(
            f"The checkpoint in {self._folder} comes from other inputs or settings. "
            "Repeat the original call to resume it, or give another folder."
        )

    def _chunks(self) -> Iterator[Chunk]:
        """The unbroken run of stored chunks from the start of the batch."""
        done = 0
        while paths := sorted(self._folder.glob(f"{done}-*.npz")):
            try:
                with np.load(paths[0], allow_pickle=False) as stored:
                    arrays = [stored[f"arr_{i}"] for i in range(len(stored.files))]
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                warn(f"{paths[0]} is damaged, so the run resumes from item {done}.")
                paths[0].unlink(missing_ok=True)
                continue
            start, done = done, int(paths[0].stem.split("-")[1])
            yield start, done, arrays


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
        return old.shape == new.shape and np.allclose(old, new, slack, slack * scale, equal_nan=True)

    return len(stored) == len(fresh) and all(map(same, stored, fresh))

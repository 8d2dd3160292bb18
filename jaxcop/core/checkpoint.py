"""The finished part of a batch on disk: ``manifest.json``, and one ``START-STOP.npz`` per chunk."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax
import numpy as np

from jaxcop.core.checks import warn
from jaxcop.core.files import atomic_write

FORMAT_VERSION = 1


def fingerprint(program: str, arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256(program.encode())
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode())
        for part in np.array_split(array, 1 + array.nbytes // 2**26) if array.ndim else [array]:
            digest.update(np.ascontiguousarray(part).tobytes())
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, folder: str | os.PathLike, identity: str) -> None:
        self._folder, self._writes = Path(folder).expanduser(), jax.process_index() == 0
        manifest = self._folder / "manifest.json"
        expected = {"format": "jaxcop-checkpoint", "version": FORMAT_VERSION, "fingerprint": identity}
        if manifest.exists() or any(self._folder.glob("*-*.npz")):
            try:
                found = json.loads(manifest.read_text())
            except (OSError, ValueError):
                found = None
            if found != expected:
                raise ValueError(
                    f"The checkpoint in {folder} comes from other inputs, settings or software versions. "
                    "Repeat the original call to resume it, or give another folder."
                )
        elif self._writes:
            self._folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(manifest) as file:
                file.write(json.dumps(expected).encode())

    def chunks(self) -> Iterator[tuple[int, int, list[np.ndarray]]]:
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

    def store(self, start: int, stop: int, arrays: list[np.ndarray]) -> None:
        if self._writes:
            with atomic_write(self._folder / f"{start}-{stop}.npz") as file:
                np.savez(file, *arrays)

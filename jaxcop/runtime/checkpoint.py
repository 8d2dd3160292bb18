"""The finished part of a batch on disk: ``manifest.json``, and one ``START-STOP.npz`` per chunk."""

import io
import json
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcop.runtime.digests import digest, sketch, sketches_agree
from jaxcop.runtime.files import atomic_write
from jaxcop.runtime.identity import software
from jaxcop.runtime.messages import warn
from jaxcop.runtime.xla import processor

FORMAT_VERSION = 1
_PROBES = 8
_ELSEWHERE = {"software", "processor"}
_NAME = re.compile(r"(\d+)-(\d+)\.npz")
Chunk = tuple[int, int, list[np.ndarray]]
Compute = Callable[[int, int], list]
"""Gives arrays that begin with the results of the items from a start to a stop."""


@dataclass(frozen=True)
class Keeping:
    """A `Keeping` is a checkpoint for one stage of a longer job.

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
    corrected
        The places of the outputs in which an earlier release may differ, because they have been corrected since.
    """

    folder: str | os.PathLike
    identity: PyTree = None
    derived: bool = False
    migrate: Callable[[int, int, list[np.ndarray]], list] | None = None
    vouch: Callable[[int, int, list[np.ndarray]], bool] | None = None
    corrected: tuple[int, ...] = ()


class Checkpoint:
    """A manifest holds a digest each of the items, of the program with its shared arrays, and of the software.

    Other software, or another kind of CPU, traces another program for the same call. Its chunks are accepted by
    computing some items again. It may also change the items' last bits, which their sketch tells from a real change.
    Where items differ and there is no such evidence, every stored item is computed again, and must agree. Each chunk
    carries a copy of the manifest as its zip comment, in case that file is damaged.
    """

    def __init__(self, place: str | os.PathLike | Keeping, program: str, shared: list, items: list) -> None:
        self._keeping = place if isinstance(place, Keeping) else Keeping(place)
        self._folder = Path(self._keeping.folder).expanduser()
        self._writes = jax.process_index() == 0
        identity = list(map(np.asarray, jax.tree.leaves(self._keeping.identity) or items))
        self._manifest: dict[str, Any] = {
            "format": "jaxcop-checkpoint",
            "version": FORMAT_VERSION,
            "items": digest("", identity),
            "program": digest(program, shared),
            "software": software(),
            "processor": digest(processor(), []),
            "sketch": sketch(identity),
        }
        self._open()

    def _open(self) -> None:
        self._differences: set[str] = set()
        if not (self._folder / "manifest.json").exists() and not self._paths():
            return self._adopt()
        found = self._stored_manifest()
        self._is_earlier = "sketch" not in found  # its defaults, or results that have since been corrected, may differ
        self._differences = {key for key, value in self._manifest.items() if found.get(key) != value} - {"sketch"}
        excused = {"items"} if self._keeping.derived or self._is_earlier else set()
        if self._differences & _ELSEWHERE:
            excused |= {"program", *_ELSEWHERE}
            if not self._is_earlier and sketches_agree(found["sketch"], self._manifest["sketch"]):
                self._differences.discard("items")
        if self._differences - excused:
            self._refuse()

    def resume(
        self, compute: Compute, most: int, outputs: Sequence[jax.ShapeDtypeStruct], size: int
    ) -> Iterable[Chunk]:
        """Return the finished chunks of a batch of this size. ``compute`` takes at ``most`` so many items at a time."""
        if not self._differences - _ELSEWHERE:
            if not _manifest_in((self._folder / "manifest.json").read_bytes):
                self._adopt()
            return self._chunks(outputs, size)
        if (chunks := self._verified(compute, most, size)) is not None:
            self._adopt()
            return chunks
        if not self._is_earlier:
            self._refuse()
        warn(
            f"The results that an earlier release stored in {self._folder} are not this call's, so they are left as "
            "they are and computed anew. If only a default has changed, spell it out as in CHANGELOG.md to use them."
        )
        self._folder /= "anew"
        self._open()
        return self.resume(compute, most, outputs, size)

    def _verified(self, compute: Compute, most: int, size: int) -> list[Chunk] | None:
        has_other_items = "items" in self._differences
        if has_other_items and any(stop > size for _, stop, _ in self._paths()):
            return None
        chunks = list(self._chunks(None, size))
        for start, stop, stored in _slices(chunks, most) if has_other_items else _probes(chunks):
            fresh = _first_rows(compute(start, stop), stop - start)
            if [array.shape for array in stored] != [array.shape for array in fresh]:
                return None
            for place in self._keeping.corrected:
                fresh[place] = stored[place]
            if not _agree(stored, fresh) and not (self._keeping.vouch and self._keeping.vouch(start, stop, stored)):
                return None
        return chunks

    def store(self, start: int, stop: int, arrays: list) -> None:
        if self._writes:
            content = io.BytesIO()
            np.savez(content, *_first_rows(arrays, stop - start))
            with zipfile.ZipFile(content, "a") as archive:
                archive.comment = json.dumps(self._manifest).encode()
            with atomic_write(self._folder / f"{start}-{stop}.npz") as file:
                file.write(content.getbuffer())

    def _stored_manifest(self) -> dict:
        path = self._folder / "manifest.json"
        if found := _manifest_in(path.read_bytes):
            return found
        for _, _, chunk in self._paths():
            if found := _manifest_in(partial(_comment, chunk)):
                warn(f"{path} is missing or damaged, so its copy in {chunk.name} is used.")
                return found
        if self._paths():
            warn(
                f"{path} is missing or damaged, so the stored chunks are used if {_PROBES} of their items still agree."
            )
        return self._manifest | {"software": None, "program": None}

    def _paths(self) -> list[tuple[int, int, Path]]:
        named = [(found, path) for path in self._folder.glob("*.npz") if (found := _NAME.fullmatch(path.name))]
        return sorted((int(found[1]), int(found[2]), path) for found, path in named)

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

    def _chunks(self, outputs: Sequence[jax.ShapeDtypeStruct] | None, size: int) -> Iterator[Chunk]:
        """Yield the sound chunks in order, without overlaps. If ``outputs`` are given, they must have those shapes."""
        done = 0
        for start, stop, path in self._paths():
            if start < done:
                continue
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                    arrays = [stored[f"arr_{i}"] for i in range(len(stored.files))]
                if not (start < stop <= size and arrays and all(len(array) == stop - start for array in arrays)):
                    raise ValueError("it holds other items than its name says")
                arrays = self._keeping.migrate(start, stop, arrays) if self._keeping.migrate else arrays
                if outputs is not None and [a.shape[1:] for a in arrays] != [output.shape for output in outputs]:
                    raise ValueError("it holds other results than this run gives")
            except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
                warn(f"{path} is damaged, or is no chunk of this run ({error}). Its items are computed again.")
                if self._writes:
                    path.replace(path.with_suffix(".damaged"))
                continue
            done = stop
            yield start, stop, arrays


def gaps(spans: Iterable[tuple[int, int]], size: int) -> list[tuple[int, int]]:
    """List the runs of items that no finished chunk covers."""
    ends = [0, *(end for span in sorted(spans) for end in span), size]
    return [(start, stop) for start, stop in zip(ends[::2], ends[1::2], strict=True) if start < stop]


def _comment(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        return archive.comment


def _manifest_in(read: Callable[[], bytes]) -> dict | None:
    try:
        found = json.loads(read())
    except (OSError, ValueError, zipfile.BadZipFile):
        return None
    return found if isinstance(found, dict) and found.keys() >= {"version", "items", "program", "software"} else None


def _probes(chunks: list[Chunk]) -> Iterator[Chunk]:
    """Yield a few single items, spread over the stored ones."""
    ends = np.cumsum([stop - start for start, stop, _ in chunks])
    for place in np.unique(np.linspace(0, ends[-1] - 1, _PROBES).astype(int)) if chunks else ():
        which = np.searchsorted(ends, place, side="right")
        start, stop, arrays = chunks[which]
        item = int(stop - (ends[which] - place))
        yield item, item + 1, [array[item - start][None] for array in arrays]


def _slices(chunks: list[Chunk], most: int) -> Iterator[Chunk]:
    """Return all the stored items, at most so many at a time."""
    for start, stop, arrays in chunks:
        for first in range(start, stop, most):
            yield first, min(first + most, stop), [array[first - start :][:most] for array in arrays]


def _first_rows(arrays: list, count: int) -> list[np.ndarray]:
    return [np.asarray(array)[:count] for array in arrays]


def _agree(stored: list[np.ndarray], fresh: list[np.ndarray]) -> bool:
    def same(old: np.ndarray, new: np.ndarray) -> bool:
        slack = np.finfo(new.dtype).eps ** 0.4 if new.dtype.kind == "f" else 0
        scale = np.abs(new[np.isfinite(new)]).max(initial=0) if slack else 0
        return np.allclose(old, new, slack, slack * scale, equal_nan=True)

    return all(map(same, stored, fresh))

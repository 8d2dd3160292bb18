"""The private folder of compiled programs. It imports no JAX, so that ``jaxcop cache`` answers at once."""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import platformdirs

from jaxcop.runtime.files import atomic_write

MOST_BYTES = 2 * 10**9
_SPARE_SHARE = 0.02
"""Pruning leaves this much free, since listing thousands of entries takes longer than writing one."""
_OF_JAX = ("jit_*-cache", "jit_*-atime", "*_autotune_cache_dir/*.*")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@dataclass
class Cache:
    """Stored programs lie in ``folder/programs``. JAX keeps its own entries, for all other code, in the folder."""

    folder: Path
    owns_folder: bool = True
    """False if the user gave the folder to JAX, whose entries are then not ours to remove."""
    most_bytes: int = MOST_BYTES
    _spare_bytes: float = field(default=0, init=False, compare=False)
    """What may be written before the next pruning."""

    @staticmethod
    def at(folder: str | os.PathLike | None, folder_of_jax: str | None) -> "Cache":
        """Choose the folder given; or else the one that JAX has been told of, if it is local; or else the user's."""
        if folder is not None:
            return Cache(Path(folder).expanduser().absolute())
        if folder_of_jax and "://" not in folder_of_jax:
            return Cache(Path(folder_of_jax).absolute(), owns_folder=False)
        return Cache(platformdirs.user_cache_path("jaxcop", appauthor=False))

    @property
    def programs(self) -> Path:
        return self.folder / "programs"

    def open(self) -> None:
        """Make the folders, raise an ``OSError`` unless they are private, and bring them within the limit."""
        for folder in (self.folder, self.programs):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _check_private(folder)
        with suppress(OSError):  # it may be read-only
            self.prune()

    def read(self, name: str) -> bytes | None:
        """Return an entry, unless it is missing, damaged or open to other users."""
        path = self.programs / name
        try:
            _check_private(path)
            entry = path.read_bytes()
        except OSError:
            return None
        content = entry[_CHECKSUM_BYTES:]
        if entry[:_CHECKSUM_BYTES] != _checksum(name, content):
            return None
        with suppress(OSError):
            path.touch()  # so that those used longest ago go first
        return content

    def write(self, name: str, content: bytes) -> None:
        with atomic_write(self.programs / name, mode=0o600) as file:
            file.write(_checksum(name, content))
            file.write(content)
        self._spare_bytes -= _CHECKSUM_BYTES + len(content)
        if self._spare_bytes < 0:
            self.prune()

    def entries(self) -> dict[Path, os.stat_result]:
        """List every file that is ours to remove, from the one used last."""
        patterns = ("programs/*", *(_OF_JAX if self.owns_folder else ()))
        found = {}
        for path in (path for pattern in patterns for path in self.folder.glob(pattern)):
            with suppress(FileNotFoundError):  # another process may be pruning
                found[path] = path.stat()
        return dict(sorted(found.items(), key=lambda entry: -entry[1].st_mtime_ns))

    def prune(self) -> None:
        self._spare_bytes = total = _SPARE_SHARE * self.most_bytes
        for path, facts in self.entries().items():
            total += facts.st_size
            if total > self.most_bytes:
                path.unlink(missing_ok=True)

    def clear(self) -> None:
        for path in self.entries():
            path.unlink(missing_ok=True)


def _checksum(name: str, content: bytes) -> bytes:
    digest = hashlib.sha256(name.encode())
    digest.update(content)
    return digest.digest()


def _check_private(path: Path) -> None:
    # Whoever can write here can run code in this process.
    facts = path.stat()
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        raise PermissionError("other users can write to it")

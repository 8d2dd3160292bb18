"""Writes that leave either the old files or the whole new ones."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike, mode: int | None = None) -> Iterator[BinaryIO]:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    partial = _beside(target)
    try:
        with _naming(target):
            with _staged(partial, target) as file:
                if mode is not None:
                    partial.chmod(mode)
                yield file
            partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_together(contents: Mapping[Path, bytes], removing: Iterable[Path] = ()) -> None:
    """Write some files in this order, and remove others. If any step fails, every one of them is as it was."""
    targets = {path.resolve(): content for path, content in contents.items()}
    staged = {target: _beside(target) for target in targets}
    backups: dict[Path, Path] = {}
    changed = []
    try:
        for target, content in targets.items():
            with _naming(target), _staged(staged[target], target) as file:
                file.write(content)
        for target in (*removing, *targets):
            with _naming(target):
                if target.exists():
                    backups[target] = _beside(target)
                    shutil.copy2(target, backups[target])  # a copy, so that a killed run leaves no file missing
                if target in staged:
                    staged[target].replace(target)
                else:
                    target.unlink(missing_ok=True)
                changed.append(target)
    except BaseException:
        for target in changed:
            if target in backups:
                backups.pop(target).replace(target)
            else:
                target.unlink(missing_ok=True)
        raise
    finally:
        for partial in (*staged.values(), *backups.values()):
            partial.unlink(missing_ok=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.partial")


@contextmanager
def _staged(partial: Path, target: Path) -> Iterator[BinaryIO]:
    with partial.open("wb") as file:
        if target.exists():
            shutil.copymode(target, partial)
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _naming(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise type(error)(f"Cannot write {target} ({error.strerror or error}). Nothing was changed.") from None

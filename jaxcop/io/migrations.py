"""Bringing the files of earlier formats up to today's.

A field that is added with a default needs nothing here, since `load` fills it in. Any other change to a saved class
raises `VERSION`, and adds the function that rewrites one stored object of the version before.
"""

from collections.abc import Callable

VERSION = 1
Migration = Callable[[str, dict], tuple[str, dict]]
"""Takes a stored object's type and fields, and gives those of the next version."""
MIGRATIONS: dict[int, Migration] = {}
"""By the version that each one reads."""


def is_readable(version: object) -> bool:
    return version in range(1, VERSION + 1)


def migrated(kind: str, fields: dict, version: int) -> tuple[str, dict]:
    for step in range(version, VERSION):
        kind, fields = MIGRATIONS[step](kind, fields)
    return kind, fields

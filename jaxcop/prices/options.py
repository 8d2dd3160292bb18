"""What the user settled about a file, and what the reader says that it did."""

from dataclasses import dataclass, field
from typing import get_args

from jaxcop._words import Layout
from jaxcop.runtime.messages import check_choice, warn


@dataclass(frozen=True)
class Options:
    """`Options` holds the options of `read_prices`. None leaves the choice to the file."""

    field: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    layout: Layout | None = None
    date_column: str | int | None = None
    name_column: str | int | None = None
    delimiter: str | None = None
    na_values: tuple[str, ...] | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        check_choice(self.decimal, "decimal", (None, ".", ","))
        check_choice(self.dayfirst, "dayfirst", (None, True, False))
        check_choice(self.layout, "layout", (None, *get_args(Layout)))
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter is one character, such as ';', not {self.delimiter!r}.")
        if self.name_column is not None and self.layout not in (None, "long"):
            raise ValueError(f'name_column goes with layout="long", not {self.layout!r}.')


@dataclass
class Notes:
    """`Notes` collects whatever was left out of one file or assumed about it."""

    file: str
    lines: list[str] = field(default_factory=list)

    def add(self, text: str) -> None:
        self.lines.append(f"{self.file}: {text}")

    def warn(self, text: str) -> None:
        """Add a note that may mean a wrong result, and so is a warning too."""
        self.add(text)
        warn(self.lines[-1])

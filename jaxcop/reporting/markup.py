"""Pieces of HTML. Each escapes the text that it is given, so that a name stays text."""

import base64
import re
from collections.abc import Iterable, Sequence
from html import escape


def element(tag: str, text: object, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(str(text))}</{tag}>"


def section(title: str, lead: str = "") -> str:
    return element("h2", title) + (element("p", lead, "lead") if lead else "")


def bullets(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(element('li', line) for line in lines)}</ul>"


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [list(map(str, row)) for row in rows]
    if not cells:
        return element("p", "None.")
    styles = [
        "number" * all(re.fullmatch(r"[-+\d.,e%]*", cell) is not None for cell in own)
        for own in zip(*cells, strict=True)
    ]

    def line(tag: str, row: Sequence[str]) -> str:
        return f"<tr>{''.join(element(tag, *own) for own in zip(row, styles, strict=True))}</tr>\n"

    return (
        f"<table><thead>{line('th', headers)}</thead><tbody>{''.join(line('td', row) for row in cells)}</tbody></table>"
    )


def image(png: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'

"""Text and tables for a terminal."""

import textwrap
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

from jaxcop.reporting.verdicts import percent
from jaxcop.risk.result.forecast import figure

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 110
_HEADERS = {
    "var": "VaR",
    "es": "ES",
    "var_stderr": "error of VaR",
    "es_stderr": "error of ES",
    "incremental_es_stderr": "its error",
    "dm_pvalue": "p-value",
}


def lines(texts: Iterable[str], indent: str = "  ") -> None:
    for text in filter(None, texts):
        print(textwrap.fill(text, _WIDTH, initial_indent=indent, subsequent_indent=2 * indent, break_on_hyphens=False))


def table(frame: "pd.DataFrame", in_money: bool) -> None:
    formats = {"level": percent, "dm_pvalue": partial(figure, in_money=False)}
    floats = frame.select_dtypes("floating")
    shown = frame.assign(
        **{name: floats[name].map(formats.get(name, partial(figure, in_money=in_money))) for name in floats}
    )
    headers = [_HEADERS.get(name, name.replace("_var", " VaR").replace("_es", " ES")) for name in frame]
    text = shown.set_axis([f" {header}" for header in headers], axis=1).to_string(index=False)
    print("\n".join(map(str.rstrip, text.splitlines())))

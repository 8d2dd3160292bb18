"""Reading a million prices, beside pandas' own reader of the same file."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcop as jc
from benchmarks.harness import record, timed


def widened(path):
    """What a user of pandas does to get the same table from a long file."""
    return pd.read_csv(path, parse_dates=["Date"]).pivot(index="Date", columns="Ticker", values="Close")


def compare(name, ours, theirs):
    seconds = [timed(read)[0] for read in (ours, theirs)]
    record(name, seconds=round(seconds[0], 3), pandas=round(seconds[1], 3), times=round(seconds[0] / seconds[1], 1))


if __name__ == "__main__":
    walks = 100 * np.exp(0.01 * np.random.default_rng(0).normal(size=(5000, 200)).cumsum(axis=0))
    wide = pd.DataFrame(walks.round(4), pd.bdate_range("2001-01-01", periods=5000, name="Date")).add_prefix("S")
    long = wide.iloc[:, :67].stack().rename_axis(["Date", "Ticker"]).rename("Close")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "prices")
        ours = partial(jc.read_prices, path)
        for name, table, style in (
            ("CSV", wide, {}),
            ("CSV, decimal commas", wide, {"sep": ";", "decimal": ","}),
            ("CSV, long", long, {}),
        ):
            table.to_csv(path, **style)
            compare(name, ours, partial(pd.read_csv, path, **style))
        compare("CSV, long, with dates and a pivot", ours, partial(widened, path))
        wide.to_parquet(path)
        compare("Parquet", ours, partial(pd.read_parquet, path))

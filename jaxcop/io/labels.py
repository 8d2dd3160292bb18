"""The categories and column labels that JSON lacks, such as intervals and dates, as a kind and some plain parts."""

import datetime
from decimal import Decimal
from typing import Any

import numpy as np


def as_label(value: object) -> tuple[str, tuple] | None:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return "plain", (value.item(),)
    if isinstance(value, bytes):
        return "bytes", (value.hex(),)
    if isinstance(value, Decimal):
        return "decimal", (str(value),)
    if isinstance(value, datetime.datetime):
        return "timestamp", (value.isoformat(), value.tzinfo and str(value.tzinfo))
    if isinstance(value, datetime.date | datetime.time):
        return type(value).__name__, (value.isoformat(),)
    if not isinstance(value, datetime.timedelta) and not type(value).__module__.startswith("pandas"):
        return None
    import pandas as pd

    if isinstance(value, pd.Interval):
        return "interval", (value.left, value.right, value.closed)
    if isinstance(value, pd.Period):
        return "period", (value.ordinal, value.freqstr)
    return ("duration", (pd.Timedelta(value).isoformat(),)) if isinstance(value, datetime.timedelta) else None


def from_label(kind: str, parts: Any) -> object:
    import pandas as pd

    makers = {
        "plain": lambda value: value,
        "bytes": bytes.fromhex,
        "decimal": Decimal,
        "timestamp": lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
        "date": datetime.date.fromisoformat,
        "time": datetime.time.fromisoformat,
        "interval": pd.Interval,
        "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
        "duration": pd.Timedelta,
    }
    return makers[kind](*parts)

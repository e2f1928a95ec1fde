"""Converts attribute values of Python, NumPy and pandas types for JSON.

Each takes the form that the engine gives to the same value in a Parquet or Arrow file.
"""

import datetime as dt
import math
import sys
import uuid
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np


def is_missing(value: object) -> bool:
    """Whether a value is NaN, NaT or pandas' NA, which all mark an empty cell."""
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return bool(np.isnat(value))
    if isinstance(value, Decimal):
        return value.is_nan()
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)


def to_json_value(value: object) -> object:
    """The JSON encoder's `default` hook: convert a value that JSON has no type for into one that it has."""
    if is_missing(value):
        raise ValueError(f"{value} marks a missing value")
    if isinstance(value, dt.date | dt.time | dt.timedelta | np.datetime64 | np.timedelta64):
        return _temporal(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
        return list(value) if value.ndim else value[()]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Decimal):
        return int(value) if value.as_tuple().exponent == 0 else float(value)
    if isinstance(value, uuid.UUID):
        return str(value)
    if isinstance(value, set | frozenset | range):
        return sorted(value)
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{type(value).__name__} is no string, number, boolean, date, list or dict")


def _temporal(value: Any) -> str | float:
    """Convert a date or time to fixed-width ISO 8601 text in UTC, which sorts by time, and a duration to seconds."""
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    if isinstance(value, dt.timedelta):
        return _temporal(value.to_timedelta64()) if hasattr(value, "to_timedelta64") else value.total_seconds()
    if isinstance(value, np.datetime64):
        day = str(np.datetime_as_string(value, "D"))
        if len(day) != len("2024-05-01") or day.startswith("-"):
            raise ValueError(f"{value} is outside the years 0 to 9999")
        is_date = np.datetime_data(value.dtype)[0] in ("Y", "M", "W", "D")
        return day if is_date else f"{np.datetime_as_string(value, 'ns')}Z"
    if isinstance(value, dt.datetime):
        # A timestamp without a zone is taken as UTC, and never as this machine's time.
        utc = value if value.utcoffset() is None else value.astimezone(dt.timezone.utc)
        clock = utc.time().isoformat("microseconds")
        return f"{utc.date().isoformat()}T{clock}{getattr(value, 'nanosecond', 0):03}Z"
    if isinstance(value, dt.time):
        if value.utcoffset() is not None:
            raise ValueError("a time of day with a zone needs a date")
        return f"{value.isoformat('microseconds')}000"
    return str(value.isoformat())

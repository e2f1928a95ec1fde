"""Turns what callers pass into what the native module takes, copying only where it must."""

import json
import operator
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_ID = 2**63 - 1
STORED = frozenset(np.dtype(kind) for kind in (np.uint8, np.int8, np.float16, np.float32))


def as_vectors(values: ArrayLike) -> NDArray[Any]:
    """A C-ordered matrix. A lone vector is one row, and other numbers than the stored types become float32."""
    if type(values) is np.ndarray and values.ndim == 2 and values.dtype in STORED and values.flags.carray:
        return values
    array = np.asarray(values)
    if array.ndim not in (1, 2):
        raise ValueError(f"vectors must have shape (n, dim) or (dim,), not {array.shape}")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"vectors must be real numbers, not {array.dtype}")
    native = array.dtype.newbyteorder("=")
    # What overflows becomes infinite, and is then refused with its row.
    with np.errstate(over="ignore"):
        return np.require(np.atleast_2d(array), native if native in STORED else np.float32, ["C", "A"])


def as_ids(values: ArrayLike) -> NDArray[np.uint64]:
    """A flat array of ids. Floats are refused, since they cannot hold every id."""
    array = np.asarray(values)
    if array.ndim > 2 or (array.ndim == 2 and array.shape[1] != 1):
        raise ValueError(f"ids must have shape (n,), not {array.shape}")
    array = array.reshape(-1)
    if array.size and array.dtype.kind not in "iu":
        raise ValueError(f"ids must be integers from 0 to {MAX_ID}, not {array.dtype}")
    if array.size and (int(array.min()) < 0 or int(array.max()) > MAX_ID):
        row = int(array.argmin() if array.min() < 0 else array.argmax())
        raise ValueError(f"row {row} has id {array[row]}; ids must be from 0 to {MAX_ID}")
    return np.require(array.view(np.uint64) if array.dtype == np.int64 else array, np.uint64, ["C", "A"])


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, set | frozenset | range):
        return sorted(value)
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{type(value).__name__} is no string, number, boolean or list")


_ENCODER = json.JSONEncoder(default=_plain, allow_nan=False)


def as_json(place: str, value: object) -> str:
    try:
        return _ENCODER.encode(value)
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{place} cannot be used: {error}") from None


def as_filter(value: Mapping[str, Any] | str) -> str:
    return value if isinstance(value, str) else as_json("the filter", value)


def as_rows(attributes: Iterable[Mapping[str, Any] | None]) -> list[str]:
    """Each row's attributes as JSON."""
    if isinstance(attributes, Mapping | str) or hasattr(attributes, "columns"):
        raise ValueError('attributes must be one dict a row, as from a data frame\'s to_dict("records")')
    return [as_json(f"the attributes of row {row}", own) for row, own in enumerate(attributes)]


def as_folder(path: str | os.PathLike[str]) -> str:
    folder = os.fspath(path)
    if folder.startswith(("http://", "https://")):
        raise ValueError("this takes a folder; reach an index on a server with insitu.connect or insitu.Server")
    return folder


def as_count(name: str, value: SupportsIndex) -> int:
    """A whole number that fits 64 bits. The engine checks each one's own limits."""
    number = operator.index(value)
    if not 0 <= number < 2**64:
        raise ValueError(f"{name} is {number}, which is outside its limits")
    return number


def as_optional_count(name: str, value: SupportsIndex | None) -> int | None:
    return None if value is None else as_count(name, value)


def as_settings(names: Mapping[str, str | None], counts: Mapping[str, int | None], overwrite: bool) -> dict[str, Any]:
    """The options of a build, in which one that is not given is None."""
    numbers = {name: as_optional_count(name, value) for name, value in counts.items()}
    return defaultdict(lambda: None, {**names, **numbers, "overwrite": bool(overwrite)})

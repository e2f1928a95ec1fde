"""Validates callers' arguments and converts them for the native module. Arrays are copied only when necessary."""

import json
import operator
import os
import uuid
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

from insitu._values import is_missing, to_json_value

MAX_ID = 2**63 - 1
STORED_DTYPES = frozenset(np.dtype(kind) for kind in (np.uint8, np.int8, np.float16, np.float32))
# Marks an Arrow column in which `to_arrow` has put values of mixed types as JSON text.
MIXED_COLUMN_KEY = b"insitu.json"


class Frame(Protocol):
    """A pandas or Polars data frame, or an Arrow table."""

    @property
    def columns(self) -> Any: ...


Rows = Iterable[Mapping[str, Any] | None] | Frame
IdsLike = ArrayLike | Sequence[uuid.UUID] | uuid.UUID
Indexed = Literal["all"] | Mapping[str, Sequence[str]]
Ids = NDArray[np.uint64] | list[str]


def as_vectors(values: ArrayLike) -> NDArray[Any]:
    """Convert to a C-ordered matrix. A single vector is one row, and a dtype that the engine lacks becomes float32."""
    if type(values) is np.ndarray and values.ndim == 2 and values.dtype in STORED_DTYPES and values.flags.carray:
        return values
    array = np.asarray(values)
    if array.dtype == object:
        array = _from_objects(array)
    if array.ndim not in (1, 2):
        raise ValueError(f"vectors must have shape (n, dim) or (dim,), not {array.shape}")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"vectors must be real numbers, not {array.dtype}")
    native = array.dtype.newbyteorder("=")
    # A value too large for float32 becomes infinite. The engine then refuses it, and names its row.
    with np.errstate(over="ignore"):
        return np.require(np.atleast_2d(array), native if native in STORED_DTYPES else np.float32, ["C", "A"])


def _from_objects(array: NDArray[Any]) -> NDArray[Any]:
    """Convert an array of dtype object: a data frame's column of vectors, or its columns of a nullable type."""
    rows = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
    if rows.ndim != 1 or not any(np.ndim(row) for row in rows):
        return np.array(array.tolist())
    for at, row in enumerate(rows):
        if np.ndim(row) != 1:
            raise ValueError(f"row {at} holds no vector; drop or fill it")
        if len(row) != len(rows[0]):
            raise ValueError(f"row {at} has {len(row)} values, but the first row has {len(rows[0])}")
    return np.array([row.tolist() if isinstance(row, np.ndarray) and row.dtype == object else row for row in rows])


def as_ids(values: IdsLike) -> Ids:
    """Convert to a flat uint64 array, or to a list of str. Floats are refused, since they cannot represent every id."""
    # NumPy's own strings drop trailing NUL characters, and would turn the numbers of a mixed list into text.
    if isinstance(values, list | tuple) and values and isinstance(values[0], str):
        return _string_ids(values)
    array = np.asarray(values)
    if array.dtype.kind in "UT":
        array = np.asarray(values, dtype=object)
    if array.ndim > 2 or (array.ndim == 2 and array.shape[1] != 1):
        raise ValueError(f"ids must have shape (n,), not {array.shape}")
    array = array.reshape(-1)
    if array.dtype == object:
        items = array.tolist()
        if any(isinstance(item, str | uuid.UUID) for item in items):
            return _string_ids(items)
        array = np.array(items)
    if array.size and array.dtype.kind not in "iu":
        raise ValueError(f"ids must be integers from 0 to {MAX_ID} or strings, not {array.dtype}")
    if array.size and (int(array.min()) < 0 or int(array.max()) > MAX_ID):
        row = int(array.argmin() if array.min() < 0 else array.argmax())
        raise ValueError(f"row {row} has id {array[row]}; ids must be from 0 to {MAX_ID}")
    return np.require(array.view(np.uint64) if array.dtype == np.int64 else array, np.uint64, ["C", "A"])


def _string_ids(items: Sequence[Any]) -> list[str]:
    row = next((row for row, item in enumerate(items) if not isinstance(item, (str, uuid.UUID))), None)
    if row is not None:
        raise ValueError(f"row {row} has the id {items[row]!r:.80}, but other ids are strings; all must be of one type")
    ids = [item if isinstance(item, str) else str(item) for item in items]
    try:
        "".join(ids).encode()
    except UnicodeEncodeError:
        raise ValueError("an id holds a lone surrogate, so it is not valid Unicode") from None
    return ids


_ENCODER = json.JSONEncoder(default=to_json_value, allow_nan=False)


def as_json(description: str, value: object) -> str:
    """Encode `value` as JSON. `description` names it in the error message."""
    try:
        return _ENCODER.encode(value)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"{description} cannot be used: {error}") from None


def as_filter(value: Mapping[str, Any] | str) -> str:
    return value if isinstance(value, str) else as_json("the filter", value)


def as_rows(attributes: Rows) -> list[str]:
    """Each row's attributes as JSON, without those whose value is missing."""
    return [
        as_json(f"the attributes of row {row}", _without_missing(values))
        for row, values in enumerate(_records(attributes))
    ]


def as_patches(patches: Rows | Mapping[str, Any], count: int) -> list[str]:
    """Each row's merge patch as JSON. One dict stands for `count` rows. An empty cell of a table changes nothing."""
    if isinstance(patches, Mapping):
        return as_rows([patches]) * count
    return as_rows(map(_without_nulls, _records(patches)) if hasattr(patches, "columns") else patches)


def _without_nulls(value: Any) -> Any:
    """Drop the null members of every dict in `value`. In a column of structs, they stand for absent keys."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None and not is_missing(item)}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value


def _arrow_rows(table: Any) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{} for _ in range(len(table))]
    for field, column in zip(table.schema, table.columns, strict=True):
        if "map<" in str(field.type):
            cells = column.to_pylist(maps_as_pydicts="strict")
        else:
            cells = column.to_pylist()
        is_json = MIXED_COLUMN_KEY in (field.metadata or {})
        for row, cell in zip(rows, cells, strict=True):
            if cell is not None:
                row[field.name] = json.loads(cell) if is_json else _without_nulls(cell)
    return rows


def _records(attributes: Any) -> Iterable[Any]:
    """Iterate over the rows of a table as dicts. Any other iterable is passed through."""
    if hasattr(attributes, "to_pylist"):  # Arrow
        is_table = hasattr(attributes, "schema")
        return _arrow_rows(attributes) if is_table else map(_without_nulls, attributes.to_pylist())
    if hasattr(attributes, "to_dicts"):  # Polars
        return map(_without_nulls, attributes.to_dicts())
    if hasattr(attributes, "columns") and hasattr(attributes, "itertuples"):  # pandas
        names = [str(name) for name in attributes.columns]
        if len(set(names)) < len(names):
            raise ValueError("two columns of the attributes have the same name")
        return (dict(zip(names, row[1:], strict=True)) for row in attributes.itertuples(name=None))
    if isinstance(attributes, Mapping | str) or hasattr(attributes, "columns"):
        raise ValueError("attributes must be one dict a row, or a pandas, Polars or Arrow table")
    return (row for row in attributes)


def _without_missing(row: object) -> object:
    """Drop the missing values from a row. A row that is itself missing becomes None."""
    if isinstance(row, Mapping):
        return {name: value for name, value in row.items() if not is_missing(value)}
    return None if is_missing(row) else row


def as_folder(path: str | os.PathLike[str]) -> str:
    folder = os.fspath(path)
    if folder.startswith(("http://", "https://")):
        raise ValueError("this takes a folder; reach an index on a server with insitu.connect or insitu.Server")
    return folder


def as_count(name: str, value: SupportsIndex) -> int:
    """Check that the argument `name` fits an unsigned 64-bit integer. The engine checks its narrower limits."""
    number = operator.index(value)
    if not 0 <= number < 2**64:
        raise ValueError(f"{name} is {number}, which is outside its limits")
    return number


def as_optional_count(name: str, value: SupportsIndex | None) -> int | None:
    return None if value is None else as_count(name, value)


def as_settings(others: Mapping[str, Any], counts: Mapping[str, int | None], overwrite: bool) -> dict[str, Any]:
    """Combine a build's integer options and its others into one dict, which gives None for any option that it lacks."""
    numbers = {name: as_optional_count(name, value) for name, value in counts.items()}
    return defaultdict(lambda: None, {**others, **numbers, "overwrite": bool(overwrite)})

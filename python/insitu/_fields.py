"""Converts the declarations of fields, and their dense and sparse values, for the native module."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from insitu._arguments import as_json, as_vectors
from insitu._values import is_missing

MAX_SPARSE_INDEX = 2**32 - 1

Fields = Mapping[str, Any]
Sparse = tuple[NDArray[np.uint32], NDArray[np.float32]]


class Column(NamedTuple):
    """One field's values for a batch of records. `rows` are the positions of those that have one, unless all do."""

    records: int
    rows: list[int] | None = None
    dense: NDArray[Any] | None = None
    # In compressed sparse row form: where each row starts, the indices and the values.
    sparse: tuple[NDArray[np.uintp], NDArray[np.uint32], NDArray[np.float32]] | None = None


def as_declaration(name: str, declaration: Mapping[str, Any]) -> str:
    if not isinstance(declaration, Mapping) or "type" not in declaration:
        raise ValueError(f'the field {name!r} needs a declaration, such as {{"type": "sparse"}}')
    return as_json(f"the declaration of the field {name!r}", declaration)


def as_declarations(fields: Fields | None) -> dict[str, str]:
    return {name: as_declaration(name, declaration) for name, declaration in _items(fields)}


def as_columns(fields: Fields | None, records: int | None) -> dict[str, Column]:
    """Convert each field's values, of which there must be one for each of the `records`, if their number is known."""
    columns = {}
    for name, values in _items(fields):
        try:
            columns[name] = column = _column(values)
        except ValueError as error:
            raise ValueError(f"the field {name!r}: {error}") from None
        if records is not None and column.records != records:
            raise ValueError(f"the field {name!r} has {column.records} rows for {records} records; give one for each")
    return columns


def split_fields(
    fields: Fields | None, other_data: Fields, records: int | None
) -> tuple[dict[str, str], dict[str, Column]]:
    """Separate a build's `fields` into declarations and values. Each is a declaration, data, or both."""
    declarations, data = {}, dict(other_data)
    for name, value in _items(fields):
        if isinstance(value, Mapping) and not hasattr(value, "tocsr"):
            declarations[name] = {key: item for key, item in value.items() if key != "data"}
            value = value.get("data")
        if value is not None:
            data[name] = value
    columns = as_columns(data, records)
    for name, declaration in declarations.items():
        if (column := columns.get(name)) and column.dense is not None:
            declarations[name] = {"type": "dense", **declaration}
            if declarations[name]["type"] == "dense":
                declarations[name].setdefault("dim", column.dense.shape[1])
        elif column and column.sparse is not None:
            declaration.setdefault("type", "sparse")
    return as_declarations(declarations), columns


def _items(fields: Fields | None) -> list[tuple[str, Any]]:
    if fields is not None and not (isinstance(fields, Mapping) and all(isinstance(name, str) for name in fields)):
        raise ValueError("fields must be a dict with a str for the name of each field")
    return list((fields or {}).items())


def _column(values: Any) -> Column:
    if hasattr(values, "tocsr"):  # SciPy
        starts, *elements = _compressed_rows(values)
        return Column(len(starts) - 1, sparse=(starts, *_elements(*elements)))
    if hasattr(values, "has_nulls"):  # Polars, which gives NumPy NaN for a missing vector
        values = values.to_list()
    cells = values if isinstance(values, list | tuple) else np.asarray(values)
    if isinstance(cells, np.ndarray) and cells.ndim == 0:
        raise ValueError("its values must be an array, a SciPy sparse matrix, or a list with one for each record")
    if len(cells) == 0:
        return Column(0)
    if isinstance(cells, np.ndarray) and (cells.dtype != object or cells.ndim != 1):
        return Column(len(dense := as_vectors(cells)), dense=dense)
    rows = [row for row, cell in enumerate(cells) if cell is not None and not is_missing(cell)]
    column = Column(len(cells), None if len(rows) == len(cells) else rows)
    if not rows:
        return column
    convert = as_sparse if _is_sparse(cells[rows[0]]) else _as_dense
    vectors: list[Any] = []
    for row in rows:
        try:
            vectors.append(convert(cells[row]))
        except ValueError as error:
            raise ValueError(f"row {row}: {error}") from None
        if convert is _as_dense and len(vectors[-1]) != len(vectors[0]):
            raise ValueError(f"row {row} has {len(vectors[-1])} values, but row {rows[0]} has {len(vectors[0])}")
    if convert is _as_dense:
        return column._replace(dense=as_vectors(np.stack(vectors)))
    indices, weights = zip(*vectors, strict=True)
    starts = np.cumsum([0, *map(len, indices)], dtype=np.uintp)
    return column._replace(sparse=(starts, np.concatenate(indices), np.concatenate(weights)))


def _as_dense(cell: Any) -> NDArray[Any]:
    vector = np.asarray(cell)
    if vector.ndim != 1 or vector.dtype.kind not in "biuf":
        raise ValueError("a dense vector is a list of real numbers")
    return vector


def _is_sparse(cell: object) -> bool:
    return isinstance(cell, Mapping) or hasattr(cell, "tocsr") or hasattr(cell, "indices")


def as_sparse(vector: Any) -> Sparse:
    """The indices and values of a SciPy row, of `{index: value}`, or of a dict or object that has them by name."""
    if hasattr(vector, "tocsr"):
        starts, indices, values = _compressed_rows(vector)
        if len(starts) != 2:
            raise ValueError(f"a sparse vector is one row, but this matrix has {len(starts) - 1}")
        return _elements(indices, values)
    if not isinstance(vector, Mapping):
        if not (hasattr(vector, "indices") and hasattr(vector, "values")):
            raise ValueError('a sparse vector is {"indices": [...], "values": [...]}, {index: value} or a SciPy row')
        return _elements(vector.indices, vector.values)
    if vector.keys() == {"indices", "values"}:
        return _elements(vector["indices"], vector["values"])
    # The keys are text if the dict came from JSON.
    keys = [int(key) if isinstance(key, str) and key.isdecimal() else key for key in vector]
    if any(isinstance(key, str) for key in keys):
        raise ValueError('the keys of a sparse vector are "indices" and "values", or else the indices themselves')
    return _elements(keys, list(vector.values()))


def _compressed_rows(matrix: Any) -> tuple[NDArray[np.uintp], NDArray[Any], NDArray[Any]]:
    """The arrays of a SciPy matrix in CSR form. Repeated elements are summed, as SciPy defines them."""
    rows = (matrix.reshape(1, -1) if matrix.ndim == 1 else matrix).tocsr()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows.indptr.astype(np.uintp), rows.indices, rows.data


def _elements(given_indices: Any, given_values: Any) -> Sparse:
    indices, values = np.asarray(given_indices), np.asarray(given_values)
    if indices.ndim != 1 or indices.shape != values.shape:
        raise ValueError(f"a sparse vector has {indices.size} indices for {values.size} values; give two flat lists")
    if indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() > MAX_SPARSE_INDEX):
        raise ValueError(f"the indices of a sparse vector must be integers from 0 to {MAX_SPARSE_INDEX}")
    if values.size and values.dtype.kind not in "biuf":
        raise ValueError(f"the values of a sparse vector must be real numbers, not {values.dtype}")
    # A value too large for float32 becomes infinite, which the engine refuses.
    with np.errstate(over="ignore"):
        return indices.astype(np.uint32), np.ascontiguousarray(values, np.float32)

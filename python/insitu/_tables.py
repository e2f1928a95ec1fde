"""Takes records from pandas, Polars and Arrow tables, and makes tables of records and hits.

None of these libraries is imported until a caller asks for a table.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from insitu._arguments import MIXED_COLUMN_KEY

# The names that the readers of files also look for, in any case.
ID_NAMES = ("id", "ids", "_id")
VECTOR_NAMES = ("vector", "vectors", "embedding", "embeddings", "emb", "vec", "values", "features")


class Parts(NamedTuple):
    """The columns of a table, by their part in a record. `attributes` is a table of those that have no other."""

    ids: Any
    vectors: Any
    fields: dict[str, Any]
    attributes: Any


def is_table(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "shape")


def _names(table: Any) -> list[Any]:
    return list(getattr(table, "column_names", None) or table.columns)


def _vector_columns(table: Any) -> list[Any]:
    """The names of the columns whose first cell is a list of numbers."""
    if len(table) == 0:
        return []
    if hasattr(table, "iloc"):  # pandas
        cells = list(table.iloc[0])
    else:
        cells = [column[:1].to_pylist()[0] for column in table.columns] if _is_arrow(table) else table.row(0)
    return [name for name, cell in zip(_names(table), cells, strict=True) if _is_vector(cell)]


def _is_arrow(table: Any) -> bool:
    return hasattr(table, "column_names")


def _is_vector(cell: Any) -> bool:
    is_list = isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim == 1)
    return is_list and len(cell) > 0 and isinstance(cell[0], int | float | np.number)


def holds_records(value: Any) -> bool:
    """Whether `value` is a table with a column of vectors among others, and so is not simply a matrix."""
    return is_table(value) and value.shape[1] > 1 and bool(_vector_columns(value))


def _named(names: list[Any], usual: Iterable[str]) -> list[Any]:
    return [name for wanted in usual for name in names if str(name).lower() == wanted]


def split_table(table: Any, column: str | None, id_column: str | None, declared: Mapping[str, Any]) -> Parts:
    """Sort a table's columns into the parts of records. `declared` has the declarations of the index's fields."""
    # A pandas index counts as a column only if it holds the ids.
    index_name = table.index.name if hasattr(table, "iloc") else None
    if index_name not in (None, *_names(table)) and (index_name == id_column or _named([index_name], ID_NAMES)):
        table = table.reset_index()
    names = _names(table)
    if len(set(names)) < len(names):
        raise ValueError("two columns of the table have the same name")
    for argument, wanted in (("column", column), ("id_column", None if id_column == "none" else id_column)):
        if wanted is not None and wanted not in names:
            raise ValueError(f"{argument} is {wanted!r}, but the table's columns are {names}")
    specs = {name: spec for name, spec in declared.items() if isinstance(spec, Mapping)}
    fields = [name for name in names if name in specs and specs[name].get("type") != "text"]
    if column is None:
        candidates = [name for name in (_vector_columns(table) if len(table) else names) if name not in fields]
        usual = candidates if len(candidates) == 1 else _named(candidates, VECTOR_NAMES)
        if len(usual) != 1:
            raise ValueError(f"cannot tell which of {candidates or names} holds the vectors; name it with column")
        column = usual[0]
    ids = None if id_column == "none" else id_column or next(iter(_named(names, ID_NAMES)), None)
    others = [name for name in names if name not in (column, ids, *fields)]
    attributes = None if not others else table.select(others) if _is_arrow(table) else table[others]
    return Parts(None if ids is None else table[ids], table[column], {name: table[name] for name in fields}, attributes)


def _columns(records: Iterable[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """One list for each key of the records, then for each field and each attribute, with None where one is absent."""
    rows = list(records)
    if not all(isinstance(row, Mapping) and "id" in row for row in rows):
        raise ValueError("give the records of one scan, or the hits of one query")
    keys = [key for key in ("score", "distance", "group", "vector") if any(key in row for row in rows)]
    columns = {key: [row.get(key) for row in rows] for key in ["id", *keys]}
    for part in ("fields", "attributes"):
        members = [row.get(part, {}) for row in rows]
        for name in sorted({name for one in members for name in one}):
            title = name
            while title in columns:
                title = f"{part}.{title}"
            columns[title] = [one.get(name) for one in members]
    return columns


def to_pandas(records: Iterable[Mapping[str, Any]]) -> Any:
    """A pandas data frame of the records of `scan` or the hits of `query`, with a column for each field and attribute.

    An attribute whose name is taken, such as `score`, has the column `attributes.score`.
    """
    import pandas as pd

    def series(cells: list[Any]) -> Any:
        kinds = set(map(type, cells))
        # pandas would turn integers into floats, which rounds large ones.
        if kinds == {int, type(None)}:
            return pd.array(cells) if all(cell is None or cell < 2**63 for cell in cells) else pd.array(cells, object)
        return pd.Series(cells, dtype=object if int in kinds and len(kinds) > 1 else None)

    return pd.DataFrame({name: series(cells) for name, cells in _columns(records).items()})


def to_arrow(records: Iterable[Mapping[str, Any]]) -> Any:
    """An Arrow table with the columns of `to_pandas`. Values that share no Arrow type become a column of JSON."""
    import pyarrow as pa

    def array(cells: list[Any]) -> Any:
        try:
            typed = pa.array(cells)
            # Arrow counts a boolean among floats as a number.
            if pa.types.is_boolean(typed.type) or not any(isinstance(cell, bool) for cell in cells):
                return typed
        except (pa.ArrowException, OverflowError):
            pass
        return pa.array([None if cell is None else json.dumps(cell) for cell in cells], pa.json_())

    arrays = {name: array(cells) for name, cells in _columns(records).items()}
    mixed = {MIXED_COLUMN_KEY: b"true"}
    schema = pa.schema(
        pa.field(name, one.type, metadata=mixed if one.type == pa.json_() else None) for name, one in arrays.items()
    )
    return pa.table(arrays, schema)

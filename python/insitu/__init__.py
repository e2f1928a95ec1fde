"""A vector search engine that meets the recall you ask for, on one machine or many.

    index = insitu.build("my-index", vectors, metric="cosine")
    ids, distances = index.search(queries, 10, recall=0.95)

Bad input raises `ValueError`. A file that cannot be read or written raises `OSError`. Long calls release the GIL and
stop on Ctrl-C. Arrays of uint8, int8, float16 or float32 in C order are not copied; do not change one during a call.
"""

import importlib
import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from types import ModuleType
from typing import Any, Literal, cast

from numpy.typing import ArrayLike

from insitu import _insitu
from insitu._arguments import (
    Frame,
    IdsLike,
    Indexed,
    Rows,
    as_count,
    as_folder,
    as_ids,
    as_json,
    as_optional_count,
    as_rows,
    as_settings,
    as_vectors,
)
from insitu._connect import Server, connect
from insitu._executor import as_files, build_from_files, is_distributed, is_url
from insitu._fields import Fields, as_declarations, split_fields
from insitu._index import Index, PartialResultWarning
from insitu._insitu import DamagedIndexError, OutcomeUnknownError, __version__
from insitu._tables import holds_records, split_table, to_arrow, to_pandas

__all__ = [
    "DamagedIndexError",
    "Index",
    "OutcomeUnknownError",
    "PartialResultWarning",
    "Server",
    "__version__",
    "build",
    "connect",
    "create",
    "open",
    "to_arrow",
    "to_pandas",
]

_Path = str | os.PathLike[str]


def build(
    path: _Path,
    array_or_file: ArrayLike | Frame | _Path | Sequence[_Path],
    metric: Literal["l2", "cosine", "ip"] | None = None,
    ids: IdsLike | _Path | Sequence[_Path] | None = None,
    codes: Literal["auto", "none", "pq4", "pq8"] = "auto",
    lists: int | None = None,
    threads: int | None = None,
    *,
    code_bytes: int | None = None,
    lists_per_vector: int | None = None,
    effort: Literal["full", "fast", "ultra-fast"] = "fast",
    memory: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    column: str | None = None,
    id_column: str | None = None,
    rows: int | None = None,
    attributes: Rows | _Path | Sequence[_Path] | bool | None = None,
    device: str = "auto",
    id_type: Literal["int", "str"] | None = None,
    fields: Fields | None = None,
    indexed: Indexed = "all",
    executor: Executor | None = None,
) -> Index | Any:
    """Build an index in the folder `path` from an array of shape (n, dim), a table or a file of vectors, and open it.

    The metric is l2 unless given, or stated by the file. Ids are row numbers unless given, or held by the file.
    `attributes` is one dict a row, a data frame or a file; by default they are the other columns of a file of vectors,
    and False leaves those out. `memory` is in bytes. The other arguments are the flags of the command `insitu build`.
    Warnings about a file go to the logger "insitu".

    String ids make an index of string ids, and `id_type="str"` reads a file's ids as strings even if all are numbers.
    Each of `fields` is a declaration as for `create`, its values as for `Index.upsert`, or a declaration with its values
    under "data". A pandas, Polars or Arrow table with a column of vectors among others is read as `upsert` reads one.

    With an `executor`, such as a process pool or Dask's `client.get_executor()`, its workers do the work, and `memory`
    and `threads` are for each task. The input may be a list of files, and `ids` and `attributes` lists with a file for
    each. Files and `path` may be `s3://` or `file://` URLs. If `path` is a URL, the result is None.
    """
    table_fields: Fields = {}
    files = as_files(array_or_file) if is_distributed(path, array_or_file, executor) else None
    if files is None and holds_records(array_or_file):
        parts = split_table(array_or_file, column, id_column, fields or {})
        array_or_file, ids, table_fields = parts.vectors, parts.ids if ids is None else ids, parts.fields
        attributes = parts.attributes if attributes is None or attributes is True else attributes
    is_file = files is not None or isinstance(array_or_file, str | os.PathLike)
    array = None if is_file else as_vectors(cast(ArrayLike, array_or_file))
    declarations, columns = split_fields(fields, table_fields, None if array is None else len(array))
    settings = as_settings(
        {
            "metric": metric,
            "codes": codes,
            "effort": effort,
            "device": device,
            "column": column,
            "id_column": id_column,
            "id_type": id_type,
            "fields": declarations,
            "indexed": as_json("indexed", indexed),
        },
        {"lists": lists, "threads": threads, "code_bytes": code_bytes, "lists_per_vector": lists_per_vector}
        | {"memory": memory, "rows": rows, "seed": seed},
        overwrite,
    )
    if files is not None:
        if columns:
            raise ValueError(
                "the values of fields need a build from one file or array to a folder, without an executor"
            )
        _warn_of_fewer_lists(build_from_files(as_folder(path), files, ids, attributes, settings, executor), lists)
        return None if is_url(path) else open(path, threads, device=device)
    ids, attributes = cast("IdsLike | _Path | None", ids), cast("Rows | _Path | bool | None", attributes)
    vectors = os.fspath(cast(_Path, array_or_file)) if array is None else array
    id_source = None if ids is None else os.fspath(ids) if isinstance(ids, str | os.PathLike) else as_ids(ids)
    if id_type == "int" and isinstance(id_source, list):
        raise ValueError('the ids are strings, but id_type is "int"')
    if attributes is None or isinstance(attributes, bool):
        attribute_source: list[str] | str | bool = attributes is not False
    else:
        attribute_source = os.fspath(attributes) if isinstance(attributes, str | os.PathLike) else as_rows(attributes)
    index = Index(_insitu.build(as_folder(path), vectors, id_source, attribute_source, columns, settings))
    if lists is not None:
        _warn_of_fewer_lists(index.info()["lists"], lists)
    return index


def _warn_of_fewer_lists(made: int, asked: int | None) -> None:
    if asked is not None and made < asked:
        warnings.warn(f"made {made} lists, fewer than the {asked} asked for: too few distinct vectors", stacklevel=3)


def create(
    path: _Path,
    dim: int,
    dtype: Literal["u8", "i8", "f16", "f32"] = "f32",
    metric: Literal["l2", "cosine", "ip"] = "l2",
    threads: int | None = None,
    *,
    codes: Literal["auto", "none", "pq4", "pq8"] = "auto",
    memory: int | None = None,
    overwrite: bool = False,
    device: str = "auto",
    id_type: Literal["int", "str"] = "int",
    fields: Fields | None = None,
    indexed: Indexed = "all",
) -> Index:
    """Create an empty index in the folder `path`, and open it.

    Searches are exact while the index is small, and it trains itself as it grows. `fields` declares further fields by
    name: `{"type": "dense", "dim": 512, "metric": "ip"}`, `{"type": "sparse"}` or `{"type": "text"}`.

    `indexed` limits the attribute index to `{"only": [paths]}` or `{"except": [paths]}`. Filters work on the others
    too, but more slowly.
    """
    names = {"metric": metric, "codes": codes, "effort": "fast", "device": device, "id_type": id_type}
    records = {"fields": as_declarations(fields), "indexed": as_json("indexed", indexed)}
    settings = as_settings(names | records, {"threads": threads, "memory": memory, "seed": 0}, overwrite)
    return Index(_insitu.create(as_folder(path), as_count("dim", dim), dtype, settings))


def open(
    path: _Path,
    threads: int | None = None,
    *,
    read_only: bool = False,
    device: str = "auto",
    audit: bool = False,
    cache: int | None = None,
) -> Index:
    """Open the index in the folder `path`. Its files are memory-mapped, not loaded.

    Any number of handles may search, and all see every write. The first to write takes the write lock, and holds it
    until it is closed. `device` is "auto", "cpu", "cuda" or "cuda:N".

    With `audit`, a sample of this handle's searches is checked against exact search in the background, with at most 2%
    of one thread. If they fall short of their recall targets, searches are widened, and `info` shows that.

    With `cache`, the index is searched from disk, and about that many bytes of it are kept in memory.
    """
    threads, cache = as_optional_count("threads", threads), as_optional_count("cache", cache)
    return Index(_insitu.open(as_folder(path), threads, bool(read_only), device, bool(audit), cache))


def __getattr__(name: str) -> ModuleType:
    # `insitu.aio` is imported on first use, so that other programs do not pay for importing asyncio.
    if name == "aio":
        return importlib.import_module("insitu.aio")
    raise AttributeError(f"module 'insitu' has no attribute {name!r}")

"""`Index`, the public class for an open index, whether it is local or on a server."""

import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, cast, final, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from insitu import _insitu
from insitu._arguments import (
    Frame,
    IdsLike,
    Rows,
    as_count,
    as_filter,
    as_ids,
    as_json,
    as_patches,
    as_rows,
    as_vectors,
)
from insitu._fields import Fields, as_columns, as_declaration
from insitu._tables import is_table, split_table
from insitu._trees import Tree, as_tree

MAX_K = 16_384

_Filter = Mapping[str, Any] | str
_Hits = tuple[NDArray[Any], NDArray[np.float32]]
_HitsWithAttributes = tuple[NDArray[Any], NDArray[np.float32], list[list[dict[str, Any]]]]
_ExplainedHits = tuple[NDArray[Any], NDArray[np.float32], list[dict[str, Any]]]
_ExplainedHitsWithAttributes = tuple[
    NDArray[Any], NDArray[np.float32], list[list[dict[str, Any]]], list[dict[str, Any]]
]


class PartialResultWarning(UserWarning):
    """Part of a cluster was unavailable, so a search covered only the fraction `coverage` of the index.

    After `query`, the fraction is not known, and `coverage` is NaN.
    """

    def __init__(self, coverage: float) -> None:
        part = "only part" if math.isnan(coverage) else f"{coverage:.1%}"
        super().__init__(f"the results are partial: {part} of the index was within reach")
        self.coverage = coverage


@final
class Index:
    """An open index, from `build`, `create`, `open` or `connect`. Any number of threads may use it at once."""

    def __init__(self, native: _insitu.Index) -> None:
        self._native = native

    @overload
    def search(
        self,
        queries: ArrayLike,
        k: int | None = None,
        recall: float = 0.95,
        *,
        mode: Literal["auto", "flat", "pq"] = "auto",
        probes: int | None = None,
        rerank: int | None = None,
        radius: float | None = None,
        offset: int = 0,
        field: str | None = None,
        filter: _Filter | None = None,
        with_attributes: Literal[False] = False,
        explain: Literal[False] = False,
        allow_partial: bool = False,
        allow_stale: bool = False,
    ) -> _Hits: ...

    @overload
    def search(
        self,
        queries: ArrayLike,
        k: int | None = None,
        recall: float = 0.95,
        *,
        mode: Literal["auto", "flat", "pq"] = "auto",
        probes: int | None = None,
        rerank: int | None = None,
        radius: float | None = None,
        offset: int = 0,
        field: str | None = None,
        filter: _Filter | None = None,
        with_attributes: Literal[True],
        explain: Literal[False] = False,
        allow_partial: bool = False,
        allow_stale: bool = False,
    ) -> _HitsWithAttributes: ...

    @overload
    def search(
        self,
        queries: ArrayLike,
        k: int | None = None,
        recall: float = 0.95,
        *,
        mode: Literal["auto", "flat", "pq"] = "auto",
        probes: int | None = None,
        rerank: int | None = None,
        radius: float | None = None,
        offset: int = 0,
        field: str | None = None,
        filter: _Filter | None = None,
        with_attributes: Literal[False] = False,
        explain: Literal[True],
        allow_partial: bool = False,
        allow_stale: bool = False,
    ) -> _ExplainedHits: ...

    @overload
    def search(
        self,
        queries: ArrayLike,
        k: int | None = None,
        recall: float = 0.95,
        *,
        mode: Literal["auto", "flat", "pq"] = "auto",
        probes: int | None = None,
        rerank: int | None = None,
        radius: float | None = None,
        offset: int = 0,
        field: str | None = None,
        filter: _Filter | None = None,
        with_attributes: Literal[True],
        explain: Literal[True],
        allow_partial: bool = False,
        allow_stale: bool = False,
    ) -> _ExplainedHitsWithAttributes: ...

    def search(
        self,
        queries: ArrayLike,
        k: int | None = None,
        recall: float = 0.95,
        *,
        mode: Literal["auto", "flat", "pq"] = "auto",
        probes: int | None = None,
        rerank: int | None = None,
        radius: float | None = None,
        offset: int = 0,
        field: str | None = None,
        filter: _Filter | None = None,
        with_attributes: bool = False,
        explain: bool = False,
        allow_partial: bool = False,
        allow_stale: bool = False,
    ) -> tuple[Any, ...]:
        """The ids and exact distances of each query's `k` nearest vectors (10 by default), each of shape (n, k).

        Ids are int64, or in an index of string ids objects of type `str`. A missing hit has id -1 or None, and
        distance infinity. `field` names a dense field to search in place of the main vector.

        `recall` is the share of the true neighbors to find, and 1 is exact search; `mode`, `probes` and `rerank`
        override what the engine would pick for it. With `radius`, only hits at that distance or less are returned:
        without `k`, up to 16,384, in arrays as wide as they need. `offset` skips that many of the nearest hits, for
        the next page of results.

        `filter`, such as `{"year": {"$gte": 2020}}`, searches only among the vectors that match. `with_attributes`
        adds a third result: for each query, a dict for each of its hits. `explain` adds a last result: for each query,
        a dict with `lists_probed`, `entries_scanned`, `rows_verified`, `rounds`, and the reason to `stop`.

        In a cluster, `allow_partial` answers even if some lists have no live replica, with a `PartialResultWarning`,
        and `allow_stale` answers from the last known version, as while etcd is down.
        """
        # A radius search without `k` asks for `MAX_K` hits, and its arrays are trimmed to the longest result.
        trim = k is None and radius is not None
        # Only the options that are set are passed, because converting each takes a fraction of a microsecond.
        options: dict[str, Any] = {}
        if mode != "auto":
            options["mode"] = mode
        if probes is not None:
            options["probes"] = as_count("probes", probes)
        if rerank is not None:
            options["rerank"] = as_count("rerank", rerank)
        if radius is not None:
            options["radius"] = radius
        if offset != 0:
            options["offset"] = as_count("offset", offset)
        if field is not None:
            options["field"] = field
        if explain:
            options["explain"] = True
        if allow_partial or allow_stale:
            options.update(allow_partial=bool(allow_partial), allow_stale=bool(allow_stale))
        found, coverage, attributes, explanations = self._native.search(
            as_vectors(queries),
            (MAX_K if trim else 10) if k is None else as_count("k", k),
            trim,
            recall,
            options,
            None if filter is None else as_filter(filter),
            bool(with_attributes),
        )
        if coverage < 1:
            warnings.warn(PartialResultWarning(coverage), stacklevel=2)
        if trim and found[0].shape[1] + options.get("offset", 0) == MAX_K:
            warnings.warn(f"some queries reached the limit of {MAX_K} hits; more may lie within radius", stacklevel=2)
        results = (*found, attributes) if with_attributes else found
        return (*results, explanations or []) if explain else results

    @overload
    def query(self, tree: Tree) -> list[dict[str, Any]]: ...  # type: ignore[overload-overlap]

    @overload
    def query(self, tree: Sequence[Tree]) -> list[list[dict[str, Any]]]: ...

    def query(self, tree: Tree | Sequence[Tree]) -> list[Any]:
        """The hits of a query tree, best first. A list of trees gives a list of hits for each.

            index.query({"fuse": "rrf", "from": [{"nearest": vector}, {"text": "wing", "field": "body"}]})

        A hit is a dict of `id`, `score` and `attributes`, with `distance` under `nearest` and `group` under `group_by`.
        A `nearest` may be an array, and a `sparse` a SciPy row or `{index: value}`. `docs/records.md` lists the keys.
        """
        if isinstance(tree, str) and tree.lstrip().startswith("["):
            tree = json.loads(tree)
        if isinstance(tree, list | tuple):
            hits, is_partial = self._native.query([as_tree(one) for one in tree])
        else:
            hits, is_partial = self._native.query([as_tree(cast(Tree, tree))])
        if is_partial:
            warnings.warn(PartialResultWarning(math.nan), stacklevel=2)
        return hits if isinstance(tree, list | tuple) else hits[0]

    def scan(
        self,
        filter: _Filter | None = None,
        with_vectors: bool = False,
        *,
        ids: IdsLike | None = None,
        order_by: str | None = None,
        descending: bool = False,
        start: Any = None,
        limit: int | None = None,
        page_size: int = 1000,
    ) -> Iterator[dict[str, Any]]:
        """Iterate over the records that match, in order of id, as dicts of `id` and `attributes`.

        They are fetched `page_size` at a time, and none that exists throughout is missed. `with_vectors` adds `vector`
        and `fields`. `ids` lists only those records. `order_by` orders by an attribute, and leaves out the records that
        lack it. `start` is the first id or value to include, and `limit` the most records in all.
        """
        options = {"with_vectors": bool(with_vectors), "order_by": order_by, "descending": bool(descending)}
        text = as_json("the scan's arguments", options | {"start_id" if order_by is None else "start_value": start})
        predicate, among = None if filter is None else as_filter(filter), None if ids is None else as_ids(ids)
        page_size = as_count("page_size", page_size)

        def records(left: int) -> Iterator[dict[str, Any]]:
            cursor = None
            while left:
                page, cursor = self._native.scan(text, predicate, among, cursor, min(page_size, left))
                left = 0 if cursor is None else left - len(page)
                yield from page

        return records(2**64 if limit is None else as_count("limit", limit))

    def facets(self, attribute: str, filter: _Filter | None = None, limit: int = 100) -> list[dict[str, Any]]:
        """An attribute's `limit` most frequent values among the records that match, as dicts of `value` and `count`."""
        return self._native.facets(attribute, None if filter is None else as_filter(filter), as_count("limit", limit))

    def upsert(
        self,
        ids: IdsLike | Frame,
        vectors: ArrayLike | None = None,
        attributes: Rows | None = None,
        *,
        fields: Fields | None = None,
        column: str | None = None,
        id_column: str | None = None,
    ) -> None:
        """Store each record under its id, replacing all of any record with that id. If an id is repeated, the last wins.

        The batch is stored whole or not at all. When this returns it is on disk, and every later search sees it.
        `attributes` is one dict a row, or a data frame. `fields` has the values of dense and sparse fields by name: an
        array, a SciPy sparse matrix, or a list with None for each record that lacks the field.

        In place of `ids` and `vectors`, one pandas, Polars or Arrow table may hold everything: the ids in `id_column`,
        the vectors in `column`, each dense or sparse field in the column of its name, and attributes in the rest.
        """
        if vectors is None:
            if not is_table(ids):
                raise TypeError("upsert needs ids and vectors, or one table with both")
            parts = split_table(ids, column, id_column, self.info()["fields"])
            if parts.ids is None:
                raise ValueError("the table has no column of ids; name it with id_column")
            ids, vectors, fields = parts.ids, parts.vectors, {**parts.fields, **(fields or {})}
            attributes = parts.attributes if attributes is None else attributes
        elif column is not None or id_column is not None:
            raise ValueError("column and id_column are for one table that holds both the ids and the vectors")
        given, rows = as_ids(cast(IdsLike, ids)), [] if attributes is None else as_rows(attributes)
        if attributes is not None and len(rows) != len(given):
            raise ValueError(f"there are {len(given)} ids for {len(rows)} rows of attributes; give one for each")
        self._native.upsert(given, as_vectors(vectors), rows, as_columns(fields, len(given)) if fields else {})

    def set_attributes(self, ids: IdsLike, attributes: Rows) -> None:
        """Replace all the attributes of the vectors with these ids, as one batch. An absent id raises `KeyError`."""
        self._native.set_attributes(as_ids(ids), as_rows(attributes))

    def update_attributes(self, ids: IdsLike, patches: Rows | Mapping[str, Any]) -> None:
        """Apply a JSON merge patch to each record's attributes, as one batch. An absent id raises `KeyError`.

        None removes a key, a dict is merged into the dict under its key, and any other value replaces what was there.
        `patches` is one dict a row, one dict for all rows, or a data frame, whose empty cells change nothing.
        """
        given = as_ids(ids)
        self._native.update_attributes(given, as_patches(patches, len(given)))

    def add_field(self, name: str, spec: Mapping[str, Any]) -> None:
        """Declare a field, such as `{"type": "sparse"}`. A text field also covers the records that are already stored."""
        self._native.add_field(name, as_declaration(name, spec))

    def attributes(self, ids: IdsLike) -> list[dict[str, Any]]:
        """The attributes of the vectors with these ids. An absent id raises `KeyError`."""
        return self._native.attributes(as_ids(ids))

    def count(self, filter: _Filter | None = None) -> int:
        """How many vectors match, or how many there are."""
        return self._native.count(None if filter is None else as_filter(filter))

    def delete(self, ids: IdsLike | None = None, *, filter: _Filter | None = None) -> int:
        """Remove the vectors with these ids or else those that match, as one batch, and return how many there were."""
        if ids is not None and filter is None:
            return self._native.delete(as_ids(ids))
        if ids is None and filter is not None:
            return self._native.delete_matching(as_filter(filter))
        raise ValueError("give either ids or a filter")

    def get(self, ids: IdsLike) -> NDArray[Any]:
        """The vectors with these ids, as stored, of shape (n, dim). An absent id raises `KeyError`."""
        return self._native.get(as_ids(ids))

    def compact(self) -> None:
        """Merge all writes so far into the index's files now. The engine also does this by itself."""
        self._native.compact()

    def export(self, file: str | os.PathLike[str]) -> Path | None:
        """Write every record to `file` in order of id. Returns the path of the ids, if they needed their own file."""
        return self._native.export(os.fspath(file))

    def backup(self, folder: str | os.PathLike[str]) -> None:
        """Make a new or empty `folder` a copy of the index as it is now, while writes go on."""
        self._native.backup(os.fspath(folder))

    def tune(self, queries: ArrayLike) -> None:
        """Calibrate searches on at least 100 queries like those that you expect, so that they take fewer rounds."""
        self._native.tune(as_vectors(queries))

    def verify(self) -> None:
        """Read every byte of the index's files, and raise `DamagedIndexError` if any is wrong."""
        self._native.verify()

    def info(self) -> dict[str, Any]:
        """What the index holds, as `insitu info --json` prints it."""
        info: dict[str, Any] = json.loads(self._native.info())
        return info

    def close(self, wait: bool = True) -> None:
        """Release the index's files. Closing twice is harmless.

        With `wait`, it first finishes any compaction that this handle's writes have made due. No write is lost
        either way.
        """
        try:
            self._native.close(bool(wait))
        except (OSError, ValueError, RuntimeError) as error:
            warnings.warn(f"every write is stored, but a compaction was not finished: {error}", stacklevel=2)

    def __len__(self) -> int:
        return self._native.count(None)

    def __contains__(self, id: int | str) -> bool:
        try:
            self._native.get(as_ids([id]))
        except KeyError:
            return False
        return True

    def __enter__(self) -> "Index":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self.close(wait=kind is None)

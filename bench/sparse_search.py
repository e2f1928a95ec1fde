#!/usr/bin/env python3
"""Measure sparse search against Qdrant Edge, on synthetic vectors that are shaped like SPLADE's."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import qdrant_edge
from scipy.sparse import csr_array

import insitu
from measure import folder_bytes, machine
from terms import Search, compare

DIM, ROW_ELEMENTS, QUERY_ELEMENTS = 30_000, 120, 25
# The popularity of the index of rank r is proportional to (r + RANK_OFFSET) to the power of minus the skew.
RANK_OFFSET = 10
BATCH_ROWS = 2000


def synthetic(rows: int, elements: int, skew: float, seed: int) -> Any:
    """Rows of so many draws of an index, with log-normal values. The values of an index that is drawn twice add up."""
    random, popularity = np.random.default_rng(seed), (np.arange(DIM) + RANK_OFFSET) ** -skew
    indices = random.choice(DIM, rows * elements, p=popularity / popularity.sum()).astype(np.int32)
    values = random.lognormal(-0.7, 0.6, len(indices)).astype(np.float32)
    matrix = csr_array((values, indices, np.arange(rows + 1) * elements), shape=(rows, DIM))
    matrix.sum_duplicates()
    return matrix


def row_of(matrix: Any, row: int) -> dict[str, list[Any]]:
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return {"indices": matrix.indices[span].tolist(), "values": matrix.data[span].tolist()}


def build_insitu(folder: Path, matrix: Any, k: int) -> Search:
    vectors = np.random.default_rng(0).random((matrix.shape[0], 4), "f4")
    with insitu.create(folder, dim=4, fields={"terms": {"type": "sparse"}}) as index:
        for first in range(0, len(vectors), BATCH_ROWS):
            rows = slice(first, first + BATCH_ROWS)
            index.upsert(range(len(vectors))[rows], vectors[rows], fields={"terms": matrix[rows]})
        index.compact()
    index = insitu.open(folder, threads=1)
    return lambda query: [hit["score"] for hit in index.query({"sparse": query, "field": "terms", "k": k})]


def build_qdrant(folder: Path, matrix: Any, k: int) -> Search:
    """An optimized shard, whose inverted index is in memory."""
    folder.mkdir()
    config = qdrant_edge.EdgeConfig(
        sparse_vectors={"terms": qdrant_edge.EdgeSparseVectorParams(on_disk=False)},
        optimizers=qdrant_edge.EdgeOptimizersConfig(default_segment_number=1, indexing_threshold=1),
        max_search_threads=1,
    )
    shard = qdrant_edge.EdgeShard.create(str(folder), config)
    for first in range(0, matrix.shape[0], BATCH_ROWS):
        rows = range(matrix.shape[0])[first : first + BATCH_ROWS]
        points = [qdrant_edge.Point(row, {"terms": qdrant_edge.SparseVector(**row_of(matrix, row))}) for row in rows]
        shard.update(qdrant_edge.UpdateOperation.upsert_points(points))
    shard.optimize()

    def search(query: dict[str, list[Any]]) -> list[float]:
        nearest = qdrant_edge.Query.Nearest(qdrant_edge.SparseVector(**query), using="terms")
        return [hit.score for hit in shard.query(qdrant_edge.QueryRequest(k, query=nearest))]

    return search


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder for the indexes, which are removed afterwards")
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--skew", type=float, default=1.0, help="the exponent of Zipf's law; 0 is uniform")
    parser.add_argument("--queries", type=int, default=500)
    parser.add_argument("-k", type=int, default=10)
    parser.add_argument("--cpu-time", action="store_true", help="time searches by CPU time, as on a busy machine")
    arguments = parser.parse_args()
    matrix = synthetic(arguments.rows, ROW_ELEMENTS, arguments.skew, seed=0)
    queries = synthetic(arguments.queries, QUERY_ELEMENTS, arguments.skew, seed=1)
    kinds = {f"About {QUERY_ELEMENTS} elements": [row_of(queries, row) for row in range(arguments.queries)]}
    print(f"## {arguments.rows:,} synthetic sparse vectors, skew {arguments.skew}, k = {arguments.k}\n\n{machine()}\n")
    with tempfile.TemporaryDirectory(dir=arguments.data) as folder:
        searches = []
        for name, build in (("insitu", build_insitu), ("Qdrant Edge", build_qdrant)):
            start, path = time.perf_counter(), Path(folder) / name
            searches.append(build(path, matrix, arguments.k))
            print(f"- {name} took {time.perf_counter() - start:.1f} s to build, and {folder_bytes(path) >> 20} MiB.")
        print("\n" + compare(searches[0], "Qdrant Edge", searches[1], kinds, arguments.cpu_time))


if __name__ == "__main__":
    main()

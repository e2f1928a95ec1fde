"""insitu for the streaming track of big-ann-benchmarks. bench/README.md says where it goes."""

import tempfile
from typing import Any

import numpy as np
from neurips23.streaming.base import BaseStreamingANN
from numpy.typing import NDArray

import insitu

METRICS: dict[str, Any] = {"euclidean": "l2", "angular": "cosine", "ip": "ip"}
DTYPES: dict[str, Any] = {"uint8": "u8", "int8": "i8", "float32": "f32"}
# A step of a runbook can be larger than one write may be.
WRITE_BYTES = 256 << 20


class Insitu(BaseStreamingANN):  # type: ignore[misc]
    def __init__(self, metric: str, options: dict[str, Any] | None = None) -> None:
        self.metric, self.options, self.recall = METRICS[metric], options or {}, 0.95
        self.folder = tempfile.TemporaryDirectory()

    def setup(self, dtype: str, most_points: int, dim: int) -> None:
        self.index = insitu.create(self.folder.name, dim, DTYPES[dtype], self.metric, overwrite=True, **self.options)

    def insert(self, vectors: NDArray[Any], ids: NDArray[Any]) -> None:
        rows = WRITE_BYTES // (8 + vectors.shape[1] * vectors.itemsize)
        for first in range(0, len(ids), rows):
            self.index.upsert(ids[first : first + rows], vectors[first : first + rows])

    def replace(self, vectors: NDArray[Any], ids: NDArray[Any]) -> None:
        self.insert(vectors, ids)

    def delete(self, ids: NDArray[Any]) -> None:
        self.index.delete(ids)

    def set_query_arguments(self, arguments: dict[str, Any]) -> None:
        self.recall = arguments["recall"]

    def query(self, vectors: NDArray[Any], k: int) -> None:
        self.found = self.index.search(vectors, k, self.recall)[0]

    def get_results(self) -> NDArray[np.int64]:
        return self.found

    def done(self) -> None:
        self.index.close(wait=False)
        self.folder.cleanup()

    def __str__(self) -> str:
        return f"insitu(recall={self.recall}, {self.options})"

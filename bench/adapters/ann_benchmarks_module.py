"""insitu for ann-benchmarks. bench/README.md says where it goes."""

import tempfile
from typing import Any, Literal

import numpy as np
from ann_benchmarks.algorithms.base.module import BaseANN
from numpy.typing import NDArray

import insitu

METRICS: dict[str, Literal["l2", "cosine"]] = {"euclidean": "l2", "angular": "cosine"}


class Insitu(BaseANN):  # type: ignore[misc]
    def __init__(self, metric: str, options: dict[str, Any] | None = None) -> None:
        if metric not in METRICS:
            raise ValueError(f"insitu measures euclidean and angular distance, not {metric}")
        self.metric, self.options, self.recall = METRICS[metric], options or {}, 0.95
        self.folder = tempfile.TemporaryDirectory()

    def fit(self, vectors: NDArray[Any]) -> None:
        # Some angular sets have zero vectors, which have no angle.
        ids = np.flatnonzero(vectors.any(axis=1) | (self.metric == "l2"))
        kept = vectors if len(ids) == len(vectors) else vectors[ids]
        self.index = insitu.build(self.folder.name, kept, self.metric, ids, overwrite=True, **self.options)

    def set_query_arguments(self, recall: float) -> None:
        self.recall = recall

    def query(self, vector: NDArray[Any], k: int) -> NDArray[np.int64]:
        ids: NDArray[np.int64] = self.index.search(vector, k, self.recall)[0][0]
        return ids if ids[-1] >= 0 else ids[ids >= 0]

    def batch_query(self, vectors: NDArray[Any], k: int) -> None:
        self.found = self.index.search(vectors, k, self.recall)[0]

    def get_batch_results(self) -> list[NDArray[np.int64]]:
        return [ids[ids >= 0] for ids in self.found]

    def done(self) -> None:
        self.index.close()
        self.folder.cleanup()

    def __str__(self) -> str:
        return f"insitu(recall={self.recall}, {self.options})"

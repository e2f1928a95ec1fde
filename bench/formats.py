"""Reads and writes the binary files of big-ann-benchmarks, and computes recall with ties counted as correct."""

from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
Neighbors = tuple[Array, Array]  # Ids and distances, one row a query.

DTYPES: dict[str, type[np.generic]] = {".fbin": np.float32, ".u8bin": np.uint8, ".i8bin": np.int8}


def write_vectors(stem: Path, rows: Array) -> None:
    suffix = next(s for s, t in DTYPES.items() if rows.dtype == t)
    with stem.with_suffix(suffix).open("wb") as f:
        np.array(rows.shape, "<u4").tofile(f)
        rows.tofile(f)


def find_vectors(stem: Path) -> Path:
    for suffix in DTYPES:
        if (path := stem.with_suffix(suffix)).exists():
            return path
    raise SystemExit(f"{stem}.*bin does not exist; make the data set with bench/datasets.py")


def read_vectors(stem: Path) -> Array:
    path = find_vectors(stem)
    count, dim = (int(v) for v in np.fromfile(path, "<u4", 2))
    return np.memmap(path, DTYPES[path.suffix], "r", 8, (count, dim))


def write_neighbors(path: Path, ids: Array, distances: Array) -> None:
    with path.open("wb") as f:
        np.array(ids.shape, "<u4").tofile(f)
        ids.astype("<u4").tofile(f)
        distances.astype("<f4").tofile(f)


def read_neighbors(path: Path) -> Neighbors:
    count, k = (int(v) for v in np.fromfile(path, "<u4", 2))
    ids = np.fromfile(path, "<u4", count * k, offset=8)
    distances = np.fromfile(path, "<f4", count * k, offset=8 + 4 * count * k)
    return ids.reshape(count, k).astype(np.int64), distances.reshape(count, k)


def recall(found: Array, truth: Neighbors, k: int) -> float:
    """Share of the top k found; a neighbor tied with the k-th counts, a repeated id does not."""
    ids, distances = (part[: len(found)] for part in truth)
    kth = distances[:, k - 1 : k]
    accepted = np.where(distances <= kth + 1e-6 * np.abs(kth), ids, -2)
    hits = (accepted[:, :, None] == found[:, None, :k].astype(np.int64)).any(axis=2)
    return float(hits.sum(axis=1).clip(max=k).mean() / k)

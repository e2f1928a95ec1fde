"""Clustered u8 vectors of low intrinsic dimension, streamed to disk.

Uniform noise in 128 dimensions has no meaningful neighbors. Here each cluster is a Gaussian on its
own 16-dimensional plane, and clusters differ in size and spread. Their centers share a 24-dimensional
space, close enough together that there is no empty gulf between one cluster and the next.
"""

import os
import shutil
import subprocess
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from formats import Array, write_vectors

DIM = 128
CLUSTERS = 1024
CLUSTER_DIM = 16
CENTER_DIM = 24
QUERIES = 1000
CHUNK_ROWS = 500_000
BLOCK_ROWS = 32  # BLAS keeps a product this small on one thread, so it does not compete with the workers.
WORKERS = min(os.cpu_count() or 1, 4)


class Mixture:
    """The mixture of Gaussians, from a fixed seed: each cluster's center, plane and share of the rows."""

    def __init__(self) -> None:
        random = np.random.default_rng(0)
        space = random.normal(size=(CENTER_DIM, DIM)) / CENTER_DIM**0.5
        self.centers = (128 + 18 * random.normal(size=(CLUSTERS, CENTER_DIM)) @ space).astype(np.float32)
        along = random.normal(size=(CLUSTERS, CLUSTER_DIM, CENTER_DIM)) @ space
        across = random.normal(size=(CLUSTERS, CLUSTER_DIM, DIM))
        spreads = random.uniform(0.7, 1.3, (CLUSTERS, 1, 1)) / CLUSTER_DIM**0.5
        self.planes = (spreads * (24 * along + 8 * across)).astype(np.float32)
        self.shares = random.dirichlet(np.full(CLUSTERS, 4.0))

    def sample(self, stream: int, count: int) -> Array:
        """`count` rows in random order; the same stream always gives the same rows."""
        random = np.random.default_rng([1, stream])
        rows, positions, start = np.empty((count, DIM), np.uint8), random.permutation(count), 0
        for center, plane, size in zip(self.centers, self.planes, random.multinomial(count, self.shares), strict=True):
            blocks = random.standard_normal((size // BLOCK_ROWS + 1, BLOCK_ROWS, CLUSTER_DIM), np.float32)
            points = (blocks @ plane).reshape(-1, DIM)[:size]
            points += center
            rows[positions[start : start + size]] = points.clip(0, 255, out=points).astype(np.uint8)
            start += size
        return rows


def write_base(path: Path, mixture: Mixture, count: int) -> None:
    """Write `count` base vectors to `path`, with only about one chunk for each worker in memory."""
    needed, free = 8 + count * DIM, shutil.disk_usage(path.parent).free
    if needed > free:
        raise SystemExit(f"{path} needs {needed / 1e9:.1f} GB but {free / 1e9:.1f} GB is free; ask for fewer rows")
    partial = path.with_suffix(".partial")
    pending: deque[Future[Array]] = deque()
    with partial.open("wb") as f, ThreadPoolExecutor(WORKERS) as pool:
        f.write(np.array([count, DIM], "<u4").tobytes())
        for stream, start in enumerate(range(0, count, CHUNK_ROWS), 1):
            pending.append(pool.submit(mixture.sample, stream, min(CHUNK_ROWS, count - start)))
            if len(pending) > WORKERS:
                f.write(pending.popleft().result().data)
        for chunk in pending:
            f.write(chunk.result().data)
    partial.rename(path)


def make(folder: Path, count: int, insitu: str) -> None:
    """Write base, queries and truth. A base left by an earlier, interrupted run is reused."""
    mixture, base = Mixture(), folder / "base.u8bin"
    if not base.exists():
        write_base(base, mixture, count)
    write_vectors(folder / "query", mixture.sample(0, QUERIES))
    if not shutil.which(insitu):
        raise SystemExit(f"{base} is written, but its truth needs the command `{insitu}`; run again with --insitu PATH")
    truth = ["truth", str(base), str(folder / "query.u8bin"), "--out", str(folder / "truth.bin"), "-k", "100"]
    subprocess.run([insitu, *truth], check=True)

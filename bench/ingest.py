#!/usr/bin/env python3
"""Measure steady ingest: the bytes written for each ingested byte, search speed beside it, and the longest write."""

import argparse
import re
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import insitu
from formats import Array, recall
from measure import machine, markdown_table, queries_per_second

DIM = 96
CLUSTERS = 1000
BATCH = 500
QUERIES = 512


def rows(count: int, seed: int) -> Array:
    """Gaussian clusters that overlap, so that a row's spilled entries are in lists all over the index."""
    centers, random = np.random.default_rng(0).standard_normal((CLUSTERS, DIM), np.float32), np.random.default_rng(seed)
    return 0.7 * centers[random.integers(CLUSTERS, size=count)] + random.standard_normal((count, DIM), np.float32)


def batches(first: int, count: int) -> Iterator[tuple[Array, Array]]:
    for start in range(first, first + count, BATCH):
        ids = np.arange(start, min(start + BATCH, first + count))
        yield ids, rows(len(ids), 2 + start)


def written_bytes() -> int:
    """All bytes that this process has passed to write calls: logs, spill files, segments and manifests."""
    found = re.search(r"^wchar: (\d+)", Path("/proc/self/io").read_text(), re.MULTILINE)
    assert found
    return int(found[1])


def ingest(index: insitu.Index, first: int, count: int, rate: float | None) -> float:
    """Upsert `count` new rows, at `rate` a second or else at once. Returns the seconds of the longest write."""
    longest, start = 0.0, time.perf_counter()
    for ids, vectors in batches(first, count):
        if rate:
            time.sleep(max(0.0, start + (ids[0] - first) / rate - time.perf_counter()))
        began = time.perf_counter()
        index.upsert(ids, vectors)
        longest = max(longest, time.perf_counter() - began)
    return longest


def amplification(path: Path, size: int, memory: int, rate: float | None) -> list[list[str]]:
    """Grow an index by half, and then delete 1% of it."""
    index = insitu.build(path, rows(size, 1), memory=memory)
    before = written_bytes()
    ingest(index, size, size // 2, rate)
    index.compact()
    ratio, queries = (written_bytes() - before) / (size // 2 * DIM * 4), rows(QUERIES, 1 << 40)
    found = recall(index.search(queries, 10)[0], index.search(queries, 100, recall=1), 10)
    segments, before = index.info()["segments"], written_bytes()
    index.delete(np.random.default_rng(1).choice(size, len(index) // 100, replace=False))
    index.compact()
    deleting = written_bytes() - before
    index.close()
    return [
        ["Bytes written for each ingested byte", f"{ratio:.1f}"],
        ["Segments, and recall@10 at a target of 0.95", f"{segments}, {found:.3f}"],
        ["KiB written to delete 1% and compact", f"{deleting >> 10:,}"],
    ]


def steady(path: Path, first: int, rate: float, seconds: float) -> list[list[str]]:
    """Search on one thread, idle and then beside steady upserts."""
    queries = rows(QUERIES, 1 << 40)
    with insitu.open(path, threads=1) as index, ThreadPoolExecutor(1) as writer:

        def speed(period: float) -> float:
            return queries_per_second(lambda some: index.search(some, 10), queries, 8, period)

        speed(1)
        before = speed(seconds / 4)
        writing = writer.submit(ingest, index, first, int(rate * seconds), rate)
        busy, longest = speed(seconds), writing.result()
        index.compact()
        speed(1)
        # The index has grown meanwhile, so the idle speed is the mean of those before and after.
        idle = (before + speed(seconds / 4)) / 2
    return [
        [f"Search speed beside {rate:,.0f} upserts a second, over its idle speed", f"{busy / idle:.2f}"],
        ["The longest write meanwhile, s", f"{longest:.3f}"],
    ]


def growth(path: Path, size: int, memory: int, rate: float | None) -> list[list[str]]:
    """Grow an index from empty, through all its retrainings."""
    before = written_bytes()
    with insitu.create(path, DIM, memory=memory) as index:
        longest = ingest(index, 0, size, rate)
    return [
        ["From empty: bytes written for each ingested byte", f"{(written_bytes() - before) / (size * DIM * 4):.1f}"],
        ["From empty: the longest write, s", f"{longest:.3f}"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int, help="the size of the index before it grows by half")
    parser.add_argument("--memory", type=int, default=32, help="the index's limit, in MiB")
    parser.add_argument("--rate", type=float, default=5000, help="upserts a second")
    parser.add_argument("--seconds", type=float, default=30, help="how long to search beside them; 0 leaves that out")
    parser.add_argument("--unpaced", action="store_true", help="otherwise write as fast as the index allows")
    parser.add_argument("--from-empty", action="store_true", help="also grow an empty index to that size")
    parser.add_argument("--folder", type=Path, help="where to keep the indexes")
    args = parser.parse_args()
    memory, rate = args.memory << 20, None if args.unpaced else args.rate
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        table = amplification(Path(folder) / "built", args.rows, memory, rate)
        if args.seconds:
            table += steady(Path(folder) / "built", 2 * args.rows, args.rate, args.seconds)
        if args.from_empty:
            table += growth(Path(folder) / "grown", args.rows, memory, rate)
    print(f"## {args.rows:,} synthetic rows of {DIM} f32, {args.memory} MiB\n\n{machine()}.\n")
    print(markdown_table(["Measure", "Value"], table))


if __name__ == "__main__":
    main()

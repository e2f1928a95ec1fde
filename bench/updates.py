#!/usr/bin/env python3
"""Measure what writes cost: searches beside a delta, durable upserts, compaction, and recall after churn."""

import argparse
import shutil
import statistics
import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import insitu
from engines import THREADS
from formats import Array, Neighbors, read_neighbors, read_vectors, recall
from measure import machine, markdown_table, queries_per_second, title

BATCH = 1000
ROUNDS = 25


def upsert(index: insitu.Index, ids: Array, vectors: Array) -> float:
    """Upsert the rows in durable batches of `BATCH`, and return the rows a second."""
    start = time.perf_counter()
    for first in range(0, len(ids), BATCH):
        index.upsert(ids[first : first + BATCH], vectors[first : first + BATCH])
    return len(ids) / (time.perf_counter() - start)


def faiss_adds(vectors: Array, lists: int, metric: str) -> float:
    """Rows a second that Faiss adds to an in-memory IVF-Flat index. Untrained centroids do not change that rate."""
    from fair_faiss import faiss

    faiss.omp_set_num_threads(THREADS)
    rows = np.ascontiguousarray(vectors, np.float32)
    kind = faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT
    index = faiss.index_factory(rows.shape[1], f"IVF{lists},Flat", kind)
    index.quantizer.add(rows[:lists])
    index.is_trained = True
    start = time.perf_counter()
    for first in range(0, len(rows), BATCH):
        index.add(rows[first : first + BATCH])
    return len(rows) / (time.perf_counter() - start)


def measured_recall(index: insitu.Index, queries: Array) -> float:
    """Recall@10 at the default target, against an exact search of the same index."""
    return recall(index.search(queries, 10)[0], index.search(queries, 100, recall=1), 10)


def p99_ms(index: insitu.Index, queries: Array, keep_going: Callable[[], bool]) -> float:
    """The 99th percentile latency of searches of 8 queries, repeated while `keep_going()` is true."""
    times: list[float] = []
    while keep_going():
        first, start = len(times) * 8 % (len(queries) - 8), time.perf_counter()
        index.search(queries[first : first + 8], 10)
        times.append(time.perf_counter() - start)
    return 1000 * float(np.percentile(times, 99))


def with_delta(folder: Path, base: Array, queries: Array, metric: Any) -> list[list[str]]:
    """Insert and delete a tenth of an index's rows, and compare it with an unchanged copy.

    The new rows stay in the delta, which holds the writes that no compaction has merged yet.
    """
    order, rows = np.random.default_rng(0).permutation(len(base)), len(base) * 10 // 11
    old, new = np.sort(order[:rows]), order[rows:]
    index = insitu.build(folder / "changed", base[old], metric, ids=old, threads=THREADS)
    shutil.copytree(folder / "changed", folder / "idle")
    recall_before = measured_recall(index, queries)
    ours, theirs = upsert(index, new, base[new]), faiss_adds(base[new], index.info()["lists"], metric)
    index.delete(order[: len(new)])
    assert index.info()["delta"] == index.info()["tombstones"] == len(new), "the compactor has run"
    # Hard links make both indexes share their segment files, so that the page cache favors neither.
    for segment in (folder / "changed").glob("segment-*"):
        (folder / "idle" / segment.name).unlink()
        (folder / "idle" / segment.name).hardlink_to(segment)
    idle = insitu.open(folder / "idle", threads=THREADS)
    table = [["Recall@10, before and after", f"{recall_before:.4f}, {measured_recall(index, queries):.4f}"]]
    for batch in (8, 2048):
        speed = partial(queries_per_second, queries=queries, batch=batch, seconds=0.2)
        ratios = [speed(partial(index.search, k=10)) / speed(partial(idle.search, k=10)) for _ in range(ROUNDS)]
        table.append([f"Throughput lost at batch {batch:,}", f"{1 - statistics.median(ratios):.1%}"])
    table.append(["Upserts a second, and Faiss's adds", f"{ours:,.0f}, {theirs:,.0f}"])

    until = time.perf_counter() + 3
    quiet = p99_ms(index, queries, lambda: time.perf_counter() < until)
    compaction, start = threading.Thread(target=index.compact), time.perf_counter()
    compaction.start()
    busy = p99_ms(index, queries, compaction.is_alive)
    table.append(["P99 at batch 8 in ms, idle and compacting", f"{quiet:.2f}, {busy:.2f}"])
    return [*table, ["That compaction, s", f"{time.perf_counter() - start:.1f}"]]


def after_churn(folder: Path, base: Array, queries: Array, truth: Neighbors, metric: Any) -> list[list[str]]:
    """Measure recall after every row is replaced twice: with another row's vector, and then with its own again."""
    index, random = insitu.build(folder / "churned", base, metric, threads=THREADS), np.random.default_rng(1)
    fresh, start = recall(index.search(queries, 10)[0], truth, 10), time.perf_counter()
    ids = random.permutation(len(base))
    upsert(index, ids, base[random.permutation(len(base))])
    upsert(index, ids, base[ids])
    rate, churned = 2 * len(ids) / (time.perf_counter() - start), recall(index.search(queries, 10)[0], truth, 10)
    index.close()
    with insitu.open(folder / "churned", threads=THREADS) as index:
        settled = recall(index.search(queries, 10)[0], truth, 10)
    return [
        ["Recall@10 fresh, replaced twice, and then settled", f"{fresh:.4f}, {churned:.4f}, {settled:.4f}"],
        ["Upserts a second while replacing", f"{rate:,.0f}"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("--no-churn", action="store_true", help="leave out the slow part, which replaces every row")
    args = parser.parse_args()
    base, queries = np.array(read_vectors(args.data / "base")), np.array(read_vectors(args.data / "query"))
    metric = (args.data / "metric").read_text().strip()
    with tempfile.TemporaryDirectory(dir=args.data) as folder:
        rows = with_delta(Path(folder), base, queries[:4096], metric)
        if not args.no_churn:
            rows += after_churn(Path(folder), base, queries, read_neighbors(args.data / "truth.bin"), metric)
    print(f"## {title(args.data)}\n\n{THREADS} threads of {machine()}.\n\n{markdown_table(['Measure', 'Value'], rows)}")


if __name__ == "__main__":
    main()

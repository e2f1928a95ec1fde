#!/usr/bin/env python3
"""Compare an index of many segments with one of a single segment, at equal lists, probes and re-ranking."""

import argparse
import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import insitu
from engines import THREADS
from formats import read_neighbors, read_vectors, recall
from measure import machine, markdown_table, queries_per_second, title

K = 10
ROUNDS = 7
BATCHES = (1, 8, 2048)
SETTINGS: dict[str, dict[str, Any]] = {
    "32 probes, 50 re-ranked": {"probes": 32, "rerank": 50},
    "32 probes": {"probes": 32, "mode": "pq"},
    "The default target": {},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("--memory", type=int, default=96, help="the limit, in MiB, that makes many segments")
    arguments = parser.parse_args()
    data, table = arguments.data, []
    base, queries = read_vectors(data / "base"), np.array(read_vectors(data / "query"))
    metric: Any = (data / "metric").read_text().strip()
    truth = read_neighbors(data / "truth.bin")
    with tempfile.TemporaryDirectory(dir=data) as folder:
        many = insitu.build(Path(folder) / "many", base, metric, threads=THREADS, memory=arguments.memory << 20)
        few = insitu.build(Path(folder) / "few", base, metric, threads=THREADS, lists=many.info()["lists"])
        for name, options in SETTINGS.items():
            searches = [partial(index.search, k=K, **options) for index in (many, few)]
            cells = [name, ", ".join(f"{recall(search(queries)[0], truth, K):.3f}" for search in searches)]
            for batch in BATCHES:
                rounds = [[queries_per_second(search, queries, batch) for search in searches] for _ in range(ROUNDS)]
                cells.append(f"{statistics.median(a / b for a, b in rounds):.2f}")
            table.append(cells)
        counts = " over that with ".join(str(index.info()["segments"]) for index in (many, few))
    print(f"## {title(data)}\n\n{THREADS} threads of {machine()}. The speed with {counts}, in segments.\n")
    print(markdown_table(["Setting", "Recall@10 of each", *(f"Batch {batch:,}" for batch in BATCHES)], table))


if __name__ == "__main__":
    main()

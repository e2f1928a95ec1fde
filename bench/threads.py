#!/usr/bin/env python3
"""Count how evenly searches spread over many threads, and how often concurrent searches block. It times nothing.

The counters are the kernel's, so this runs on Linux only. It may use more threads than the machine has cores. A thread
that loses its core while it holds a lock then makes the others block, which exposes a shared lock.
"""

import argparse
import json
import resource
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import insitu
from formats import Array, find_vectors, read_vectors
from measure import machine, markdown_table, queries_per_second, title


def search_threads_cpu() -> Array:
    """The nanoseconds for which each thread of the search pool has run."""
    names = {task: (task / "comm").read_text().strip() for task in sorted(Path("/proc/self/task").iterdir())}
    pool = [task for task, name in names.items() if name.removeprefix("insitu-").isdigit()]
    return np.array([int((task / "schedstat").read_text().split()[0]) for task in pool])


def spread(search: Callable[[Array], object], queries: Array, batch: int) -> str:
    before = search_threads_cpu()
    queries_per_second(search, queries, batch, 3)
    spent = search_threads_cpu() - before
    return (
        f"{np.count_nonzero(spent)} threads, from {spent.min() / spent.mean():.2f} to {spent.max() / spent.mean():.2f}"
    )


def blocking(bench: list[str]) -> str:
    """Runs the command `bench` briefly and then for longer. The difference leaves out its start and its end."""

    def run(seconds: int) -> Array:
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_nvcsw
        rate = json.loads(subprocess.check_output([*bench, "--seconds", str(seconds), "--json"]))[0]["qps"]
        return np.array([resource.getrusage(resource.RUSAGE_CHILDREN).ru_nvcsw - before, rate * seconds])

    blocked, searches = run(6) - run(1)
    return f"{blocked:,.0f} in {searches:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("--threads", type=int, default=16)
    parser.add_argument("--insitu", default="insitu", help="the command to run concurrent searches with")
    args = parser.parse_args()
    queries, threads = np.array(read_vectors(args.data / "query")), str(args.threads)
    with tempfile.TemporaryDirectory(dir=args.data) as scratch:
        path, metric = f"{scratch}/index", (args.data / "metric").read_text().strip()
        subprocess.run([args.insitu, "build", find_vectors(args.data / "base"), path, "--metric", metric], check=True)
        with insitu.open(path, args.threads, read_only=True) as index:
            index.search(queries)
            whole = partial(index.search, mode="pq", probes=index.info()["lists"])
            usual = partial(index.search, mode="auto")
            cases = [("batches of 2,048", usual, 2048), ("batches of 64", usual, 64)]
            cases.append(("single queries that probe every list", whole, 1))
            rows = [[f"CPU time over the mean, {name}", spread(search, queries, size)] for name, search, size in cases]
        bench = [args.insitu, "bench", path, str(find_vectors(args.data / "query")), "--rows", "256", "--batch", "1"]
        bench += [
            "--truth",
            str(args.data / "truth.bin"),
            "--recall",
            "0.95",
            "--threads",
            threads,
            "--clients",
            threads,
        ]
        rows.append([f"Times that a thread blocked, in searches by {threads} callers", blocking(bench)])
    print(f"## {title(args.data)}\n\n{threads} threads on {machine()}.\n\n{markdown_table(['Counter', 'Value'], rows)}")


if __name__ == "__main__":
    main()

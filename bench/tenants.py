#!/usr/bin/env python3
"""Measure many tenants: a different selective filter for each query, attribute indexing, and a server of many indexes."""

import argparse
import itertools
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import insitu
from engines import THREADS
from formats import Array, read_vectors
from measure import machine, markdown_table, queries_per_second, title
from nodes import started

TENANT_ROWS = 200
ROUNDS = 5
INDEX_COUNTS = (500, 5000)
Search = Callable[[Array], object]


def attributes(ids: range, tenants: int) -> list[dict[str, Any]]:
    return [{"tenant": f"tenant-{id % tenants}", "year": 2000 + id // tenants % 4} for id in ids]


def by_tenant(index: insitu.Index, tenants: int, more: dict[str, Any]) -> Search:
    """A search whose every call is for the next tenant, so that no filter is found in the cache."""
    clauses = itertools.cycle([{"tenant": f"tenant-{tenant}"} | more for tenant in range(tenants)])
    return lambda query: index.search(query, filter=next(clauses))


def filters(folder: Path, base: Array, queries: Array, metric: Any) -> str:
    """Microseconds for one query, on a tenth of the rows and on all, before and after 10% more are written."""
    sizes, indexes, builds = (len(base) // 10, len(base)), [], []
    for rows in sizes:
        given, times = attributes(range(rows), rows // TENANT_ROWS), []
        for each in (None, given):
            start = time.perf_counter()
            index = insitu.build(
                folder / str(rows), base[:rows], metric, attributes=each, threads=THREADS, overwrite=True
            )
            times.append(time.perf_counter() - start)
        indexes.append(index)
        builds.append(f"{times[0]:.1f}, {times[1]:.1f}")
    table = [["Build without attributes and with, s", *builds]]
    for state in ("", ", with 10% of the rows overwritten"):
        searches: dict[str, list[Search]] = {
            "No filter": [index.search for index in indexes],
            "A tenant": [by_tenant(index, len(index) // TENANT_ROWS, {}) for index in indexes],
            "A tenant and a year": [by_tenant(index, len(index) // TENANT_ROWS, {"year": 2001}) for index in indexes],
        }
        every = [search for each in searches.values() for search in each]
        rounds = [[1e6 / queries_per_second(search, queries, 1) for search in every] for _ in range(ROUNDS)]
        medians = iter(statistics.median(times) for times in zip(*rounds, strict=True))
        table += [[f"{name}{state}, µs", *(f"{next(medians):.0f}" for _ in sizes)] for name in searches]
        for index, rows in zip(indexes, sizes, strict=True) if not state else ():
            for ids in (range(first, first + rows // 100) for first in range(0, rows // 10, rows // 100)):
                index.upsert(ids, base[ids], attributes(ids, rows // TENANT_ROWS))
    return markdown_table(["Measure", *(f"{rows:,} rows" for rows in sizes)], table)


def many_indexes(folder: Path, base: Array, metric: Any, command: str) -> str:
    """One server's resources after it has searched and written each of many small indexes."""
    insitu.build(folder / "small", base[:TENANT_ROWS], metric).close()
    table = []
    for count in INDEX_COUNTS:
        data = folder / f"indexes-{count}"
        for number in range(count):
            shutil.copytree(folder / "small", data / f"tenant-{number}")
        with started(command, "serve", data, "--listen", "127.0.0.1:0", "--threads", THREADS) as server:
            times = []
            for number in range(count):
                start = time.perf_counter()
                with insitu.connect(f"{server.url}/tenant-{number}") as index:
                    index.search(base[number])
                    times.append(time.perf_counter() - start)
                    index.upsert([TENANT_ROWS], base[[number]])
            files, threads = (len(os.listdir(f"/proc/{server.pid}/{kind}")) for kind in ("fd", "task"))
            memory = server.anonymous_mib()
        table.append([f"{count:,}", str(files), str(threads), str(memory), f"{1e3 * np.median(times):.1f}"])
    return markdown_table(["Indexes", "Open files", "Threads", "MiB", "Connect, open and search, ms"], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("--insitu", default="insitu", help="the command to serve with")
    arguments = parser.parse_args()
    data = arguments.data
    base, queries = np.array(read_vectors(data / "base")), np.array(read_vectors(data / "query"))
    metric = (data / "metric").read_text().strip()
    print(f"## {title(data)}\n\n{THREADS} threads of {machine()}. A tenant has {TENANT_ROWS} rows.\n")
    with tempfile.TemporaryDirectory(dir=data) as folder:
        print(filters(Path(folder), base, queries, metric), flush=True)
        print("\n" + many_indexes(Path(folder), base, metric, arguments.insitu))


if __name__ == "__main__":
    main()

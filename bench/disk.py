#!/usr/bin/env python3
"""Race search from disk against DiskANN's SSD index, at equal memory and recall@10 of 0.95.

Both engines read with direct I/O, and the files are dropped from the system's page cache first. Each setting is warmed
up on one half of the queries and measured once on the other, so no measured query has been seen before. DiskANN is
reported with as many threads as insitu is given, and with more, which wait for the disk in turns. diskannpy needs
an old NumPy, so it runs in its own virtual environment:

    python3 -m venv /tmp/diskann && /tmp/diskann/bin/pip install diskannpy==0.7.0
    bench/disk.py DATA/minilm-400k --diskann-python /tmp/diskann/bin/python
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from formats import Array, read_neighbors, read_vectors, recall
from measure import folder_bytes, machine, markdown_table, title

K, RECALL = 10, 0.95
TARGETS = (0.7, 0.8, 0.85, 0.88, 0.9, 0.92, 0.95, 0.97, 0.99)
COMPLEXITIES = (10, 14, 18, 22, 24, 26, 28, 32, 36, 40, 48, 64, 96, 128, 192, 256, 512)
BEAM_WIDTHS = (2, 4, 8, 16)
THREAD_FACTORS = (1, 4)
DEGREE, BUILD_COMPLEXITY, SECTOR_BYTES = 64, 100, 4096

Search = Callable[[Array], Array]


@dataclass
class Trial:
    """Reads and bytes are for one query."""

    threads: int
    setting: str
    recall: float
    queries_per_second: float
    reads: float
    read_bytes: float
    resident_bytes: int


def proc_number(file: str, name: str) -> int:
    return int(re.findall(rf"^{name}:\s*(\d+)", Path("/proc/self", file).read_text(), re.MULTILINE)[0])


def drop_from_page_cache(folder: Path) -> None:
    for path in folder.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class Race:
    """One engine's part, in a process of its own. It builds its index if that is not there, and otherwise measures it."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.folder = arguments, arguments.folder / arguments.engine
        self.metric = (arguments.data / "metric").read_text().strip()
        self.truth = read_neighbors(arguments.data / "truth.bin")
        self.queries = self.read("query")

    def read(self, name: str) -> Array:
        rows = np.array(read_vectors(self.arguments.data / name))
        if self.arguments.engine == "diskann" and self.metric == "cosine":
            # Its SSD index has no cosine, and unit vectors give the same order under L2.
            return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True), np.float32)
        return rows

    def trial(
        self, setting: tuple[int, str], search: Search, reads: Callable[[], float], resident_before: int
    ) -> Trial:
        half = len(self.queries) // 2
        search(self.queries[half:])
        reads_before, bytes_before, start = reads(), proc_number("io", "read_bytes"), time.perf_counter()
        found = search(self.queries[:half])
        seconds, read_bytes = time.perf_counter() - start, proc_number("io", "read_bytes") - bytes_before
        resident = 1024 * proc_number("status", "VmRSS") - resident_before
        per_query = ((reads() - reads_before) / half, read_bytes / half)
        return Trial(*setting, recall(found, self.truth, K), half / seconds, *per_query, resident)

    def insitu(self) -> Iterator[Trial]:
        import insitu

        if not self.folder.exists():
            insitu.build(self.folder, self.read("base"), self.metric, device="cpu").close()
            return
        resident = 1024 * proc_number("status", "VmRSS")

        def at(target: float) -> Trial:
            # A new handle has an empty cache.
            with insitu.open(self.folder, self.arguments.threads, device="cpu", cache=self.arguments.memory) as index:
                return self.trial(
                    (self.arguments.threads, f"target {target}"),
                    lambda queries: index.search(queries, K, target)[0],
                    lambda: index.info()["disk_reads"],
                    resident,
                )

        yield from islice((trial for trial in map(at, TARGETS) if trial.recall >= RECALL), 1)

    def diskann(self) -> Iterator[Trial]:
        import diskannpy

        count, dim = read_vectors(self.arguments.data / "base").shape
        memory, threads, code_share = self.arguments.memory, self.arguments.threads, self.arguments.code_share
        if not self.folder.exists():
            self.folder.mkdir()
            metric, code_gib = "mips" if self.metric == "ip" else "l2", code_share * memory / 2**30
            diskannpy.build_disk_index(
                self.read("base"), metric, str(self.folder), BUILD_COMPLEXITY, DEGREE, code_gib, 16, 0
            )
            return
        # The memory that its PQ codes leave caches graph nodes.
        node_bytes = dim * self.queries.itemsize + 4 * (DEGREE + 1)
        nodes = min(count, (memory - (self.folder / "ann_pq_compressed.bin").stat().st_size) // node_bytes)
        resident, read_size = 1024 * proc_number("status", "VmRSS"), -(-node_bytes // SECTOR_BYTES) * SECTOR_BYTES
        index = diskannpy.StaticDiskIndex(str(self.folder), max(THREAD_FACTORS) * threads, nodes)

        def at(threads: int, beam_width: int, complexity: int) -> Trial:
            return self.trial(
                (threads, f"beam {beam_width}, list {complexity}"),
                lambda queries: index.batch_search(queries, K, complexity, threads, beam_width).identifiers,
                lambda: proc_number("io", "read_bytes") / read_size,
                resident,
            )

        for beam_width in BEAM_WIDTHS:
            reaching = (
                size for size in COMPLEXITIES if at(max(THREAD_FACTORS) * threads, beam_width, size).recall >= RECALL
            )
            if complexity := next(reaching, None):
                yield from (at(factor * threads, beam_width, complexity) for factor in THREAD_FACTORS)


def run_engine(engine: str, python: str, folder: Path, memory: int = 0) -> list[Trial]:
    words = [*sys.argv, "--engine", engine, "--folder", str(folder), "--memory", str(memory)]
    # DiskANN logs to the standard output.
    subprocess.run([python, *words], check=True, stdout=subprocess.DEVNULL)
    drop_from_page_cache(folder / engine)
    return [Trial(**trial) for trial in json.loads((folder / "trials.json").read_text())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="one data set's folder; the indexes are built in it")
    parser.add_argument("--diskann-python", required=True, help="a Python interpreter that has diskannpy")
    parser.add_argument("--share", type=float, default=0.1, help="the memory, as a share of the size of insitu's index")
    parser.add_argument("--code-share", type=float, default=0.4, help="the share of it for DiskANN's PQ codes")
    parser.add_argument("--keep", action="store_true", help="use the last run's DiskANN index, which is slow to build")
    parser.add_argument(
        "--threads", type=int, default=os.cpu_count(), help="the threads that each engine searches with"
    )
    for name, kind in (("--engine", str), ("--folder", Path), ("--memory", int)):
        parser.add_argument(name, type=kind, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.engine:
        measured = [asdict(trial) for trial in getattr(Race(arguments), arguments.engine)()]
        (arguments.folder / "trials.json").write_text(json.dumps(measured))
        return
    table, folder = [], arguments.data / "indexes/disk"
    shutil.rmtree(folder / "insitu" if arguments.keep else folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    run_engine("insitu", sys.executable, folder)
    memory = int(arguments.share * folder_bytes(folder / "insitu"))
    if not (folder / "diskann").exists():
        run_engine("diskann", arguments.diskann_python, folder, memory)
    for engine, python in (("insitu", sys.executable), ("diskann", arguments.diskann_python)):
        if not (trials := run_engine(engine, python, folder, memory)):
            raise SystemExit(f"{engine} did not reach a recall of {RECALL} at any setting")
        for threads in sorted({trial.threads for trial in trials}):
            best = max(
                (trial for trial in trials if trial.threads == threads), key=lambda trial: trial.queries_per_second
            )
            cells = f"{best.recall:.3f} {best.queries_per_second:,.0f} {best.reads:.1f} {best.read_bytes / 1024:,.0f}"
            name = f"{engine}, {threads} threads, {best.setting}"
            table.append([name, *cells.split(), f"{best.resident_bytes / 2**20:.1f}"])
    print(f"## {title(arguments.data)}\n\n{machine()}, in {memory / 2**20:.1f} MiB.\n")
    header = ["Engine", "Recall@10", "Queries a second", "Reads a query", "KiB a query", "Resident MiB"]
    print(markdown_table(header, table))


if __name__ == "__main__":
    main()

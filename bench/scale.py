#!/usr/bin/env python3
"""Measure one large build, further upserts, and searches: time, memory, size, open time, speed and recall.

Flags after `--` go to `insitu build`, as in: scale.py DATA/NAME -- --lists 131072 --memory 4GiB
"""

import argparse
import importlib.util
import json
import re
import shutil
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from formats import find_vectors, read_neighbors, read_vectors, recall
from measure import folder_bytes, machine, markdown_table, queries_per_second, title

POLL_INTERVAL_SECONDS = 0.02
UPSERT_ROWS = 10_000


def memory_kib(pid: int) -> dict[str, int]:
    status = Path(f"/proc/{pid}/status").read_text()
    return {name: int(kib) for name, kib in re.findall(r"^(\w+):\s+(\d+) kB", status, re.MULTILINE)}


def build(command: list[str]) -> dict[str, float]:
    """Run the build, and return its time and peak memory.

    RssAnon is the memory that the build allocated. Total RSS adds mapped files, which the kernel can evict.
    """
    anonymous = total = 0
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=sys.stderr) as child:
        while child.poll() is None:
            memory = memory_kib(child.pid)
            anonymous, total = max(anonymous, memory.get("RssAnon", 0)), max(total, memory.get("VmHWM", 0))
            time.sleep(POLL_INTERVAL_SECONDS)
    seconds = time.perf_counter() - start
    if child.returncode:
        raise SystemExit(
            f"insitu build ended with status {child.returncode}, at a peak RssAnon of {anonymous >> 10} MiB"
        )
    return {"build_s": round(seconds, 2), "peak_anon_mib": anonymous >> 10, "peak_rss_mib": total >> 10}


def ingest(args: argparse.Namespace) -> dict[str, float]:
    """Upsert the last rows of the base, which the build left out, and compact."""
    import insitu

    base, longest = read_vectors(args.data / "base"), 0.0
    start = time.perf_counter()
    with insitu.open(args.index, threads=args.threads) as index:
        for first in range(len(base) - args.ingest, len(base), UPSERT_ROWS):
            vectors = np.array(base[first : first + UPSERT_ROWS])
            began = time.perf_counter()
            index.upsert(np.arange(first, first + len(vectors)), vectors)
            longest = max(longest, time.perf_counter() - began)
        written = time.perf_counter()
        index.compact()
    times = {"ingest_s": written - start, "longest_write_s": longest, "compact_s": time.perf_counter() - written}
    return {name: round(seconds, 2) for name, seconds in times.items()}


def search(args: argparse.Namespace) -> tuple[float, list[dict[str, Any]]]:
    """Return the milliseconds to open the index, and a row of results for each recall target.

    The first pass over the queries is reported separately, because it may read from disk.
    """
    import insitu

    queries, truth = read_vectors(args.data / "query").copy(), read_neighbors(args.data / "truth.bin")
    batches = dict.fromkeys(min(batch, len(queries)) for batch in args.batches)
    rows = []
    start = time.perf_counter()
    with insitu.open(args.index, threads=args.threads, cache=args.cache and args.cache << 20) as index:
        open_ms = 1000 * (time.perf_counter() - start)
        for target in args.recalls:
            run = partial(index.search, k=args.k, recall=target)
            start = time.perf_counter()
            ids = run(queries)[0]
            first_pass = round(len(queries) / (time.perf_counter() - start))
            qps = {
                b: round(statistics.median(queries_per_second(run, queries, b, 1) for _ in range(3))) for b in batches
            }
            rows.append({"target": target, "recall": recall(ids, truth, args.k), "first_pass": first_pass, "qps": qps})
    return round(open_ms, 2), rows


def markdown(report: dict[str, Any]) -> str:
    names = {
        "build_s": "Build, s",
        "peak_anon_mib": "Peak anonymous memory, MiB",
        "peak_rss_mib": "Peak RSS with mapped files, MiB",
        "ingest_s": "Upserts, s",
        "longest_write_s": "The longest of those, s",
        "compact_s": "The compaction after them, s",
        "index_mib": "Index, MiB",
        "size_ratio": "Index / raw vectors",
        "open_ms": "Open, ms",
    }
    costs = [[name, f"{report[key]:,}"] for key, name in names.items() if key in report]
    header = ["Target", f"Recall@{report['k']}", "First pass", *(f"Batch {b:,}" for b in report["searches"][0]["qps"])]
    speeds = [
        [str(row["target"]), f"{row['recall']:.3f}", *(f"{v:,}" for v in (row["first_pass"], *row["qps"].values()))]
        for row in report["searches"]
    ]
    flags = f" Built with `{' '.join(report['flags'])}`." if report["flags"] else ""
    return "\n\n".join(
        [
            f"## {report['data']}",
            f"{report['threads']} threads of {report['machine']}.{flags}",
            markdown_table(["Measure", "Value"], costs),
            "Queries a second:",
            markdown_table(header, speeds),
        ]
    )


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("--insitu", default="insitu", help="the command to build with")
    parser.add_argument("--keep", action="store_true", help="search the last run's index instead of replacing it")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--ingest", type=int, default=0, help="build without this many last rows, and then upsert them")
    parser.add_argument("--cache", type=int, help="search from disk, with a cache of this many MiB")
    parser.add_argument("-k", type=int, default=10)
    parser.add_argument("--recalls", nargs="+", type=float, default=[0.9, 0.95, 0.99])
    parser.add_argument("--batches", nargs="+", type=int, default=[1, 8, 2048])
    parser.add_argument("--json", type=Path, help="write the results here too")
    argv = sys.argv[1:]
    split = argv.index("--") if "--" in argv else len(argv)
    args = parser.parse_args(argv[:split])
    args.flags, args.index = argv[split + 1 :], args.data / "indexes/scale/index"
    # All of this is checked now, because the build may take an hour.
    if not (args.data / "metric").exists():
        parser.error(f"{args.data} is not a finished data set; make it with bench/datasets.py")
    if not importlib.util.find_spec("insitu"):
        parser.error("the module insitu is missing; run `pip install .`")
    if not args.keep and not shutil.which(args.insitu):
        parser.error(f"there is no command {args.insitu}; pass --insitu target/release/insitu")
    if args.keep and (args.flags or not args.index.with_name("notes.json").exists()):
        parser.error("--keep needs the index of an earlier run, and takes no build flags")
    if not 0 <= args.ingest < len(read_vectors(args.data / "base")):
        parser.error("--ingest must be less than the number of rows")
    if not 1 <= args.k <= (depth := read_neighbors(args.data / "truth.bin")[0].shape[1]):
        parser.error(f"-k must be from 1 to {depth}, the number of neighbors in truth.bin")
    if not all(0 < target <= 1 for target in args.recalls) or min(args.batches) < 1:
        parser.error("recalls must be above 0 and at most 1, and batches at least 1")
    return args


def main() -> None:
    args = parse_arguments()
    base, build_record = find_vectors(args.data / "base"), args.index.with_name("notes.json")
    if not args.keep:
        shutil.rmtree(build_record.parent, ignore_errors=True)
        build_record.parent.mkdir(parents=True)
        command = [args.insitu, "build", str(base), str(args.index), "--threads", str(args.threads)]
        command += ["--metric", (args.data / "metric").read_text().strip(), *args.flags]
        command += ["--rows", str(len(read_vectors(args.data / "base")) - args.ingest)]
        measured = build(command) | (ingest(args) if args.ingest else {})
        build_record.write_text(json.dumps({"flags": args.flags, "build_threads": args.threads} | measured))
    size = folder_bytes(args.index)
    report = {"data": title(args.data), "machine": machine(), "threads": args.threads, "k": args.k}
    report |= json.loads(build_record.read_text())
    report |= {"index_mib": size >> 20, "size_ratio": round(size / base.stat().st_size, 3)}
    report["open_ms"], report["searches"] = search(args)
    print(markdown(report))
    if args.json:
        args.json.write_text(json.dumps(report, indent=1) + "\n")


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""Check the recall promise on generated workloads: mean recall is at least the target less 0.02.

Each seed gives data, a history of writes, some sets of queries and a filter. A case is one set of queries at one k, target
and mode, before or after a compaction. A seed with a case that falls short is run again with more queries, to tell a
shortfall from chance. The exit status is 1 if one remains.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import insitu
from measure import markdown_table
from nodes import started, started_etcd
from workloads import Array, Workload, distances, generate

TARGETS, KS, TOLERANCE = (0.8, 0.95, 0.99), (1, 10, 100), 0.02
MODES = ("flat", "pq")
UPSERT_ROWS = 500
CONFIRMING_FACTOR = 5

# Takes the folder of a built index, and returns a handle that writes and searches it.
Deploy = Callable[[Path], insitu.Index]


@dataclass
class Case:
    name: str
    k: int
    target: float
    recall: float
    verified: float

    @property
    def is_short(self) -> bool:
        return self.recall < self.target - TOLERANCE


def load(workload: Workload, folder: Path, deploy: Deploy) -> insitu.Index:
    """Builds the workload's index in `folder`, and applies its history through the handle that `deploy` gives."""
    rows, built, options = workload.rows, workload.built, workload.build_options
    attributes = [{name: bool(mask[row]) for name, mask in workload.filters.items()} for row in range(len(rows))]
    metric: Any = workload.metric
    codes = {key: value for key, value in options.items() if key == "codes"}
    if built:
        insitu.build(
            folder, rows[:built], attributes=attributes[:built], device="cpu", metric=metric, **options
        ).close()
    else:
        insitu.create(folder, rows.shape[1], metric=metric, **codes).close()
    index = deploy(folder)
    for first in range(built, len(rows), UPSERT_ROWS):
        part = slice(first, first + UPSERT_ROWS)
        index.upsert(np.arange(len(rows))[part], rows[part], attributes[part])
    index.delete(np.flatnonzero(~workload.live))
    return index


def measure(
    workload: Workload, index: insitu.Index, ks: tuple[int, ...] = KS, modes: tuple[str, ...] = MODES
) -> Iterator[Case]:
    """Every case of `workload`, on an index that holds it."""
    searches: list[tuple[str, Array, str | None]] = [
        (kind, queries, None) for kind, queries in workload.queries.items()
    ]
    searches += [(f"filter {name}", workload.queries["ordinary"], name) for name in workload.filters]
    rows, truths = workload.rows.astype(np.float64), []
    for _, queries, name in searches:
        wanted = np.flatnonzero(workload.live & (workload.filters[name] if name else True))
        parts = (
            distances(part.astype(np.float64), rows[wanted], workload.metric)
            for part in np.array_split(queries, len(queries) // 200 + 1)
        )
        deepest = min(max(ks), len(wanted))
        truths.append(
            np.vstack([np.sort(np.partition(part, deepest - 1, axis=1)[:, :deepest], axis=1) for part in parts])
        )
    for stage in ("as written", "compacted"):
        info = index.info()
        if stage == "compacted" and info["delta"] + info["tombstones"] == 0:
            return
        if stage == "compacted":
            index.compact()
        usable = [mode for mode in modes if mode != "pq" or info["codes"] != "none"]
        for ((kind, queries, name), truth), k, target, mode in itertools.product(
            zip(searches, truths, strict=True), ks, TARGETS, usable
        ):
            if truth.shape[1] >= k:
                options: dict[str, Any] = {"mode": mode, "filter": {name: True} if name else None}
                _, found, explained = index.search(queries, k, target, explain=True, **options)
                # Distances are `f32`, and any row that ties with the k-th counts.
                recall = float((found <= np.nextafter(truth[:, k - 1 : k].astype(np.float32), np.inf)).mean())
                verified = float(np.mean([one["rows_verified"] for one in explained]))
                yield Case(f"{workload.name}, {kind}, {stage}, {mode}", k, target, recall, verified)


def measure_seed(seed: int, folder: Path, deploy: Deploy, queries: int = 300, **options: Any) -> list[Case]:
    """Every case of the workload of `seed`. If one falls short, all are measured again with more queries."""
    whole = generate(seed, CONFIRMING_FACTOR * queries)
    for count in (queries, CONFIRMING_FACTOR * queries):
        workload = whole.with_first_queries(count)
        with load(workload, folder / f"index-{seed}-{count}", deploy) as index:
            cases = list(measure(workload, index, **options))
        if not any(case.is_short for case in cases):
            break
    return cases


def deployment(where: str, command: str, folder: Path, running: ExitStack) -> Deploy:
    """Starts the processes that `where` needs. No audit runs, so nothing corrects a shortfall."""

    def node(*words: object) -> str:
        return running.enter_context(started(command, *words, "--listen", "127.0.0.1:0")).url

    if where in ("embedded", "cuda"):
        return lambda path: insitu.open(path, device="cuda" if where == "cuda" else "cpu")
    if where == "served":
        url = node("serve", folder, "--audit-share", 0)
        return lambda path: insitu.connect(f"{url}/{path.name}")
    flags = ["--etcd", running.enter_context(started_etcd(folder / "etcd")).url, "--store", str(folder / "store")]
    for number in range(3):
        node("cluster", "shard", "--cache", folder / f"shard-{number}", *flags)
    url = node("cluster", "coordinator", "--audit-share", 0, "--cache", folder / "coordinator", *flags)

    def publish(path: Path) -> insitu.Index:
        words = [command, "cluster", "publish", str(path), "--name", path.name, "--replicas", "1", *flags]
        subprocess.run(words, check=True, capture_output=True)
        return insitu.connect(f"{url}/{path.name}")

    return publish


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed; the model was fitted on those below 576")
    parser.add_argument("count", type=int, help="how many seeds; 24 cover every metric and history")
    parser.add_argument("--where", choices=["embedded", "served", "sharded", "cuda"], default="embedded")
    parser.add_argument("--queries", type=int, default=300, help="queries in a set")
    parser.add_argument("--insitu", default="insitu", help="the command to serve with")
    args = parser.parse_args()
    cases: list[Case] = []
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as running:
        deploy, modes = (
            deployment(args.where, args.insitu, Path(scratch), running),
            ("pq",) if args.where == "cuda" else MODES,
        )
        for seed in range(args.first, args.first + args.count):
            own = measure_seed(seed, Path(scratch), deploy, args.queries, modes=modes)
            for case in (case for case in own if case.is_short):
                print(f"{case.name}, k={case.k}: {case.recall:.3f} at a target of {case.target}", flush=True)
            cases += own
    table = []
    for target, k in itertools.product(TARGETS, KS):
        some = [case for case in cases if (case.target, case.k) == (target, k)]
        recalls = np.quantile([case.recall for case in some], [0.5, 0.01, 0])
        short = sum(case.is_short for case in some)
        table.append([f"{target}, k = {k}", str(len(some)), *(f"{recall:.3f}" for recall in recalls), str(short)])
    print(markdown_table(["Target", "Cases", "Median recall", "1st percentile", "Lowest", "Short"], table))
    sys.exit(any(case.is_short for case in cases))


if __name__ == "__main__":
    main()

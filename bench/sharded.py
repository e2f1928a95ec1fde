#!/usr/bin/env python3
"""Measure what two shards cost over one server: CPU for a query at batch 256, and bytes between the nodes."""

import argparse
import re
import statistics
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import insitu
from engines import THREADS
from formats import Array, find_vectors, read_neighbors, read_vectors, recall
from measure import machine, markdown_table, title
from nodes import Node, started, started_etcd

BATCH = 256
ROUNDS = 7


def search_all(index: insitu.Index, queries: Array, probes: int | None = None) -> Array:
    return np.vstack(
        [index.search(queries[first : first + BATCH], probes=probes)[0] for first in range(0, len(queries), BATCH)]
    )


def cpu_us(index: insitu.Index, nodes: list[Node], queries: Array) -> float:
    """The microseconds of CPU that `nodes` together spend on one query."""
    before = sum(node.cpu_seconds() for node in nodes)
    for _ in range(3):
        search_all(index, queries)
    return 1e6 * (sum(node.cpu_seconds() for node in nodes) - before) / (3 * len(queries))


def shard_bytes(shards: list[Node]) -> int:
    """The bytes sent and received so far on the shards' connections with the coordinator, as `ss` reports them."""
    ports = " or ".join(f"sport = :{shard.url.rsplit(':', 1)[1]}" for shard in shards)
    report = subprocess.check_output(["ss", "--tcp", "--info", "--numeric", ports], text=True)
    return sum(map(int, re.findall(r"bytes_(?:sent|received):(\d+)", report)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("--insitu", default="insitu", help="the command to serve with")
    args = parser.parse_args()
    queries, truth = np.array(read_vectors(args.data / "query")), read_neighbors(args.data / "truth.bin")
    with tempfile.TemporaryDirectory(dir=args.data) as scratch, ExitStack() as running:
        folder = Path(scratch)
        etcd = running.enter_context(started_etcd(folder / "etcd"))
        cluster_flags, node_flags = (
            ["--etcd", etcd.url, "--store", str(folder / "store")],
            ["--listen", "127.0.0.1:0", "--threads", THREADS],
        )

        def node(*argv: object) -> Node:
            return running.enter_context(started(args.insitu, *argv, *node_flags))

        shards = [node("cluster", "shard", "--cache", folder / f"shard-{number}", *cluster_flags) for number in (1, 2)]
        coordinator = node("cluster", "coordinator", "--audit-share", 0, *cluster_flags)
        rows = len(read_vectors(args.data / "base"))
        # Both indexes have the same number of lists, which shows whether traffic depends on the length of a list.
        for name, count in (("whole", rows), ("tenth", rows // 10)):
            argv: list[object] = [
                "build",
                find_vectors(args.data / "base"),
                folder / name,
                "--rows",
                count,
                "--lists",
                int(12 * rows**0.5),
            ]
            subprocess.run(
                [args.insitu, *map(str, argv), "--metric", (args.data / "metric").read_text().strip()], check=True
            )
            subprocess.run(
                [args.insitu, "cluster", "publish", folder / name, "--name", name, "--replicas", "1", *cluster_flags],
                check=True,
            )
        server = node("serve", folder / "whole", "--audit-share", 0)
        alone, whole, tenth = map(
            insitu.connect, (f"{server.url}/whole", f"{coordinator.url}/whole", f"{coordinator.url}/tenth")
        )

        table = [
            [
                "Recall@10, one server and two shards",
                ", ".join(f"{recall(search_all(index, queries), truth, 10):.4f}" for index in (alone, whole)),
            ]
        ]
        pairs = [
            (cpu_us(alone, [server], queries), cpu_us(whole, [etcd, coordinator, *shards], queries))
            for _ in range(ROUNDS)
        ]
        one, two = map(statistics.median, zip(*pairs, strict=True))
        ratio = statistics.median(pair[1] / pair[0] for pair in pairs)
        table.append(["CPU a query in µs, with etcd's and the coordinator's", f"{one:.1f}, {two:.1f}: {ratio:.2f}x"])
        for label, index in (("a tenth of the vectors", tenth), ("all the vectors", whole)):
            before = shard_bytes(shards)
            search_all(index, queries, 48)
            table.append(
                [f"Bytes a query at 48 probes, with {label}", f"{(shard_bytes(shards) - before) / len(queries):,.0f}"]
            )
    print(
        f"## {title(args.data)}\n\n{THREADS} threads of {machine()}.\n\n{markdown_table(['Measure', 'Value'], table)}"
    )


if __name__ == "__main__":
    main()

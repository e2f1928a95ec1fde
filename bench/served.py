#!/usr/bin/env python3
"""Measure the server: against the embedded engine, with many clients, and under ten times the load it can take."""

import argparse
import importlib
import json
import multiprocessing
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import grpc
import numpy as np
from grpc_tools import protoc

import insitu
from engines import THREADS
from formats import Array, find_vectors, read_vectors
from measure import machine, markdown_table, queries_per_second, title
from nodes import Node, started

# Queries in each request of the overload test. With large requests, the load generator needs little of the CPU.
OVERLOAD_BATCH = 1024
# The capacity is measured again this long after the overload ends.
RECOVERY_SECONDS = 2


Search = Callable[[Array], object]


def against_embedded(embedded: Search, served: Search, queries: Array) -> list[str]:
    speed = partial(queries_per_second, queries=queries, batch=256)
    pairs = [(speed(served), speed(embedded)) for _ in range(9)]
    share = statistics.median(ours / theirs for ours, theirs in pairs)
    return [
        "Batch 256 over gRPC, queries a second",
        f"{statistics.median(p[0] for p in pairs):,.0f}, {share:.0%} of embedded",
    ]


def answer_each_message(listener: socket.socket) -> None:
    connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while connection.recv(1 << 16):
        connection.send(bytes(128))


def one_client(embedded: Search, served: Search, queries: Array) -> list[list[str]]:
    """What serving adds to a single query, against a bare TCP round trip to another process with the query's bytes."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        multiprocessing.get_context("spawn").Process(target=answer_each_message, args=[listener], daemon=True).start()
        with socket.create_connection(listener.getsockname()) as peer:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

            def round_trip(query: Array) -> bytes:
                peer.sendall(query.data)
                return peer.recv(1 << 16)

            round_trip(queries[:1])
            turns = [
                [1e6 / queries_per_second(f, queries, 1) for f in (round_trip, embedded, served)] for _ in range(9)
            ]
    added = statistics.median((remote - local) / bare for bare, local, remote in turns)
    return [
        ["One client, µs: a round trip, embedded, served", ", ".join(f"{us:.0f}" for us in np.median(turns, axis=0))],
        ["Serving adds, in round trips", f"{added:.1f}"],
    ]


def many_clients(bench: list[str], embedded: Search, queries: Array) -> list[list[str]]:
    """Runs the command `bench` with 64 clients: in closed loops, and in an open loop at half the rate that they reach."""

    def run(*flags: object) -> dict[str, float]:
        return dict(json.loads(subprocess.check_output([*bench, "--clients", "64", "--json", *map(str, flags)]))[0])

    def turn() -> list[float]:
        return [*(run("--batch", batch)["qps"] for batch in (1, 64)), queries_per_second(embedded, queries, 64, 1)]

    single, batched, local = np.median([turn() for _ in range(3)], axis=0)
    half = run("--batch", 1, "--rate", int(single / 2))
    return [
        ["64 clients, single queries a second", f"{single:,.0f}, {single / local:.0%} of embedded at batch 64"],
        ["64 clients with batches of 64, queries a second", f"{batched:,.0f}, {batched / local:.0%} of the same"],
        [f"Open loop at {half['qps']:,.0f} a second: P50 and P99, ms", f"{half['p50_ms']:.2f}, {half['p99_ms']:.2f}"],
    ]


def overload(server: Node, folder: Path, served: insitu.Index, queries: Array, seconds: int) -> list[list[str]]:
    """Offer ten times the server's capacity in an open loop: on a fixed schedule, without waiting for responses."""
    protoc.main(["protoc", f"-I{Path(__file__).parents[1]}/proto/insitu/v1", f"--python_out={folder}", "insitu.proto"])
    sys.path.append(str(folder))
    messages, rows = importlib.import_module("insitu_pb2"), queries[:OVERLOAD_BATCH]
    dtype = {"uint8": "DTYPE_U8", "int8": "DTYPE_I8", "float16": "DTYPE_F16"}.get(rows.dtype.name, "DTYPE_F32")
    request = messages.SearchRequest(
        index="index", queries={"dtype": dtype, "dim": rows.shape[1], "data": rows.tobytes()}
    )
    search = grpc.insecure_channel(server.url.removeprefix("http://")).unary_unary("/insitu.v1.Indexes/Search")
    capacity, body = queries_per_second(served.search, queries, len(rows), 2), request.SerializeToString()
    latencies: dict[str, list[float]] = defaultdict(list)

    def record_latency(sent: float, call: Any) -> None:
        latencies[call.code().name].append(1000 * (time.perf_counter() - sent))

    rate, memory, start = 10 * capacity / len(rows), [], time.perf_counter()
    for number in range(count := int(rate * seconds)):
        time.sleep(max(0, start + number / rate - time.perf_counter()))
        search.future(body).add_done_callback(partial(record_latency, time.perf_counter()))
        if number % (count // 6) == count // 6 - 1:
            memory.append(server.anonymous_mib())
    end = time.perf_counter()
    served.search(queries[:1])
    recovered = time.perf_counter() - end
    time.sleep(max(0, RECOVERY_SECONDS - recovered))
    after = queries_per_second(served.search, queries, len(rows), 2)
    table = [["Load offered, times the capacity", f"{count * len(rows) / (end - start) / capacity:.1f}"]]
    table += [
        [f"Requests with {code}, and their P99 in ms", f"{len(ms):,}, {np.percentile(ms, 99):,.0f}"]
        for code, ms in latencies.items()
    ]
    table.append(["The server's own MiB, at each sixth of the time", ", ".join(map(str, memory))])
    return [
        *table,
        [
            "Afterwards: first answer in ms, share of the capacity 2 s on",
            f"{1000 * recovered:,.0f}, {after / capacity:.0%}",
        ],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("--insitu", default="insitu", help="the command to serve with")
    parser.add_argument("--seconds", type=int, default=60, help="how long the overload lasts")
    parser.add_argument("--recall", type=float, default=0.95, help="the target, except during the overload")
    args = parser.parse_args()
    queries, metric = np.array(read_vectors(args.data / "query")), (args.data / "metric").read_text().strip()
    with tempfile.TemporaryDirectory(dir=args.data) as scratch:
        folder = Path(scratch)
        subprocess.run(
            [args.insitu, "build", find_vectors(args.data / "base"), folder / "index", "--metric", metric], check=True
        )
        with started(args.insitu, "serve", folder / "index", "--listen", "127.0.0.1:0", "--threads", THREADS) as server:
            url = f"{server.url}/index"
            served = insitu.connect(url)
            local, remote = (
                partial(index.search, recall=args.recall) for index in (insitu.open(folder / "index", THREADS), served)
            )
            bench = [args.insitu, "bench", url, str(find_vectors(args.data / "query")), "--rows", "4096"]
            bench += ["--truth", str(args.data / "truth.bin"), "--recall", str(args.recall), "--seconds", "2"]
            rows = [against_embedded(local, remote, queries), *one_client(local, remote, queries)]
            rows += many_clients(bench, local, queries)
            rows.append(["Recall that the server observed", f"{served.info()['observed_recall']:.3f}"])
            rows += overload(server, folder, served, queries, args.seconds)
    print(f"## {title(args.data)}\n\n{THREADS} threads of {machine()}.\n\n{markdown_table(['Measure', 'Value'], rows)}")


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""Measure the server: against the embedded engine, with many clients, and under ten times the load it can take."""

import argparse
import importlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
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


def against_embedded(embedded: insitu.Index, served: insitu.Index, queries: Array) -> list[str]:
    speed = partial(queries_per_second, queries=queries, batch=256)
    pairs = [(speed(served.search), speed(embedded.search)) for _ in range(9)]
    share = statistics.median(ours / theirs for ours, theirs in pairs)
    return [
        "Batch 256 over gRPC, queries a second",
        f"{statistics.median(p[0] for p in pairs):,.0f}, {share:.0%} of embedded",
    ]


def many_clients(command: str, url: str, data: Path) -> list[str]:
    def speed(clients: int) -> float:
        argv = [
            command,
            "bench",
            url,
            str(find_vectors(data / "query")),
            "--truth",
            str(data / "truth.bin"),
            "--rows",
            "2048",
        ]
        argv += ["--batch", "1", "--recall", "0.95", "--seconds", "2", "--clients", str(clients), "--json"]
        return float(json.loads(subprocess.check_output(argv))[0]["qps"])

    one, many = map(statistics.median, zip(*((speed(1), speed(64)) for _ in range(3)), strict=True))
    return ["Single queries a second, from 1 client and from 64", f"{one:,.0f}, {many:,.0f}"]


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
    after = queries_per_second(served.search, queries, len(rows), 2)
    table = [["Load offered, times the capacity", f"{count * len(rows) / (end - start) / capacity:.1f}"]]
    table += [
        [f"Requests with {code}, and their P99 in ms", f"{len(ms):,}, {np.percentile(ms, 99):,.0f}"]
        for code, ms in latencies.items()
    ]
    table.append(["The server's own MiB, at each sixth of the time", ", ".join(map(str, memory))])
    return [
        *table,
        ["Afterwards: first answer in ms, share of the capacity", f"{1000 * recovered:,.0f}, {after / capacity:.0%}"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("--insitu", default="insitu", help="the command to serve with")
    parser.add_argument("--seconds", type=int, default=60, help="how long the overload lasts")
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
            rows = [against_embedded(insitu.open(folder / "index", THREADS), served, queries)]
            rows.append(many_clients(args.insitu, url, args.data))
            rows.append(["Recall that the server observed", f"{served.info()['observed_recall']:.3f}"])
            rows += overload(server, folder, served, queries, args.seconds)
    print(f"## {title(args.data)}\n\n{THREADS} threads of {machine()}.\n\n{markdown_table(['Measure', 'Value'], rows)}")


if __name__ == "__main__":
    main()

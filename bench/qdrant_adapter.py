#!/usr/bin/env python3
"""Measure batched gRPC queries through Qdrant's API against the server's own, on one collection."""

import argparse
import itertools
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import grpc
import numpy as np
from qdrant_client import QdrantClient, models
from qdrant_client import grpc as messages

import insitu
from engines import THREADS
from formats import Array, read_vectors
from measure import machine, markdown_table, title
from nodes import Node, free_url, started

DISTANCES = {"l2": models.Distance.EUCLID, "cosine": models.Distance.COSINE, "ip": models.Distance.DOT}
BATCHES = (16, 256)
K = 10
LOAD_ROWS = 4096


def encoded_request(queries: Array) -> bytes:
    """Requests are encoded beforehand, or Python's protobuf library would be measured and not the server."""
    nearest = [messages.VectorInput(dense=messages.DenseVector(data=query)) for query in queries.tolist()]
    points = [messages.QueryPoints(query=messages.Query(nearest=vector), limit=K) for vector in nearest]
    return bytes(messages.QueryBatchPoints(collection_name="c", query_points=points).SerializeToString())


def measure(server: Node, send: Callable[[int], object], batch: int, seconds: float) -> tuple[float, float]:
    """Queries a second, and the server's CPU microseconds a query. `send` takes the number of a request."""
    start, cpu, numbers = time.perf_counter(), server.cpu_seconds(), itertools.count()
    while time.perf_counter() < start + seconds:
        send(next(numbers))
    queries = next(numbers) * batch
    return queries / (time.perf_counter() - start), 1e6 * (server.cpu_seconds() - cpu) / queries


def compare(server: Node, channel: grpc.Channel, queries: Array, batch: int, seconds: float) -> list[str]:
    index, query_batch = insitu.connect(f"{server.url}/c"), channel.unary_unary("/qdrant.Points/QueryBatch")
    parts = [queries[at : at + batch] for at in range(0, len(queries) - batch + 1, batch)]
    requests = [encoded_request(part) for part in parts]
    answer = messages.QueryBatchResponse.FromString(query_batch(requests[0]))
    found = [[record_id(hit.id.num) for hit in hits.result] for hits in answer.result]
    if found != index.search(parts[0], K)[0].tolist():
        raise SystemExit("the two APIs found different neighbors")
    senders: list[Callable[[int], object]] = [
        lambda number: index.search(parts[number % len(parts)], K),
        lambda number: query_batch(requests[number % len(parts)]),
    ]
    turns = [[measure(server, send, batch, seconds) for send in senders] for _ in range(5)]
    (own_rate, own_cpu), (rate, cpu) = np.median(turns, axis=0)
    share = statistics.median(adapter[0] / own[0] for own, adapter in turns)
    return [str(batch), f"{own_rate:,.0f}", f"{rate:,.0f}", f"{share:.0%}", f"{own_cpu:.0f}", f"{cpu:.0f}"]


def record_id(number: int) -> str:
    return f"#{number:020}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("--insitu", default="insitu", help="the command to serve with")
    parser.add_argument("--seconds", type=float, default=1, help="how long each of the five turns lasts")
    args = parser.parse_args()
    base, metric = read_vectors(args.data / "base"), (args.data / "metric").read_text().strip()
    queries, url = np.array(read_vectors(args.data / "query"), np.float32), free_url()
    address = url.removeprefix("http://")
    flags = ["--listen", "127.0.0.1:0", "--qdrant-listen", address, "--threads", THREADS, "--audit-share", 0]
    with (
        tempfile.TemporaryDirectory(dir=args.data) as folder,
        started(args.insitu, "serve", folder, *flags) as server,
        grpc.insecure_channel(address) as channel,
    ):
        QdrantClient(url).create_collection("c", models.VectorParams(size=base.shape[1], distance=DISTANCES[metric]))
        index = insitu.connect(f"{server.url}/c")
        for at in range(0, len(base), LOAD_ROWS):
            part = np.array(base[at : at + LOAD_ROWS], np.float32)
            index.upsert([record_id(number) for number in range(at, at + len(part))], part)
        index.compact()
        rows = [compare(server, channel, queries, batch, args.seconds) for batch in BATCHES]
    header = ["Batch", "Own API, queries a second", "Qdrant's API", "Share", "Own API, CPU µs a query", "Qdrant's API"]
    print(f"## {title(args.data)}\n\n{THREADS} threads of {machine()}.\n\n{markdown_table(header, rows)}")


if __name__ == "__main__":
    main()

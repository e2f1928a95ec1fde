#!/usr/bin/env python3
"""Measure the latency of small writes to a cluster, for several builds of the command side by side."""

import argparse
import os
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import insitu
from measure import machine, markdown_table
from nodes import free_url, started, started_etcd

DIM, ROUNDS, WRITES, CLIENTS = 128, 8, 32, 16


def write(index: insitu.Index, number: int) -> float:
    """Upsert one row, and return the milliseconds that it took."""
    start = time.perf_counter()
    index.upsert([number], np.full(DIM, number, np.float32))
    return 1e3 * (time.perf_counter() - start)


def start_s3(running: ExitStack) -> str:
    """Start moto's mock S3 server, point the `AWS_` variables at it, and return the URL of its bucket."""
    url = free_url()
    running.enter_context(
        started(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", url.split(":")[2], ready="(Running on)")
    )
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        urllib.request.Request(f"{url}/bucket", method="PUT")
    )
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(AWS_ENDPOINT_URL=url, AWS_ACCESS_KEY_ID="dummy", AWS_SECRET_ACCESS_KEY="dummy")
    return "s3://bucket"


def measure(commands: list[str], is_s3: bool) -> list[list[str]]:
    """Return a table row for each build in `commands`.

    Each build runs its own cluster, and they are timed in alternating rounds so that noise affects them alike.
    """
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as running:
        folder = Path(scratch)
        etcd, store = running.enter_context(started_etcd(folder / "etcd")), start_s3(running) if is_s3 else scratch
        indexes = []
        for number, command in enumerate(commands):
            flags = [
                "--etcd",
                etcd.url,
                "--cluster",
                f"c{number}",
                "--store",
                f"{store}/{number}",
                "--listen",
                "127.0.0.1:0",
            ]
            running.enter_context(started(command, "cluster", "shard", "--cache", folder / f"cache-{number}", *flags))
            coordinator = running.enter_context(started(command, "cluster", "coordinator", "--no-compactor", *flags))
            indexes.append(insitu.Server(coordinator.url).create("docs", DIM))
        times: list[list[float]] = [[] for _ in commands]
        rates: list[list[float]] = [[] for _ in commands]
        pool = running.enter_context(ThreadPoolExecutor(CLIENTS))
        for _ in range(ROUNDS):
            for index, command_times, command_rates in zip(indexes, times, rates, strict=True):
                command_times += [write(index, number) for number in range(WRITES)]
                start = time.perf_counter()
                list(pool.map(write, [index] * 2 * WRITES, range(2 * WRITES)))
                command_rates.append(2 * WRITES / (time.perf_counter() - start))
                # This waits until the shard has caught up, so that it is idle during the next command's turn.
                len(index)
    return [
        [
            "S3 (moto)" if is_s3 else "Folder",
            command,
            *(f"{np.percentile(latencies, at):.1f}" for at in (50, 99)),
            f"{np.median(rate):,.0f}",
        ]
        for command, latencies, rate in zip(commands, times, rates, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", nargs="*", default=["insitu"], help="the builds to compare")
    commands = parser.parse_args().commands
    heading = ["Store", "Command", "P50, ms", "P99, ms", f"Writes a second from {CLIENTS} clients"]
    print(f"{machine()}.\n\n{markdown_table(heading, measure(commands, False) + measure(commands, True))}")


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""Measure what records cost a search: UUIDs against integer ids, and a dense field against the main vector."""

import argparse
import statistics
import tempfile
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import insitu
from engines import THREADS
from formats import Array, read_neighbors, read_vectors, recall
from measure import folder_bytes, machine, markdown_table, queries_per_second, title

K = 10
ROUNDS = 21
BATCHES = (1, 8, 2048)

Search = Callable[[Array], Any]


def speed_ratio(search: Search, plain: Search, queries: Array, batch: int) -> float:
    """The median, over paired turns in alternating order, of the rate of `search` over that of `plain`."""
    ratios = []
    for turn in range(ROUNDS):
        order = (search, plain) if turn % 2 else (plain, search)
        rates = {each: queries_per_second(each, queries, batch, seconds=0.15) for each in order}
        ratios.append(rates[search] / rates[plain])
    return statistics.median(ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    data = parser.parse_args().data
    base, queries = np.array(read_vectors(data / "base")), np.array(read_vectors(data / "query"))
    metric: Any = (data / "metric").read_text().strip()
    truth, random = read_neighbors(data / "truth.bin"), np.random.default_rng(0)
    uuids = [str(uuid.UUID(bytes=random.bytes(16))) for _ in range(len(base))]
    rows_by_uuid = {text: row for row, text in enumerate(uuids)}
    dtype = f"{base.dtype.kind}{8 * base.itemsize}"
    field = {"type": "dense", "dim": base.shape[1], "metric": metric, "dtype": dtype, "data": base}
    with tempfile.TemporaryDirectory(dir=data) as temporary:
        folder, build = Path(temporary), partial(insitu.build, threads=THREADS)
        plain = partial(build(folder / "plain", base, metric).search, k=K)
        with_uuids = partial(build(folder / "uuids", base, metric, ids=uuids).search, k=K)
        other_vectors = random.random((len(base), 4), np.float32)
        in_field = partial(build(folder / "field", other_vectors, fields={"f": field}).search, k=K, field="f")
        cases: list[tuple[str, Search, Array]] = [
            ("Integer ids", plain, plain(queries)[0]),
            ("UUIDs", with_uuids, np.vectorize(rows_by_uuid.get)(with_uuids(queries)[0])),
            ("A dense field", in_field, in_field(queries)[0]),
        ]
        table = [
            [name, f"{recall(found, truth, K):.3f}"]
            + ["1" if search is plain else f"{speed_ratio(search, plain, queries, batch):.2f}" for batch in BATCHES]
            for name, search, found in cases
        ]
        id_bytes = (folder_bytes(folder / "uuids") - folder_bytes(folder / "plain")) / len(base)
    print(f"## {title(data)}\n\n{THREADS} threads of {machine()}, at the default target.\n")
    print(markdown_table(["Relative speed", "Recall@10", *(f"Batch {batch:,}" for batch in BATCHES)], table))
    print(f"\nA UUID adds {id_bytes:.1f} bytes to the index.")


if __name__ == "__main__":
    main()

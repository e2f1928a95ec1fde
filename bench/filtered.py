#!/usr/bin/env python3
"""Race filtered search against Faiss IVF with an IDSelectorBitmap, at equal delivered recall."""

import argparse
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import insitu
from engines import THREADS, Job, faiss_index
from fair_faiss import faiss
from formats import Array, read_vectors, recall
from measure import machine, markdown_table, queries_per_second, title

# The selectivities to test: the share of the rows that a filter matches.
SHARES = (0.5, 0.1, 0.01, 0.001)
BATCHES = (8, 1024)
K = 10
# insitu asks for the lowest of these targets at which it delivers RECALL.
RECALL = 0.95
TARGETS = [1 - 0.5 * 0.93**step for step in range(50)]
# The cap on the recall that Faiss must reach. Where insitu scans the matches exactly, its own recall is 1.
MAX_PEER_RECALL = 0.97
PEERS = {
    "faiss-flat": ("IVF{lists},{flat}", 4),
    "faiss-fastscan": ("IVF{lists},PQ{half}x4fs,RFlat", 1),
    "faiss-fastscan-fine": ("IVF{lists},PQ{half}x4fs,RFlat", 4),
}
Search = Callable[[Array], Any]


def attributes(base: Array) -> tuple[Array, Array]:
    """Two ranks from 0 to 1 for each row: one at random, and one by its position along a random direction."""
    random = np.random.default_rng(0)
    along = base @ random.standard_normal(base.shape[1], np.float32)
    return random.permutation(len(base)) / len(base), along.argsort().argsort() / len(base)


def faiss_search(index: Any, selector: Any, probes: int, factor: float | None, queries: Array) -> Any:
    inner = faiss.SearchParametersIVF(sel=selector, nprobe=probes)
    outer = inner if factor is None else faiss.IndexRefineSearchParameters(k_factor=factor, base_index_params=inner)
    return index.search(queries.astype(np.float32), K, params=outer)[1]


def tuned(index: Any, selector: Any, suffices: Callable[[Search], bool], start: int) -> list[tuple[int, Search]]:
    """For each re-rank budget, the fewest probes that reach the recall (within 10%), and a search that uses them.

    It doubles the probes from `start`, and then bisects. A smaller budget is kept only if it needs no more probes.
    """
    lists, found = faiss.extract_index_ivf(index).nlist, list[tuple[int, Search]]()
    for factor in (16, 6) if isinstance(index, faiss.IndexRefine) else (None,):
        low, high = 0, min(found[-1][0] if found else start, lists)
        while not suffices(partial(faiss_search, index, selector, high, factor)):
            if high == lists or (found and high > found[-1][0]):
                return found
            low, high = high, min(2 * high, lists)
        while high - low > max(1, high // 10):
            middle = (low + high) // 2
            low, high = (
                (low, middle) if suffices(partial(faiss_search, index, selector, middle, factor)) else (middle, high)
            )
        found.append((high, partial(faiss_search, index, selector, high, factor)))
    return found


def race(ours: insitu.Index, peers: dict[str, Any], queries: Array, clause: Any, allowed: Array) -> list[str]:
    """One table row for the filter `clause`: insitu's recall, and its speed against the fastest Faiss index.

    `allowed` is the same filter as a boolean for each row, for Faiss.
    """
    truth, sample = ours.search(queries, 2 * K, recall=1, filter=clause), 256
    recalls = ((target, recall(ours.search(queries, K, target, filter=clause)[0], truth, K)) for target in TARGETS)
    target, delivered = next(pair for pair in recalls if pair[1] >= RECALL)
    own_search = partial(ours.search, k=K, recall=target, filter=clause)
    bits = np.packbits(allowed, bitorder="little")
    selector = faiss.IDSelectorBitmap(len(bits), faiss.swig_ptr(bits))

    def suffices(search: Search) -> bool:
        return recall(search(queries[:sample]), (truth[0][:sample], truth[1][:sample]), K) >= min(
            delivered, MAX_PEER_RECALL
        )

    rivals = [(name, search) for name, index in peers.items() for _, search in tuned(index, selector, suffices, 32)]
    cells = [f"{delivered:.3f}"]
    for batch in BATCHES:
        speed = partial(queries_per_second, queries=queries, batch=batch, seconds=0.2)
        if rivals:
            name, best = max(rivals, key=lambda rival: speed(rival[1], batch=min(batch, sample)))
            rounds = [(speed(own_search), speed(best)) for _ in range(3)]
            ratio = statistics.median(own / theirs for own, theirs in rounds)
            cells.append(f"{statistics.median(own for own, _ in rounds):,.0f}: {ratio:.1f}x {name}")
        else:
            cells.append(f"{speed(own_search):,.0f}")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("--alone", action="store_true", help="leave out Faiss, and report only recall and speed")
    arguments = parser.parse_args()
    data = arguments.data
    base, queries = read_vectors(data / "base"), read_vectors(data / "query")
    metric: Any = (data / "metric").read_text().strip()
    peers = {}
    for name in () if arguments.alone else PEERS:
        (data / "indexes" / name).mkdir(parents=True, exist_ok=True)
        peers[name] = faiss_index(*PEERS[name], Job(base, metric, data / "indexes" / name / "index", K))
    random_rank, position_rank = attributes(base)
    rows = (
        {"tags": [f"top-{share}" for share in SHARES if a < share], "place": b}
        for a, b in zip(random_rank, position_rank, strict=True)
    )
    table = []
    with tempfile.TemporaryDirectory(dir=data) as folder:
        ours = insitu.build(Path(folder) / "index", base, metric, threads=THREADS, attributes=rows)
        for share in SHARES:
            for name, clause, ranks in (
                ("random", {"tags": f"top-{share}"}, random_rank),
                ("tied to position", {"place": {"$lt": share}}, position_rank),
            ):
                table.append(
                    [f"{share:.1%}, {name}", *race(ours, peers, queries[: 2 * BATCHES[-1]], clause, ranks < share)]
                )
    print(f"## {title(data)}\n\n{THREADS} threads of {machine()}. Queries a second, against the best Faiss index.\n")
    print(markdown_table(["Matches", "Recall@10", *(f"Batch {batch:,}" for batch in BATCHES)], table))


if __name__ == "__main__":
    main()

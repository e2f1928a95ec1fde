"""What the benchmarks of text and sparse search share: timing insitu and a peer in turn, and comparing their scores."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from measure import markdown_table

ROUNDS = 5
# A search takes one query, and returns the scores of its hits, best first.
Search = Callable[[Any], list[float]]


def microseconds(search: Search, queries: Sequence[Any], clock: Callable[[], float]) -> float:
    start = clock()
    for query in queries:
        search(query)
    return 1e6 * (clock() - start) / len(queries)


def same_scores(ours: list[float], theirs: list[float]) -> bool:
    """Ids are not compared, because engines break ties differently."""
    return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-4)


def compare(ours: Search, peer_name: str, peer: Search, kinds: dict[str, list[Any]], cpu_time: bool) -> str:
    """A table of the median time of one query on one thread, for each kind of query."""
    clock, rows = time.process_time if cpu_time else time.perf_counter, []
    for kind, queries in kinds.items():
        agreement = np.mean([same_scores(ours(query), peer(query)) for query in queries])
        rounds = [[microseconds(search, queries, clock) for search in (ours, peer)] for _ in range(ROUNDS)]
        our_time, peer_time = map(statistics.median, zip(*rounds, strict=True))
        rows.append([kind, f"{our_time:.0f}", f"{peer_time:.0f}", f"{peer_time / our_time:.2f}", f"{agreement:.1%}"])
    return markdown_table(["Queries", "insitu, µs", f"{peer_name}, µs", "Speedup", "Same scores"], rows)

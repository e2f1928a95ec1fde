#!/usr/bin/env python3
"""Race engines on one data set: queries a second at matched recall, on two threads.

Each engine gets its cheapest setting that reaches the target. Timings are interleaved in one
process, and the median of the rounds is reported. Peers' indexes and settings are cached in the
data set's folder; insitu's are made afresh unless --keep is given. Prints Markdown.
"""

import argparse
import importlib.util
import json
import shutil
import statistics
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from engines import ENGINES, GRAPH_PEERS, IVF_PEERS, OURS, THREADS, Engine, Job
from formats import Array, Neighbors, read_neighbors, read_vectors, recall
from measure import folder_bytes, machine, markdown_table, queries_per_second, title

MAX_EFFORT = 4096  # For k up to 10; it grows with k from there.
TUNING_QUERIES = 4096
TUNING_BATCH = 2048
Setting = tuple[int, Any]  # Effort and variant.

# The comparisons to report: our engine, a label for the other side, and the engines whose fastest is that side.
COMPARISONS = [
    ("insitu", "best IVF peer", IVF_PEERS),
    ("insitu", "best graph peer", GRAPH_PEERS),
    ("insitu-flat", "faiss-flat", ["faiss-flat"]),
    ("insitu-pq8", "faiss-pq8", ["faiss-pq8"]),
]


@dataclass
class Result:
    engine: str
    target: float
    recall: float
    setting: Setting
    qps: dict[int, int]  # By batch size.
    build_s: float
    built_now: bool
    mib: int


class Runner:
    """One engine with its index open. Its build time, size and tuned settings are cached in `notes.json`."""

    def __init__(self, name: str, data: Path, k: int, queries: Array, truth: Neighbors, rebuild: bool) -> None:
        self.name, self.k, self.truth = name, k, truth
        folder = data / "indexes" / name
        self.cache_path = folder / "notes.json"
        self.built_now = rebuild or not self.cache_path.exists()
        print(f"{name}: {'building' if self.built_now else 'loading'}", file=sys.stderr)
        if self.built_now:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
        job = Job(read_vectors(data / "base"), (data / "metric").read_text().strip(), folder / "index", k)
        start = time.perf_counter()
        self.engine: Engine = ENGINES[name](job)
        seconds = time.perf_counter() - start
        if self.built_now:
            cache = {"build_s": round(seconds, 2), "mib": folder_bytes(folder) >> 20, "settings": {}}
            self.cache_path.write_text(json.dumps(cache))
        self.cache: dict[str, Any] = json.loads(self.cache_path.read_text())
        self.tuning_batch = min(TUNING_BATCH, len(queries))
        self.queries = queries.astype(np.float32) if self.engine.wants_floats else queries

    def recall(self, setting: Setting, queries: int | None = None) -> float:
        return recall(self.engine.search(self.queries[:queries], *setting), self.truth, self.k)

    def speed(self, setting: Setting, batch: int) -> float:
        search, (effort, variant) = self.engine.search, setting
        return queries_per_second(lambda queries: search(queries, effort, variant), self.queries, batch)

    def min_effort(self, variant: object, target: float, low: int, to_beat: float) -> int | None:
        """The lowest effort that reaches the recall `target`, within 2%, found by doubling and then bisecting.

        The effort `low` is known to miss the target. Returns None if recall stops rising, if the effort reaches its
        limit, or if the engine still misses the target when 1.5 times slower than `to_beat` queries a second.
        """
        high, before = max(2, low + 1 + low // 8), -1.0
        # A graph index raises any effort below k to k, so flat recall at such efforts does not mean that it has peaked.
        min_stall_effort = 2 * self.k if self.k > 10 and self.name in GRAPH_PEERS else 16
        while (now := self.recall((high, variant), TUNING_QUERIES)) < target:
            stalled = high > min_stall_effort and now - before < (target - now) / 16
            beaten = to_beat and 1.5 * max(self.speed((high, variant), self.tuning_batch) for _ in range(2)) < to_beat
            if stalled or beaten or high >= MAX_EFFORT * max(1, self.k // 10):
                return None
            low, high, before = high, high * 2, now
        while high - low > max(1, high // 50):
            middle = (low + high) // 2
            low, high = (low, middle) if self.recall((middle, variant), TUNING_QUERIES) >= target else (middle, high)
        return high

    def setting(self, target: float) -> Setting | None:
        """The fastest setting that reaches the target, tuned once and then cached in `notes.json`."""
        key = str(target) if self.k == 10 else f"{target}@k={self.k}"
        if key not in self.cache["settings"]:
            print(f"{self.name}: tuning for recall {target}", file=sys.stderr)
            best, fastest, low = None, 0.0, 0
            # A smaller re-rank budget never needs less effort.
            for variant in reversed(self.engine.variants):
                if not (effort := self.min_effort(variant, target, low, fastest)):
                    break
                low, rate = (
                    effort - max(1, effort // 50),
                    max(self.speed((effort, variant), self.tuning_batch) for _ in range(2)),
                )
                if rate > fastest:
                    best, fastest = (effort, variant), rate
            self.cache["settings"][key] = best
            self.cache_path.write_text(json.dumps(self.cache))
        kept = self.cache["settings"][key]
        return (kept[0], kept[1]) if kept else None


def race(runners: list[Runner], target: float, batches: list[int], rounds: int) -> list[Result]:
    """Time every engine that reaches `target` at each batch size, in interleaved rounds."""
    tuned = [(runner, setting) for runner in runners if (setting := runner.setting(target))]
    reached = {runner: runner.recall(setting) for runner, setting in tuned}
    rates: dict[tuple[Runner, int], list[float]] = {}
    for _ in range(rounds):
        for batch in batches:
            for runner, setting in tuned:
                rates.setdefault((runner, batch), []).append(runner.speed(setting, batch))
    return [
        Result(
            engine=runner.name,
            target=target,
            recall=reached[runner],
            setting=setting,
            qps={batch: round(statistics.median(rates[runner, batch])) for batch in batches},
            build_s=runner.cache["build_s"],
            built_now=runner.built_now,
            mib=runner.cache["mib"],
        )
        for runner, setting in tuned
    ]


def speed_ratios(results: list[Result]) -> dict[str, dict[int, float]]:
    """Our speed divided by that of the fastest engine on the other side, for each comparison and batch size."""
    qps = {result.engine: result.qps for result in results}
    ratios = {}
    for ours, side, engines in COMPARISONS:
        rivals = [qps[engine] for engine in engines if engine in qps]
        if ours in qps and rivals:
            ratios[f"{ours} / {side}"] = {
                batch: round(rate / max(1, *(rival[batch] for rival in rivals)), 3) for batch, rate in qps[ours].items()
            }
    return ratios


def build_ratios(runners: list[Runner]) -> dict[str, float]:
    """Each peer's build time over insitu's. Times from different runs are never compared."""
    seconds = {runner.name: runner.cache["build_s"] for runner in runners if runner.built_now}
    if not seconds.get("insitu"):
        return {}
    return {name: round(spent / seconds["insitu"], 2) for name, spent in seconds.items() if name not in OURS}


def speed_table(results: list[Result], batches: list[int]) -> str:
    rows = [
        [
            result.engine,
            f"{result.build_s:.1f}{'' if result.built_now else '†'}",
            f"{result.mib:,}",
            f"{result.recall:.3f}",
            *(f"{rate:,}" for rate in result.qps.values()),
            ", ".join(str(part) for part in result.setting if part is not None),
        ]
        for result in results
    ]
    for name, ratios in speed_ratios(results).items():
        rows.append([f"**{name}**", "", "", "", *(f"{ratio:.2f}x" for ratio in ratios.values()), ""])
    return markdown_table(["Engine", "Build s", "MiB", "Recall", *(f"Batch {b:,}" for b in batches), "Setting"], rows)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="one data set's folder")
    parser.add_argument("engines", nargs="*", metavar="engine", help=f"default: all of {', '.join(ENGINES)}")
    parser.add_argument("-k", type=int, default=10, help="neighbors for each query (default 10)")
    parser.add_argument("--recalls", nargs="+", type=float, default=[0.9, 0.95, 0.99])
    parser.add_argument("--batches", nargs="+", type=int, default=[1, 8, 32, 256, 2048])
    parser.add_argument("--rounds", type=int, default=3, help="timings of each; a noisy machine needs more (default 3)")
    reuse = parser.add_mutually_exclusive_group()
    reuse.add_argument("--keep", action="store_true", help="reuse insitu's indexes and settings too")
    reuse.add_argument("--fresh", action="store_true", help="rebuild and retune every engine, to compare build times")
    parser.add_argument("--json", type=Path, help="write the results here, for plot.py")
    parser.add_argument("--markdown", type=Path, help="write the printed tables here too")
    args = parser.parse_args()
    args.engines = list(dict.fromkeys(args.engines or ENGINES))
    if unknown := [name for name in args.engines if name not in ENGINES]:
        parser.error(f"there is no engine {unknown[0]}; choose from {', '.join(ENGINES)}")
    if set(args.engines) & set(OURS) and not importlib.util.find_spec("insitu"):
        parser.error("the module insitu is missing; run `pip install .`, or name only peers")
    if not (args.data / "metric").exists():
        parser.error(f"{args.data} is not a finished data set; make it with bench/datasets.py")
    if not all(0 < target <= 1 for target in args.recalls) or min(*args.batches, args.rounds) < 1:
        parser.error("recalls must be above 0 and at most 1, and batches and rounds at least 1")
    count, depth = read_neighbors(args.data / "truth.bin")[0].shape
    if not 1 <= args.k <= depth:
        parser.error(f"-k must be from 1 to {depth}, the number of neighbors in truth.bin")
    # A larger batch would have to repeat queries, which flatters engines that share work within one.
    args.batches = list(dict.fromkeys(min(batch, count) for batch in args.batches))
    return args


def main() -> None:
    args = parse_arguments()
    queries, truth = np.array(read_vectors(args.data / "query")), read_neighbors(args.data / "truth.bin")
    runners = []
    for name in args.engines:
        rebuild = args.fresh or (name in OURS and not args.keep)
        runners.append(Runner(name, args.data, args.k, queries, truth, rebuild))
        for target in args.recalls:
            runners[-1].setting(target)

    paragraphs = []

    def say(paragraph: str) -> None:
        paragraphs.append(paragraph)
        print(paragraph, end="\n\n", flush=True)

    say(f"## {title(args.data)}\n\nQueries a second on {THREADS} threads of {machine()}.")
    results, ratios = [], {}
    for target in args.recalls:
        target_results = race(runners, target, args.batches, args.rounds)
        results += target_results
        ratios[target] = speed_ratios(target_results)
        say(f"### Recall@{args.k} {target}\n\n{speed_table(target_results, args.batches)}")
        if missing := [runner.name for runner in runners if not runner.setting(target)]:
            say(f"Did not reach this recall: {', '.join(missing)}.")
    if not all(result.built_now for result in results):
        say("† Built in an earlier run; pass `--fresh` to compare build times.")
    if builds := build_ratios(runners):
        say(f"Build time as a multiple of insitu's: {', '.join(f'{n} {r:.2f}x' for n, r in builds.items())}.")

    if args.markdown:
        args.markdown.write_text("\n\n".join(paragraphs) + "\n")
    if args.json:
        report = {"data": title(args.data), "k": args.k, "threads": THREADS, "machine": machine()}
        report |= {"results": [asdict(result) for result in results], "speed_ratios": ratios, "build_ratios": builds}
        args.json.write_text(json.dumps(report, indent=1) + "\n")


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""Fit the model that predicts how many of its neighbors a query still misses, and write it as JSON.

It is fitted to generated workloads and to the data sets in --fit. Those in --check are only measured. Files named
unlike-KIND.npy in a data set's folder are further sets of queries.
"""

import argparse
import json
import pickle
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from formats import read_vectors
from stopping.model import Network, features, train
from stopping.replay import Replay, replay
from workloads import Array, Workload, generate

SAMPLES_PER_REPLAY = 400
# A real set of queries weighs as much as this many generated ones.
REAL_WEIGHT = 24
# Predicted shares of missing neighbors at which stopping is tried.
THRESHOLDS = (0.15, 0.04, 0.012)


def real_workload(folder: Path) -> Workload:
    rows, ordinary = (
        np.array(read_vectors(folder / "base")),
        np.array(read_vectors(folder / "query")[:1000], np.float32),
    )
    queries = {"ordinary": ordinary, "mixed": ordinary[:900].reshape(3, 300, -1).mean(axis=0)}
    queries |= {file.stem.removeprefix("unlike-"): np.load(file)[:500] for file in sorted(folder.glob("unlike-*.npy"))}
    position = rows @ (ordinary[0] - ordinary.mean(axis=0))
    filters, metric = {"one-side": position > np.quantile(position, 0.8)}, (folder / "metric").read_text().strip()
    return Workload(folder.name, metric, rows, len(rows), queries, np.ones(len(rows), bool), filters)


def replays_of(name: str, make: Callable[[], Workload], cache: Path) -> list[Replay]:
    if not (path := cache / f"{name}.pickle").exists():
        workload = make()
        with tempfile.TemporaryDirectory() as folder:
            # The engine would train again on a history that more than doubles the index, which a replay cannot.
            is_kept = 2 * workload.built > len(workload.rows)
            path.write_bytes(pickle.dumps(list(replay(workload, Path(folder) / "index")) if is_kept else []))
    return list(pickle.loads(path.read_bytes()))


def samples(one: Replay, count: int) -> tuple[Array, Array]:
    """Features and misses at random checkpoints among those where a search could plausibly stop."""
    mean = one.missed.mean(axis=1)
    is_plausible = (mean < 0.6) & (np.append([1, 1], mean)[: len(mean)] > 0.001)
    usable = np.flatnonzero(one.is_recorded & is_plausible[:, None])
    chosen = np.random.default_rng(0).permutation(usable)[:count]
    return features({key: value.ravel()[chosen] for key, value in one.evidence.items()}), one.missed.ravel()[chosen]


def outcomes(one: Replay, network: Network) -> Array:
    """For each of `THRESHOLDS`, the mean share missed and the mean entries scanned by queries that stop at it."""
    predicted, rows = np.where(one.is_recorded, network.predict(features(one.evidence)), 1), []
    for threshold in THRESHOLDS:
        stops = predicted <= threshold
        at = (np.where(stops.any(axis=0), stops.argmax(axis=0), -1), np.arange(stops.shape[1]))
        # A query that never stops goes on to probe every list.
        rows.append([(one.missed[at] * stops.any(axis=0)).mean(), one.entries[at].mean()])
    return np.array(rows)


def fit(replays: list[Replay], counts: list[int]) -> Network:
    """Trains three times, each with more weight on the replays that the last network let miss too much."""
    rows, missed = zip(*map(samples, replays, counts), strict=True)
    weights = np.ones(len(replays))
    for steps in (4000, 4000, 4000, 24_000):
        each = np.repeat(weights, [len(part) for part in missed])
        network = train(np.vstack(rows), np.concatenate(missed), each, steps)
        excess = np.array([np.mean(outcomes(one, network)[:2, 0] / THRESHOLDS[:2]) for one in replays])
        weights *= np.clip(excess, 1, 2) ** 2
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cache", type=Path, help="a folder that keeps the replays for later runs")
    parser.add_argument(
        "--seeds", type=int, default=576, help="generated workloads; a quarter as many more are checked"
    )
    parser.add_argument("--fit", type=Path, nargs="*", default=[], metavar="DATA")
    parser.add_argument("--check", type=Path, nargs="*", default=[], metavar="DATA")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "src/search/miss_model.json")
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)

    def generated(seeds: range) -> list[Replay]:
        return [one for seed in seeds for one in replays_of(str(seed), partial(generate, seed), args.cache)]

    def real(folders: list[Path]) -> list[Replay]:
        return [one for at in folders for one in replays_of(at.name, partial(real_workload, at), args.cache)]

    synthetic, measured = generated(range(args.seeds)), real(args.fit)
    counts = [SAMPLES_PER_REPLAY] * len(synthetic) + [SAMPLES_PER_REPLAY * REAL_WEIGHT] * len(measured)
    network = fit(synthetic + measured, counts)

    print(f"Share missed, and entries scanned, when stopping at a predicted share of {THRESHOLDS}")
    for one in measured + real(args.check):
        print(
            f"{one.name:28} k={one.k:<3}",
            *(f"{share:8.3f} {entries:7.0f}" for share, entries in outcomes(one, network)),
        )
    shares = np.array([outcomes(one, network)[:, 0] for one in generated(range(args.seeds, args.seeds * 5 // 4))])
    for quantile in (0.5, 0.9, 0.99, 1):
        print(
            f"other seeds, quantile {quantile:<12}",
            *(f"{share:8.3f} {'':7}" for share in np.quantile(shares, quantile, axis=0)),
        )

    # The engine's tests check that it predicts the same for these examples.
    examples = [{key: float(value[2, 0]) for key, value in one.evidence.items()} for one in synthetic[::303]]
    shown = [
        {"evidence": e, "missed": float(network.predict(features({k: np.array(v) for k, v in e.items()})))}
        for e in examples
    ]
    model = {name: np.round(weights, 5).tolist() for name, weights in vars(network).items()} | {"examples": shown[:6]}
    args.out.write_text("{\n" + ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in model.items()) + "\n}\n")


if __name__ == "__main__":
    main()

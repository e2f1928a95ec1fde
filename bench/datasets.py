#!/usr/bin/env python3
"""Make benchmark data sets from Debian and PyPI packages.

Each becomes DATA/NAME/{base.*bin, query.*bin, truth.bin, metric}: held-out queries and their exact
100 nearest neighbors. A derived or synthetic set also has a `label` that says so in every result.
A set of text may have files unlike-KIND.npy, with queries of other kinds.
`metric` is written last, and a set that has it is left alone.
"""

import argparse
import gzip
import itertools
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

import mpnet
import synthetic
import texts
from debian import unpack
from fair_faiss import faiss
from formats import Array, Neighbors, read_vectors, write_neighbors, write_vectors

QUERIES = 10_000
UNLIKE_QUERIES = 1000
PACKAGES = ".packages"
PHOTO_PACKAGES = [
    "plasma-workspace-wallpapers",
    "mate-backgrounds",
    "lomiri-wallpapers-16.04",
    "lomiri-wallpapers-20.04",
    "ukui-wallpapers",
]
Split = tuple[Array, Array]  # Base and queries.


def hold_out(rows: Array, count: int, queries: int = QUERIES) -> Split:
    """Shuffle `rows`, and split them into `count` base vectors and so many `queries`."""
    if len(rows) < count + queries:
        raise SystemExit(f"the packages gave {len(rows):,} rows, not {count + queries:,}; use those of Debian 12")
    order = np.random.default_rng(1).permutation(len(rows))
    return rows[order[queries : queries + count]], rows[order[:queries]]


def photos(cache: Path) -> Iterator[Array]:
    """Each photograph once, in grey, at most 3,200 pixels wide."""
    for package in PHOTO_PACKAGES:
        for path in sorted(unpack(cache, package).rglob("*.jpg")):
            repeated = re.search(r"Elephants(_3840x2160)?\.|1622x2880|screenshot", path.name)
            if repeated or path.is_symlink() or path.stat().st_size < 500_000:
                continue
            image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
            if image is None:
                raise SystemExit(f"{path} is not a readable image; delete {cache / package} to fetch it again")
            scale = min(1.0, 3200 / image.shape[1])
            yield cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)


def views(image: Array) -> Iterator[Array]:
    """Augment an image: yield it, its mirror and its negative, at its own aspect ratio and at three others."""
    for fx, fy in [(1, 1), (0.6, 1), (1, 0.6), (1.4, 0.7)]:
        stretched = cv2.resize(image, None, fx=fx, fy=fy, interpolation=cv2.INTER_AREA)
        yield from (stretched, cv2.flip(stretched, 1), 255 - stretched)


def sift(cache: Path, count: int, view_count: int) -> Split:
    """`count` SIFT descriptors of the photographs, from the first `view_count` augmented views of each."""
    detector = cv2.SIFT.create(contrastThreshold=0.01)
    parts = []
    for image in photos(cache):
        for view in itertools.islice(views(image), view_count):
            found = detector.detectAndCompute(view, None)[1]
            if found is not None:
                parts.append(found.astype(np.uint8))
    return hold_out(np.concatenate(parts), count)


def text(cache: Path, count: int) -> Split:
    """Eight-word passages of the GCIDE dictionary."""
    return hold_out(texts.wordllama(texts.chunks(texts.dictionary_words(cache), 8, 8)), count)


def minilm(cache: Path, count: int) -> Split:
    return hold_out(texts.minilm(texts.chunks(texts.dictionary_words(cache), 8, 8)[: count + QUERIES]), count)


def wide_text(cache: Path, count: int, queries: int) -> Split:
    """The model is slow, so this takes the passages that it embeds soonest: those with one token for each word."""
    tokenizer, passages = texts.tokenizer_of(mpnet.MODEL), texts.chunks(texts.dictionary_words(cache), 8, 8)
    shortest = (passage for passage in passages if len(tokenizer.encode(passage, add_special_tokens=False).ids) == 8)
    return hold_out(mpnet.embed(list(itertools.islice(shortest, count + queries))), count, queries)


def overlapping_text(cache: Path, count: int) -> Split:
    """Passages of 32 words that overlap by 75%. The queries are from a later part of the dictionary."""
    words = texts.dictionary_words(cache)
    base, queries = texts.chunks(words, 32, 8)[:count], texts.chunks(words[len(words) // 2 :], 32, 128)[:QUERIES]
    return texts.wordllama(base), texts.wordllama(queries)


def write_unlike_queries(data: Path, name: str, embed: Callable[[list[str]], Array]) -> None:
    for kind, queries in texts.unlike_queries(data / PACKAGES, UNLIKE_QUERIES).items():
        np.save(data / name / f"unlike-{kind}.npy", embed(queries))


def fashion(cache: Path) -> Split:
    folder = unpack(cache, "dataset-fashion-mnist") / "usr/share/datasets/fashion-mnist"

    def images(name: str) -> Array:
        raw = gzip.decompress((folder / f"{name}-images-idx3-ubyte.gz").read_bytes())
        return np.frombuffer(raw, np.uint8, offset=16).reshape(-1, 784).astype(np.float32)

    return images("train"), images("t10k")


def unit_length(split: Split) -> Split:
    base, queries = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in split)
    return base, queries


def load(data: Path, name: str) -> Split:
    make(data, name)
    return read_vectors(data / name / "base"), read_vectors(data / name / "query")


def sift_as_i8(data: Path) -> Split:
    """The first 100 dimensions, less 128: a shift keeps every distance and needs no clipping."""
    base, queries = ((rows[:, :100].astype(np.int16) - 128).astype(np.int8) for rows in load(data, "photo-sift-1m"))
    return base, queries


def text_prefix(data: Path) -> Split:
    """The first 96 dimensions, not rescaled, so that l2 does not rank as cosine does."""
    base, queries = (np.ascontiguousarray(rows[:, :96]) for rows in load(data, "text-480k"))
    return base, queries


def exact_neighbors(base: Array, queries: Array, metric: str) -> Neighbors:
    """The top 100 by f64 distance (squared L2, 1 - cosine or -dot), from 150 f32 candidates."""
    float_queries = queries.astype(np.float32)
    kind = faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT
    best = faiss.ResultHeap(len(float_queries), 150, keep_max=metric != "l2")
    for start in range(0, len(base), 1_000_000):
        scores, ids = faiss.knn(float_queries, base[start : start + 1_000_000].astype(np.float32), 150, kind)
        best.add_result(scores, ids + start)
    best.finalize()
    distances = np.empty(best.I.shape)
    for row, query in enumerate(queries.astype(np.float64)):
        near = base[best.I[row]].astype(np.float64)
        if metric == "l2":
            distances[row] = ((near - query) ** 2).sum(axis=1)
        else:
            distances[row] = (metric == "cosine") - near @ query
    order = np.lexsort((best.I, distances))[:, :100]
    return np.take_along_axis(best.I, order, 1), np.take_along_axis(distances, order, 1)


@dataclass
class DataSet:
    """How to make one data set. `label` marks it as derived from another in every result."""

    metric: str
    rows: Callable[[Path], Split]  # Takes the data folder, and returns the base vectors and queries.
    label: str = ""
    embed: Callable[[list[str]], Array] | None = None  # For a set of text: how to embed other kinds of query.


DATA_SETS = {
    "fashion-60k": DataSet("l2", lambda data: fashion(data / PACKAGES)),
    "photo-sift-1m": DataSet("l2", lambda data: sift(data / PACKAGES, 1_000_000, 1)),
    "photo-sift-10m": DataSet("l2", lambda data: sift(data / PACKAGES, 10_000_000, 12)),
    "text-480k": DataSet("cosine", lambda data: unit_length(text(data / PACKAGES, 480_000)), embed=texts.wordllama),
    "minilm-400k": DataSet("cosine", lambda data: minilm(data / PACKAGES, 400_000), embed=texts.minilm),
    "mpnet-100k": DataSet("cosine", lambda data: wide_text(data / PACKAGES, 100_000, 4096)),
    "text-chunks-100k": DataSet("cosine", lambda data: unit_length(overlapping_text(data / PACKAGES, 100_000))),
    "photo-sift-100d-i8": DataSet("l2", sift_as_i8, "derived from photo-sift-1m: first 100 dimensions, less 128"),
    "text-96d": DataSet("l2", text_prefix, "derived from text-480k: first 96 dimensions"),
    "text-ip": DataSet("ip", lambda data: text(data / PACKAGES, 480_000), "derived from text-480k: not normalized"),
}
NAMES = f"{', '.join(DATA_SETS)}, and synthetic-SIZE such as synthetic-110m or synthetic-200k"


def synthetic_rows(name: str) -> int | None:
    """The row count in a name such as `synthetic-200k`, or None for any other name."""
    match = re.fullmatch(r"synthetic-([1-9][0-9]*)([km])", name)
    return int(match[1]) * {"k": 1000, "m": 1_000_000}[match[2]] if match else None


def make(data: Path, name: str, insitu: str = "insitu") -> None:
    folder = data / name
    if (folder / "metric").exists():
        return
    print(f"making {name}", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    if count := synthetic_rows(name):
        metric, label = "l2", "synthetic: Gaussian clusters of low intrinsic dimension"
        synthetic.make(folder, count, insitu)
    else:
        metric, label = DATA_SETS[name].metric, DATA_SETS[name].label
        base, queries = DATA_SETS[name].rows(data)
        write_vectors(folder / "base", base)
        write_vectors(folder / "query", queries)
        write_neighbors(folder / "truth.bin", *exact_neighbors(base, queries, metric))
        if embed := DATA_SETS[name].embed:
            write_unlike_queries(data, name, embed)
    if label:
        (folder / "label").write_text(label)
    (folder / "metric").write_text(metric)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds all data sets")
    parser.add_argument("names", nargs="+", metavar="name", help=NAMES)
    parser.add_argument("--insitu", default="insitu", help="the command that finds a synthetic set's truth")
    args = parser.parse_args()
    for name in args.names:
        if name not in DATA_SETS and not synthetic_rows(name) and not (args.data / name / "metric").exists():
            parser.error(f"there is no data set {name}; choose from {NAMES}")
    for name in args.names:
        make(args.data, name, args.insitu)


if __name__ == "__main__":
    main()

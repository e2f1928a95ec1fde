#!/usr/bin/env python3
"""Measure BM25 search against tantivy, on passages of the GCIDE dictionary."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import tantivy

import insitu
import texts
from measure import machine
from terms import Search, compare


def queries_by_kind(words: list[str], held_out: list[str]) -> dict[str, list[str]]:
    """Words are drawn as often as the dictionary uses them."""
    random, long_words = np.random.default_rng(0), [word for word in words if len(word) > 4]

    def some(source: list[str], count: int) -> list[str]:
        return [source[at] for at in random.integers(len(source), size=count)]

    numbers = range(len(held_out))
    return {
        "Any one word": some(words, len(held_out)),
        "1 to 3 keywords": [" ".join(some(long_words, 1 + number % 3)) for number in numbers],
        "Questions": [texts.QUESTIONS[at % len(texts.QUESTIONS)].format(*some(long_words, 2)) for at in numbers],
        "Passages": held_out,
    }


def build_insitu(folder: Path, passages: list[str], k: int, with_text: bool) -> Search:
    fields = {"body": {"type": "text", "language": "english"}}
    vectors, attributes = np.random.default_rng(0).random((len(passages), 4), "f4"), [{"body": p} for p in passages]
    insitu.build(folder, vectors, attributes=attributes, fields=fields).close()
    index = insitu.open(folder, threads=1)
    options = {"field": "body", "k": k, "with_attributes": with_text}
    return lambda text: [hit["score"] for hit in index.query({"text": text, **options})]


def build_tantivy(folder: Path, passages: list[str], k: int) -> Search:
    """One segment without positions. Its searches neither count the matches nor read the hits' text."""
    folder.mkdir()
    schema = tantivy.SchemaBuilder().add_text_field("body", tokenizer_name="en_stem", index_option="freq").build()
    index = tantivy.Index(schema, str(folder))
    writer = index.writer(heap_size=1 << 30, num_threads=1)
    for passage in passages:
        writer.add_document(tantivy.Document(body=passage))
    writer.commit()
    writer.wait_merging_threads()
    index.reload()
    searcher = index.searcher()

    def search(text: str) -> list[float]:
        return [score for score, _ in searcher.search(index.parse_query(text, ["body"]), k, count=False).hits]

    return search


def plain(text: str) -> str:
    """The distinct words in lower case. tantivy's query parser would interpret punctuation, and drop repeated words."""
    return " ".join(dict.fromkeys(text.lower().replace("?", "").split()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the data sets, where the dictionary is kept")
    parser.add_argument("--rows", type=int, default=400_000)
    parser.add_argument("--words", type=int, default=8, help="words in a passage")
    parser.add_argument("--queries", type=int, default=1000, help="queries of each kind")
    parser.add_argument("-k", type=int, default=10)
    parser.add_argument("--scores-only", action="store_true", help="have insitu return no text, as tantivy does not")
    parser.add_argument("--cpu-time", action="store_true", help="time searches by CPU time, as on a busy machine")
    arguments = parser.parse_args()
    words = texts.dictionary_words(arguments.data / ".packages")
    passages = texts.chunks(words, arguments.words, 8)
    passages, held_out = passages[: -arguments.queries][: arguments.rows], passages[-arguments.queries :]
    kinds = {kind: list(map(plain, queries)) for kind, queries in queries_by_kind(words, held_out).items()}
    print(f"## {len(passages):,} passages of {arguments.words} words, k = {arguments.k}\n\n{machine()}\n")
    with tempfile.TemporaryDirectory(dir=arguments.data) as folder:
        searches = []
        builds: dict[str, Callable[[Path, list[str], int], Search]] = {
            "insitu": partial(build_insitu, with_text=not arguments.scores_only),
            "tantivy": build_tantivy,
        }
        for name, build in builds.items():
            start = time.perf_counter()
            searches.append(build(Path(folder) / name, passages, arguments.k))
            print(f"- {name} took {time.perf_counter() - start:.1f} s to build.")
        print("\n" + compare(searches[0], "tantivy", searches[1], kinds, arguments.cpu_time))


if __name__ == "__main__":
    main()

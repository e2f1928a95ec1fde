"""Search the documentation of Python's own library by meaning and by keyword, and fuse the two rankings.

pip install wordllama "tokenizers<1"
python examples/hybrid_search.py "remove a folder and everything in it"
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import wordllama
from semantic_search import passages

import insitu


def show(title: str, hits: list[dict[str, Any]]) -> None:
    print(title)
    for hit in hits:
        print(f"  {hit['score']:7.3f}  {hit['id']}: {hit['attributes']['text'][:70]}")


def main() -> None:
    question = " ".join(sys.argv[1:]) or "delete a directory and all it contains"
    # The package ships its weights and tokenizer, but looks for the tokenizer only in `cache_dir`.
    model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
    records = {
        f"{row['module']}.{row['name']}": {"text": row["text"], "api": {"module": row["module"], "kind": row["kind"]}}
        for row in passages()
    }
    vectors = model.embed([record["text"] for record in records.values()])
    fields = {"text": {"type": "text", "language": "english"}}

    by_meaning = {"nearest": model.embed([question])[0]}
    by_keyword = {"text": question, "field": "text"}
    # Reciprocal rank fusion of the best 50 of each. The filter holds for both.
    hybrid = {
        "fuse": "rrf",
        "from": [by_meaning | {"k": 50}, by_keyword | {"k": 50}],
        "filter": {"api.kind": "function"},
    }
    trees: dict[str, dict[str, Any]] = {
        "by meaning:": by_meaning,
        "by keyword:": by_keyword,
        "both, among functions:": hybrid,
        "the best function of each module:": hybrid | {"group_by": "api.module"},
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        insitu.build(folder, vectors, "cosine", list(records), attributes=records.values(), fields=fields) as index,
    ):
        for title, hits in zip(trees, index.query([tree | {"k": 3} for tree in trees.values()]), strict=True):
            show(title, hits)


if __name__ == "__main__":
    main()

"""Search the documentation of Python's own library by meaning: embedded, and then served.

pip install wordllama "tokenizers<1"
python examples/semantic_search.py "remove a folder and everything in it"
"""

import ast
import re
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import wordllama

import insitu


def passages() -> Iterator[dict[str, Any]]:
    """The first paragraph of each public function's and class's docstring."""
    for file in sorted(Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py")):
        for node in ast.parse(file.read_bytes()).body:
            if (
                isinstance(node, ast.FunctionDef | ast.ClassDef)
                and node.name[0] != "_"
                and (text := ast.get_docstring(node))
            ):
                kind = "class" if isinstance(node, ast.ClassDef) else "function"
                yield {
                    "module": file.stem,
                    "name": node.name,
                    "kind": kind,
                    "text": " ".join(text.split("\n\n")[0].split()),
                }


def show(title: str, index: insitu.Index, query: Any) -> None:
    _, distances, hits = index.search(query, 3, filter={"kind": "function"}, with_attributes=True)
    print(title)
    for distance, hit in zip(distances[0], hits[0], strict=True):
        print(f"  {distance:.2f}  {hit['module']}.{hit['name']}: {hit['text'][:80]}")


def main() -> None:
    # The package ships its weights and tokenizer, but looks for the tokenizer only in `cache_dir`.
    model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
    rows, query = list(passages()), model.embed([" ".join(sys.argv[1:]) or "delete a directory and all it contains"])
    with tempfile.TemporaryDirectory() as folder:
        with insitu.build(
            f"{folder}/library", model.embed([row["text"] for row in rows]), "cosine", attributes=rows
        ) as index:
            show(f"embedded, among {index.count({'kind': 'function'}):,} functions:", index, query)

        serve = [sys.executable, "-m", "insitu", "serve", folder, "--listen", "127.0.0.1:0"]
        with subprocess.Popen(serve, stderr=subprocess.PIPE, text=True) as server:
            try:
                url = next(found[0] for line in server.stderr or [] if (found := re.search(r"http://\S+", line)))
                show(f"served at {url}:", insitu.connect(f"{url}/library"), query)
            finally:
                server.terminate()


if __name__ == "__main__":
    main()

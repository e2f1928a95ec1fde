"""Real text for the data sets, and two models that embed it."""

import gzip
import importlib.util
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from debian import unpack
from formats import Array

MINILM = "Xenova/all-MiniLM-L6-v2"
BATCH_TOKENS = 1024
QUESTIONS = (
    "What does {} mean?",
    "How is {} related to {}?",
    "What is the difference between {} and {}?",
    "Where does the word {} come from?",
    "Why would someone use {} instead of {}?",
    "Can you give me an example of {}?",
)


def wordllama(passages: list[str]) -> Array:
    """WordLlama embeddings: the mean of each passage's token vectors."""
    spec = importlib.util.find_spec("wordllama")
    if spec is None or spec.origin is None:
        raise SystemExit("wordllama is missing; run: pip install -r bench/requirements.txt")
    package = Path(spec.origin).parent
    tokenizer = Tokenizer.from_file(str(package / "tokenizers/l2_supercat_tokenizer_config.json"))
    (table,) = load_file(package / "weights/l2_supercat_256.safetensors").values()
    table = table.astype(np.float32)
    tokens = (tokenizer.encode(p, add_special_tokens=False).ids for p in passages)
    return np.stack([table[t].mean(axis=0) for t in tokens])


def tokenizer_of(model: str) -> Tokenizer:
    tokenizer = Tokenizer.from_file(hf_hub_download(model, "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(256)
    return tokenizer


def batches_by_length(tokenizer: Tokenizer, passages: list[str]) -> Iterator[tuple[list[int], Array]]:
    """The numbers of some passages, and their tokens. A batch has passages of one length, so it needs no padding."""
    by_length: defaultdict[int, dict[int, list[int]]] = defaultdict(dict)
    for row, passage in enumerate(passages):
        tokens = tokenizer.encode(passage).ids
        by_length[len(tokens)][row] = tokens
    for length, group in by_length.items():
        rows, size = list(group), max(1, BATCH_TOKENS // length)
        for batch in (rows[first : first + size] for first in range(0, len(rows), size)):
            yield batch, np.array([group[row] for row in batch])


def minilm(passages: list[str]) -> Array:
    """Embeddings of unit length from all-MiniLM-L6-v2, in its int8 ONNX form, which is downloaded from Hugging Face."""
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
    onnxruntime.disable_telemetry_events()
    model = onnxruntime.InferenceSession(hf_hub_download(MINILM, "onnx/model_quantized.onnx"))
    vectors = np.empty((len(passages), 384), np.float32)
    for rows, ids in batches_by_length(tokenizer_of(MINILM), passages):
        inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        vectors[rows] = model.run(None, inputs)[0].mean(axis=1)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def dictionary_words(cache: Path) -> list[str]:
    """The words of the GCIDE dictionary in order, without its markup."""
    source = unpack(cache, "dict-gcide") / "usr/share/dictd/gcide.dict.dz"
    prose = re.sub(r"\[[^\]]*\]|\\[^\\\n]*\\", " ", gzip.decompress(source.read_bytes()).decode("latin-1"))
    return re.findall(r"[A-Za-z]{2,}|\ba\b", prose)


def chunks(words: list[str], length: int, stride: int) -> list[str]:
    """The distinct passages of `length` words that start every `stride` words."""
    return list(dict.fromkeys(" ".join(words[at : at + length]) for at in range(0, len(words) - length, stride)))


def unlike_queries(cache: Path, count: int) -> dict[str, list[str]]:
    """`count` texts of each of five kinds that are unlike the dictionary's passages."""
    random = np.random.default_rng(2)

    def some(texts: list[str], number: int = count) -> list[str]:
        return [texts[at] for at in random.choice(len(texts), number, replace=False)]

    def files(package: str, pattern: str) -> str:
        paths = sorted(
            path for path in unpack(cache, package).glob(pattern) if path.is_file() and not path.is_symlink()
        )
        return "\n".join(path.read_text(errors="replace") for path in paths if path.suffix != ".dat")

    terms = [word.lower() for word in dictionary_words(cache) if len(word) > 4]
    english = files("fortunes", "usr/share/games/fortunes/*").replace("\n%\n", "\n").split()
    german = [
        " ".join(saying.split()) for saying in files("fortunes-de", "usr/share/games/fortunes/de/*").split("\n%\n")
    ]
    lines = [
        line
        for line in files("python3-pip", "usr/lib/python3/dist-packages/pip/_internal/**/*.py").splitlines()
        if line
    ]
    return {
        "keywords": [" ".join(some(terms, int(random.integers(1, 4)))) for _ in range(count)],
        "questions": [QUESTIONS[at % len(QUESTIONS)].format(*some(terms, 2)) for at in range(count)],
        "paragraphs": some(chunks(english, 120, 120)),
        "code": some(["\n".join(lines[at : at + 6]) for at in range(0, len(lines), 6)]),
        "german": some([saying for saying in german if 30 < len(saying) < 200]),
    }

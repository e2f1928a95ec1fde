"""Feeds each parser mutations of good input, under a memory cap. Only a refusal may come of them.

FUZZ_SECONDS sets how long each runs, and FUZZ_SEED where it starts. Checksums are put right, so that damage gets past them.
"""

import contextlib
import gzip
import json
import os
import random
import resource
import shutil
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import insitu
from nested_reference import some_filter, some_row

FIXTURES = Path(__file__).parents[2] / "tests/fixtures"
CLAUSE = '{"$or": [{"tags": {"$in": ["a", "é"]}}, {"n": {"$gte": -1.5e3, "$not": {"$eq": 7}}}], "$id": {"$ne": "3"}}'
TEXTS = {
    "a.csv": b'id,name,n,embedding\n1,"a ""b""",2.5,"[1,2]"\r\n2,c,3,"[3,4]"\n',
    "a.tsv": b"x0\tx1\tlabel\n1,5\t2\ta\n3\t4e1\tb\n",
    "a.vec": b"2 2\nthe 0.1 0.2\nof 0.3 0.4\n",
    "a.jsonl": b'{"id": 1, "vector": [1, 2], "metadata": {"a": ["\\u00e9"]}}\n{"id": "2", "vector": [3, 4], "b": null}\n',
    "a.fbin": struct.pack("<2I4f", 2, 2, 1, 2, 3, 4),
    "a.fvecs": struct.pack("<I2fI2f", 2, 1, 2, 2, 3, 4),
    "copy.tsv": b'a\\tb\t{x,"y z"}\tt\t[1,2]\n\\N\t{1}\tf\t[3,4]\n\\.\n',
    "psql.txt": b" id | name | v\n----+------+---\n  1 | caf\xe9 | [1,2]\n(1 row)\n",
    "batch.jsonl": b'{"custom_id": "1", "response": {"body": {"data": [{"embedding": "AACAPw=="}]}}, "n": NaN}\n',
}
TEXTS |= {f"{name}.gz": gzip.compress(TEXTS[name], mtime=0) for name in ("a.csv", "a.fbin")}
ODD = [
    b"\0",
    b"\xff" * 4,
    b"\xff\xff\xff\x7f",
    b"\x80",
    b"9" * 20,
    b"1e999",
    b"\r",
    b"\n",
    *(bytes([mark]) for mark in b'"[]{},:-\\'),
]


def table_entry(value):
    for _ in range(8):
        value = value >> 1 ^ 0x82F63B78 * (value & 1)
    return value


TABLE = [table_entry(byte) for byte in range(256)]


def crc32c(data):
    value = 0xFFFFFFFF
    for byte in data:
        value = TABLE[(value ^ byte) & 255] ^ value >> 8
    return value ^ 0xFFFFFFFF


def mutated(rng, data, same_size=False):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        # Headers and tables lie at the ends.
        at = rng.choice([rng.randrange(len(data) + 1), rng.randrange(200), -rng.randrange(2000)]) % max(len(data), 1)
        new = rng.choice([rng.randbytes(1), rng.choice(ODD), data[rng.randrange(len(data) + 1) :][: rng.randrange(40)]])
        new = new[: len(data) - at] if same_size else new
        data[at : at + (len(new) if same_size else rng.choice([0, len(new), rng.randrange(50)]))] = new
    return bytes(data)


def use(folder):
    with insitu.open(folder, 1, read_only=True) as index:
        for terms in ({"recall": 1}, {"mode": "pq"}, {"mode": "pq", "filter": CLAUSE, "with_attributes": True}):
            with contextlib.suppress(insitu.DamagedIndexError):
                index.search(np.ones(8), 50, **terms)
        index.get([5])
        index.verify()


def vector_files(rng, folder):
    good = TEXTS | {
        file.name: file.read_bytes() for file in sorted((FIXTURES / "formats").glob("*.*")) if file.suffix != ".py"
    }
    while True:
        file = folder / (name := rng.choice(list(good) + 4 * list(TEXTS)))
        file.write_bytes(mutated(rng, good[name]))
        source = {"array_or_file": np.eye(2), "attributes": file} if rng.random() < 0.2 else {"array_or_file": file}
        yield lambda source=source: insitu.build(folder / "x", threads=1, overwrite=True, rows=50, **source).close()


def segments(rng, folder):
    """Opening checks only some sections, so damage to the rest reaches the code that reads them."""
    copy = shutil.copytree(FIXTURES / "format-2/index", folder / "x")
    while True:
        file = rng.choice(sorted(path for path in copy.iterdir() if path.name.startswith(("segment", "attributes"))))
        good = file.read_bytes()
        file.write_bytes(mutated(rng, good, same_size=True))
        yield lambda: use(copy)
        file.write_bytes(good)


def logs(rng, folder):
    copy = shutil.copytree(FIXTURES / "format-2/index", folder / "x")
    good = (file := copy / "log-1").read_bytes()
    payloads, at = [], 12
    while size := struct.unpack_from("<Q", good, at + 4)[0]:
        payloads.append(good[at + 20 : (at := at + 20 + size)])

    def framed(payloads):
        data = good[:12]
        for payload in [*payloads, b""]:
            head = good[12:16] + struct.pack("<QI", len(payload), crc32c(payload))
            data += head + struct.pack("<I", crc32c(head + struct.pack("<QQ", len(data), 1))) + payload
        return data

    assert framed(payloads) == good
    while True:
        which = rng.randrange(len(payloads) + 1)
        data = framed(
            [mutated(rng, own, rng.random() < 0.7) if at == which else own for at, own in enumerate(payloads)]
        )
        file.write_bytes(mutated(rng, data) if which == len(payloads) else data)
        yield lambda: use(copy)


def filters(rng, folder):
    index, good = insitu.open(FIXTURES / "format-2/index", 1, read_only=True), [CLAUSE]
    while True:
        text = mutated(rng, rng.choice(good).encode()).decode(errors="replace")

        def search(text=text):
            assert (index.search(np.ones(8), 3, filter=text)[0] >= 0).sum() == min(3, index.count(text))
            json.loads(text.lstrip("\ufeff"))
            good.extend([text][: len(good) < 500])

        yield search


def nested_filters(rng, folder):
    """A filter that is taken selects the same records from the attribute index as from recent writes."""
    rows, points = [some_row(rng) for _ in range(100)], np.arange(100.0)[:, None]
    built, written = insitu.build(folder / "x", points, attributes=rows), insitu.create(folder / "y", dim=1)
    written.upsert(range(100), points, rows)
    while True:
        good = json.dumps(some_filter(rng) | {"$lenient": True}).encode()
        text = mutated(rng, good).decode(errors="replace")

        def count(text=text):
            assert built.count(text) == written.count(text), text

        yield count


def nested_values(rng, folder):
    """Attributes that are taken come back as they were given."""
    file = folder / "rows.jsonl"
    while True:
        file.write_bytes(mutated(rng, json.dumps({"value": some_row(rng)}).encode()))

        def store():
            with insitu.build(folder / "x", [[0.0]], attributes=file, threads=1, overwrite=True) as index:
                stored = index.attributes([0])[0]
            with contextlib.suppress(json.JSONDecodeError):
                given = json.loads(file.read_bytes())
                assert "value" not in given or stored.get("value") == given["value"]

        yield store


PARSERS = {parser.__name__: parser for parser in (vector_files, segments, logs, filters, nested_filters, nested_values)}


@pytest.mark.parametrize("name", PARSERS)
def test_bad_input_is_only_ever_refused(tmp_path, name):
    done = subprocess.run([sys.executable, __file__, name, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0 and "panicked" not in done.stderr, done.stderr[-3000:]
    print(name, done.stdout)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    until, outcomes = time.monotonic() + float(os.environ.get("FUZZ_SECONDS", "0")), [0, 0]
    for case in PARSERS[sys.argv[1]](random.Random(int(os.environ.get("FUZZ_SEED", "0"))), Path(sys.argv[2])):
        try:
            case()
            outcomes[0] += 1
        except (ValueError, KeyError, OSError) as error:
            assert not isinstance(error, json.JSONDecodeError)
            outcomes[1] += 1
        if sum(outcomes) >= 400 and time.monotonic() > until:
            break
    assert all(outcomes)
    print("{} taken, {} refused".format(*outcomes))

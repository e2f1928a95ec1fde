"""Records with string ids and fields survive killed writers, and the loss of a cluster's shard."""

import os
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import insitu

KILLS = int(os.environ.get("RECORD_KILLS", "6"))
FIELDS = {"image": {"type": "dense", "dim": 2}, "terms": {"type": "sparse"}, "body": {"type": "text"}}


def plan(number):
    """Write `number`, which stores its number in every part of the records that it names."""
    chooser = random.Random(number)
    return ("upsert", "upsert", "delete")[number % 3], [f"id-{n}" for n in chooser.sample(range(600), 80)]


def apply(index, number):
    kind, ids = plan(number)
    if kind == "delete":
        index.delete(ids)
        return
    vectors = np.array([[number, row] for row in range(len(ids))], np.float32)
    fields = {"image": -vectors, "terms": [{number: 1.0}] * len(ids)}
    index.upsert(ids, vectors, [{"body": f"n{number}"}] * len(ids), fields=fields)


def expected(writes):
    numbers = {}
    for number in range(writes):
        kind, ids = plan(number)
        for id in ids:
            numbers.pop(id, None) if kind == "delete" else numbers.update({id: number})
    return numbers


def stored(index):
    """Each record's write number, which all of its parts and the indexes of its fields must agree on."""
    numbers = {}
    for record in index.scan(with_vectors=True):
        number, fields = int(record["vector"][0]), record["fields"]
        parts = (record["attributes"]["body"], -fields["image"][0], list(fields["terms"]["indices"]))
        assert parts == (f"n{number}", number, [number])
        numbers[record["id"]] = number
    for number in set(numbers.values()):
        trees = [
            {"text": f"n{number}", "field": "body", "k": 100},
            {"sparse": {"indices": [number], "values": [1]}, "field": "terms", "k": 100},
            {"nearest": [0, 0], "field": "image", "k": 100, "filter": {"body": f"n{number}"}},
        ]
        ids = {id for id, own in numbers.items() if own == number}
        assert [{hit["id"] for hit in hits} for hits in index.query(trees)] == [ids] * 3
    return numbers


def write_forever(folder, first):
    index = insitu.open(folder)
    for number in range(first, 1 << 20):
        apply(index, number)
        print(number + 1, flush=True)
        if number % 4 == 0:
            index.compact()


def test_a_killed_writer_leaves_every_write_whole_or_absent(tmp_path):
    folder, writes, chooser = tmp_path / "index", 0, random.Random(0)
    insitu.create(folder, dim=2, id_type="str", fields=FIELDS).close()
    for _ in range(KILLS):
        code = f"import {Path(__file__).stem} as test; test.write_forever({str(folder)!r}, {writes})"
        with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parent, stdout=subprocess.PIPE) as child:
            acknowledged = [int(child.stdout.readline())]
            time.sleep(chooser.uniform(0, 0.15))
            child.kill()
            acknowledged += map(int, child.stdout.read().split())
        with insitu.open(folder) as index:
            index.verify()
            found = stored(index)
            writes = acknowledged[-1] + (found != expected(acknowledged[-1]))
            assert found == expected(writes)
    with insitu.open(folder) as index:
        apply(index, writes)
        index.compact()
        files = [file for file in folder.iterdir() if not file.name.startswith(("log", "manifest", "write"))]
        assert sum(file.stat().st_size for file in files) == index.info()["bytes"], "a killed writer's files remain"


def test_a_published_index_is_spread_over_shards_and_survives_the_loss_of_one(cluster, tmp_path):
    count = 4500
    vectors = np.random.default_rng(0).normal(size=(count, 2)).astype(np.float32)
    ids, words = (
        [f"old-{row}" for row in range(count)],
        [{"body": f"old w{row % 7} " * (1 + row % 3)} for row in range(count)],
    )
    fields = FIELDS | {"image": vectors[::-1].copy(), "terms": [{row % 11: row} for row in range(count)]}
    local = insitu.build(tmp_path / "index", vectors, ids=ids, attributes=words, fields=fields)
    rig = cluster(shards=3, coordinators=1)
    rig.publish(tmp_path / "index", "docs")
    remote = rig.connect("docs")
    leaves = [
        {"text": "w3 n1 n4", "field": "body", "k": 200},
        {"sparse": {"indices": [1, 3], "values": [1, 2]}, "field": "terms", "k": 50},
        {"nearest": [0, 0], "field": "image", "k": 50, "recall": 1},
    ]
    trees = [*leaves, {"fuse": "dbsf", "from": leaves, "k": 30}]
    for number in range(9):
        apply(local, number)
        apply(remote, number)
        if number == 3:
            remote.compact()
        elif number == 6:
            rig.shards[0].kill()
        assert remote.query(trees) == local.query(trees)
    assert remote.info()["segments"] > 1
    assert list(remote.scan()) == list(local.scan())
    local.close()

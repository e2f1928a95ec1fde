"""The shards compact their own slices, so no node needs room for the whole index."""

import contextlib
import json
import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import insitu
from harness import INSITU, clean_environment, clustered, eventually

FIELDS = {"image": {"type": "dense", "dim": 2}, "terms": {"type": "sparse"}, "body": {"type": "text"}}


def folder_bytes(folder):
    """The size of all files below `folder`, which may be changing."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.stat(os.path.join(parent, name)).st_size
    return total


@contextlib.contextmanager
def peak_sizes(folders):
    """Yields a list that holds the largest size that each folder has had."""
    peaks, done = [0] * len(folders), threading.Event()

    def measure():
        while not done.wait(0.005):
            peaks[:] = [max(peak, folder_bytes(folder)) for peak, folder in zip(peaks, folders, strict=True)]

    with ThreadPoolExecutor(1) as pool:
        measuring = pool.submit(measure)
        try:
            yield peaks
        finally:
            done.set()
        measuring.result()


def recall(index, queries):
    found, truth = index.search(queries)[0], index.search(queries, recall=1)[0]
    return (found[:, :, None] == truth[:, None]).any(2).mean()


def test_a_cluster_ingests_and_compacts_an_index_three_times_any_cache(tmp_path, cluster):
    rig, rows, first = cluster(12, 1), clustered(50_000, 32), 24_000
    attributes = [{"part": row % 10} for row in range(len(rows))]
    insitu.build(tmp_path / "index", rows[:first], attributes=attributes[:first], lists=200).close()
    with peak_sizes([node.cache for node in rig.shards + rig.coordinators]) as peaks:
        rig.publish(tmp_path / "index", "points", replicas=1)
        index = rig.connect("points", timeout=600)
        # The rows double, so the index is trained again, and nearly all of them move to another shard.
        index.upsert(np.arange(first, len(rows)), rows[first:], attributes[first:])
        index.compact()
        assert "training again on 50000 vectors" in rig.coordinators[0].log()
        # A shard keeps its old slice for a few seconds.
        eventually(lambda: all(len(list(shard.cache.glob("*/segment-*"))) == 1 for shard in rig.shards))

        # This is a merge and a calibration. Most of the rows that are replaced were on another shard.
        rows[:2000] = clustered(2000, 32, seed=2)
        index.upsert(np.arange(2000), rows[:2000], attributes[:2000])
        assert index.delete(np.arange(49_000, 50_000)) == 1000
        index.compact()

    info = index.info()
    assert len(rig.await_health(rig.shards)["indexes"][0]["slices"]) == 12
    assert (info["delta"], info["tombstones"]) == (0, 0) and info["bytes"] > rows[:49_000].nbytes
    assert 3 * max(peaks) <= info["bytes"] and min(peaks[:-1]) > info["bytes"] / 12
    assert peaks[-1] < info["bytes"] / 50
    assert len(index) == 49_000 and index.count({"part": 3}) == 4900
    assert np.array_equal(index.get(np.arange(49_000)), rows[:49_000])
    assert 0.92 < recall(index, clustered(200, 32, seed=1)) < 1


class Records:
    """Writes records that have every kind of field, and checks that an index has exactly those."""

    def __init__(self):
        self.stored, self.written = {}, 0

    def make(self, numbers, vectors):
        """The arguments of an upsert. Every part of a record says how many were written before it."""
        ids, serials = [f"id-{number}" for number in numbers], range(self.written, self.written + len(vectors))
        self.stored |= dict(zip(ids, zip(serials, vectors, strict=True), strict=True))
        self.written += len(ids)
        fields = {"image": -vectors[:, :2], "terms": [{serial: 1.0} for serial in serials]}
        return ids, vectors, [{"body": f"n{serial}"} for serial in serials], fields

    def upsert(self, index, numbers, vectors):
        ids, vectors, attributes, fields = self.make(numbers, vectors)
        index.upsert(ids, vectors, attributes, fields=fields)

    def delete(self, index, numbers):
        ids = [f"id-{number}" for number in numbers]
        assert index.delete(ids) == len([self.stored.pop(id) for id in ids])

    def check(self, index):
        found = {record["id"]: record for record in index.scan(with_vectors=True)}
        assert found.keys() == self.stored.keys() and len(index) == len(found)
        for id, (serial, vector) in self.stored.items():
            record, fields = found[id], found[id]["fields"]
            assert [*record["vector"], *fields["image"]] == [*vector, *-vector[:2]]
            assert (record["attributes"], list(fields["terms"]["indices"])) == ({"body": f"n{serial}"}, [serial])
        for id, (serial, vector) in list(self.stored.items())[::997]:
            trees = [
                {"text": f"n{serial}", "field": "body"},
                {"sparse": {"indices": [serial], "values": [1]}, "field": "terms"},
                {"nearest": -vector[:2], "field": "image", "filter": {"body": f"n{serial}"}},
            ]
            assert [[hit["id"] for hit in hits] for hits in index.query(trees)] == [[id]] * 3


def test_records_outlast_a_shard_that_dies_in_its_merge_a_split_and_a_retraining(tmp_path, cluster):
    rig, records = cluster(2, 1, s3=True), Records()
    link = rig.proxy(int(rig.s3_url.rsplit(":", 1)[1]))
    direct, rig.env = rig.env, rig.env | {"AWS_ENDPOINT": f"http://127.0.0.1:{link.port}"}
    doomed, rig.env = rig.add_shard(), direct
    ids, vectors, attributes, fields = records.make(range(6000), clustered(6000, 8))
    with insitu.create(tmp_path / "index", dim=8, id_type="str", fields=FIELDS) as local:
        local.upsert(ids, vectors, attributes, fields=fields)
        local.compact()
    rig.publish(tmp_path / "index", "docs", replicas=1)
    assert len(rig.await_health(rig.shards)["indexes"][0]["slices"]) == 3
    index, compactor = rig.connect("docs", timeout=600), rig.coordinators[0]

    def latest():
        return json.loads(rig.etcd.keys()["/insitu/view/indexes/docs"]["value"])["latest"]

    # These are too few rows to start a compaction. Counting them makes every shard apply them.
    records.upsert(index, range(5850, 6150), clustered(300, 8, seed=1))
    records.delete(index, range(100))
    assert len(index) == 6050
    before = latest()
    # Without the store, the shard can write its new segment, but never finish its merge.
    link.cut()
    with ThreadPoolExecutor(1) as pool:
        compacting = pool.submit(index.compact)
        try:
            eventually(lambda: list(doomed.cache.glob("*/.tmp*/segment-*")))
        finally:
            doomed.kill()
        compactor.await_log("compacting failed")
        assert latest() == before
        records.upsert(index, range(6150, 6200), clustered(50, 8, seed=2))
        compacting.result()
    # Two shards cannot share three segments evenly.
    assert "repartitioning into 2 segments" in compactor.log()
    records.check(index)

    # Rows far from all others get new lists, in the dense field too. Then the segments get tombstones.
    lists = index.info()["lists"]
    records.upsert(index, range(7000, 7600), clustered(600, 8, seed=3) + 30)
    index.compact()
    records.delete(index, range(100, 200))
    index.compact()
    assert compactor.log().count("splitting") >= 2 and index.info()["lists"] > lists
    records.check(index)

    # The main vectors and the dense field both double.
    records.upsert(index, range(8000, 15_000), clustered(7000, 8, seed=4))
    index.compact()
    assert compactor.log().count("training again on 13600 vectors") >= 2
    assert len(rig.await_health(rig.shards[:2])["indexes"][0]["slices"]) == 2
    records.check(index)


def test_two_slices_keep_their_tuning_gain_fields_and_can_be_emptied(tmp_path, cluster):
    rig, rows = cluster(2, 1), clustered(4200, 4)
    attributes = [{"body": f"n{row}"} for row in range(4200)]
    with insitu.build(tmp_path / "index", rows[:4100], attributes=attributes[:4100], lists=40) as local:
        local.tune(clustered(120, 4, seed=1))
    rig.publish(tmp_path / "index", "docs", replicas=1)
    assert len(rig.await_health(rig.shards)["indexes"][0]["slices"]) == 2
    index = rig.connect("docs", timeout=600)
    index.add_field("body", FIELDS["body"])
    index.add_field("image", FIELDS["image"])
    # Over 2% of the rows are new, so the index is calibrated again, and the new field gets its first model.
    index.upsert(np.arange(4100, 4200), rows[4100:], attributes[4100:], fields={"image": rows[4100:, :2]})
    index.compact()
    assert (index.info()["tuned"], index.info()["calibration_queries"]) == (True, 120)
    trees = [{"text": "n7", "field": "body"}, {"nearest": rows[4150, :2], "field": "image", "k": 1}]
    assert [[hit["id"] for hit in hits] for hits in index.query(trees)] == [[7], [4150]]

    assert index.delete(np.arange(4200)) == 4200
    index.compact()
    assert (len(index), index.info()["segments"]) == (0, 0)
    index.upsert([1], rows[0], fields={"image": rows[:1, :2]})
    index.compact()
    assert index.search(rows[1], 2)[0].tolist() == [[1, -1]]


def test_a_compactor_without_the_key_of_the_shards_does_their_work(tmp_path, cluster):
    rig, rows, key = cluster(), clustered(9000, 16), ["--cluster-key", "hush"]
    rig.add_shard(*key)
    rig.add_shard(*key)
    rig.add_coordinator(*key, "--no-compactor")
    words = ["--etcd", rig.etcd.url, "--store", rig.store, "--cache", tmp_path / "compactor"]
    with (tmp_path / "compactor.log").open("w") as log:
        compactor = subprocess.Popen([*INSITU, "cluster", "compactor", *words], env=clean_environment(), stderr=log)
    try:
        insitu.build(tmp_path / "index", rows[:4000]).close()
        rig.publish(tmp_path / "index", "points", replicas=1)
        index = rig.connect("points", timeout=120)
        index.upsert(np.arange(4000, len(rows)), rows[4000:])
        index.compact()
        assert (len(index), index.info()["delta"]) == (len(rows), 0)
        assert recall(index, rows[::50]) > 0.93
    finally:
        compactor.kill()
        compactor.wait()
    assert 'compacting all of "points" on this node' in (tmp_path / "compactor.log").read_text()

"""`insitu cluster recover`, and nodes that meet an etcd which has lost changes."""

import json
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import insitu
from chaos import Stream
from etcd import answers
from harness import ROOT, clustered, eventually

ROWS = clustered(3000, 8)


@pytest.fixture
def rig(cluster):
    rig = cluster(1)
    rig.server = insitu.Server(rig.add_coordinator("--replicas", 1).url)
    return rig


def contents(index):
    ids, distances, attributes = index.search(np.zeros(8), 4000, recall=1, with_attributes=True)
    return ids.tolist(), distances.tolist(), attributes


def change(index, turn):
    """Writes whose outcome depends on their order."""
    ids = np.arange(turn * 100, turn * 100 + 300)
    index.upsert(ids, ROWS[ids] + turn, [{"turn": turn, "odd": bool(own % 2)} for own in ids])
    index.delete(filter={"turn": turn, "odd": True})
    index.upsert(ids[1:2], ROWS[turn])
    index.set_attributes(ids[:1], [{"last": turn}])


def durable_keys(rig):
    return {key: item for key, item in rig.etcd.keys().items() if "lease" not in item}


def awaits_recovery(node):
    status, answer = node.call("GET", "/v1/indexes/docs")
    return status == 503 and re.search("went back.*insitu cluster recover", answer["error"]["message"])


@pytest.mark.parametrize("is_wiped", [False, True])
def test_all_comes_back_after_a_compaction_removed_what_the_snapshot_names(rig, is_wiped):
    docs, _ = rig.server.create("docs", 8), rig.server.create("gone", 8)
    rig.server.create("again", 8).upsert([1], ROWS[1])
    change(docs, 0)
    snapshot, old = rig.etcd.snapshot(), set(rig.objects())
    change(docs, 1)
    docs.compact()
    change(docs, 2)
    for name in ("gone", "again"):
        rig.server.drop(name)
    rig.server.create("again", 8).upsert([2], ROWS[2])
    rig.server.create("empty", 4)
    once = {"ids": [0], "write_id": "once"}
    assert rig.coordinators[0].call("POST", "/v1/indexes/docs/delete", once)[1] == {"deleted": 1}
    docs.upsert([0], ROWS[7])
    eventually(lambda: any("manifests" in str(path) and not path.exists() for path in old))
    expected = contents(docs)

    rig.stop_nodes()
    rig.etcd.replace(None if is_wiped else snapshot)
    assert "recovered docs, up to write 14" in rig.recover()
    recovered = durable_keys(rig)
    assert "nothing was changed" in rig.recover() and durable_keys(rig) == recovered
    rig.start_nodes()
    rig.await_health()
    assert rig.server.indexes() == ["again", "docs", "empty"] and contents(rig.connect("docs")) == expected
    assert rig.connect("again").search(ROWS[1], 2)[0].tolist() == [[2, -1]] and len(rig.connect("empty")) == 0
    assert rig.coordinators[0].call("POST", "/v1/indexes/docs/delete", once)[1] == {"deleted": 1}
    assert contents(docs) == expected

    # The recovered cluster takes writes, and can be recovered in its turn from the same old snapshot.
    change(docs, 3)
    expected = contents(docs)
    rig.etcd.replace(snapshot)
    eventually(lambda: awaits_recovery(rig.coordinators[0]))
    rig.recover()
    assert contents(docs) == expected and rig.server.indexes() == ["again", "docs", "empty"]


def proposals(rig):
    metrics = answers(f"{rig.etcd.url}/metrics", timeout=60)
    return float(re.search(r"^etcd_server_proposals_committed_total (\S+)", metrics, re.MULTILINE)[1])


@pytest.mark.parametrize("nodes", ["running", "paused while the revision is raised", "restarted"])
def test_nodes_notice_a_rollback_change_nothing_and_resume_after_a_recovery(rig, nodes):
    docs, (coordinator,) = rig.server.create("docs", 8), rig.coordinators
    change(docs, 0)
    snapshot = rig.etcd.snapshot()
    change(docs, 1)
    docs.compact()
    expected = contents(docs)
    if nodes == "restarted":
        rig.stop_nodes()
    elif nodes != "running":
        coordinator.signal(signal.SIGSTOP)
        highest = int(rig.etcd.put("/other", "x")["header"]["revision"])
    rig.etcd.replace(snapshot)
    log = rig.etcd.keys("/insitu/log/")
    if nodes == "restarted":
        rig.start_nodes()
    elif nodes != "running":
        eventually(lambda: int(rig.etcd.put("/other", "x")["header"]["revision"]) > highest + 20)
        coordinator.signal(signal.SIGCONT)
    eventually(lambda: awaits_recovery(coordinator))
    before = proposals(rig)
    status, answer = coordinator.call("POST", "/v1/indexes/docs/upsert", {"ids": [9], "vectors": [[0] * 8]})
    assert status == 503 and "insitu cluster recover" in answer["error"]["message"]
    assert proposals(rig) - before < 100 and rig.etcd.keys("/insitu/log/") == log
    eventually(lambda: (now := rig.status())["health"] == "unavailable" and "cluster recover" in str(now))
    assert coordinator.log().count("ERROR") == 1

    rig.recover()
    assert contents(docs) == expected
    change(docs, 2)
    docs.compact()
    assert docs.count({"turn": 2}) == 149 and not any(node["trouble"] for node in rig.await_health()["nodes"])


def test_a_coordinator_that_was_cut_off_does_not_write_to_a_rolled_back_log(cluster):
    rig = cluster(1, proxied=True)
    docs, cut_off = insitu.Server(rig.add_coordinator().url).create("docs", 8), rig.add_coordinator("--no-compactor")
    rig.connect("docs", 1).upsert([0], ROWS[0])
    cut_off.links[0].cut()
    cut_off.await_log("etcd is unavailable")
    snapshot = rig.etcd.snapshot()
    docs.upsert([1], ROWS[1])
    rig.coordinators[0].kill()
    rig.etcd.replace(snapshot)
    cut_off.links[0].mend()

    def write():
        status, answer = cut_off.call("POST", "/v1/indexes/docs/upsert", {"ids": [2], "vectors": [[0] * 8]})
        assert status == 503, answer
        return "cluster recover" in answer["error"]["message"]

    eventually(write)
    rig.recover()
    rig.coordinators[0].start()
    assert sorted(docs.search(ROWS[0], 3)[0][0]) == [-1, 0, 1]


def test_write_ids_outlast_a_compaction_and_two_recoveries(rig):
    docs, once = rig.server.create("docs", 8), {"ids": [0], "write_id": "once"}
    docs.upsert([0], ROWS[0])
    rig.coordinators[0].call("POST", "/v1/indexes/docs/delete", once)
    for number in range(8):
        docs.upsert([number], ROWS[number])
    docs.compact()
    for number in (8, 9):
        docs.upsert([number], ROWS[number])
        rig.etcd.replace()
        rig.recover()
        assert len(docs) == number + 1
    assert rig.coordinators[0].call("POST", "/v1/indexes/docs/delete", once)[1] == {"deleted": 1} and len(docs) == 10


def test_an_index_that_an_earlier_release_dropped_does_not_stop_a_recovery(rig):
    rig.server.create("gone", 8)
    objects = rig.objects()
    rig.server.create("docs", 8)
    rig.stop_nodes()
    for path in objects:
        path.unlink()
    rig.etcd.replace()
    assert rig.recover() == "recovered docs, up to write 0\n"


def test_a_write_that_was_never_acknowledged_is_forgotten_by_running_nodes(rig):
    docs = rig.server.create("docs", 8)
    docs.upsert([1], ROWS[1])
    docs.upsert([2], ROWS[2])
    assert len(docs) == 2
    # This leaves the store as if the coordinator had died between the second write's commit and its checkpoint.
    rig.coordinators[0].kill()
    for checkpoint in Path(rig.store).glob(f"*/journal/{0:010}-{2:020}-*"):
        checkpoint.unlink()
    rig.etcd.replace()
    assert "up to write 1" in rig.recover()
    rig.coordinators[0].start()
    docs.upsert([3], ROWS[3])
    assert sorted(docs.search(ROWS[0], 3)[0][0]) == [-1, 1, 3]


def test_writes_that_missed_their_checkpoints_come_back_with_a_later_one(cluster):
    rig = cluster(1)
    node = rig.add_coordinator("--no-compactor")
    docs = insitu.Server(node.url).create("docs", 8)
    docs.upsert([0], ROWS[0])
    (journal,) = Path(rig.store).glob("*/journal")
    journal.rename(journal.with_name("aside"))
    journal.write_text("no checkpoint can be written while this is a file")
    for number in range(1, 8):
        status, answer = node.call("POST", "/v1/indexes/docs/upsert", {"ids": [number], "vectors": [[number] * 8]})
        assert status in (503, 504), answer
    journal.unlink()
    journal.with_name("aside").rename(journal)
    docs.upsert([8], ROWS[8])
    expected = contents(docs)
    rig.stop_nodes()
    rig.etcd.replace()
    rig.recover()
    rig.start_nodes()
    assert contents(docs) == expected and len(docs) > 2


def test_etcd_is_lost_in_the_middle_of_writes(cluster, tmp_path):
    rig = cluster(2, 2, s3=True)
    Stream.build(tmp_path / "index")
    rig.publish(tmp_path / "index", "docs")
    stream = Stream(rig, "docs")
    stream.excused = [float("inf")] * 2
    try:
        for is_wiped in (False, True):
            snapshot = rig.etcd.snapshot()
            for _ in range(3):
                stream.await_progress()
            rig.etcd.replace(None if is_wiped else snapshot)
            assert "recovered docs" in rig.recover()
            stream.await_progress()
        stream.finish()
    finally:
        stream.going = False


def test_an_etcd_that_is_ahead_or_a_store_that_is_wrong_is_refused(rig, tmp_path):
    def copy_store(name):
        rig.stop_nodes()
        shutil.copytree(rig.store, tmp_path / name)
        rig.start_nodes()

    docs, _ = rig.server.create("docs", 8), rig.server.create("gone", 8)
    docs.upsert([1], ROWS[1])
    copy_store("before the write")
    docs.upsert([2], ROWS[2])
    copy_store("before the drop")
    rig.server.drop("gone")
    rig.stop_nodes()
    (tmp_path / "empty").mkdir()
    before = durable_keys(rig)
    for store, words in [("before the write", "ahead"), ("before the drop", "was dropped"), ("empty", "no journal")]:
        assert words in rig.recover(store=tmp_path / store, code=1)
    assert "No such file" in rig.recover(store=tmp_path / "misspelled", code=1)
    assert durable_keys(rig) == before

    rig.etcd.replace()
    assert "check --store" in rig.recover(store=tmp_path / "empty", code=1)
    assert '"insitu"' in rig.recover("--cluster", "other", store=tmp_path / "before the drop", code=1)
    next((tmp_path / "before the drop").glob("*/batches/*")).unlink()
    assert "lacks batches/" in rig.recover(store=tmp_path / "before the drop", code=1)
    assert not rig.etcd.keys("/")


def test_an_index_that_was_made_again_on_an_empty_etcd_does_not_hide_the_old_one(rig):
    rig.server.create("docs", 8).upsert([1], ROWS[1])
    rig.stop_nodes()
    rig.etcd.replace()
    rig.start_nodes()
    rig.coordinators[0].await_log('an index "docs" that etcd lacks')
    rig.server.create("docs", 8).upsert([2], ROWS[2])
    rig.recover()
    new, old = eventually(lambda: len(names := rig.server.indexes()) == 2 and names)
    assert [rig.connect(name).search(ROWS[0], 2)[0].tolist() for name in (new, old)] == [[[2, -1]], [[1, -1]]]


@pytest.mark.parametrize("flags", [[], ["--no-compactor"]])
def test_a_cluster_of_the_released_version_is_recoverable_after_one_run(cluster, flags):
    rig, fixture = cluster(), ROOT / "tests/fixtures/format-2/cluster"
    shutil.copytree(fixture / "store", rig.store)
    assert "earlier release" in rig.recover(code=1)
    for key, value in json.loads((fixture / "etcd.json").read_text()).items():
        rig.etcd.put(key, value)
    rig.add_coordinator(*flags)
    eventually(lambda: [path for path in Path(rig.store).glob("*/journal/*") if "#" not in path.name])
    rig.stop_nodes()
    rig.etcd.replace()
    assert "recovered docs, up to write 8" in rig.recover()
    rig.add_shard()
    rig.add_coordinator()
    index = rig.connect("docs", 1)
    eventually(lambda: rig.holders() == [{rig.shards[0].name}])
    # The fixture has ids 0 to 399 as [id, 1], less those from 390. Ids 0 to 5 were then written again as [id, 2].
    assert len(index) == 390 and index.get([5, 6, 389]).tolist() == [[5, 2], [6, 1], [389, 1]]
    assert index.count({"again": True}) == 6
    index.compact()
    assert (len(index), index.count({"again": True}), index.info()["format"]) == (390, 6, 3)

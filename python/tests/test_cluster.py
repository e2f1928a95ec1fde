import itertools
import json
import re
import signal
import subprocess
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

import insitu
from etcd import ETCD
from harness import clean_environment, clustered, eventually, free_port, run

QUERIES = clustered(500, 32, 1)


def recall(index, queries, **options):
    return (
        (index.search(queries, **options)[0][:, :, None] == index.search(queries, recall=1)[0][:, None]).any(2).mean()
    )


def size(folder):
    return sum(path.stat().st_size for path in folder.rglob("segment-*"))


class Searching(threading.Thread):
    """Searches without retries until it is left, and then asserts that every search was right."""

    def __init__(self, index, truth):
        super().__init__()
        self.index, self.truth, self.going, self.outcomes = index, truth, True, []

    def run(self):
        while self.going:
            try:
                self.outcomes.append((self.index.search(QUERIES[:4], recall=1)[0] == self.truth[:4]).all() or "wrong")
            except OSError as error:
                self.outcomes.append(error)
            time.sleep(0.02)

    def __enter__(self):
        self.start()
        eventually(lambda: self.outcomes)

    def __exit__(self, *exception):
        # On a quick build, the block can end before a second search has begun.
        answered = len(self.outcomes)
        eventually(lambda: len(self.outcomes) > answered or not self.is_alive())
        self.going = False
        self.join()
        assert len(self.outcomes) > 1 and set(self.outcomes) == {True}


def test_a_published_index_answers_as_one_node_does(cluster, built):
    rig, local = cluster(3, 2, s3=True), insitu.open(built)
    rig.publish(built, "points")
    assert "already has" in rig.publish(built, "points", code=1)
    rig.await_health(rig.shards)
    assert all(0.55 < size(shard.cache) / size(built) < 0.8 for shard in rig.shards)
    assert "slice 3: 20,000 rows" in run("cluster", "status", "--etcd", rig.etcd.url)
    index = rig.connect("points", 1)
    for options in ({"k": 100, "recall": 1}, {"radius": 30.0, "recall": 1}, {"mode": "flat", "probes": 20}):
        for ours, theirs in zip(local.search(QUERIES, **options), index.search(QUERIES, **options), strict=True):
            assert (ours == theirs).all()
    for target in (0.8, 0.95, 0.99):
        assert all(target - 0.02 <= recall(index, QUERIES, recall=target, mode=mode) < 1 for mode in ("pq", "flat"))

    # Rows move between shards, and the nearest of one query are all deleted.
    moved, gone = clustered(300, 32, 2), local.search(QUERIES[0], 900, recall=1)[0][0]
    rig.connect("points").upsert(np.arange(300), moved)
    assert (index.get(np.arange(300)) == moved).all() and (
        index.search(moved, 1)[0][:, 0] == np.arange(300)
    ).mean() > 0.98
    assert index.delete([*gone, 10**9]) == 900 and len(rig.connect("points")) == 59_100
    found = index.search(QUERIES[0], probes=1, rerank=10)[0]
    assert found.min() >= 0 and not np.isin(found, gone).any()
    before = index.search(QUERIES, recall=1)
    index.compact()
    assert index.info()["tombstones"] == 0 and (index.search(QUERIES, recall=1)[0] == before[0]).all()


def test_an_index_is_made_grown_trained_and_dropped_through_the_endpoint(cluster):
    rig, rows = cluster(3, 2), clustered(12_000, 32)
    server = insitu.Server(rig.coordinators[0].url)
    handles = [server.create("docs", 32), rig.connect("docs", 1)]
    assert handles[1].search(rows[0])[0].max() == -1
    for turn, first in enumerate(range(0, 12_000, 400)):
        handles[turn % 2].upsert(np.arange(first, first + 400), rows[first : first + 400])
        assert len(handles[1 - turn % 2]) == first + 400
    handles[0].compact()
    eventually(lambda: len(rig.holders()) == 3)
    rig.await_health(rig.shards)
    assert handles[1].info()["lists"] > 100 and 0.93 < recall(handles[1], QUERIES) < 1
    assert (handles[0].get(np.arange(12_000)) == rows).all()
    # A manifest, a model and three segments are left, and perhaps the last batch.
    eventually(lambda: len(rig.objects()) <= 6)

    write = {"ids": [1], "write_id": "once"}
    assert rig.coordinators[0].call("POST", "/v1/indexes/docs/delete", write)[1] == {"deleted": 1}
    handles[0].upsert([1], rows[1])
    assert (
        rig.coordinators[1].call("POST", "/v1/indexes/docs/delete", write)[1] == {"deleted": 1}
        and len(handles[0]) == 12_000
    )

    server.drop("docs")
    with pytest.raises(FileNotFoundError):
        len(handles[1])
    wide, rows = server.create("docs", 1536), clustered(1000, 1536)
    wide.upsert(np.arange(1000), rows)
    assert (rig.connect("docs", 1).get(np.arange(1000)) == rows).all()
    server.drop("docs")
    eventually(lambda: not rig.objects() and not any(size(node.cache) for node in rig.shards + rig.coordinators))


def test_nodes_stall_die_join_and_drain_without_a_failed_search(cluster, built):
    rig = cluster(3, 1)
    rig.publish(built, "points")
    first, second, third = rig.shards
    with Searching(rig.connect("points", retry=False), insitu.open(built).search(QUERIES, recall=1)[0]):
        third.signal(signal.SIGSTOP)
        eventually(lambda: rig.status()["health"] != "healthy" or third.name not in set.union(*rig.holders()))
        third.signal(signal.SIGCONT)
        rig.await_health(rig.shards)
        first.kill()
        rig.await_health([second, third])
        fourth = rig.add_shard()
        rig.await_health([second, third, fourth])
        second.signal(signal.SIGTERM)
        assert second.child.wait(60) == 0
        assert all(len(holders) == 2 and second.name not in holders for holders in rig.holders())


def test_a_replica_that_is_alive_but_never_answers_is_hedged(cluster, built):
    rig, asked, finished = cluster(1, 1), threading.Event(), threading.Event()
    rig.publish(built, "points", replicas=1)
    scan = grpc.unary_unary_rpc_method_handler(lambda request, context: asked.set() or finished.wait())
    stuck = grpc.server(
        ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("insitu.shard.v1.Shard", {"Scan": scan})]
    )
    stuck.add_insecure_port(address := f"127.0.0.1:{free_port()}")
    stuck.start()
    record = json.loads(rig.etcd.keys()[f"/insitu/view/nodes/{rig.shards[0].name}"]["value"])
    rig.etcd.put(f"/insitu/view/nodes/{address}", json.dumps(record | {"draining": True}))
    try:
        with Searching(rig.connect("points", retry=False), insitu.open(built).search(QUERIES, recall=1)[0]):
            eventually(asked.is_set)
            assert len(rig.connect("points")) == 60_000
    finally:
        finished.set()
        stuck.stop(0)


def test_a_long_search_keeps_its_version_while_writes_go_on(cluster, built):
    rig, stop = cluster(2, 1), threading.Event()
    rig.publish(built, "points", replicas=1)
    index = rig.connect("points", retry=False, timeout=600)

    def write():
        for turn in itertools.takewhile(lambda _: not stop.wait(0.1), itertools.count()):
            index.upsert([10**6], QUERIES[0], [{"turn": turn}])

    index.upsert([10**6], QUERIES[0], [{"turn": -1}])
    with ThreadPoolExecutor() as pool:
        writing, queries, took = pool.submit(write), np.tile(QUERIES, (4, 1)), 0
        try:
            # The search grows until it has outlasted the two seconds for which a shard keeps a version unasked.
            while took < 4:
                start = time.monotonic()
                ids, _, attributes = index.search(queries, 30, recall=1, with_attributes=True)
                took, queries = time.monotonic() - start, np.tile(queries, (2, 1))
                assert (ids[::500, 0] == 10**6).all() and "turn" in attributes[0][0]
        finally:
            stop.set()
        writing.result()


def test_lists_without_a_replica_fail_the_search_or_mark_it(cluster, built):
    rig = cluster(3)
    rig.add_coordinator("--no-compactor")
    rig.publish(built, "points", replicas=1)
    index = rig.connect("points", retry=False)
    rig.shards[1].kill()
    with pytest.raises(ConnectionError, match=r"slice \d of 3 .* no live replica"):
        index.search(QUERIES)
    with pytest.warns(insitu.PartialResultWarning) as caught:
        assert index.search(QUERIES, allow_partial=True)[0].min() >= 0
    assert caught[0].message.coverage == pytest.approx(2 / 3)
    np.save(rig.folder / "query.npy", QUERIES[:1])
    url = f"{rig.coordinators[0].url}/points"
    printed = run("search", url, rig.folder / "query.npy", "--recall", 1, "--allow-partial")
    assert json.loads(printed)["coverage"] == pytest.approx(2 / 3)
    body = {"queries": QUERIES[:1].tolist(), "recall": 1, "allow_partial": True}
    answer = rig.coordinators[0].call("POST", "/v1/indexes/points/search", body)[1]
    assert answer["partial"] and answer["coverage"] == pytest.approx(2 / 3)
    eventually(lambda: rig.status()["health"] == "unavailable")
    rig.add_coordinator()
    rig.await_health(rig.shards[::2])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert recall(index, QUERIES, allow_partial=True) > 0.93


def test_a_replica_that_missed_deletes_serves_nothing_until_it_has_caught_up(cluster, built):
    rig = cluster(2, proxied=True)
    rig.add_coordinator("--no-compactor")
    rig.publish(built, "points")
    index, (behind, ahead) = rig.connect("points", retry=False), rig.shards
    gone = index.search(QUERIES[0], 100, recall=1)[0][0]
    for link in behind.links:
        link.cut()
    for some in np.split(gone, 10):
        index.delete(some)
    behind.links[1].mend()
    ahead.kill()
    with pytest.raises(ConnectionError, match="no live replica"):
        index.search(QUERIES[0])
    behind.links[0].mend()
    assert not np.isin(rig.connect("points").search(QUERIES[0], 100, recall=1)[0], gone).any()


def test_without_etcd_writes_fail_clearly_and_stale_searches_go_on(cluster, built):
    rig = cluster(2, 1)
    rig.publish(built, "points", replicas=1)
    index = rig.connect("points", retry=False)
    index.upsert([10**6], QUERIES[0])
    rig.etcd.members[0].kill()
    with pytest.raises(ConnectionError, match="etcd is unavailable"):
        index.upsert([10**6 + 1], QUERIES[1])
    with pytest.raises(ConnectionError, match="allow_stale"):
        index.search(QUERIES[0])
    until = time.monotonic() + 7
    while time.monotonic() < until:
        assert index.search(QUERIES[0], allow_stale=True)[0][0, 0] == 10**6
        time.sleep(0.2)
    assert rig.connect("points").search(QUERIES[0], allow_stale=True)[0][0, 0] == 10**6
    np.save(rig.folder / "query.npy", QUERIES[:1])
    url, out = f"{rig.coordinators[0].url}/points", rig.folder / "ids.npy"
    run("search", url, rig.folder / "query.npy", "--allow-stale", "--out", out)
    assert np.load(out)[0, 0] == 10**6
    rig.etcd.members[0].start()
    assert rig.connect("points").delete([10**6, 10**6 + 1]) == 1


def test_a_write_whose_commit_goes_unanswered_is_reported_unknown_and_applied_once(cluster):
    rig = cluster(1, 2, s3=True, proxied=True)
    index = insitu.Server(rig.coordinators[1].url).create("docs", 1)
    write, link = {"ids": [1], "vectors": [[1]], "write_id": "once"}, rig.coordinators[0].links[0]
    rig.connect("docs").upsert([0], [[0]])
    link.deaf_after = b"/once"
    status, answer = rig.coordinators[0].call("POST", "/v1/indexes/docs/upsert", write)
    assert (status, answer["error"]["code"]) == (504, "outcome_unknown") and len(index) == 2
    index.upsert([1], [[2]])
    assert rig.coordinators[1].call("POST", "/v1/indexes/docs/upsert", write)[0] == 200 and index.get([1]).tolist() == [
        [2]
    ]


def test_a_compactor_that_was_deposed_publishes_nothing(cluster, built):
    rig = cluster(2, 2)
    rig.publish(built, "points")
    old = rig.compactor()
    index = rig.connect("points", 1 - rig.coordinators.index(old))
    index.delete(np.arange(45_000))
    old.await_log("training again")
    old.signal(signal.SIGSTOP)
    # It may have finished before the signal came, but it can commit nothing more once another has been elected.
    eventually(lambda: rig.compactor() is not old)
    state = json.loads(rig.etcd.keys()["/insitu/view/indexes/points"]["value"])
    index.upsert([0], QUERIES[0])
    index.compact()
    generation = rig.await_health()["indexes"][0]["generation"]
    old.signal(signal.SIGCONT)
    old.await_log("no longer the compactor")
    published = [int(number) for number in re.findall(r"published generation (\d+)", old.log())]
    assert max(published, default=0) <= state["latest"]["number"]
    assert rig.await_health()["indexes"][0]["generation"] == generation
    assert len(index) == 15_001 and index.search(QUERIES[0])[0][0, 0] == 0


def test_a_damaged_cache_is_fetched_again_and_a_damaged_object_is_not_served(cluster, built):
    rig = cluster(1, 1)
    rig.publish(built, "points", replicas=1)
    (shard,), (segment,) = rig.shards, [path for path in rig.objects() if "segment" in path.name]
    shard.kill()
    sound = segment.read_bytes()
    for path in [segment, *shard.cache.rglob("segment-*")]:
        path.write_bytes(sound[:9999] + bytes([sound[9999] ^ 1]) + sound[10_000:])
    shard.start()
    eventually(lambda: any("checksum" in (node["trouble"] or "") for node in rig.status()["nodes"]))
    assert rig.holders() == [set()]
    segment.write_bytes(sound)
    assert recall(rig.connect("points"), QUERIES) > 0.93


def test_nodes_and_etcd_take_keys_and_mutual_tls(cluster, built, pem):
    rig = cluster(
        scheme="https",
        etcd_flags=["--cert-file", pem.cert, "--key-file", pem.key, "--trusted-ca-file", pem.ca, "--client-cert-auth"],
    )
    for words in ("user add root:hush-hush", "user grant-role root root", "auth enable"):
        control = [
            ETCD / "etcdctl",
            "--endpoints",
            rig.etcd.url,
            "--cacert",
            pem.ca,
            "--cert",
            pem.cert,
            "--key",
            pem.key,
        ]
        subprocess.run([*control, *words.split()], check=True, capture_output=True, env=clean_environment())
    signed = {"INSITU_ETCD_CERT": str(pem.cert), "INSITU_ETCD_KEY": str(pem.key)}
    named = {"INSITU_ETCD_USER": "root", "INSITU_ETCD_PASSWORD": "hush-hush"}
    for lacking in (signed, named):
        assert "etcd is unavailable" in run(
            "cluster", "status", "--etcd", rig.etcd.url, "--etcd-ca", pem.ca, env=lacking, code=1
        )
    rig.env = signed | named | {"INSITU_ETCD_CA": str(pem.ca)}
    key, tls = ["--cluster-key", "hush-key"], ["--peer-ca", pem.ca, "--peer-cert", pem.cert, "--peer-key", pem.key]
    rig.add_shard(*key, *tls)
    rig.publish(built, "points", replicas=1)
    for flags in ([*key, *tls], tls, key):
        rig.add_coordinator(*flags)
    assert len(rig.connect("points")) == 60_000
    for coordinator, words in [(1, "needs a key"), (2, "no live replica")]:
        status, answer = rig.coordinators[coordinator].call("GET", "/v1/indexes/points")
        assert status == 503 and words in answer["error"]["message"]
    assert all("hush" not in node.log() for node in rig.shards + rig.coordinators)
    words = ["--etcd", rig.etcd.url, "--store", rig.store, "--cache", rig.folder / "open", "--listen", "0.0.0.0:0"]
    assert "--cluster-key" in run("cluster", "shard", *words, env=rig.env, code=1)


def test_simulated_shards_meet_the_recall_target(built, tmp_path):
    np.save(tmp_path / "queries.npy", QUERIES)
    one, eight = (
        [float(cell) for cell in line.split()]
        for line in run("cluster", "simulate", built, tmp_path / "queries.npy", "--shards", "1,8").splitlines()[2:]
    )
    assert one[0] == one[2] == 1 and 1 <= one[1] < 2 and one[1] < eight[1] < 7 * one[1] and min(one[4], eight[4]) > 0.93

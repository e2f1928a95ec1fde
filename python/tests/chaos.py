"""A checked stream of writes and searches, and faults to put it through.

Each writer owns some ids, and each of its writes gives all of them one new version: new vectors and attributes, new
attributes alone, or a delete by ids or by filter. The vectors lie anywhere in the space, so every upsert moves rows
between shards. Any answer must show one whole version, no older than the last acknowledged when it was asked for.

There is one fault at a time, so etcd keeps its quorum and each list a replica. No call may fail, unless the
coordinator that it went to is the one with the fault.
"""

import contextlib
import random
import signal
import threading
import time
from collections import Counter
from http.client import HTTPException

import numpy as np

import insitu
from harness import clustered, eventually

DIM, BASE, GROUP = 16, 9000, 120
KINDS = [
    (what, whom)
    for what in ("kill", "pause", "cut")
    for whom in ("shard", "coordinator", "compactor", "etcd follower", "etcd leader")
]


def rows_of(version):
    """Version 0 and every fifth have none. The third of every five keeps the vectors of the one before."""
    version -= version % 5 == 3
    rows = clustered(GROUP, DIM, version) if version % 5 else np.empty((0, DIM), np.float32)
    rows[:, 0] = version / 1024
    return rows


def ids_of(writer):
    return np.arange(GROUP) + BASE + writer * GROUP


def attributes_of(writer, version):
    return [{"writer": writer, "version": version, "even": row % 2 == 0} for row in range(len(rows_of(version)))]


class Stream:
    """Two writers, and a reader for each coordinator, on an index of integer ids."""

    UNUSED_ID = 10**9
    ids_of = staticmethod(ids_of)

    @staticmethod
    def build(folder):
        insitu.build(folder, clustered(BASE, DIM)).close()

    def __init__(self, rig, name):
        self.rig, self.name, self.going, self.faults = rig, name, True, []
        self.acknowledged, self.begun, self.counts, self.slowest = [0, 0], [0, 0], Counter(), 0
        # For each coordinator, the time up to which calls that begin may fail.
        self.excused = [0.0] * len(rig.coordinators)
        jobs = [(self.write, writer) for writer in (0, 1)] + [(self.read, at) for at in range(len(rig.coordinators))]
        self.threads = [threading.Thread(target=self.guarded, args=job, daemon=True) for job in jobs]
        for thread in self.threads:
            thread.start()

    def guarded(self, job, argument):
        try:
            job(argument)
        except Exception as error:  # noqa: BLE001, the main thread reports it
            self.faults.append(error)

    @contextlib.contextmanager
    def calling(self, coordinator, kind):
        start = time.monotonic()
        try:
            yield
            self.counts[kind] += 1
            if start > self.excused[coordinator]:
                self.slowest = max(self.slowest, time.monotonic() - start)
        except (OSError, HTTPException) as error:
            assert start <= self.excused[coordinator], f"{kind} failed at a sound coordinator: {error}"
            self.counts[f"{kind} failed at the faulty coordinator"] += 1
        time.sleep(0.1)

    def request_for(self, writer, version):
        """The route and body of the write that makes `version`."""
        ids, attributes = ids_of(writer).tolist(), attributes_of(writer, version)
        if version % 5 == 0:
            return "delete", {"ids": ids} if version % 10 else {"filter": {"writer": writer}}
        if version % 5 == 3:
            return "set-attributes", {"ids": ids, "attributes": attributes}
        return "upsert", {"ids": ids, "vectors": rows_of(version).tolist(), "attributes": attributes}

    def write(self, writer):
        """A write is sent again under its id, to any coordinator, until one acknowledges it."""
        while self.going:
            version = self.begun[writer] = self.acknowledged[writer] + 1
            route, body = self.request_for(writer, version)
            body["write_id"] = f"{writer}-{version}"
            while self.acknowledged[writer] < version:
                at = random.randrange(len(self.rig.coordinators))
                with self.calling(at, "writes"):
                    status, answer = self.rig.coordinators[at].call("POST", f"/v1/indexes/{self.name}/{route}", body)
                    if status in (503, 504):
                        raise ConnectionError(answer)
                    assert status == 200 and answer.get("deleted", GROUP) == GROUP, answer
                    self.acknowledged[writer] += 1

    def read(self, coordinator):
        index = None
        while self.going:
            with self.calling(coordinator, "reads"):
                held, index = (
                    index if index is not None else self.rig.connect(self.name, coordinator, retry=False),
                    None,
                )
                self.check(held, list(self.acknowledged))
                index = held

    def assert_whole(self, writer, least, hits, rows=slice(None)):
        """`hits` must have these `rows` of one version of the writer's, and no others of its rows."""
        ids, distances, attributes = (table[0] for table in hits)
        found = {own: at for at, own in enumerate(ids.tolist())}
        places = [found[own] for own in ids_of(writer).tolist() if own in found]

        def shows(version):
            norms = (rows_of(version).astype(float) ** 2).sum(1)[rows]
            same = [attributes[at] for at in places] == attributes_of(writer, version)[rows]
            return same and np.allclose(distances[places], norms, 1e-6)

        assert any(map(shows, range(least, self.begun[writer] + 1))), f"no whole version since {least}"

    def check(self, index, least):
        hits = index.search(np.zeros(DIM), BASE + 2 * GROUP, recall=1, with_attributes=True)
        ids = hits[0][hits[0] >= 0]
        assert len(set(ids.tolist())) == len(ids), "an id came twice"
        assert (ids < BASE).sum() == BASE, "rows that no one wrote to are missing"
        even = index.search(np.zeros(DIM), 2 * GROUP, recall=1, with_attributes=True, filter={"even": True})
        assert (even[0][even[0] >= 0] >= BASE).all(), "a filter let through a row without attributes"
        for writer in (0, 1):
            self.assert_whole(writer, least[writer], hits)
            self.assert_whole(writer, least[writer], even, slice(0, None, 2))
        assert index.count({"writer": 0, "version": {"$lt": least[0]}}) == 0
        near = index.search(rows_of(1 + least[0] // 5 * 5)[:8], 20)[0]
        assert all(len(set(row)) == 20 and row.min() >= 0 for row in near)

    def await_progress(self):
        """Until both writers have been heard again, and a search has checked that."""
        from_writes, until = list(self.acknowledged), time.monotonic() + 90
        reads = None
        while reads is None or self.counts["reads"] < reads + 2:
            assert not self.faults, self.faults
            assert time.monotonic() < until, f"stuck: {self.counts}"
            if reads is None and all(now > then for now, then in zip(self.acknowledged, from_writes, strict=True)):
                reads = self.counts["reads"]
            time.sleep(0.02)

    def await_return(self, coordinator):
        """Until a coordinator that had a fault works again. From then on its calls must not fail."""
        node = self.rig.coordinators[coordinator]
        eventually(lambda: node.call("POST", f"/v1/indexes/{self.name}/delete", {"ids": [self.UNUSED_ID]})[0] == 200)
        self.excused[coordinator] = time.monotonic()

    def finish(self):
        self.going = False
        for thread in self.threads:
            thread.join(90)
        assert not self.faults and self.acknowledged == self.begun, self.faults
        self.check_final()

    def check_final(self):
        for coordinator in range(len(self.rig.coordinators)):
            index = self.rig.connect(self.name, coordinator)
            self.check(index, self.acknowledged)
            for writer in (0, 1):
                rows = rows_of(self.acknowledged[writer])
                assert (index.get(self.ids_of(writer)[: len(rows)]) == rows).all()


class RecordStream(Stream):
    """The same on records with string ids, nested attributes that are patched, and dense, sparse and text fields."""

    UNUSED_ID = "unused"
    BASE = 3000

    @classmethod
    def build(cls, folder):
        vectors, rows = clustered(cls.BASE, DIM), range(cls.BASE)
        fields = {"image": -vectors, "terms": [{9: 1.0} for _ in rows], "body": {"type": "text"}}
        attributes = [{"body": "old"} for _ in rows]
        insitu.build(folder, vectors, ids=[f"old-{row}" for row in rows], attributes=attributes, fields=fields).close()

    @staticmethod
    def ids_of(writer):
        return [f"w{writer}-{row:03}" for row in range(GROUP)]

    @staticmethod
    def attributes_of(writer, version):
        return {"writer": writer, "body": f"w{writer} v{version}", "at": {"version": version, "kept": True}}

    def request_for(self, writer, version):
        route, body = super().request_for(writer, version)
        ids = self.ids_of(writer)
        if route == "delete":
            return route, body if "filter" in body else {"ids": ids}
        if route == "set-attributes":
            patch = {"body": f"w{writer} v{version}", "at": {"version": version}}
            return "update-attributes", {"ids": ids, "patches": [patch] * GROUP}
        terms = [{"indices": [writer], "values": [version]}] * GROUP
        fields = {"image": (-rows_of(version)).tolist(), "terms": terms}
        return route, body | {"ids": ids, "attributes": [self.attributes_of(writer, version)] * GROUP, "fields": fields}

    def assert_whole(self, writer, least, records):
        """`records` must be all of one version of the writer's, with its attributes, vectors and fields."""
        records = sorted(records, key=lambda record: record["id"])

        def shows(version):
            rows, attributes = rows_of(version), self.attributes_of(writer, version)
            return [record["id"] for record in records] == self.ids_of(writer)[: len(rows)] and all(
                record["attributes"] == attributes
                and (record["vector"] == row).all()
                and (record["fields"]["image"] == -row).all()
                and list(record["fields"]["terms"]["values"]) == [version - (version % 5 == 3)]
                for record, row in zip(records, rows, strict=True)
            )

        assert any(map(shows, range(least, self.begun[writer] + 1))), f"no whole version of records since {least}"

    def check(self, index, least):
        assert index.count({"body": "old"}) == self.BASE, "records that no one wrote to are missing"
        # During the faults, one writer at a time keeps a round of reads short.
        for writer in [random.randrange(2)] if self.going else (0, 1):
            self.check_writer(index, writer, least)

    def check_writer(self, index, writer, least):
        own = {"writer": writer}
        leaves = [
            {"text": f"w{writer}", "field": "body"},
            {"sparse": {"indices": [writer], "values": [1]}, "field": "terms"},
            {"nearest": [0] * DIM, "field": "image", "recall": 1, "filter": own},
        ]
        for hits in index.query([leaf | {"k": 2 * GROUP, "with_vectors": True} for leaf in leaves]):
            self.assert_whole(writer, least[writer], hits)
        self.assert_whole(writer, least[writer], index.scan(own, with_vectors=True))


def pick_victim(rig, whom, choice):
    if whom == "compactor":
        return rig.compactor()
    if whom == "etcd leader":
        return rig.etcd.leader()
    return choice.choice(rig.etcd.followers() if whom == "etcd follower" else getattr(rig, f"{whom}s"))


def shake(rig, count, seed, cut):
    """Publishes two indexes to `rig`, and puts them through `count` faults. `cut(node)` gives the way to mend that cut.

    At the end etcd is wiped, and the store alone must bring back every acknowledged write.
    """
    indexes = {"docs": Stream, "records": RecordStream}
    for name, kind in indexes.items():
        kind.build(rig.folder / name)
        rig.publish(rig.folder / name, name)
    rig.await_health(rig.shards)
    streams, choice, kinds = [kind(rig, name) for name, kind in indexes.items()], random.Random(seed), list(KINDS)
    try:
        for number in range(count):
            if number % len(kinds) == 0:
                choice.shuffle(kinds)
            what, whom = kinds[number % len(kinds)]
            rig.etcd.await_health()
            rig.await_health(rig.shards)
            victim = pick_victim(rig, whom, choice)
            # Most faults are short. One of etcd's leader mostly outlasts an election. Every eighth outlasts a lease,
            # so that slices move or a compactor is elected.
            seconds = (
                7 if number % 8 == 7 else choice.uniform(1, 3) if whom == "etcd leader" else choice.uniform(0, 0.8)
            )
            print(f"{time.strftime('%X')} fault {number + 1}: {what} {whom} for {seconds:.1f} s", flush=True)
            for stream in streams if victim in rig.coordinators else ():
                stream.excused[rig.coordinators.index(victim)] = float("inf")
            if what == "kill":
                mend = victim.kill() or victim.start
            elif what == "pause":
                mend = victim.signal(signal.SIGSTOP) or (lambda victim=victim: victim.signal(signal.SIGCONT))
            else:
                mend = cut(victim)
            time.sleep(seconds)
            mend()
            for stream in streams:
                if victim in rig.coordinators:
                    stream.await_return(rig.coordinators.index(victim))
                stream.await_progress()
        for stream in streams:
            stream.finish()
    finally:
        for stream in streams:
            stream.going = False
    for stream, status in zip(streams, rig.await_health()["indexes"], strict=True):
        figures = f"{dict(stream.counts)}, slowest call {stream.slowest:.1f} s, generation {status['generation']}"
        print(f"{count} faults, {stream.name}: {figures}")
    rig.etcd.replace()
    report = rig.recover()
    assert all(f"recovered {name}" in report for name in indexes)
    rig.await_health()
    for stream in streams:
        stream.check_final()

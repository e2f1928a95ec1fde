"""A checked stream of writes and searches, and faults to put it through.

Each writer owns some ids, and each of its writes gives all of them one new version, or deletes them all. A version is
written into the vectors, which lie anywhere in the space, so every write moves rows between shards. Any answer must
show one whole version, no older than the last acknowledged when it was asked for.
"""

import random
import signal
import threading
import time
from collections import Counter
from http.client import HTTPException

import numpy as np

import insitu
from harness import clustered

DIM, BASE, GROUP = 16, 9000, 120


def rows_of(version):
    """Version 0 and every fifth have none."""
    rows = clustered(GROUP, DIM, version) if version % 5 else np.empty((0, DIM), np.float32)
    rows[:, 0] = version / 1024
    return rows


class Stream:
    def __init__(self, rig, name):
        self.rig, self.name, self.going, self.faults = rig, name, True, []
        self.acknowledged, self.begun, self.counts = [0, 0], [0, 0], Counter()
        # Set while no more than one shard is out, so that no search may fail.
        self.strict = None
        jobs = [(self.write, writer) for writer in (0, 1)] + [(self.read, at) for at in range(len(rig.coordinators))]
        self.threads = [threading.Thread(target=self.guarded, args=job, daemon=True) for job in jobs]
        for thread in self.threads:
            thread.start()

    def guarded(self, job, argument):
        try:
            job(argument)
        except Exception as error:  # noqa: BLE001, the main thread reports it
            self.faults.append(error)

    def ids(self, writer):
        return np.arange(GROUP) + BASE + writer * GROUP

    def write(self, writer):
        """A write is sent again under its id, to any coordinator, until one acknowledges it."""
        while self.going:
            version = self.begun[writer] = self.acknowledged[writer] + 1
            body = {"ids": self.ids(writer).tolist(), "write_id": f"{writer}-{version}", "timeout_ms": 4000}
            route, body = ("upsert", body | {"vectors": rows_of(version).tolist()}) if version % 5 else ("delete", body)
            while self.acknowledged[writer] < version:
                try:
                    status, answer = random.choice(self.rig.coordinators).call(
                        "POST", f"/v1/indexes/{self.name}/{route}", body, timeout=5
                    )
                except (OSError, HTTPException):
                    status, answer = 503, {"error": {"code": "no answer"}}
                assert status in (200, 503, 504), answer
                self.counts["writes" if status == 200 else answer["error"]["code"]] += 1
                self.acknowledged[writer] += status == 200
                time.sleep(0.1)

    def read(self, coordinator):
        index = None
        while self.going:
            strict, least = self.strict, list(self.acknowledged)
            try:
                index = index if index is not None else self.rig.connect(self.name, coordinator, retry=False, timeout=5)
                self.check(index, least)
                self.counts["searches"] += 1
                self.counts["searches with one shard out"] += strict is not None
            except (ConnectionError, TimeoutError) as error:
                assert strict is None or strict is not self.strict, f"with one shard out: {error}"
                self.counts["failed searches"] += 1
            time.sleep(0.1)

    def check(self, index, least):
        ids, distances = (table[0] for table in index.search(np.zeros(DIM), BASE + 2 * GROUP, recall=1))
        found = dict(zip(ids[ids >= 0].tolist(), distances.tolist(), strict=False))
        assert len(found) == (ids >= 0).sum(), "an id came twice"
        assert (ids[ids >= 0] < BASE).sum() == BASE, "rows that no one wrote to are missing"
        for writer in (0, 1):
            seen = [found[own] for own in self.ids(writer).tolist() if own in found]
            versions = (
                (rows_of(version).astype(float) ** 2).sum(1) for version in range(least[writer], self.begun[writer] + 1)
            )
            assert any(len(seen) == len(norms) and np.allclose(seen, norms, 1e-6) for norms in versions), (
                f"no whole version since {least[writer]}"
            )
        near = index.search(rows_of(max(1, least[0]) | 1)[:8], 20)[0]
        assert all(len(set(row)) == 20 and row.min() >= 0 for row in near)

    def await_progress(self):
        """Until both writers have been heard again, and a search has checked that."""
        from_writes, until = list(self.acknowledged), time.monotonic() + 90
        searches = None
        while searches is None or self.counts["searches"] < searches + 2:
            assert not self.faults, self.faults
            assert time.monotonic() < until, f"stuck: {self.counts}"
            if searches is None and all(now > then for now, then in zip(self.acknowledged, from_writes, strict=True)):
                searches = self.counts["searches"]
            time.sleep(0.02)

    def finish(self):
        self.going = False
        for thread in self.threads:
            thread.join(90)
        assert not self.faults and self.acknowledged == self.begun, self.faults
        for coordinator in range(len(self.rig.coordinators)):
            index = self.rig.connect(self.name, coordinator)
            self.check(index, self.acknowledged)
            for writer in (0, 1):
                rows = rows_of(self.acknowledged[writer])
                assert (index.get(self.ids(writer)[: len(rows)]) == rows).all()


def shake(rig, count, seed, cut):
    """Publishes an index to `rig`, and puts it through `count` faults. `cut(node)` gives the way to mend that cut."""
    insitu.build(rig.folder / "index", clustered(BASE, DIM)).close()
    rig.publish(rig.folder / "index", "docs")
    rig.await_health(rig.shards)
    stream, choice = Stream(rig, "docs"), random.Random(seed)
    kinds = [
        (what, whom) for what in ("kill", "pause", "cut") for whom in ("shard", "coordinator", "compactor", "etcd")
    ]
    kinds.remove(("cut", "etcd"))
    try:
        for number in range(count):
            if number % len(kinds) == 0:
                choice.shuffle(kinds)
            what, whom = kinds[number % len(kinds)]
            if whom == "shard":
                rig.await_health()
                stream.await_progress()
                stream.strict = object()
            victim = (
                rig.compactor()
                if whom == "compactor"
                else rig.etcd
                if whom == "etcd"
                else choice.choice(getattr(rig, f"{whom}s"))
            )
            if what == "kill":
                mend = victim.kill() or victim.start
            elif what == "pause":
                mend = victim.signal(signal.SIGSTOP) or (lambda victim=victim: victim.signal(signal.SIGCONT))
            else:
                mend = cut(victim)
            # Most faults are short. Every eighth outlasts a lease, so that slices move or a compactor is elected.
            time.sleep(7 if number % 8 == 7 else choice.uniform(0, 0.8))
            mend()
            stream.await_progress()
            stream.strict = None
        stream.finish()
    finally:
        stream.going = False
    print(f"{count} faults: {dict(stream.counts)}, generation {rig.await_health()['indexes'][0]['generation']}")
    assert stream.counts["searches with one shard out"] > 0

"""Every long-lived component of a node is made to panic. It must show as down, be restarted, and work again.

The panics come from fault injection, which only a build with debug assertions has.
"""

import os
import re
import subprocess
import sys

import numpy as np
import pytest

import insitu
from harness import Node, clustered, eventually

SEARCH_ACTORS = {"coordinator", "router", "pq_filter", "verifier"}
SERVER = SEARCH_ACTORS | {"auditor", "health_reporter", "compactor"}
MEMBER = {"etcd_watcher", "lease_keeper"}
ROWS = clustered(4000)


@pytest.fixture
def faults(tmp_path):
    """The folder in which a file makes the component of that name panic."""
    (folder := tmp_path / "faults").mkdir()
    return folder


def components(node):
    return set(re.findall(r'^insitu_component_up\{component="(\w+)"\}', node.call("GET", "/metrics")[1], re.MULTILINE))


def make_panic(node, faults, name):
    def metric(kind):
        return node.metric(f'insitu_component_{kind}{{component="{name}"}}')

    def is_reported():
        status, body = node.call("GET", "/readyz")
        return status == 503 and name in str(body)

    assert (metric("up"), metric("restarts_total")) == (1, 0)
    (faults / name).touch()
    eventually(is_reported)
    eventually(lambda: metric("up") == 0)
    eventually(lambda: metric("restarts_total") >= 2)
    assert node.call("GET", "/healthz")[0] == 200
    (faults / name).unlink()
    eventually(lambda: node.call("GET", "/readyz")[0] == 200 and metric("up") == 1)


def check_that_it_works(index, id):
    """Writes a row, has it compacted, and finds it with a batch that is large enough to go through the actors."""
    index.upsert([id], row := clustered(1, seed=id))
    index.compact()
    assert index.info()["delta"] == 0
    ids = index.search(np.concatenate([row, ROWS[:1000]]), 1, mode="pq", probes=20)[0]
    assert ids[0, 0] == id and (ids[1:, 0] == np.arange(1000)).mean() > 0.99


def test_each_component_of_a_server_recovers_from_a_panic(tmp_path, faults):
    insitu.build(tmp_path / "docs", ROWS).close()
    words, env = ["serve", tmp_path / "docs", "--threads", 2, "--audit-share", 1], {"INSITU_TEST_PANICS": str(faults)}
    server = Node(words, tmp_path / "server.log", env)
    try:
        index = insitu.connect(f"{server.url}/docs")
        assert components(server) == SERVER
        for id, name in enumerate(sorted(SERVER), 5000):
            make_panic(server, faults, name)
            check_that_it_works(index, id)
        assert server.metric('insitu_observed_queries{index="docs"}') > 0
    finally:
        server.kill()


@pytest.mark.parametrize(
    ("role", "expected"),
    [
        ("coordinator", SERVER | MEMBER | {"preloader"}),
        ("shard", SEARCH_ACTORS | MEMBER | {"slice_manager", "log_follower"}),
    ],
)
def test_each_component_of_a_cluster_node_recovers_from_a_panic(tmp_path, cluster, faults, role, expected):
    rig = cluster()
    for kind, add in (("shard", rig.add_shard), ("coordinator", rig.add_coordinator)):
        rig.env = {"INSITU_TEST_PANICS": str(faults)} if kind == role else {}
        add()
    node = (rig.shards if role == "shard" else rig.coordinators)[0]
    insitu.build(tmp_path / "docs", ROWS).close()
    rig.publish(tmp_path / "docs", "docs", replicas=1)
    index = rig.connect("docs")
    assert components(node) == expected
    for id, name in enumerate(sorted(expected), 5000):
        make_panic(node, faults, name)
        check_that_it_works(index, id)
    # The rig fails a test whose nodes have panicked, so the panics that were asked for are taken out of the log.
    node.kill()
    node.log_file.write_text(re.sub(r"panicked at .*\na test asked for this panic", "", node.log()))


def test_a_hundred_open_indexes_use_no_more_threads_than_one(tmp_path):
    program = """
import os, shutil, sys, numpy as np, insitu
rows, indexes, counts = np.random.default_rng(0).normal(size=(400, 8)), [], []
before = len(os.listdir("/proc/self/task"))
insitu.build(f"{sys.argv[1]}/first", rows).close()
for number in range(100):
    shutil.copytree(f"{sys.argv[1]}/first", f"{sys.argv[1]}/{number}")
    indexes.append(index := insitu.open(f"{sys.argv[1]}/{number}", threads=2))
    index.upsert([999], rows[:1])
    index.search(np.tile(rows, (3, 1)), recall=1)
    counts.append(len(os.listdir("/proc/self/task")) - before)
print(counts[10], counts[-1])
"""
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True)
    early, late = map(int, printed.split())
    # Two threads to search and two to write, and at most one async thread for every four CPUs.
    assert 4 < early == late <= 4 + -(-len(os.sched_getaffinity(0)) // 4)

"""The server through the module's client and the command's."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import insitu
from harness import Proxy, clustered, eventually, free_port, run


def test_connect_gives_what_open_gives(serve, built):
    local, remote = insitu.open(built), insitu.connect(f"{serve('--read-only', folder=built).url}/points")
    queries = clustered(300, 32, 1)
    for options in ({"k": 5, "recall": 1}, {"mode": "pq", "probes": 9, "rerank": 30}, {"radius": 25.0, "recall": 1}):
        for ours, theirs in zip(local.search(queries, **options), remote.search(queries, **options), strict=True):
            assert ours.size and (ours == theirs).all()
    assert len(remote) == 60_000 and (remote.get([5, 3]) == local.get([5, 3])).all()
    for call, error in [
        (lambda: remote.get([60_000]), KeyError),
        (lambda: remote.search([1, 2]), ValueError),
        (lambda: remote.verify(), ValueError),
        (lambda: remote.delete([1]), PermissionError),
        (lambda: insitu.connect(f"http://127.0.0.1:{free_port()}/points"), ConnectionError),
    ]:
        with pytest.raises(error):
            call()


def test_the_commands_take_a_url(serve, tmp_path):
    server, rows = serve(), clustered(3000)
    url, base, ids = f"{server.url}/docs", tmp_path / "base.npy", tmp_path / "ids.npy"
    np.save(base, rows)
    np.save(ids, np.arange(3000) * 2)
    run("create", url, "--dim", 16)
    run("upsert", url, base, "--ids", ids, "--batch", 1000)
    run("delete", url, "--id", "0,2")
    run("compact", url)
    assert json.loads(run("info", url, "--json"))["count"] == 2998 and run("list", server.url) == "docs\n"
    assert np.float32(json.loads(run("get", url, "--id", 4))["vector"]).tolist() == rows[2].tolist()
    assert run("search", url, base, "--rows", 50, "--recall", 1) == run(
        "search", tmp_path / "data/docs", base, "--rows", 50, "--recall", 1
    )
    (point,) = json.loads(
        run(
            "bench",
            url,
            base,
            "--rows",
            500,
            "--batch",
            8,
            "--recall",
            0.95,
            "--clients",
            4,
            "--seconds",
            0.05,
            "--json",
        )
    )
    assert point["recall"] > 0.9
    assert "another writer" in run("delete", tmp_path / "data/docs", "--id", 4, code=1)
    assert "not a URL" in run("verify", url, code=1)
    run("drop", url)
    assert "no index named" in run("info", url, code=1)


def test_a_write_whose_answer_is_lost_is_retried_and_applied_once(serve):
    server = serve()
    direct, proxy = insitu.Server(server.url).create("docs", 1), Proxy(server.port)
    for id, retry in enumerate((False, True)):
        client = insitu.connect(f"http://127.0.0.1:{proxy.port}/docs", retry=retry)
        with ThreadPoolExecutor() as pool:
            proxy.deaf = True
            write = pool.submit(client.upsert, [id], [[1]])
            eventually(lambda id=id: server.metric('insitu_requests_total{call="upsert",code="ok"}') == 2 * id + 1)
            direct.upsert([id], [[2]])
            proxy.mend()
            assert write.exception() is None if retry else isinstance(write.exception(), insitu.OutcomeUnknownError)
    assert direct.get([1]).tolist() == [[2]] and server.metric('insitu_requests_total{call="upsert",code="ok"}') == 5
    proxy.close()


def test_a_client_rides_out_a_restart_that_loses_nothing(serve):
    server = serve()
    index = insitu.Server(server.url).create("docs", 16)
    index.upsert(np.arange(2000), clustered(2000))
    server.kill()
    starter = threading.Thread(target=server.start)
    starter.start()
    assert index.delete([0]) == 1 and (index.get(np.arange(1, 2000)) == clustered(2000)[1:]).all()
    starter.join()


def search_singly(index, queries):
    """Enough of these give a client its direct connection, and make a server run them on its async thread."""
    return np.vstack([index.search(query, 5)[0] for query in queries])


def test_single_searches_give_what_a_batch_gives_from_any_number_of_threads(serve, built):
    remote, queries = insitu.connect(f"{serve('--read-only', folder=built).url}/points"), clustered(60, 32, 1)
    expected = search_singly(insitu.open(built), queries)
    assert (search_singly(remote, queries) == expected).all()
    with ThreadPoolExecutor(4) as pool:
        assert all((found == expected).all() for found in pool.map(search_singly, [remote] * 4, [queries] * 4))
    with pytest.raises(ValueError, match="dimension"):
        remote.search([1, 2])
    assert remote.search(clustered(5000, 32, 2), 3)[0].shape == (5000, 3)


def test_single_searches_see_each_write_and_need_no_retry_after_a_restart(serve):
    server, rows = serve(), clustered(2000)
    insitu.Server(server.url).create("docs", 16).upsert(np.arange(2000), rows)
    index = insitu.connect(f"{server.url}/docs", retry=False)
    for row in range(20):
        assert index.search(rows[row], 1)[0][0, 0] == row
        index.delete([row])
        assert index.search(rows[row], 1)[0][0, 0] != row
    server.kill()
    server.start()
    assert index.search(rows[50], 1)[0][0, 0] == 50


def test_a_forked_child_that_drops_a_client_leaves_the_parents_connection_alone(serve, built):
    program = """
import os, sys, insitu
index, query = insitu.connect(sys.argv[1], timeout=10, retry=False), [0.0] * 32
first = [index.search(query)[0] for _ in range(20)][0]
if not os.fork():
    index.close()
    os._exit(0)
assert os.wait()[1] == 0 and all((index.search(query)[0] == first).all() for _ in range(20))
"""
    url = f"{serve('--read-only', folder=built).url}/points"
    subprocess.run([sys.executable, "-c", program, url], check=True, timeout=60)


def test_bench_keeps_to_a_rate(built, tmp_path):
    np.save(tmp_path / "queries.npy", clustered(20, 32, 1))
    flags = ["--batch", 1, "--recall", 0.9, "--clients", 4, "--seconds", 1, "--rate", 50, "--json"]
    (point,) = json.loads(run("bench", built, tmp_path / "queries.npy", *flags))
    assert 0 < point["qps"] < 60

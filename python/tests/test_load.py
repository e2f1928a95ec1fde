"""Many clients, slow ones, and more than the server can take."""

import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import insitu
from harness import clustered, eventually

SEARCH = "/v1/indexes/points/search"
# An exact search that takes the server a good while, however fast it is.
HEAVY = json.dumps({"queries": clustered(6000, 32, 1).round(2).tolist(), "recall": 1, "k": 300})


def send(server, body, length=None):
    """Starts a request, and leaves it to the caller to read the answer or to hang up."""
    client = socket.create_connection(("127.0.0.1", server.port), timeout=60)
    client.sendall(f"POST {SEARCH} HTTP/1.1\r\nhost: x\r\ncontent-length: {length or len(body)}\r\n\r\n{body}".encode())
    return client


def occupy(server):
    """Takes both slots, and has one more search wait."""
    clients = [send(server, HEAVY) for _ in range(3)]
    eventually(lambda: server.metric("insitu_queue_depth") == 1)
    return clients


def hang_up(clients):
    for client in clients:
        client.close()


def test_waiting_requests_are_merged_and_each_keeps_its_own_terms(serve, built):
    server = serve("--read-only", "--max-queue-ms", 1_000_000, folder=built)
    local, remote, queries = insitu.open(built), insitu.connect(f"{server.url}/points"), clustered(40, 32, 2)
    terms = [{"k": 1 + row % 2, "mode": "pq", "probes": 1 + row % 4 // 2 * 20} for row in range(40)]
    with ThreadPoolExecutor(40) as pool:
        heavy = occupy(server)
        answers = [pool.submit(remote.search, query, **own) for query, own in zip(queries, terms, strict=True)]
        eventually(lambda: server.metric("insitu_queue_depth") == 41)
        with pytest.raises(ValueError, match="NaN"):
            remote.search(queries[0] * np.nan, **terms[0])
        with pytest.raises(TimeoutError):
            insitu.connect(f"{server.url}/points", timeout=0.2).search(queries[0], **terms[0])
        hang_up(heavy)
        for query, own, answer in zip(queries, terms, answers, strict=True):
            assert answer.result()[0].tolist() == local.search(query, **own)[0].tolist()
    # Neither the abandoned searches nor the expired one were run to the end.
    assert server.metric("insitu_batch_queries_sum") == 40 and server.metric("insitu_batch_queries_count") <= 20


def test_overload_is_refused_at_once_and_the_server_recovers(serve, built):
    server = serve("--read-only", "--max-queue-ms", 1, folder=built)
    small, heavy = {"queries": [[0] * 32]}, occupy(server)
    status, answer = server.call("POST", SEARCH, small)
    assert (status, answer["error"]["code"]) == (429, "overloaded")
    with pytest.raises(ConnectionError, match="overloaded"):
        insitu.connect(f"{server.url}/points", retry=False).search([0] * 32)
    with ThreadPoolExecutor() as pool:
        patient = pool.submit(insitu.connect(f"{server.url}/points").search, [0] * 32)
        eventually(lambda: server.metric('insitu_requests_total{call="search",code="overloaded"}') > 3)
        hang_up(heavy)
        assert patient.result()[0].shape == (1, 10)
    eventually(lambda: server.metric("insitu_request_memory_bytes") == 0)


def test_memory_for_requests_is_bounded(serve, built):
    server = serve("--read-only", "--request-memory", "4MiB", "--max-body", "2MiB", folder=built)
    assert b" 413 " in send(server, "", 3 << 20).recv(100)
    with pytest.raises(ValueError, match="too large"):
        insitu.connect(f"{server.url}/points").upsert(np.arange(20_000), np.zeros((20_000, 32)))
    hog = send(server, " " * (1 << 20), 2 << 20)
    eventually(lambda: server.metric("insitu_request_memory_bytes") >= 4 << 20)
    assert server.call("POST", SEARCH, {"queries": [[0] * 32]})[0] == 429 and server.call("GET", "/healthz")[0] == 200
    hog.close()
    eventually(lambda: server.call("POST", SEARCH, {"queries": [[0] * 32]})[0] == 200)


def test_slow_and_idle_clients_cannot_hold_the_server(serve, built):
    server = serve("--read-only", "--max-connections", 4, "--client-timeout-ms", 500, folder=built)
    silent, half_headers = (socket.create_connection(("127.0.0.1", server.port), timeout=60) for _ in range(2))
    half_headers.sendall(b"GET /healthz HTTP/1.1\r\nho")
    half_body = send(server, '{"queries', 1000)
    deaf = send(server, json.dumps({"queries": [[0] * 32] * 50, "k": 10_000, "probes": 1}))
    assert server.call("GET", "/healthz")[0] == 200
    assert silent.recv(100) == half_headers.recv(100) == b"" and b" 408 " in half_body.recv(100)
    eventually(lambda: server.metric('insitu_requests_total{call="search",code="ok"}') == 1)
    eventually(lambda: server.metric("insitu_request_memory_bytes") == 0)
    deaf.close()
    idle = [send(server, "{}") for _ in range(4)]
    assert all(b" 400 " in client.recv(1000) for client in idle) and server.call("GET", "/healthz")[0] == 200


def test_sigterm_lets_requests_under_way_finish(serve, built):
    server = serve("--read-only", folder=built)
    body = json.dumps({"queries": [[0] * 32]})
    client = send(server, body[:5], len(body))
    eventually(lambda: server.metric("insitu_request_memory_bytes") > 0)
    server.signal(signal.SIGTERM)
    server.await_log("draining")
    with pytest.raises(ConnectionError):
        server.call("GET", "/readyz")
    client.sendall(body[5:].encode())
    assert b" 200 " in client.recv(1000) and server.child.wait(30) == 0


def test_the_server_reports_the_recall_that_it_delivers(serve, built):
    server = serve("--read-only", "--audit-share", 1, folder=built)
    index, queries = insitu.connect(f"{server.url}/points"), clustered(4000, 32, 3)
    truth, delivered, batches = insitu.open(built).search(queries, recall=1)[0], [], iter(range(10**9))
    assert index.info()["observed_recall"] is None

    def audited():
        rows = np.arange(16) + next(batches) % 250 * 16
        delivered.append((index.search(queries[rows], probes=4)[0][:, :, None] == truth[rows, None]).any(2).mean())
        return index.info()["observed_queries"] == 1000

    eventually(audited)
    assert np.mean(delivered) < 0.8
    assert abs(index.info()["observed_recall"] - np.mean(delivered)) < 0.04
    assert abs(server.metric('insitu_observed_recall{index="points"}') - np.mean(delivered)) < 0.04
    for name in ("queue", "route", "verify"):
        assert server.metric(f'insitu_stage_seconds_count{{stage="{name}"}}') > 0

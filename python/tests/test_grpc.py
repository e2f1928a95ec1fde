"""The server through a stock gRPC client, and through the module's and the command's own."""

import json
import threading

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

import insitu
from harness import Proxy, clustered, eventually, free_port, run


def channel_to(server):
    return grpc.insecure_channel(
        f"127.0.0.1:{server.port}", [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]
    )


def packed(stock, rows):
    return stock.Vectors(dtype=stock.DTYPE_F32, dim=rows.shape[1], data=rows.tobytes())


def test_every_call_with_a_stock_client(serve, stock):
    stub, rows = stock.Stub(channel_to(serve())), clustered(1300, 1536)
    assert stub.Create(stock.CreateRequest(index="docs", dim=1536, metric=stock.METRIC_COSINE)).created

    def batch(first, end):
        return stock.UpsertRequest(index="docs", ids=range(first, end), vectors=packed(stock, rows[first:end]))

    assert stub.Upsert(batch(0, 1000)).upserted == 1000
    assert stub.Get(stock.GetRequest(index="docs", ids=range(1000))).vectors.data == rows[:1000].tobytes()
    assert stub.BulkUpsert(iter([batch(1000, 1100), batch(1100, 1200)])).upserted == 200
    rows[1260] = np.nan
    with pytest.raises(grpc.RpcError) as failure:
        stub.BulkUpsert(iter([batch(1200, 1250), batch(1250, 1270), batch(1270, 1300)]))
    assert failure.value.code() == grpc.StatusCode.INVALID_ARGUMENT and "row 10" in failure.value.details()
    assert dict(failure.value.trailing_metadata())["insitu-stored"] == "50"
    assert stub.Delete(stock.DeleteRequest(index="docs", ids=[1, 9999])).deleted == 1
    found = stub.Search(stock.SearchRequest(index="docs", queries=packed(stock, rows[[7, 1249]]), k=2, recall=1))
    assert (found.counts, found.ids[::2], found.partial) == ([2, 2], [7, 1249], False)
    stub.Compact(stock.CompactRequest(index="docs"))
    assert stub.Describe(stock.DescribeRequest(index="docs")).count == 1249
    for request in (
        stock.SearchRequest(index="docs", queries=packed(stock, rows[:1]), k=2**64 - 1),
        stock.SearchRequest(index="docs"),
    ):
        assert stub.Search.future(request).code() == grpc.StatusCode.INVALID_ARGUMENT
    stub.Drop(stock.DropRequest(index="docs"))
    assert not stub.List(stock.ListRequest()).indexes


def test_health_and_reflection(serve):
    channel = channel_to(serve())
    assert (
        health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status
        == health_pb2.HealthCheckResponse.SERVING
    )
    database = ProtoReflectionDescriptorDatabase(channel)
    assert "insitu.v1.Indexes" in database.get_services()
    assert len(database.FindFileContainingSymbol("insitu.v1.Indexes").service[0].method) == 12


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
    patient, hasty = (insitu.connect(f"http://127.0.0.1:{proxy.port}/docs", timeout=seconds) for seconds in (60, 2))
    proxy.deaf = True
    with pytest.raises(insitu.OutcomeUnknownError):
        hasty.upsert([0], [[0]])
    writer = threading.Thread(target=patient.upsert, args=([1], [[1]]))
    writer.start()
    eventually(lambda: len(direct) == 2)
    direct.upsert([1], [[2]])
    proxy.mend()
    writer.join()
    assert direct.get([1]).tolist() == [[2]] and server.metric('insitu_requests_total{call="upsert",code="ok"}') == 4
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

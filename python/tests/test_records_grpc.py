"""String ids, fields, query trees, scans and facets over gRPC: with a stock client, and with our own."""

import importlib
import json
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

import insitu
from harness import Node, clustered, run
from test_grpc import channel_to, outcome, packed

FIELDS = {"image": '{"type": "dense", "dim": 3, "metric": "ip"}', "splade": '{"type": "sparse"}'}
IDS = ["007", "7", "é\n"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records-grpc")
    yield (node := Node(["serve", folder / "data", "--threads", 2], folder / "server.log"))
    node.kill()
    assert "panicked" not in node.log()


def stubs(stock, server):
    channel = channel_to(server)
    return stock.Stub(channel), importlib.import_module("insitu_pb2_grpc").RecordsStub(channel)


def upsert(stock, index, **fields):
    return stock.UpsertRequest(
        index=index,
        string_ids=IDS,
        vectors=packed(stock, np.float32([[0, 0], [1, 0], [2, 0]])),
        attributes=['{"body": "boundary layers", "n": 2}', '{"body": "a layer of paint", "n": 2}', '{"n": 1}'],
        fields=fields,
    )


def create(stock, indexes, name):
    assert indexes.Create(stock.CreateRequest(index=name, dim=2, id_type=stock.ID_TYPE_STR, fields=FIELDS)).created


def test_every_call_with_a_stock_client(server, stock):
    indexes, records = stubs(stock, server)
    create(stock, indexes, "docs")
    image = stock.FieldColumn(dense=packed(stock, np.float32([[1, 0, 0], [3, 0, 0]])), rows=[0, 2])
    splade = stock.FieldColumn(sparse=stock.SparseVectors(counts=[0, 2, 1], indices=[17, 3, 3], values=[2, 1, 4]))
    assert indexes.BulkUpsert(iter([upsert(stock, "docs", image=image, splade=splade)])).upserted == 3
    records.AddField(stock.AddFieldRequest(index="docs", name="body", spec='{"type": "text", "language": "english"}'))
    records.SetMetadata(stock.SetMetadataRequest(index="docs", key="owner", value=""))
    schema = records.GetSchema(stock.GetSchemaRequest(index="docs"))
    assert (schema.id_type, dict(schema.metadata)) == (stock.ID_TYPE_STR, {"owner": ""})
    assert {name: json.loads(spec)["type"] for name, spec in schema.fields.items()} == {
        "image": "dense",
        "splade": "sparse",
        "body": "text",
    }

    found = indexes.Search(
        stock.SearchRequest(index="docs", queries=packed(stock, np.ones((1, 3), "f4")), field="image")
    )
    assert (found.counts, found.ids, found.string_ids, found.distances) == ([2], [], ["é\n", "007"], [-3, -1])
    trees = [
        {"nearest": 1, "k": 1, "with_vectors": True},
        {"nearest": 0, "field": "image", "from": [{"text": "layer", "field": "body"}]},
        {"sparse": {"indices": [3, 17], "values": [1, 2]}, "field": "splade", "group_by": "n"},
    ]
    vectors = [stock.DenseVector(values=[1, 1, 1]), stock.DenseVector(values=[5, 0])]
    request = stock.QueryRequest(index="docs", queries=map(json.dumps, trees), vectors=vectors)
    (nearest,), (reranked,), grouped = (ranking.hits for ranking in records.Query(request).rankings)
    assert (nearest.record.string_id, nearest.score, nearest.distance, nearest.record.vector) == ("é\n", -9, 9, [2, 0])
    assert nearest.record.dense_fields["image"].values == [3, 0, 0]
    assert nearest.record.sparse_fields["splade"] == stock.SparseVector(indices=[3], values=[4])
    assert (reranked.record.string_id, json.loads(reranked.record.attributes)["body"]) == ("007", "boundary layers")
    assert [(hit.record.string_id, hit.score, hit.group, hit.HasField("distance")) for hit in grouped] == [
        ("7", 5, "2", False),
        ("é\n", 4, "1", False),
    ]

    def listed(**scan):
        page = records.Scan(stock.ScanRequest(index="docs", **scan))
        return [record.string_id for record in page.records], page.next

    first, cursor = listed(limit=2)
    assert first == IDS[:2] and listed(after=cursor) == (IDS[2:], "")
    assert listed(start_string_id="7")[0] == IDS[1:]
    assert listed(order_by="n", start_value="2")[0] == IDS[:2]
    assert listed(only=stock.IdList(string_ids=["7", "absent"]))[0] == ["7"]
    facets = records.Facets(stock.FacetsRequest(index="docs", attribute="n")).facets
    assert [(facet.value, facet.count) for facet in facets] == [("2", 2), ("1", 1)]

    indexes.SetAttributes(stock.SetAttributesRequest(index="docs", string_ids=["7"], attributes=['{"a": 1, "b": 1}']))
    records.UpdateAttributes(stock.UpdateAttributesRequest(index="docs", string_ids=["7"], patches=['{"a": null}']))
    assert indexes.Get(stock.GetRequest(index="docs", string_ids=["7"], with_attributes=True)).attributes == ['{"b":1}']
    assert indexes.Delete(stock.DeleteRequest(index="docs", string_ids=["é\n", "07"])).deleted == 1
    absent = indexes.Get.future(stock.GetRequest(index="docs", string_ids=IDS))
    assert outcome(absent)[1] == "not_found" and dict(absent.trailing_metadata())["insitu-absent-bin"] == "é\n".encode()
    assert server.metric('insitu_requests_total{call="facets",code="ok"}') == 1


def test_bad_messages_are_refused_by_cause(server, stock):
    indexes, records = stubs(stock, server)
    create(stock, indexes, "bad")
    two = packed(stock, np.ones((2, 3), "f4"))

    def sparse(**parts):
        return upsert(stock, "bad", splade=stock.FieldColumn(sparse=stock.SparseVectors(**parts)))

    def query(*trees, vectors=()):
        vectors = [stock.DenseVector(values=values) for values in vectors]
        return stock.QueryRequest(index="bad", queries=map(json.dumps, trees), vectors=vectors)

    for call, request, words in [
        (indexes.Create, stock.CreateRequest(index="other", dim=2, id_type=9), "9 is not a known id type"),
        (indexes.Create, stock.CreateRequest(index="other", dim=2, fields={"x": "sparse"}), 'field "x" is not'),
        (indexes.Delete, stock.DeleteRequest(index="bad", ids=[1], string_ids=["a"]), "both ids and string_ids"),
        (indexes.Delete, stock.DeleteRequest(index="bad", string_ids=["a"], filter="{}"), "not both"),
        (indexes.Delete, stock.DeleteRequest(index="bad", ids=[1]), "the index has string ids"),
        (indexes.Upsert, upsert(stock, "bad", image=stock.FieldColumn()), "neither dense nor sparse"),
        (indexes.Upsert, upsert(stock, "bad", image=stock.FieldColumn(dense=two)), "2 rows for 3 records"),
        (indexes.Upsert, upsert(stock, "bad", image=stock.FieldColumn(dense=two, rows=[1, 1])), "ascending"),
        (indexes.Upsert, upsert(stock, "bad", image=stock.FieldColumn(dense=two, rows=[1, 3])), "below 3"),
        (indexes.Upsert, sparse(counts=[1, 2**32 - 1, 0], indices=[1], values=[1]), "add up to 4294967296"),
        (indexes.Upsert, sparse(counts=[0] * 4), "4 vectors for 3 records"),
        (indexes.Upsert, sparse(counts=[0, 1, 0], indices=[1], values=[np.nan]), "row 1: a sparse vector holds NaN"),
        (records.Query, query({"nearest": 1}, vectors=[[0, 0]]), "query.nearest"),
        (records.Query, query({"nearest": 0}, vectors=[[0, np.nan]]), "NaN"),
        (records.Query, query({"nearest": 0}, vectors=[[0] * 16_385]), "vector 0 is past the limit"),
        (records.Scan, stock.ScanRequest(index="bad", order_by="n", start_value="abc"), "needs its quotes"),
        (records.Scan, stock.ScanRequest(index="bad", limit=0), "from 1 to 65536"),
        (records.Facets, stock.FacetsRequest(index="bad", attribute="n", filter="{"), "filter"),
        (records.UpdateAttributes, stock.UpdateAttributesRequest(index="bad", string_ids="a", patches=["1"]), "row 0"),
    ]:
        refused = call.future(request)
        assert outcome(refused)[1] == "invalid_argument" and words in refused.details(), refused.details()
    # A small message whose trees would each hold 255 copies of a vector of 64 KiB.
    copies = query(*[{"fuse": "rrf", "from": [{"nearest": 0}] * 255}] * 200, vectors=[[0] * 16_384])
    assert outcome(records.Query.future(copies))[1] == "too_large"
    assert indexes.Count(stock.CountRequest(index="bad")).count == 0
    assert "other" not in indexes.List(stock.ListRequest()).indexes


def test_every_method_of_records_has_its_own_access_level(serve, stock):
    channel = channel_to(serve("--api-key", "write-key", "--read-key", "read-key"))

    def status(method, key):
        metadata = [("authorization", f"Bearer {key}")] if key else []
        return channel.unary_unary(f"/insitu.v1.Records/{method}").future(b"", metadata=metadata).code().name

    methods = {method.name for method in stock.DESCRIPTOR.services_by_name["Records"].methods}
    readable = {method for method in methods if status(method, "read-key") != "PERMISSION_DENIED"}
    assert readable == {"Query", "Scan", "Facets", "GetSchema"}
    assert {status(method, None) for method in methods | {"Nothing"}} == {"UNAUTHENTICATED"}
    assert {status(method, "write-key") for method in methods} == {"INVALID_ARGUMENT"}


def test_our_client_splits_long_calls_and_agrees_with_a_local_index(server, tmp_path):
    rows, ids = clustered(4200, 2), [f"doc-{row}" for row in range(4200)]
    attributes, answers = [{"n": {"row": row}} for row in range(4200)], []
    remote = insitu.Server(server.url).create("long", 2, id_type="str")
    for index in (remote, insitu.create(tmp_path / "long", dim=2, id_type="str")):
        with index:
            index.upsert(ids[:50], rows[:50], attributes[:50])
            trees = [{"nearest": row, "k": 1, "recall": 1} for row in rows]
            answers.append((index.search(rows, 1, recall=1)[0].tolist(), index.query(trees)))
            assert (index.get(ids[:50] * 84) == np.tile(rows[:50], (84, 1))).all()
            with pytest.raises(KeyError, match="doc-50"):
                index.get(ids[:51])
    assert answers[0] == answers[1] and len(answers[0][1]) == 4200


def test_our_client_sends_no_string_ids_or_fields_to_a_server_that_would_ignore_them(stock, tmp_path):
    """The server here has only the released service, and records what it is sent."""
    with insitu.create(tmp_path / "plain", dim=2) as plain:
        info = {key: value for key, value in plain.info().items() if key not in ("id_type", "fields")}
    received = []

    def answer(request, context):
        received.append(request)
        return b""

    methods = dict.fromkeys(("Create", "Search", "Upsert", "SetAttributes", "Delete", "Get"), answer)
    methods["Describe"] = lambda *_: stock.DescribeResponse(json=json.dumps(info)).SerializeToString()
    handlers = {name: grpc.unary_unary_rpc_method_handler(method) for name, method in methods.items()}
    released = grpc.server(ThreadPoolExecutor(2), [grpc.method_handlers_generic_handler("insitu.v1.Indexes", handlers)])
    url = f"http://127.0.0.1:{released.add_insecure_port('127.0.0.1:0')}"
    released.start()
    try:
        index, row = insitu.connect(f"{url}/docs"), np.ones((1, 2), "f4")
        for call in [
            lambda: index.upsert(["a"], row),
            lambda: index.upsert([1], row, fields={"image": row}),
            lambda: index.set_attributes(["a"], [{}]),
            lambda: index.update_attributes([1], [{}]),
            lambda: index.delete(["a"]),
            lambda: index.get(["a"]),
            lambda: index.search(row, 1, field="image"),
            lambda: index.query({"nearest": row[0]}),
            lambda: list(index.scan()),
        ]:
            with pytest.raises(Exception, match=r"^\S+: the server does not offer this call.*upgrade it"):
                call()
        assert "upgrade it" in run("create", f"{url}/docs", "--dim", 2, "--id-type", "str", code=1)
        assert not received
        index.upsert([1], row)
        assert len(received) == 1
    finally:
        released.stop(None)

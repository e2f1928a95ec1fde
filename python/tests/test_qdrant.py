"""Qdrant's API where local mode is no oracle: settings, aliases, errors, keys, older routes, and importing."""

import json
import ssl
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import grpc
import numpy as np
import pytest
from qdrant_client import grpc as pb
from qdrant_client import models as m
from qdrant_client.http.exceptions import UnexpectedResponse

import insitu
from harness import clustered, run
from qdrant import LISTEN, NAMED, SPARSE, UNNAMED, Requests, connect, port_of, rest

pytestmark = pytest.mark.filterwarnings("ignore:Api key is used with an insecure connection")
REFUSED = (UnexpectedResponse, grpc.RpcError)
PLANE = m.VectorParams(size=2, distance=m.Distance.COSINE)
UUID = uuid.UUID(int=0xABCDEF << 100)


@pytest.fixture
def node(serve):
    """A server with the collection `c`, which has four points in a plane."""
    node = serve(*LISTEN)
    client = connect(node)
    client.create_collection("c", PLANE)
    payloads = [{"side": side, "text": "An old map"} for side in "abab"]
    client.upsert("c", m.Batch(ids=[1, 2, 3, UUID.hex], vectors=[[2, 0], [1, 1], [0, 1], [-1, 0]], payloads=payloads))
    return node


def ids(points):
    return [point["id"] if isinstance(point, dict) else point.id for point in points]


@pytest.mark.parametrize("over_grpc", [False, True])
def test_settings_are_reported_back_over_both_protocols_after_a_restart(serve, over_grpc):
    node = serve(*LISTEN)
    client = connect(node, over_grpc)
    scalar = m.ScalarQuantization(scalar=m.ScalarQuantizationConfig(type="int8", quantile=0.75))
    vector = m.VectorParams(size=3, distance="Dot", datatype="float16", hnsw_config=m.HnswConfigDiff(m=5))
    client.create_collection(
        "c",
        {"v": vector},
        sparse_vectors_config={"s": m.SparseVectorParams()},
        hnsw_config=m.HnswConfigDiff(m=32),
        quantization_config=scalar,
        metadata={"owner": {"team": 7}},
    )
    idf = {"s": m.SparseVectorParams(modifier="idf")}
    client.update_collection("c", m.OptimizersConfigDiff(indexing_threshold=0), sparse_vectors_config=idf)
    client.create_vector_name("c", "w", m.DenseVectorNameConfig(dense={"size": 2, "distance": "Euclid"}))
    tenant = m.KeywordIndexParams(type="keyword", is_tenant=True)
    for key, schema in {"a.b": tenant, "n": "integer", "gone": "geo"}.items():
        client.create_payload_index("c", key, schema)
    client.delete_payload_index("c", "gone")
    client.upsert("c", [m.PointStruct(id=1, vector={"w": [3, 4]}, payload={"n": 1})])
    node.kill()
    node.start()
    for reader in connect(node), connect(node, True):
        info = reader.get_collection("c")
        config, indexes = info.config, info.payload_schema
        assert (info.status, info.points_count, config.params.sparse_vectors) == ("green", 1, idf)
        assert config.params.vectors == {"v": vector, "w": m.VectorParams(size=2, distance="Euclid")}
        assert (config.hnsw_config.m, config.optimizer_config.indexing_threshold) == (32, 0)
        assert (config.quantization_config, config.metadata) == (scalar, {"owner": {"team": 7}})
        assert {key: (index.data_type, index.params, index.points) for key, index in indexes.items()} == {
            "a.b": ("keyword", tenant, 0),
            "n": ("integer", None, 1),
        }
        assert reader.query_points("c", [0, 0], using="w").points[0].score == 5


def test_settings_change_without_a_compaction_and_last_through_one_and_a_backup(node, serve, tmp_path):
    client, index = connect(node), insitu.open(tmp_path / "data/c")
    generation = index.info()["generation"]
    client.update_collection("c", m.OptimizersConfigDiff(indexing_threshold=7))
    client.create_payload_index("c", "side", "keyword")
    assert index.info()["generation"] == generation
    (tmp_path / "copies").mkdir()
    index.backup(tmp_path / "copies/logged")
    node.kill()
    index.compact()
    index.backup(tmp_path / "copies/compacted")
    index.close()
    client = connect(serve(*LISTEN, folder=tmp_path / "copies"))
    for name in "logged", "compacted":
        info = client.get_collection(name)
        assert (info.config.optimizer_config.indexing_threshold, list(info.payload_schema)) == (7, ["side"])


def test_order_by_merges_numbers_times_and_lists(node):
    client = connect(node)
    values = ["1970-01-01T00:00:00.000003Z", 2, [1, "1970-01-01T02:00:00.000005+02:00"], "text", 4.5, "2024-05-01"]
    client.upsert("c", [m.PointStruct(id=id, vector=[1, 0], payload={"at": at}) for id, at in enumerate(values, 10)])

    def first(limit, direction, start=None):
        order = m.OrderBy(key="at", direction=direction, start_from=start)
        return ids(client.scroll("c", order_by=order, limit=limit)[0])

    assert first(9, "asc") == [12, 11, 10, 14, 12, 15]
    assert first(2, "asc", 3) == [10, 14]
    assert first(2, "asc", 3.5) == [14, 12]
    assert first(2, "desc", 3) == [10, 11]
    assert first(1, "desc", 1e30) == [15]
    assert first(1, "asc", 1e30) == []


@pytest.mark.parametrize("over_grpc", [False, True])
def test_an_alias_moves_between_collections_and_goes_with_its_own(node, over_grpc):
    client = connect(node, over_grpc)
    client.create_collection("d", PLANE)

    def create(name, alias="live"):
        return m.CreateAliasOperation(create_alias={"collection_name": name, "alias_name": alias})

    client.update_collection_aliases([create("c")])
    assert client.count("live").count == 4
    delete = m.DeleteAliasOperation(delete_alias={"alias_name": "live"})
    for wrong, words in [(create("nowhere"), "doesn't exist"), (create("d", "c"), "already exists")]:
        with pytest.raises(REFUSED, match=words.replace("'", ".*")):
            client.update_collection_aliases([delete, wrong])
    with pytest.raises(REFUSED, match="already exists"):
        client.create_collection("live", PLANE)
    client.update_collection_aliases([delete, create("d")])
    assert (client.count("live").count, client.get_collection_aliases("c").aliases) == (0, [])
    client.update_collection_aliases(
        [m.RenameAliasOperation(rename_alias={"old_alias_name": "live", "new_alias_name": "b"})]
    )
    assert client.get_aliases().aliases == [m.AliasDescription(alias_name="b", collection_name="d")]
    assert (client.delete_collection("d"), client.delete_collection("d"), client.collection_exists("b")) == (
        True,
        False,
        False,
    )


def test_errors_have_the_envelope_the_status_and_the_cause(node):
    def point(**parts):
        return {"points": [{"id": 9, "vector": [1, 0]}, {"id": 1, "vector": [1, 0]} | parts]}

    text_index = {"field_name": "text", "field_schema": {"type": "text", "tokenizer": "prefix"}}
    assert rest(node, "PUT", "/collections/c/index", text_index)[0] == 200
    query, plane = "POST /collections/c/points/query", PLANE.model_dump(exclude_none=True)
    for route, body, status, words in [
        ("PUT /collections/c", {"vectors": plane}, 409, "already exists"),
        ("GET /collections/none", None, 404, "doesn't exist"),
        ("PUT /collections/..%2Fout", {"vectors": plane}, 400, "cannot name"),
        ("PUT /collections/d", {"vectors": plane | {"size": 0}}, 422, "size"),
        ("PUT /collections/d", {"vectors": plane | {"distance": "Manhattan"}}, 400, "Manhattan"),
        ("PUT /collections/d", {"vectors": plane | {"multivector_config": {}}}, 400, "multivectors"),
        ("PUT /collections/d", {"vectors": plane, "hnsw_config": {"m": "many"}}, 422, "wrong type"),
        ("PUT /collections/d", {"vectors": plane, "sparse_vectors": 3}, 400, "sparse_vectors"),
        ("PUT /collections/c/points", point(vector=[1, 2, 3]), 400, "expected dim: 2, got 3"),
        ("PUT /collections/c/points", point(vector={"v": [1, 2]}), 400, "Not existing vector name"),
        ("PUT /collections/c/points", {"batch": {"ids": [1], "vectors": {"v" * 257: [[1, 2]]}}}, 400, "too long"),
        ("PUT /collections/c/points", point(vector=[[1, 2]]), 400, "multivectors"),
        ("PUT /collections/c/points", point(id="seven"), 400, "not a valid point ID"),
        ("PUT /collections/c/points", point(id=-1), 400, "valid point ID"),
        ("PUT /collections/c/points", point() | {"shard_key": "a"}, 400, "shard keys"),
        ("PUT /collections/c/points", "{", 400, "EOF"),
        ("POST /collections/c/points/payload", {"payload": {"a": 1}, "points": [77]}, 404, "No point with id 77"),
        ("GET /collections/c/points/77", None, 404, "77"),
        (query, {"limit": 0}, 422, "limit"),
        (query, {"query": 77}, 404, "No point with id 77"),
        (query, {"query": {"discover": {}}}, 400, "does not support discovery"),
        (query, {"query": {"recommend": {"positive": [1], "strategy": "best_score"}}}, 400, "average_vector"),
        (query, {"query": {"fusion": "rrf"}}, 400, "prefetches"),
        (query, {"prefetch": [{}] * 256}, 400, "at most 255 prefetches"),
        (query, {"filter": {"must": [{"key": "side", "macth": {"value": "a"}}]}}, 400, "macth"),
        (query, {"filter": {"must": [{"key": "a b", "match": {"value": "a"}}]}}, 400, "payload key"),
        (query, {"filter": {"must": [{"key": "a" * 4097, "match": {"value": "a"}}]}}, 400, "4096 bytes"),
        (query, {"filter": {"must": [{"key": "text", "match": {"text": "ol"}}]}}, 400, "tokenizer"),
        (query, '{"filter":' + '{"must":' * 500 + "{}" + "}" * 501, 400, "recursion limit"),
        ("POST /collections/c/snapshots", None, 400, "does not support snapshots"),
        ("GET /nowhere", None, 404, "no such route"),
    ]:
        got, answer = rest(node, *route.split(), body)
        assert (got, words in answer["status"]["error"]) == (status, True), (route, body, answer)
    assert rest(node, "POST", "/collections/c/points/count", {})[1]["result"] == {"count": 4}
    assert rest(node, "GET", "/collections")[1]["result"] == {"collections": [{"name": "c"}]}
    with pytest.raises(grpc.RpcError) as refusal:
        connect(node, True).create_snapshot("c")
    assert refusal.value.code() == grpc.StatusCode.UNIMPLEMENTED


def test_the_older_searches_answer_as_query_does(node):
    def result(route, body):
        return rest(node, "POST", f"/collections/c/points/{route}", body)[1]["result"]

    search, recommend = {"vector": [1, 0.1], "limit": 4}, {"positive": [1], "negative": [[0, 1]], "limit": 2}
    assert ids(result("search", search)) == [1, 2, 3, str(UUID)]
    assert result("search", search) == result("query", {"query": [1, 0.1]})["points"]
    named = {"vector": {"name": "", "vector": [0, 1]}, "limit": 1, "offset": 1}
    assert [ids(hits) for hits in result("search/batch", {"searches": [search | {"limit": 1}, named]})] == [[1], [2]]
    assert ids(result("recommend", recommend)) == [2, 3]
    groups = result("search/groups", search | {"group_by": "side", "group_size": 1})["groups"]
    assert [(group["id"], ids(group["hits"])) for group in groups] == [("a", [1]), ("b", [2])]
    assert rest(node, "GET", f"/collections/c/points/{UUID.hex}")[1]["result"]["vector"] == [-1, 0]
    client = connect(node, True, grpc_compression=grpc.Compression.Gzip)
    points = client.grpc_points
    hits = points.Search(pb.SearchPoints(collection_name="c", vector=[0, 1], limit=2)).result
    assert [hit.id.num for hit in hits] == [3, 2]
    hits = points.Recommend(pb.RecommendPoints(collection_name="c", positive=[pb.PointId(num=1)], limit=1)).result
    assert [hit.id.num for hit in hits] == [2]


def test_zero_vectors_under_cosine_are_kept_and_score_zero(node):
    client = connect(node)
    client.upsert("c", [m.PointStruct(id=5, vector=[0, 0]), m.PointStruct(id=6, vector={})])
    assert [point.vector for point in client.retrieve("c", [5, 6], with_vectors=True)] == [[0, 0], {}]
    hits = client.query_points("c", [1, 0.1], limit=999_999_999).points
    assert (ids(hits), hits[3].score) == ([1, 2, 3, 5, str(UUID)], 0)
    assert [(hit.id, hit.score) for hit in client.query_points("c", [0, 0], limit=4).points] == [
        (n, 0) for n in (1, 2, 3, 5)
    ]
    like = m.RecommendQuery(recommend=m.RecommendInput(positive=[1, 5]))
    assert set(ids(client.query_points("c", like).points)) == {2, 3, str(UUID)}


def test_a_uuid_index_takes_the_spellings_of_a_uuid_as_one(node):
    client = connect(node)
    client.create_payload_index("c", "owner", "uuid")
    for id, spelling in enumerate([str(UUID), UUID.hex, UUID.hex.upper()], 1):
        client.set_payload("c", {"owner": spelling}, [id])
    assert client.count("c", m.Filter(must=m.FieldCondition(key="owner", match={"value": UUID.hex}))).count == 3
    assert client.facet("c", "owner").hits == [m.FacetValueHit(value=str(UUID), count=3)]


def test_concurrent_payload_changes_are_all_kept(node):
    client = connect(node, True)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: client.set_payload("c", {f"k{n}": n}, [1], key="all"), range(32)))
    assert client.retrieve("c", [1])[0].payload["all"] == {f"k{n}": n for n in range(32)}


def test_a_payload_is_not_copied_into_more_elements_than_memory_holds(node):
    route = "/collections/c/points/payload"
    assert rest(node, "POST", route, {"payload": {"items": [{}] * 50_000}, "points": [1]})[0] == 200
    status, answer = rest(node, "POST", route, {"payload": {"a": "x" * 500_000}, "points": [1], "key": "items[]"})
    assert (status, "so many elements" in answer["status"]["error"]) == (400, True)
    assert rest(node, "POST", route, {"payload": {"a": None}, "points": [1], "key": "items[]"})[0] == 200


def test_keys_tls_limits_and_metrics_hold_on_every_port(serve, pem):
    keys = {"INSITU_API_KEY": "writer", "INSITU_READ_KEY": "reader"}
    node = serve(*LISTEN, *LISTEN, "--max-body", "64KiB", env=keys)
    assert node.log().count("Qdrant's API at") == 2
    assert [rest(node, "GET", path)[0] for path in ("/", "/healthz", "/livez", "/readyz", "/collections")] == [
        200
    ] * 4 + [401]
    for over_grpc in False, True:
        writer, reader, stranger = (
            connect(node, over_grpc, api_key=key, https=False) for key in ("writer", "reader", "x")
        )
        writer.create_collection("c", PLANE)
        assert reader.count("c").count == 0
        many = [m.PointStruct(id=n, vector=[1, n]) for n in range(4000)]
        with pytest.raises(REFUSED, match="read-only"):
            reader.delete_collection("c")
        with pytest.raises(REFUSED, match="not one of this server"):
            stranger.count("c")
        with pytest.raises(REFUSED, match="past the limit"):
            writer.upsert("c", many)
        writer.delete_collection("c")
    headers = {"api-key": "reader"}
    assert rest(node, "POST", "/collections/c/points/query/batch", {"searches": [{}] * 9000}, headers)[0] == 413
    assert 'insitu_requests_total{call="count",code="ok"} 2' in rest(node, "GET", "/metrics", headers=headers)[1]
    node = serve(*LISTEN, "--tls-cert", pem.cert, "--tls-key", pem.key)
    trust = {
        "verify": ssl.create_default_context(cafile=pem.ca),
        "grpc_options": {"root_certificates": pem.ca.read_bytes()},
    }
    for over_grpc in False, True:
        assert connect(node, over_grpc, https=True, **trust).get_collections().collections == []


def test_an_index_is_a_collection_and_a_collection_is_an_index(node, tmp_path):
    vectors = clustered(9000)
    with insitu.build(tmp_path / "data/own", vectors, attributes=[{"n": n} for n in range(9000)]) as index:
        expected, distances = index.search(vectors[:20], 5, recall=1)
    client = connect(node, True)
    exact = [
        m.QueryRequest(query=vector, limit=5, params=m.SearchParams(exact=True)) for vector in vectors[:20].tolist()
    ]
    answers = [answer.points for answer in client.query_batch_points("own", exact)]
    assert [ids(hits) for hits in answers] == expected.tolist()
    assert np.allclose([[hit.score**2 for hit in hits] for hits in answers], distances, atol=1e-4)
    assert ids(client.scroll("own", limit=999_999_999, with_payload=False)[0]) == list(range(9000))
    with pytest.raises(REFUSED, match="integer ids"):
        client.upsert("own", [m.PointStruct(id=str(UUID), vector=vectors[0].tolist())])
    records = insitu.connect(f"{node.url}/c").scan()
    assert [record["id"] for record in records] == [f"#{n:020}" for n in (1, 2, 3)] + [str(UUID)]


class Relay(HTTPServer):
    """Passes REST calls on to `node`, and fails all after the first `answers`. It notes the offset of each scroll."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            relay, body = self.server, self.rfile.read(int(self.headers.get("content-length", 0)))
            relay.answers -= 1
            relay.offsets += [json.loads(body)["offset"]] if body else []
            headers = {"api-key": self.headers["api-key"]}
            status, answer = (
                rest(relay.node, self.command, self.path, body, headers) if relay.answers >= 0 else (503, {})
            )
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        do_POST = do_GET

    def __init__(self, node, answers):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.node, self.answers, self.offsets, self.url = node, answers, [], f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def test_an_import_continues_where_it_was_cut_off(serve, tmp_path):
    source = serve(*LISTEN, folder=tmp_path / "source", env={"INSITU_API_KEY": "secret"})
    client, requests = connect(source, api_key="secret", https=False), Requests(0, ["", *NAMED, *SPARSE])
    client.create_collection("c", {"": UNNAMED, **NAMED}, sparse_vectors_config=SPARSE, hnsw_config={"m": 9})
    client.create_payload_index("c", "color", "keyword")
    client.upsert("c", requests.points(requests.ids))
    key, copy = {"QDRANT_API_KEY": "secret"}, tmp_path / "data/copy"
    with Relay(source, answers=5) as relay:
        words = ["import", "--from-qdrant", f"{relay.url}/collections/c", copy, "--batch", 7]
        assert "401" in run(*words, code=1, env={"QDRANT_API_KEY": "wrong"})
        assert "503" in run(*words, code=1, env=key)
        assert 0 < int(run("count", copy)) < len(requests.ids)
        relay.answers, relay.offsets = 100, []
        run(*words, env=key)
        assert None not in relay.offsets
    node, direct = serve(*LISTEN), f"http://127.0.0.1:{port_of(source)}"
    run("import", "--from-qdrant", direct, f"{node.url}/c", env=key)
    assert "not from" in run("import", "--from-qdrant", f"{direct}/c", f"{node.url}/copy", code=1, env=key)
    expected, _ = client.scroll("c", limit=100, with_vectors=True)
    for name in "copy", "c":
        info, (points, _) = connect(node).get_collection(name), connect(node).scroll(name, limit=100, with_vectors=True)
        assert (info.config, info.payload_schema) == (
            client.get_collection("c").config,
            client.get_collection("c").payload_schema,
        )
        for ours, theirs in zip(points, expected, strict=True):
            assert ours.vector.pop("", []) == pytest.approx(theirs.vector.get("", []), abs=1e-6)
            assert (ours.id, ours.payload, ours.vector) == (
                theirs.id,
                theirs.payload,
                {n: v for n, v in theirs.vector.items() if n},
            )

"""String ids, fields, query trees, scans and facets over HTTP."""

import itertools
import json
import math
from urllib.parse import quote

import jsonschema
import pytest

from harness import Node, run

FIELDS = {
    "image": {"type": "dense", "dim": 3, "metric": "ip"},
    "splade": {"type": "sparse"},
    "body": {"type": "text", "language": "english"},
}
# "7" and "007" are different ids, and the last needs escapes in JSON.
IDS = ["007", "7", "doc#1", 'é "x"\n']
UPSERT = {
    "ids": IDS,
    "vectors": [[0, 0], [1, 0], [2, 0], [3, 0]],
    "attributes": [
        {"body": "boundary layers", "doc": "a", "year": 2021, "author": {"name": "Ada"}},
        {"body": "a layer of paint", "doc": "a", "year": 2024},
        {"body": "shock waves", "doc": "b", "year": 2019},
        {"doc": "c"},
    ],
    "fields": {
        "image": [[1, 0, 0], None, [3, 0, 0], None],
        "splade": [None, {"indices": [17, 3], "values": [2, 1]}, {"indices": [3], "values": [4]}, None],
    },
}
NAMES = (f"index-{number}" for number in itertools.count())


class Index:
    """An index on a server. Every request that succeeds, and its answer, are checked against the OpenAPI document."""

    def __init__(self, server, **declaration):
        self.server, self.path = server, f"/v1/indexes/{next(NAMES)}"
        self.document = server.call("GET", "/openapi.json")[1]
        assert self.call("PUT", "", declaration) == (200, {"created": True})

    def call(self, method, route, body=None):
        is_text = body is None or isinstance(body, str | bytes)
        status, answer = self.server.call(method, self.path + route, body if is_text else json.dumps(body))
        if status == 200:
            operation = self.document["paths"]["/v1/indexes/{name}" + route][method.lower()]
            self.validate(answer, operation["responses"]["200"])
            if not is_text:
                self.validate(body, operation["requestBody"])
        return status, answer

    def validate(self, value, message):
        schema = message["content"]["application/json"]["schema"] | {"components": self.document["components"]}
        jsonschema.Draft202012Validator(schema).validate(value)

    def post(self, route, body):
        status, answer = self.call("POST", f"/{route}", body)
        assert status == 200, answer
        return answer

    def refusal(self, route, body):
        status, answer = self.call("POST", f"/{route}", body)
        return status, answer["error"]["message"]

    def ranked(self, tree):
        return [(hit["id"], hit["score"]) for hit in self.post("query", tree)["hits"]]

    def listed(self, **scan):
        return [record["id"] for record in self.post("scan", scan)["records"]]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records-http")
    yield (node := Node(["serve", folder / "data", "--threads", 2], folder / "server.log"))
    node.kill()
    assert "panicked" not in node.log()


def filled(server):
    index = Index(server, dim=2, id_type="str", fields=FIELDS)
    assert index.post("upsert", UPSERT) == {"upserted": 4}
    return index


@pytest.fixture(scope="module")
def docs(server):
    """An index that no test changes."""
    return filled(server)


def test_creating_again_succeeds_only_if_the_ids_and_fields_agree(docs):
    schema = docs.call("GET", "/schema")[1]
    assert (schema["id_type"], schema["metadata"]) == ("str", {})
    assert schema["fields"]["image"] == FIELDS["image"] | {"dtype": "f32"}
    assert docs.call("GET", "")[1]["fields"] == schema["fields"]
    same = {"dim": 2, "id_type": "str"}
    assert docs.call("PUT", "", same | {"fields": {"splade": FIELDS["splade"]}}) == (200, {"created": False})
    for body, status, words in [
        ({"dim": 2}, 409, 'id type "str"'),
        (same | {"fields": {"splade": {"type": "sparse", "idf": True}}}, 409, 'the field "splade"'),
        (same | {"fields": {"new": {"type": "sparse"}}}, 409, 'the field "new"'),
        (same | {"fields": {"x": {"type": "dense"}}}, 400, "missing field `dim`"),
        (same | {"fields": {"x": {"type": "dense", "dim": 10**6}}}, 400, "16384"),
        (same | {"fields": {"$x": {"type": "sparse"}}}, 400, "cannot name a field"),
        (same | {"fields": {f"f{at}": {"type": "sparse"} for at in range(65)}}, 400, "limit of 64"),
        (same | {"indexed": {"only": ["doc"]}}, 409, "indexes other attributes"),
        (same | {"indexed": ["doc"]}, 400, "indexed attributes is not understood"),
        ({"dim": 2, "id_type": "uuid"}, 400, "`int` or `str`"),
    ]:
        got, answer = docs.call("PUT", "", body)
        assert got == status and words in answer["error"]["message"], answer


def test_the_choice_of_indexed_attributes_arrives_over_both_protocols(server):
    choice = {"except": ["body"]}
    assert Index(server, dim=1, indexed=choice).call("GET", "/schema")[1]["indexed"] == choice
    run("create", f"{server.url}/chosen", "--dim", 1, "--indexed", json.dumps(choice))
    assert server.call("GET", "/v1/indexes/chosen/schema")[1]["indexed"] == choice


def test_the_released_routes_take_and_return_string_ids(server):
    index = filled(server)
    assert index.post("search", {"queries": [[0, 0], [9, 0]], "k": 2})["results"] == [
        {"ids": IDS[:2], "distances": [0, 1]},
        {"ids": [IDS[3], IDS[2]], "distances": [36, 49]},
    ]
    by_image = index.post("search", {"queries": [[1, 1, 1]], "field": "image"})
    assert by_image["results"] == [{"ids": ["doc#1", "007"], "distances": [-3, -1]}]
    index.post("set-attributes", {"ids": ["7"], "attributes": [{"n": 1}]})
    got = index.post("get", {"ids": ["7", IDS[3]], "with_attributes": True})
    assert got == {"ids": ["7", IDS[3]], "vectors": [[1, 0], [3, 0]], "attributes": [{"n": 1}, {"doc": "c"}]}
    assert index.post("delete", {"ids": ["7", "07"]}) == {"deleted": 1}
    assert index.refusal("get", {"ids": ["007", "7"]}) == (404, 'there is no record with id "7"')
    assert index.post("delete", {"ids": []}) == {"deleted": 0}


def test_each_kind_of_query(docs):
    assert docs.post("query", {"nearest": [0.5, 0], "k": 1, "offset": 2}) == {
        "hits": [{"id": "doc#1", "score": -2.25, "distance": 2.25, "attributes": UPSERT["attributes"][2]}],
        "partial": False,
    }
    assert docs.ranked({"nearest": [1, 1, 1], "field": "image"}) == [("doc#1", 3), ("007", 1)]
    assert docs.ranked({"sparse": {"indices": [3, 17], "values": [1, 2]}, "field": "splade"}) == [
        ("7", 5),
        ("doc#1", 4),
    ]
    text = {"text": "boundary layer", "field": "body"}
    assert [hit[0] for hit in docs.ranked(text)] == ["007", "7"]
    fused = docs.ranked({"fuse": "rrf", "from": [text, {"nearest": [1.4, 0], "k": 2}]})
    assert [hit[0] for hit in fused] == ["7", "007", "doc#1"] and math.isclose(fused[0][1], 1 / 61 + 1 / 62)
    assert docs.ranked({"nearest": [1, 1, 1], "field": "image", "from": [text]}) == [("007", 1)]
    assert docs.ranked({"nearest": [9, 0], "filter": {"author.name": "Ada"}}) == [("007", -81)]
    groups = docs.post("query", {"nearest": [0, 0], "k": 2, "group_by": "doc", "group_size": 2})["hits"]
    assert [(hit["group"], hit["id"]) for hit in groups] == [("a", "007"), ("a", "7"), ("b", "doc#1")]
    (hit,) = docs.post("query", {"nearest": [2, 0], "k": 1, "with_vectors": True, "with_attributes": False})["hits"]
    assert (hit["attributes"], hit["vector"]) == ({}, [2, 0])
    assert hit["fields"] == {"image": [3, 0, 0], "splade": {"indices": [3], "values": [4]}}


def test_a_list_of_trees_gets_a_list_of_answers(docs):
    trees = [{"text": "waves", "field": "body"}, {"nearest": [0, 0], "k": 1}]
    assert docs.post("query", trees) == [docs.post("query", tree) for tree in trees]
    assert docs.post("query", trees[:1]) == [docs.post("query", trees[0])]
    assert docs.post("query", []) == []
    assert docs.post("query", f"\ufeff\r\n {json.dumps(trees)}\r\n".encode()) == docs.post("query", trees)
    # The keys that only HTTP has are still plain text inside a value.
    assert docs.post("query", {"text": '"timeout_ms": string_ids', "field": "body"})["hits"] == []


def test_a_scan_pages_by_id_or_by_an_attribute(docs):
    pages, cursor = [], None
    while not pages or cursor:
        page = docs.post("scan", {"limit": 3, "after": cursor})
        pages.append([record["id"] for record in page["records"]])
        cursor = page["next"]
    assert pages == [IDS[:3], IDS[3:]]
    assert docs.listed(order_by="year", descending=True) == ["7", "007", "doc#1"]
    assert docs.listed(order_by="year", start_value=2020) == ["007", "7"]
    assert docs.listed(start_id="7", filter={"doc": {"$ne": "b"}}) == ["7", IDS[3]]
    assert docs.post("scan", {"ids": ["7", "absent"], "with_vectors": True, "with_attributes": False})["records"] == [
        {"id": "7", "attributes": {}, "vector": [1, 0], "fields": {"splade": {"indices": [3, 17], "values": [1, 2]}}}
    ]


def test_facets_count_by_value(docs):
    assert docs.post("facets", {"attribute": "doc", "limit": 2}) == {
        "facets": [{"value": "a", "count": 2}, {"value": "b", "count": 1}]
    }
    counted = docs.post("facets", {"attribute": "year", "filter": {"doc": "a"}})["facets"]
    assert counted == [{"value": 2021, "count": 1}, {"value": 2024, "count": 1}]


def test_patches_are_atomic_and_applied_once(server):
    index = filled(server)
    patch = {"ids": ["007"], "patches": [{"year": None, "author": {"age": 36}, "body": "paint"}], "write_id": "a"}
    index.post("update-attributes", patch)
    index.post("update-attributes", {"ids": ["007"], "patches": [{"year": 1}]})
    index.post("update-attributes", patch)
    assert index.refusal("update-attributes", {"ids": ["007", "gone"], "patches": [{"doc": "z"}] * 2})[0] == 404
    stored = index.post("get", {"ids": ["007"], "with_attributes": True})["attributes"]
    assert stored == [{"body": "paint", "doc": "a", "year": 1, "author": {"name": "Ada", "age": 36}}]
    assert [hit[0] for hit in index.ranked({"text": "paint", "field": "body"})] == ["007", "7"]


def test_the_schema_can_be_changed(server):
    index = filled(server)
    for _ in range(2):
        index.post("add-field", {"name": "doc", "spec": {"type": "text"}})
    assert [hit[0] for hit in index.ranked({"text": "b", "field": "doc"})] == ["doc#1"]
    assert index.refusal("add-field", {"name": "doc", "spec": {"type": "sparse"}})[0] == 409
    for key, value in [("owner", "search team"), ("note", "x"), ("note", None)]:
        index.post("set-metadata", {"key": key, "value": value})
    assert index.call("GET", "/schema")[1]["metadata"] == {"owner": "search team"}
    assert "1 MiB" in index.refusal("set-metadata", {"key": "k", "value": "x" * 2**20})[1]


def test_an_index_of_integers_takes_digits_and_returns_them_on_request(server):
    index, ids = Index(server, dim=1), [7, 2**53 + 1, 2**63 - 1]
    digits = list(map(str, ids))
    index.post("upsert", {"ids": [7, *digits[1:]], "vectors": [[0], [1], [2]]})
    index.post("update-attributes", {"ids": ["007", ids[1]], "patches": [{"n": 1}, {"n": 2}]})
    assert index.listed() == ids and index.listed(string_ids=True) == digits
    assert index.listed(start_id=digits[1]) == index.listed(ids=digits[1:]) == ids[1:]
    answers = index.post("query", [{"nearest": [0]}, {"nearest": [0], "string_ids": True, "timeout_ms": 60_000}])
    assert [[hit["id"] for hit in answer["hits"]] for answer in answers] == [ids, digits]
    status, message = index.refusal("delete", {"ids": ["7", "doc"]})
    assert status == 400 and 'row 1 is "doc", but the index has integer ids' in message
    assert index.post("count", {}) == {"count": 3}


def nested(levels):
    return '{"nearest": [0, 0], "from": [' * levels + '{"nearest": [0, 0]}' + "]}" * levels


def with_fields(**fields):
    return {"ids": ["a", "b"], "vectors": [[0, 0], [1, 1]], "fields": fields}


@pytest.mark.parametrize(
    ("route", "body", "status", "words"),
    [
        ("upsert", {"ids": ["a", 7], "vectors": [[0, 0], [1, 1]]}, 400, "row 1 is an integer"),
        ("upsert", {"ids": [7], "vectors": [[0, 0]]}, 400, "the index has string ids"),
        ("upsert", {"ids": [""], "vectors": [[0, 0]]}, 400, "row 0 has an empty id"),
        ("upsert", {"ids": ["é" * 257], "vectors": [[0, 0]]}, 400, "514 bytes"),
        ("upsert", '{"ids": ["\\ud800"], "vectors": [[0, 0]]}', 400, "escape"),
        ("upsert", with_fields(image=[[1, 2, 3]]), 400, "1 rows for 2 records"),
        ("upsert", with_fields(image=[None, [1, 2]]), 400, "dimension 2"),
        ("upsert", with_fields(image=[None, [1, 2, 1e39]]), 400, 'row 1 of the field "image" holds an infinite'),
        ("upsert", with_fields(image=[None, [0] * 20_000]), 400, "16384 dimensions"),
        ("upsert", with_fields(image=[None, "text"]), 400, "row 1"),
        ("upsert", with_fields(image={"a": 1}), 400, "not a list"),
        ("upsert", with_fields(splade=[None, {"indices": [1, 1], "values": [1, 2]}]), 400, "index 1 twice"),
        ("upsert", with_fields(splade=[[1], [2]]), 400, "is sparse"),
        ("upsert", with_fields(body=[[1], [2]]), 400, "text field"),
        ("upsert", with_fields(imagee=[None, None]), 400, 'no field named "imagee"'),
        ("delete", {"ids": ["7"], "fields": {}}, 400, "`fields`"),
        ("update-attributes", {"ids": ["7"], "patches": []}, 400, "1 ids for 0 patches"),
        ("update-attributes", {"ids": ["7"], "patches": [[1]]}, 400, "row 0"),
        ("search", {"queries": [[1, 1]], "field": "body"}, 400, "text field"),
        ("query", "", 400, "not a JSON object"),
        ("query", b"\xff", 400, "UTF-8"),
        ("query", "[{}", 400, "not valid JSON"),
        ("query", "[" * 100_000, 400, "not valid JSON"),
        ("query", {}, 400, "exactly one of"),
        ("query", [{"nearest": [0, 0]}, {"nearest": [0, 0], "k": 0}], 400, "row 1: query.k is 0"),
        ("query", {"nearest": [0, 0, 0]}, 400, "dimension 3"),
        ("query", {"nearest": 0}, 400, "query.nearest"),
        ("query", {"nearest": [0, 0], "timeout_ms": -1}, 400, "query.timeout_ms"),
        ("query", {"fuse": "rrf", "from": [{"nearest": [0, 0], "string_ids": True}]}, 400, "query.from[0] has"),
        ("query", {"text": "x", "field": "image"}, 400, "dense"),
        ("query", nested(16), 400, "16 levels"),
        ("query", nested(3000), 400, "16 levels"),
        ("query", {"fuse": "rrf", "from": [{"nearest": [0, 0]}] * 256}, 400, "256 queries"),
        ("query", [{"nearest": [0, 0], "k": 16_384}] * 257, 413, "hits"),
        ("query", [0] * 70_000, 413, "70000 queries"),
        ("scan", {"limit": 0}, 400, "from 1 to 65536"),
        ("scan", {"limit": 2**64 - 1}, 400, "from 1 to 65536"),
        ("scan", {"descending": True}, 400, "need order_by"),
        ("scan", {"after": "nonsense"}, 400, "cursor"),
        ("scan", {"start_id": 7}, 400, "string ids"),
        ("facets", {}, 400, "missing field `attribute`"),
        ("facets", {"attribute": "doc", "limit": 2**64 - 1}, 400, "from 1 to 65536"),
        ("add-field", {"name": "x", "spec": {"type": "text", "language": "klingon"}}, 400, "klingon"),
    ],
    ids=lambda value: quote(str(value)[:24]),
)
def test_bad_bodies_are_refused_by_cause(docs, route, body, status, words):
    got, message = docs.refusal(route, body)
    assert got == status and words in message, message
    assert docs.listed() == IDS


def test_an_answer_with_vectors_is_held_to_max_body(serve):
    index = Index(serve("--max-body", "8KiB"), dim=256, fields={"other": {"type": "dense", "dim": 256}})
    for row in range(6):
        index.post("upsert", {"ids": [row], "vectors": [[row] * 256]})
    page = index.post("scan", {"with_vectors": True})
    assert len(page["records"]) == 4 and index.listed(with_vectors=True, after=page["next"]) == [4, 5]
    status, message = index.refusal("query", {"nearest": [0] * 256, "k": 5, "with_vectors": True})
    assert status == 413 and "limit of 4" in message


def test_a_query_that_passes_its_deadline_is_dropped(serve, built):
    server = serve("--read-only", folder=built)
    trees = [{"nearest": [row] * 32, "recall": 1, "k": 100, "timeout_ms": 1} for row in range(200)]
    assert server.call("POST", "/v1/indexes/points/query", json.dumps(trees))[0] == 504
    assert server.metric('insitu_requests_total{call="query",code="deadline_exceeded"}') == 1
    for route, body in [
        ("update-attributes", {"ids": [1], "patches": [{}]}),
        ("add-field", {"name": "x", "spec": {"type": "sparse"}}),
        ("set-metadata", {"key": "x", "value": "y"}),
    ]:
        assert server.call("POST", f"/v1/indexes/points/{route}", body)[0] == 403

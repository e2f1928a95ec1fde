import contextlib
import http.client
import json
import subprocess

import numpy as np
import pytest
from openapi_spec_validator import validate

from harness import clean_environment, clustered

DOCS = "/v1/indexes/docs"


def curl(server, method, path, body=None):
    words = ["curl", "-sS", "-X", method, server.url + path, "-w", "\n%{http_code}", *(["-d", "@-"] if body else [])]
    out = subprocess.run(words, input=body, capture_output=True, text=True, check=True, env=clean_environment()).stdout
    text, status = out.rsplit("\n", 1)
    return int(status), json.loads(text)


def test_every_route_with_curl(serve):
    server = serve()
    assert curl(server, "PUT", DOCS, '{"dim": 2, "dtype": "i8", "metric": "l2"}') == (200, {"created": True})
    assert curl(server, "PUT", DOCS, '{"dim": 2, "dtype": "i8"}') == (200, {"created": False})
    assert curl(server, "PUT", DOCS, '{"dim": 3}')[0] == 409
    ids = [2**53, 2**53 + 1, 2**63 - 1]
    rows = {"ids": [ids[0], str(ids[1]), ids[2], 7, 7], "vectors": [[0, 0], [0, 1], [0, -2], [1, 1], [9, 9]]}
    assert curl(server, "POST", f"{DOCS}/upsert", json.dumps(rows)) == (200, {"upserted": 5})
    for string_ids, kind in (("false", int), ("true", str)):
        found = curl(server, "POST", f"{DOCS}/search", f'{{"queries": [[0, 0]], "k": 3, "string_ids": {string_ids}}}')
        assert found == (200, {"results": [{"ids": list(map(kind, ids)), "distances": [0, 1, 4]}], "partial": False})
    assert curl(server, "POST", f"{DOCS}/get", '{"ids": [7]}') == (200, {"ids": [7], "vectors": [[9, 9]]})
    assert curl(server, "POST", f"{DOCS}/delete", '{"ids": [7, 8]}') == (200, {"deleted": 1})
    assert curl(server, "POST", f"{DOCS}/get", '{"ids": [7]}')[1]["error"]["code"] == "not_found"
    assert curl(server, "POST", f"{DOCS}/compact") == (200, {})
    assert curl(server, "POST", f"{DOCS}/search", '{"queries": []}')[1]["results"] == []
    assert curl(server, "GET", DOCS)[1]["count"] == 3
    assert curl(server, "GET", "/v1/indexes") == (200, {"indexes": ["docs"]})
    assert [curl(server, method, DOCS)[0] for method in ("POST", "DELETE", "DELETE", "GET")] == [405, 200, 404, 404]
    assert [curl(server, "GET", path)[0] for path in ("/healthz", "/readyz", "/nothing")] == [200, 200, 404]


def test_the_openapi_document_is_valid_and_names_real_routes_and_fields(serve):
    server = serve()
    document = server.call("GET", "/openapi.json")[1]
    validate(document)
    for path, methods in document["paths"].items():
        for method in methods.keys() - {"parameters"}:
            server.call("PUT", DOCS, {"dim": 1})
            status, answer = server.call(
                method.upper(), path.format(name="docs"), {"nonsense": 1} if method in ("put", "post") else None
            )
            if "requestBody" not in methods[method]:
                assert status == 200
                continue
            schema = methods[method]["requestBody"]["content"]["application/json"]["schema"]["$ref"].split("/")[-1]
            assert all(
                f"`{field}`" in answer["error"]["message"]
                for field in document["components"]["schemas"][schema]["properties"]
            )


def test_responses_state_their_length(serve):
    server = serve()
    for path in ("/healthz", "/metrics", "/openapi.json", "/v1/indexes", DOCS, "/nothing"):
        with contextlib.closing(http.client.HTTPConnection(server.host, server.port, timeout=60)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            assert response.getheader("content-length") == str(len(response.read()))


def test_a_405_lists_the_methods_that_the_route_takes(serve):
    server = serve()
    for path, methods in server.call("GET", "/openapi.json")[1]["paths"].items():
        expected = {method.upper() for method in methods.keys() - {"parameters"}}
        expected |= {"HEAD"} if "GET" in expected else set()
        for method in {"GET", "HEAD", "PUT", "POST", "DELETE", "PATCH", "OPTIONS"} - expected:
            with contextlib.closing(http.client.HTTPConnection(server.host, server.port, timeout=60)) as connection:
                connection.request(method, path.format(name="docs"))
                response = connection.getresponse()
                assert (response.status, set(response.getheader("allow", "").split(", "))) == (405, expected)


def test_every_route_of_the_openapi_document_has_its_own_access_level(serve):
    server, levels = serve("--api-key", "write-key", "--read-key", "read-key"), {}
    for path, methods in server.call("GET", "/openapi.json")[1]["paths"].items():
        for method in methods.keys() - {"parameters"}:
            keys = ({}, {"authorization": "Bearer read-key"}, {"authorization": "Bearer write-key"})
            statuses = [server.call(method.upper(), path.format(name="docs"), None, key)[0] for key in keys]
            level = ["public", "read", "write"][sum(status in (401, 403) for status in statuses)]
            levels.setdefault(level, set()).add(f"{method} {path.rsplit('/', 1)[1]}")
    assert levels["public"] == {"get healthz", "get readyz", "get openapi.json"}
    posts = {f"post {route}" for route in ("search", "count", "get", "query", "scan", "facets")}
    assert levels["read"] == {"get metrics", "get indexes", "get {name}", "get schema"} | posts


@pytest.mark.parametrize(
    ("route", "body", "status", "words"),
    [
        ("upsert", '{"ids": [1, 2], "vectors": [[1, 1], [1e39, 1]]}', 400, "row 1 holds an infinite"),
        ("upsert", '{"ids": [1, 2], "vectors": [[1, 1], [NaN, 1]]}', 400, "row 1"),
        ("upsert", '{"ids": [1, 2], "vectors": [[1, 1], [1e999, 1]]}', 400, "row 1"),
        ("upsert", '{"ids": [1, 2], "vectors": [[1, 1], [0, 0]]}', 400, "row 1 is all zeros"),
        ("upsert", '{"ids": [1, 2], "vectors": [[1, 1], [1]]}', 400, "row 1 has 1 values"),
        ("upsert", '{"ids": [1, -2], "vectors": [[1, 1], [1, 1]]}', 400, "row 1"),
        ("upsert", '{"ids": [1.5], "vectors": [[1, 1]]}', 400, "row 0"),
        ("upsert", '{"ids": [9223372036854775808], "vectors": [[1, 1]]}', 400, "past the limit"),
        ("upsert", '{"ids": [1], "vectors": [[1, 1], [1, 1]]}', 400, "1 ids for 2 vectors"),
        ("upsert", '{"ids": [1]}', 400, "takes `ids`, `vectors`"),
        ("search", '{"queries": [[1, 1]], "k": 18446744073709551615}', 400, "limit of 16384"),
        ("search", '{"queries": [[1, 1, 1]]}', 400, "dimension 3"),
        ("search", '{"queries": [[1, 1]], "recal": 0.9}', 400, "recal"),
        ("search", '{"queries": ' + "[" * 100_000, 400, "row 0"),
        ("search", json.dumps({"queries": [[1, 1]] * 300, "k": 16384}), 413, "hits"),
        ("search", json.dumps({"queries": [[1, 1]] * 70_000, "k": 1}), 413, "queries"),
        ("search", "[]", 400, "JSON object"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_bodies_are_refused_by_cause(serve, route, body, status, words):
    server = serve()
    server.call("PUT", DOCS, {"dim": 2, "metric": "cosine"})
    got, answer = server.call("POST", f"{DOCS}/{route}", body)
    assert got == status and words in answer["error"]["message"], answer
    assert server.call("GET", DOCS)[1]["count"] == 0


def test_a_thousand_wide_vectors_go_in_and_come_back(serve):
    server, rows = serve(), clustered(1000, 1536)
    server.call("PUT", DOCS, {"dim": 1536})
    assert server.call("POST", f"{DOCS}/upsert", {"ids": list(range(1000)), "vectors": rows.tolist()})[0] == 200
    assert (np.float32(server.call("POST", f"{DOCS}/get", {"ids": list(range(1000))})[1]["vectors"]) == rows).all()


def test_a_write_that_is_sent_again_is_applied_once(serve):
    server = serve()
    server.call("PUT", DOCS, {"dim": 1})
    first, gone = {"ids": [1, 2], "vectors": [[1], [1]], "write_id": "a"}, {"ids": [2], "write_id": "b"}
    for route, body in [
        ("upsert", first),
        ("upsert", {"ids": [1], "vectors": [[2]]}),
        ("delete", gone),
        ("upsert", first),
    ]:
        assert server.call("POST", f"{DOCS}/{route}", body)[0] == 200
    assert server.call("POST", f"{DOCS}/delete", gone)[1] == {"deleted": 1}
    assert server.call("POST", f"{DOCS}/search", {"queries": [[0]]})[1]["results"] == [{"ids": [1], "distances": [4]}]


def test_a_name_cannot_leave_the_data_folder_and_stays_text(serve, tmp_path):
    server = serve()
    for name in ("..", "%2e%2e", "..%2Fout", "%2Ftmp%2Fout", "a%5Cb", ".hidden", "a%00", "a%0Ab", "%ff", "x" * 201):
        assert {server.call(method, f"/v1/indexes/{name}", {"dim": 1})[0] for method in ("PUT", "DELETE")} == {400}
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["data", "server-0.log"]
    assert server.call("PUT", "/v1/indexes/caf%C3%A9%20%22x%22", {"dim": 1})[0] == 200
    assert server.call("GET", "/v1/indexes")[1] == {"indexes": ['café "x"']}
    assert 'insitu_vectors{index="café \\"x\\""} 0' in server.call("GET", "/metrics")[1]

"""The server's side of the console: its files, the cluster's status, and the refusal of foreign web pages."""

import contextlib
import http.client
import re
import ssl

import pytest
from openapi_spec_validator import validate

from harness import ROOT, free_port

BROWSER_ACCEPT = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"
FIREFOX = {"user-agent": "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"}
NAME = "rebound.test"


def fetch(port, method, path, headers, body=None, context=None):
    connection = (
        http.client.HTTPSConnection("127.0.0.1", port, timeout=60, context=context)
        if context
        else http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    )
    with contextlib.closing(connection):
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        response.text = response.read().decode()
        return response


def test_every_file_is_served_without_a_key_under_the_policy(serve):
    port = serve("--api-key", "secret").port
    types = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
    files = list((ROOT / "src/server/console/assets").iterdir())
    assert {file.suffix for file in files} == types.keys()
    for file in files:
        path = "/" if file.name == "index.html" else f"/console/{file.name}"
        response = fetch(port, "GET", path, {"accept": BROWSER_ACCEPT})
        assert (response.status, response.text) == (200, file.read_text()), path
        assert response.getheader("content-type").startswith(types[file.suffix])
        assert response.getheader("x-content-type-options") == "nosniff"
        policy = dict(part.split(maxsplit=1) for part in response.getheader("content-security-policy").split(";"))
        assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
        assert set(policy.values()) == {"'none'", "'self'", "'script'"}
    assert fetch(port, "GET", "/console/../mod.rs", {}).status == 404


def test_only_a_browser_gets_the_page(serve):
    server = serve()
    java = "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"
    for path in ("/", "/docs"):
        for headers in ({}, {"accept": "*/*"}, {"accept": "application/json"}, {"accept": java}):
            status, answer = server.call("GET", path, None, headers)
            assert (status, answer["error"]["code"]) == (404, "not_found")
    browser = {"accept": BROWSER_ACCEPT}
    assert [server.call(method, "/", None, browser)[0] for method in ("GET", "HEAD", "POST")] == [200, 200, 404]
    assert server.call("GET", "/v1/nothing", None, browser)[0] == 404
    assert fetch(server.port, "GET", "/my%20docs", browser).getheader("location") == "./#/indexes/my%20docs"
    assert fetch(server.port, "GET", "/docs/", browser).getheader("location") == "../#/indexes/docs"


def test_a_keyless_server_takes_only_its_own_pages_on_both_ports(serve):
    qdrant_port = free_port()
    server = serve("--qdrant-listen", f"127.0.0.1:{qdrant_port}")
    routes = [
        (server.port, "/v1/indexes", '{"dim": 1}'),
        (qdrant_port, "/collections", '{"vectors": {"size": 1, "distance": "Dot"}}'),
    ]
    for port, path, body in routes:
        own, named = f"127.0.0.1:{port}", f"{NAME}:{port}"
        foreign = [{"origin": page} for page in ("null", f"http://{named}", "http://127.0.0.1:1", f"http://{own}.test")]
        for host in (named, f"localhost.{named}", f"127.0.0.1.{named}"):
            foreign.append({"host": host, "origin": f"http://{host}"})
        for headers in foreign:
            assert fetch(port, "PUT", f"{path}/refused", headers, body).status == 403, headers
        for browser in (FIREFOX, {"user-agent": "replaced", "accept-language": "*"}):
            assert fetch(port, "GET", path, browser | {"host": named}).status == 403

        hosts = (own, f"localhost:{port}", f"[::1]:{port}", "app.localhost")
        pages = [FIREFOX | {"host": host, "origin": f"http://{host}"} for host in hosts]
        node = {"host": named, "user-agent": "node", "accept-language": "*", "sec-fetch-mode": "cors"}
        for at, headers in enumerate([*pages, {"host": named}, node]):
            assert fetch(port, "PUT", f"{path}/made-{port}-{at}", headers, body).status == 200, headers
    names = server.call("GET", "/v1/indexes")[1]["indexes"]
    assert len(names) == 12 and all(re.fullmatch(r"made-\d+-\d", name) for name in names)


@pytest.mark.parametrize(
    ("setting", "expected"), [("insecure", [200, 403, 403]), ("tls", [200, 200, 403]), ("key", [200, 200, 200])]
)
def test_a_browser_at_a_host_name(serve, pem, setting, expected):
    """The statuses are those of a read, a write from the server's own page, and a write from another page."""
    flags = {
        "insecure": ["--insecure"],
        "tls": ["--tls-cert", pem.cert, "--tls-key", pem.key],
        "key": ["--api-key", "k"],
    }
    port = serve(*flags[setting]).port
    context = ssl.create_default_context(cafile=pem.ca) if setting == "tls" else None
    headers = FIREFOX | {"host": NAME, "authorization": "Bearer k"}
    statuses = [fetch(port, "GET", "/v1/indexes", headers, None, context).status]
    for page in (NAME, "other.test"):
        origin = {"origin": f"{'https' if context else 'http'}://{page}"}
        statuses.append(fetch(port, "PUT", "/v1/indexes/docs", headers | origin, '{"dim": 1}', context).status)
    assert statuses == expected


def test_only_a_coordinator_reports_the_cluster_and_to_a_read_key(serve, cluster):
    assert serve().call("GET", "/v1/cluster")[0] == 404
    rig = cluster()
    coordinator = rig.add_coordinator("--api-key", "write-key", "--read-key", "read-key")
    rig.compactor()
    assert coordinator.call("GET", "/v1/cluster")[0] == 401
    assert coordinator.call("GET", "/v1/cluster", None, {"authorization": "Bearer read-key"}) == (200, rig.status())
    document = coordinator.call("GET", "/openapi.json")[1]
    validate(document)
    assert "/v1/cluster" in document["paths"]
    assert document["components"]["schemas"]["Status"]["properties"].keys() == rig.status().keys()

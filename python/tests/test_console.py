"""The web console in headless Chromium, against real servers."""

import json
import re
from urllib.parse import quote, urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import chromium
import insitu
from harness import Node, clustered, eventually

TIMEOUT_MS = 60_000
# This name resolves to loopback in the browser, as a page's own does after DNS rebinding. No other name resolves.
REBOUND = "rebound.test"
MARKUP = "<img src=x onerror=\"document.title='run'\">"
ODD_NAME = f"{MARKUP} #?%20 é"
LARGE = 2**63 - 1
ROWS = 3000
VECTORS = clustered(ROWS, 8)


@pytest.fixture(scope="module")
def browser():
    executable, environment = chromium.find()
    flags = ["--disable-gpu", "--disable-quic", "--no-proxy-server"]
    flags.append(f"--host-resolver-rules=MAP {REBOUND} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    expect.set_options(timeout=TIMEOUT_MS)
    with sync_playwright() as playwright:
        yield (browser := playwright.chromium.launch(executable_path=executable, env=environment, args=flags))
        browser.close()


@pytest.fixture
def page(browser):
    """A tab. The test fails if a script throws, breaks the content security policy, or calls another host."""
    context, faults, hosts = browser.new_context(), [], set()
    context.set_default_timeout(TIMEOUT_MS)
    page = context.new_page()
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
    yield page
    context.close()
    assert not faults
    assert hosts <= {"127.0.0.1", REBOUND}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Serves `docs`, and a small index that has markup wherever a user can put text."""
    folder = tmp_path_factory.mktemp("console")
    rows = [
        {"year": 2000 + row % 20, "color": "red" if row % 3 else "blue", "body": f"wing flow word{row % 500}"}
        for row in range(ROWS)
    ]
    insitu.build(folder / "data/docs", VECTORS, attributes=rows, fields={"body": {"type": "text"}}).close()
    server = Node(["serve", folder / "data", "--threads", 2, "--audit-share", 0.5], folder / "server.log")
    try:
        fields = {"sparse": {"type": "sparse"}, "image": {"type": "dense", "dim": 1}}
        call(server, "PUT", ODD_NAME, "", {"dim": 2, "id_type": "str", "fields": fields})
        records = {
            "ids": [MARKUP, "b", "c"],
            "vectors": [[0, 0], [0, 1], [0, 3]],
            "attributes": [{MARKUP: MARKUP, "__proto__": "p", "serial": LARGE}, {"serial": LARGE - 1}, {}],
            "fields": {"sparse": [{"indices": [1], "values": [2]}, None, {"indices": [1], "values": [3]}]},
        }
        records["fields"]["image"] = [[0], [5], [1]]
        call(server, "POST", ODD_NAME, "/upsert", records)
        call(server, "POST", ODD_NAME, "/set-metadata", {"key": MARKUP, "value": MARKUP})
        yield server
    finally:
        server.kill()
    assert "panicked" not in server.log()


def call(server, method, index, route, body):
    status, answer = server.call(method, f"/v1/indexes/{quote(index)}{route}", body)
    assert status == 200, answer
    return answer


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def column(scope, title):
    return scope.locator(f"td[data-label={json.dumps(title)}]")


def fact(scope, name):
    return scope.locator(f"dt:text-is({json.dumps(name)}) + dd")


def submit(page, button, values):
    for label, value in values.items():
        page.get_by_label(label, exact=True).fill(value)
    page.get_by_role("button", name=button, exact=True).click()


def test_the_overview_lists_indexes_and_plots_live_searches(page, server):
    page.goto(server.url)
    row = page.get_by_role("row").filter(has_text="docs")
    expect(row.get_by_role("cell")).to_have_text(
        ["docs", "3,000", re.compile(r"\d KiB"), "8 × f32, l2", "body: text", "Compacted", re.compile(".")]
    )
    expect(page.get_by_role("link", name="Cluster")).to_be_hidden()

    def is_plotted():
        call(server, "POST", "docs", "/search", {"queries": VECTORS[:4].tolist(), "recall": 0.9})
        # One call reads all the legends, so that they are of the same moment.
        legends = page.locator(".legend dd").all_inner_texts()
        return "–" not in legends and float(legends[0]) > float(legends[1]) > 0 and legends

    _, _, failed, median, slowest, delivered, target = eventually(is_plotted)
    assert failed == "0"
    assert re.fullmatch(r"[\d.]+ m?s", median) and re.fullmatch(r"[\d.]+ m?s", slowest)
    assert 0.5 < float(delivered) <= 1 and 0.9 <= float(target) < 1
    for title in ("Queries a second", "Latency", "Recall"):
        expect(card(page, title).locator("path.first")).to_have_attribute("d", re.compile(r"^M[\d. MLh]+$"))
    expect(column(row, "Recall / target")).to_contain_text("/ 0.9")


def test_rates_and_quantiles_come_from_the_change_between_two_readings(page, server):
    def text(queries, fast, slow):
        buckets = zip(("0.001", "0.002", "0.004", "+Inf"), (0, fast, fast + slow, fast + slow), strict=True)
        lines = [f'insitu_request_seconds_bucket{{le="{le}",call="search"}} {count}' for le, count in buckets]
        lines.append(f'insitu_request_seconds_bucket{{le="+Inf",call="upsert"}} {queries}')
        return "\n".join([*lines, f"insitu_batch_queries_sum {queries}"])

    page.goto(server.url)
    script = """async (texts) => {
        const { parseReading, rate, latencyQuantile } = await import("./console/metrics.js");
        const [a, b] = texts.map((text, at) => parseReading(text, 2 * at));
        const quantiles = [0.5, 0.9].map((quantile) => latencyQuantile(a, b, quantile));
        return [rate(a, b, "vectorQueries"), ...quantiles, latencyQuantile(b, b, 0.5), rate(b, a, "vectorQueries")];
    }"""
    *figures, when_idle, after_restart = page.evaluate(script, [text(100, 5, 1000), text(700, 85, 1020)])
    assert figures == pytest.approx([300, 0.001625, 0.003])
    assert when_idle is None and after_restart is None


def test_records_are_paged_filtered_ordered_and_counted(page, server):
    page.goto(f"{server.url}/docs")
    expect(fact(card(page, "Schema"), "year")).to_have_text("number")
    page.get_by_role("link", name="Records").click()
    ids = column(page, "Id")
    for button, start in (("Next", 25), ("Next", 50), ("Previous", 25)):
        page.get_by_role("button", name=button).click()
        expect(ids).to_have_text([str(id) for id in range(start, start + 25)])

    submit(page, "Apply", {"Filter": '{"year": 2003}'})
    expect(page.get_by_text("150 matching records")).to_be_visible()
    page.get_by_label("Count by").select_option("color")
    page.get_by_role("link", name="blue 50").click()
    expect(ids).to_have_text([str(id) for id in range(3, ROWS, 60)][:25])
    page.go_back()
    expect(page.get_by_text("150 matching records")).to_be_visible()

    for wrong, words in (("{year", "not valid JSON"), ("7", "a JSON object"), ('{"year": "x"}', "holds numbers")):
        submit(page, "Apply", {"Filter": wrong})
        expect(page.get_by_role("alert").last).to_contain_text(words)
    page.get_by_label("Filter").fill("")
    page.get_by_label("Order by").select_option("year")
    page.get_by_label("Direction").select_option("descending")
    expect(column(page, "year")).to_have_text(["2019"] * 25)


def test_each_kind_of_query_shows_its_hits_and_explanation(page, server):
    page.goto(f"{server.url}/#/indexes/docs/records")
    page.get_by_role("link", name="More like this").nth(7).click()
    ids, how = column(card(page, "Hits"), "Id"), card(page, "How the search ran")
    expect(ids).to_have_count(10)
    expect(fact(how, "Lists probed")).to_have_text(re.compile(r"^[1-9]\d* of \d+$"))

    nearest = np.argsort(((VECTORS - VECTORS[7]) ** 2).sum(axis=1)).tolist()
    submit(page, "Search", {"Recall target": "1", "Most hits": "5"})
    expect(ids).to_have_text([str(id) for id in nearest[1:6]])
    expect(how).to_contain_text("the hits are exact")
    expect(fact(how, "Vectors compared")).to_contain_text("3,000")
    submit(page, "Search", {"Record id": "99999"})
    expect(page.get_by_role("alert")).to_contain_text('No record has the id "99999"')

    page.get_by_role("link", name="Vector", exact=True).click()
    for wrong, words in (("1, two", '"two", which is not a number'), ("1 2", "8")):
        submit(page, "Search", {"Query vector": wrong})
        expect(page.get_by_role("alert")).to_contain_text(words)
    vector = json.dumps(VECTORS[7].tolist())
    submit(page, "Search", {"Query vector": vector, "Recall target": "1", "Filter": '{"color": "blue"}'})
    expect(ids).to_have_text([str(id) for id in nearest if id % 3 == 0][:10])
    submit(page, "Search", {"Words": "word7", "Filter": "", "Most hits": "1"})
    expect(page.locator("td.id, td.number")).to_have_text(["7", f"{2 / 61:.5f}", "1", "1", "2007"])
    expect(how).to_contain_text(re.compile("reciprocal rank.*Lists probed.*BM25"))

    page.get_by_role("link", name="Text", exact=True).click()
    expect(page.get_by_label("Query vector")).to_be_hidden()
    submit(page, "Search", {"Words": "word9"})
    expect(ids).to_have_text([str(id) for id in range(9, ROWS, 500)])

    page.get_by_role("link", name="Query tree").click()
    tree = {"text": "word9", "field": "body", "group_by": "color"}
    submit(page, "Search", {"Query tree, as JSON": json.dumps(tree)})
    expect(column(page, "Group")).to_have_text(["blue", "red"])
    page.reload()
    expect(column(page, "Group")).to_have_text(["blue", "red"])


def test_text_stays_text_and_integers_stay_exact_on_a_narrow_screen(page, server):
    def check_page():
        assert page.locator("main img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(server.url)
    link = page.get_by_role("link", name=ODD_NAME)
    expect(link).to_be_visible()
    check_page()
    link.click()
    expect(fact(card(page, "Schema"), MARKUP)).to_have_text(["string", MARKUP])
    expect(page.get_by_role("heading", level=1)).to_have_text(ODD_NAME)
    check_page()
    page.get_by_role("link", name="Records").click()
    expect(column(page, MARKUP)).to_have_text([MARKUP, "–", "–"])
    expect(column(page, "__proto__")).to_have_text(["p", "–", "–"])
    submit(page, "Apply", {"Filter": json.dumps({"serial": LARGE})})
    expect(column(page, "serial")).to_have_text([str(LARGE)])
    page.get_by_role("button", name=MARKUP).click()
    attributes = page.get_by_role("dialog").locator("pre").first.inner_text()
    assert json.loads(attributes) == {MARKUP: MARKUP, "__proto__": "p", "serial": LARGE}
    check_page()
    page.get_by_role("button", name="Close").click()

    page.get_by_role("link", name="More like this").click()
    expect(column(page, "Distance")).to_have_text(["1.000", "9.000"])
    for field, expected in (("image", ["c", "b"]), ("sparse", ["c"])):
        page.get_by_label("Vector field").select_option(field)
        submit(page, "Search", {})
        expect(column(page, "Id")).to_have_text(expected)
    check_page()
    assert page.title() == f"{ODD_NAME} · insitu"
    script = "() => { try { document.body.innerHTML = '<b></b>' } catch (error) { return error.name } }"
    assert page.evaluate(script) == "TypeError"

    script = """async () => {
        const { parseReading } = await import("./console/metrics.js");
        return [...parseReading(await (await fetch("metrics")).text(), 0).indexes.keys()];
    }"""
    assert sorted(page.evaluate(script)) == [ODD_NAME, "docs"]


def test_it_asks_for_the_key_and_only_a_write_key_compacts(page, serve):
    server = serve("--api-key", "write-key", "--read-key", "read-key")
    index = insitu.Server(server.url, api_key="write-key").create("docs", 2)
    index.upsert([LARGE], np.ones((1, 2), np.float32))
    page.goto(f"{server.url}/#/indexes/docs")
    for wrong, words in (("é", "only ASCII"), ("wrong", "did not accept")):
        submit(page, "Connect", {"API key": wrong})
        expect(page.get_by_role("alert")).to_contain_text(words)
    submit(page, "Connect", {"API key": "read-key"})
    expect(fact(page, "State")).to_have_text("Pending: 1 written")
    page.reload()
    submit(page, "Compact now", {})
    expect(page.get_by_role("alert")).to_have_text("the key is read-only")

    submit(page, "Forget key", {})
    assert page.evaluate("sessionStorage.length + localStorage.length") == 0
    submit(page, "Connect", {"API key": "write-key"})
    submit(page, "Compact now", {})
    expect(fact(page, "State")).to_have_text("Compacted")
    page.get_by_role("link", name="Records").click()
    expect(column(page, "Id")).to_have_text([str(LARGE)])
    assert "-key" not in page.url


def test_many_indexes_are_paged_and_a_lost_server_is_reported(page, serve):
    server = serve()
    page.goto(server.url)
    expect(page.get_by_text("There are no indexes yet")).to_be_visible()
    for number in range(21):
        call(server, "PUT", f"tenant-{number:02}", "", {"dim": 1})
    expect(page.get_by_text("1 to 20 of 21")).to_be_visible()
    submit(page, "Next", {})
    expect(column(page, "Name")).to_have_text(["tenant-20"])
    page.get_by_label("Find by name").fill("T-07")
    expect(column(page, "Name")).to_have_text(["tenant-07"])
    page.goto(f"{server.url}/#/indexes/absent")
    expect(page.get_by_role("alert")).to_contain_text("absent")
    server.kill()
    expect(page.get_by_role("status")).to_have_text("Disconnected")


def test_a_page_of_another_origin_cannot_use_a_keyless_server(page, server, serve):
    def refusals():
        return server.metric('insitu_requests_total{call="delete",code="permission_denied"}')

    delete = "(url) => fetch(url, { method: 'POST', mode: 'no-cors', body: '{\"ids\": [1]}' }).then(() => {})"
    page.goto(f"{serve().url}/healthz")
    page.evaluate(delete, f"{server.url}/v1/indexes/docs/delete")
    assert refusals() == 1
    page.goto(f"http://{REBOUND}:{server.port}")
    expect(page.get_by_role("alert")).to_contain_text("only at localhost or an IP address")
    page.evaluate(delete, "v1/indexes/docs/delete")
    assert refusals() == 2
    assert call(server, "POST", "docs", "/count", {}) == {"count": ROWS}


def test_a_cluster_shows_nodes_placement_replicas_and_lag(page, cluster):
    rig = cluster(shards=2, coordinators=1)
    index = insitu.Server(rig.coordinators[0].url).create("docs", 8)
    index.upsert(np.arange(10), VECTORS[:10])
    page.goto(rig.coordinators[0].url)
    page.get_by_role("link", name="Cluster").click()
    placement, nodes = card(page, "Placement of docs"), card(page, "Nodes")
    for shard in rig.shards:
        expect(placement.get_by_text(f"{shard.name} · up to date")).to_be_visible()
        expect(column(nodes.get_by_role("row").filter(has_text=f"{shard.name}shard"), "Replicas")).to_have_text("1")
    expect(column(placement, "Live replicas")).to_have_text(["2 of 2"])
    expect(fact(page, "Health")).to_have_text("Healthy")
    expect(nodes.get_by_text("elected compactor")).to_be_visible()

    # A real shard lags too briefly to be seen for certain, so the coordinator's report is edited on its way.
    status, (slow, lost) = rig.status(), (shard.name for shard in rig.shards)
    status["health"] = "degraded"
    status["indexes"][0]["slices"][0]["lag"] = {slow: 3, lost: None}
    page.route("**/v1/cluster", lambda route: route.fulfill(json=status))
    page.reload()
    expect(placement.get_by_text(f"{slow} · 3 writes behind")).to_be_visible()
    expect(placement.get_by_text(f"{lost} · not serving")).to_be_visible()
    expect(column(placement, "Live replicas")).to_have_text(["1 of 2"])
    expect(fact(page, "Health")).to_have_text("Degraded")

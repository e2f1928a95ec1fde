"""Runs every code block of README.md and docs/. `manual.NOT_RUN` lists the commands that are only checked, and why.

A page's shell and Python blocks are always run, so a new one must work. A block in another language fails the test until
the page's function below gives it a check. Only diagrams are exempt.
"""

import contextlib
import json
import re
import shutil
import ssl
import urllib.request

import distributed
import faiss
import grpc
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import insitu
from harness import ROOT, clustered
from manual import PAGES, Reader, blocks, check_insitu_usage, code_spans, flags_in, insitu_options

VECTORS, QUERIES = clustered(500), clustered(5, seed=1)
# For the pages whose examples have 384 dimensions.
WIDE = clustered(40, 384)
# For each page that needs one, the function that sets the scene, follows the page and checks the results.
SCENES = {}


def scene(page):
    return lambda function: SCENES.setdefault(page, function)


@pytest.fixture
def reader(page, tmp_path, monkeypatch):
    reader = Reader(page, tmp_path)
    monkeypatch.chdir(reader.folder)
    for name in ("grpc_proxy", "https_proxy", "http_proxy", "HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY", "AWS_PROFILE"):
        monkeypatch.delenv(name, raising=False)
    for name in ("AWS_ENDPOINT", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, reader.env[name])
    reader.names |= {"vectors": VECTORS, "vector": VECTORS[0], "queries": QUERIES}
    np.save("queries.npy", QUERIES)
    yield reader
    reader.close()


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)])
def test_every_block_of_the_page(page, reader, request):
    if page in SCENES:
        SCENES[page](reader, request.getfixturevalue)
    else:
        reader.follow()


def hit_ids(printed):
    return [hit["id"] for hit in json.loads(printed)["hits"]]


def assert_searched(printed):
    assert [len(json.loads(line)["ids"]) for line in printed.splitlines()] == [10] * len(QUERIES)


@scene("README.md")
def readme(reader, fixture):
    np.save("embeddings.npy", VECTORS)
    reader.replacements["cargo run --release --"] = "insitu"
    reader.follow()
    assert "Recall@10" in reader.output("demo")
    assert_searched(reader.output("search"))
    assert len(insitu.connect(reader.localize("http://127.0.0.1:7700/my-index"))) == len(VECTORS)
    assert (reader.names["ids"][:, 0] == 7).all() and reader.names["hits"][0]["id"] == 7


@scene("tutorial.md")
def tutorial(reader, fixture):
    def is_the_output(shown):
        """The passages differ between versions of Python, so only the titles and the best hybrid hit must be the same."""
        printed, shown = reader.output("search.py").splitlines(), shown.splitlines()
        assert len(printed) == len(shown) and printed[::4] == shown[::4] and printed[-3] == shown[-3]

    reader.checks["text"] = is_the_output
    reader.follow()
    assert [name.split(".")[0] for name in hit_ids(reader.output("curl"))] == ["gzip"] * 2
    assert "kitchen.brew" in reader.output("make some tea").splitlines()[-3]
    with insitu.open(reader.folder / "indexes/python-docs") as index:
        assert "kitchen.brew" not in index and f"wrote {len(index)} passages" in reader.output("prepare.py")


@scene("api.md")
def api(reader, fixture):
    def is_part_of_the_example(block):
        """scripts/test runs the example."""
        assert block in re.sub(r"(?m)^    ", "", (ROOT / "examples/quickstart.rs").read_text())

    frame = pd.DataFrame({"id": [1, 2], "embedding": list(WIDE[:2]), "body": ["a swept wing", "a nozzle"]})
    reader.names |= {"vectors": WIDE, "vector": WIDE[0], "queries": WIDE[:2]}
    reader.names |= {"frame": frame, "table": pa.Table.from_pandas(frame.assign(id=[3, 4]))}
    insitu.build("served", WIDE).close()
    reader.names["url"] = reader.start("insitu serve served") + "/served"
    np.save("new.npy", WIDE[:3])
    (reader.folder / "new-ids.txt").write_text("7\n8\n42\n")
    reader.checks["rust"] = is_part_of_the_example
    reader.follow()
    assert list(reader.names["frame"]["id"]) == [1, 3] and len(reader.names["table"]) == 4
    assert reader.names["hits"][0]["id"] == 0 and json.loads(reader.output("get"))["id"] == 8
    assert len(insitu.open("docs")) == len(insitu.open("notes")) == 1


@scene("records.md")
def records(reader, fixture):
    reader.names |= {"vectors": WIDE, "vector": WIDE[0], "images": clustered(2, 512)}
    reader.follow()
    assert [hit["id"] for hit in reader.names["hits"]] == ["doc-1", "doc-2"]
    (patched,) = reader.names["index"].attributes(["doc-1"])
    assert "draft" not in patched and patched["author"] == {"age": 37}


@scene("filters.md")
def filters(reader, fixture):
    def is_the_error(message):
        index = insitu.build("years", VECTORS[:1], attributes=[{"year": 2020}])
        with pytest.raises(ValueError, match=re.escape(message.strip())):
            index.count({"$or": [{"year": 2019}, {"year": {"$gte": "2020"}}]})

    def matches_the_dated_record(text):
        assert reader.names["index"].count(json.loads(text)) == 1

    reader.checks |= {"text": is_the_error, "json": matches_the_dated_record}
    reader.follow()
    assert reader.names["ids"][:, :2].tolist() == [[0, -1]] * len(QUERIES)

    # The filters in the tables must be valid too. Capitals stand for filters (A to C) and for points (P to U).
    points = (json.dumps({"lat": 50 - number, "lon": number**2 % 7}) for number in range(100))
    spans = [span for span in code_spans("filters.md") if re.match(r'\{"(?!only|except|\$date|\$has)', span)]
    assert len(spans) > 20
    for span in spans:
        span = re.sub(r"\b[P-U]\b", lambda _: next(points), re.sub(r"\b[A-C]\b", '{"color": "red"}', span))
        assert 0 <= reader.names["index"].count(json.loads(span)) <= 3


@scene("text.md")
def text(reader, fixture):
    reader.follow()
    assert [hit["id"] for hit in reader.names["index"].query({"text": "layer", "field": "body"})] == [1]


@scene("faiss.md")
def from_faiss(reader, fixture):
    old = faiss.IndexFlatL2(VECTORS.shape[1])
    old.add(VECTORS)
    faiss.write_index(old, "old.faiss")
    (reader.folder / "examples").symlink_to(ROOT / "examples")
    reader.follow()
    assert (insitu.open("my-index").get(range(len(VECTORS))) == VECTORS).all()


@scene("operations.md")
def operations(reader, fixture):
    def configures_a_server(settings):
        pem = fixture("pem")
        for file in (pem.cert, pem.key):
            shutil.copy(file, reader.folder)
        (reader.folder / "insitu.toml").write_text(settings)
        # The flag overrides the file, which would listen on every address.
        url = reader.start("insitu serve backups --config insitu.toml --listen 127.0.0.1:0")
        tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=pem.ca))
        request = urllib.request.Request(f"{url}/v1/indexes", headers={"authorization": "Bearer a-long-random-secret"})
        with urllib.request.build_opener(urllib.request.ProxyHandler({}), tls).open(request) as reply:
            assert url.startswith("https") and b"monday" in reply.read()

    insitu.build("docs", VECTORS).close()
    reader.checks["toml"] = configures_a_server
    reader.follow()
    assert len(insitu.open("backups/monday")) == len(pq.read_table("docs.parquet")) == len(VECTORS)


@scene("disk.md")
def disk(reader, fixture):
    insitu.build("docs", VECTORS).close()
    reader.follow()
    assert "cache_bytes" in reader.names["index"].info()
    assert_searched(reader.output("search"))


@scene("server.md")
def server(reader, fixture):
    messages = vars(fixture("stock"))
    from insitu_pb2_grpc import RecordsStub  # The fixture generates it.

    reader.names |= messages | {"grpc": grpc, "RecordsStub": RecordsStub}
    reader.follow()
    assert json.loads(reader.output("docs/search"))["results"][0]["ids"] == [1]
    assert hit_ids(reader.output("notes/query")) == ["a#0", "b#0"] and len(reader.names["hits"]) == 2
    reader.names["channel"].close()


@scene("qdrant.md")
def qdrant(reader, fixture):
    # The page's own server stands in for the Qdrant to import from.
    reader.replacements = {"old-host:6333": reader.localize("127.0.0.1:6333"), "indexes/docs": "indexes/imported"}
    reader.follow()
    assert [point.payload for point in reader.names["client"].scroll("imported")[0]] == [{"lang": "en"}]
    reader.names["client"].close()


@scene("cluster.md")
def cluster(reader, fixture):
    def run_on_a_new_cluster(script):
        """A block that names its own etcd starts its own nodes, on the same ports as the block before."""
        if "INSITU_ETCD=" in script:
            reader.close()
        reader.run_shell(script)
        if "insitu delete" in script:
            assert "1 writes" in reader.output("status")

    rig = fixture("cluster")(s3=True)
    reader.checks["sh"] = run_on_a_new_cluster
    insitu.build("my-index", VECTORS).close()
    reader.env |= rig.env
    reader.replacements = {
        "http://etcd:2379": rig.etcd.url,
        "10.0.0.5:7701": reader.localize("127.0.0.1:7701"),
        "/var/cache/insitu": "cache",
    }
    reader.follow()
    assert [json.loads(line)["ids"][0] for line in reader.output("random vectors.npy").splitlines()] == [0, 1]
    assert "docs" in reader.output("status")
    assert_searched(reader.output("search"))


@scene("distributed-build.md")
def distributed_build(reader, fixture):
    rig = fixture("cluster")(s3=True)
    for name, value in rig.env.items():
        fixture("monkeypatch").setenv(name, value)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for number, part in enumerate(np.split(VECTORS, 2)):
        pq.write_table(pa.table({"embedding": list(part)}), sink := pa.BufferOutputStream())
        url, headers = f"{rig.s3_url}/bucket/embeddings/part-{number}.parquet", {"content-type": "binary/octet-stream"}
        opener.open(urllib.request.Request(url, sink.getvalue().to_pybytes(), headers, method="PUT")).close()
    reader.env |= rig.env | {"INSITU_ETCD": rig.etcd.url, "INSITU_STORE": rig.store}
    rig.add_shard()
    rig.add_coordinator()
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as dask:
        reader.replacements = {
            "scheduler:8786": dask.scheduler_address,
            "s3://data/": "s3://bucket/",
            "range(200)": "range(2)",
        }
        try:
            reader.follow()
        finally:
            with contextlib.suppress(ValueError):
                distributed.default_client().close()
    assert len(rig.connect("docs")) == len(VECTORS)


def test_the_commands_and_flags_that_sentences_and_tables_name_exist():
    ours = set().union(*insitu_options().values())
    scripts = [*ROOT.glob("bench/*.py"), *ROOT.glob("scripts/*"), ROOT / "cluster/local"]
    ours |= flags_in(" ".join(script.read_text("utf-8") for script in scripts))
    # Those of etcd, Dask and bindfs.
    others = {"--auto-compaction-retention", "--nthreads", "--enable-lock-forwarding"}
    for page in PAGES:
        for span in code_spans(page):
            if span.startswith("insitu ") and "COMMAND" not in span:
                check_insitu_usage(span.split()[1:])
            elif not span.startswith(("cargo ", "CRASH_ROUNDS=")):
                assert flags_in(span) <= ours | others, (page, span)


@pytest.mark.parametrize(
    ("block", "complaint"),
    [
        ("```go\nfunc main() {}\n```", "no test checks this go block"),
        ("```\ninsitu doctor\n```", "no test checks this"),
        ("```text\ninsitu doctor\n```", "no test checks this text block"),
        ("~~~sh\ninsitu doctor\n~~~", "not recognized"),
        ("- A list\n  ```sh\n  insitu info --no-such-flag\n  ```", "unexpected argument"),
        ("```sh\nbench/scale.py DATA --no-such-flag\n```", "no-such-flag"),
        ("```python\n# unused.py\nprint(1)\n```", "nothing runs unused.py"),
    ],
)
def test_a_new_block_that_is_wrong_or_unchecked_fails(tmp_path, monkeypatch, block, complaint):
    (tmp_path / "new.md").write_text(f"# New\n\n{block}\n")
    monkeypatch.setitem(PAGES, "new.md", tmp_path / "new.md")
    with pytest.raises(AssertionError, match=complaint):
        Reader("new.md", tmp_path).follow()

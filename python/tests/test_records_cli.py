"""String ids, fields, query trees, scans and facets from the command, for a folder and for a URL."""

import itertools
import json
import subprocess

import pytest

from harness import INSITU, Node, clean_environment, run

FIELDS = {
    "image": {"type": "dense", "dim": 3, "metric": "ip"},
    "splade": {"type": "sparse"},
    "body": {"type": "text", "language": "english"},
}
DECLARATION = ["--id-type", "str", *(f"--field={name}={json.dumps(spec)}" for name, spec in FIELDS.items())]
RECORDS = [
    {"id": "007", "vector": [0, 0], "attributes": {"body": "boundary layers", "n": 2}, "fields": {"image": [1, 0, 0]}},
    {"id": "7", "vector": [1, 0], "attributes": {"body": "a layer of paint", "n": 2, "by": {"name": "Ada"}}},
    {
        "id": "a,b",
        "vector": [2, 0],
        "attributes": {"n": 1},
        "fields": {"image": [3, 0, 0], "splade": {"indices": [3, 17], "values": [4, 0.5]}},
    },
]
NAMES = (f"index-{number}" for number in itertools.count())


def lines(*words):
    return [json.loads(line) for line in run(*words).splitlines()]


def write(path, *rows):
    path.write_text("".join((row if isinstance(row, str) else json.dumps(row)) + "\n" for row in rows))
    return path


def hit_ids(rankings):
    return [[hit["id"] for hit in ranking["hits"]] for ranking in rankings]


@pytest.fixture(scope="module", params=["folder", "url"])
def root(request, tmp_path_factory):
    """The folder or the server's URL under which indexes are made."""
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "folder":
        yield folder
    else:
        yield (server := Node(["serve", folder / "data", "--threads", 2], folder / "server.log")).url
        server.kill()
        assert "panicked" not in server.log()


def filled(root, folder):
    run("create", index := f"{root}/{next(NAMES)}", "--dim", 2, *DECLARATION)
    run("upsert", index, write(folder / "records.jsonl", *RECORDS), "--batch", 2)
    return index


@pytest.fixture(scope="module")
def docs(root, tmp_path_factory):
    """An index that no test changes."""
    return filled(root, tmp_path_factory.mktemp("input"))


def test_records_come_back_as_they_went_in(docs, tmp_path):
    assert lines("scan", docs, "--with-vectors") == RECORDS
    assert lines("get", docs, "--id", '["a,b"]', "--id", "7,007") == RECORDS[::-1]
    assert lines("get", docs, "--ids", write(tmp_path / "ids.txt", "7", "007")) == RECORDS[1::-1]
    assert 'no record with id "07"' in run("get", docs, "--id", "07", code=1)
    info = run("info", docs)
    assert "ids          strings" in info and 'field        "splade": {"type":"sparse","idf":false}' in info


@pytest.mark.parametrize("name", ["copy.jsonl", "copy.parquet"])
def test_an_export_builds_the_same_index(docs, tmp_path, name):
    run("export", docs, tmp_path / name)
    run("build", tmp_path / name, tmp_path / "copy", *DECLARATION)
    assert lines("scan", tmp_path / "copy", "--with-vectors") == RECORDS


def test_search_prints_string_ids_and_searches_a_field(docs, tmp_path):
    queries = write(tmp_path / "queries.jsonl", [9, 0])
    expected = [{"ids": ["a,b", "7"], "distances": [49, 64]}]
    assert lines("search", docs, queries, "-k", 2) == expected
    run("search", docs, queries, "-k", 2, "--out", tmp_path / "found.jsonl")
    assert [json.loads((tmp_path / "found.jsonl").read_text())] == expected
    assert "string ids" in run("search", docs, queries, "--out", tmp_path / "found.npy", code=1)
    by_image = lines("search", docs, write(queries, [1, 1, 1]), "--field", "image")
    assert by_image == [{"ids": ["a,b", "007"], "distances": [-3, -1]}]


def test_queries_come_from_an_argument_a_file_or_standard_input(docs, tmp_path):
    trees = [
        {"text": "boundary layer", "field": "body"},
        {"sparse": {"indices": [3], "values": [2]}, "field": "splade"},
    ]
    sparse = {"hits": [{"id": "a,b", "attributes": {"n": 1}, "score": 8}], "partial": False}
    assert lines("query", docs, json.dumps(trees[1])) == [sparse]
    both = lines("query", docs, json.dumps(trees))
    assert hit_ids(both) == [["007", "7"], ["a,b"]]
    (file := tmp_path / "trees.json").write_bytes(
        ("\ufeff" + json.dumps(trees, indent=2)).replace("\n", "\r\n").encode()
    )
    assert lines("query", docs, f"@{file}") == both
    words, text = [*INSITU, "query", docs, "-"], write(file, *trees * 150).read_text()
    piped = subprocess.run(words, input=text, capture_output=True, text=True, env=clean_environment(), check=True)
    assert list(map(json.loads, piped.stdout.splitlines())) == both * 150


def test_scans_and_facets(docs):
    assert lines("scan", docs, "--filter", '{"by.name": "Ada"}') == [
        {"id": "7", "attributes": RECORDS[1]["attributes"]}
    ]
    assert [record["id"] for record in lines("scan", docs, "--order-by", "n", "--limit", 2)] == ["a,b", "007"]
    assert lines("facets", docs, "n") == [{"value": 2, "count": 2}, {"value": 1, "count": 1}]
    assert lines("facets", docs, "n", "--filter", '{"n": 1}', "--limit", 1) == [{"value": 1, "count": 1}]


def test_records_are_changed_by_string_id(root, tmp_path):
    index = filled(root, tmp_path)
    run("set-attributes", index, write(tmp_path / "set.csv", "id,title", "007,Shock waves"))
    run("update-attributes", index, write(tmp_path / "patches.jsonl", {"id": "7", "body": None, "by": {"age": 36}}))
    run("delete", index, "--id", '["a,b", "absent"]')
    run("add-field", index, "title", '{"type": "text", "language": "english"}')
    assert lines("scan", index) == [
        {"id": "007", "attributes": {"title": "Shock waves"}},
        {"id": "7", "attributes": {"n": 2, "by": {"name": "Ada", "age": 36}}},
    ]
    assert hit_ids(lines("query", index, '{"text": "wave", "field": "title"}')) == [["007"]]


def test_a_scan_of_integer_ids_goes_on_past_one_page(root, tmp_path):
    run("create", index := f"{root}/{next(NAMES)}", "--dim", 1)
    run("upsert", index, write(tmp_path / "rows.csv", "id,x0", *(f"{row},{row}.5" for row in range(1010))))
    assert [record["id"] for record in lines("scan", index)] == list(range(1010))
    assert len(lines("scan", index, "--limit", 1005)) == 1005
    assert '"doc" is not an id of this index' in run("delete", index, "--id", "1,doc", code=1)
    assert run("count", index) == "1010\n"


def test_bad_input_is_refused_by_cause_and_stores_nothing(docs, root, tmp_path):
    late = write(tmp_path / "late.jsonl", RECORDS[0] | {"id": "new"}, RECORDS[0] | {"fields": {"image": [1, 2]}})
    (utf16 := tmp_path / "tree.json").write_text('{"nearest": [0, 0]}', encoding="utf-16")
    create = ["create", f"{root}/never", "--dim", 2]
    for words, code, cause in [
        (["upsert", docs, late, "--batch", 1], 1, "image"),
        (["query", docs, "tree.json"], 1, "@FILE"),
        (["query", docs, " "], 1, "there is no query"),
        (["query", docs, f"@{utf16}"], 1, "not UTF-8"),
        (["query", docs, '[{"nearest": [0, 0]}, {"text": "x"}]'], 1, "row 1: query.text needs `field`"),
        (["query", docs, '{"text": "x", "field": "titel"}'], 1, 'no field named "titel"'),
        (["update-attributes", docs, write(tmp_path / "no-id.jsonl", {"n": 5})], 1, 'no string under "id"'),
        (["update-attributes", docs, write(tmp_path / "gone.jsonl", {"id": "7", "n": 5}, {"id": "8"})], 1, 'id "8"'),
        (["add-field", docs, "image", '{"type": "sparse"}'], 1, "already a field"),
        (["scan", docs, "--descending"], 2, "--order-by"),
        ([*create, "--field", "body"], 2, "NAME=JSON"),
        ([*create, "--field", 'body={"type": "txt"}'], 2, "unknown variant `txt`"),
        ([*create, *DECLARATION, DECLARATION[-1]], 1, '"body" is declared twice'),
    ]:
        assert cause in run(*words, code=code)
    assert lines("scan", docs, "--with-vectors") == RECORDS

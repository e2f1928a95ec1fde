"""Filters, against a plain evaluator and exact search: embedded, served and clustered."""

import json
import operator
import random

import numpy as np
import pytest

import insitu
from harness import clustered, run
from rig import Rig

LONG = "x" * 127
WORDS = [
    "",
    "a",
    "a\0",
    "ab",
    "b",
    "é",
    "e\u0301",
    "日本",
    "😀",
    ' "q"\n',
    LONG,
    LONG + "a",
    LONG + "ab",
    LONG + "b" * 99,
]
WHOLE = [0, 1, -1, 7, 2**53, 2**53 + 1, 2**63 - 1, -(2**63)]
NUMBERS = [*WHOLE, 0.5, -0.0, 7.0, float(2**53), 1e300, -1e-300, 0.1 + 0.2]
VALUES = {
    "word": WORDS,
    "number": NUMBERS,
    "flag": [False, True],
    "tags": WORDS,
    "codes": WHOLE,
    "mixed": ["a", 7, True],
}
ORDERS = {"$eq": operator.eq, "$lt": operator.lt, "$lte": operator.le, "$gt": operator.gt, "$gte": operator.ge}


def kind(value):
    return float if type(value) is int else type(value)


def passes(values, condition):
    """`values` is None for an attribute that is missing."""
    if not isinstance(condition, dict):
        condition = {"$eq": condition}

    def one(name, given):
        if name in ORDERS:
            return any(kind(value) is kind(given) and ORDERS[name](value, given) for value in values or [])
        if name == "$in":
            return any(one("$eq", each) for each in given)
        if name == "$exists":
            return (values is not None) == given
        return not (passes(values, given) if name == "$not" else one({"$ne": "$eq", "$nin": "$in"}[name], given))

    return all(one(*item) for item in condition.items())


def matches(id, row, clause):
    def one(name, given):
        if name in ("$and", "$or"):
            return (all if name == "$and" else any)(matches(id, row, part) for part in given)
        if name == "$not":
            return not matches(id, row, given)
        value = id if name == "$id" else row.get(name)
        return passes(value if value is None or isinstance(value, list) else [value], given)

    return all(one(*item) for item in clause.items())


def some_row(rng):
    def value(name):
        return rng.choices(VALUES[name], k=rng.randrange(4)) if name in ("tags", "codes") else rng.choice(VALUES[name])

    return {name: value(name) for name in VALUES if rng.random() < 0.6} if rng.random() < 0.9 else {}


def some_condition(rng, values):
    def operand(name):
        if name in ("$in", "$nin"):
            return rng.choices(values, k=rng.randrange(4))
        return (
            rng.random() < 0.5
            if name == "$exists"
            else some_condition(rng, values)
            if name == "$not"
            else rng.choice(values)
        )

    return {
        name: operand(name)
        for name in rng.sample([*ORDERS, "$ne", "$in", "$nin", "$exists", "$not"], rng.randint(1, 2))
    }


def some_filter(rng, depth=0):
    def given(name):
        if name in ("$and", "$or"):
            return [some_filter(rng, depth + 1) for _ in range(rng.randint(1, 3))]
        if name == "$not":
            return some_filter(rng, depth + 1)
        values = range(0, 2500, 7) if name == "$id" else VALUES.get(name, NUMBERS)
        return rng.choice(values) if rng.random() < 0.3 else some_condition(rng, values)

    names = [*VALUES, "$id", "unknown", *["$and", "$or", "$not"] * (depth < 3)]
    return {name: given(name) for name in rng.sample(names, rng.choice([1, 1, 1, 2]))}


@pytest.fixture(params=["embedded", "served", "clustered"])
def reach(request, tmp_path, serve):
    """Opens the index in `tmp_path / "x"`."""
    rigs = []

    def connect():
        if request.param == "embedded":
            return insitu.open(tmp_path / "x")
        if request.param == "served":
            return insitu.connect(serve(folder=tmp_path / "x").url + "/x")
        rigs.append(rig := Rig(tmp_path))
        rig.add_shard(), rig.add_shard(), rig.add_coordinator()
        rig.publish(tmp_path / "x", "x", replicas=1)
        return rig.connect("x")

    yield connect
    for rig in rigs:
        rig.close()


def test_filters_agree_with_a_plain_evaluator_through_writes_and_compactions(tmp_path, reach):
    rng, points = random.Random(1), clustered(2500, 8)
    model = {id: some_row(rng) for id in range(2000)}
    insitu.build(tmp_path / "x", points[:2000], attributes=model.values()).close()
    index, standing = reach(), [some_filter(rng) for _ in range(8)]
    for turn in range(16):
        for clause in standing + [some_filter(rng) for _ in range(8)]:
            expected = {id for id, row in model.items() if matches(id, row, clause)}
            found = index.search(points[turn], 2500, recall=1, filter=clause)[0][0]
            assert set(found[found >= 0].tolist()) == expected and index.count(clause) == len(expected), clause
            mode = rng.choice(["auto", "flat", "pq"])
            ids, _, rows = index.search(points[turn], 20, 0.8, mode=mode, filter=clause, with_attributes=True)
            ids = ids[ids >= 0].tolist()
            assert len(set(ids) & expected) == len(ids) == min(20, len(expected)), clause
            assert rows == [[model[id] for id in ids]]
        ids, rows = rng.choices(range(2500), k=60), [some_row(rng) for _ in range(60)]
        if turn % 4 == 0:
            index.upsert(ids, points[ids], rows)
            model.update(zip(ids, rows, strict=True))
        elif turn % 4 == 1:
            index.set_attributes(ids := rng.choices(list(model), k=60), rows)
            model.update(zip(ids, rows, strict=True))
        elif turn % 4 == 2:
            index.upsert(ids, points[ids])
            model.update({id: {} for id in ids})
        else:
            clause = {"$and": [some_filter(rng), {"$id": {"$in": rng.sample(range(2500), 200)}}]}
            gone = [model.pop(id) for id in list(model) if matches(id, model[id], clause)]
            assert index.delete(filter=clause) == len(gone)
        if turn in (5, 11):
            index.compact()
    assert json.dumps(index.attributes(list(model))) == json.dumps(
        [dict(sorted(row.items())) for row in model.values()]
    )
    assert index.info()["attributes"]["mixed"] == ["boolean", "number", "string"]


def test_recall_holds_at_any_selectivity_and_far_from_the_matches(tmp_path, reach):
    base, queries = clustered(40_000, 24), clustered(300, 24, seed=9)
    luck, place = np.random.default_rng(0).random(len(base)), base[:, 0].argsort().argsort() / len(base)
    rows = [{"luck": a, "place": b} for a, b in zip(luck, place, strict=True)]
    insitu.build(tmp_path / "x", base, attributes=rows).close()
    index = reach()
    for name, values in (("luck", luck), ("place", place)):
        for share in (0.9, 0.5, 0.1, 0.01, 0.0005):
            clause, allowed = {name: {"$lt": share}}, base[values < share]
            distances = (queries**2).sum(1)[:, None] - 2 * queries @ allowed.T + (allowed**2).sum(1)
            farthest = np.partition(distances, 9)[:, 9:10] + 1e-3
            for mode in ("auto", "flat", "pq"):
                ids, found = index.search(queries, mode=mode, filter=clause)
                assert (ids >= 0).all() and (values[ids] < share).all()
                assert (found <= farthest).mean() >= (1 if share < 0.001 else 0.93), (clause, mode)


@pytest.fixture
def colors(tmp_path):
    rows = [{"color": "red", "year": 2020, "tags": ["a"]}, {"color": "blue"}, None]
    with insitu.build(tmp_path / "x", [[0.0], [1.0], [2.0]], attributes=rows) as index:
        yield index


@pytest.mark.parametrize(
    ("clause", "words"),
    [
        (
            {"$or": [{"color": "red"}, {"year": {"$gte": "2020"}}]},
            'filter.$or[1].year.$gte is a string, but the attribute "year" holds numbers',
        ),
        ({"tags": {"$in": ["a", 1]}}, "filter.tags.$in[1] is a number"),
        ({"color": True}, "filter.color is a boolean"),
        ({"year": {"$between": [1, 2]}}, "filter.year.$between is not an operator"),
        ({"year": {}}, "filter.year has no operator"),
        ({"tags": ["a"]}, "with $in"),
        ({"color": None}, "$exists"),
        ({"$and": {"color": "red"}}, "filter.$and must be a list"),
        ({"$or": []}, "at least one"),
        ({"$gt": 3}, "filter.$gt is not known here"),
        ({"$id": -1}, "filter.$id must be an id"),
        ({"year": 2**64}, "outside 64 bits"),
        ({"year": float("nan")}, "the filter cannot be used"),
        ({"a\nb": {"$exists": 1}}, 'filter["a\\nb"].$exists must be true or false'),
        ('{"year": 1, "year": 2}', '"year" twice'),
        ('{"year": ', "not valid JSON"),
        ("[]", "not a JSON object"),
        pytest.param('{"$not":' * 100_000 + "{}" + "}" * 100_000, "limit of 32 levels", id="deep"),
        pytest.param(
            {"$or": [{"year": year} for year in range(2000)]}, "filter.$or[1023] is past the limit", id="wide"
        ),
        pytest.param({"color": "x" * (5 << 20)}, "limit of 4 MiB", id="large"),
    ],
)
def test_a_bad_filter_is_refused_by_its_place(colors, clause, words):
    for call in (
        colors.count,
        lambda given: colors.search([0], filter=given),
        lambda given: colors.delete(filter=given),
    ):
        with pytest.raises(ValueError) as raised:
            call(clause)
        assert words in str(raised.value)
    assert len(colors) == 3


@pytest.mark.parametrize(
    "row",
    [
        {"a": {"b": float("inf")}},
        {"a": [1, 2**64]},
        {"$id": 1},
        {"": 1},
        {"a": float("inf")},
        {"a": b""},
        {"a": "\ud800"},
        7,
    ],
    ids=ascii,
)
def test_a_bad_attribute_fails_its_whole_batch(colors, row):
    for call in (colors.set_attributes, lambda ids, rows: colors.upsert(ids, [[5], [6]], rows)):
        with pytest.raises(ValueError, match="row 1"):
            call([0, 1], [{"color": "green"}, row])
    with pytest.raises(KeyError):
        colors.set_attributes([0, 3], [{"color": "green"}, {}])
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        colors.set_attributes([0], [{"color": "x" * (1 << 20)}])
    assert colors.count({"color": "green"}) == 0


@pytest.mark.parametrize("name", ["out.jsonl", "out.parquet", "out.csv", "out.npy"])
def test_attributes_pass_through_the_log_backup_and_export(tmp_path, name):
    rng, points = random.Random(2), clustered(300, 4)
    rows = [some_row(rng) | {"id": row, "vector": "v"} for row in range(300)]
    with insitu.build(
        tmp_path / "x", points[:200], ids=np.arange(200) * 3, attributes=[{"old": 1}] * 100 + rows[100:200]
    ) as index:
        index.upsert(np.arange(200, 300) * 3, points[200:], rows[200:])
        index.set_attributes(np.arange(100) * 3, rows[:100])
        index.backup(tmp_path / "copy")
        ids = index.export(tmp_path / name)
    beside = None if name == "out.jsonl" else tmp_path / "out.attributes.jsonl"
    insitu.build(tmp_path / "again", tmp_path / name, ids=ids, attributes=beside).close()
    for folder in ("x", "copy", "again"):
        with insitu.open(tmp_path / folder) as index:
            assert index.attributes(np.arange(300) * 3) == rows
            index.compact()
            index.verify()
            assert index.attributes(np.arange(300) * 3) == rows and "old" not in index.info()["attributes"]


def test_changing_attributes_rewrites_no_vector_and_an_index_without_any_has_no_file_for_them(tmp_path):
    with insitu.build(tmp_path / "x", clustered(2000)) as index:
        before = {path.name for path in (tmp_path / "x").iterdir()}
        index.set_attributes([5], [{"a": 1}])
        index.compact()
    after = {path.name for path in (tmp_path / "x").iterdir()}
    assert after - before == {"attributes-2-0", "log-2", "write.lock"} and before - after == {"log-1"}
    with open(tmp_path / "x/attributes-2-0", "r+b") as file:
        file.seek(64)
        file.write(b"\xc1")
    with pytest.raises(insitu.DamagedIndexError, match="attributes-2-0"):
        insitu.open(tmp_path / "x").attributes([5])
    assert "attributes-2-0" in run("verify", tmp_path / "x", code=1)


def test_the_command_line_takes_columns_and_files_of_attributes(tmp_path):
    def file(name, text):
        (tmp_path / name).write_bytes(text.encode())
        return tmp_path / name

    def stored(*ids):
        return [
            json.loads(line).get("attributes")
            for line in run("get", index, "--id", ",".join(map(str, ids))).splitlines()
        ]

    index = tmp_path / "x"
    table = 'id,title,zip,year,new,embedding\n5," a, ""b""\n\nc ",007,2020,True,"[0,1]"\n6,,12,,false,"[1,1]"\n'
    run("build", file("base.csv", table), index)
    assert stored(5, 6) == [
        {"title": ' a, "b"\n\nc ', "zip": "007", "year": 2020, "new": True},
        {"zip": "12", "new": False},
    ]
    run("upsert", index, file("more.jsonl", '{"id": 7, "vector": [2, 2], "metadata": {"year": 1999}, "odd": [0.5, 1]}'))
    two, ids = file("two.txt", "3.5 3\n4.5 4\n"), file("ids.txt", "8\n9\n")
    run(
        "upsert",
        index,
        two,
        "--ids",
        ids,
        "--attributes",
        file("a.csv", "id;note;tags\r\n8;\"x\r\ny\";['a', 'b']\r\n9;;\r\n"),
    )
    assert stored(7, 8, 9) == [{"year": 1999, "odd": [0.5, 1]}, {"note": "x\r\ny", "tags": ["a", "b"]}, None]
    for text, words in [
        ("id,a\n9,1\n8,2\n", "row 0 has id 9"),
        ("a\n1\n", "fewer than the vectors"),
        ("a\n1\n2\n3", "more rows"),
        ('a\n1\n"2', "never closed"),
    ]:
        assert words in run("upsert", index, two, "--ids", ids, "--attributes", file("b.csv", text), code=1)
    run("set-attributes", index, file("c.jsonl", '{"id": 9, "year": 2024}'))
    recent = '{"year": {"$gte": 2020}}'
    first = json.loads(run("search", index, two, "--filter", recent, "--with-attributes").splitlines()[0])
    assert first["ids"] == [9, 5] and first["attributes"][0] == {"year": 2024}
    assert run("count", index, "--filter", f"@{file('f.json', recent)}") == "2\n"
    run("delete", index, "--filter", recent)
    assert run("count", index) == "3\n"
    run("delete", index, "--filter", "{}", "--id", 6, code=2)
    run("build", tmp_path / "base.csv", index, "--overwrite", "--attributes", "none")
    assert stored(5) == [None]


@pytest.mark.parametrize("served", [False, True])
def test_the_delete_command_stops_at_an_attribute_that_no_vector_has(tmp_path, serve, served):
    index = tmp_path / "data/x"
    insitu.build(index, np.eye(3), attributes=[{"year": 2020}, {"year": 2021}, {}]).close()
    index = f"{serve().url}/x" if served else index
    for clause in ({"yaer": {"$ne": 2020}}, {"$or": [{"year": 2020}, {"$not": {"yaer": {"$exists": True}}}]}):
        assert '"yaer"' in run("delete", index, "--filter", json.dumps(clause), code=1)
    run("delete", index, "--filter", '{"yaer": 2020}')
    assert run("count", index) == "3\n"
    run("delete", index, "--filter", '{"year": 2021}')
    assert run("count", index) == "2\n"
    run("delete", index, "--filter", '{"yaer": {"$ne": 2020}}', "--yes")
    assert run("count", index) == "0\n"


def test_the_http_routes(serve):
    server = serve()

    def post(route, **body):
        return server.call("POST", f"/v1/indexes/x/{route}", body)[1]

    server.call("PUT", "/v1/indexes/x", {"dim": 1})
    post("upsert", ids=[1, 2, 3], vectors=[[1], [2], [3]], attributes=[{"n": 2**53 + 1}, {"n": 0.1 + 0.2}, None])
    found = post("search", queries=[[0]], filter={"n": {"$lte": 2**53}}, with_attributes=True)
    assert found["results"] == [{"ids": [2], "distances": [4], "attributes": [{"n": 0.1 + 0.2}]}]
    assert post("set-attributes", ids=[3], attributes=[{"n": 1}]) == {}
    assert post("get", ids=[3, 1], with_attributes=True)["attributes"] == [{"n": 1}, {"n": 2**53 + 1}]
    assert "filter.n.$lt is a string" in post("count", filter={"n": {"$lt": "1"}})["error"]["message"]
    assert all("error" in post("delete", **body) for body in ({}, {"filter": None}, {"ids": [1], "filter": {}}))
    assert post("delete", filter={"n": {"$gte": 1}}) == {"deleted": 2} and post("count") == {"count": 1}

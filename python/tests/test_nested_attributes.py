"""Attributes as any JSON: filters, facets and ordered scans against a plain evaluator, and the limits."""

import json
import random
import shutil
from collections import Counter

import numpy as np
import pytest

import insitu
from harness import ROOT, clustered, run
from nested_reference import PATHS, identity, matches, scalars, some_filter, some_row, sort_key


def check_filters(rng, index, model, count):
    """Returns how many filters matched some records but not all."""
    telling = 0
    for number in range(count):
        clause = some_filter(rng)
        # Beside a selective condition, the others test single rows.
        clause = {"$and": [clause, {"count": rng.randrange(300)}]} if number % 4 == 0 else clause
        expected = sorted(id for id, row in model.items() if matches(id, row, clause))
        found = index.search(np.zeros(4), len(model), recall=1, filter=clause | {"$lenient": True})[0][0]
        assert sorted(found[found >= 0].tolist()) == expected, json.dumps(clause)
        telling += 0 < len(expected) < len(model)
    return telling


def check_facets_and_order(rng, index, model, paths):
    for path in paths:
        clause = rng.choice([None, None, {"count": {"$lt": 200}}, {"count": {"$lt": 6}}, {"count": {"$gt": 250}}])
        values = {id: scalars(row, path) for id, row in model.items() if matches(id, row, clause or {})}
        counts = Counter(each for own in values.values() for each in set(map(identity, own)))
        assert {identity(facet["value"]): facet["count"] for facet in index.facets(path, clause, 1000)} == counts, path

        descending = rng.random() < 0.5
        keys = {id: (max if descending else min)(map(sort_key, own)) for id, own in values.items() if own}
        start = rng.choice([None, rng.choice(PATHS[path])])
        if start is not None:
            bound = sort_key(start)
            keys = {id: key for id, key in keys.items() if (key <= bound if descending else key >= bound)}
        found = index.scan(clause, order_by=path, descending=descending, start=start, page_size=rng.choice([23, 170]))
        found = [record["id"] for record in found]
        assert sorted(found) == sorted(keys), (path, descending, start)
        assert [keys[id] for id in found] == sorted(keys.values(), reverse=descending), (path, descending, start)


def attribute_bytes(folder):
    return sum(file.stat().st_size for file in folder.glob("attributes-*"))


def write(rng, index, model, turn):
    """Upserts, replaces attributes and deletes, so that there are indexed and unindexed recent writes."""
    ids, rows = rng.choices(range(len(model) + 200), k=150), [some_row(rng) for _ in range(150)]
    if turn % 2:
        index.set_attributes(ids := rng.choices(list(model), k=150), rows)
    else:
        index.upsert(ids, clustered(150, 4), rows)
    model.update(zip(ids, rows, strict=True))
    index.delete(gone := rng.sample(list(model), 20))
    for id in gone:
        del model[id]


def test_the_index_agrees_with_a_plain_evaluator_through_writes_and_compactions(tmp_path):
    rng, telling = random.Random(1), 0
    model = {id: some_row(rng) for id in range(600)}
    with insitu.build(tmp_path / "x", clustered(600, 4), attributes=model.values()) as index:
        for turn in range(4):
            telling += check_filters(rng, index, model, 100)
            check_facets_and_order(rng, index, model, list(PATHS)[turn % 2 :: 2])
            write(rng, index, model, turn)
            if turn == 2:
                index.compact()
    assert telling > 120
    with insitu.open(tmp_path / "x") as index:
        stored = index.attributes(list(model))
    assert json.dumps(stored) == json.dumps(list(model.values()), sort_keys=True)


@pytest.mark.parametrize(
    "indexed", [{"only": ["count", "meta.deep", "items[].n"]}, {"except": ["meta.n", "odd", "at"]}]
)
def test_attributes_that_are_not_indexed_take_less_room_and_give_the_same_results(tmp_path, indexed):
    rng = random.Random(4)
    model = {id: some_row(rng) for id in range(300)}
    insitu.build(tmp_path / "all", clustered(300, 4), attributes=model.values()).close()
    with insitu.build(tmp_path / "x", clustered(300, 4), attributes=model.values(), indexed=indexed) as index:
        assert attribute_bytes(tmp_path / "x") < attribute_bytes(tmp_path / "all")
        write(rng, index, model, 0)
        assert check_filters(rng, index, model, 150) > 30
        check_facets_and_order(rng, index, model, ["at", "meta.n", "meta.deep.n", "items.n", "items.text", "odd.a"])


def test_an_attribute_index_of_format_2_answers_every_condition(tmp_path):
    """The fixture has 300 vectors of 4 dimensions, with attributes like those of `flat_row`.

    The release did not write it. A later commit did, whose attribute writer was still the release's, and the format number
    was then set to 2. `tests/fixtures/format-2` has the release's own files.
    """
    rng = random.Random(2)
    with insitu.open(shutil.copytree(ROOT / "tests/fixtures/flat-attributes", tmp_path / "x")) as index:
        model = dict(enumerate(index.attributes(range(300))))
        for turn in range(2):
            assert check_filters(rng, index, model, 250) > 20
            check_facets_and_order(rng, index, model, ["n", "at", "text", "tags", "tags[1]", "meta.n"] * 3)
            write(rng, index, model, turn)


def test_objects_with_ever_new_keys_stay_searchable_and_keep_the_schema_small(tmp_path):
    rows = [{"seen": {f"user-{id}-{at}": at for at in range(20)}} for id in range(400)]
    rows[399] |= {"seen.user-398-3": "text", "wide": {"k" * 300: 1}}
    with insitu.build(tmp_path / "built", clustered(400, 4), attributes=rows) as built:
        written = insitu.create(tmp_path / "written", dim=4)
        written.upsert(range(400), clustered(400, 4), rows)
        for index in (built, written):
            assert len(index.info()["attributes"]) < 4200
            for name in ("seen.user-0-3", "seen.user-350-3", "seen.user-398-3"):
                assert index.count({name: 3}) == 1 and index.count({name: {"$ne": 3}}) == 399
            assert index.count({"wide." + "k" * 300: 1}) == 1
            assert index.facets("seen.user-350-3") == [{"value": 3, "count": 1}]
        written.close()


def test_long_text_adds_little_to_the_attribute_index(tmp_path):
    rng = random.Random(3)
    rows = [{"body": rng.randbytes(100).hex()} for _ in range(2000)]
    with insitu.build(tmp_path / "x", clustered(2000, 4), attributes=rows) as index:
        assert index.count({"body": rows[7]["body"]}) == 1
    assert 200 < attribute_bytes(tmp_path / "x") / len(rows) < 225


@pytest.fixture
def shop(tmp_path):
    rows = [
        {"maker": {"name": "Ada", "since": 1990}, "at": {"lat": 0, "lon": 0}, "body": "東京の地図, in 2 Colors"},
        {"maker": [{"name": "Bo"}], "at": {"lat": 0.5, "lon": 0.5}},
    ]
    with insitu.build(tmp_path / "x", [[0.0], [1.0]], attributes=rows) as index:
        yield index


def test_edges_dates_and_words(shop):
    square = [{"lat": lat, "lon": lon} for lat, lon in [(0, -1), (0, 1), (1, 1), (1, -1), (0, -1)]]
    assert shop.count({"at": {"$geoPolygon": {"exterior": square}}}) == 1
    assert shop.count({"at": {"$geoBox": {"top_left": square[3], "bottom_right": square[1]}}}) == 1
    assert [shop.count({"body": {"$text": text}}) for text in ("colors 東京", "京", "color", "京都")] == [1, 1, 0, 0]
    for text in ["2024-03-01T00:30+01", "2024-02-29 23:30:00 UTC", "2024-02-29t22:00:00.0000000001 -0130"]:
        shop.set_attributes([0], [{"when": text}])
        assert shop.count({"when": {"$date": "2024-02-29T23:30:00Z"}}) == 1, text


def test_nested_paths_are_in_the_schema_and_known_to_the_delete_command(shop, tmp_path):
    kinds = shop.info()["attributes"]
    assert (kinds["maker"], kinds["maker.name"], kinds["at.lat"]) == (["object"], ["string"], ["number"])
    assert '"maker.nmae"' in run("delete", tmp_path / "x", "--filter", '{"maker.nmae": {"$ne": "Bo"}}', code=1)
    run("delete", tmp_path / "x", "--filter", '{"maker[].name": "Bo"}')
    assert run("count", tmp_path / "x") == "1\n"


POINT = {"lat": 0, "lon": 0}


@pytest.mark.parametrize(
    ("clause", "words"),
    [
        ({"maker.since": "1990"}, 'filter["maker.since"] is a string, but the attribute "maker.since" holds numbers'),
        ({"maker": "Ada"}, "holds objects"),
        ({"maker": {"$elemMatch": {"name": 1}}}, "filter.maker.$elemMatch.name is a number"),
        ({"$and": [{"$lenient": True, "body": 1}, {"body": 2}]}, "filter.$and[1].body is a number"),
        ({"maker": {"name": "Ada"}}, 'or a path such as "a.b"'),
        ({"maker": {"$eq": {"name": "Ada"}}}, "filter.maker.$eq is an object"),
        ({"body": {"$gt": {"$date": "2023-02-29"}}}, "filter.body.$gt.$date must be a date"),
        ({"body": {"$geoRadius": {"center": POINT, "radius": 1}}}, "tests objects with lat and lon"),
        ({"at": {"$geoRadius": {"center": POINT}}}, "missing field `radius`"),
        ({"at": {"$geoRadius": {"center": POINT, "radius": -1}}}, "negative radius"),
        ({"at": {"$geoBox": {"top_left": {"lat": 91, "lon": 0}, "bottom_right": POINT}}}, "has lat 91"),
        ({"at": {"$geoPolygon": {"exterior": [POINT] * 2}}}, "fewer than 3 points"),
        pytest.param({"at": {"$geoPolygon": {"exterior": [POINT] * 70_000}}}, "limit of 65536 points", id="polygon"),
        ({"maker": {"$size": -1}}, "filter.maker.$size must be a whole number"),
        ({"maker": {"$type": "array"}}, "must name types"),
        ({"maker": {"$elemMatch": {"$id": 1}}}, "applies to a record"),
        ({"body": {"$words": {"some": "a"}}}, "all, any or phrase"),
        ({"$atLeast": {"count": 1}}, "count and of"),
        ({"$.a..b": 1}, "is not a path"),
        ({"$id": "doc-1"}, "filter.$id must be an id"),
        pytest.param('{"a":' + '{"$elemMatch":' * 5000 + "{}" + "}" * 5001, "limit of 32 levels", id="deep"),
        pytest.param('{"$lenient":true,"$not":' * 5000 + "{}" + "}" * 5000, "limit of 96 levels", id="lenient"),
    ],
)
def test_a_bad_condition_is_refused_by_its_place(shop, clause, words):
    with pytest.raises(ValueError) as raised:
        shop.count(clause)
    assert words in str(raised.value)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("[" * 65 + "]" * 65, "limit of 64 levels"),
        ('{"a":' * 200_000 + "1" + "}" * 200_000, "limit of 64 levels"),
        ("[" + "[]," * 200_000 + "1]", "limit of 1 MiB"),
        ('{"b": 1, "b": 2}', '"b" twice'),
        ('["\\"", 18446744073709551616]', "outside 64 bits"),
        ("[-9223372036854775809]", "outside 64 bits"),
        ('{"b": 1e999}', "not finite"),
        ('["\\ud800"]', "not Unicode"),
    ],
    ids=range(8),
)
def test_a_bad_value_is_refused_with_its_cause(shop, tmp_path, value, words):
    (tmp_path / "a.jsonl").write_text(f'{{"id": 0, "a": {value}}}')
    assert words in run("set-attributes", tmp_path / "x", tmp_path / "a.jsonl", code=1)


def test_values_at_the_limits_come_back_as_they_were(shop, tmp_path):
    row = {
        "deep": json.loads("[" * 64 + "]" * 64),
        "mixed": [2**64 - 1, -(2**63), 1e30, "1" * 30, None, {"": {"$x": None}}, 0.1 + 0.2],
    }
    shop.set_attributes([0], [row])
    for _ in range(2):
        with insitu.open(tmp_path / "x", read_only=True) as reader:
            assert json.dumps(reader.attributes([0])) == json.dumps([row])
        shop.compact()


def test_string_ids_compare_as_bytes(tmp_path):
    ids = ["7", "007", "a", "a\0", "b", "é"]
    with insitu.build(tmp_path / "x", clustered(6, 4), ids=ids) as index:
        for condition, expected in [
            ("7", ["7"]),
            ({"$in": ["a", "007", "c"]}, ["007", "a"]),
            ({"$gt": "a", "$lte": "b"}, ["a\0", "b"]),
            ({"$gt": "b", "$lt": "a"}, []),
            ({"$not": {"$lt": "b"}}, ["b", "é"]),
        ]:
            assert [record["id"] for record in index.scan({"$id": condition})] == expected
        with pytest.raises(ValueError, match="is a number, but the index has string ids"):
            index.count({"$id": 7})

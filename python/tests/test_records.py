"""Records through the Python API, in a folder and on a server: string ids, nested attributes, fields and queries."""

import datetime as dt
import itertools
import json
import uuid
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import insitu
from harness import Node, clustered

VECTORS = np.array([[0, 0], [1, 0], [3, 0], [7, 0]], np.float32)
IDS = ["007", "7", "a\0", "文書 #1"]
FIELDS = {
    "image": {"type": "dense", "dim": 3, "metric": "l2"},
    "terms": {"type": "sparse"},
    "body": {"type": "text", "language": "english"},
}
IMAGES = np.array([[9, 0, 0], [5, 0, 0], [2, 0, 0], [1, 0, 0]], np.float32)
TERMS = sparse.csr_matrix(np.array([[1, 0, 0, 2], [0, 3, 0, 0], [0, 0, 4, 0], [0, 1, 0, 5]], np.float32))
ATTRIBUTES = [
    {"body": "boundary layers", "doc": "x", "year": 2001, "author": {"name": "Ada", "born": 1815}},
    {"body": "a layer of paint", "doc": "x", "year": 1999, "at": "2024-05-01T12:00:00.000000000Z"},
    {"body": "shock waves", "doc": "y", "year": 2020, "parts": [{"n": 1}, {"n": 2.5}, None]},
    {"doc": "x"},
]
NAMES = (f"index-{number}" for number in itertools.count())


@pytest.fixture(scope="module", params=["local", "remote"])
def create(request, tmp_path_factory):
    """Makes an empty index of two dimensions."""
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "local":
        yield lambda **options: insitu.create(folder / next(NAMES), 2, **options)
    else:
        server = Node(["serve", folder / "data", "--threads", 2], folder / "server.log")
        yield lambda **options: insitu.Server(server.url).create(next(NAMES), 2, **options)
        server.kill()
        assert "panicked" not in server.log()


@pytest.fixture
def empty(create):
    with create(id_type="str", fields=FIELDS) as index:
        yield index


@pytest.fixture
def index(empty):
    empty.upsert(IDS, VECTORS, ATTRIBUTES, fields={"image": IMAGES, "terms": TERMS})
    return empty


def ids(records):
    return [record["id"] for record in records]


def everything(index):
    """All records, with their arrays as lists."""
    return json.loads(json.dumps(list(index.scan(with_vectors=True)), default=np.ndarray.tolist))


def field(index, name):
    return [record["fields"].get(name) for record in everything(index)]


def test_a_search_of_string_ids_gives_objects_padded_with_none(create, index):
    found, distances = index.search([[0, 0], [7, 0]], 5)
    assert found.dtype == object and found.tolist() == [[*IDS, None], [*IDS[::-1], None]]
    assert distances[0].tolist() == [0, 1, 9, 49, np.inf]
    assert index.search([[0, 0], [7, 0]], radius=1)[0].tolist() == [IDS[:2], [IDS[3], None]]
    assert index.search([0, 0], 1, with_attributes=True)[2] == [[ATTRIBUTES[0]]]
    assert index.search([0, 0, 0], 2, field="image")[0].tolist() == [[IDS[3], IDS[2]]]
    assert index.search([0, 0], 2, filter={"doc": "none"})[0].tolist() == [[None, None]]
    assert create(id_type="str").search([0, 0], 1)[0].tolist() == [[None]]
    assert create().search([0, 0], 1)[0].tolist() == [[-1]]


def test_string_ids_are_taken_in_every_container(index):
    wanted = ["7", "007"]
    arrays = [np.array(wanted), np.array(wanted, object), np.array(wanted, "T"), np.array([wanted]).T]
    columns = [pd.Series(wanted), pd.Index(wanted), pd.Categorical(wanted), pl.Series(wanted), pa.array(wanted)]
    for given in [wanted, tuple(wanted), *arrays, *columns, pa.chunked_array([wanted[:1], wanted[1:]])]:
        assert index.get(given).tolist() == [[1, 0], [0, 0]]
    assert index.attributes("a\0") == [ATTRIBUTES[2]] and "a\0" in index and "a" not in index
    index.upsert([key := uuid.UUID(int=5)], [[5, 5]])
    assert str(key) in index and index.delete([key, "absent"]) == 1 and index.delete([]) == 0


def test_a_wrong_id_is_refused_and_changes_nothing(index):
    before = everything(index)
    for given, words in [
        (["a", 1], "row 1"),
        ([1, "a"], "row 0"),
        (["a", None], "row 1"),
        (pd.Series(["a", None]), "row 1"),
        ([b"a", b"b"], "strings"),
        (["a", ""], "row 1 has an empty id"),
        (["a", "é" * 257], "514 bytes"),
        (["a", "\ud800"], "Unicode"),
        ([1, 2], "string ids"),
    ]:
        with pytest.raises(ValueError, match=words):
            index.upsert(given, VECTORS[:2])
    for call in (index.set_attributes, index.update_attributes, lambda given, _: index.get(given)):
        with pytest.raises(KeyError, match="absent"):
            call(["7", "absent"], [{"a": 1}, {}])
    assert everything(index) == before


def test_attributes_nest_and_are_patched(index):
    assert index.attributes(IDS) == ATTRIBUTES and index.count({"author.name": "Ada"}) == 1
    index.update_attributes(["007", "7"], [{"author": {"born": None, "tags": {"b", "a"}}, "body": None}, {}])
    assert index.attributes(["007"]) == [{"doc": "x", "year": 2001, "author": {"name": "Ada", "tags": ["a", "b"]}}]
    index.update_attributes(IDS[2:], {"seen": {"on": dt.date(2024, 5, 1), "score": np.float32(0.5)}})
    assert [row["seen"] for row in index.attributes(IDS[2:])] == [{"on": "2024-05-01", "score": 0.5}] * 2
    index.update_attributes(IDS[:2], pd.DataFrame({"doc": pd.Series([None, "z"], dtype=object)}))
    assert [row["doc"] for row in index.attributes(IDS[:2])] == ["x", "z"]
    cycle = {}
    cycle["again"] = cycle
    with pytest.raises(ValueError, match="row 1"):
        index.set_attributes(IDS[:2], [{}, cycle])


def test_struct_and_map_columns_become_nested_attributes(index):
    rows = [{"a": {"x": 1, "y": [{"z": 0.5}]}}, {"a": {"x": 2}}]
    table = pa.Table.from_pylist(rows)
    for given in (table, table.to_batches()[0], pl.from_arrow(table), pd.DataFrame(rows)):
        index.set_attributes(IDS[:2], given)
        assert index.attributes(IDS[:2]) == rows
    index.set_attributes(IDS[:1], pa.table({"m": pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int8()))}))
    assert index.attributes(IDS[:1]) == [{"m": {"k": 1}}]


def test_sparse_values_are_taken_in_every_form(empty):
    wanted = [{"indices": [1, 5], "values": [0.5, 2]}, None, {"indices": [2], "values": [3]}]
    for given in [
        wanted,
        pa.array(wanted),
        pl.Series(wanted),
        pd.Series(wanted),
        [{5: 2, 1: 0.5}, None, {"2": 3}],
        [SimpleNamespace(**wanted[0]), float("nan"), sparse.csr_array(np.array([0, 0, 3]))],
    ]:
        empty.upsert(IDS[:3], VECTORS[:3], fields={"terms": given})
        assert field(empty, "terms") == wanted
    repeated = sparse.csr_matrix(([1, 2, 4], [3, 1, 3], [0, 3, 3]), shape=(2, 4))
    for given in (repeated, repeated.tocoo(), sparse.dok_array(repeated.toarray())):
        empty.upsert(IDS[:2], VECTORS[:2], fields={"terms": given})
        assert field(empty, "terms")[0] == {"indices": [1, 3], "values": [2, 5]}
    assert repeated.nnz == 3


def test_a_record_may_lack_a_dense_field(empty):
    wanted = [[1, 2, 3], None, [4, 5, 6]]
    for given in (wanted, pd.Series(wanted), pa.array(wanted), pl.Series(wanted, dtype=pl.Array(pl.Float32, 3))):
        empty.upsert(IDS[:3], VECTORS[:3], fields={"image": given, "terms": [None] * 3})
        assert field(empty, "image") == wanted
    assert ids(empty.query({"nearest": [0, 0, 0], "field": "image"})) == [IDS[0], IDS[2]]


def test_wrong_fields_are_refused_by_name_and_row(empty):
    for fields, words in [
        ({"image": IMAGES}, "4 rows for 2 records"),
        ({"image": [None]}, "1 rows for 2 records"),
        ({"image": VECTORS[:2]}, "dimension 2"),
        ({"image": [[1, 2, 3], [1, 2]]}, "'image': row 1 has 2 values"),
        ({"image": [None, [1, 2, np.nan]]}, "row 1"),
        ({"image": TERMS[:2]}, "dense"),
        ({"terms": [None, {-1: 1}]}, "row 1: the indices"),
        ({"terms": [None, {2**32: 1}]}, "row 1: the indices"),
        ({"terms": [None, {"indices": [1, 1], "values": [1, 2]}]}, "row 1 .* twice"),
        ({"terms": [None, {"indices": [1], "values": []}]}, "1 indices for 0 values"),
        ({"terms": [{1: 1e39}, None]}, "finite"),
        ({"terms": {"type": "sparse"}}, "one for each record"),
        ({"other": IMAGES[:2]}, "no field named"),
    ]:
        with pytest.raises(ValueError, match=words):
            empty.upsert(IDS[:2], VECTORS[:2], fields=fields)
    for spec, words in [({"type": "graph"}, "graph"), ({"type": "dense"}, "dim"), ("sparse", "declaration")]:
        with pytest.raises(ValueError, match=words):
            empty.add_field("new", spec)
    assert len(empty) == 0 and set(empty.info()["fields"]) == set(FIELDS)


def test_an_added_text_field_covers_stored_records(index):
    index.add_field("doc", {"type": "text"})
    assert ids(index.query({"text": "y", "field": "doc"})) == [IDS[2]]


def test_each_kind_of_query_gives_hits(index):
    hit = {"id": "7", "score": -0.25, "distance": 0.25, "attributes": ATTRIBUTES[1]}
    tree = {"nearest": [1.5, 0], "k": 1}
    for vector in (np.array([1.5, 0], np.float32), np.array([[1.5, 0]]), np.array([1.5, 9, 0], np.float32)[::2]):
        assert index.query(tree | {"nearest": vector, "k": np.int64(1)}) == [hit]
    assert index.query(json.dumps(tree)) == [hit] and index.query(json.dumps([tree])) == [[hit]]
    assert index.query([]) == []
    for vector in (TERMS[3], {1: 1, 3: 5}, {"indices": np.array([1, 3]), "values": np.array([1.0, 5.0])}):
        hits = index.query({"sparse": vector, "field": "terms"})
        assert [(hit["id"], hit["score"]) for hit in hits] == [(IDS[3], 26), (IDS[0], 10), (IDS[1], 3)]
    text = {"text": "boundary layer", "field": "body"}
    fused = {"fuse": "rrf", "from": [text, {"nearest": VECTORS[0], "k": 1}]}
    reranked = {"nearest": np.zeros(3), "field": "image", "from": text}
    assert list(map(ids, index.query([text, fused, reranked]))) == [IDS[:2], IDS[:2], IDS[1::-1]]
    assert [hit["score"] for hit in index.query(fused)] == pytest.approx([2 / 61, 1 / 62])
    groups = index.query({"nearest": VECTORS[0], "group_by": "doc", "group_size": 2})
    assert [(hit["id"], hit["group"]) for hit in groups] == list(zip(IDS[:3], "xxy", strict=True))
    for filter in ({"at": {"$gte": dt.datetime(2024, 5, 1)}}, '{"year": 1999}'):
        (hit,) = index.query(text | {"filter": filter, "with_vectors": True})
        assert (hit["vector"].tolist(), hit["fields"]["image"].tolist()) == ([1, 0], [5, 0, 0])


def test_a_wrong_query_names_its_place(index):
    cycle = {"fuse": "rrf"}
    cycle["from"] = [cycle, cycle]
    for tree, words in [
        ({"nearest": 0}, "query.nearest"),
        ({"nearest": VECTORS}, "one vector"),
        ({"nearest": [1, np.nan]}, "NaN"),
        ({"fuse": "rrf", "from": [{"nearest": [0, 0]}, {"sparse": TERMS}]}, r"query.from\[1\].sparse"),
        ([{"nearest": [0, 0]}, {"nearest": [0, 0], "K": 1}], "tree 1: .*unknown key"),
        (VECTORS[0], "must be a dict"),
        (cycle, "limit"),
    ]:
        with pytest.raises(ValueError, match=words):
            index.query(tree)


def test_a_scan_is_lazy_and_ordered(index):
    assert list(index.scan()) == [{"id": id, "attributes": row} for id, row in zip(IDS, ATTRIBUTES, strict=True)]
    assert ids(index.scan({"doc": "x"}, page_size=1, start="7")) == [IDS[1], IDS[3]]
    assert ids(index.scan(order_by="year", descending=True, page_size=2)) == [IDS[2], IDS[0], IDS[1]]
    assert ids(index.scan(order_by="year", start=2000, limit=1)) == [IDS[0]]
    assert ids(index.scan(ids=["7", "absent"])) == ["7"] and list(index.scan(limit=0)) == []
    assert ids(index.scan(limit=3, page_size=2)) == IDS[:3]
    records = index.scan(page_size=1)
    next(records)
    index.delete(IDS[2:3])
    assert ids(records) == [IDS[1], IDS[3]]


def test_a_scan_of_long_sparse_vectors_continues_after_a_page_that_ends_early(tmp_path):
    count, pairs = 1100, 10_000
    terms = sparse.csr_matrix(np.ones((count, pairs), np.float32))
    with insitu.create(tmp_path / "long", 2, fields={"terms": {"type": "sparse"}}) as index:
        index.upsert(np.arange(count), np.ones((count, 2), np.float32), fields={"terms": terms})
        records = index.scan(with_vectors=True, page_size=count)
        assert [(record["id"], len(record["fields"]["terms"]["indices"])) for record in records] == [
            (row, pairs) for row in range(count)
        ]


def test_facets_count_values(index):
    assert index.facets("doc") == [{"value": "x", "count": 3}, {"value": "y", "count": 1}]
    assert index.facets("doc", {"year": {"$lt": 2010}}, limit=1) == [{"value": "x", "count": 2}]


def test_records_make_a_round_trip_through_tables(create, index):
    index.set_attributes(IDS, [{"n": 2**53 + 1, "mixed": "a"}, {"mixed": 1}, {"deep": {"a": [1]}}, {"body": "wing"}])
    index.upsert(["bare"], [[2, 2]])
    for convert in (insitu.to_arrow, insitu.to_pandas):
        with create(id_type="str", fields=FIELDS) as copy:
            copy.upsert(convert(index.scan(with_vectors=True)))
            assert everything(copy) == everything(index)
    index.update_attributes("7", {"score": "own"})
    frame = insitu.to_pandas(index.query({"nearest": [1, 0], "k": 1}))
    assert frame.to_dict("records") == [{"id": "7", "score": 0, "distance": 0, "mixed": 1, "attributes.score": "own"}]
    assert insitu.to_arrow([]).num_rows == len(insitu.to_pandas([])) == 0


def test_a_build_takes_declarations_data_or_both(tmp_path):
    vectors, images = clustered(1200), clustered(1200, 8, seed=1)
    names = [f"doc-{row}" for row in range(1200)]
    fields = {
        "bare": images,
        "both": {"type": "dense", "metric": "ip", "data": [None, *images[1:]]},
        "terms": {"idf": True, "data": sparse.eye(1200)},
        "later": {"type": "sparse"},
        "body": {"type": "text"},
    }
    attributes = [{"body": f"word{row}"} for row in range(1200)]
    with insitu.build(tmp_path / "index", vectors, ids=names, attributes=attributes, fields=fields) as index:
        info = index.info()
        assert (info["id_type"], set(info["fields"])) == ("str", set(fields))
        assert (info["fields"]["both"]["dim"], info["fields"]["both"]["metric"]) == (8, "ip")
        trees = [{"nearest": vectors[5]}, {"nearest": images[5], "field": "bare"}]
        trees += [{"sparse": {5: 1}, "field": "terms"}, {"text": "word5", "field": "body"}]
        assert [hits[0]["id"] for hits in index.query(trees)] == ["doc-5"] * 4
        assert set(next(index.scan(with_vectors=True))["fields"]) == {"bare", "terms"}
    for wrong in ({"ids": ["a", "a"]}, {"ids": ["a", "b"], "id_type": "int"}, {"fields": {"image": [None]}}):
        with pytest.raises(ValueError):
            insitu.build(tmp_path / "wrong", VECTORS[:2], **wrong)
    assert not (tmp_path / "wrong").exists()


def test_attributes_that_are_not_indexed_take_less_space_and_still_match(tmp_path):
    rows, sizes = [{"note": f"note {row}", "n": row} for row in range(200)], []
    for indexed in ("all", {"only": ["n"]}):
        with insitu.build(tmp_path / next(NAMES), clustered(200, 2), attributes=rows, indexed=indexed) as index:
            assert index.count({"note": "note 7"}) == 1
            sizes.append(index.info()["bytes"])
    assert sizes[1] < sizes[0]
    with pytest.raises(ValueError, match="indexed must be"):
        insitu.create(tmp_path / "wrong", 2, indexed=["n"])


def test_a_build_takes_one_table(tmp_path):
    columns = {"ID": ["a", "b"], "embedding": [[1.0, 2.0], [3.0, 4.0]], "image": [[5.0], None], "tags": [[1], [2]]}
    wanted = [
        {"id": "a", "attributes": {"tags": [1]}, "vector": [1, 2], "fields": {"image": [5]}},
        {"id": "b", "attributes": {"tags": [2]}, "vector": [3, 4], "fields": {}},
    ]
    frame = pd.DataFrame(columns)
    for table in (frame, frame.set_index("ID"), pa.table(columns), pl.DataFrame(columns)):
        with insitu.build(tmp_path / next(NAMES), table, fields={"image": {"type": "dense"}}) as index:
            assert everything(index) == wanted
    with pytest.raises(ValueError, match="name it with column"):
        insitu.build(tmp_path / "unclear", frame.rename(columns={"embedding": "first"}))
    with insitu.build(tmp_path / "matrix", pd.DataFrame({"id": [1.0], "x": [2.0]})) as index:
        assert index.get([0]).tolist() == [[1, 2]]

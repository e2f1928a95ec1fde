"""Records in users' files: string ids, nested attributes and fields, read and exported."""

import gzip
import itertools
import json
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import insitu
from files import read, refusal, written

THREE = np.array([[0.5, 1], [1.5, 2], [2.5, 3]], np.float32)
# In order of their bytes.
WORDS = ["# 1", "007", 'a "b", é']


@pytest.fixture
def file(tmp_path):
    """Writes text, or a table in the format of its extension."""
    folders = itertools.count()

    def write(name, content):
        path = written(tmp_path / str(next(folders)) / name, content if isinstance(content, str | bytes) else "")
        if isinstance(content, pa.Table):
            (pq.write_table if name.endswith(".parquet") else pyarrow.feather.write_feather)(content, path)
        return path

    return write


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def typed_files(file, columns):
    """The same table as JSON Lines, Parquet and Arrow, with `THREE` as its vectors unless it has its own."""
    table = pa.table(columns if "item" in columns else {"vector": THREE.tolist(), **columns})
    return [file("a.jsonl", lines(table.to_pylist())), file("a.parquet", table), file("a.arrow", table)]


def files_with_ids(file, ids):
    frame = pd.DataFrame({"id": ids, "x0": THREE[:, 0], "x1": THREE[:, 1]})
    tables = [file("a.csv", frame.to_csv(index=False)), file("a.tsv", frame.to_csv(index=False, sep="\t"))]
    return typed_files(file, {"id": ids}) + tables


def everything(index):
    records = json.loads(json.dumps(list(index.scan(with_vectors=True)), default=np.ndarray.tolist))
    return records, {key: index.info()[key] for key in ("dim", "dtype", "metric", "id_type", "fields")}


def test_a_column_of_strings_gives_string_ids(file, tmp_path):
    np.savez(tmp_path / "a.npz", vectors=THREE, ids=WORDS)
    for path in [*files_with_ids(file, WORDS), tmp_path / "a.npz"]:
        found = read(path)
        assert (found.ids, found.vectors, found.attributes) == (WORDS, THREE.tolist(), [{}] * 3), path
    keys = [uuid.UUID(int=number) for number in range(3)]
    table = pa.table({"id": pa.array([key.bytes for key in keys], pa.uuid()), "vector": THREE.tolist()})
    assert read(file("a.parquet", table)).ids == list(map(str, keys))


def test_integers_stay_integers_unless_strings_are_asked_for(file, caplog):
    for path in files_with_ids(file, ["007", "12", "9"]):
        caplog.clear()
        assert read(path).ids == [7, 9, 12] and '"007" is read as the number 7' in caplog.text, path
        assert read(path, id_type="str").ids == ["007", "12", "9"], path
    for path in files_with_ids(file, [7, 12, 9]):
        assert read(path, id_type="str").ids == ["12", "7", "9"], path


def test_the_type_of_ids_never_changes_silently(file, caplog):
    *typed, csv, _ = files_with_ids(file, ["1", "2", "3x"])
    for path in typed:
        caplog.clear()
        assert read(path).ids == ["1", "2", "3x"] and 'since "3x" in row 2' in caplog.text, path
        assert read(path, rows=2).ids == [1, 2]
    for path, row in [
        (csv, 2),
        (file("a.jsonl", lines({"id": id, "vector": [1]} for id in (1, "a"))), 1),
        (file("a.jsonl", lines({"id": id, "vector": [1]} for id in ("a", 1))), 1),
        (file("a.csv", "id,x0,x1\n1.23457E+18,1.5,2\n1.23458E+18,1.5,2\n"), 0),
    ]:
        assert f"row {row} " in (message := refusal(path)) and "--id-type str" in message, path


def test_a_missing_or_damaged_string_id_is_refused_by_row(file):
    for ids in (["a", "b", ""], ["a", "b", None], ["a", "b", "x" * 513]):
        for path in files_with_ids(file, ids):
            assert "row 2 " in refusal(path), path
    assert "not UTF-8" in refusal(file("a.parquet", pa.table({"id": [b"a", b"\xff"], "vector": [[1], [2]]})))


def test_a_file_of_string_ids_is_read_in_every_form(file, tmp_path):
    series = pd.Series(WORDS)
    np.save(tmp_path / "text.npy", np.array(WORDS, ">U20"))
    np.save(tmp_path / "bytes.npy", np.array([word.encode() for word in WORDS]))
    for path in [
        file("a.txt", "\r\n".join(WORDS) + "\r\n\r\n"),
        file("a.txt", "\n".join(["doc_id", *WORDS])),
        file("a.txt.gz", gzip.compress('id\n# 1\n007\n"a ""b"", é"'.encode("utf-16"))),
        file("a.csv", series.to_csv()),
        file("a.csv", series.to_csv(index=False, header=False)),
        file("a.csv", pd.DataFrame({"n": [1, 2, 3], "id": WORDS}).to_csv(sep=";")),
        file("a.json", json.dumps(WORDS)),
        file("a.json", json.dumps({"ids": WORDS})),
        file("a.parquet", pa.table({"key": pa.array(WORDS).dictionary_encode()})),
        tmp_path / "text.npy",
        tmp_path / "bytes.npy",
    ]:
        found = read(THREE, ids=path)
        assert (found.ids, found.vectors) == (WORDS, THREE.tolist()), path
    assert read(THREE, ids=file("a.txt", "007\n7\n70\n"), id_type="str").ids == ["007", "7", "70"]
    assert "--id-type str" in refusal(THREE, ids=file("a.txt", "1\n2\nthree\n"))


def test_a_file_of_attributes_is_checked_against_string_ids(file):
    ids = ["1.50", "2", "7"]
    for path in (
        file("a.csv", "id,n\n1.50,0\n2,1\n7,2\n"),
        file("a.jsonl", lines({"id": id, "attributes": {"n": n}} for n, id in enumerate(ids))),
    ):
        assert read(THREE, ids=ids, attributes=path).attributes == [{"n": n} for n in range(3)]
        assert "one order" in refusal(THREE, ids=ids[::-1], attributes=path)


def test_nested_values_become_nested_attributes(file):
    row = {"author": {"name": "Ada", "links": [{"n": 1}]}, "place": [2.5, 48.5], "grid": [[1], [], None]}
    columns = {name: [value] * 3 for name, value in row.items()} | {"metadata": [{"deep": {"a": True}}] * 3}
    for path in typed_files(file, columns):
        assert read(path).attributes == [row | {"deep": {"a": True}}] * 3, path
    table = pa.table({"m": pa.array([[(1, "a")], [], None], pa.map_(pa.int8(), pa.string()))})
    assert read(THREE, attributes=file("a.parquet", table)).attributes == [{"m": {"1": "a"}}, {"m": {}}, {}]
    assert read(THREE[:1], attributes=file("a.csv", 'a,b\n"{""x"": 1}",[0.5]\n')).attributes == [
        {"a": '{"x": 1}', "b": "[0.5]"}
    ]


def test_no_vector_is_kept_as_an_attribute(file, caplog):
    items = [{"embedding": vector, "name": "x"} for vector in THREE.tolist()]
    for path in typed_files(file, {"item": items, "other": [[0.5] * 33] * 3}):
        caplog.clear()
        assert read(path, column="item.embedding").attributes == [{"item": {"name": "x"}}] * 3, path
        assert "declare it as a field" in caplog.text


def test_a_declared_field_is_read_from_the_column_of_its_name(file, tmp_path):
    fields = {"embedding": {"type": "dense", "dim": 1}, "terms": {"type": "sparse"}}
    terms = {"indices": [1, 4], "values": [0.5, 2]}
    for path in typed_files(file, {"embedding": [[1], None, [3]], "terms": [None, terms, None]}):
        with insitu.build(tmp_path / "index", path, fields=fields, overwrite=True) as index:
            records, _ = everything(index)
        assert [record["fields"] for record in records] == [{"embedding": [1]}, {"terms": terms}, {"embedding": [3]}]
        assert [record["attributes"] for record in records] == [{}] * 3
    for wrong in ({"embedding": [[1], None, [3, 4]]}, {"terms": [terms, None, terms | {"indices": [1, -4]}]}):
        for path in typed_files(file, wrong):
            assert "row 2 " in (message := refusal(path, fields=fields)) and "in the field" in message


def fill(create):
    """An index whose ids look like integers, and whose names collide with the columns of an export."""
    fields = {
        "vector": {"type": "dense", "dim": 1, "metric": "ip", "dtype": "f16"},
        "my terms": {"type": "sparse", "idf": True},
        "unused": {"type": "dense", "dim": 4},
        "body": {"type": "text", "language": "german"},
    }
    index = create(2, "u8", "cosine", id_type="str", fields=fields, indexed={"except": ["long"]})
    attributes = [{"id": "own", "body": "Häuser"}, {}, {"a": {"b": [1, None, {"c": 0.1}]}, "long": [0.5] * 40}]
    values = {"vector": [None, [0.1], [2]], "my terms": [{2**32 - 1: 0.1, 3: 2}, {}, None]}
    index.upsert(["007", "7", "70"], [[1, 2], [3, 4], [5, 255]], attributes, fields=values)
    index.upsert(["700"], [[6, 7]])
    return index


@pytest.mark.parametrize("where", ["local", "remote"])
def test_an_export_builds_the_same_index(where, tmp_path, serve):
    make = insitu.create if where == "local" else insitu.Server(serve().url).create
    with fill(lambda *shape, **options: make(tmp_path / "a" if where == "local" else "a", *shape, **options)) as index:
        for name in ("a.parquet", "a.jsonl"):
            assert index.export(tmp_path / name) is None
            with insitu.build(tmp_path / "copy", tmp_path / name, overwrite=True) as copy:
                assert everything(copy) == everything(index), name
                copy.export(tmp_path / "again.jsonl")
                assert '{"except":["long"]}' in (tmp_path / "again.jsonl").read_text(encoding="utf-8")
    table = pq.read_table(tmp_path / "a.parquet")
    assert table.column_names == ["id", "vector", "my terms", "unused", "fields.vector", "attributes"]
    assert table["my terms"].to_pylist()[1:] == [{"indices": [], "values": []}, None, None]


def test_other_formats_keep_string_ids_and_say_what_they_leave_out(tmp_path, caplog):
    with fill(lambda *shape, **options: insitu.create(tmp_path / "index", *shape, **options)) as index:
        index.upsert(WORDS[::2], [[1, 1], [2, 2]])
        records, _ = everything(index)
        for name in ("a.npy", "a.u8bin", "a.csv", "a.tsv"):
            caplog.clear()
            ids = index.export(tmp_path / name)
            assert 'leaves out the fields "body", "my terms"' in caplog.text
            found = read(tmp_path / name, ids=ids, attributes=tmp_path / "a.attributes.jsonl", id_type="str")
            for key, values in (("id", found.ids), ("vector", found.vectors), ("attributes", found.attributes)):
                assert values == [record[key] for record in records], name


def test_an_export_from_a_server_spans_pages(tmp_path, serve):
    vectors = np.random.default_rng(0).integers(0, 256, (300, 16_384), np.uint8)
    with insitu.Server(serve().url).create("wide", 16_384, "u8") as index:
        assert index.export(tmp_path / "a.npy") is None and np.load(tmp_path / "a.npy").shape == (0, 16_384)
        index.upsert(np.arange(300) * 2, vectors)
        ids = index.export(tmp_path / "a.npy")
    assert (np.load(tmp_path / "a.npy") == vectors).all() and (np.load(ids) == np.arange(300) * 2).all()

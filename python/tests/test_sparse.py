"""Sparse fields, with SciPy as the oracle."""

import numpy as np
import pytest
from scipy.sparse import csr_array, vstack

import insitu
from ranking import assert_best

DIM = 2000


def matrix(random, rows, elements=20):
    """A few indices are in most rows, a tenth of the values are negative, and some rows are empty."""
    ends = np.cumsum([0, *random.integers(0, 2 * elements, rows)])
    indices = (DIM ** random.random(ends[-1])).astype(np.int32)
    values = random.lognormal(-1, 0.5, ends[-1]) * random.choice([1, -1], ends[-1], p=[0.9, 0.1])
    result = csr_array((values.astype(np.float32), indices, ends), shape=(rows, DIM))
    result.sum_duplicates()
    return result


def as_dict(row):
    return {"indices": row.indices.tolist(), "values": row.data.tolist()}


def create(folder, idf=False):
    return insitu.create(folder, dim=2, fields={"terms": {"type": "sparse", "idf": idf}})


def store(index, ids, values):
    vectors, attributes = [[id % 97, id // 97] for id in ids], [{"group": id % 50} for id in ids]
    index.upsert(ids, vectors, attributes, fields=None if values is None else {"terms": values})


def search(index, vector, k=10, **more):
    return index.query({"sparse": vector, "field": "terms", "k": k, **more})


def stored(index):
    """Each record's vector as a dict of lists, or None, by id."""
    vectors = {record["id"]: record["fields"].get("terms") for record in index.scan(with_vectors=True)}
    return {id: vector and {key: part.tolist() for key, part in vector.items()} for id, vector in vectors.items()}


def check(index, ids, rows, idf):
    """Compares some queries with the dot products of `rows`, and returns their hits."""
    present, every = (rows != 0).astype(np.float64), []
    frequencies = present.sum(axis=0)
    factors = np.log1p((len(ids) - frequencies + 0.5) / (frequencies + 0.5)) if idf else 1
    queries = matrix(np.random.default_rng(1), 8, 10)
    for query in (sign * queries[[row]] for row in range(8) for sign in (1, -1)):
        dense = query.toarray()[0]
        products, matching = rows.astype(np.float64) @ (dense * factors), np.flatnonzero(present @ (dense != 0))
        for k, groups in [(1, None), (10, None), (500, None), (10, 1), (10, 40)]:
            hits = search(index, as_dict(query), k, **({"filter": {"group": {"$lt": groups}}} if groups else {}))
            assert_best(hits, {ids[row]: products[row] for row in matching if ids[row] % 50 < (groups or 50)}, k)
            every.append(hits)
    return every


@pytest.mark.parametrize("idf", [False, True])
def test_ranking_equals_scipys_through_writes_compaction_and_reopening(tmp_path, idf):
    random = np.random.default_rng(0)
    first, second = matrix(random, 5000), matrix(random, 300)
    rewritten, deleted, emptied, patched = random.choice(5000, (4, 100), replace=False).tolist()
    written = [*rewritten, *range(5000, 5200)]
    positions = {id: position for position, id in enumerate([*range(5000), *written])}
    ids = sorted(positions.keys() - {*deleted, *emptied, 5100})
    rows = vstack([first, second], format="csr")[[positions[id] for id in ids]]
    with create(tmp_path / "index", idf) as index:
        store(index, list(range(5000)), first)
        index.compact()
        check(index, range(5000), first, idf)
        store(index, written, second)
        store(index, emptied, None)
        index.update_attributes(patched, {"label": 1})
        index.delete([*deleted, 5100])
        before = check(index, ids, rows, idf)
    with insitu.open(tmp_path / "index") as index:
        assert check(index, ids, rows, idf) == before
        index.compact()
    with insitu.open(tmp_path / "index") as index:
        assert check(index, ids, rows, idf) == before
        assert stored(index) == dict.fromkeys(emptied) | {id: as_dict(rows[[row]]) for row, id in enumerate(ids)}


def test_a_hit_shares_an_index_with_the_query_whatever_its_score(tmp_path):
    last = 2**32 - 1
    vectors = [
        {"indices": [0, last], "values": [1.0, -1.0]},
        {"indices": [last], "values": [-2.0]},
        {"indices": [0], "values": [0.0]},
        {"indices": [5], "values": [9.0]},
        {"indices": [], "values": []},
        None,
    ]
    with create(tmp_path / "index") as index:
        store(index, list(range(6)), vectors)
        for _ in range(2):
            hits = search(index, {"indices": [last, 0], "values": [1, 1]})
            assert [(hit["id"], hit["score"]) for hit in hits] == [(0, 0), (2, 0), (1, -2)]
            assert search(index, {"indices": [], "values": []}) == []
            assert stored(index) == dict(enumerate(vectors))
            index.compact()


def test_equal_scores_are_ranked_by_id(tmp_path):
    ids = np.random.default_rng(2).permutation(6000).tolist()
    with create(tmp_path / "index") as index:
        store(index, ids, csr_array(np.ones((6000, 1), np.float32)))
        for _ in range(2):
            assert [hit["id"] for hit in search(index, {"indices": [0], "values": [1]})] == list(range(10))
            index.compact()

"""One suite of behavior tests for the three engines: a local folder, a server's client, and a cluster."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from harness import Node, clustered, create, run

ROWS, QUERIES = clustered(4000), clustered(50, seed=1)


@pytest.fixture(scope="module")
def trained(host):
    """`ROWS` under their row numbers. Most are in a trained snapshot, and the last 300 in the delta."""
    with create(host, 16, "trained") as index:
        attributes = [{"group": row % 10} for row in range(len(ROWS))]
        index.upsert(np.arange(3700), ROWS[:3700], attributes[:3700])
        index.compact()
        index.upsert(np.arange(3700, 4000), ROWS[3700:], attributes[3700:])
        assert index.info()["lists"] > 10
        yield index


def nearest(k, among=slice(None)):
    """The exact ids and squared distances for `QUERIES`."""
    distances = ((QUERIES[:, None].astype(np.float64) - ROWS[among]) ** 2).sum(axis=2)
    order = np.argsort(distances, axis=1)[:, :k]
    return np.arange(len(ROWS))[among][order], np.take_along_axis(distances, order, axis=1)


def recall(found, truth):
    return np.mean([len(set(ours) & set(true)) / len(true) for ours, true in zip(found, truth, strict=True)])


def test_exact_search_equals_brute_force_at_any_batch_size(trained):
    truth, true_distances = nearest(10)
    for count in (1, 3, 50):
        ids, distances = trained.search(QUERIES[:count], 10, recall=1)
        assert (ids == truth[:count]).all() and np.allclose(distances, true_distances[:count], rtol=1e-5)
    assert trained.search(QUERIES[:0])[0].shape == (0, 10)


def test_more_queries_than_fit_one_batch_keep_their_order(trained):
    assert (trained.search(np.tile(QUERIES, (180, 1)), 1, recall=1)[0] == np.tile(nearest(1)[0], (180, 1))).all()


@pytest.mark.parametrize("options", [{}, {"mode": "pq"}, {"mode": "flat"}, {"mode": "pq", "probes": 40, "rerank": 100}])
def test_approximate_search_meets_its_target(trained, options):
    assert recall(trained.search(QUERIES, 10, 0.95, **options)[0], nearest(10)[0]) >= 0.92


@pytest.mark.parametrize(
    ("options", "stops"),
    [
        ({"mode": "pq"}, {"target", "all_lists"}),
        ({"mode": "flat"}, {"target", "all_lists"}),
        ({"mode": "pq", "probes": 5, "rerank": 30}, {"fixed"}),
        ({"recall": 1}, {"exact"}),
    ],
)
def test_a_search_explains_its_work_and_why_it_stopped(trained, options, stops):
    ids, _, attributes, explained = trained.search(QUERIES, 10, explain=True, with_attributes=True, **options)
    assert (ids == trained.search(QUERIES, 10, **options)[0]).all() and len(attributes) == len(explained) == 50
    lists, entries, verified = (
        np.array([one[key] for one in explained]) for key in ("lists_probed", "entries_scanned", "rows_verified")
    )
    assert {one["stop"] for one in explained} <= stops and (verified >= 10).all() and (entries >= 10).all()
    if "probes" in options:
        # Each of a cluster's two shards has the whole budget.
        assert (lists == 5).all() and (verified <= 2 * 30).all()
    elif "recall" in options:
        assert (lists == trained.info()["lists"]).all() and (verified == len(ROWS)).all()
    else:
        assert lists.min() < lists.max() and verified.mean() < len(ROWS) / 2


def test_the_command_and_http_explain_too(trained, host, tmp_path):
    np.save(tmp_path / "queries.npy", QUERIES)
    where = f"{host.url}/trained" if isinstance(host, Node) else host / "trained"
    expected = trained.search(QUERIES, 3, mode="flat", probes=4, explain=True)[2]
    lines = run("search", where, tmp_path / "queries.npy", "-k", 3, "--mode", "flat", "--probes", 4, "--explain")
    assert [json.loads(line)["explanation"] for line in lines.splitlines()] == expected
    if isinstance(host, Node):
        body = {"queries": QUERIES.tolist(), "k": 3, "mode": "flat", "probes": 4, "explain": True}
        results = host.call("POST", "/v1/indexes/trained/search", body)[1]["results"]
        assert [hits["explanation"] for hits in results] == expected


def test_a_filter_restricts_hits_and_counts_and_hits_bring_their_attributes(trained):
    ids, _, attributes = trained.search(QUERIES, 5, 1, filter={"group": 3}, with_attributes=True)
    assert (ids == nearest(5, slice(3, None, 10))[0]).all() and attributes == [[{"group": 3}] * 5] * 50
    assert [trained.count({"group": 3}), trained.count({"group": 11}), trained.count()] == [400, 0, 4000]
    assert (trained.search(QUERIES, 2, filter={"$id": 7})[0] == [7, -1]).all()


def test_a_radius_finds_all_within_it_also_past_the_first_round(trained):
    truth, distances = nearest(4000)
    inside = distances <= 36
    assert inside.sum(axis=1).max() > 400 and inside.sum(axis=1).min() < 100
    ids = trained.search(QUERIES, recall=1, radius=36)[0]
    assert [set(row) - {-1} for row in ids] == [set(row[mask]) for row, mask in zip(truth, inside, strict=True)]


def test_an_offset_gives_the_next_page(trained):
    truth = nearest(25)[0]
    ids, _, attributes = trained.search(QUERIES, 10, 1, offset=15, with_attributes=True)
    assert (ids == truth[:, 15:]).all() and attributes == [[{"group": id % 10} for id in row] for row in ids]
    assert (trained.search(QUERIES, 2, 1, offset=1, filter={"$id": {"$in": [1, 2]}})[0][:, 1] == -1).all()
    assert (trained.search(QUERIES, 3, 1, offset=2, radius=0)[0] == -1).all()
    assert (
        trained.search(QUERIES[0], recall=1, offset=2, radius=36)[0]
        == trained.search(QUERIES[0], recall=1, radius=36)[0][:, 2:]
    ).all()


def test_a_deep_offset_for_many_queries_is_searched_in_parts(trained):
    ids = trained.search(np.tile(QUERIES, (6, 1)), 12_400, 1, offset=3980, filter={"$id": {"$gte": 0}})[0]
    assert (ids[:, :20] == np.tile(nearest(4000)[0][:, 3980:], (6, 1))).all() and (ids[:, 20:] == -1).all()


def test_the_command_and_http_take_the_same_options(trained, host, tmp_path):
    np.save(tmp_path / "queries.npy", QUERIES)
    where, expected = (
        f"{host.url}/trained" if isinstance(host, Node) else host / "trained",
        nearest(7)[0][:, 4:].tolist(),
    )
    lines = run("search", where, tmp_path / "queries.npy", "-k", 3, "--offset", 4, "--recall", 1).splitlines()
    assert [json.loads(line)["ids"] for line in lines] == expected
    if isinstance(host, Node):
        body = {"queries": QUERIES.tolist(), "k": 3, "offset": 4, "recall": 1, "mode": None}
        assert [
            hits["ids"] for hits in host.call("POST", "/v1/indexes/trained/search/", body)[1]["results"]
        ] == expected


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda index: index.search(np.zeros(3)), ValueError, "dimension 3"),
        (lambda index: index.search(np.full(16, np.nan)), ValueError, "query row 0"),
        (lambda index: index.search(QUERIES, 0), ValueError, "k is 0"),
        (lambda index: index.search(QUERIES, recall=2), ValueError, "recall is 2"),
        (lambda index: index.search(QUERIES, recall="high"), TypeError, "str"),
        (lambda index: index.search(QUERIES, mode="fast"), ValueError, "unknown mode"),
        (lambda index: index.search(QUERIES, radius=np.nan), ValueError, "radius is NaN"),
        (lambda index: index.search(QUERIES, offset=2**64 - 1), ValueError, "limit of 16384"),
        (lambda index: index.search(QUERIES, filter={"group": "a"}), ValueError, "group"),
        (lambda index: index.upsert([1, 2], ROWS[:1]), ValueError, "2 ids for 1 vectors"),
        (lambda index: index.upsert([1], [[1, 2]]), ValueError, "dimension 2"),
        (lambda index: index.upsert([1, 2], [ROWS[0], np.full(16, np.inf)]), ValueError, "row 1"),
        (lambda index: index.set_attributes([1, 9999], [{}, {}]), KeyError, "9999"),
        (lambda index: index.delete(filter={"group": "a"}), ValueError, "group"),
        (lambda index: index.get([1, 9999]), KeyError, "9999"),
        (lambda index: index.attributes([9999]), KeyError, "9999"),
    ],
)
def test_a_bad_call_names_its_cause_and_changes_nothing(trained, call, error, words):
    with pytest.raises(error, match=words):
        call(trained)
    assert len(trained) == 4000 and trained.attributes([1]) == [{"group": 1}] and (trained.get([1]) == ROWS[1]).all()


@pytest.mark.parametrize(("metric", "distances"), [("l2", [4, 5]), ("cosine", [0, 1]), ("ip", [-3, 0])])
def test_each_metric_and_conversion_to_the_stored_type(host, metric, distances):
    with create(host, 2, dtype="i8", metric=metric) as index:
        index.upsert([1, 2], np.float32([[3, 0], [0, 2]]))
        ids, found = index.search([1, 0], 3)
        assert ids.tolist() == [[1, 2, -1]] and found.tolist() == [[*distances, np.inf]]
        assert index.get([2]).dtype == np.int8


def test_writes_replace_and_delete_and_survive_a_compaction(host):
    with create(host, 1) as index:
        assert len(index) == 0 and index.search([0], 1)[0].tolist() == [[-1]]
        index.upsert([1, 2, 3, 4, 2], [[1], [9], [3], [4], [2]], [{"a": 1}, {"a": 9}, {"a": 3}, {"a": 4}, {"a": 2}])
        index.upsert([1], [[10]])
        index.set_attributes([3, 4, 3], [{"b": 0}, {}, {"a": 30}])
        index.upsert([5, 6], [[5], [6]], [{"a": 5}, {"a": 6}])
        assert index.delete([5, 5, 77]) == 1 and index.delete(filter={"a": {"$gt": 5, "$lt": 30}}) == 1
        for _ in range(2):
            assert index.search([0], 5)[0].tolist() == [[2, 3, 4, 1, -1]]
            assert index.get([2, 1]).tolist() == [[2], [10]]
            assert index.attributes([1, 2, 3, 4]) == [{}, {"a": 2}, {"a": 30}, {}]
            index.compact()
        assert [index.info()[key] for key in ("count", "dim", "delta", "tombstones")] == [4, 1, 0, 0]


def test_a_search_gets_k_hits_after_the_nearest_lists_are_emptied(host):
    with create(host, 1) as index:
        index.upsert(np.arange(8000), np.arange(8000)[:, None])
        index.compact()
        assert index.delete(np.arange(900)) == 900
        assert index.search([0], 3, mode="flat")[0].tolist() == [[900, 901, 902]]


def test_each_thread_reads_its_own_writes(host):
    def write_and_read(id):
        index.upsert([id], [[id]])
        return index.search([id], 1, recall=1)[0][0, 0]

    with create(host, 1) as index, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(write_and_read, range(64))) == list(range(64))

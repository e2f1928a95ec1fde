"""Search from disk: the same results as from memory, within the cache's size, and errors in place of crashes."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import insitu
from disk import drop_from_page_cache, proc_number
from harness import ROOT, clean_environment, clustered, run

MIB = 1 << 20
WIDE_ROWS = clustered(18_000, 384)
SEARCHES = [
    {},
    {"mode": "pq", "k": 1, "recall": 0.99},
    {"mode": "pq", "k": 100},
    {"mode": "pq", "probes": 12, "rerank": 40},
    {"mode": "pq", "probes": 10**6},
    {"mode": "pq", "probes": 10**6, "rerank": 300},
    {"mode": "flat"},
    {"recall": 1.0},
    *(
        {"mode": mode, "filter": condition}
        for mode in ("auto", "pq", "flat")
        for condition in ({"tenant": 7}, {"tenant": {"$lt": 100}})
    ),
    {"recall": 1.0, "filter": {"tenant": {"$lt": 100}}, "with_attributes": True},
]


def tenants(count):
    return [{"tenant": row % 300} for row in range(count)]


def assert_same_results(memory, disk, queries, searches=SEARCHES):
    for options in searches:
        for some in (queries, queries[:1]):
            expected, found = (index.search(some, explain=True, **options) for index in (memory, disk))
            np.testing.assert_equal(found, expected, err_msg=str(options))


def assert_same_through_writes(folder, cache, rows, far):
    """The index in `folder` has `rows`. Vectors like the `far` ones are outliers."""
    count, dim = rows.shape
    queries = np.vstack([clustered(2, dim, seed=1), rows[:1], far[[0, 30]] + 0.1])
    with insitu.open(folder) as memory, insitu.open(folder, cache=cache) as disk:
        assert_same_results(memory, disk, queries)
        disk.upsert(count - 100 + np.arange(340), np.vstack([clustered(300, dim, seed=2), far[20:]]), tenants(340))
        disk.delete(np.arange(0, count, 61))
        assert_same_results(memory, disk, queries)
        disk.compact()
        before = disk.info()["disk_reads"]
        assert_same_results(memory, disk, queries, SEARCHES[:4])
        assert disk.info()["disk_reads"] > before
        assert "disk_reads" not in memory.info()


def far_rows(dim):
    return 3 * np.random.default_rng(5).normal(size=(60, dim)).astype(np.float32)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """An index of about 35 MB in several segments, with `WIDE_ROWS`."""
    folder, attributes = tmp_path_factory.mktemp("wide") / "index", tenants(len(WIDE_ROWS))
    with insitu.build(
        folder, WIDE_ROWS, "cosine", attributes=attributes, effort="ultra-fast", memory=32 * MIB
    ) as index:
        assert index.info()["segments"] > 3
    return folder


@pytest.mark.parametrize(
    ("count", "options", "io", "cache"),
    [
        (5000, {}, "", 0),
        (5000, {"metric": "ip", "codes": "pq8"}, "pread", 64 * MIB),
        # Each list is too long to be read at once, and a scan of both has more bounds than are kept.
        (36_000, {"lists": 2, "code_bytes": 32, "lists_per_vector": 2}, "", 3 * MIB),
    ],
)
def test_results_are_those_from_memory(tmp_path, monkeypatch, count, options, io, cache):
    monkeypatch.setenv("INSITU_IO", io)
    # Copies of rows tie.
    rows = np.vstack([clustered(count, 64), clustered(count, 64)[:500], far_rows(64)[:20]])
    insitu.build(tmp_path / "index", rows, attributes=tenants(len(rows)), **options).close()
    assert_same_through_writes(tmp_path / "index", cache, rows, far_rows(64))


def test_results_are_those_from_memory_in_many_segments(wide, tmp_path):
    assert_same_through_writes(shutil.copytree(wide, tmp_path / "index"), 8 * MIB, WIDE_ROWS, far_rows(384))


@pytest.mark.parametrize(("dtype", "name"), [(np.uint8, "u8"), (np.float16, "f16")])
def test_an_index_without_codes_that_grows_from_empty(tmp_path, dtype, name):
    rows = (128 + 20 * clustered(4000, 19)).clip(0, 255).astype(dtype)
    insitu.create(tmp_path / "index", 19, name, codes="none").close()
    with insitu.open(tmp_path / "index", cache=2 * MIB) as disk, insitu.open(tmp_path / "index") as memory:
        assert disk.search(rows[:1], 1)[1][0, 0] == np.inf
        disk.upsert(2**40 + np.arange(4000), rows, tenants(4000))
        disk.compact()
        assert_same_results(memory, disk, rows[:9], [one for one in SEARCHES if one.get("mode") != "pq"])
        assert disk.info()["disk_reads"] > 0


def test_an_index_of_the_first_format(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format-1/pq4", tmp_path / "index")
    with insitu.open(folder, read_only=True) as memory, insitu.open(folder, read_only=True, cache=0) as disk:
        assert_same_results(memory, disk, clustered(5, memory.info()["dim"]), SEARCHES[:8])


def test_a_cache_that_holds_everything_reads_nothing_twice(wide):
    queries = clustered(20, 384, seed=1)
    with insitu.open(wide, cache=256 * MIB) as index:
        index.search(queries)
        first = index.info()
        index.search(queries)
        assert index.info()["disk_reads"] == first["disk_reads"] > 0


def test_the_process_stays_within_the_cache(wide):
    program = f"""
import sys, insitu
from disk import proc_number
from harness import clustered
queries = clustered(60, 384, seed=1)
def search(index):
    for options in ({{}}, {{"recall": 1.0}}, {{"mode": "flat"}}, {{"mode": "pq", "probes": 10**6}}):
        index.search(queries if not options else queries[:4], **options)
# This loads the code that searches use, which counts as resident memory too.
with insitu.open(sys.argv[1], 2, cache=0) as index:
    search(index)
open("/proc/self/clear_refs", "w").write("5")
before = proc_number("status", "VmRSS")
index = insitu.open(sys.argv[1], 2, cache={20 * MIB})
search(index)
print(1024 * (proc_number("status", "VmHWM") - before), index.info()["cache_bytes"])
"""
    environment = clean_environment({"PYTHONPATH": os.pathsep.join(sys.path)})
    output = subprocess.run([sys.executable, "-c", program, wide], env=environment, check=True, capture_output=True)
    grown, counted = map(int, output.stdout.split())
    assert 16 * MIB < counted <= 20 * MIB
    # The allowance is for what the allocator keeps for each thread.
    assert grown < 24 * MIB


@pytest.mark.parametrize("cache", [None, 7 * MIB])
def test_a_query_with_nothing_cached_reads_little(wide, cache):
    queries = clustered(100, 384, seed=1)
    with insitu.open(wide) as index:
        expected = index.search(queries)
    drop_from_page_cache(wide)
    with insitu.open(wide, cache=cache) as index:
        before = proc_number("io", "read_bytes")
        np.testing.assert_equal(index.search(queries[:1])[0], expected[0][:1])
        assert proc_number("io", "read_bytes") - before <= 2 * MIB
        # Without a cache, these move on to the memory map midway.
        np.testing.assert_equal(index.search(queries), expected)


@pytest.mark.parametrize("name", ["segment-*", "attributes-*"])
def test_a_truncated_file_is_an_error_until_it_is_whole_again(tmp_path, name):
    rows = clustered(3000, 32)
    insitu.build(tmp_path / "index", rows, attributes=tenants(3000)).close()
    path = next((tmp_path / "index").glob(name))
    with insitu.open(tmp_path / "index", cache=0) as index:
        whole, expected = path.read_bytes(), index.search(rows[:5])
        os.truncate(path, 100)
        calls = [lambda one=one: index.search(rows[:5], **one) for one in SEARCHES]
        for call in [*calls, lambda: index.get([5]), lambda: index.delete([5])]:
            with pytest.raises(insitu.DamagedIndexError, match=f"{path.name}: the index is damaged"):
                call()
        path.write_bytes(whole)
        np.testing.assert_equal(index.search(rows[:5]), expected)


def test_the_command(wide, tmp_path):
    np.save(queries := tmp_path / "queries.npy", clustered(8, 384, seed=1))
    assert run("search", wide, queries, "--cache-size", "8MiB") == run("search", wide, queries)
    bench = ["bench", wide, queries, "--batch", 8, "--recall", 0.95, "--seconds", 0.01, "--json"]
    assert json.loads(run(*bench, "--cache-size", "8MiB"))
    assert "512MiB" in run("search", wide, queries, "--cache-size", "much", code=2)


def test_the_indexes_of_a_server_share_one_cache(wide, tmp_path, serve):
    queries = clustered(100, 384, seed=1)
    for name in "ab":
        shutil.copytree(wide, tmp_path / "data" / name)
    with insitu.open(wide) as index:
        expected = index.search(queries)
    node = serve("--cache-size", "16MiB", "--audit-share", 0)
    with insitu.connect(f"{node.url}/a") as a, insitu.connect(f"{node.url}/b") as b:
        for index in (a, b):
            np.testing.assert_equal(index.search(queries), expected)
        assert 8 * MIB < a.info()["cache_bytes"] == b.info()["cache_bytes"] <= 16 * MIB


def test_a_server_closes_indexes_whose_routing_tables_do_not_fit(tmp_path, serve):
    rows = clustered(4000, 64)
    insitu.build(tmp_path / "data/0", rows).close()
    with insitu.open(tmp_path / "data/0", cache=0) as index:
        one = index.info()["cache_bytes"]
    for name in range(1, 8):
        shutil.copytree(tmp_path / "data/0", tmp_path / f"data/{name}")
    node = serve("--cache-size", 3 * one, "--audit-share", 0)
    for name in range(8):
        with insitu.connect(f"{node.url}/{name}") as index:
            assert index.info()["cache_bytes"] <= 4 * one

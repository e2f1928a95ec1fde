import json
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import insitu

ROOT = Path(__file__).parents[2]


def data(rows, dim=24, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, dim)).astype(np.float32)


def brute(base, queries, metric, k):
    base, queries = base.astype(np.float64), queries.astype(np.float64)
    if metric == "l2":
        table = ((queries[:, None] - base[None]) ** 2).sum(axis=2)
    elif metric == "ip":
        table = -queries @ base.T
    else:
        table = 1 - queries @ base.T / np.outer(np.linalg.norm(queries, axis=1), np.linalg.norm(base, axis=1))
    ids = np.argsort(table, axis=1, kind="stable")[:, :k]
    return ids, np.take_along_axis(table, ids, axis=1)


@pytest.fixture
def index(tmp_path):
    with insitu.build(tmp_path / "index", data(3000)) as built:
        yield built


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize(("dtype", "name"), [("u1", "u8"), ("i1", "i8"), ("f2", "f16"), ("f4", "f32"), ("f8", "f32")])
def test_exact_search_equals_numpy(tmp_path, metric, dtype, name):
    base, queries = np.abs(data(800) * 20).astype(dtype), data(20, seed=1) * 20
    insitu.build(tmp_path / "index", base, metric=metric).close()
    with insitu.open(str(tmp_path / "index"), threads=1) as index:
        ids, distances = index.search(queries, 7, recall=1)
        assert (len(index), index.info()["dtype"], index.info()["metric"]) == (800, name, metric)
    assert (ids.dtype, distances.dtype) == (np.int64, np.float32)
    wanted = brute(base, queries, metric, 7)
    np.testing.assert_array_equal(ids, wanted[0])
    np.testing.assert_allclose(distances, wanted[1], rtol=1e-6)


def test_any_layout_of_queries_gives_the_same_answer(index):
    queries = data(12, seed=2)
    wanted = index.search(queries, 5)[0]
    unaligned = np.frombuffer(b"\0" + queries.tobytes(), np.float32, offset=1).reshape(12, 24)
    strided = np.repeat(queries, 2, axis=1)[:, ::2]
    frozen = np.frombuffer(queries.tobytes(), np.float32).reshape(12, 24)
    for form in (np.asfortranarray(queries), strided, queries.astype(">f4"), queries.tolist(), unaligned, frozen):
        np.testing.assert_array_equal(index.search(form, np.int64(5))[0], wanted)
    assert index.search(queries[0], 5)[0].shape == (1, 5)
    assert index.search(queries[:0], 5)[1].shape == (0, 5)


def test_a_mapped_array_is_not_copied(tmp_path):
    np.save(tmp_path / "base.npy", data(20_000))
    base = np.load(tmp_path / "base.npy", mmap_mode="r")
    tracemalloc.start()
    insitu.build(tmp_path / "index", base).close()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < base.nbytes / 10


def test_files_ids_padding_and_radius(tmp_path):
    np.save(tmp_path / "base.npy", np.array([[0.0], [1.0], [3.0]]))
    np.save(tmp_path / "ids.npy", np.array([2**53, 2**53 + 1, 2**63 - 1]))
    for ids in (tmp_path / "ids.npy", [2**53, 2**53 + 1, 2**63 - 1]):
        index = insitu.build(tmp_path / "index", tmp_path / "base.npy", ids=ids, overwrite=True)
        found, distances = index.search([0], 4)
        assert found.tolist() == [[2**53, 2**53 + 1, 2**63 - 1, -1]]
        assert distances.tolist() == [[0, 1, 9, np.inf]]
        assert index.search([[0], [3]], radius=1)[1].tolist() == [[0, 1], [0, np.inf]]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"k": 2**64 - 1}, "limit"),
        ({"k": 2**64}, "limit"),
        ({"k": -1}, "k is -1"),
        ({"recall": 0}, "recall"),
        ({"mode": "graph"}, "auto, flat, pq"),
        ({"queries": data(2, dim=5)}, "dimension 5"),
        ({"queries": np.zeros((1, 2, 24))}, "shape"),
        ({"queries": [["a"] * 24]}, "real numbers"),
        ({"queries": [[0.0] * 24, [1e39] * 24]}, "row 1"),
    ],
)
def test_bad_searches_raise_value_error(index, arguments, words):
    with pytest.raises(ValueError, match=words):
        index.search(**{"queries": data(1)} | arguments)


@pytest.mark.parametrize(
    "arguments",
    [{"ids": [1, -2]}, {"ids": [0.5, 1]}, {"ids": [1]}, {"ids": [1, 2**63]}, {"metric": "l1"}, {"lists": 0}],
)
def test_bad_builds_raise_value_error_and_leave_nothing(tmp_path, arguments):
    with pytest.raises(ValueError):
        insitu.build(tmp_path / "index", data(2), **arguments)
    assert not list(tmp_path.iterdir())


def test_missing_damaged_and_closed(tmp_path, index):
    with pytest.raises(FileNotFoundError):
        insitu.open(tmp_path / "nowhere")
    with open(tmp_path / "index/segment-1-0", "r+b") as file:
        file.seek(100_000)
        file.write(b"damage")
    with pytest.raises(insitu.DamagedIndexError, match="segment-1-0"):
        index.verify()
    index.close()
    with pytest.raises(ValueError, match="closed"):
        index.search(data(1))


def test_fewer_lists_warn_and_tuning_is_stored(tmp_path):
    with pytest.warns(UserWarning, match="made 5 lists"):
        index = insitu.build(tmp_path / "index", np.tile(data(5), (100, 1)), lists=50)
    index.tune(data(200))
    assert insitu.open(tmp_path / "index").info()["tuned"]


@pytest.fixture
def ctrl_c_raises():
    """A shell starts background jobs with SIGINT ignored, and Python then sets no handler."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("call", ["build", "search"])
def test_ctrl_c_stops_a_long_call_that_has_released_the_gil(tmp_path, call, ctrl_c_raises):
    base = data(300_000, dim=64)
    index = insitu.build(tmp_path / "first", base, lists=16, codes="none")
    # The timer's thread can only send the signal if the call has let go of the GIL.
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        if call == "build":
            insitu.build(tmp_path / "second", base, lists=50_000, effort="full")
        else:
            index.search(base, 10, recall=1)
    assert time.monotonic() - start < 20
    assert [path.name for path in tmp_path.iterdir()] == ["first"]
    assert index.search(base[5], 1, recall=1)[0] == 5


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_told_to_reopen_instead_of_hanging(tmp_path, index):
    if (child := os.fork()) == 0:
        status = 1
        try:
            signal.alarm(30)
            with pytest.raises(ValueError, match="forked"):
                index.search(data(5000), 10, recall=1)
            status = int(insitu.open(tmp_path / "index").search(data(3000), 1, recall=1)[0][7, 0] != 7)
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0


def test_the_package_brings_the_command(tmp_path, index):
    command = [Path(sys.executable).with_name("insitu"), "info", tmp_path / "index", "--json"]
    assert json.loads(subprocess.check_output(command)) == index.info()


def test_the_example_runs():
    printed = subprocess.check_output([sys.executable, ROOT / "examples/quickstart.py"], text=True)
    assert float(printed.split("Recall@10 is ")[1].split()[0]) >= 0.93

"""Leveled compaction and stored tombstones, on indexes that are larger than their memory limit."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import insitu
from harness import clustered, eventually

DIM, ROWS, MEMORY = 256, 60_000, 32 << 20
# A low intrinsic dimension, so that a search can be approximate.
BASIS = np.random.default_rng(0).integers(-8, 9, (16, DIM)).astype(np.float32)


def vectors(count, seed=0):
    """Whole numbers, so that every process computes the same product whichever BLAS kernels it has chosen."""
    return np.rint(64 * clustered(count, 16, seed)) @ BASIS


def segments(folder):
    return {path.name for path in folder.glob("segment-*")}


def assert_on_target(index):
    queries = vectors(300, 1)
    found, truth = index.search(queries)[0], index.search(queries, recall=1)[0]
    assert (found[:, :, None] == truth[:, None]).any(2).mean() >= 0.93


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ingest") / "index"
    attributes = [{"group": row % 10} for row in range(ROWS)]
    insitu.build(folder, vectors(ROWS), attributes=attributes, memory=MEMORY).close()
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "index")


def test_deleting_and_changing_attributes_rewrites_no_vectors(folder, tmp_path):
    before, gone, changed = segments(folder), np.arange(0, ROWS, 100), np.arange(1, ROWS, 100)
    with insitu.open(folder) as index:
        index.delete(gone)
        index.compact()
        index.set_attributes(changed, [{"group": 0}] * len(changed))
        index.compact()
        index.backup(tmp_path / "copy")
    assert len(before) > 8 and segments(folder) == before and len(list(folder.glob("tombstones-*"))) == 1
    for path in (folder, tmp_path / "copy"):
        index = insitu.open(path)
        index.verify()
        assert len(index) == ROWS - len(gone) and index.count({"group": 0}) == ROWS // 10
        for options in ({}, {"mode": "flat"}, {"probes": 3, "rerank": 20}, {"filter": {"group": 0}}):
            assert not np.isin(index.search(vectors(ROWS)[gone], **options)[0], gone).any()
    assert (np.load(index.export(tmp_path / "all.npy")) == np.setdiff1d(np.arange(ROWS), gone)).all()


def test_damaged_tombstones_are_an_error(folder):
    with insitu.open(folder) as index:
        index.delete([5])
        index.compact()
    (file,) = folder.glob("tombstones-*")
    data = bytearray(file.read_bytes())
    data[70] ^= 1
    file.write_bytes(data)
    with pytest.raises(insitu.DamagedIndexError, match="tombstones"):
        insitu.open(folder)


def churn(index, rounds):
    """Overwrites, adds and deletes rows, and compacts after each round. Returns the ids and the vectors that remain."""
    random, rows = np.random.default_rng(2), np.concatenate([vectors(ROWS), np.zeros((ROWS, DIM), np.float32)])
    live = np.arange(2 * ROWS) < ROWS
    for turn in range(rounds):
        ids, gone = np.split(random.choice(2 * ROWS, 2700, replace=False), [2500])
        rows[ids], live[ids], live[gone] = vectors(len(ids), 10 + turn), True, False
        index.upsert(ids, rows[ids])
        index.delete(gone)
        index.compact()
    return np.flatnonzero(live), rows[live]


def assert_holds(index, ids, rows):
    assert len(index) == len(ids) and (index.get(ids[::7]) == rows[::7]).all()
    assert (index.search(rows[::500], 1, recall=1)[0][:, 0] == ids[::500]).all()
    assert_on_target(index)


def test_new_rows_wait_in_upper_segments(folder):
    before = segments(folder)
    with insitu.open(folder) as index:
        expected = churn(index, 5)
    assert before < segments(folder)
    index = insitu.open(folder)
    index.verify()
    assert_holds(index, *expected)


def test_a_cluster_serves_upper_segments_and_tombstones(cluster, original):
    rig = cluster(2, 1)
    rig.publish(original, "points")
    rig.await_health(rig.shards)
    index = rig.connect("points")
    expected = churn(index, 2)
    eventually(lambda: any("tombstones" in path.name for path in rig.objects()))
    assert_holds(index, *expected)


def batch(number):
    """The ids and vectors of one write. It overwrites a fifth of the one before."""
    return ROWS + np.arange(800 * number, 800 * number + 1000), vectors(1000, 100 + number)


def write_until_killed(folder, first):
    index = insitu.open(folder, threads=2)
    for number in range(first, 1000):
        index.upsert(*batch(number))
        print(number, flush=True)


def test_a_writer_that_is_killed_amid_merges_and_a_retraining_loses_nothing(folder):
    """The index doubles at write 75, which starts a retraining."""
    written = 0
    for count in (23, 30, 35, 15):
        program = f"import test_ingest; test_ingest.write_until_killed({str(folder)!r}, {written})"
        words = [sys.executable, "-c", program]
        with subprocess.Popen(words, cwd=Path(__file__).parent, stdout=subprocess.PIPE, text=True) as writer:
            lines = [writer.stdout.readline() for _ in range(count)]
            writer.kill()
            written = int([*lines, *writer.stdout][-1]) + 1
        assert writer.returncode == -signal.SIGKILL
        with insitu.open(folder) as index:
            # The write that was under way may have become durable without being acknowledged.
            written += len(index) > ROWS + 800 * written + 200
            assert len(index) == ROWS + 800 * written + 200
            for ids, rows in map(batch, range(written)):
                assert (index.get(ids[:800]) == rows[:800]).all()
            index.verify()
            assert len(segments(folder)) == index.info()["segments"] and not list(folder.glob("spill-*"))
    with insitu.open(folder) as index:
        index.upsert(*batch(written))
        index.compact()
        assert not (folder / "model-1").exists()
        assert_on_target(index)

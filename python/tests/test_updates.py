import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import insitu


def data(rows, dim=16, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, dim)).astype(np.float32)


@pytest.mark.parametrize(
    ("dtype", "kind"), [("u8", np.uint8), ("i8", np.int8), ("f16", np.float16), ("f32", np.float32)]
)
def test_what_is_upserted_comes_back(tmp_path, dtype, kind):
    with insitu.create(tmp_path / "index", dim=3, dtype=dtype) as index:
        index.upsert([5, 2**63 - 1, 5], [[1, 2, 3], [4, 5, 6], [7, 8, 9]])
        got = index.get([2**63 - 1, 5])
        assert got.dtype == kind and got.tolist() == [[4, 5, 6], [7, 8, 9]]
        assert index.get([]).shape == (0, 3)
        assert index.search([7, 8, 9], 3)[0].tolist() == [[5, 2**63 - 1, -1]]
        assert index.delete([5, 6]) == 1 and len(index) == 1
        with pytest.raises(KeyError):
            index.get([5])
        with pytest.raises(ValueError, match="row 1"):
            index.upsert([1, 2], [[1, 2, 3], [1e39, 0, 0]])
    assert len(insitu.open(tmp_path / "index")) == 1


def test_closing_finishes_the_training_and_frees_the_folder(tmp_path):
    with insitu.create(tmp_path / "index", dim=16) as index:
        index.upsert(np.arange(5000), data(5000))
        other = insitu.open(tmp_path / "index")
        with pytest.raises(ValueError, match="another writer"):
            other.delete([1])
    assert other.info()["lists"] > 50 and other.info()["delta"] == 0
    assert other.delete([1]) == 1
    with pytest.raises(ValueError, match="read-only"):
        insitu.open(tmp_path / "index", read_only=True).compact()


def test_export_and_backup(tmp_path):
    index = insitu.build(tmp_path / "index", data(500))
    assert index.export(tmp_path / "all.npy") is None
    index.delete([0])
    index.backup(tmp_path / "copy")
    ids = insitu.open(tmp_path / "copy").export(tmp_path / "all.npy")
    assert np.load(ids).tolist() == list(range(1, 500))
    assert (np.load(tmp_path / "all.npy") == data(500)[1:]).all()


def test_an_index_with_a_torn_log_opens_where_nothing_can_be_written(tmp_path_factory):
    """Root may write anywhere, so as root the reader gives that up once the module is loaded."""
    folder = tmp_path_factory.mktemp("media") / "index"
    with insitu.build(folder, data(500)) as index:
        index.delete([0, 1])
    with open(folder / "log-1", "ab") as log:
        log.write(b"torn")
    shutil.copy(folder / "model-1", folder / "model-2")
    program = """
import os, insitu
if os.geteuid() == 0:
    os.setuid(65534)
index = insitu.open("/proc/self/cwd")
assert len(index) == 498 and index.search([0] * 16, 3)[0].min() >= 2
try:
    index.delete([5])
except PermissionError:
    print("refused")
"""
    for path in [*folder.iterdir(), folder]:
        os.chmod(path, 0o555)
    try:
        done = subprocess.run([sys.executable, "-c", program], cwd=folder, capture_output=True, text=True, check=False)
    finally:
        os.chmod(folder, 0o755)
    assert done.stdout == "refused\n", done.stderr

"""Builds from several files, spread over threads, processes and a Dask cluster, in a folder or in S3."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import boto3
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

import insitu
from etcd import answers
from harness import Process, clustered, eventually, free_port

ROWS = 12_000
VECTORS, QUERIES = clustered(ROWS), clustered(300, seed=1)
IDS = np.random.default_rng(2).permutation(ROWS) * 1024


def save_arrays(folder, vectors=VECTORS, count=3):
    paths = [folder / f"part-{at}.npy" for at in range(count)]
    for path, part in zip(paths, np.array_split(vectors, count), strict=True):
        np.save(path, part)
    return paths


def save_tables(folder, ids=IDS, count=3):
    paths = [folder / f"part-{at}.parquet" for at in range(count)]
    for path, rows in zip(paths, np.array_split(np.arange(len(ids)), count), strict=True):
        pq.write_table(pa.table({"id": ids[rows], "vector": list(VECTORS[rows]), "shade": rows % 7}), path)
    return paths


def recall(index, ids=None, **options):
    truth = np.argsort((VECTORS**2).sum(1) - 2 * QUERIES @ VECTORS.T, axis=1)[:, :10]
    found = index.search(QUERIES, 10, **options)[0]
    return np.mean([np.isin(a, b).mean() for a, b in zip(truth if ids is None else ids[truth], found, strict=True)])


def kinds(names):
    return {name.split("-")[0] for name in names} - {"write.lock"}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    with insitu.build(tmp_path_factory.mktemp("local") / "index", VECTORS, ids=IDS) as index:
        yield index


def assert_like_local(index, local):
    """`index` holds the rows of `save_tables`, and searches as well as a local build of them."""
    assert len(index) == ROWS and np.array_equal(index.get(IDS), VECTORS)
    assert index.attributes(IDS) == [{"shade": row % 7} for row in range(ROWS)]
    assert index.count({"shade": 3}) == len(range(3, ROWS, 7))
    assert abs(index.info()["lists"] - local.info()["lists"]) <= 2
    # With `rerank` alone, the probes come from the calibration, and no query corrects them.
    for options in ({"recall": 0.95}, {"recall": 0.8}, {"probes": 3}, {"recall": 0.9, "rerank": 100}):
        assert recall(index, IDS, **options) == pytest.approx(recall(local, IDS, **options), abs=0.02)
    assert recall(index, IDS, recall=0.95) >= 0.94


class Inline(Executor):
    """Runs a task at once through `around(call, function, arguments)`, which is given the number of the call from 1."""

    def __init__(self, around):
        self.around, self.calls = around, 0

    def submit(self, function, *arguments):
        future, self.calls = Future(), self.calls + 1
        try:
            future.set_result(self.around(self.calls, function, arguments))
        except (OSError, ValueError, MemoryError) as error:
            future.set_exception(error)
        return future


class S3:
    def __init__(self, url):
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy", "region_name": "us-east-1"}
        self.client = boto3.client("s3", endpoint_url=url, **keys)
        self.env = {name.upper(): value for name, value in keys.items() if name != "region_name"}
        self.env |= {"AWS_ENDPOINT": url, "AWS_REGION": "us-east-1"}

    def upload(self, paths, prefix):
        for path in paths:
            self.client.put_object(Bucket="bucket", Key=f"{prefix}/{path.name}", Body=path.read_bytes())
        return [f"s3://bucket/{prefix}/{path.name}" for path in paths]

    def names(self, prefix):
        found = self.client.list_objects_v2(Bucket="bucket", Prefix=f"{prefix}/").get("Contents", [])
        return [item["Key"].removeprefix(f"{prefix}/") for item in found]

    def copy(self, prefix, folder):
        folder.mkdir()
        for name in self.names(prefix):
            (folder / name).write_bytes(self.client.get_object(Bucket="bucket", Key=f"{prefix}/{name}")["Body"].read())
        return folder


def use_s3(url, monkeypatch):
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name, value in (s3 := S3(url)).env.items():
        monkeypatch.setenv(name, value)
    return s3


@pytest.fixture(scope="module")
def s3_server(tmp_path_factory):
    url, log = f"http://127.0.0.1:{(port := free_port())}", tmp_path_factory.mktemp("s3") / "log"
    server = Process([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], log)
    eventually(lambda: answers(f"{url}/bucket", "PUT"))
    yield url
    server.kill()


@pytest.fixture
def s3(s3_server, monkeypatch):
    return use_s3(s3_server, monkeypatch)


def test_a_list_of_files_in_several_formats_builds_without_an_executor(tmp_path, local):
    files = [*save_arrays(tmp_path, VECTORS[:-50], 2), tmp_path / "rest.csv"]
    np.savetxt(files[-1], VECTORS[-50:], delimiter=",")
    with insitu.build(tmp_path / "index", files) as index:
        assert np.array_equal(index.get(np.arange(ROWS)), VECTORS)
        assert recall(index, probes=3) == pytest.approx(recall(local, IDS, probes=3), abs=0.01)
        index.verify()
        index.upsert([ROWS], QUERIES[:1])
        index.compact()
        assert index.search(QUERIES[:1], 1)[0][0, 0] == ROWS
    assert kinds(os.listdir(tmp_path / "index")) <= {"manifest", "model", "segment", "log"}


def test_forked_processes_build_ids_and_attributes_in_a_shared_folder(tmp_path, local):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert insitu.build((tmp_path / "my index").as_uri(), save_tables(tmp_path), executor=pool) is None
    assert kinds(os.listdir(tmp_path / "my index")) == {"manifest", "model", "segment", "attributes", "log"}
    with insitu.open(tmp_path / "my index") as index:
        assert_like_local(index, local)


def test_options_and_companion_files_apply_across_the_files(tmp_path):
    files, ids, attributes = save_arrays(tmp_path, VECTORS[:900]), [], []
    for at in range(3):
        ids.append(tmp_path / f"ids-{at}.npy")
        np.save(ids[-1], IDS[300 * at :][:300])
        attributes.append(tmp_path / f"{at}.jsonl")
        attributes[-1].write_text(f'{{"file": {at}}}\n' * 300)
    options = {"metric": "cosine", "codes": "none", "lists": 5, "rows": 450}
    with ThreadPoolExecutor(2) as pool:
        index = insitu.build(tmp_path / "index", files, ids=ids, attributes=attributes, executor=pool, **options)
        assert [index.info()[key] for key in ("metric", "codes", "lists")] == ["cosine", "none", 5]
        assert len(index) == 450 and index.attributes(IDS[[0, 449]]) == [{"file": 0}, {"file": 1}]
        with pytest.raises(ValueError, match="an index is already there"):
            insitu.build(tmp_path / "index", files, executor=pool)
        tables = save_tables(tmp_path, IDS[:9])
        index = insitu.build(tmp_path / "index", tables, attributes=False, overwrite=True, executor=pool)
        assert len(index) == 9 and index.attributes(IDS[:1]) == [{}]
        np.save(tmp_path / "empty.npy", VECTORS[:0])
        assert len(insitu.build(tmp_path / "empty", tmp_path / "empty.npy", executor=pool)) == 0


def test_the_memory_limit_cuts_even_one_list_into_equal_segments(tmp_path):
    vectors = np.random.default_rng(0).integers(256, size=(24_000, 1024), dtype=np.uint8)
    np.save(tmp_path / "wide.npy", vectors)
    with ThreadPoolExecutor(2) as pool:
        options = {"memory": 32 << 20, "lists": 1, "codes": "none"}
        index = insitu.build(tmp_path / "index", tmp_path / "wide.npy", executor=pool, **options)
    sizes = [path.stat().st_size for path in (tmp_path / "index").glob("segment-*")]
    assert len(sizes) >= 3 and max(sizes) < 1.2 * min(sizes) and max(sizes) < 10 << 20
    assert np.array_equal(index.get(np.arange(0, 24_000, 7)), vectors[::7])


def test_a_sample_that_does_not_fit_in_memory_is_streamed_here_as_in_a_local_build(tmp_path):
    # 32 MiB hold 1,000 lists of this width, and about six training rows for each.
    vectors, queries = clustered(24_000, 384), clustered(300, 384, seed=1)
    files, options = save_arrays(tmp_path, vectors), {"lists": 1000, "codes": "none", "memory": 32 << 20}
    with ThreadPoolExecutor(2) as pool:
        spread = insitu.build(tmp_path / "spread", files, executor=pool, **options)
    with spread, insitu.build(tmp_path / "local", vectors, **options) as local:
        np.testing.assert_equal(spread.search(queries, 1, probes=1), local.search(queries, 1, probes=1))


def test_tasks_may_run_twice_and_lose_their_results(tmp_path):
    files, late = save_tables(tmp_path, IDS[:2000]), []

    def unreliable(call, function, arguments):
        late.append((function, arguments))
        function(*arguments)
        if arguments[1] == 1:
            raise ConnectionError("the result was lost")
        return function(*arguments)

    insitu.build(tmp_path / "twice", files, executor=Inline(unreliable)).close()
    insitu.build(tmp_path / "once", files).close()
    for function, arguments in late:
        with pytest.raises(ValueError, match="this build is not running there"):
            function(*arguments)
    twice, once = (sorted((tmp_path / name).glob("*-*")) for name in ("twice", "once"))
    assert [path.read_bytes() for path in twice] == [path.read_bytes() for path in once]
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("good_calls", [0, 4, 9, 11])
def test_a_task_that_keeps_failing_fails_the_build_and_leaves_nothing(tmp_path, good_calls):
    files = save_arrays(tmp_path, VECTORS[:1000])

    def failing(call, function, arguments):
        if call > good_calls:
            assert arguments[1] <= 3
            raise MemoryError("no room")
        return function(*arguments)

    with pytest.raises(RuntimeError, match=r"the build failed while [a-z ]+: MemoryError: no room"):
        insitu.build(tmp_path / "index", files, executor=Inline(failing))
    assert sorted(tmp_path.iterdir()) == files


def test_an_intermediate_object_that_is_damaged_is_noticed(tmp_path):
    def damaging(call, function, arguments):
        result = function(*arguments)
        for path in (tmp_path / ".index.building").glob("spill-*") if call == 1 else ():
            if (size := path.stat().st_size) > 1000:
                path.write_bytes(bytes(size))
        return result

    with pytest.raises(insitu.DamagedIndexError, match="fails its checksum"):
        insitu.build(tmp_path / "index", save_arrays(tmp_path, VECTORS[:1000]), executor=Inline(damaging))


def test_bad_input_is_refused_by_name_without_another_attempt(tmp_path):
    good, other = save_arrays(tmp_path, VECTORS[:600]), tmp_path / "other.npy"

    def refused(message, files, error=ValueError, **options):
        def first_attempt(call, function, arguments):
            assert arguments[1] == 1 or error is not ValueError
            return function(*arguments)

        with pytest.raises(error, match=message):
            insitu.build(tmp_path / "index", files, **{"executor": Inline(first_attempt)} | options)
        assert not list(tmp_path.glob("*index*"))

    np.save(other, VECTORS[:5, :8])
    refused(
        r"other.npy: it has f32 vectors of dimension 8 .*part-0.npy has f32 vectors of dimension 16", [*good, other]
    )
    np.save(other, np.where(np.arange(5)[:, None] == 3, np.float32("nan"), VECTORS[:5]))
    refused("other.npy: row 3", [*good, other])
    refused("absent.npy", [*good, tmp_path / "absent.npy"], FileNotFoundError)
    refused("with ids, but .* without ids", [*good, *save_tables(tmp_path, IDS[:9])])
    refused("id 5 is given to more than one vector", save_tables(tmp_path, np.array([9, 5, 1, 2, 3, 4, 5, 8, 9])))
    refused("id 2 is given to more than one vector", save_tables(tmp_path, np.array([1, 2, 2, 3, 4, 5, 6, 7, 8])))
    refused("string ids and further fields", good, id_type="str")
    refused("the values of fields", good, fields={"other": VECTORS[:600]})
    refused("the list of files is empty", [])
    refused("takes files", VECTORS)
    refused("ids must be a list of files: one for each of the 3", good, ids=IDS[:600])
    refused("a file:// URL or s3://", ["ftp://127.0.0.1/a.npy"])
    refused("concurrent.futures.Executor", good, TypeError, executor=4)


def test_a_build_in_s3_replaces_an_index_only_when_it_succeeds(tmp_path, s3):
    files = s3.upload(save_tables(tmp_path, IDS[:600]), "tables [1]")
    with pytest.raises(ValueError, match="other objects under this prefix"):
        insitu.build("s3://bucket/tables [1]", files)
    assert insitu.build("s3://bucket/small/", "s3://bucket/tables [1]/") is None
    before = s3.names("small")
    with pytest.raises(ValueError, match="an index is already there"):
        insitu.build("s3://bucket/small", files)
    with pytest.raises(ValueError, match="is given to more than one vector"):
        insitu.build("s3://bucket/small", files + files[:1], overwrite=True)
    with pytest.raises(FileNotFoundError, match="s3://bucket/absent.npy"):
        insitu.build("s3://bucket/small", "s3://bucket/absent.npy", overwrite=True)
    (tmp_path / "bad.csv").write_text("1,2\n3,nan\n")
    with pytest.raises(ValueError, match="^s3://bucket/text/bad.csv: "):
        insitu.build("s3://bucket/small", s3.upload([tmp_path / "bad.csv"], "text"), overwrite=True)
    assert s3.names("small") == before and len(insitu.open(s3.copy("small", tmp_path / "first"))) == 600

    def overtaken(call, function, arguments):
        if call == 2:
            insitu.build("s3://bucket/small", files[:1], overwrite=True)
        return function(*arguments)

    with pytest.raises(ValueError, match="another build has replaced it"):
        insitu.build("s3://bucket/small", files, overwrite=True, executor=Inline(overtaken))
    assert set(s3.names("small")) & set(before) == {"manifest"} and "spill" not in kinds(s3.names("small"))
    assert len(insitu.open(s3.copy("small", tmp_path / "second"))) == 200


def test_files_of_several_parts_go_through_s3_and_into_a_cluster_with_another_store(tmp_path, s3, cluster):
    vectors = np.random.default_rng(0).normal(size=(290, 8192)).astype(np.float32)
    files = s3.upload(save_arrays(tmp_path, vectors, 1), "wide-input")
    insitu.build("s3://bucket/wide", files, lists=1, codes="none")
    rig = cluster(shards=1, coordinators=1)
    rig.env = s3.env
    rig.publish("s3://bucket/wide", "wide", replicas=1)
    assert max(path.stat().st_size for path in rig.objects()) > 8 << 20
    assert np.array_equal(rig.connect("wide").get(np.arange(290)), vectors)
    assert "there is no index" in rig.publish("s3://bucket/wide-input", "none", code=1)
    s3.client.put_object(Bucket="bucket", Key="wide/log-1", Body=b"later writes")
    assert "has changed since" in rig.publish("s3://bucket/wide", "changed", code=1)


def run_or_die(flag, function, task, attempt):
    """Runs a task. Once in a build, the worker is killed in the middle of one, while a segment is being written."""

    def watch():
        while not done.wait(0.001):
            with contextlib.suppress(OSError):
                if any(flag.parent.glob("insitu-build-*/segment-*")):
                    flag.touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)

    done = threading.Event()
    threading.Thread(target=watch).start()
    try:
        return function(task, attempt)
    finally:
        done.set()


def test_a_dask_cluster_that_loses_a_worker_builds_in_s3_for_a_cluster_to_serve(tmp_path, cluster, local, monkeypatch):
    rig = cluster(shards=3, coordinators=1, s3=True)
    s3, killed = use_s3(rig.s3_url, monkeypatch), tmp_path / "killed"
    files = s3.upload(save_tables(tmp_path), "input")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    addresses = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as dask, Client(dask) as client:
        pool = client.get_executor()
        submit = pool.submit
        pool.submit = lambda *arguments: submit(run_or_die, killed, *arguments)
        assert insitu.build("s3://bucket/built", files, executor=pool, threads=1) is None
    assert killed.exists()
    names = s3.names("built")
    assert (
        kinds(names) == {"manifest", "metadata", "model", "segment", "attributes", "log"} and len(names) == 4 + 2 * 24
    )
    with insitu.open(s3.copy("built", tmp_path / "copy")) as index:
        index.verify()
        assert_like_local(index, local)

    rig.publish("s3://bucket/built", "docs", replicas=1)
    slices = rig.await_health()["indexes"][0]["slices"]
    assert len(slices) == 3 and all(part["rows"] == pytest.approx(ROWS / 3, rel=0.05) for part in slices)
    assert_like_local(index := rig.connect("docs"), local)
    index.upsert([1], QUERIES[:1])
    assert index.search(QUERIES[:1], 1)[0][0, 0] == 1

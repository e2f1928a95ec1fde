"""The GPU path against the CPU's. It runs under the test-only driver, or with INSITU_REAL_GPU=1 on a real device."""

import collections
import json
import locale
import os
import runpy
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

import insitu
from harness import INSITU, ROOT, clean_environment, clustered, eventually, run
from rig import Rig

REAL = os.environ.get("INSITU_REAL_GPU") == "1"
emulated = pytest.mark.emulated
compiler = SimpleNamespace(**runpy.run_path(str(ROOT / "kernels/compile.py")))
QUERIES = clustered(70, 24, seed=5)


def build_driver(kernels, folder):
    flags = "-std=c++17 -O2 -shared -fPIC -fvisibility=hidden -U_FORTIFY_SOURCE -fno-strict-aliasing"
    checks = "-fsanitize=undefined -fsanitize-undefined-trap-on-error"
    words = ["c++", *flags.split(), *checks.split(), kernels / "emulator/driver.cpp", "-o", folder / "libcuda.so"]
    subprocess.run(words, check=True)
    return {"LD_LIBRARY_PATH": str(folder)}


@pytest.fixture(scope="session")
def driver(tmp_path_factory):
    return {} if REAL else build_driver(ROOT / "kernels", tmp_path_factory.mktemp("driver"))


@pytest.fixture
def gpu(driver, tmp_path):
    """`env` reaches the device. `calls()` has the amounts of each kind of call since it was last asked."""
    file = tmp_path / "trace"
    file.touch()

    def calls():
        found = collections.defaultdict(list)
        for line in trace:
            found[line.split()[0]].append(int(line.split()[1]))
        return found

    def ran(*kernels):
        return REAL or set(kernels) <= set(calls())

    with open(file) as trace:
        yield SimpleNamespace(env=driver | {"EMULATED_TRACE": str(file)}, calls=calls, ran=ran)


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gpu") / "small"
    insitu.build(folder, clustered(8000, 24), device="cpu").close()
    np.save(folder.with_name("queries.npy"), QUERIES)
    return folder


@pytest.fixture
def on_gpu(serve, gpu):
    def connect(folder, device="cuda", **settings):
        env = gpu.env | {f"EMULATED_{name.upper()}": str(value) for name, value in settings.items()}
        node = serve("--device", device, "--audit-share", 0, folder=folder, env=env)
        return insitu.connect(f"{node.url}/{folder.name}", timeout=300), node

    return connect


def agree(ours, folder, queries, k=10, least=0.99, **options):
    """Only near ties among the estimates may fall another way."""
    with insitu.open(folder, device="cpu", read_only=True) as cpu:
        (_, expected), (ids, found) = cpu.search(queries, k, **options), ours.search(queries, k, **options)
    assert (np.isfinite(found) == np.isfinite(expected)).all() and (found <= expected).mean() >= least
    assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in ids)
    return ids


@pytest.mark.parametrize("name", compiler.SOURCES)
def test_the_shipped_ptx_is_its_source_and_assembles_without_spills(name):
    # NVRTC sets the whole process's locale, which later tests read and write text by.
    before = locale.setlocale(locale.LC_ALL)
    try:
        compiled = compiler.to_ptx(name)
    finally:
        locale.setlocale(locale.LC_ALL, before)
    assert compiled == (ROOT / f"kernels/{name}.ptx").read_text()
    manual = (ROOT / "docs/gpu.md").read_text()
    for target in (target for target in compiler.TARGETS if target >= compiler.SOURCES[name]):
        usages = compiler.assemble(name, target)
        assert usages and not any(usage.spilled_bytes for usage in usages.values())
        assert target != 90 or all(
            f"| `{kernel}` | {usage.registers} | {usage.shared_bytes:,}" in manual for kernel, usage in usages.items()
        )


@pytest.mark.parametrize(
    ("metric", "dtype", "dim", "codes", "capability"),
    [
        ("l2", "float32", 33, "pq4", 90),
        ("l2", "uint8", 128, "pq8", 75),
        ("l2", "int8", 7, "pq4", 75),
        ("cosine", "float16", 50, "pq8", 90),
        ("cosine", "uint8", 17, "pq4", 80),
        ("ip", "float32", 16, "pq8", 120),
        ("ip", "int8", 65, "pq4", 90),
        ("ip", "float16", 1, "pq4", 75),
    ],
)
def test_routing_and_pruning_agree_with_the_cpu(tmp_path, on_gpu, gpu, metric, dtype, dim, codes, capability):
    values = clustered(3001 + 37, dim) * np.random.default_rng(1).uniform(6, 14, (3038, 1))
    values = (values + 100 * (dtype == "uint8")).clip(-127, 255 if dtype == "uint8" else 127).astype(dtype)
    insitu.build(tmp_path / "x", values[37:], metric, codes=codes, device="cpu").close()
    index = on_gpu(tmp_path / "x", capability=capability)[0]
    agree(index, tmp_path / "x", values[:37], mode="pq", probes=19, rerank=60)
    assert gpu.ran("score_tensor" if capability >= 80 else "score_plain", "select_lists", "scan_groups", "merge_groups")
    agree(index, tmp_path / "x", values[:1], 33, mode="flat", probes=5)
    assert gpu.ran("select_lists")
    agree(index, tmp_path / "x", values[:37], least=0.95)


def test_ties_and_lists_with_nothing_in_them(tmp_path, on_gpu, gpu):
    values = np.repeat(clustered(60, 8), 40, axis=0)
    insitu.build(tmp_path / "x", values, lists=50, codes="pq4", device="cpu").close()
    index = on_gpu(tmp_path / "x")[0]
    assert (agree(index, tmp_path / "x", values[::80], 40, mode="pq", probes=9, rerank=200) // 40).std(1).max() == 0
    index.delete(np.arange(400))
    assert agree(index, tmp_path / "x", values[:400:40], mode="pq", probes=2, rerank=200).min() >= 400
    assert gpu.ran("scan_groups")


def test_deltas_tombstones_and_compactions_reach_the_device(tmp_path, small, on_gpu, gpu):
    folder = shutil.copytree(small, tmp_path / "small")
    index, terms = on_gpu(folder)[0], {"mode": "pq", "probes": 24, "rerank": 80}
    gone = np.unique(agree(index, folder, QUERIES, **terms)[:, :3])
    for turn in range(3):
        ids = 10**6 + 100 * turn + np.arange(len(QUERIES))
        gpu.calls()
        index.upsert(ids, QUERIES + 0.01 * (3 - turn))
        index.delete(gone[turn::3])
        found = agree(index, folder, QUERIES, least=0.97, **terms)
        assert (found[:, 0] == ids).all() and not np.isin(found, gone[turn::3]).any()
        assert gpu.ran("apply_patches", "scan_groups")
    index.compact()
    # The CPU answers until the new codes are there.
    eventually(lambda: (agree(index, folder, QUERIES, **terms)[:, 0] == ids).all() and gpu.ran("scan_groups"))


@emulated
def test_a_batch_moves_only_queries_probes_and_candidates_and_allocates_nothing(tmp_path, on_gpu, gpu):
    for rows in (4000, 32_000):
        insitu.build(tmp_path / str(rows), clustered(rows, 256), lists=64, code_bytes=8, device="cpu").close()
        index, queries = on_gpu(tmp_path / str(rows))[0], clustered(32, 256, seed=3)
        gpu.calls()
        index.search(queries, mode="pq", probes=16, rerank=50)
        assert sum(gpu.calls()["up"]) < rows * 256 * 4 / 8
        index.search(queries, mode="pq", probes=16, rerank=50)
        calls = gpu.calls()
        assert calls["scan_groups"] and not calls["allocate"] and not calls["free"]
        probes, candidates = calls["down"]
        assert probes <= 32 * 16 * 8 and candidates <= 32 * 50 * 4 * 4 + 32 * 4
        assert sum(calls["up"]) <= 32 * (2 * 256 * 4 + 16 * 8 + 8)


@emulated
@pytest.mark.parametrize(
    ("settings", "cause", "still"),
    [
        ({"memory": 1000}, "routing falls back from the GPU to the CPU: ", []),
        ({"memory": 100 << 20}, "pruning falls back from the GPU to the CPU: ", ["select_lists"]),
        ({"failure": "select_lists 3"}, "unspecified launch failure", ["scan_groups"]),
        ({"failure": "scan_groups 3"}, "unspecified launch failure", ["select_lists"]),
        ({"capability": 61}, "falls back from the GPU to the CPU", []),
    ],
)
def test_auto_falls_back_and_says_why_and_cuda_fails(small, on_gpu, gpu, settings, cause, still):
    (index, node), queries = on_gpu(small, "auto", **settings), clustered(250, 24, seed=6)
    terms = {"mode": "pq", "probes": 100, "rerank": 200}
    for _ in range(4):
        gpu.calls()
        agree(index, small, queries, **terms)
    assert cause in node.log() and gpu.ran(*still)
    env = gpu.env | {f"EMULATED_{name.upper()}": str(value).replace(" 3", " 1") for name, value in settings.items()}
    words = ["search", small, small.with_name("queries.npy"), "--mode", "pq", "--device", "cuda"]
    assert "device cuda:0" in run(*words, env=env, code=1)


@emulated
def test_requests_past_the_kernels_limits_go_to_the_cpu(small, on_gpu, gpu):
    index = on_gpu(small)[0]
    agree(index, small, QUERIES[:3], mode="pq", probes=8, rerank=50)
    gpu.calls()
    agree(index, small, QUERIES[:3], 2000, mode="pq", probes=8, rerank=3000)
    assert "scan_groups" not in gpu.calls()


@pytest.mark.parametrize(("effort", "kernel"), [("full", "select_lists"), ("fast", "walk_graph")])
def test_a_build_on_the_device_is_as_good(tmp_path, gpu, effort, kernel):
    np.save(tmp_path / "base.npy", clustered(6000, 8))
    recalls, queries = [], clustered(300, 8, seed=2)
    for device in ("cpu", "cuda"):
        words = ["--lists", 1100 if effort == "fast" else 100, "--effort", effort, "--device", device]
        run("build", tmp_path / "base.npy", tmp_path / device, *words, env=gpu.env)
        with insitu.open(tmp_path / device, device="cpu") as index:
            index.verify()
            found = index.search(queries, mode="flat", probes=8)[1]
            recalls.append((found <= index.search(queries, recall=1)[1][:, -1:]).mean())
    assert gpu.ran(kernel) and recalls[1] > recalls[0] - 0.03


def test_a_cluster_routes_and_prunes_on_its_devices(tmp_path, small, gpu):
    rig = Rig(tmp_path)
    try:
        rig.env, rig.flags = gpu.env, ["--device", "cuda"]
        rig.add_shard(), rig.add_shard(), rig.add_coordinator()
        rig.publish(small, "small", replicas=1)
        gpu.calls()
        agree(rig.connect("small"), small, QUERIES, mode="pq", probes=24, rerank=80)
        assert gpu.ran("select_lists", "scan_groups")
    finally:
        rig.close()


def test_the_doctor_checks_the_device(gpu):
    assert "ok, agrees with the CPU" in run("doctor", "--device", "cuda", env=gpu.env)


@emulated
def test_the_emulation_catches_a_missing_barrier(tmp_path, small, driver):
    kernels = shutil.copytree(ROOT / "kernels", tmp_path / "kernels")
    before, after = (kernels / "common.cuh").read_text().split("keys[low + gap] = first;")
    (kernels / "common.cuh").write_text(f"{before}keys[low + gap] = first;{after.replace('__syncthreads();', '', 1)}")
    words = [*INSITU, "search", small, small.with_name("queries.npy"), "--mode", "pq", "--device", "cuda"]
    sound, planted = (
        subprocess.run(words, env=clean_environment(env), capture_output=True, text=True)
        for env in (driver, build_driver(kernels, tmp_path))
    )
    assert len([json.loads(line) for line in sound.stdout.splitlines()]) == len(QUERIES)
    assert planted.returncode != 0 and not planted.stdout


def test_a_filter_is_a_row_mask_on_the_device(tmp_path, on_gpu, gpu):
    insitu.build(
        tmp_path / "x", clustered(8000, 24), attributes=[{"n": id % 7} for id in range(8000)], device="cpu"
    ).close()
    index, terms = on_gpu(tmp_path / "x")[0], {"mode": "pq", "probes": 24, "rerank": 80}
    for n in (1, 2, 1):
        assert (agree(index, tmp_path / "x", QUERIES, filter={"n": n}, **terms) % 7 == n).all() and gpu.ran(
            "scan_groups"
        )
    index.upsert([7001, 7002], QUERIES[:2], [{"n": 1}, {"n": 2}])
    found = agree(index, tmp_path / "x", QUERIES[:2], mode="pq", filter={"n": 1})
    assert found[0, 0] == 7001 and 7002 not in found and gpu.ran("scan_groups")


def test_the_most_probes_over_several_tiles_and_passes(tmp_path, on_gpu, gpu):
    insitu.build(tmp_path / "x", clustered(20_000, 4), lists=4500, codes="none", device="cpu").close()
    index = on_gpu(tmp_path / "x")[0]
    queries = clustered(9, 4, seed=1)
    # One hit that differs shifts the rank of all after it, so these are compared as sets.
    with insitu.open(tmp_path / "x", device="cpu", read_only=True) as cpu:
        ours, theirs = (each.search(queries, 1000, probes=512)[0] for each in (index, cpu))
    assert all(np.isin(*pair).mean() >= 0.99 for pair in zip(ours, theirs, strict=True)) and gpu.ran("select_lists")

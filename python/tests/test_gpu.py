"""The GPU path against the CPU's. It runs under the test-only driver, or with INSITU_REAL_GPU=1 on a real device."""

import json
import locale
import runpy
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import emulator
import insitu
from emulator import QUERIES, REAL, agree, build_driver
from harness import INSITU, ROOT, clean_environment, clustered, eventually
from rig import Rig

gpu, small = emulator.gpu, emulator.small
emulated = pytest.mark.emulated
compiler = SimpleNamespace(**runpy.run_path(str(ROOT / "kernels/compile.py")))
SEARCH_STAGES = {"routing", "pruning"}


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
def test_routing_and_pruning_agree_with_the_cpu(tmp_path, gpu, metric, dtype, dim, codes, capability):
    values = clustered(3001 + 37, dim) * np.random.default_rng(1).uniform(6, 14, (3038, 1))
    values = (values + 100 * (dtype == "uint8")).clip(-127, 255 if dtype == "uint8" else 127).astype(dtype)
    insitu.build(tmp_path / "x", values[37:], metric, codes=codes, device="cpu").close()
    index = gpu.connect(tmp_path / "x", capability=capability)[0]
    agree(index, tmp_path / "x", values[:37], mode="pq", probes=19, rerank=60)
    ran = gpu.ran()
    assert ran >= SEARCH_STAGES | {"select_lists", "scan_groups", "merge_groups"}
    # A real device has its own capability.
    assert ran & {"score_tensor", "score_plain"} if REAL else ("score_tensor" in ran) == (capability >= 80)
    agree(index, tmp_path / "x", values[:1], 33, mode="flat", probes=4)
    assert gpu.ran() & SEARCH_STAGES == {"routing"}
    agree(index, tmp_path / "x", values[:37], least=0.95)


def test_ties_and_lists_with_nothing_in_them(tmp_path, gpu):
    values = np.repeat(clustered(60, 8), 40, axis=0)
    insitu.build(tmp_path / "x", values, lists=50, codes="pq4", device="cpu").close()
    index = gpu.connect(tmp_path / "x")[0]
    assert (agree(index, tmp_path / "x", values[::80], 40, mode="pq", probes=9, rerank=200) // 40).std(1).max() == 0
    assert "pruning" in gpu.ran()
    index.delete(np.arange(400))
    assert agree(index, tmp_path / "x", values[:400:40], mode="pq", probes=2, rerank=200).min() >= 400
    assert "pruning" in gpu.ran()


def test_deltas_tombstones_and_compactions_reach_the_device(tmp_path, small, gpu):
    folder = shutil.copytree(small, tmp_path / "small")
    index, terms = gpu.connect(folder)[0], {"mode": "pq", "probes": 24, "rerank": 80}
    gone = np.unique(agree(index, folder, QUERIES, **terms)[:, :3])
    for turn in range(3):
        ids = 10**6 + 100 * turn + np.arange(len(QUERIES))
        gpu.ran()
        index.upsert(ids, QUERIES + 0.01 * (3 - turn))
        index.delete(gone[turn::3])
        found = agree(index, folder, QUERIES, least=0.97, **terms)
        assert (found[:, 0] == ids).all() and not np.isin(found, gone[turn::3]).any()
        assert gpu.ran() >= {"apply_patches", "pruning"}
    index.compact()
    # The CPU answers until the new codes are there.
    eventually(lambda: (agree(index, folder, QUERIES, **terms)[:, 0] == ids).all() and "pruning" in gpu.ran())


@emulated
def test_a_batch_moves_only_queries_probes_and_candidates_and_allocates_nothing(tmp_path, gpu):
    for rows in (4000, 32_000):
        insitu.build(tmp_path / str(rows), clustered(rows, 256), lists=64, code_bytes=8, device="cpu").close()
        index, queries = gpu.connect(tmp_path / str(rows))[0], clustered(32, 256, seed=3)
        gpu.calls()
        index.search(queries, mode="pq", probes=16, rerank=50)
        assert sum(gpu.calls()["up"]) < rows * 256 * 4 / 8
        index.search(queries, mode="pq", probes=16, rerank=50)
        calls = gpu.calls()
        assert calls["scan_groups"] and not calls["allocate"] and not calls["free"]
        probes, rows, bounds = calls["down"]
        assert probes <= 32 * 16 * 8 and rows <= 32 * 50 * 4 * 4 and bounds == 3 * rows
        assert sum(calls["up"]) <= 32 * (2 * 256 * 4 + 16 * 8 + 8 + 16)


def test_requests_past_the_kernels_limits_go_to_the_cpu(small, gpu):
    index = gpu.connect(small)[0]
    agree(index, small, QUERIES[:3], mode="pq", probes=8, rerank=50)
    assert "pruning" in gpu.ran()
    agree(index, small, QUERIES[:3], 2000, mode="pq", probes=8, rerank=3000)
    assert not gpu.ran() & {"scan_groups", "pruning"}


@pytest.mark.parametrize(("effort", "kernel"), [("full", "select_lists"), ("fast", "walk_graph")])
def test_a_build_on_the_device_is_as_good(tmp_path, gpu, effort, kernel):
    np.save(tmp_path / "base.npy", clustered(6000, 8))
    recalls, queries = [], clustered(300, 8, seed=2)
    for device in ("cpu", "cuda"):
        words = ["--lists", 1100 if effort == "fast" else 100, "--effort", effort, "--device", device]
        gpu.run("build", tmp_path / "base.npy", tmp_path / device, *words)
        assert gpu.ran() >= {kernel, "assignment"} if device == "cuda" else not gpu.ran()
        with insitu.open(tmp_path / device, device="cpu") as index:
            index.verify()
            found = index.search(queries, mode="flat", probes=8)[1]
            recalls.append((found <= index.search(queries, recall=1)[1][:, -1:]).mean())
    assert recalls[1] > recalls[0] - 0.03


def test_a_cluster_routes_and_prunes_on_its_devices(tmp_path, small, gpu):
    rig = Rig(tmp_path)
    try:
        rig.env, rig.flags = gpu.env(), ["--device", "cuda"]
        rig.add_shard(), rig.add_shard(), rig.add_coordinator()
        rig.publish(small, "small", replicas=1)
        gpu.ran()
        agree(rig.connect("small"), small, QUERIES, mode="pq", probes=24, rerank=80)
        assert gpu.ran() >= SEARCH_STAGES
    finally:
        rig.close()


def test_the_doctor_checks_the_device(gpu):
    assert "ok, agrees with the CPU" in gpu.run("doctor", "--device", "cuda").stdout
    assert gpu.ran() >= SEARCH_STAGES | {"assignment"}


# Stands for a program that uses CUDA itself, through a context of its own or through none yet.
HOST_PROGRAM = """
import ctypes, sys
import insitu, numpy as np

folder, device, has_context = sys.argv[1:]
cuda, own, number = ctypes.CDLL("libcuda.so"), ctypes.c_void_p(), ctypes.c_int()
assert cuda.cuInit(0) == 0 and cuda.cuDeviceGet(ctypes.byref(number), 0) == 0
if has_context == "True":
    assert cuda.cuCtxCreate_v2(ctypes.byref(own), 0, number) == 0


def check(step, primary_is_active):
    current, flags, active = ctypes.c_void_p(), ctypes.c_uint(), ctypes.c_int()
    assert cuda.cuCtxGetCurrent(ctypes.byref(current)) == 0
    assert cuda.cuDevicePrimaryCtxGetState(number, ctypes.byref(flags), ctypes.byref(active)) == 0
    assert current.value == own.value, f"{step} changed the current context"
    assert primary_is_active in (None, active.value), f"after {step}, the primary context is active: {active.value}"


with insitu.open(folder, device=device, read_only=True) as index:
    assert index.info()["device"].startswith("cuda:0")
    check("info", False)
    index.search(np.ones((250, 24)), mode="pq", probes=100, rerank=200)
    check("a search", True)
check("close", None)
insitu.build(sys.argv[1] + "-built", np.eye(50), device=device).close()
check("a build", None)
"""


@pytest.mark.parametrize(("device", "has_context"), [("auto", False), ("cuda", True)])
def test_the_callers_context_stays_current_and_info_creates_none(tmp_path, small, gpu, device, has_context):
    words = [sys.executable, "-c", HOST_PROGRAM, shutil.copytree(small, tmp_path / "x"), device, str(has_context)]
    done = subprocess.run(words, env=clean_environment(gpu.env()), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@emulated
def test_describing_an_index_creates_no_context(small, gpu):
    for device in ("auto", "cuda"):
        assert "emulated" in json.loads(gpu.run("info", small, "--json", "--device", device).stdout)["device"]
    index, node = gpu.connect(small, "auto")
    assert "emulated" in index.info()["device"] and node.metric('insitu_vectors{index="small"}') == 8000
    assert not gpu.calls()


@emulated
def test_the_emulation_catches_a_missing_barrier(tmp_path, small, gpu):
    kernels = shutil.copytree(ROOT / "kernels", tmp_path / "kernels")
    before, after = (kernels / "common.cuh").read_text().split("keys[low + gap] = first;")
    (kernels / "common.cuh").write_text(f"{before}keys[low + gap] = first;{after.replace('__syncthreads();', '', 1)}")
    words = [*INSITU, "search", small, small.with_name("queries.npy"), "--mode", "pq", "--device", "cuda"]
    sound, planted = (
        subprocess.run(words, env=clean_environment(env), capture_output=True, text=True)
        for env in (gpu.env(), build_driver(kernels, tmp_path))
    )
    assert len([json.loads(line) for line in sound.stdout.splitlines()]) == len(QUERIES)
    assert planted.returncode != 0 and not planted.stdout


def test_a_filter_is_a_row_mask_on_the_device(tmp_path, gpu):
    insitu.build(
        tmp_path / "x", clustered(8000, 24), attributes=[{"n": id % 7} for id in range(8000)], device="cpu"
    ).close()
    index, terms = gpu.connect(tmp_path / "x")[0], {"mode": "pq", "probes": 24, "rerank": 80}
    for n in (1, 2, 1):
        assert (agree(index, tmp_path / "x", QUERIES, filter={"n": n}, **terms) % 7 == n).all()
        assert "pruning" in gpu.ran()
    index.upsert([7001, 7002], QUERIES[:2], [{"n": 1}, {"n": 2}])
    found = agree(index, tmp_path / "x", QUERIES[:2], mode="pq", filter={"n": 1})
    assert found[0, 0] == 7001 and 7002 not in found and "pruning" in gpu.ran()


def test_the_most_probes_over_several_tiles_and_passes(tmp_path, gpu):
    insitu.build(tmp_path / "x", clustered(20_000, 4), lists=4500, codes="none", device="cpu").close()
    index = gpu.connect(tmp_path / "x")[0]
    queries = clustered(9, 4, seed=1)
    # One hit that differs shifts the rank of all after it, so these are compared as sets.
    with insitu.open(tmp_path / "x", device="cpu", read_only=True) as cpu:
        ours, theirs = (each.search(queries, 1000, probes=512)[0] for each in (index, cpu))
    assert all(np.isin(*pair).mean() >= 0.99 for pair in zip(ours, theirs, strict=True))
    assert "routing" in gpu.ran()

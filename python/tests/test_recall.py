"""The recall promise on hard data and histories: mean recall is at least the target less 0.02, with no audit or tuning."""

import itertools
from dataclasses import replace
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import pytest
import wordllama

import emulator
import insitu
from recall_sweep import load, measure, measure_seed
from workloads import METRICS, Shape, Workload, generate, make

gpu = emulator.gpu
# Where `bench/recall_sweep.py` has found a shortfall: by mode and k, the seeds.
FOUND_BY_THE_SWEEP = {
    ("flat", 10): [1000, 1016, 1024, 1032, 1067, 1217],
    ("flat", 100): [1042, 1058, 1180],
    ("pq", 1): [1059],
    ("pq", 10): [1018, 1060, 1169],
    ("pq", 100): [1145, 1163],
}
# The same for workloads of an exact size: the arguments of `generate`, the mode and k.
FOUND_WITH_MORE_QUERIES = [
    (1010, 300, "pq", 1),
    (1013, 300, "pq", 1),
    (1114, 1500, "flat", 10),
    (1171, 1500, "pq", 1),
    (2025, 1500, "flat", 1),
    (2050, 1500, "flat", 100),
    (5083, 1500, "pq", 1),
]
NEAR_COPIES = Shape(copies=20)
SMALL = Shape(rows=8000, copies=4)


def embedded(path):
    return insitu.open(path, device="cpu")


def assert_promise_holds(workload, folder, deploy=embedded, **options):
    with load(workload, folder / "index", deploy) as index:
        cases = list(measure(workload, index, **options))
    assert cases and not [case for case in cases if case.is_short]
    return cases


def only(workload, kind):
    return replace(workload, queries={kind: workload.queries[kind]}, filters={})


@pytest.mark.parametrize(("metric", "noise"), [("l2", 0.05), ("l2", 1e-6), ("cosine", 0.05), ("ip", 0.05)])
def test_documents_that_are_stored_twenty_times(tmp_path, metric, noise):
    workload = make(1, replace(NEAR_COPIES, copy_noise=noise), metric, "built", queries=300)
    cases = assert_promise_holds(only(workload, "ordinary"), tmp_path, ks=(1, 10))
    assert max(case.verified for case in cases if case.name.endswith("pq")) < len(workload.rows) / 4


def test_real_text_in_chunks_that_overlap(tmp_path):
    model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
    words = " ".join(dict.fromkeys(" ".join(topics.values()).split("\n"))).split()
    chunks = [" ".join(words[at : at + 16]) for at in range(0, len(words) - 16, 4)]
    rows, queries = model.embed(chunks[:-2000]), model.embed(chunks[-2000::4])
    workload = Workload("text", "cosine", rows, len(rows), {"later text": queries}, np.ones(len(rows), bool))
    assert_promise_holds(workload, tmp_path, ks=(1, 10))


@pytest.mark.parametrize(
    ("metric", "history", "new_rows"),
    [*zip(METRICS, itertools.repeat("new-subspace"), [100, 400, 1000]), ("l2", "built-with-new-subspace", 100)],
)
def test_rows_from_another_subspace(tmp_path, metric, history, new_rows):
    assert_promise_holds(only(make(2, Shape(), metric, history, new_rows), "new"), tmp_path, ks=(1, 10))


def test_a_row_from_another_subspace_is_found_by_its_own_vector(tmp_path):
    workload = make(3, Shape(rows=10_000), "l2", "new-subspace", 100)
    with load(workload, tmp_path / "index", embedded) as index:
        assert (index.search(workload.rows[10_000:], 1, mode="pq")[0][:, 0] == np.arange(10_000, 10_100)).all()


@pytest.mark.parametrize(("metric", "history"), [("l2", "grown"), ("cosine", "region-deleted"), ("ip", "sorted")])
def test_histories_of_writes(tmp_path, metric, history):
    assert_promise_holds(make(4, SMALL, metric, history), tmp_path, ks=(10,))


@pytest.mark.parametrize(
    ("seed", "mode", "k"), [(seed, *at) for at, seeds in FOUND_BY_THE_SWEEP.items() for seed in seeds]
)
def test_workloads_that_once_fell_short(tmp_path, seed, mode, k):
    cases = measure_seed(seed, tmp_path, embedded, ks=(k,), modes=(mode,))
    assert cases and not [case for case in cases if case.is_short]


@pytest.mark.parametrize(("seed", "queries", "mode", "k"), FOUND_WITH_MORE_QUERIES)
def test_workloads_of_an_exact_size_that_once_fell_short(tmp_path, seed, queries, mode, k):
    assert_promise_holds(generate(seed, queries).with_first_queries(600), tmp_path, ks=(k,), modes=(mode,))


@pytest.mark.parametrize(("seed", "kind", "k", "most"), [(1178, "unrelated", 10, 0.15)])
def test_a_known_shortfall_gets_no_worse(tmp_path, seed, kind, k, most):
    """`docs/guarantees.md` describes this case."""
    workload = only(generate(seed, 1500).with_first_queries(300), kind)
    with load(workload, tmp_path / "index", embedded) as index:
        assert max(case.target - case.recall for case in measure(workload, index, (k,), ("pq",))) < most


def test_on_a_server(tmp_path, serve):
    def deploy(path):
        return insitu.connect(f"{serve('--audit-share', 0, folder=path).url}/{path.name}")

    assert_promise_holds(make(5, SMALL, "cosine", "new-subspace", 100), tmp_path, deploy, ks=(10,))


@pytest.mark.parametrize(("metric", "history"), [("l2", "new-subspace"), ("cosine", "region-deleted")])
def test_on_three_shards(tmp_path, cluster, metric, history):
    def deploy(path):
        rig = cluster(shards=3, coordinators=1)
        rig.publish(path, "index", replicas=1)
        return rig.connect("index")

    assert_promise_holds(make(6, SMALL, metric, history, 100), tmp_path, deploy, ks=(10,))


def test_on_the_gpu(tmp_path, gpu):
    workload = make(7, SMALL, "l2", "new-subspace", 100, queries=60)
    assert_promise_holds(workload, tmp_path, lambda path: gpu.connect(path)[0], ks=(10,), modes=("pq",))
    assert gpu.ran() >= {"routing", "pruning"}

"""The manual's links, the examples, and the adapters for other suites. test_manual.py runs the manual's code."""

import json
import re
import runpy
import subprocess
import sys
import types

import faiss
import h5py
import numpy as np
import pytest
import yaml

import insitu
from harness import ROOT, clean_environment, clustered, run

BASE, QUERIES = clustered(4000), clustered(100, seed=1)


def nearest(base, queries):
    return ((queries[:, None].astype(float) - base) ** 2).sum(2).argsort(1)[:, :10]


def recall(found, truth):
    return np.mean([np.isin(ids, true).mean() for ids, true in zip(found, truth, strict=True)])


def example(name, *words):
    words = [sys.executable, ROOT / "examples" / name, *words]
    return subprocess.run(words, capture_output=True, text=True, env=clean_environment())


def adapter(monkeypatch, file, module, base):
    """The suite itself is not installed. All that an adapter takes from it is a base class."""
    monkeypatch.setitem(sys.modules, module, types.SimpleNamespace(**{base: object}))
    return runpy.run_path(str(ROOT / "bench/adapters" / file))["Insitu"]


def test_every_link_of_the_manual_leads_somewhere():
    for page in [ROOT / "README.md", ROOT / "bench/README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = (page.parent / (path or page.name)).read_text("utf-8", errors="replace")
            headings = re.findall(r"^#+ (.*)", target, re.MULTILINE)
            assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings], (page, anchor)


def test_completions_know_the_commands_and_flags(tmp_path):
    script = run("completions", "bash")
    words = "COMP_WORDS=(insitu search --fil); COMP_CWORD=2; _insitu insitu --fil search; echo ${COMPREPLY[@]}"
    assert subprocess.check_output(["bash"], input=f"{script}\n{words}", text=True) == "--filter\n"
    assert all("set-attributes" in run("completions", shell) for shell in ("zsh", "fish"))


@pytest.mark.parametrize("recipe", ["Flat", "IDMap,HNSW8", "IVF16,Flat", "IDMap2,IVF16,PQ8x4fs,RFlat", "IVF16,PQ8x4fs"])
def test_vectors_and_ids_move_out_of_faiss(tmp_path, recipe):
    old, ids = faiss.index_factory(16, recipe, faiss.METRIC_INNER_PRODUCT), np.arange(len(BASE))
    old.train(BASE)
    old.add(BASE) if recipe == "Flat" else old.add_with_ids(BASE, ids := 2**40 - 3 * ids)
    faiss.write_index(old, str(tmp_path / "old"))
    done = example("from_faiss.py", tmp_path / "old", tmp_path / "new")
    if recipe.endswith("fs"):
        assert done.returncode == 1 and "build from the originals" in done.stderr
    else:
        with insitu.open(tmp_path / "new") as index:
            assert (index.get(ids) == BASE).all() and index.info()["metric"] == "ip"


def test_semantic_search_finds_the_same_embedded_and_served():
    done = example("semantic_search.py", "recursively delete a directory tree")
    lines = done.stdout.splitlines()
    assert len(lines) == 8 and lines[1:4] == lines[5:] and "shutil.rmtree" in lines[1], done.stderr


def test_hybrid_search_finds_a_function_by_meaning_and_by_keyword():
    done = example("hybrid_search.py", "recursively delete a directory tree")
    lines = done.stdout.splitlines()
    assert len(lines) == 16 and all("shutil.rmtree" in best for best in lines[1::4]), done.stderr
    assert len({line.split()[1].split(".")[0] for line in lines[13:]}) == 3


@pytest.mark.parametrize("metric", ["euclidean", "angular"])
def test_the_ann_benchmarks_adapter(tmp_path, monkeypatch, metric):
    unit = BASE / np.linalg.norm(BASE, axis=1, keepdims=True)
    with h5py.File(tmp_path / "set.hdf5", "w") as file:
        file.attrs["distance"] = metric
        file.update(train=np.vstack([BASE, 0 * BASE[:1]]), test=QUERIES)
        file["neighbors"] = nearest(unit if metric == "angular" else file["train"][:], QUERIES)
    make = adapter(monkeypatch, "ann_benchmarks_module.py", "ann_benchmarks.algorithms.base.module", "BaseANN")
    with h5py.File(tmp_path / "set.hdf5") as file:
        engine = make(file.attrs["distance"], {"threads": 1})
        engine.fit(file["train"][:])
        for target in (0.9, 1):
            engine.set_query_arguments(target)
            engine.batch_query(file["test"][:], 10)
            for found in (engine.get_batch_results(), [engine.query(query, 10) for query in file["test"]]):
                assert recall(found, file["neighbors"]) >= target - 0.03
    engine.done()


def test_the_streaming_adapter(tmp_path, monkeypatch):
    file = tmp_path / "base.i8bin"
    file.write_bytes(np.array(BASE.shape, np.uint32).tobytes() + (BASE * 15).astype(np.int8).tobytes())
    data = np.memmap(file, np.int8, "r", 8, tuple(np.fromfile(file, np.uint32, 2)))
    engine = adapter(monkeypatch, "big_ann_streaming.py", "neurips23.streaming.base", "BaseStreamingANN")("euclidean")
    engine.setup("int8", len(data), data.shape[1])
    engine.set_query_arguments({"recall": 0.95})
    live, queries = np.zeros(len(data), bool), (QUERIES * 15).astype(np.int8)
    for operation, start, end in [
        ("insert", 0, 2500),
        ("delete", 0, 1200),
        ("insert", 2500, 4000),
        ("delete", 3000, 3900),
    ]:
        ids = np.arange(start, end, dtype=np.uint32)
        engine.insert(data[ids], ids) if operation == "insert" else engine.delete(ids)
        live[ids] = operation == "insert"
        engine.query(queries, 10)
        assert live[engine.get_results()].all()
        # Otherwise the recall would depend on how far the background compaction has come.
        engine.index.compact()
        engine.query(queries, 10)
        assert recall(engine.get_results(), np.flatnonzero(live)[nearest(data[live], queries)]) > 0.92
    engine.done()


def test_the_configuration_for_ann_benchmarks_drives_its_adapter(monkeypatch):
    (config,) = yaml.safe_load((ROOT / "bench/adapters/ann_benchmarks_config.yml").read_text())["float"]["any"]
    make = adapter(monkeypatch, "ann_benchmarks_module.py", "ann_benchmarks.algorithms.base.module", "BaseANN")
    assert (config["constructor"], config["base_args"]) == (make.__name__, ["@metric"])
    # The suite derives both names from the adapter's folder.
    assert (config["module"], config["docker_tag"]) == ("ann_benchmarks.algorithms.insitu", "ann-benchmarks-insitu")
    (group,) = config["run_groups"].values()
    engine, (targets,) = make("euclidean", group["args"]), group["query_args"]
    engine.fit(BASE)
    truth = nearest(BASE, QUERIES)
    for target in targets:
        engine.set_query_arguments(target)
        engine.batch_query(QUERIES, 10)
        assert recall(engine.get_batch_results(), truth) >= target - 0.03
    engine.done()


def test_the_configuration_for_the_streaming_track_drives_its_adapter(monkeypatch):
    config = yaml.safe_load((ROOT / "bench/adapters/big_ann_streaming_config.yaml").read_text())["any"]["insitu"]
    make = adapter(monkeypatch, "big_ann_streaming.py", "neurips23.streaming.base", "BaseStreamingANN")
    assert (config["constructor"], config["base-args"]) == (make.__name__, ["@metric"])
    assert (config["module"], config["docker-tag"]) == (
        "neurips23.streaming.insitu.insitu",
        "neurips23-streaming-insitu",
    )
    (group,) = config["run-groups"].values()
    engine = make("euclidean", *json.loads(group["args"]))
    engine.setup("float32", 200, BASE.shape[1])
    engine.insert(BASE[:200], np.arange(200, dtype=np.uint32))
    for arguments in json.loads(group["query-args"]):
        engine.set_query_arguments(arguments)
        engine.query(QUERIES, 10)
        assert recall(engine.get_results(), nearest(BASE[:200], QUERIES)) >= arguments["recall"]
    engine.done()

"""Runs the examples and public-API tests of the released commit, unchanged, against today's code.

They are read from git, so the checkout needs its history.
"""

import json
import os
import subprocess
import sys

import pytest

from harness import ROOT

RELEASE = "5a10149"
# All of the released Rust tests are compiled. These modules are not run, because they take minutes to measure recall
# and today's copies of them do that.
SLOW_RUST_MODULES = ["cases::", "growth::", "model::", "recall::"]
# These compare an index's folder with an exact list of files, which is not part of the API, and it now has `write.lock`
# too. Today's copies of them allow for that file.
LISTS_FILES = [
    "an_existing_index_is_replaced_only_on_request_and_only_by_a_whole_one",
    "a_signalled_or_killed_build_harms_nothing",
    "changing_attributes_rewrites_no_vector",
]
# This requires a recall under 0.99 at a target of 0.9, which was never promised. Today's copy counts the lists
# probed instead. The name also matches the test of writing to format 1, of which there is a copy too.
LIMITS_RECALL = ["released::format_1"]
# These expect values to be refused or left out that are now stored, since attributes may be any JSON. Today's copies
# expect the values.
REFUSES_JSON = [
    "test_a_bad_attribute_fails_its_whole_batch[{'a': {'b': 1}}]",
    "test_a_bad_attribute_fails_its_whole_batch[{'a': [1, 'b']}]",
    "test_a_bad_attribute_fails_its_whole_batch[{'a': [0.5]}]",
    "test_the_command_line_takes_columns_and_files_of_attributes",
]
LEAVES_OUT_STRUCTS = ["the_other_columns_of_parquet_are_attributes"]
REFUSES_LARGE_INTEGER = "(test_a_bad_filter_is_refused_by_its_place and signed)"
PYTHON_TESTS = [
    "test_module.py",
    "test_updates.py",
    "test_filters.py",
    "test_http.py",
    "test_grpc.py",
    "test_settings.py",
    "test_ecosystem.py",
]


def succeed(words, folder, **more_environment):
    environment = os.environ | {name: str(value) for name, value in more_environment.items()}
    done = subprocess.run(list(map(str, words)), cwd=folder, env=environment, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-6000:]
    return done.stdout


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    succeed(["git", "archive", "--output", folder / "tree.tar", RELEASE], ROOT)
    succeed(["tar", "-xf", "tree.tar"], folder)
    return folder


@pytest.fixture(scope="module")
def compile_rust(release):
    """Compiles a released source file against today's library. It reuses cargo's artifacts, and builds nothing twice."""
    words = ["cargo", "test", "--locked", "--no-run", "--test", "engine", "--message-format", "json"]
    artifacts = [line for line in map(json.loads, succeed(words, ROOT).splitlines()) if "filenames" in line]
    command = next(item["executable"] for item in artifacts if item["target"]["kind"] == ["bin"])
    package = json.loads(succeed(["cargo", "metadata", "--locked", "--format-version", 1], ROOT))["resolve"]
    root = next(node for node in package["nodes"] if node["id"] == package["root"])
    visible = {package["root"], *root["dependencies"]}
    # Where the build script has its own copy of a library, either copy will do for the tests.
    libraries = {
        item["target"]["name"]: item["filenames"][0]
        for item in artifacts
        if item["package_id"] in visible and item["target"]["kind"] == ["lib"]
    }
    flags = [f"--extern={name}={path}" for name, path in libraries.items()]
    flags += [f"-Ldependency={os.path.dirname(libraries['serde_json'])}", "--edition=2024", "-Copt-level=1"]

    def compile_rust(source, *more):
        output = release / f"{source.replace('/', '-')}.out"
        words = ["rustc", source, "-o", output, *flags, *more]
        succeed(words, release, CARGO_BIN_EXE_insitu=command, CARGO_MANIFEST_DIR=release)
        return output

    return compile_rust


def test_the_released_rust_example_runs(release, compile_rust):
    assert succeed([compile_rust("examples/quickstart.rs")], release)


def test_the_released_rust_tests_pass(release, compile_rust):
    names = SLOW_RUST_MODULES + LISTS_FILES + LIMITS_RECALL + LEAVES_OUT_STRUCTS
    skipped = [word for name in names for word in ("--skip", name)]
    printed = succeed([compile_rust("tests/engine/main.rs", "--test"), *skipped], release)
    assert "test updates::" in printed and "; 0 failed" in printed


def test_the_released_python_tests_and_examples_pass(release):
    files = [f"python/tests/{name}" for name in PYTHON_TESTS]
    options = ["--quiet", "--basetemp", "tmp", "-k"]
    options += [" and ".join(f"not {name}" for name in [*LISTS_FILES, REFUSES_LARGE_INTEGER])]
    options += [f"--deselect=python/tests/test_filters.py::{name}" for name in REFUSES_JSON]
    assert " passed" in succeed([sys.executable, "-m", "pytest", *options, *files], release)

"""The files in `cluster/`, and what the packages hold. The script is run. The files for containers are only checked."""

import json
import os
import re
import shlex
import subprocess

import kubernetes_validate
import yaml
from check_jsonschema.builtin_schemas import get_builtin_schema
from jsonschema import validate

import insitu
from etcd import ETCD
from harness import INSITU, ROOT, clean_environment, clustered, eventually, run

FOLDER = ROOT / "cluster"


def assert_known(words, variables):
    """That the command has these flags, and some command each of our variables."""
    text = run(*words[:2], "--help")
    assert all(f"{word} " in text or f"{word}\n" in text for word in words if word.startswith("--"))
    every = text + run("cluster", "coordinator", "--help")
    assert all(f"env: {name}" in re.sub(r"\s+", " ", every) for name in variables if name.startswith("INSITU_"))


def test_the_local_script_starts_a_cluster_and_searches_it(tmp_path):
    (tmp_path / "insitu").write_text(f'#!/bin/sh\nexec {shlex.join(INSITU)} "$@"\n')
    (tmp_path / "insitu").chmod(0o755)
    env = clean_environment({"INSITU": str(tmp_path / "insitu"), "ETCD": str(ETCD / "etcd")})
    done = subprocess.run([FOLDER / "local"], env=env, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and "slice 3" in done.stdout, done.stderr
    assert [json.loads(line)["ids"][0] for line in done.stdout.splitlines()[-3:]] == [0, 1, 2]


def test_the_compose_file():
    compose = yaml.safe_load((FOLDER / "compose.yaml").read_text())
    validate(compose, get_builtin_schema("vendor.compose-spec"))
    nodes = [service for service in compose["services"].values() if "build" in service]
    assert len(nodes) == 4
    for node in nodes:
        assert_known(node["command"].split(), node["environment"])


def test_the_kubernetes_manifests():
    documents = list(yaml.safe_load_all((FOLDER / "kubernetes.yaml").read_text()))
    for document in documents:
        kubernetes_validate.validate(document, kubernetes_validate.utils.latest_version(), strict=True)
    pods = [document["spec"]["template"]["spec"] for document in documents if "template" in document.get("spec", {})]
    assert len(pods) == 3
    for pod in pods:
        assert_known(pod["containers"][0]["args"], documents[0]["data"])


def test_the_dockerfile_copies_what_a_build_needs():
    text = (FOLDER / "Dockerfile").read_text()
    copied = {source for line in re.findall(r"^COPY (?!--)(.*)", text, re.MULTILINE) for source in line.split()[:-1]}
    assert copied == {"Cargo.toml", "Cargo.lock", "build.rs", "kernels", "proto", "python", "src"} and all(
        (ROOT / name).exists() for name in copied
    )
    version = re.search(r"FROM rust:([0-9.]+)", text)[1]
    assert f'rust-version = "{version}"' in (ROOT / "Cargo.toml").read_text()
    allowed = tuple(line[1:] for line in (FOLDER / "Dockerfile.dockerignore").read_text().split() if line[0] == "!")
    assert all(file.startswith(allowed) for file in embedded_files())


def embedded_files():
    """The files that the Rust source compiles in, relative to the repository."""
    files = {
        os.path.relpath(source.parent / name, ROOT)
        for source in ROOT.glob("src/**/*.rs")
        for name in re.findall(r'include_(?:str|bytes)!\("([^"]+)"', source.read_text("utf-8"))
    }
    assert "kernels/route.ptx" in files
    return files


def test_the_crate_holds_what_a_build_needs():
    """The source distribution takes its Rust files from the same list. scripts/package builds and runs both."""
    words = ["cargo", "package", "--list", "--offline", "--allow-dirty", "--package", "insitu"]
    listed = set(subprocess.check_output(words, cwd=ROOT, text=True).splitlines())
    sources = {str(file.relative_to(ROOT)) for file in [*ROOT.glob("src/**/*.rs"), *ROOT.glob("proto/**/*.proto")]}
    assert sources | embedded_files() | {"Cargo.lock", "LICENSE", "README.md", "build.rs"} <= listed
    assert not [file for file in listed if file.startswith(("bench/", "python/", ".venv/", "target/"))]


def test_the_alerts_and_the_dashboard_use_a_real_servers_metrics_and_labels(serve):
    server = serve("--audit-share", 1)
    index, vectors = insitu.Server(server.url).create("docs", 16), clustered(100)
    index.upsert(range(100), vectors)
    index.query({"nearest": vectors[0]})
    assert [server.call("GET", path)[0] for path in ("/healthz", "/readyz", "/metrics")] == [200] * 3
    # The audit's metrics appear once it has measured a query.
    eventually(lambda: index.search(vectors[:1], 10) and server.metric('insitu_observed_target{index="docs"}'))
    served = server.call("GET", "/metrics")[1]
    # Prometheus itself adds the metric `up`, and the labels `job` and `instance`.
    labels = {"up": {"job", "instance"}}
    for name, pairs in re.findall(r"^(\w+)(\{.*\})? ", served, re.MULTILINE):
        labels.setdefault(name, {"job", "instance"}).update(re.findall(r'(\w+)="', pairs))
    # An error's code is among the metrics only once it has occurred, so those are taken from the source.
    values = {"code": {"ok", *re.findall(r'^ +[A-Z]\w+ = "(\w+)",', (ROOT / "src/error.rs").read_text(), re.MULTILINE)}}
    values["call"] = set(re.findall(r'call="(\w+)"', served))

    (group,) = yaml.safe_load((FOLDER / "monitoring/alerts.yml").read_text())["groups"]
    dashboard = json.loads((FOLDER / "monitoring/dashboard.json").read_text())
    uses = [(rule["expr"], rule["annotations"]["summary"]) for rule in group["rules"]]
    uses += [(target["expr"], target["legendFormat"]) for panel in dashboard["panels"] for target in panel["targets"]]
    uses += [(variable["query"], "") for variable in dashboard["templating"]["list"] if variable["type"] == "query"]
    assert len(uses) > 25
    for expression, caption in uses:
        names = re.findall(r"\b(insitu_\w+|up\b)", expression)
        assert names and set(names) <= set(labels), expression
        matchers = re.findall(r'(\w+)(?:=~|!~|!=|=)"([^"]*)"', expression)
        used = {label for label, _ in matchers} | set(re.findall(r"(?:\$labels\.|\{\{)(\w+)", caption))
        used |= set(re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", expression))))
        assert used <= set().union(*(labels[name] for name in names)), expression
        assert all(set(value.split("|")) <= values[label] for label, value in matchers if label in values), expression

    documented = set(re.findall(r"`(insitu_[a-z_]+)`", (ROOT / "docs/operations.md").read_text("utf-8")))
    families = set(re.findall(r"^# TYPE (\w+)", served, re.MULTILINE))
    assert {name.removesuffix("_total") for name in documented} == families

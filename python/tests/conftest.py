import importlib
import itertools
import sys
from types import SimpleNamespace

import pytest
import trustme
from grpc_tools import protoc

import insitu
from harness import ROOT, Node, clustered
from rig import Rig


@pytest.fixture
def serve(tmp_path):
    """Starts servers on `tmp_path / "data"`, or on `folder`."""
    nodes, numbers = [], itertools.count()

    def start(*flags, folder=None, **options):
        words = ["serve", folder or tmp_path / "data", "--threads", 2, *flags]
        nodes.append(Node(words, tmp_path / f"server-{next(numbers)}.log", **options))
        return nodes[-1]

    yield start
    for node in nodes:
        node.kill()
        assert "panicked" not in node.log()


@pytest.fixture
def cluster(tmp_path):
    rigs = []

    def start(shards=0, coordinators=0, **options):
        rigs.append(rig := Rig(tmp_path, **options))
        for _ in range(shards):
            rig.add_shard()
        for _ in range(coordinators):
            rig.add_coordinator()
        return rig

    yield start
    for rig in rigs:
        rig.close()


@pytest.fixture(scope="module", params=["local", "remote", "cluster"])
def host(request, tmp_path_factory):
    """The folder that holds the indexes, or the node that serves them."""
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "local":
        yield folder
    elif request.param == "remote":
        yield (server := Node(["serve", folder / "data", "--threads", 2], folder / "server.log"))
        server.kill()
        assert "panicked" not in server.log()
    else:
        rig = Rig(folder)
        rig.add_shard()
        rig.add_shard()
        yield rig.add_coordinator("--replicas", 1)
        rig.close()


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """An index named `points` that no test changes. An exact search of many queries takes it a while."""
    folder = tmp_path_factory.mktemp("built") / "points"
    insitu.build(folder, clustered(60_000, 32)).close()
    return folder


@pytest.fixture(scope="session")
def stock(tmp_path_factory):
    """The messages and the stub that stock gRPC tools make of `proto/`."""
    out = tmp_path_factory.mktemp("stubs")
    words = [
        "protoc",
        f"-I{ROOT / 'proto/insitu/v1'}",
        f"--python_out={out}",
        f"--grpc_python_out={out}",
        "insitu.proto",
    ]
    assert protoc.main(words) == 0
    sys.path.append(str(out))
    return SimpleNamespace(
        **vars(importlib.import_module("insitu_pb2")), Stub=importlib.import_module("insitu_pb2_grpc").IndexesStub
    )


@pytest.fixture(scope="session")
def pem(tmp_path_factory):
    """An authority, a certificate of its for loopback, and a stranger's authority."""
    folder, authority = tmp_path_factory.mktemp("pem"), trustme.CA()
    files = SimpleNamespace(**{name: folder / f"{name}.pem" for name in ("ca", "cert", "key", "stranger")})
    issued = authority.issue_cert("127.0.0.1", "localhost")
    authority.cert_pem.write_to_path(files.ca)
    issued.cert_chain_pems[0].write_to_path(files.cert)
    issued.private_key_pem.write_to_path(files.key)
    trustme.CA().cert_pem.write_to_path(files.stranger)
    return files

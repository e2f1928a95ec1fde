"""Seeded random operations through Qdrant's client, with the client's own local mode as the oracle."""

import copy

import pytest
from qdrant_client import QdrantClient
from qdrant_client import models as m

from qdrant import LISTEN, NAMED, SPARSE, UNNAMED, Requests, connect

LAYOUTS = {
    "unnamed": (UNNAMED, None),
    "named": (NAMED, SPARSE),
    "both": ({"": UNNAMED, **NAMED}, SPARSE),
}


def plain(value):
    """A result as lists and dicts. gRPC cannot tell an empty payload or set of vectors from none."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, m.ScoredPoint | m.Record):
        return plain(
            value.model_dump(exclude={"version"}) | {"payload": value.payload or {}, "vector": value.vector or {}}
        )
    if hasattr(value, "model_dump"):
        return plain(dict(value))
    return {name: plain(item) for name, item in value.items()} if isinstance(value, dict) else value


def assert_close(ours, theirs, where):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys(), where
        for name in theirs:
            assert_close(ours[name], theirs[name], where)
    elif isinstance(theirs, list):
        assert len(ours) == len(theirs), where
        for pair in zip(ours, theirs, strict=True):
            assert_close(*pair, where)
    else:
        assert ours == (pytest.approx(theirs, rel=1e-4, abs=1e-5) if isinstance(theirs, float) else theirs), where
        assert type(ours) is type(theirs), where


def tie_free(points, key):
    """Points that tie under `key` may come in any order."""
    return [[key(point) for point in points], sorted(points, key=lambda point: (str(point.id), point.order_value or 0))]


class Pair:
    """One collection in the server and in the oracle."""

    def __init__(self, client, layout, seed):
        vectors, sparse = LAYOUTS[layout]
        self.clients, self.nonempty = [client, QdrantClient(":memory:")], 0
        self.requests = Requests(seed, [*(vectors if isinstance(vectors, dict) else [""]), *(sparse or [])])
        self.call("create_collection", vectors_config=vectors, sparse_vectors_config=sparse)
        self.call("upsert", points=self.requests.points(self.requests.ids))

    def call(self, method, **arguments):
        return [getattr(client, method)("c", **copy.deepcopy(arguments)) for client in self.clients]

    def agree(self, method, view=lambda result: result, **arguments):
        ours, theirs = self.call(method, **arguments)
        assert_close(plain(view(ours)), plain(view(theirs)), (method, arguments))
        return theirs

    def step(self):
        requests = self.requests
        stored, _ = self.clients[1].scroll("c", limit=100)
        method, arguments = requests.update([point.id for point in stored])
        self.call(method, **arguments)
        stored, _ = self.agree("scroll", limit=999_999_999, with_vectors=True)
        vectors = {p.id: p.vector if isinstance(p.vector, dict) else [""] for p in stored}
        having = {name: [id for id in vectors if name in vectors[id]] for name in requests.names}
        for _ in range(4):
            found = self.agree(
                "query_points", lambda r: tie_free(r.points, lambda p: p.score), **requests.query(having)
            )
            self.nonempty += bool(found.points)
            self.agree("count", count_filter=requests.filter())
        self.agree("retrieve", ids=requests.some(requests.ids, 6, 1), **requests.output())
        self.agree(
            "scroll",
            scroll_filter=requests.filter(),
            offset=requests.choice(requests.ids),
            limit=5,
            **requests.output(),
        )
        self.agree(
            "facet", key=requests.choice(["color", "tags", "items[].n"]), facet_filter=requests.maybe_filter(), limit=4
        )
        key, start = requests.choice([("x", 2.0), ("n", 1), ("items[].n", 2), ("at", requests.time())])
        order = m.OrderBy(
            key=key, direction=requests.choice(list(m.Direction)), start_from=requests.choice([None, start])
        )
        self.agree("scroll", lambda r: tie_free(r[0], lambda p: p.order_value), order_by=order, limit=200)
        self.agree("scroll", lambda r: [p.order_value for p in r[0]], order_by=order, limit=5)
        name = requests.choice(requests.names)
        search = {"using": name, "limit": 3, "with_payload": True}
        filter = requests.maybe_filter()
        self.agree(
            "query_batch_points",
            requests=[m.QueryRequest(query=requests.vector(name), filter=filter, **search) for _ in "abc"],
        )
        groups = {"group_by": requests.choice(["color", "meta.n"]), "group_size": 2, "query_filter": filter}
        self.agree("query_points_groups", query=requests.vector(name), **groups, **search)

    def run(self, steps):
        for _ in range(steps):
            self.step()
        assert self.nonempty > 2 * steps


@pytest.mark.parametrize("grpc", [False, True], ids=["rest", "grpc"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_random_operations_agree_with_local_mode(serve, layout, grpc):
    node = serve(*LISTEN)
    pair = Pair(connect(node, grpc), layout, f"{layout}{grpc}")
    pair.run(10)
    assert node.call("POST", "/v1/indexes/c/compact")[0] == 200
    pair.run(10)


def test_a_cluster_agrees_with_local_mode_through_either_coordinator(cluster):
    rig = cluster(shards=2)
    first, second = (rig.add_coordinator(*LISTEN) for _ in "ab")
    pair = Pair(connect(first), "both", "cluster")
    pair.run(10)
    pair.clients[0].update_collection_aliases(
        [m.CreateAliasOperation(create_alias={"collection_name": "c", "alias_name": "a"})]
    )
    pair.clients[0] = connect(second, grpc=True)
    assert pair.clients[0].count("a") == pair.clients[1].count("c")
    pair.run(4)

"""Sends a server mutations of good requests for records, over HTTP and gRPC. Only an answer or a refusal may come of them.

FUZZ_SECONDS sets how long each protocol is tried, and FUZZ_SEED where it starts.
"""

import collections
import json
import os
import random
import time

import numpy as np

from test_fuzz import mutated
from test_grpc import channel_to, outcome, packed
from test_records_http import FIELDS, UPSERT

DOCS = "/v1/indexes/docs"
TREE = {
    "fuse": "rrf",
    "rrf_k": 60,
    "weights": [1, 0.5, 2],
    "group_by": "doc",
    "group_size": 2,
    "with_vectors": True,
    "from": [
        {"nearest": [1, 0.5], "k": 3, "offset": 1, "diversity": 0.5, "candidates": 4, "recall": 0.9},
        {"sparse": {"indices": [3, 17], "values": [0.5, 1.2]}, "field": "splade", "min_score": 0.1},
        {"nearest": [1, 2, 3], "field": "image", "from": {"text": "layers é", "field": "body"}},
    ],
    "filter": {"year": {"$gte": 2020}},
}
BODIES = [
    ("query", TREE | {"timeout_ms": 60_000, "string_ids": True}),
    ("query", [*TREE["from"], {"fuse": "dbsf", "from": TREE["from"][:2]}]),
    ("upsert", UPSERT),
    ("update-attributes", {"ids": ["7", "007"], "patches": [{"year": None, "a": {"b": [1.5]}}, {"body": "x"}]}),
    ("scan", {"order_by": "year", "descending": True, "start_value": 2022, "limit": 2, "with_vectors": True}),
    ("scan", {"ids": ["7", "doc#1"], "start_id": "007", "filter": {"doc": "a"}}),
    ("facets", {"attribute": "author.name", "filter": {"doc": "a"}, "limit": 5}),
    ("add-field", {"name": "image", "spec": FIELDS["image"]}),
]
ODD_VALUES = [None, True, 0, -1, 1.5, 1e39, 16_384, 2**32, 2**64 - 1, "", "body", "a.b", [], [[]], [0], {}, {"a": 1}]


def with_odd_value(rng, value):
    """A copy of a JSON value with one part replaced. Unlike a change of its text, that always leaves valid JSON."""
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return rng.choice(ODD_VALUES)
    copy, key = value.copy(), rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    copy[key] = with_odd_value(rng, value[key])
    return copy


def fuzz(attempt):
    """Counts the outcomes of many calls of `attempt`."""
    rng, outcomes = random.Random(int(os.environ.get("FUZZ_SEED", "0"))), collections.Counter()
    until = time.monotonic() + float(os.environ.get("FUZZ_SECONDS", "0"))
    while outcomes.total() < 800 or time.monotonic() < until:
        outcomes[attempt(rng)] += 1
    return outcomes


def start(serve):
    server = serve()
    assert server.call("PUT", DOCS, {"dim": 2, "id_type": "str", "fields": FIELDS})[0] == 200
    assert server.call("POST", f"{DOCS}/upsert", UPSERT)[0] == 200
    return server


def test_bad_http_bodies_are_only_ever_refused(serve):
    server = start(serve)
    cursor = server.call("POST", f"{DOCS}/scan", {"order_by": "year", "limit": 1})[1]["next"]
    bodies = [*BODIES, ("scan", {"order_by": "year", "after": cursor})]
    assert {server.call("POST", f"{DOCS}/{route}", json.dumps(body))[0] for route, body in bodies} == {200}

    def attempt(rng):
        route, body = rng.choice(bodies)
        text = mutated(rng, json.dumps(body).encode()) if rng.random() < 0.4 else json.dumps(with_odd_value(rng, body))
        status, answer = server.call("POST", f"{DOCS}/{route}", text)
        assert status in (200, 400, 404, 409, 413, 504), (route, text, answer)
        return status

    outcomes = fuzz(attempt)
    assert outcomes[200] and outcomes[400]


def test_bad_grpc_messages_are_only_ever_refused(serve, stock):
    channel = channel_to(start(serve))
    fields = {
        "image": stock.FieldColumn(dense=packed(stock, np.ones((1, 3), "f4")), rows=[1]),
        "splade": stock.FieldColumn(sparse=stock.SparseVectors(counts=[1, 2], indices=[3, 3, 9], values=[1, 2, 3])),
    }
    vectors, query = packed(stock, np.ones((2, 2), "f4")), [json.dumps(TREE), '{"nearest": 0}']
    messages = {
        "Indexes/Upsert": stock.UpsertRequest(index="docs", string_ids=["7", "8"], vectors=vectors, fields=fields),
        "Records/Query": stock.QueryRequest(index="docs", queries=query, vectors=[stock.DenseVector(values=[1, 2])]),
        "Records/Scan": stock.ScanRequest(
            index="docs", order_by="year", start_value="2020", limit=2, with_vectors=True
        ),
        "Records/Facets": stock.FacetsRequest(index="docs", attribute="doc", filter='{"year": 2021}', limit=3),
    }

    def attempt(rng):
        method = rng.choice(list(messages))
        message = mutated(rng, messages[method].SerializeToString(), same_size=rng.random() < 0.8)
        call = channel.unary_unary(f"/insitu.v1.{method}").future(message)
        # The gRPC library refuses a message that is not protobuf, and gives no code of ours.
        code = outcome(call)[1] or ("ok" if call.exception() is None else "not decoded")
        assert code != "not decoded" or "decode" in call.details(), (message, call.details())
        assert code in ("ok", "not decoded", "invalid_argument", "not_found", "too_large"), (message, call.details())
        return code

    outcomes = fuzz(attempt)
    assert outcomes["ok"] and outcomes["invalid_argument"]

"""Many tenants: as a selective filter on one index, and as many indexes of one server."""

import os
import random
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import insitu
from harness import clustered, eventually, run
from test_filters import LONG, matches

ROWS, TENANTS = 16_000, 600


def some_row(rng):
    tenant = rng.randrange(TENANTS)
    row = {
        "tenant": tenant,
        "path": f"{LONG}/{tenant}",
        "color": rng.choice(["red", "green", "blue"]),
        "price": rng.random(),
        "groups": rng.sample(range(TENANTS), 2),
    }
    return {name: value for name, value in row.items() if rng.random() < 0.95}


def selective_filters(rng):
    """Each kind of selective condition, alone and beside broad ones of each kind that is tested in its own way."""
    tenant = rng.randrange(TENANTS - 1)
    narrow = [
        {"tenant": tenant},
        {"tenant": {"$in": [tenant, tenant + 1]}},
        {"tenant": {"$gte": tenant, "$lte": tenant + 1}},
        {"groups": tenant},
        {"groups": {"$lte": 0, "$gte": TENANTS // 2}},
        {"$or": [{"tenant": tenant}, {"groups": tenant}]},
        {"$id": {"$in": rng.sample(range(ROWS + 2000), 60)}},
        {"$id": {"$gte": ROWS - 20, "$lt": ROWS + 40}},
    ]
    broad = [
        {},
        {"color": "red"},
        {"color": {"$ne": "red"}},
        {"price": {"$lt": 0.8}},
        {"price": {"$lt": 0.02}},
        {"path": {"$gte": f"{LONG}/5"}},
        {"$or": [{"color": "blue"}, {"$id": {"$lt": ROWS // 2}}]},
        {"price": {"$exists": False}},
    ]
    return [{"$and": [rng.choice(broad), clause]} for clause in narrow] + [{"path": f"{LONG}/{tenant}"}]


def test_selective_filters_agree_with_a_plain_evaluator_while_writes_arrive(tmp_path):
    rng, points = random.Random(3), clustered(ROWS + 2000, 8)
    model = {id: some_row(rng) for id in range(ROWS)}
    index = insitu.build(tmp_path / "x", points[:ROWS], attributes=model.values())
    standing, found_any = selective_filters(rng)[:3], 0
    # The sizes leave the indexed runs of recent writes in several shapes, with and without a remainder.
    for turn, size in enumerate([5, 27, 700, 1, 1100, 64]):
        for clause in standing + selective_filters(rng):
            expected = np.array([id for id, row in model.items() if matches(id, row, clause)], int)
            nearest = expected[((points[expected] - points[turn]) ** 2).sum(axis=1).argsort()[:10]].tolist()
            # A filter's first search reads its rows in place, and the second copies them.
            for _ in range(2):
                ids = index.search(points[turn], filter=clause, recall=1)[0][0]
                assert ids[ids >= 0].tolist() == nearest, clause
            probed = index.search(points[turn], filter=clause, mode="pq", probes=10**6, rerank=10**4)[0][0]
            assert probed[probed >= 0].tolist() == nearest and index.count(clause) == len(expected), clause
            found_any += bool(nearest)
        ids, rows = rng.choices(range(ROWS - 500, ROWS + 2000), k=size), [some_row(rng) for _ in range(size)]
        if turn % 2:
            index.set_attributes(ids := rng.choices(list(model), k=size), rows)
        else:
            index.upsert(ids, points[ids], rows)
        model.update(zip(ids, rows, strict=True))
        index.upsert([ROWS + turn], points[[ROWS + turn]])
        model[ROWS + turn] = {}
        tenant = rng.randrange(TENANTS)
        gone = [model.pop(id) for id in list(model) if model[id].get("tenant") == tenant]
        assert index.delete(filter={"tenant": tenant}) == len(gone)
    assert found_any > 40 and index.info()["generation"] == 1


def test_attribute_indexes_are_the_same_on_any_number_of_threads(tmp_path):
    rng, points = random.Random(4), clustered(5000, 8)
    rows = [some_row(rng) | {f"rare-{rng.randrange(300)}": 1} for _ in points]
    insitu.build(tmp_path / "one", points, attributes=rows, threads=1).close()
    insitu.build(tmp_path / "many", points, attributes=rows, threads=5).close()
    assert (tmp_path / "one/attributes-1-0").read_bytes() == (tmp_path / "many/attributes-1-0").read_bytes()


def open_files(server):
    return len(os.listdir(f"/proc/{server.child.pid}/fd"))


def test_a_server_keeps_few_of_its_indexes_open_and_loses_no_write(tmp_path, serve):
    server, names = serve("--max-open-indexes", 3), [f"tenant-{number}" for number in range(40)]

    def post(name, route, **body):
        status, answer = server.call("POST", f"/v1/indexes/{name}/{route}", body)
        assert status == 200, answer
        return answer

    def reported():
        return set(re.findall(r'^insitu_vectors\{index="(.*)"\}', server.call("GET", "/metrics")[1], re.MULTILINE))

    for name in names[:3]:
        server.call("PUT", f"/v1/indexes/{name}", {"dim": 1})
    files = open_files(server)
    for name in names[3:]:
        server.call("PUT", f"/v1/indexes/{name}", {"dim": 1})

    def write_to_all(id):
        for name in random.Random(id).sample(names, len(names)):
            post(name, "upsert", ids=[id], vectors=[[id]])
            assert post(name, "search", queries=[[id]], k=1)["results"][0]["ids"] == [id]

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(write_to_all, range(6)))
    assert [post(name, "count")["count"] for name in names] == [6] * len(names)
    # An index may stay open while the audit uses it.
    eventually(lambda: post(random.choice(names), "count") and open_files(server) <= files + 2 and len(reported()) == 3)
    assert reported() == reported() and server.call("GET", "/v1/indexes")[1]["indexes"] == sorted(names)

    closed = next(name for name in names if name not in reported())
    with insitu.open(tmp_path / "data" / closed) as index:
        index.upsert([6], [[6.0]])
    assert post(closed, "count")["count"] == 7
    with pytest.raises(ValueError, match="another writer"), insitu.open(tmp_path / "data" / closed) as index:
        index.upsert([7], [[7.0]])

    server.kill()
    server.start()
    assert len(reported()) == 3 and sum(post(name, "count")["count"] for name in names) == 6 * len(names) + 1
    assert "from 1 to" in run("serve", tmp_path / "data", "--max-open-indexes", 0, code=1)

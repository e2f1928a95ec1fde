"""Qdrant's own client, pointed at a server on loopback, and seeded random requests for it."""

import contextlib
import http.client
import json
import random
import uuid
from datetime import UTC, datetime, timedelta

from qdrant_client import QdrantClient
from qdrant_client import models as m

LISTEN = ("--qdrant-listen", "127.0.0.1:0")
DIMS = {"": 6, "dot": 5, "euclid": 4}
UNNAMED = m.VectorParams(size=DIMS[""], distance=m.Distance.COSINE)
NAMED = {
    "dot": m.VectorParams(size=DIMS["dot"], distance=m.Distance.DOT),
    "euclid": m.VectorParams(size=DIMS["euclid"], distance=m.Distance.EUCLID),
}
SPARSE = {"sparse": m.SparseVectorParams(), "idf": m.SparseVectorParams(modifier=m.Modifier.IDF)}
WORDS = ["red", "Green", "blue", "deep sea", "sea-green", "Red sea"]
KEYS = ["color", "n", "x", "flag", "tags", "any", "at", "meta.n", "meta.color", "items[].n", "items[0].color", '"a.b"']
EPOCH = datetime(2024, 1, 1, tzinfo=UTC)


def port_of(node):
    return int(node.await_log(r"Qdrant's API at https?://[\d.]+:(\d+)")[1])


def connect(node, grpc=False, **options):
    port = port_of(node)
    return QdrantClient(host="127.0.0.1", port=port, grpc_port=port, prefer_grpc=grpc, timeout=60, **options)


def rest(node, method, path, body=None, headers=None):
    """The status and the body of a REST call, as JSON if it is that."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port_of(node), timeout=60)) as connection:
        connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body, headers or {})
        response = connection.getresponse()
        text = response.read().decode()
        return response.status, json.loads(text) if "json" in response.getheader("content-type", "") else text


class Requests(random.Random):
    """Makes points, filters and queries for a collection with the vectors `names`."""

    def __init__(self, seed, names):
        super().__init__(seed)
        self.names = names
        self.ids = [*range(25), 2**40, 2**64 - 1, *(str(uuid.UUID(int=self.getrandbits(128))) for _ in range(25))]

    def some(self, items, most, least=0):
        return self.sample(items, self.randint(least, min(most, len(items))))

    def vector(self, name):
        if name in DIMS:
            return [self.gauss() for _ in range(DIMS[name])]
        indices = self.some(range(12), 5, 1)
        return m.SparseVector(indices=indices, values=[self.uniform(0.1, 2) for _ in indices])

    def vectors(self):
        names = [name for name in self.names if self.random() < 0.85] or self.names[:1]
        return {name: self.vector(name) for name in names}

    def time(self):
        return EPOCH + timedelta(hours=self.randrange(200))

    def place(self):
        return {"lat": self.uniform(-20, 20), "lon": self.uniform(-20, 20)}

    def item(self):
        return {"n": self.randrange(4), "color": self.choice(WORDS)}

    def payload(self):
        members = {
            **self.item(),
            "x": self.uniform(0, 4),
            "flag": self.random() < 0.5,
            "tags": self.some(WORDS, 3),
            "any": self.choice([None, [], 1, 1.0, True, "red", [1, None], [2, "blue"], {"n": 1}, [[1]]]),
            "at": self.time().strftime(
                self.choice(["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+03:00"])
            ),
            "meta": self.item(),
            "items": [self.item() for _ in range(self.randrange(3))],
            "place": self.choice([self.place(), [self.place(), self.place()]]),
            "a.b": self.randrange(4),
        }
        return {name: value for name, value in members.items() if self.random() < 0.8}

    def points(self, ids):
        return [m.PointStruct(id=id, vector=self.vectors(), payload=self.payload()) for id in ids]

    def bounds(self, value):
        return {name: value() for name in self.some(["lt", "lte", "gt", "gte"], 2, 1)}

    def match(self):
        values = self.choice([self.some(WORDS, 3, 1), self.some(range(4), 2, 1)])
        text = self.choice(["sea", "RED sea", "green blue", "sea green"])
        return self.choice(
            [
                m.MatchValue(value=self.choice([*values, True])),
                m.MatchAny(any=values),
                m.MatchExcept(**{"except": values}),
                m.MatchText(text=text),
                m.MatchTextAny(text_any=text),
                m.MatchPhrase(phrase=text),
                m.MatchPrefix(prefix="sea"),
            ]
        )

    def condition(self, depth, keys=KEYS):
        key, corner = self.choice(keys), self.place()
        ring = [self.place() for _ in range(3)]
        box = {"top_left": corner, "bottom_right": {"lat": corner["lat"] - 20, "lon": corner["lon"] + 20}}
        makers = [
            *[lambda: m.FieldCondition(key=key, match=self.match())] * 4,
            lambda: m.FieldCondition(key=key, range=m.Range(**self.bounds(lambda: self.randrange(4)))),
            lambda: m.FieldCondition(key="at", range=m.DatetimeRange(**self.bounds(self.time))),
            lambda: m.FieldCondition(key=key, values_count=self.bounds(lambda: self.randrange(3))),
            lambda: m.FieldCondition(key="place", geo_radius={"center": corner, "radius": 2e6}),
            lambda: m.FieldCondition(key="place", geo_bounding_box=box),
            lambda: m.FieldCondition(key="place", geo_polygon={"exterior": {"points": [*ring, ring[0]]}}),
            lambda: m.IsEmptyCondition(is_empty={"key": key}),
            lambda: m.IsNullCondition(is_null={"key": key}),
            lambda: m.HasIdCondition(has_id=self.some(self.ids, 30)),
            lambda: m.HasVectorCondition(has_vector=self.choice(self.names)),
        ]
        if depth:
            makers.append(lambda: self.filter(depth - 1, keys))
            makers.append(lambda: m.NestedCondition(nested={"key": "items", "filter": self.filter(0, ["n", "color"])}))
        return self.choice(makers)()

    def filter(self, depth=2, keys=KEYS):
        def conditions(most):
            return [self.condition(depth, keys) for _ in range(self.randint(1, most))]

        clauses = {
            "must": lambda: conditions(1),
            "must_not": lambda: conditions(2),
            "should": lambda: conditions(3),
            "min_should": lambda: m.MinShould(conditions=conditions(4), min_count=self.randint(1, 2)),
        }
        return m.Filter(**{name: clauses[name]() for name in self.some(list(clauses), 2, 1)})

    def maybe_filter(self):
        return self.filter() if self.random() < 0.5 else None

    def output(self):
        keys = self.some(["color", "meta.n", "items[].color", "tags", "meta"], 3, 1)
        return {
            "with_payload": self.choice([True, keys, m.PayloadSelectorExclude(exclude=keys)]),
            "with_vectors": self.choice([False, True, self.some(self.names, 2, 1)]),
        }

    def update(self, stored):
        """The name of a client's method and its arguments. `stored` has the ids of the points that exist."""
        ids = self.some(stored, 4, 1)
        selector = self.choice([ids, self.filter()])
        members = dict(self.some(sorted(self.payload().items()), 2, 1))
        points = self.points(self.some(self.ids, 12, 1))
        vectors = [m.PointVectors(id=id, vector=self.vectors()) for id in ids]
        batch = [
            m.UpsertOperation(upsert=m.PointsList(points=points)),
            m.SetPayloadOperation(set_payload=m.SetPayload(payload=members, points=[points[0].id])),
            m.DeleteOperation(delete=m.PointIdsList(points=ids[:1])),
        ]
        key = self.choice([None, None, "meta", "items[]", "items[0]", "new.inner"])
        mode = self.choice(list(m.UpdateMode))
        return self.choice(
            [
                ("upsert", {"points": points}),
                ("upsert", {"points": points, "update_filter": self.maybe_filter(), "update_mode": mode}),
                (
                    "delete",
                    {
                        "points_selector": self.choice(
                            [ids, m.Filter(must=[m.HasIdCondition(has_id=ids), self.filter()])]
                        )
                    },
                ),
                ("set_payload", {"payload": members, "points": selector, "key": key}),
                ("overwrite_payload", {"payload": self.payload(), "points": selector}),
                (
                    "delete_payload",
                    {"keys": self.some(["color", "meta.n", "items[].n", "tags[]"], 2, 1), "points": selector},
                ),
                ("clear_payload", {"points_selector": ids}),
                ("update_vectors", {"points": vectors, "update_filter": self.maybe_filter()}),
                ("delete_vectors", {"vectors": self.some(self.names, 1, 1), "points": ids}),
                ("batch_update_points", {"update_operations": batch}),
            ]
        )

    def prefetch(self, names):
        name = self.choice(names)
        # Local mode joins the `should` of a prefetch with that of its query, and the server applies both.
        filter = m.Filter(must=self.maybe_filter())
        return m.Prefetch(query=self.vector(name), using=name, filter=filter, limit=self.randint(2, 15))

    def query(self, having):
        """The arguments of a query. `having` has the ids of the points that have each vector."""
        name = self.choice(self.names)
        examples = [*self.some(having[name], 2), self.vector(name)]
        nearest = {"query": self.vector(name), "using": name, "limit": self.randint(1, 12)}
        # Fused scores tie, so all are compared.
        fused = {"prefetch": [self.prefetch(self.names) for _ in "ab"], "limit": 30}
        recommend = m.RecommendInput(positive=examples, negative=[self.vector(name) for _ in range(self.randrange(2))])
        mmr = m.NearestQuery(nearest=self.vector(name), mmr=m.Mmr(diversity=self.random(), candidates_limit=15))
        kind = self.choice(
            [
                nearest | {"offset": self.randrange(4)},
                nearest | {"score_threshold": self.uniform(0, 2)},
                nearest | {"query": examples[0]},
                nearest | {"query": m.RecommendQuery(recommend=recommend)},
                nearest | {"prefetch": [self.prefetch(self.names), self.prefetch(self.names)]},
                nearest | {"prefetch": m.Prefetch(filter=m.Filter(must=self.filter()), limit=20)},
                nearest | {"query": mmr},
                fused | {"query": m.FusionQuery(fusion=self.choice(list(m.Fusion)))},
                fused | {"query": m.RrfQuery(rrf=m.Rrf(k=self.randint(1, 60), weights=[1, self.uniform(0.5, 3)]))},
                {"limit": 7, "offset": self.randrange(4)},
            ]
        )
        return kind | self.output() | {"query_filter": self.maybe_filter()}

"""Plays random writes of every kind against the three engines, and compares every kind of read with `reference.py`.

Vectors are small integers, so that every dense and sparse score is exact and has many ties.
"""

import os
import random
import uuid
from collections import Counter

import numpy as np
import pytest

import insitu
from harness import Node, clustered, create
from reference import Reference, patched, values_at

ROUNDS = int(os.environ.get("MODEL_ROUNDS", "14"))
DIMS = {None: 6, "image": 4, "late": 3}
FIELDS = {
    "image": {"type": "dense", "dim": 4, "metric": "ip"},
    "terms": {"type": "sparse"},
    "body": {"type": "text"},
}
LATE_FIELDS = {"late": {"type": "dense", "dim": 3}, "title": {"type": "text"}}
WORDS = [f"w{number}" for number in range(25)]


class Player:
    def __init__(self, index, id_type, seed):
        self.index, self.model, self.random, self.fields = index, Reference(), random.Random(seed), dict(FIELDS)
        self.ids = list(range(900))
        if id_type == "str":
            self.ids = [f"{n}" if n % 3 else f"0{n}é" for n in range(450)]
            self.ids += [str(uuid.UUID(int=self.random.getrandbits(128))) for _ in range(450)]

    def vector(self, field):
        return [self.random.randint(-9, 9) for _ in range(DIMS[field])]

    def sparse(self):
        return {
            at: self.random.choice([-2, 1, 2, 5]) for at in self.random.sample(range(30), self.random.randint(1, 5))
        }

    def text(self):
        return " ".join(self.random.choices(WORDS, range(25, 0, -1), k=self.random.randint(1, 8)))

    def attributes(self):
        options = {
            # One group has half of the records.
            "doc": self.random.choice([0, self.random.randrange(40)]),
            "tags": self.random.sample("abcdefgh", self.random.randint(0, 3)),
            "meta": {"rank": self.random.randrange(50), "by": [{"name": self.random.choice("xyz")}]},
            "body": self.text(),
            "title": self.text(),
        }
        return {key: value for key, value in options.items() if self.random.random() < 0.85}

    def condition(self):
        return self.random.choice(
            [
                {"meta.rank": {"$gte": self.random.randrange(50)}},
                {"doc": {"$in": [self.random.randrange(1, 40)]}},
                {"meta.by.name": {"$in": ["x"]}, "$not": {"tags": {"$in": ["a", "b"]}}},
                {"body": {"$text": " ".join(self.random.sample(WORDS[:6], 2))}},
                {"$has": self.random.choice(["image", "terms"])},
                {"$id": {"$in": self.random.sample(self.ids, 40)}},
                {"$id": {"$gte": self.random.choice(self.ids)}},
            ]
        )

    def existing(self, count):
        return self.random.sample(sorted(self.model.records), min(count, len(self.model.records)))

    def upsert(self, count):
        ids = self.random.choices(self.ids, k=count)
        vectors, attributes = [self.vector(None) for _ in ids], [self.attributes() for _ in ids]
        makers = {name: lambda name=name: self.vector(name) for name in self.fields if name in DIMS}
        makers["terms"] = self.sparse
        fields = {name: [make() if self.random.random() < 0.8 else None for _ in ids] for name, make in makers.items()}
        self.index.upsert(ids, np.array(vectors, np.float32), attributes, fields=fields)
        for row, id in enumerate(ids):
            self.model.upsert(id, vectors[row], attributes[row], {name: rows[row] for name, rows in fields.items()})

    def write(self):
        records, kind = self.model.records, self.random.randrange(6)
        if kind < 2:
            self.upsert(self.random.choice([1, 30, 200]))
        elif kind == 2:
            ids = self.existing(20) * 2
            patches = [self.attributes() | {self.random.choice(["body", "doc"]): None} for _ in ids]
            self.index.update_attributes(ids, patches)
            for id, patch in zip(ids, patches, strict=True):
                records[id]["attributes"] = patched(records[id]["attributes"], patch)
        elif kind == 3:
            rows = {id: self.attributes() for id in self.existing(15)}
            self.index.set_attributes(list(rows), list(rows.values()))
            for id, row in rows.items():
                records[id]["attributes"] = row
        elif kind == 4:
            ids = self.random.choices(self.ids, k=25)
            assert self.index.delete(ids) == sum(records.pop(id, None) is not None for id in set(ids))
        else:
            condition = {"$and": [self.condition(), {"meta.rank": {"$gte": 40}}]}
            ids = self.model.matching(condition)
            assert self.index.delete(filter=condition) == len(ids)
            for id in ids:
                del records[id]

    def leaf(self, **more):
        field = self.random.choice([None, "terms", *(name for name in self.fields if name in DIMS)])
        if field == "terms":
            vector = self.sparse()
            tree = {"sparse": {"indices": list(vector), "values": list(vector.values())}, "field": field}
        else:
            tree = {"nearest": self.vector(field), "field": field, "recall": 1}
        return tree | {"k": self.random.randint(1, 20), "filter": self.random.choice([None, self.condition()])} | more

    def check_queries(self):
        inputs = {"from": [self.leaf(), self.leaf()]}
        field = self.random.choice([None, "image"])
        exact = [
            self.leaf(offset=self.random.randrange(3)),
            self.leaf(**inputs),
            {"fuse": "rrf", "filter": self.condition(), **inputs},
            {"fuse": "rrf", "k": 4, "group_by": "tags", "group_size": 2, **inputs},
            self.leaf(group_by=self.random.choice(["doc", "tags", "meta.rank"]), group_size=3),
            {"nearest": self.vector(field), "field": field, "recall": 1, "diversity": 0.5, "candidates": 30},
        ]
        for tree, hits in zip(exact, self.index.query(exact), strict=True):
            assert [(hit["id"], hit["score"], hit.get("group")) for hit in hits] == self.model.query(tree), tree
            assert all(hit["attributes"] == self.model.records[hit["id"]]["attributes"] for hit in hits)
        # Rounding decides the order of nearly equal scores here.
        text = {"text": self.text(), "field": self.random.choice(["body", *({"title"} & set(self.fields))])}
        for tree in [text, text | {"filter": self.condition()}, text | inputs, {"fuse": "dbsf", **inputs}]:
            hits, scores = self.index.query(tree), self.model.all_scores(tree)
            best = [score for _, score, _ in self.model.query(tree)]
            assert [hit["score"] for hit in hits] == pytest.approx(best, rel=1e-4), tree
            assert [scores[hit["id"]] for hit in hits] == pytest.approx(best, rel=1e-4), tree

    def check_records(self):
        records, condition = self.model.records, self.condition()
        listed = list(self.index.scan(with_vectors=True, page_size=170))
        assert [record["id"] for record in listed] == sorted(records)
        for record in listed:
            stored, fields = records[record["id"]], record.get("fields", {})
            assert (record["attributes"], list(record["vector"])) == (stored["attributes"], stored[None])
            assert set(fields) == {name for name in self.fields if stored.get(name) is not None}
            for name, value in fields.items():
                found = dict(zip(value["indices"], value["values"], strict=True)) if name == "terms" else list(value)
                assert found == stored[name]
        ids = self.model.matching(condition)
        assert [record["id"] for record in self.index.scan(condition, page_size=50)] == ids
        assert self.index.count(condition) == len(ids)
        ranks = {id: rank for id in ids for rank in values_at(records[id]["attributes"], "meta.rank")}
        ordered = self.index.scan(condition, order_by="meta.rank", descending=True, page_size=60)
        assert [record["id"] for record in ordered] == sorted(ranks, key=lambda id: (-ranks[id], id))
        counts = Counter(tag for id in ids for tag in values_at(records[id]["attributes"], "tags"))
        facets = [(facet["value"], facet["count"]) for facet in self.index.facets("tags", condition, limit=5)]
        assert facets == sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))[:5]
        some = self.existing(5)
        assert self.index.get(some).tolist() == [records[id][None] for id in some]


@pytest.mark.parametrize("id_type", ["int", "str"])
def test_every_read_agrees_with_the_reference(host, id_type, tmp_path):
    player = Player(create(host, DIMS[None], id_type=id_type, fields=FIELDS), id_type, seed=len(id_type + str(ROUNDS)))
    player.upsert(800)
    for number in range(ROUNDS):
        player.write()
        player.write()
        if number == ROUNDS // 2:
            for name, spec in LATE_FIELDS.items():
                player.index.add_field(name, spec)
            player.fields |= LATE_FIELDS
        elif number % 4 == 1:
            player.index.compact()
        elif number % 4 == 2 and not isinstance(host, Node):
            # The backup has the uncompacted writes in its log, so this replays them too.
            player.index.backup(tmp_path / str(number))
            player.index.close()
            player.index = insitu.open(tmp_path / str(number))
            player.index.verify()
        player.check_queries()
        player.check_records()
    player.index.close()


def test_grouping_finds_k_groups_behind_one_that_fills_thousands_of_places(host):
    rows = clustered(5040, 4)
    rows[:5000] *= 0.001
    rows[5000:] += 50
    with create(host, 4) as index:
        index.upsert(range(5040), rows, [{"doc": max(0, (row - 4998) // 2)} for row in range(5040)])
        index.compact()
        hits = index.query({"nearest": [0] * 4, "k": 5, "group_by": "doc", "group_size": 2})
    best = sorted(range(1, 21), key=lambda doc: (rows[4998 + 2 * doc :][:2] ** 2).sum(axis=1).min())
    assert [hit["group"] for hit in hits] == np.repeat([0, *best[:4]], 2).tolist()


def test_a_dense_field_keeps_its_recall_through_growth_drift_and_deletes(host):
    count, queries = 9000, clustered(200, 24, seed=2)
    main, image = clustered(count, 4, seed=3), clustered(count, 24)
    # The last rows lie where no earlier one does, and half of the queries look there.
    image[-600:] += 6
    queries[100:] += 6
    live = np.flatnonzero(np.arange(count) % 7 != 0)
    with create(host, 4, fields={"image": {"type": "dense", "dim": 24}}) as index:
        for rows in np.split(np.arange(count), [300, 3000, 8400]):
            index.upsert(rows, main[rows], [{"half": int(row % 2)} for row in rows], fields={"image": image[rows]})
            index.compact()
        index.delete(np.arange(0, count, 7))
        for among, condition in [(live, None), (live[live % 2 == 1], {"half": 1})]:
            distances = (image[among] ** 2).sum(axis=1) - 2 * queries @ image[among].T
            truth = among[np.argsort(distances, axis=1)[:, :10]]
            found, _ = index.search(queries, 10, field="image", filter=condition)
            assert np.mean([len(set(a) & set(b)) for a, b in zip(found, truth, strict=True)]) >= 9.3
        work = index.search(queries[:100], 10, field="image", explain=True)[-1]
        assert np.mean([query["rows_verified"] for query in work]) < count / 4


def test_many_segments_within_a_small_memory_limit(tmp_path):
    """Flushes, merges and a retraining each move records between segments, and their ids and fields must follow."""
    count, generator = 40_000, np.random.default_rng(0)
    main, image = clustered(count, 192), generator.integers(-99, 99, (count, 8)).astype(np.float32)
    ids = [str(uuid.UUID(bytes=generator.bytes(16))) for _ in range(count)]
    attributes = [{"body": f"n{row} common"} for row in range(count)]

    def fields(rows):
        return {"image": image[rows], "terms": [{int(row): 2.0} for row in rows]}

    first = np.arange(16_000)
    declared = fields(first) | {"body": {"type": "text"}}
    options = {"ids": ids[:16_000], "attributes": attributes[:16_000], "fields": declared, "memory": 32 << 20}
    with insitu.build(tmp_path / "index", main[first], **options) as index:
        for rows in np.split(np.arange(16_000, count), 12):
            index.upsert([ids[row] for row in rows], main[rows], [attributes[row] for row in rows], fields=fields(rows))
        assert index.delete(ids[::50]) == count // 50
        index.compact()
    with insitu.open(tmp_path / "index") as index:
        index.verify()
        assert index.info()["segments"] > 3
        assert [record["id"] for record in index.scan()] == sorted(set(ids) - set(ids[::50]))
        for row in range(0, count, 1025):
            trees = [
                {"text": f"n{row}", "field": "body"},
                {"sparse": {"indices": [row], "values": [1]}, "field": "terms"},
                {"nearest": image[row], "field": "image", "k": 1, "min_score": 0},
                {"nearest": main[row], "k": 1, "min_score": 0},
            ]
            assert [[hit["id"] for hit in hits] for hits in index.query(trees)] == [[ids[row]] * (row % 50 > 0)] * 4


def test_a_uuid_takes_at_most_24_bytes_more_than_an_integer_id(tmp_path):
    rows, generator = clustered(5000, 4), np.random.default_rng(0)
    ids = [str(uuid.UUID(bytes=generator.bytes(16))) for _ in rows]
    with insitu.build(tmp_path / "a", rows) as numbered, insitu.build(tmp_path / "b", rows, ids=ids) as named:
        assert 16 <= (named.info()["bytes"] - numbered.info()["bytes"]) / len(rows) <= 24

"""A plain implementation of records and query trees on a dict, for the model test to compare the engine with."""

import copy
import itertools
import math
import statistics
from collections import Counter

import numpy as np

METRICS = {None: "l2", "image": "ip", "late": "l2"}


def distance(field, a, b):
    a, b = np.asarray(a, np.float64), np.asarray(b, np.float64)
    return float(-a @ b if METRICS[field] == "ip" else (a - b) @ (a - b))


def patched(value, patch):
    if not isinstance(patch, dict):
        return patch
    result = dict(value) if isinstance(value, dict) else {}
    for key, change in patch.items():
        if change is None:
            result.pop(key, None)
        else:
            result[key] = patched(result.get(key), change)
    return result


def values_at(value, path):
    if isinstance(value, list):
        return [found for item in value for found in values_at(item, path)]
    if not path:
        return [] if isinstance(value, dict) else [value]
    key, _, rest = path.partition(".")
    return values_at(value[key], rest) if isinstance(value, dict) and key in value else []


def idf(having, documents):
    return math.log(1 + (documents - having + 0.5) / (having + 0.5))


class Reference:
    def __init__(self):
        self.records, self.clock = {}, itertools.count()

    def upsert(self, id, vector, attributes, fields):
        # Equal scores are in order of integer id, or for string ids in order of writing.
        order = id if isinstance(id, int) else next(self.clock)
        self.records[id] = {"order": order, "attributes": copy.deepcopy(attributes), None: vector, **fields}

    def matches(self, id, condition):
        record = self.records[id]

        def holds(key, test):
            if key == "$and":
                return all(self.matches(id, part) for part in test)
            if key == "$not":
                return not self.matches(id, test)
            if key == "$has":
                return record.get(test) is not None
            values = [id] if key == "$id" else values_at(record["attributes"], key)
            ((operator, operand),) = test.items()
            if operator == "$text":
                return bool(values) and set(operand.split()) <= set(values[0].split())
            return any(value in operand if operator == "$in" else value >= operand for value in values)

        return all(holds(key, test) for key, test in (condition or {}).items())

    def matching(self, condition):
        return sorted(id for id in self.records if self.matches(id, condition))

    def scores(self, tree, ids):
        """The score of each of `ids` that has one."""
        field = tree.get("field")
        if "nearest" in tree:
            stored = {id: self.records[id].get(field) for id in ids}
            return {id: -distance(field, tree["nearest"], row) for id, row in stored.items() if row is not None}
        if "sparse" in tree:
            query = dict(zip(tree["sparse"]["indices"], tree["sparse"]["values"], strict=True))
            stored = {id: self.records[id].get(field) or {} for id in ids}
            shared = {id: [query[at] * row[at] for at in row if at in query] for id, row in stored.items()}
            return {id: sum(products) for id, products in shared.items() if products}
        texts = {id: record["attributes"].get(field) for id, record in self.records.items()}
        words = {id: text.split() for id, text in texts.items() if text is not None}
        mean, having = statistics.fmean(map(len, words.values() or [""])), Counter()
        for document in words.values():
            having.update(set(document))

        def bm25(document, word):
            count, norm = document.count(word), 1.2 * (0.25 + 0.75 * len(document) / mean)
            return idf(having[word], len(words)) * 2.2 * count / (count + norm)

        query = tree["text"].split()
        found = [id for id in ids if set(query) & set(words.get(id, []))]
        return {id: sum(bm25(words[id], word) for word in query) for id in found}

    def fuse(self, method, rankings):
        fused = {}
        for ranking in rankings:
            scores = [score for _, score, _ in ranking]
            spread = statistics.stdev(scores) if len(scores) > 1 else 0
            for rank, (id, score, _) in enumerate(ranking, 1):
                normalized = 0.5 + (score - statistics.fmean(scores)) / (6 * spread) if spread else 0.5
                fused[id] = fused.get(id, 0) + (1 / (60 + rank) if method == "rrf" else normalized)
        return fused

    def all_scores(self, tree, above=None):
        condition = {"$and": [above or {}, tree.get("filter") or {}]}
        rankings = [self.query(child, condition) for child in tree.get("from", [])]
        if "fuse" in tree:
            return self.fuse(tree["fuse"], rankings)
        among = {id for ranking in rankings for id, _, _ in ranking} if rankings else self.matching(condition)
        return self.scores(tree, among)

    def query(self, tree, above=None):
        """(id, score, group) for each hit."""
        scores, k = self.all_scores(tree, above), tree.get("k", 10)
        ranked = sorted(scores, key=lambda id: (-scores[id], self.records[id]["order"]))
        if "group_by" in tree:
            groups = {}
            for id in ranked:
                for value in dict.fromkeys(values_at(self.records[id]["attributes"], tree["group_by"])):
                    groups.setdefault(value, []).append(id)
            best = list(groups.items())[:k]
            return [(id, scores[id], value) for value, ids in best for id in ids[: tree["group_size"]]]
        if "diversity" in tree:
            weight, field, left = tree["diversity"], tree.get("field"), ranked[: tree["candidates"]]
            ranked = [left.pop(0)] if left else []

            def cost(id):
                gap = min(distance(field, self.records[id][field], self.records[other][field]) for other in ranked)
                return (1 - weight) * -scores[id] - weight * gap

            while left and len(ranked) < k:
                ranked.append(min(left, key=cost))
                left.remove(ranked[-1])
        return [(id, scores[id], None) for id in ranked[tree.get("offset", 0) :][:k]]

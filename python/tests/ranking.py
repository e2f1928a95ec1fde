"""Compares the hits of a text or sparse query with an oracle's scores."""

import numpy as np


def assert_best(hits, scores, k):
    """`hits` are the `k` best of `scores`, which is by id, apart from rounding. Equal scores are in order of id."""
    found = [hit["score"] for hit in hits]
    for wanted in (sorted(scores.values(), reverse=True)[:k], [scores[hit["id"]] for hit in hits]):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)
    order = [(-hit["score"], hit["id"]) for hit in hits]
    assert order == sorted(set(order))

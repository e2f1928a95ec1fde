"""A shard reads only its own rows of a large write, and the ids of the others."""

import numpy as np
import pytest

import insitu
from harness import clustered

ROWS, WRITTEN, TEXT_BYTES = 6000, 300, 3000


@pytest.mark.parametrize("id_type", [int, str])
def test_each_shard_reads_its_part_of_an_upsert(tmp_path, cluster, id_type):
    rig, links = cluster(coordinators=1, s3=True), []
    for _ in range(3):
        links.append(rig.proxy(int(rig.s3_url.rsplit(":", 1)[1])))
        rig.env = rig.env | {"AWS_ENDPOINT": f"http://127.0.0.1:{links[-1].port}"}
        rig.add_shard()
    rig.env = rig.env | {"AWS_ENDPOINT": rig.s3_url}
    ids = [id_type(row) for row in range(ROWS + WRITTEN // 2)]
    fields = {"terms": {"type": "sparse"}, "image": {"type": "dense", "dim": 2}}
    insitu.build(tmp_path / "index", clustered(ROWS, 4), ids=ids[:ROWS], fields=fields, codes="none", lists=30).close()
    rig.publish(tmp_path / "index", "docs", replicas=1)
    assert len(rig.await_health()["indexes"][0]["slices"]) == 3

    # Half of the rows replace older ones, most of which are in other slices.
    index, written, vectors = rig.connect("docs"), ids[-WRITTEN:], clustered(WRITTEN, 4, seed=1)
    attributes = [{"row": row, "text": "x" * TEXT_BYTES} for row in range(WRITTEN)]
    attributes[200]["rare"] = True
    images = np.arange(2 * WRITTEN, dtype=np.float32).reshape(-1, 2)
    terms = [{"indices": [row], "values": [1.0]} for row in range(WRITTEN)]
    before = np.array([link.bytes for link in links])
    index.upsert(written, vectors, attributes, fields={"image": images, "terms": terms})

    def check():
        assert index.count() == len(ids) and index.count({"rare": True}) == 1
        assert np.array_equal(index.get(written), vectors) and index.attributes(written) == attributes
        for row in range(0, WRITTEN, 37):
            trees = [{"sparse": terms[row], "field": "terms"}, {"nearest": images[row], "field": "image", "k": 1}]
            assert [[hit["id"] for hit in hits] for hits in index.query(trees)] == [[written[row]]] * 2

    check()
    shares = (np.array([link.bytes for link in links]) - before) / (WRITTEN * TEXT_BYTES)
    assert 1 < shares.sum() < 1.25 and shares.max() < 0.6

    # Two shards cut the same generation into other slices, and read the batch again.
    rig.shards[2].child.terminate()
    rig.await_health(rig.shards[:2])
    check()
    index.compact()
    check()

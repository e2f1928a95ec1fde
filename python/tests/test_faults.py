"""`CLUSTER_FAULTS` sets how many faults there are. `partitions.py` is the same with real links."""

import os
import random

from chaos import shake
from rig import Rig


def test_no_fault_loses_a_write_or_spoils_an_answer(tmp_path):
    rig, choice = Rig(tmp_path, s3=True, proxied=True), random.Random(0)

    def cut(node):
        links = choice.sample(node.links, choice.randint(1, len(node.links)))
        for link in links:
            link.cut()
        return lambda: [link.mend() for link in links]

    try:
        for add in [rig.add_shard] * 3 + [rig.add_coordinator] * 2:
            add()
        shake(rig, int(os.environ.get("CLUSTER_FAULTS", "11")), 0, cut)
    finally:
        rig.close()

"""Build an index from a NumPy array, search it, and measure the recall it delivers.

pip install . && python examples/quickstart.py
"""

import tempfile
from pathlib import Path

import numpy as np

import insitu

random = np.random.default_rng(0)
rows = (random.normal(size=(51_000, 16)) @ random.normal(size=(16, 96))).astype(np.float32)
vectors, queries = rows[1000:], rows[:1000]

with tempfile.TemporaryDirectory() as folder, insitu.build(Path(folder, "index"), vectors, metric="cosine") as index:
    ids, distances = index.search(queries, 10, recall=0.95)
    print("nearest to query 0:", ids[0, :3], "at", distances[0, :3])

    _, exact = index.search(queries, 10, recall=1)
    print(f"Recall@10 is {np.mean(distances <= exact[:, -1:]):.3f} for a target of 0.95")

"""The engines to benchmark, behind one interface: build or load an index, then search it at an integer effort.

The effort is the engine's main trade-off of speed for recall, such as `nprobe` or `efSearch`. A variant is a second
setting that is tuned too: the re-rank budget. Peers are the engines other than insitu.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from formats import Array

THREADS = 2


@dataclass
class Job:
    """What to index, and where. An engine loads `path` if it exists, else builds it.

    Nothing that is built depends on `k`. Under `cosine` the vectors must have unit length.
    """

    base: Array
    metric: str
    path: Path
    k: int

    def floats(self) -> Array:
        return np.ascontiguousarray(self.base, np.float32)

    def lists(self, per_root: float) -> int:
        """The number of IVF lists: `per_root` x sqrt(rows), rounded to a power of two."""
        return 1 << round(math.log2(per_root * math.sqrt(len(self.base))))

    def rerank_factors(self) -> tuple[float, ...]:
        """Candidates to re-rank, as multiples of k. A large k needs a smaller margin, so it gets more choices."""
        return (2, 3, 5, 10, 20) if self.k <= 10 else (1.25, 1.5, 2, 3, 5, 10, 20)

    def rerank_counts(self) -> list[int]:
        return [round(factor * self.k) for factor in self.rerank_factors()]


@dataclass
class Engine:
    """`search(queries, effort, variant)` returns an array of ids; recall rises with effort."""

    search: Callable[[Array, int, Any], Any]
    variants: Sequence[Any] = (None,)
    wants_floats: bool = True


def faiss_index(factory: str, per_root: float, job: Job) -> Any:
    """Load or build a Faiss index. `factory` is an `index_factory` string, with placeholders for the sizes."""
    from fair_faiss import faiss

    faiss.omp_set_num_threads(THREADS)
    dim, lists = job.base.shape[1], job.lists(per_root)
    if job.path.exists():
        index = faiss.read_index(str(job.path))
    else:
        flat = {"uint8": "SQ8_direct", "int8": "SQ8_direct_signed"}.get(job.base.dtype.name, "Flat")
        factory = factory.format(lists=lists, flat=flat, half=dim // 2, quarter=dim // 4)
        kind = faiss.METRIC_L2 if job.metric == "l2" else faiss.METRIC_INNER_PRODUCT
        index, rows = faiss.index_factory(dim, factory, kind), job.floats()
        if isinstance(index, faiss.IndexIVFScalarQuantizer):
            index.by_residual = False
        index.train(rows[: max(64 * lists, 65_536)])
        index.add(rows)
        faiss.write_index(index, str(job.path))
    return index


def faiss_engine(factory: str, per_root: float, job: Job) -> Engine:
    from fair_faiss import faiss

    index = faiss_index(factory, per_root, job)
    refines = isinstance(index, faiss.IndexRefine)
    ivf = faiss.try_extract_index_ivf(index)

    def search(queries: Array, effort: int, factor: float | None) -> Any:
        if ivf is None:
            index.hnsw.efSearch = effort
        else:
            ivf.nprobe = effort
        if refines:
            index.k_factor = factor
        return index.search(queries, job.k)[1]

    return Engine(search, job.rerank_factors() if refines else (None,))


def scann_engine(per_root: float, soar: bool, job: Job) -> Engine:
    import scann

    if job.path.exists():
        index = scann.scann_ops_pybind.load_searcher(str(job.path))
    else:
        l2, lists = job.metric == "l2", job.lists(per_root)
        builder = scann.scann_ops_pybind.builder(job.floats(), 10, "squared_l2" if l2 else "dot_product")
        builder.set_n_training_threads(THREADS)
        spill = {"soar_lambda": 1.5, "overretrieve_factor": 2.0} if soar and not l2 else {}
        builder.tree(lists, 1, 64 * lists, spherical=job.metric == "cosine", quantize_centroids=True, **spill)
        # The anisotropic threshold is a dot product, and the recommended 0.2 is for unit vectors.
        norm = float(np.median(np.linalg.norm(job.base[:65_536], axis=1))) if job.metric == "ip" else 1.0
        builder.score_ah(2, float("nan") if l2 else 0.2 * norm)
        index = builder.reorder(100).build()
        job.path.mkdir()
        index.serialize(str(job.path))
    index.set_num_threads(THREADS)

    def search(queries: Array, effort: int, rerank: int) -> Any:
        if len(queries) == 1:
            return index.search(queries[0], job.k, rerank, effort)[0][None]
        thread_batch = min(256, -(-len(queries) // THREADS))
        return index.search_batched_parallel(queries, job.k, rerank, effort, thread_batch)[0]

    return Engine(search, job.rerank_counts())


def rabitq_engine(graph: bool, job: Job) -> Engine:
    import rabitqlib

    kind: Any = rabitqlib.SymqgIndex if graph else rabitqlib.IvfIndex
    if job.path.exists():
        index = kind.load(str(job.path))
    else:
        dim, rows, lists = job.base.shape[1], job.floats(), job.lists(4)
        if graph:
            index = kind(dim, metric=job.metric, seed=1)
        else:
            index = kind(dim, lists, nbits=32, metric=job.metric, seed=1)
            index.train(rows[: 64 * lists], num_threads=THREADS)
        index.add(rows, num_threads=THREADS)
        index.save(str(job.path))
    return Engine(lambda q, effort, _: index.search(q, job.k, effort, num_threads=min(THREADS, len(q)))[0])


def glass_engine(job: Job) -> Engine:
    """An HNSW graph, searched with 8-bit or 4-bit vectors and re-ranked in `f16`. This build uses nothing past AVX2."""
    import glass

    glass.set_num_threads(THREADS)
    rows, metric = job.floats(), "L2" if job.metric == "l2" else "IP"
    if not job.path.exists():
        glass.Index("HNSW", metric, "SQ8U", R=48, L=200).build(rows).save(str(job.path))

    def open_searcher(codes: str) -> Any:
        searcher = glass.Searcher(glass.Graph(str(job.path)), rows, metric, codes, "FP16")
        searcher.optimize(1)
        return searcher

    # The variant that needs the least effort comes last.
    searchers = {codes: open_searcher(codes) for codes in ("SQ4U", "SQ8U")}

    def search(queries: Array, effort: int, codes: str) -> Any:
        searchers[codes].set_ef(max(effort, job.k))
        return searchers[codes].batch_search(queries, job.k, min(THREADS, len(queries)))[0].reshape(-1, job.k)

    return Engine(search, list(searchers))


def qdrant_shard(job: Job) -> Any:
    """Load or build Qdrant's embedded engine, as one HNSW segment with 8-bit vectors."""
    import qdrant_edge as edge

    if job.path.exists():
        return edge.EdgeShard.load(str(job.path))
    job.path.mkdir()
    distances = {"l2": edge.Distance.Euclid, "cosine": edge.Distance.Cosine, "ip": edge.Distance.Dot}
    config = edge.EdgeConfig(
        edge.EdgeVectorParams(job.base.shape[1], distances[job.metric]),
        quantization_config=edge.ScalarQuantizationConfig(edge.ScalarType.Int8, always_ram=True),
        optimizers=edge.EdgeOptimizersConfig(default_segment_number=1, max_segment_size=1 << 30),
        max_search_threads=THREADS,
    )
    shard, rows = edge.EdgeShard.create(str(job.path), config), job.floats()
    for first in range(0, len(rows), 1000):
        numbered = enumerate(rows[first : first + 1000].tolist(), first)
        shard.update(edge.UpdateOperation.upsert_points([edge.Point(number, row) for number, row in numbered]))
    shard.optimize()
    shard.flush()
    return shard


def qdrant_engine(job: Job) -> Engine:
    """It takes queries as Python lists, which costs it some speed."""
    import qdrant_edge as edge

    shard, rescoring = qdrant_shard(job), edge.QuantizationSearchParams(rescore=True, oversampling=2)

    def search(queries: Array, effort: int, _: None) -> Any:
        params = edge.SearchParams(max(effort, job.k), quantization=rescoring)
        requests = [edge.QueryRequest(job.k, query=edge.Query.Nearest(row), params=params) for row in queries.tolist()]
        return np.array([[hit.id for hit in hits] for hits in shard.query_batch(edge.QueryBatchRequest(requests))])

    return Engine(search)


def insitu_index(job: Job, **options: Any) -> Any:
    import insitu

    if not job.path.exists():
        insitu.build(job.path, job.base, threads=THREADS, **{"metric": job.metric, **options}).close()
    return insitu.open(job.path, threads=THREADS)


def insitu_default(job: Job) -> Engine:
    """A default build, tuned only by its recall target. Effort e maps to the target 1 - 0.5 / (1 + e / 8)."""
    index = insitu_index(job)
    return Engine(lambda q, effort, _: index.search(q, job.k, recall=1 - 0.5 / (1 + effort / 8))[0], wants_floats=False)


def insitu_flat(job: Job) -> Engine:
    index = insitu_index(job, codes="none")
    return Engine(lambda q, effort, _: index.search(q, job.k, mode="flat", probes=effort)[0], wants_floats=False)


def insitu_pq8(job: Job) -> Engine:
    index = insitu_index(job, codes="pq8")
    return Engine(
        lambda q, effort, rerank: index.search(q, job.k, mode="pq", probes=effort, rerank=rerank)[0],
        job.rerank_counts(),
        wants_floats=False,
    )


ENGINES: dict[str, Callable[[Job], Engine]] = {
    "faiss-flat": partial(faiss_engine, "IVF{lists},{flat}", 4),
    "faiss-pq8": partial(faiss_engine, "IVF{lists},PQ{quarter}np,RFlat", 4),
    "faiss-fastscan": partial(faiss_engine, "IVF{lists},PQ{half}x4fs,RFlat", 1),
    "faiss-fastscan-fine": partial(faiss_engine, "IVF{lists},PQ{half}x4fs,RFlat", 4),
    "faiss-fastscan-residual": partial(faiss_engine, "IVF{lists},PQ{half}x4fsr,RFlat", 2),
    "faiss-hnsw": partial(faiss_engine, "HNSW32", 1),
    "scann": partial(scann_engine, 2, False),
    "scann-soar": partial(scann_engine, 2, True),
    "rabitq-ivf": partial(rabitq_engine, False),
    "symphonyqg": partial(rabitq_engine, True),
    "glass": glass_engine,
    "qdrant": qdrant_engine,
    "insitu": insitu_default,
    "insitu-flat": insitu_flat,
    "insitu-pq8": insitu_pq8,
}

OURS = [name for name in ENGINES if name.startswith("insitu")]
GRAPH_PEERS = ["faiss-hnsw", "symphonyqg", "glass", "qdrant"]
IVF_PEERS = [name for name in ENGINES if name not in OURS + GRAPH_PEERS]

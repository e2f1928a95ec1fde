"""Move the vectors and ids of a saved Faiss index into a new insitu index. It needs `pip install faiss-cpu`."""

import argparse
import sys
from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

import insitu

Rows = tuple[NDArray[np.float32], NDArray[np.int64]]


def read_ivf_flat(index: Any) -> Rows:
    """Read the vectors and ids of an IVF-Flat index, which stores them uncompressed, list by list."""
    lists = index.invlists
    filled = [(number, size) for number in range(index.nlist) if (size := lists.list_size(number))]
    codes = [faiss.rev_swig_ptr(lists.get_codes(number), size * lists.code_size) for number, size in filled]
    ids = [faiss.rev_swig_ptr(lists.get_ids(number), size) for number, size in filled]
    return np.concatenate(codes).view(np.float32).reshape(-1, index.d), np.concatenate(ids)


def extract_rows(wrapped: Any) -> Rows:
    """Read the vectors and ids of a Faiss index, looking inside wrappers such as IndexIDMap and IndexRefine."""
    index = faiss.downcast_index(wrapped)
    if isinstance(index, faiss.IndexIDMap):
        vectors, rows = extract_rows(index.index)
        return vectors, faiss.vector_to_array(index.id_map)[rows]
    if isinstance(index, faiss.IndexRefine):
        return extract_rows(index.refine_index)
    if isinstance(index, faiss.IndexHNSW):
        return extract_rows(index.storage)
    if type(index) is faiss.IndexIVFFlat:
        return read_ivf_flat(index)
    if isinstance(index, faiss.IndexFlat):
        return index.reconstruct_n(0, index.ntotal), np.arange(index.ntotal)
    sys.exit(f"an {type(index).__name__} does not keep the vectors as they were given; build from the originals")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="a file that faiss.write_index wrote")
    parser.add_argument("folder", help="the index to make")
    arguments = parser.parse_args()
    old = faiss.read_index(arguments.source)
    if old.metric_type not in (faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT) or not old.ntotal:
        sys.exit("the index must hold some vectors, under L2 or inner product")
    vectors, ids = extract_rows(old)
    with insitu.build(arguments.folder, vectors, "l2" if old.metric_type == faiss.METRIC_L2 else "ip", ids) as index:
        print(f"moved {len(index):,} vectors to {arguments.folder}")


if __name__ == "__main__":
    main()

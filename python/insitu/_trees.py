"""Converts query trees for the native module: to JSON text, with the dense vectors kept apart as arrays."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from insitu._arguments import as_json, as_vectors
from insitu._fields import as_sparse

# The engine's limit. It is checked here too, so that a tree that contains itself is refused before it is copied.
MAX_TREE_NODES = 256

Tree = Mapping[str, Any] | str


def as_tree(tree: Tree) -> tuple[str, list[NDArray[np.float32]]]:
    """The tree's JSON, in which each `nearest` is the position of its vector in the list."""
    if isinstance(tree, str):
        return tree, []
    vectors: list[NDArray[np.float32]] = []
    return as_json("the query", _node(tree, "query", vectors, [])), vectors


def _node(tree: Any, path: str, vectors: list[NDArray[np.float32]], visited: list[str]) -> dict[str, Any]:
    if type(tree) is not dict and not isinstance(tree, Mapping):
        raise ValueError(f'{path} must be a dict such as {{"nearest": vector}}, not {type(tree).__name__}')
    visited.append(path)
    if len(visited) > MAX_TREE_NODES:
        raise ValueError(f"the query is past the limit of {MAX_TREE_NODES} queries in one tree")
    node, key = dict(tree), "nearest"
    try:
        if (vector := node.get(key)) is not None:
            node[key] = len(vectors)
            vectors.append(_dense(vector))
        if (vector := node.get(key := "sparse")) is not None and not _is_json_form(vector):
            indices, values = as_sparse(vector)
            node[key] = {"indices": indices.tolist(), "values": values.tolist()}
        if isinstance(text := node.get(key := "filter"), str):
            node[key] = json.loads(text)
    except ValueError as error:
        raise ValueError(f"{path}.{key}: {error}") from None
    if (children := node.get("from")) is not None:
        children = children if isinstance(children, list | tuple) else [children]
        node["from"] = [_node(child, f"{path}.from[{at}]", vectors, visited) for at, child in enumerate(children)]
    return node


def _is_json_form(sparse: Any) -> bool:
    return type(sparse) is dict and "indices" in sparse


def _dense(vector: Any) -> NDArray[np.float32]:
    if type(vector) is np.ndarray and vector.ndim == 1 and vector.dtype == np.float32 and vector.flags.carray:
        return vector
    rows = as_vectors(vector)
    if len(rows) != 1:
        raise ValueError(f"it takes one vector, not {len(rows)}; give a list of queries, or use `search`")
    return np.asarray(rows[0], np.float32)

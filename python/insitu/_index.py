"""An open index."""

import json
import warnings
from typing import Any, Literal, final

import numpy as np
from numpy.typing import ArrayLike, NDArray

from insitu import _insitu
from insitu._arguments import as_count, as_optional_count, as_vectors

MAX_K = 16_384


@final
class Index:
    """An open index, from `build` or `open`. Any number of threads may use it at once."""

    def __init__(self, native: _insitu.Index) -> None:
        self._native = native

    def search(
        self,
        queries: ArrayLike,
        k: int | None = None,
        recall: float = 0.95,
        *,
        mode: Literal["auto", "flat", "pq"] = "auto",
        probes: int | None = None,
        rerank: int | None = None,
        radius: float | None = None,
    ) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
        """The ids and exact distances of each query's `k` nearest vectors (10 by default), each of shape (n, k).

        A missing hit has id -1 and distance infinity. `recall` is the share of the true neighbors to find, and 1
        is exact search; `mode`, `probes` and `rerank` override what the engine would pick for it. With `radius`,
        only hits at that distance or less are returned: without `k`, up to 16,384, in arrays as wide as they need.
        """
        trim = k is None and radius is not None
        found = self._native.search(
            as_vectors(queries),
            (MAX_K if trim else 10) if k is None else as_count("k", k),
            trim,
            recall,
            mode,
            as_optional_count("probes", probes),
            as_optional_count("rerank", rerank),
            radius,
        )
        if trim and found[0].shape[1] == MAX_K:
            warnings.warn(f"some queries reached the limit of {MAX_K} hits; more may lie within radius", stacklevel=2)
        return found

    def tune(self, queries: ArrayLike) -> None:
        """Calibrate `recall` on at least 100 queries like the ones to come, and store the result."""
        self._native.tune(as_vectors(queries))

    def verify(self) -> None:
        """Read every byte of the index's files, and raise `DamagedIndexError` if any is wrong."""
        self._native.verify()

    def info(self) -> dict[str, Any]:
        """What the index holds, as `insitu info --json` prints it."""
        facts: dict[str, Any] = json.loads(self._native.info())
        return facts

    def close(self) -> None:
        """Release the index's files and threads. Closing twice is harmless."""
        self._native.close()

    def __len__(self) -> int:
        return self._native.count()

    def __enter__(self) -> "Index":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

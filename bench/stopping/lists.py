"""Reads the centroids of a built index, and the lists of each row, from its files. See docs/format.md."""

import struct
from dataclasses import dataclass
from pathlib import Path

import msgpack
import numpy as np

from workloads import Array, distances

NO_LIST = -1
# The nearest centroids among which a row's further lists are chosen.
SPILL_CANDIDATES = 32


@dataclass
class Lists:
    centroids: Array
    # For each id, its primary list and up to two more.
    of_row: Array

    def add(self, rows: Array) -> None:
        """Enters `rows`, which have the next ids, in lists as an upsert does: by the loss of SOAR."""
        squared = distances(rows, self.centroids, "l2")
        near = np.argsort(squared, axis=1)[:, :SPILL_CANDIDATES]
        loss, residuals = np.take_along_axis(squared, near, 1), rows[:, None] - self.centroids[near]
        lists, every = np.full((len(rows), 3), NO_LIST), np.arange(len(rows))
        for entry in range(round((self.of_row != NO_LIST).sum() / len(self.of_row))):
            chosen = loss.argmin(axis=1)
            lists[:, entry], residual = near[every, chosen], residuals[every, chosen]
            loss += np.einsum("nkd,nd->nk", residuals, residual) ** 2 / (residual**2).sum(axis=1, keepdims=True)
            loss[every, chosen] = np.inf
        self.of_row = np.vstack([self.of_row, lists])


def sections(path: Path) -> dict[str, Array]:
    data = np.memmap(path, np.uint8, "r")
    (length,) = struct.unpack("<I", bytes(data[-8:-4]))
    directory = msgpack.unpackb(bytes(data[-8 - length : -8]))
    return {section["name"]: np.asarray(data[section["offset"] :][: section["len"]]) for section in directory}


def unpack_integers(packed: Array) -> Array:
    width = int(packed[0])
    return np.asarray((packed[1:-7].reshape(-1, width).astype(np.int64) << 8 * np.arange(width)).sum(axis=1))


def unpack_centroids(model: dict[str, Array], dim: int) -> Array:
    width, sizes = -(-dim // 16) * 16, model["groups"].view(np.uint32).astype(int)
    blocks = model["centroids"].reshape(-1, width * 8 + 128)
    lines = blocks[:, : width * 8].reshape(len(blocks), width // 8, 16, 4)
    nibbles = np.concatenate([lines & 15, lines >> 4], axis=3).transpose(0, 2, 1, 3).reshape(-1, width)
    offsets = (nibbles.astype(np.float32) - 8) * blocks[:, -64:].copy().view(np.float32).reshape(-1, 1)
    padded = -(-sizes // 16) * 16
    groups = zip(np.cumsum(padded) - padded, sizes, model["anchors"].view(np.float32).reshape(-1, width), strict=True)
    return np.vstack([offsets[start : start + size] + anchor for start, size, anchor in groups])[:, :dim]


def read_lists(folder: Path, rows: int) -> Lists:
    """The lists of a newly built index whose ids are 0 to `rows` - 1."""
    manifest = msgpack.unpackb(bytes(sections(folder / "manifest")["manifest"]))
    of_row = np.full((rows, 3), NO_LIST)
    for segment in (sections(folder / file["name"]) for file in manifest["segments"]):
        (lists, primary, spilled), ids = (
            segment["runs"].view(np.uint32).reshape(-1, 3).T,
            unpack_integers(segment["ids"]),
        )
        of_row[ids, 0] = np.repeat(lists, primary)
        spilled_ids = ids[unpack_integers(segment["guests"])]
        order = np.argsort(spilled_ids)
        is_second = np.diff(spilled_ids[order], prepend=-1) == 0
        of_row[spilled_ids[order], 1 + is_second] = np.repeat(lists, spilled)[order]
    return Lists(unpack_centroids(sections(folder / manifest["model"]["name"]), manifest["space"]["dim"]), of_row)

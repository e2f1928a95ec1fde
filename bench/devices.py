"""Times builds and searches on the CPU and on a CUDA device, in one run."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np


def insitu(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "insitu", *arguments], check=True)


def synthetic(folder: Path, rows: int) -> list[Path]:
    """Write `rows` vectors near a 16-dimensional subspace of 128 dimensions, and 2,048 queries like them."""
    random = np.random.default_rng(0)
    mixing, files = random.standard_normal((16, 128), np.float32), [folder / "base.npy", folder / "queries.npy"]
    for file, count in zip(files, (rows, 2048), strict=True):
        noise = random.standard_normal((count, 128), np.float32)
        np.save(file, random.standard_normal((count, 16), np.float32) @ mixing + noise)
    return files


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="a file of vectors and one of queries")
    parser.add_argument("--rows", type=int, default=1_000_000, help="how many synthetic vectors, without files")
    arguments = parser.parse_args()
    if len(arguments.files) not in (0, 2):
        parser.error("give both a file of vectors and one of queries, or neither")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        base, queries = arguments.files or synthetic(folder, arguments.rows)
        for device in ("cpu", "cuda"):
            print(f"== {device}{'' if arguments.files else ', synthetic data'}", flush=True)
            insitu("build", base, folder / device, "--device", device)
            # Both search the index that the CPU built.
            insitu("bench", folder / "cpu", queries, "--batch", "8,256,2048", "--device", device)


if __name__ == "__main__":
    main()

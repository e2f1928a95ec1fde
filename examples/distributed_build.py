"""Build an index from several files on a Dask cluster. It needs `pip install "dask[distributed]"`.

python distributed_build.py my-index                      # generated files, on two local worker processes
python distributed_build.py s3://bucket/index s3://bucket/a.parquet s3://bucket/b.parquet --scheduler HOST:8786
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client

import insitu


def generate_files(folder: Path) -> list[str]:
    """Write four files of 2,500 random vectors each."""
    random, paths = np.random.default_rng(0), [str(folder / f"part-{number}.npy") for number in range(4)]
    for path in paths:
        np.save(path, random.normal(size=(2500, 16)).astype(np.float32))
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("index", help="a folder that the workers share, or s3://BUCKET/PREFIX")
    parser.add_argument("files", nargs="*", help="paths or URLs that the workers can read [default: generated files]")
    parser.add_argument("--scheduler", help="a Dask scheduler's address [default: start a local cluster]")
    arguments = parser.parse_args()
    # One task at a time on each worker, since a task has its own threads and may use the build's whole memory limit.
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options = {} if arguments.scheduler else local
    client: Any = Client(arguments.scheduler, **options)  # type: ignore[no-untyped-call]
    with client, tempfile.TemporaryDirectory() as folder:
        files = arguments.files or generate_files(Path(folder))
        index = insitu.build(arguments.index, files, memory=1 << 30, executor=client.get_executor())
    if index is None:
        print(f"built {arguments.index}; serve it with `insitu cluster publish {arguments.index} --name NAME`")
    else:
        print(f"built {len(index):,} vectors in {arguments.index}")


if __name__ == "__main__":
    main()

"""Timing and reporting helpers that the benchmark scripts share."""

import os
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path

from formats import Array


def queries_per_second(search: Callable[[Array], object], queries: Array, batch: int, seconds: float = 0.4) -> float:
    """Cycle through `queries` in whole batches for about `seconds`."""
    time.sleep(0.05)  # Lets the previous engine's threads stop spinning.
    done, start = 0, time.perf_counter()
    while (spent := time.perf_counter() - start) < seconds:
        first = done % (len(queries) // batch * batch)
        search(queries[first : first + batch])
        done += batch
    return done / spent


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def machine() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    cap = os.environ.get("INSITU_SIMD")
    return (model[1] if model else platform.machine()) + (f", INSITU_SIMD={cap}" if cap else "")


def title(data: Path) -> str:
    """The data set's name, with its label if it is derived or synthetic."""
    name, label = data.resolve().name, data / "label"
    return f"{name} ({label.read_text()})" if label.exists() else name


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    """Padded to read well in a terminal too. The first column is text, the rest are numbers."""
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]

    def line(cells: list[str]) -> str:
        return "| " + " | ".join([cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]) + " |"

    return "\n".join(map(line, [header, rule, *rows]))

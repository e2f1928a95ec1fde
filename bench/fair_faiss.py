"""Faiss at full speed: its wheel's old OpenBLAS falls back to SSE3 on CPUs it does not know."""

import importlib
import os
from pathlib import Path

flags = Path("/proc/cpuinfo").read_text().split()
if "avx2" in flags:
    os.environ.setdefault("OPENBLAS_CORETYPE", "SkylakeX" if "avx512bw" in flags else "Haswell")

# OpenBLAS reads the variable as it loads, so this must come last.
faiss = importlib.import_module("faiss")

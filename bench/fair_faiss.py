"""Imports Faiss with OpenBLAS set to the CPU's best kernels, so that comparisons are fair to it.

The old OpenBLAS in its wheel otherwise falls back to SSE3 on CPUs that it does not know.
"""

import importlib
import os
from pathlib import Path

flags = Path("/proc/cpuinfo").read_text().split()
if "avx2" in flags:
    os.environ.setdefault("OPENBLAS_CORETYPE", "SkylakeX" if "avx512bw" in flags else "Haswell")

# OpenBLAS reads the variable as it loads, so this must come last.
faiss = importlib.import_module("faiss")

#!/usr/bin/env python3
"""Compile the kernels to the PTX that ships, and assemble that to see what each needs. No GPU or toolkit is used."""

import argparse
import ctypes
import re
import subprocess
import sys
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

FOLDER = Path(__file__).parent
# The oldest compute capability that runs each file.
SOURCES = {"route": 75, "assign": 75, "prune": 75, "tensor": 80}
TARGETS = (75, 80, 90, 120)


@dataclass
class Usage:
    registers: int
    shared_bytes: int
    spilled_bytes: int


def to_ptx(name: str) -> str:
    """NVRTC 12.1 writes PTX 8.1, which drivers from version 530 on can load."""
    libraries = Path(str(files("nvidia.cuda_nvrtc") / "lib"))
    ctypes.CDLL(str(next(libraries.glob("libnvrtc-builtins.so*"))))
    nvrtc, program = ctypes.CDLL(str(libraries / "libnvrtc.so.12")), ctypes.c_void_p()

    def strings(*values: bytes) -> ctypes.Array[ctypes.c_char_p]:
        return (ctypes.c_char_p * len(values))(*values)

    def text(what: str) -> str:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer := ctypes.create_string_buffer(size.value))
        return buffer.value.decode()

    source, header = (FOLDER / f"{name}.cu").read_bytes(), (FOLDER / "common.cuh").read_bytes()
    nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), source, f"{name}.cu".encode(), 1, strings(header), strings(b"common.cuh")
    )
    options = strings(f"--gpu-architecture=compute_{SOURCES[name]}".encode(), b"--std=c++17")
    if nvrtc.nvrtcCompileProgram(program, len(options), options):
        sys.exit(text("ProgramLog"))
    return text("PTX")


def assemble(name: str, target: int) -> dict[str, Usage]:
    """What each kernel of a shipped file needs on one architecture."""
    ptxas = str(files("nvidia.cuda_nvcc") / "bin/ptxas")
    words = [ptxas, "--verbose", f"--gpu-name=sm_{target}", "--output-file=/dev/null", str(FOLDER / f"{name}.ptx")]
    report = subprocess.run(words, check=True, capture_output=True, text=True).stderr

    def number(pattern: str, part: str) -> int:
        return sum(map(int, re.findall(pattern, part)))

    return {
        part.split("'")[0]: Usage(
            number(r"(\d+) registers", part),
            number(r"(\d+) bytes smem", part),
            number(r"(\d+) bytes (?:spill|stack)", part),
        )
        for part in report.split("Compiling entry function '")[1:]
    }


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"{'kernel':18}{'shared bytes':>14}  registers on {', '.join(f'sm_{target}' for target in TARGETS)}")
    for name, oldest in SOURCES.items():
        (FOLDER / f"{name}.ptx").write_text(to_ptx(name))
        usages = [assemble(name, target) for target in TARGETS if target >= oldest]
        for kernel, usage in usages[0].items():
            each = ", ".join(f"{on[kernel].registers}{' and spills' * bool(on[kernel].spilled_bytes)}" for on in usages)
            print(f"{kernel:18}{usage.shared_bytes:14}  {each}")


if __name__ == "__main__":
    main()

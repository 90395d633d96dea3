"""Run the CUDA backend with no GPU: a stand-in for CuPy, and an emulator for its kernels."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

STANDIN = Path(__file__).parent / "standin"
COMPILER = os.environ.get("CXX", "g++")


@functools.cache
def has_device():
    """Whether the real CuPy finds a real GPU. It is asked in a process of its own."""
    if not any(os.path.exists(node) for node in ("/dev/nvidiactl", "/dev/dxg")):
        return False
    script = "import cupy; cupy.zeros(1).sum()"
    return subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def need_compiler():
    if shutil.which(COMPILER) is None:
        pytest.skip(f"the CUDA kernels' emulator needs a C++ compiler, and there is no {COMPILER}")


def emulated(**variables):
    """The environment of a job whose `cupy` is the stand-in."""
    need_compiler()
    return {"PYTHONPATH": f"{STANDIN}:{Path(__file__).parents[3]}", **variables}


def on_gpu():
    """The environment of a job on the real GPU if there is one, and else on the stand-in."""
    return {} if has_device() else emulated()

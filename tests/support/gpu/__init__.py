"""Run the CUDA backend with no GPU, on the real CuPy over `simulator`."""

import functools
import importlib.metadata
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.gpu.simulator.building import COMPILER

SITE = Path(__file__).parent / "site"


@functools.cache
def has_device():
    """Whether CuPy finds a real GPU. It is asked in a process of its own."""
    if not any(os.path.exists(node) for node in ("/dev/nvidiactl", "/dev/dxg")):
        return False
    script = "import cupy; cupy.zeros(1).sum()"
    return subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def need_simulator():
    import pytest

    if platform.machine() != "x86_64" or not all(map(shutil.which, (COMPILER, "nm"))):
        pytest.skip(f"the simulated GPU needs x86-64, {COMPILER} and nm")
    for package in ("cupy-cuda13x", "nvidia-cuda-crt"):
        if not any(importlib.metadata.distributions(name=package)):
            pytest.skip(f"the simulated GPU needs {package} (the extra test-cuda)")


def simulated(engine="source", **variables):
    """The environment of a job on the simulator."""
    need_simulator()
    path = f"{SITE}:{Path(__file__).parents[3]}"
    return {"PYTHONPATH": path, "SIMULATOR_ENGINE": engine, **variables}


def on_gpu(engine="source"):
    """The environment of a job on the real GPU if there is one, and else on the simulator."""
    return {} if has_device() else simulated(engine)

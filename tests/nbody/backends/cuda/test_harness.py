"""The kernels under sanitizers, and proof that the emulator and the stand-in notice faults."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nbody.backends.cuda import source
from tests.support.gpu import COMPILER, emulated, has_device
from tests.support.runs import launch

KERNEL_TESTS = ["-m", "pytest", "-xqs", Path(__file__).with_name("test_kernels.py")]
EVERY_KERNEL = ["-m", "tests.support.gpu.every_kernel"]

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(has_device(), reason="the kernels' tests ran on the real GPU"),
]


def sanitized(kind="address", **variables):
    options = {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1 exitcode=66"}
    environment = emulated(STANDIN_SANITIZE=kind, OPENBLAS_NUM_THREADS="1", **options, **variables)
    asked = [[COMPILER, f"-print-file-name=lib{name}.so"] for name in (f"{kind[0]}san", "stdc++")]
    libraries = [subprocess.check_output(command, text=True).strip() for command in asked]
    if not Path(libraries[0]).is_file():
        pytest.skip(f"{COMPILER} has no {kind} sanitizer")
    return {**environment, "LD_PRELOAD": " ".join(libraries)}


def test_the_kernels_are_clean_under_the_address_and_undefined_behaviour_sanitizers():
    launch([*KERNEL_TESTS, "-k", "twin or slab"], **emulated())  # numba compiles far faster here
    assert " passed" in launch(KERNEL_TESTS, **sanitized()).stdout


def test_every_kernel_is_free_of_races_on_real_threads():
    launched = launch(EVERY_KERNEL, **sanitized("thread")).stdout.split()
    assert sorted(launched) == sorted(source.kernels())


def test_a_missing_atomic_is_a_race():
    edit = "atomicAdd(&batch.cell_counts[cell], 1);=>batch.cell_counts[cell] += 1;"
    said = launch(EVERY_KERNEL, status=66, **sanitized("thread", STANDIN_EDIT=edit)).stderr
    assert "data race" in said
    assert "count_in_cells" in said


def test_a_missing_barrier_fails_the_tests():
    environment = emulated(STANDIN_EDIT="__syncthreads();  // the tile is free=>")
    assert "tree and pair force" in launch(KERNEL_TESTS, status=1, **environment).stdout


def test_an_index_that_is_off_by_one_fails_the_tests():
    edit = "if (index < size) momentum[index]=>if (index <= size) momentum[index]"
    result = launch(KERNEL_TESTS, status=1, **sanitized(STANDIN_EDIT=edit))
    assert "heap-buffer-overflow" in result.stderr


def test_the_stand_in_refuses_to_mix_host_and_device_arrays(gpu):
    device, host = sys.modules["cupy"].zeros(3), np.zeros(3)
    for mix in (
        lambda: device + host,
        lambda: host + device,
        lambda: np.asarray(device),
        lambda: np.concatenate([device, host]),
        lambda: device.__setitem__(slice(None), host),
        lambda: host.__setitem__(slice(None), device),
        lambda: device.take(np.arange(2)),
        lambda: gpu.fft.fft(host),
    ):
        with pytest.raises(TypeError):
            mix()

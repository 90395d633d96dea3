"""The kernels under sanitizers, and proof that the simulator notices faults."""

import subprocess
from pathlib import Path

import pytest

from tests.support.gpu import COMPILER, has_device, simulated
from tests.support.gpu.sources import EVERYTHING
from tests.support.runs import ROOT, launch

KERNELS = Path(__file__).with_name("test_kernels.py")
KERNEL_TESTS = [
    "-m",
    "pytest",
    "-xqs",
    KERNELS,
    f"--deselect={KERNELS.relative_to(ROOT)}::test_pseudo",
]
EVERY_KERNEL = ["-m", "tests.support.gpu.every_kernel"]

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(has_device(), reason="the kernels' tests ran on the real GPU"),
]


def sanitized(kind="address", **variables):
    options = {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1 exitcode=66"}
    environment = simulated(kind, OPENBLAS_NUM_THREADS="1", **options, **variables)
    asked = [[COMPILER, f"-print-file-name=lib{name}.so"] for name in (f"{kind[0]}san", "stdc++")]
    libraries = [subprocess.check_output(command, text=True).strip() for command in asked]
    if not Path(libraries[0]).is_file():
        pytest.skip(f"{COMPILER} has no {kind} sanitizer")
    return {**environment, "LD_PRELOAD": " ".join(libraries)}


def test_the_kernels_are_clean_under_the_address_and_undefined_behaviour_sanitizers():
    launch([*KERNEL_TESTS, "-k", "twin or slab"], **simulated())  # it compiles far faster here
    assert " passed" in launch(KERNEL_TESTS, **sanitized()).stdout


def test_every_kernel_is_free_of_races_on_real_threads():
    launch(EVERY_KERNEL, **simulated())  # likewise
    launched = launch(EVERY_KERNEL, **sanitized("thread")).stdout.split()
    assert sorted(launched) == sorted(EVERYTHING.kernels)


def test_a_missing_atomic_is_a_race():
    edit = "atomicAdd(&batch.cell_counts[cell], 1)=>batch.cell_counts[cell]++"
    said = launch(EVERY_KERNEL, status=66, **sanitized("thread", SIMULATOR_EDIT=edit)).stderr
    assert "data race" in said
    assert "count_in_cells" in said


def test_a_missing_barrier_fails_the_tests():
    environment = simulated(SIMULATOR_EDIT="__syncthreads();  // the tile is free=>")
    assert "tree and pair force" in launch(KERNEL_TESTS, status=1, **environment).stdout


def test_an_index_that_is_off_by_one_fails_the_tests():
    edit = "if (index < size) momentum[index]=>if (index <= size) momentum[index]"
    result = launch(KERNEL_TESTS, status=1, **sanitized(SIMULATOR_EDIT=edit))
    assert "heap-buffer-overflow" in result.stderr

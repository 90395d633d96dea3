"""What NVRTC makes of the kernels, for each card. It needs no GPU for this."""

import ctypes
import functools
import importlib.metadata
import re

import pytest

from nbody.backends.cuda import source
from tests.support.gpu.simulator.ptx import parameter_sizes
from tests.support.gpu.sources import EVERYTHING

pytestmark = pytest.mark.long

PAIR_KERNELS = "sum_forces", "sum_densities", "sum_sparse_forces", "sum_sparse_densities"


@functools.cache
def compiled(package, architecture):
    """The log and the PTX. Each version of NVRTC is called directly, since CuPy has only one."""
    if not any(importlib.metadata.distributions(name=package)):
        pytest.skip(f"{package} is not installed (the extra test-cuda)")
    files = {file.name: file.locate() for file in importlib.metadata.files(package)}
    for pattern in (r"libnvrtc-builtins\.so.*", r"libnvrtc\.so.*"):
        nvrtc = ctypes.CDLL(str(next(files[n] for n in files if re.fullmatch(pattern, n))))
    program = ctypes.c_void_p()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), EVERYTHING.text.encode(), b"", 0, None, None)
    words = *source.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"
    options = (ctypes.c_char_p * len(words))(*map(str.encode, words))
    status = nvrtc.nvrtcCompileProgram(program, len(words), options)

    def text_of(part):
        size = ctypes.c_size_t()
        nvrtc[f"nvrtcGet{part}Size"](program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        nvrtc[f"nvrtcGet{part}"](program, text)
        return text.value.decode()

    assert status == 0, text_of("ProgramLog")
    return text_of("ProgramLog"), text_of("PTX")


@pytest.mark.parametrize(
    ("package", "architecture"),
    [("nvidia-cuda-nvrtc-cu12", 70), ("nvidia-cuda-nvrtc-cu12", 80), ("nvidia-cuda-nvrtc", 90)],
)
def test_nvrtc_compiles_every_kernel_and_the_pair_kernels_spill_nothing(package, architecture):
    report = compiled(package, architecture)[0]
    names = re.findall(rf"entry function '(\w+)' for 'sm_{architecture}'", report)
    assert sorted(names) == sorted(EVERYTHING.kernels)
    assert not re.search(r"\.cu\(\d+\): warning", report)
    for kernel in PAIR_KERNELS:
        clean = "0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads"
        assert re.search(rf"properties for {kernel}\n[^\n]* {clean}", report)


@pytest.mark.usefixtures("gpu")
def test_python_packs_every_parameter_to_the_size_that_nvrtc_gives_it():
    from nbody.backends.cuda.launch import dtype_of

    ptx = compiled("nvidia-cuda-nvrtc", 90)[1]
    for name, parameters in EVERYTHING.kernels.items():
        assert [dtype_of(each).itemsize for each in parameters] == parameter_sizes(ptx, name), name


@pytest.mark.parametrize(
    "path", EVERYTHING.paths[len(source.STEPPER.paths) :], ids=lambda p: p.name
)
def test_a_product_s_kernels_compile_without_the_stepper_s(gpu, path):
    assert gpu.cuda_kernels(path).source.kernels

"""A simulated GPU under the real CuPy and NVRTC, inside the one process that starts it.

`driver.cpp` stands in for CUDA's driver, its runtime, CUB, Thrust and cuFFT. It keeps a queue for
each stream, and a ledger of all that is asked of it. It says nothing of a real GPU's time. A kernel
runs on one of two engines:

- `ptx.py` executes NVRTC's own output in warps, and counts its instructions;
- `emulator.py` compiles our CUDA source for the CPU. That is faster, shuffles the threads, and
  can be sanitized. CuPy's own kernels always take the first.

The environment sets the machine:

SIMULATOR_GPUS, SIMULATOR_BYTES
    How many cards there are (1), and the memory of each (8e10). CUDA_VISIBLE_DEVICES holds.
SIMULATOR_ENGINE
    "source" (the default); the same under a sanitizer, "address" or "thread"; or "ptx".
SIMULATOR_EAGER
    "main" or "others": the streams that run at once. All else runs as late as CUDA allows. Two
    operations that lack a wait between them are thus out of order under one of the three choices.
SIMULATOR_EDIT
    "old=>new" plants a fault in our CUDA source.
"""

import contextlib
import ctypes
import functools
import importlib.machinery
import os
import subprocess
import traceback
from collections import Counter
from pathlib import Path

from tests.support.gpu.simulator import cufft, emulator, ptx
from tests.support.gpu.simulator.building import HERE, build, cache

EAGER = ("", "main", "others")
_CUB = {  # CuPy's wrappers of CUB, by the start of their mangled names
    "_Z15cub_device_scanP": "cub_run",
    "_Z17cub_device_reduc": "cub_run",
    "_Z34cub_device_scan_": "cub_workspace",
    "_Z36cub_device_reduc": "cub_workspace",
}
_THRUST = {"_Z11thrust_sort": "thrust_sort", "_Z14thrust_args": "thrust_argsort"}
_modules = [""]  # the PTX of each, by its handle


def engine():
    return os.environ.get("SIMULATOR_ENGINE", "source")


@functools.cache
def start():
    """Put the simulator in the place of CUDA. Returns its library."""
    site = Path(importlib.machinery.PathFinder.find_spec("cupy").origin).parents[1]
    os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_CACHE_DIR=str(cache() / "cupy"))
    # A library that is already loaded answers to its name, so CuPy finds these two.
    flags = "-O1", f"-I{site}/nvidia/cu13/include", "-Wl,-soname,libcuda.so.1"
    library = ctypes.CDLL(build((HERE / "driver.cpp").read_text(), *flags), ctypes.RTLD_GLOBAL)
    flags = "-Wl,-soname,libcufft.so.12", f"-Wl,--version-script={HERE}/cufft.map"
    ctypes.CDLL(build("", *flags), ctypes.RTLD_GLOBAL)
    library.take_ledger.restype = library.take_history.restype = ctypes.c_char_p
    capacity = ctypes.c_uint64(int(float(os.environ.get("SIMULATOR_BYTES", 8e10))))
    is_sanitized = engine() in ("address", "thread")
    library.start(_load_module, _find_kernel, cufft.execute, capacity, is_sanitized)
    library.plug_in(*_visible_cards())
    library.set_eager(EAGER.index(os.environ.get("SIMULATOR_EAGER", "")))
    runtime = next(site.glob("cupy_backends/cuda/api/runtime.*.so"))
    _redirect(library, runtime, lambda name: name.startswith("cuda") and f"sim_{name}")
    _redirect(library, next(site.glob("cupy/cuda/cub.*.so")), lambda name: _CUB.get(name[:20]))
    thrust = next(site.glob("cupy/cuda/thrust.*.so"))
    _redirect(library, thrust, lambda name: _THRUST.get(name[:15]))
    library.set_pool(ctypes.CDLL(str(thrust)).cupy_malloc, ctypes.CDLL(str(thrust)).cupy_free)
    if edit := os.environ.get("SIMULATOR_EDIT"):
        _plant_fault(*edit.split("=>"))
    return library


@contextlib.contextmanager
def plugged_in():
    """Afterwards the cards are gone, so that what else runs in this process finds none."""
    start().plug_in(*_visible_cards())
    if engine() == "address":
        import cupy

        cupy.cuda.set_allocator(None)  # the pool would hide the ends of arrays
    try:
        yield
    finally:
        start().plug_in(0, None)


def set_eager(streams):
    """One of `EAGER`, in the place of SIMULATOR_EAGER."""
    start().set_eager(EAGER.index(streams))


def set_dry(is_dry):
    """Only count from now on: nothing runs, memory has no pages, and downloads are zeros."""
    start().set_dry(is_dry)


def take_ledger():
    """Run all that is queued, and return the counts since the last call.

    "peak bytes" is the most that was allocated. The names of those for one kernel start with
    "launches of ", "warp instructions of " and "thread instructions of ".
    """
    lines = start().take_ledger().decode().splitlines()
    return Counter({name: int(n) for name, n in (line.split("\t") for line in lines)})


def take_history():
    """The launches, copies and syncs since the last call, in the order of their calls."""
    return start().take_history().decode().splitlines()


def _visible_cards():
    present = range(int(os.environ.get("SIMULATOR_GPUS", 1)))
    listed = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, present))).split(",")
    cards = [int(name) for name in listed if name.isdecimal() and int(name) in present]
    return len(cards), (ctypes.c_int * len(cards))(*cards)


def _redirect(library, path, replacement):
    """CuPy links CUDA's runtime and CUB statically, so this process's copies are made to jump."""
    base = ctypes.c_uint64.from_address(ctypes.CDLL(str(path))._handle).value  # link_map.l_addr
    plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    listing = subprocess.check_output(["nm", "--defined-only", path], text=True, env=plain)
    for offset, _, name in map(str.split, listing.splitlines()):
        ours = "." not in name and replacement(name)  # a dot marks a fragment of a function
        if ours and hasattr(library, ours):
            library.redirect(ctypes.c_void_p(base + int(offset, 16)), library[ours])


def _plant_fault(old, new):
    from nbody.backends.cuda import source
    from tests.support.gpu.sources import EVERYTHING

    read = source._read
    text = "".join(map(read, EVERYTHING.paths))
    assert text.count(old) == 1, f"the kernels have {text.count(old)} of: {old}"
    source._read = lambda path: read(path).replace(old, new)


@ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_char_p)
def _load_module(image):
    _modules.append(image.decode())
    return len(_modules) - 1


@ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_uint64, ctypes.c_char_p)
def _find_kernel(module, name):
    """The address of a `Kernel` of kernel.hpp, or 0."""
    name = name.decode()
    try:
        if engine() != "ptx" and emulator.has(name):
            library, symbol = emulator.library(engine()), f"kernel_{name}"
        else:
            text = ptx.translate(_modules[module], name)
            library, symbol = ctypes.CDLL(build(text, *ptx.FLAGS)), "kernel"
        return ctypes.addressof(ctypes.c_char.in_dll(library, symbol))
    except Exception:  # ctypes would only warn of it
        traceback.print_exc()
        return 0

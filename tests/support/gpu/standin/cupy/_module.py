"""Compile CUDA C for the emulator, and launch it with arguments packed as CuPy packs them."""

import ctypes
import fcntl
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from cupy import _ledger
from cupy._array import ndarray

_HEADERS = Path(__file__).parents[2]
_FLAGS = (
    "-std=c++17 -shared -fPIC -march=native -ffp-contract=off -fno-math-errno -U_FORTIFY_SOURCE"
)
_SANITIZERS = {
    "": "-O2",
    "address": "-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all",
    "thread": "-O1 -g -fsanitize=thread -pthread",
}


class RawModule:
    def __init__(self, code=None, *, options=()):
        assert "--fmad=false" in options, "the emulator does not fuse"
        if edit := os.environ.get("STANDIN_EDIT"):
            old, new = edit.split("=>")
            assert code.count(old) == 1, f"the kernels have {code.count(old)} of: {old}"
            code = code.replace(old, new)
        names = re.findall(r"__global__ void (?:__launch_bounds__\(\w+\)\s+)?(\w+)", code)
        sanitizer, scheduler = os.environ.get("STANDIN_SANITIZE", ""), "fibres.hpp"
        if sanitizer == "thread":  # two blocks run at once, and each needs its shared memory
            code, scheduler = code.replace('extern "C" ', ""), "threads.hpp"
            code = "\n".join(f"namespace team{team} {{\n{code}\n}}" for team in (0, 1))
        headers = [(_HEADERS / name).read_text() for name in ("emulator.hpp", scheduler)]
        text = "\n".join([*headers, code, *(f"EMULATE({name})" for name in names)])
        self._library = ctypes.CDLL(str(_build(text, sanitizer)))

    def get_function(self, name):
        return RawKernel(self._library, name)


def _build(text, sanitizer):
    flags = f"{_FLAGS} {_SANITIZERS[sanitizer]}".split()
    folder = Path(tempfile.gettempdir(), f"onthefly-emulator-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    digest = hashlib.sha256(f"{os.uname().nodename}{flags}{text}".encode()).hexdigest()
    library = folder / f"{digest[:24]}.so"
    with library.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            partial = library.with_suffix(".partial")
            command = [os.environ.get("CXX", "g++"), *flags, "-x", "c++", "-", "-o", partial]
            plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            subprocess.run(command, input=text.encode(), env=plain, check=True)
            partial.rename(library)
    return library


class RawKernel:
    def __init__(self, library, name):
        self._name, self._launch = name, library[f"launch_{name}"]
        describe = library[f"describe_{name}"]
        describe.restype = ctypes.c_char_p
        self._parameters = describe().decode().split()

    def __call__(self, grid, block, args):
        (blocks,), (threads,) = grid, block
        assert 0 < blocks < 2**31
        assert 0 < threads <= 1024
        kinds, packed = zip(*map(_pack, args), strict=True)
        if list(kinds) != self._parameters:
            raise TypeError(f"{self._name} takes {self._parameters}, and was given {kinds}")
        _ledger.note("launch", self._name)
        addresses = (ctypes.c_char_p * len(packed))(*packed)
        if line := self._launch(blocks, threads, addresses):
            raise RuntimeError(
                f"{self._name}: only some threads reached the barrier at line {line}"
            )


def _pack(argument):
    if isinstance(argument, ndarray):
        return "*8", np.uint64(argument.data.ptr).tobytes()
    value = np.asarray(argument)  # a Python int is 64 bits and a float is a double, as in CuPy
    if value.size != 1:
        raise TypeError("You are trying to pass a numpy.ndarray as a kernel parameter.")
    return f"{value.dtype.kind}{value.dtype.itemsize}", value.tobytes()

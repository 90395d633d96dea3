"""The engine that compiles our CUDA source for the CPU, with `emulator.hpp` in front of it."""

import ctypes
import functools

from tests.support.gpu.simulator.building import build

_FLAGS = {
    "source": "-O2",
    "address": "-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all",
    "thread": "-O1 -g -fsanitize=thread -pthread",
}


def has(name):
    """Whether a kernel is one of ours."""
    from tests.support.gpu.sources import EVERYTHING

    return name in EVERYTHING.kernels


@functools.cache
def library(engine):
    """It has a `Kernel` named kernel_NAME for each of ours."""
    from nbody.backends.cuda import source
    from tests.support.gpu.sources import EVERYTHING

    assert "--fmad=false" in source.OPTIONS, "the emulator does not fuse"
    code, scheduler = EVERYTHING.text, "fibres.hpp"
    if engine == "thread":  # two blocks run at once, and each needs its shared memory
        code, scheduler = code.replace('extern "C" ', ""), "threads.hpp"
        code = "\n".join(f"namespace team{team} {{\n{code}\n}}" for team in (0, 1))
    lines = ['#include "emulator.hpp"', f'#include "{scheduler}"']
    lines += ['#include "intrinsics.hpp"', code]
    lines += [f"EMULATE({name})" for name in EVERYTHING.kernels]
    return ctypes.CDLL(build("\n".join(lines), "-U_FORTIFY_SOURCE", *_FLAGS[engine].split()))
